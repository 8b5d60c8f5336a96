"""The tagging model of Letcher et al. (2015): its priors and equations."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.records import COVARIATE_COLUMNS, ENVIRONMENT_COLUMNS, PLACE_TABLES
from tfp_salmonid.data.tables import SURVEY_TABLES
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.tagging.inputs import TaggingInputs
from tfp_salmonid.models.tagging.likelihood.vital import Vital
from tfp_salmonid.models.tagging.options import LENGTH, Options
from tfp_salmonid.models.tagging.records.captures import CAPTURE_COLUMNS

_CELL, _VISIT = "season:site:stage", "occasion:site:stage"
_SLOPES = " + ".join(
    f"{term} + {term}:stage + (0 + {term} | {_CELL})" for term in ("length", "flow", "temperature", "flow:temperature")
)
# Priors on sds are lognormal: weak, but kept off zero, where a random effect cannot be sampled well.
RATES = (
    Submodel(
        "survival",
        f"1 + stage + (1 | {_CELL}) + {_SLOPES}",
        "logit",
        "beta(2, 1.5)",
        "normal(0, 1)",
        "lognormal(0.6, 0.5)",
        state=LENGTH,
        unit="per season",
        slope_sd="lognormal(0.25, 0.5)",
    ),
    Submodel(
        "growth",
        f"1 + season + stage + (1 | {_CELL}) + (1 | {_VISIT}) + {_SLOPES}",
        "identity",
        "normal(20, 40)",
        "normal(0, 15)",
        "lognormal(3, 0.6)",
        state=LENGTH,
        unit="mm per season",
        slope_sd="lognormal(1, 0.5)",
    ),
    Submodel(
        "spread",
        f"1 + season + (1 | {_CELL}) + (1 | {_VISIT})",
        "log",
        "lognormal(6, 1)",
        "normal(0, 0.7)",
        "lognormal(0.25, 0.5)",
        unit="mm",
    ),
    Submodel(
        "capture",
        f"1 + stage + (1 | {_VISIT}) + length + length:stage + (0 + length | {_VISIT})",
        "logit",
        "beta(1.5, 1.5)",
        "normal(0, 1)",
        "lognormal(0.6, 0.5)",
        state=LENGTH,
        slope_sd="lognormal(0.25, 0.5)",
    ),
    Submodel(
        "movement",
        "1 + (1 | site:to) + (1 | season:site:to)",
        "log",
        "lognormal(0.03, 1.5)",
        "normal(0, 1)",
        "lognormal(0.8, 0.4)",
        unit="odds of a move against staying",
    ),
)


@dataclass(frozen=True)
class Tagging(Model):
    """Survival, growth, movement and capture of marked fish (Letcher et al. 2015).

    For fish i at occasion t, of length l, with flow F and temperature T over an interval of d days in a season whose
    mean interval is D. The symbols and equation numbers are the paper's::

        z[i, t + 1] ~ Bernoulli(phi[i, t]^(d / D) z[i, t])          alive            (1)
        logit phi = b0 + b1 l + b2 F + b3 T + b4 F T                `survival`       (2, 3)
        o[i, t] ~ Bernoulli(p[i, t] z[i, t] (1 - eta[i, t]) omega)  caught           (4)
        logit p = b0 + b1 l                                         `capture`        (5, 6)
        l[i, t + 1] = l[i, t] + Normal(delta d / D, sigma)          length           (7, 9)
        delta = b0 + b1 l + b2 F + b3 T + b4 F T                    `growth`         (10 to 12)
        log sigma by season, site, year and stage                   `spread`         (13)
        river[i, t + 1] ~ Categorical(psi), a multinomial logit     `movement`       (14, 16, 17)

    Here eta marks known emigration, and omega is the proportion sampled. Each b differs by season, site and stage.
    Unlike in the paper, survival and movement also differ by occasion (`defaults.py`), and an emigrant was alive until
    it left.
    z, l and river are summed or integrated out between captures, in `likelihood/`. docs/tagging.md gives the rest.

    Example:
        >>> [rate.name for rate in Tagging().submodels()]
        ['survival', 'growth', 'spread', 'capture', 'movement']
    """

    name = "tagging"
    tables: ClassVar[Mapping[str, Collection[str]]] = {
        "fish": CAPTURE_COLUMNS,
        "surveys": SURVEY_TABLES["surveys"],
        **PLACE_TABLES,
        "environment": (*ENVIRONMENT_COLUMNS, "flow_m3s"),
        "covariates": COVARIATE_COLUMNS,
        "emigration": ("tag", "date"),
    }
    unit_name, Options, package = "release", Options, __package__
    has_unit_predictors = False

    series: tuple[str, ...] = ()
    # Intervals, sites and stages.
    shape: tuple[int, int, int] = (1, 1, 1)

    def submodels(self) -> Sequence[Submodel]:
        return RATES

    def predictors(self, values: Tensors, data: TaggingInputs) -> Vital:
        """A study without lengths has fish of one size that do not grow, and one without movement has them stay."""
        rates, dtype = {rate.name: rate for rate in self.rates}, data["effort"].dtype
        batch = values["typical_survival"].shape

        def coefficients(name: str, shape: tuple[int, ...] = self.shape) -> dict[str, tf.Tensor]:
            zeros = tf.zeros([*batch, *shape], dtype)
            if name not in rates:
                return {"": zeros}
            states = [None, *rates[name].states]
            by_site = {state or "": rates[name].value(values, data, state) for state in states}
            return {state: zeros + tf.einsum("...stg->...tsg", cells) for state, cells in by_site.items()}

        staying, links = tf.eye(self.shape[1], dtype=dtype), data.get("destinations")
        odds = tf.exp(coefficients("movement", (*self.shape[:2], (staying if links is None else links).shape[1]))[""])
        odds = odds if links is None else tf.reduce_sum(odds[..., None] * links, -2)
        odds = staying + (data["allowed"] - staying) * odds
        return Vital(
            coefficients("survival"),
            {state: mm / data["length_sd"] for state, mm in coefficients("growth").items()},
            tf.exp(coefficients("spread")[""]) / data["length_sd"],
            coefficients("capture"),
            odds / tf.reduce_sum(odds, -1, keepdims=True),
        )

    def likelihood(self, vital: Vital, data: TaggingInputs) -> dict[str, Any]:
        """Length and site are known at each capture, so a history splits into releases that are independent."""
        from tfp_salmonid.models.tagging.likelihood.next_capture import NextCapture

        return {"next_capture": NextCapture(vital, data, self.series, any(r.name == "growth" for r in self.rates))}


MODEL = Tagging
