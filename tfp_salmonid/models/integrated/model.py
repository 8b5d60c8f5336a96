"""The integrated model: its priors and equations."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from tfp_salmonid.age_structure.model import AgeStructured, Expected, Survey
from tfp_salmonid.age_structure.population import Population, at_surveys, to_age, year_before
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.core.model import Parameter, from_link
from tfp_salmonid.data.tables import MARKED_SURVEY_TABLES
from tfp_salmonid.errors import ModelError
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.integrated import life_cycle
from tfp_salmonid.models.integrated.inputs import IntegratedInputs
from tfp_salmonid.models.integrated.options import FOLLOWED_AGES, STAGES, Options
from tfp_salmonid.models.integrated.tags.histories import TAG_COLUMNS
from tfp_salmonid.models.integrated.tags.observation import Tags
from tfp_salmonid.observations.observation import Fish, Observation

if TYPE_CHECKING:
    from tfp_salmonid.models.integrated.tags.recaptures import TagRates

_BY_SEASON = "(1 | season) + (1 | season:stage)"
# Data seldom show the sd of older fish's immigration. In the tail of a wider prior a whole cohort arrives at once, and
# HMC diverges there.
_IMMIGRATION = Submodel(
    "immigration",
    "1 + (1 | site) + (1 | site:year)",
    "logit",
    "beta(2, 7)",
    "normal(0, 0.5)",
    "lognormal(0.5, 0.25)",
    unit="share of the fish present",
    stratified=True,
)
# Much of this prior is near 1, so that where every fish can be caught, abundance is not raised.
_AVAILABILITY = Submodel(
    "availability",
    "1 + (1 | site) + (1 | season) + (1 | site:year:season)",
    "logit",
    "beta(5, 0.7)",
    "normal(0, 0.5)",
    "lognormal(0.4, 0.4)",
)
# Without immigration in it, survival varies less, and a flood or a drought takes every age.
# Growth by age can do all that emergence and `fry_length` do. If all three are free, HMC crawls along the ridge.
_WITH_TAGS: dict[str, dict[str, Any]] = {
    "survival": {
        "formula": "1 + (1 | site) + shared(1 | site:year) + (1 | site:year)",
        "sd": "lognormal(0.25, 0.4)",
        "leads": True,
    },
    "emergence": {"formula": "1", "typical": "normal(0, 5)"},
    "fry_length": {"sd": "lognormal(0.03, 0.1)"},
}
_SEASONAL = (
    Submodel("growth_timing", f"{_BY_SEASON} + (1 | site:year:season)", "log", None, sd="lognormal(0.4, 0.5)"),
    Submodel("seasonal_capture", "(1 | season) + (1 | site:year:season)", "identity", None, sd="lognormal(0.25, 0.4)"),
    Submodel("early_fry", "1 + (1 | site:year)", "log", "lognormal(0.5, 2)", sd="lognormal(0.7, 0.5)", stratified=True),
)
_MARKING = Submodel("marking_shift", "1", "identity", "normal(0, 1)", unit="logit")
_RECAPTURE = Submodel(
    "recapture_shift", "1 + (1 | site:year:season)", "identity", "normal(0, 1)", sd="lognormal(0.3, 0.5)", unit="logit"
)
_RANKS = {
    "rank_change_by_growth": "lognormal(0.5, 1)",
    "rank_change_by_year": "lognormal(0.05, 1)",
    "rank_noise": "lognormal(0.01, 1)",
    "growth_tails": "lognormal(4, 0.7)",
}
_COMPENSATION = {"ricker": "lognormal(0.7, 0.7)", "beverton_holt": "lognormal(2, 1.2)"}


class Occasions(NamedTuple):
    """By [..., sites, years x seasons, any]. `survey` is what a survey would see; its fish are those available."""

    survey: Survey
    log_density: tf.Tensor
    log_availability: tf.Tensor
    # Of the fish that live and stay, since the season before. Without tags, of apparent survival.
    log_survival: tf.Tensor


class Predictors(NamedTuple):
    """For `Expected`."""

    surveys: tf.Tensor
    tags: TagRates | tuple[()]
    fish: Fish | tuple[()]
    values: Tensors


@dataclass(frozen=True)
class Integrated(AgeStructured):
    """Lengths, passes, ages and tags in one fit, through to population growth.

    The cohorts, their lengths and their catch are those of `Cohort`, at each year's last season. For site s, year y,
    season j, age k and tagged fish i, it adds::

        lambda[s, y, k] = lambda[s, y - 1, k - 1] S[s, y, k] / (1 - I[s, y, k])   live and stay; or move in
        lambda[s, y, 0] = R[s, y] f(E[s, y - 1] / usual E[s])                     recruits, from eggs E
        mu[s, y, j, k] = mu[s, y - 1, k - 1] + W[s, y, j, k] (mu[s, y, k] - mu[s, y - 1, k - 1])
        S[s, y, j, k] = S[s, y, k]^w[s, y, j, k],  where w adds up to 1 over j
        P[s, y, j, k] = a[s, y, j] (1 - (1 - p)^passes)                           a tagged fish is caught
        z'[i] ~ StudentT(rho z[i], variance 1 - rho^2)                            its rank in its cohort

    S is the rate `survival`, I `immigration`, a `availability`, and W and w follow `growth_timing` and
    `mortality_timing`. A history is Cormack-Jolly-Seber given the first capture, with the fish's age and its death
    summed out. docs/integrated.md has the rest.

    Example:
        >>> Integrated.name
        'integrated'
    """

    name = "integrated"
    tables: ClassVar[Mapping[str, Collection[str]]] = {
        **AgeStructured.tables,
        **MARKED_SURVEY_TABLES,
        "fish": (*MARKED_SURVEY_TABLES["fish"], *TAG_COLUMNS),
    }
    Options, package = Options, __package__
    sources = (*AgeStructured.sources, Tags())
    structural = (*AgeStructured.structural, "stock_recruitment")

    seasons: int = 1
    has_tags: bool = False
    has_tag_loss: bool = False
    has_availability: bool = False
    has_marks: bool = False
    has_depletion: bool = True
    # Those of `sources` that have a table of their own, and were given it.
    further: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for source in (source for source in cls.sources if source.columns):
            if source.name in Integrated.tables:
                raise ModelError(f"{cls.name}.sources: the name '{source.name}' is taken. Choose another.")
            cls.tables = {**cls.tables, source.name: source.table_columns()}

    @property
    def _further(self) -> list[Observation]:
        return [source for source in self.sources if source.name in self.further]

    @property
    def has_unit_predictors(self) -> bool:  # type: ignore[override]
        """A history belongs to the survey at which it began, and uses the rates of all later ones."""
        return not (self.has_tags or self.further)

    def parameters(self) -> Sequence[Parameter]:
        curve, maturity = self.options.stock_recruitment, f"lognormal({self.options.maturity_length_mm:g}, 0.3)"
        optional = [
            ("compensation", _COMPENSATION.get(curve, ""), curve != "none"),
            *((name, prior, self.has_tags) for name, prior in _RANKS.items()),
            ("fry_survival", "beta(2, 3)", self.has_tags and self.seasons > 1),
            # Little in the data shows this. Its doubt is for the eggs, and for the forecasts that they feed.
            ("maturity_length", maturity, self.options.estimate_maturity and self.options.has_spawners),
            ("tag_loss", "beta(1.5, 15)", self.has_tag_loss),
        ]
        return [
            *super().parameters(),
            *(
                Parameter(name, prior, "mm" if name == "maturity_length" else "")
                for name, prior, is_on in optional
                if is_on
            ),
            *(parameter for source in self._further for parameter in source.parameters()),
        ]

    def submodels(self) -> Sequence[Submodel]:
        rates = {spec.name: spec for spec in super().submodels()}
        added = [*_SEASONAL] * (self.seasons > 1)
        if self.seasons > 1:
            # Each survey has its own effect in `seasonal_capture`.
            rates["capture"] = replace(rates["capture"], formula="1 + (1 | site)")
        if self.has_tags:
            rates.pop("reach_share", None)
            rates = {name: replace(spec, **_WITH_TAGS.get(name, {})) for name, spec in rates.items()}
            added += [_IMMIGRATION, *[_AVAILABILITY] * self.has_availability]
        if self.seasons > 1:
            formula, sd = f"{_BY_SEASON} + (1 | site:year:season)", "0.4" if self.has_tags else "0.12"
            added.append(Submodel("mortality_timing", formula, "log", None, sd=f"lognormal({sd}, 0.5)"))
        if self.seasons > 1 and self.has_tags:
            formula = f"{_BY_SEASON} + (1 | site:season)"
            added.append(Submodel("immigration_timing", formula, "log", None, sd="lognormal(0.6, 0.4)"))
        if self.has_marks:
            added += [*[_MARKING] * self.has_depletion, _RECAPTURE]
        return (*rates.values(), *added, *(rate for source in self._further for rate in source.submodels()))

    # From one year to the next

    def life_cycle(self, values: Tensors, data: Any) -> life_cycle.Spawning:
        return life_cycle.Spawning(self.options, values, data)

    def yearly_rates(self, values: Tensors, data: Any) -> dict[str, tf.Tensor]:
        yearly = super().yearly_rates(values, data)
        zeros = tf.zeros_like(yearly["after"][..., :1])
        if self.has_tags:
            yearly["immigration"] = self.rate("immigration", values, data)
            yearly["is_before_surveys"] = zeros + data["is_before_surveys"][..., None]
        if self.options.stock_recruitment != "none" or "least_eggs" in data:
            yearly["recruitment:eggs"] = zeros + data["follows_eggs"][:, None]
        if "angling" in data:
            yearly["survival:angling"] = zeros + data["angling"][:, None]
        if {"recruitment:eggs", "survival:angling"} & set(yearly):
            yearly["log_cv"] = year_before(self.log_cv(values, data))
        return yearly

    def log_staying(self, population: Population, values: Tensors, data: IntegratedInputs) -> tf.Tensor:
        """log S, by the age at the start. Without tags, it is apparent survival."""
        if not self.has_tags:
            return population.log_survival
        return life_cycle.log_staying(population.log_survival, self.rate("immigration", values, data), data)

    # Within a year

    def seasonal(self, name: str, values: Tensors, data: IntegratedInputs) -> tf.Tensor:
        """A rate on its link scale, as [..., sites, years, seasons, 1 or stages]."""
        rate = self.predictor(name)
        cells = rate.value(values, data) + tf.zeros([1] * rate.rank, data["edges"].dtype)
        return cells[..., None] if rate.rank == 3 else cells

    def timing(self, name: str, usual: tf.Tensor, values: Tensors, data: IntegratedInputs) -> tf.Tensor:
        """Each season's share of the year's growth, mortality or immigration, by stage."""
        weights = usual * tf.exp(self.seasonal(name, values, data))
        return weights / tf.reduce_sum(weights, -2, keepdims=True)

    def occasions(self, population: Population, values: Tensors, data: IntegratedInputs) -> Occasions:
        """From each year's last season back to its others."""
        last = Survey(*(part[..., None, :] for part in self.everywhere(population, values, data)))
        # By the age at the end. Fry have no year behind them.
        apparent = _one_older(population.log_survival)[..., None, :]
        staying = _one_older(self.log_staying(population, values, data))[..., None, :]
        if self.seasons > 1:
            last, staying = self._earlier_seasons(last, apparent, staying, values, data)
        if self.has_marks:
            shift = self.seasonal("marking_shift", values, data) if self.has_depletion else 0.0
            capture = last.capture + shift * data["is_marking"][..., None]
            last = last._replace(capture=capture, recapture_shift=self.seasonal("recapture_shift", values, data))
        zeros = tf.zeros_like(last.log_density[..., :1])
        log_available = zeros
        if self.has_availability:
            own = tf.math.log_sigmoid(self.seasonal("availability", values, data))
            log_available += own * data["shows_availability"][:, None, None, None]
        log_met = log_available + self.log_reach_share(values, data)[..., None]
        seen = last._replace(log_density=last.log_density + log_met)
        return tf.nest.map_structure(
            lambda cells: tf.reshape(cells + zeros, [*zeros.shape[:-3], -1, cells.shape[-1]]),
            Occasions(seen, last.log_density, log_available, staying),
        )

    def _earlier_seasons(
        self, last: Survey, apparent: tf.Tensor, staying: tf.Tensor, values: Tensors, data: IntegratedInputs
    ) -> tuple[Survey, tf.Tensor]:
        age, intervals = np.arange(self.options.components), data["intervals"][..., None]
        usual = intervals / tf.reduce_sum(intervals, -2, keepdims=True) + 0.0 * np.ones(len(STAGES))

        def by_age(by_stage: tf.Tensor) -> tf.Tensor:
            return to_age(by_stage, len(age))[..., : len(age)]

        log_length = last.log_length[..., 0, :]
        fry = tf.math.log(self.emergence_length(values, data, 3))
        start = tf.where(age == 0, fry, _one_older(year_before(log_length))) - log_length
        if self.options.plus_group:
            # The open age is longer than the one before for its many years, and not for this year's growth.
            start = tf.concat([start[..., :-1], start[..., -2:-1]], -1)
        to_grow = by_age(_still_to_come(self.timing("growth_timing", data["growth_time"], values, data)))
        log_length = last.log_length + tf.math.log1p(to_grow * tf.math.expm1(start)[..., None, :])

        if self.has_tags:
            arriving = (apparent - staying) * by_age(self.timing("immigration_timing", usual, values, data))
            staying += tf.math.log(values["fry_survival"])[..., None, None, None, None] * ((age == 0) * 1.0)
            staying *= by_age(self.timing("mortality_timing", usual, values, data))
            change = staying + arriving
        else:
            extra = self.seasonal("mortality_timing", values, data) + tf.zeros_like(usual)
            extra -= usual * tf.reduce_sum(extra, -2, keepdims=True)
            staying = change = apparent * by_age(usual) - by_age(extra)
        early = self.seasonal("early_fry", values, data) + data["log_emerged"][..., None]
        early = tf.concat([early, tf.zeros_like(early[..., :1, :])], -2)
        log_density = last.log_density + tf.where(age == 0, early, -_still_to_come(change))
        capture = last.capture + self.seasonal("seasonal_capture", values, data)
        return last._replace(log_length=log_length, log_density=log_density, capture=capture), staying

    # The data

    def at_surveys(self, population: Population, values: Tensors, data: Any) -> tf.Tensor:
        return at_surveys(tf.concat(list(self.occasions(population, values, data).survey), -1), data)

    def predictors(self, values: Tensors, data: Any) -> Any:
        if self.has_unit_predictors:
            return super().predictors(values, data)
        population = self.population(values, data)
        occasions = self.occasions(population, values, data)
        surveys = at_surveys(tf.concat(list(occasions.survey), -1), data)
        tags = self.tag_rates(occasions, values, data) if self.has_tags else ()
        if not self.further:
            return Predictors(surveys, tags, (), {})
        zeros, own = tf.zeros_like(population.log_density[..., :1]), dict[str, tf.Tensor]()
        for source in self._further:
            own |= {each.name: zeros + values[each.name][..., None, None, None] for each in source.parameters()}
            own |= {r.name: zeros + from_link(r.link, self.rate(r.name, values, data)) for r in source.submodels()}
        return Predictors(surveys, tags, self.fish(population, values, data), own)

    def fish(self, population: Population, values: Tensors, data: IntegratedInputs) -> Fish:
        (log_length, log_density, *_), log_cv = population, self.log_cv(values, data)
        half_at, is_older = life_cycle.maturity(self.options, values, 3), np.arange(self.options.components) > 0
        log_mature = life_cycle.log_mature(self.options, tf.exp(log_length), tf.exp(log_cv), half_at)
        log_eggs = life_cycle.log_egg_density(self.options, log_length, log_cv, log_density, half_at)[..., None]
        return Fish(tf.exp(log_density), tf.exp(log_length), tf.exp(log_mature) * (is_older * 1.0), tf.exp(log_eggs))

    def tag_rates(self, occasions: Occasions, values: Tensors, data: IntegratedInputs) -> TagRates:
        from tfp_salmonid.models.integrated.tags.recaptures import Ranks, TagRates

        survey, zero = occasions.survey, tf.zeros_like(values["rank_noise"])
        # Tagged fry are the longest of their cohort.
        least = data["least_tagged"]
        length = least + 10 * tf.math.softplus((tf.exp(survey.log_length) - least) / 10)
        logit, shape = survey.capture + survey.capture_slope * (length - 100) / 1000, data["sampled_by_occasion"].shape
        made = data["passes_by_occasion"]
        decline, effort = self.passes(survey, made, data.get("effort_by_occasion"))
        later = tf.sigmoid(logit)[..., None] / (1 if decline is None else 1 + decline[..., None, :])
        log_missed = tf.reduce_sum(
            tf.math.log1p(-later * (1 - 1e-6)) * (made if effort is None else made * effort)[..., None, :], -1
        )
        if self.has_marks:
            log_missed -= tf.math.softplus(logit + survey.recapture_shift) * tf.reshape(data["is_marking"], [*shape, 1])
        caught = -tf.math.expm1(log_missed)
        loss = -tf.math.log1p(-values.get("tag_loss", zero))
        intervals = tf.reshape(data["intervals"], [*shape, 1])
        return TagRates(
            log_survival=occasions.log_survival - loss[..., None, None, None] * intervals,
            detection=tf.exp(occasions.log_availability) * data["sampled_by_occasion"][..., None] * caught,
            log_density=survey.log_density,
            log_length=survey.log_length,
            log_followed=self._followed(survey.log_length, values, data),
            log_cv=survey.log_cv,
            skew=values.get("skew", zero),
            ranks=Ranks(*(values[name] for name in _RANKS)),
            loss=loss,
        )

    def _followed(self, log_length: tf.Tensor, values: Tensors, data: IntegratedInputs) -> tf.Tensor:
        """Past the last single age, a cohort gains what that age does, slowed once more for each year."""
        law, single = self.law(values, data, 4), self.options.components - self.options.plus_group
        by_season = tf.reshape(log_length, [*log_length.shape[:-2], -1, self.seasons, log_length.shape[-1]])
        size, older = law.size(tf.exp(by_season[..., single - 2 : single])), []
        gain, size = size[..., 1:] - _last_season_before(size[..., :1]), size[..., 1:]
        slowing = tf.exp(-values.get("adult_slowing", 0 * values["rank_noise"]))[..., None, None, None, None]
        for years in range(1, FOLLOWED_AGES + self.options.plus_group + 1):
            older.append(size := _last_season_before(size) + gain * slowing**years)
        old = tf.reshape(law.log_length(tf.concat(older, -1)), [*log_length.shape[:-1], len(older)])
        return tf.concat([log_length[..., :single], old], -1)

    def observations(self, predictors: Any, data: IntegratedInputs) -> dict[str, Any]:
        if tf.is_tensor(predictors):
            return super().observations(predictors, data)
        return self.observed(Expected(self, self.unpack(predictors.surveys), data, *predictors[1:]), data)

    def log_kernel(self, name: str, node: Any, data: IntegratedInputs) -> tf.Tensor:
        at = [name in source.nodes for source in self.sources].index(True)
        own = self.sources[at].log_kernel(name, node, data)
        return (super().log_kernel(name, node, data) if own is None else own) * data["source_weight"][at]

    def log_likelihood(self, predictors: Any, data: Any) -> Any:
        return sum(
            self.log_kernel(name, node, data) if name == "recaptures" else node.log_prob(data[name])
            for name, node in self.observations(predictors, data).items()
        )


def _last_season_before(by_season: tf.Tensor) -> tf.Tensor:
    return year_before(by_season[..., -1, :])[..., None, :]


def _one_older(cells: tf.Tensor) -> tf.Tensor:
    return tf.concat([tf.zeros_like(cells[..., :1]), cells[..., :-1]], -1)


def _still_to_come(by_season: tf.Tensor) -> tf.Tensor:
    """The sum over the year's later seasons."""
    later = [tf.zeros_like(by_season[..., 0, :])]
    for part in tf.unstack(by_season, axis=-2)[:0:-1]:
        later.append(later[-1] + part)
    return tf.stack(later[::-1], -2)


MODEL = Integrated
