"""The length-at-age model of Marsh et al. (2022): its priors and equations."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.config import Config
from tfp_salmonid.core.model import Model, Parameter
from tfp_salmonid.data.tables import SURVEY_TABLES
from tfp_salmonid.environment.air import AIR_TABLES
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.length_at_age import reparameterisation
from tfp_salmonid.models.length_at_age.inputs import LengthInputs
from tfp_salmonid.models.length_at_age.options import Options

FLAT_PRIORS = {"l_inf": "uniform(0, 2000)", "k": "gamma(1, 1)", "t0": "normal(0, 31.6)", "length_sd": "uniform(0, 500)"}
FLAT_EFFECT = "normal(0, 31.6)"
SEASONAL = ("season_pace", "season_bend")


@dataclass(frozen=True)
class LengthAtAge(Model):
    """What drives growth at each life stage, from aged fish (Marsh et al. 2022).

    For year y, site s, age a and its life stage l, with the paper's symbols. Its equations have no numbers::

        mu[y, s, a] = mu[y - 1, s, a - 1] + (L_inf - mu[y - 1, s, a - 1]) (1 - exp(-K (t[a] - t0))) exp(theta[l] X)
        L[i] ~ Normal(mu[y, s, a], sigma)

    Before age 0, mu is 0, and t[a] is a + 1. The paper's printed recursion lacks its first term. Here theta[l] X is
    the formula of stage l, K is `k`, and sigma `length_sd`. Unlike in the paper, sigma differs by age, and mu is for
    the usual day of survey. docs/length_at_age.md gives the rest.

    Example:
        >>> class SmallFish(LengthAtAge):
        ...     def parameters(self):
        ...         return [Parameter("l_inf", "lognormal(200, 0.3)", "mm"), *super().parameters()[1:]]
        >>> SmallFish.name
        'SmallFish'
    """

    name = "length_at_age"
    tables: ClassVar[Mapping[str, Collection[str]]] = SURVEY_TABLES | AIR_TABLES
    unit_name, Options, package = "survey", Options, __package__
    structural = ("increment", "sd_by_age")
    reparameterise = reparameterisation.reparameterise

    # Each stage's name and number of ages, youngest first.
    stages: tuple[tuple[str, int], ...] = ()
    competitors: tuple[str, ...] = ()

    @classmethod
    def configured(cls, config: Config) -> Self:
        """A screen that tries an sd for each age starts from one sd."""
        start = {"sd_by_age": False} if True in config.search.options.get("sd_by_age", ()) else {}
        return super().configured(config.model_copy(update={"options": start | config.options}))

    @property
    def ages(self) -> int:
        return sum(count for _, count in self.stages)

    def parameters(self) -> Sequence[Parameter]:
        return [
            Parameter("l_inf", "lognormal(400, 0.7)", "mm"),
            Parameter("k", "lognormal(0.2, 1)", "per year"),
            Parameter("t0", "normal(0, 3)", "years"),
            Parameter("length_sd", "lognormal(18, 0.8)", "mm"),
            # From no growth at the season of survey to three times the year's average.
            Parameter("season_pace", "normal(1, 1)", "times the year's mean growth"),
            Parameter("season_bend", "normal(0, 1)"),
        ]

    def submodels(self) -> Sequence[Submodel]:
        """No rate has an intercept: the growth curve is theirs."""
        stages = [
            Submodel(
                name,
                "1 + (1 | site) + (1 | site:year)",
                "log",
                None,
                "normal(0, 0.2)",
                # The first year's increment is the largest, so it varies least in proportion.
                "lognormal(0.1, 0.8)" if first else "lognormal(0.05, 0.8)",
            )
            for name, first in self.options.stages.items()
        ]
        return (
            *stages,
            Submodel("survey", "1 + (1 | site:year)", "log", None, "normal(0, 0.1)", "lognormal(0.01, 0.8)"),
            Submodel(
                "first_length", "1 + (1 | site) + (1 | site:age)", "log", None, "normal(0, 0.2)", "lognormal(0.05, 0.8)"
            ),
        )

    def rate(self, name: str, values: Tensors, data: LengthInputs) -> Any:
        """A rate on the log scale. Competitors are their depletion estimates plus an error of known sd."""
        rate = self.predictor(name)
        total = rate.value(values, data)
        for state in rate.states:
            term = rate.value(values, data, state)
            density = data["competitor_mean"] + data["competitor_sd"] * values["competitor_error"]
            for competitor in state.split(":"):
                term *= density[..., self.competitors.index(competitor), None]
            total += term
        return total

    def mean_length(self, values: Tensors, data: LengthInputs) -> tf.Tensor:
        """mu, as [..., sites, years, ages]. Each age grows from the length of the age before it, a year earlier."""
        l_inf, k, t0 = (values[name][..., None, None, None] for name in ("l_inf", "k", "t0"))
        zeros = tf.zeros([*l_inf.shape[:-3], *data["surveyed"].shape, 1], l_inf.dtype)
        time = tf.range(1, self.ages + 1, dtype=l_inf.dtype) - t0
        if self.options.increment != "marsh":
            time = tf.concat([time[..., :1], tf.ones_like(time[..., 1:])], -1)
        by_stage = [self.rate(name, values, data) + tf.repeat(zeros, count, -1) for name, count in self.stages]
        share = (1 - tf.exp(-k * time)) * tf.exp(tf.concat(by_stage, -1))
        # Cohorts that hatched before the study enter around the curve.
        older = self.rate("first_length", values, data) + zeros[..., 0, :]
        first = l_inf * (1 - tf.exp(-k * tf.cumsum(time, -1)[..., 1:])) * tf.exp(older[..., None, :])
        l_inf = l_inf[..., 0]

        def grow(younger: tf.Tensor, this_age: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
            (share, first), before = this_age, younger[..., :-1]
            return tf.concat([first, before + (l_inf - before) * share[..., 1:]], -1)

        fry, rank = l_inf * share[..., 0], zeros.shape.rank
        by_age = tuple(tf.transpose(array, [rank - 1, *range(rank - 1)]) for array in (share[..., 1:], first))
        grown = tf.transpose(tf.scan(grow, by_age, fry), [*range(1, rank), 0])
        length = self._on_the_day(tf.concat([fry[..., None], grown], -1), values, data)
        return length * tf.exp(self.rate("survey", values, data) + zeros)

    def _on_the_day(self, length: tf.Tensor, values: Tensors, data: LengthInputs) -> tf.Tensor:
        """Fish that are measured late have grown on along the curve, at a pace that waves once a year."""
        if "season_pace" not in values:
            return length
        l_inf, k, t0, bend = (values[name][..., None, None, None] for name in ("l_inf", "k", "t0", "season_bend"))
        pace, angle = tf.reshape(values["season_pace"], [*k.shape[:-1], -1]), 2 * math.pi * data["lateness"][..., None]
        years = (angle + (pace - 1) * tf.sin(angle) + bend * (1 - tf.cos(angle))) / (2 * math.pi)
        if self.options.increment == "marsh":
            # Midway between the rates of the year that ends and the year that begins.
            k *= tf.range(self.ages, dtype=k.dtype) + 1.5 - t0
        return length - (l_inf - length) * tf.math.expm1(-k * years)

    def predictors(self, values: Tensors, data: LengthInputs) -> tf.Tensor:
        """Each age's mean length, and then the log of one sd or of each age's."""
        length = self.mean_length(values, data)
        batch = length.shape[:-3]
        mean = tf.gather(tf.reshape(length, [*batch, -1, self.ages]), data["cell"], axis=-2)
        log_sd = tf.reshape(tf.math.log(values["length_sd"]), [*batch, 1, -1])
        return tf.concat([mean, log_sd + tf.zeros_like(mean[..., :1])], -1)

    def unpack(self, predictors: tf.Tensor) -> dict[str, tf.Tensor]:
        return {"mean": predictors[..., : self.ages], "log_sd": predictors[..., self.ages :]}

    def likelihood(self, survey: Tensors, data: LengthInputs) -> dict[str, Any]:
        from tfp_salmonid.components.length_summary import LengthSummary

        return {"lengths": LengthSummary(survey["mean"], survey["log_sd"], data["lengths"][..., 0])}


MODEL = LengthAtAge
