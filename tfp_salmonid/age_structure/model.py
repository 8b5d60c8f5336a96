"""The priors and equations of Laplanche et al. (2019). The class `Cohort` lists them, with their symbols."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tfp_salmonid.age_structure import reparameterisation, thermal
from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.options import LABORATORY_EXPONENT, Options
from tfp_salmonid.age_structure.population import (
    LifeCycle,
    Population,
    at_surveys,
    by_ages,
    by_years,
    to_age,
    with_earlier_years,
)
from tfp_salmonid.age_structure.species import PRESETS
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components import capture, growth
from tfp_salmonid.core.model import Model, Parameter
from tfp_salmonid.data.tables import SURVEY_TABLES
from tfp_salmonid.environment.air import AIR_TABLES
from tfp_salmonid.formulas.priors import POSITIVE
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.observations.catches import Catches
from tfp_salmonid.observations.known_ages import KnownAges
from tfp_salmonid.observations.observation import Fish, Observation
from tfp_salmonid.observations.recapture_runs import RecaptureRuns

# The share of outliers keeps this floor even when they are off.
LEAST_OUTLIERS = 1e-9
# How many cohorts the last component holds at the first survey, less one.
_OLDEST_COHORTS = 2
# Between log survival at one age and the next. Fry are a case apart, being hard to catch; adults are much alike.
# Without this, an age can be left nearly empty and its fish given to the ages on either side.
_CORRELATIONS = (0.3, 0.85, 0.93)
# The prior's median apparent survival once smolts leave, over that before.
_AFTER_SMOLTING = 0.2

# Priors on sds are lognormal: weak, but kept off zero, where a random effect cannot be sampled well.
_BY_SITE, _BY_SURVEY = "1 + (1 | site)", "1 + (1 | site) + (1 | site:year)"
RATES = (
    Submodel(
        "growth", _BY_SURVEY, "log", "lognormal(2, 1)", "normal(0, 0.25)", "lognormal(0.15, 0.7)", state=("density",)
    ),
    Submodel(
        "recruitment", _BY_SURVEY, "log", "lognormal(0.1, 2)", "normal(0, 1)", "lognormal(0.7, 0.7)", unit="fry density"
    ),
    Submodel(
        "survival",
        "1 + (1 | site:year)",
        "log",
        "lognormal(0.4, 0.8)",
        "normal(0, 0.5)",
        "lognormal(0.5, 0.5)",
        stratified=True,
        state=("density", "mean_length"),
    ),
    Submodel(
        "emergence",
        "1 + (1 | site:year)",
        "identity",
        "normal(0, 10)",
        "normal(0, 10)",
        "lognormal(8, 0.5)",
        unit="days late",
        leads=True,
    ),
    Submodel("spread", _BY_SITE, "log", "lognormal(0.12, 0.5)", "normal(0, 0.2)", "lognormal(0.12, 0.5)"),
    Submodel("capture", _BY_SURVEY, "logit", capture.TYPICAL_CAPTURE, "normal(0, 0.5)", capture.CAPTURE_SD, leads=True),
    Submodel("capture_slope", _BY_SITE, "identity", "normal(0, 10)", "normal(0, 2)", "lognormal(1.5, 0.4)"),
)
# Fry move, so much of what makes them long or short in one reach is not passed on to its next year's yearlings.
# Without this rate, `growth_exponent` is pushed toward 1 to hide that.
_FRY = Submodel("fry_length", "(1 | site:year)", "log", None, "normal(0, 0.1)", "lognormal(0.03, 0.35)", leads=True)
# Fish come and go, so a survey meets more or fewer than the reach's usual share of the population. Taken for real
# change, that makes every crowded year seem to be followed by poor survival.
REACH_SHARE = Submodel("reach_share", "(1 | site:year)", "log", None, sd="lognormal(0.15, 0.6)", leads=True)
_FRY_SEEN = Submodel(
    "fry_seen", "1 + (1 | site:year)", "log", "lognormal(0.05, 2)", sd="lognormal(0.8, 0.3)", unit="share of the fry"
)
# Fry that emerge at an unknown time are out by a given day with a chance that has this scale.
_EMERGENCE_DOUBT_DAYS = 15
RECRUITS_PER_SITE = "lognormal(100, 2)"

# Table 2 and section 2.2.4 of the paper.
FLAT_PRIORS = {
    "growth_exponent": "uniform(0, 1)",
    "typical_growth": "uniform(0, 10)",
    "typical_recruitment": "uniform(0, 1)",
    "typical_survival": "uniform(0, 1)",
    "typical_spread": "uniform(0, 1)",
    "growth_sd": "uniform(0, 10)",
    "recruitment_sd": "uniform(0, 10)",
    "survival_sd": "uniform(0, 10)",
}


class Survey(NamedTuple):
    """All that one survey's likelihood depends on. The first three are by age; the rest have a last axis of 1."""

    log_length: tf.Tensor
    log_density: tf.Tensor
    log_cv: tf.Tensor
    capture: tf.Tensor
    capture_slope: tf.Tensor
    skew: tf.Tensor
    log_outliers: tf.Tensor
    log_dispersion: tf.Tensor
    # What a recapture run adds to the logit of its marking run.
    recapture_shift: tf.Tensor
    # These three are `capture.linked`.
    capture_decline: tf.Tensor
    decline_shape: tf.Tensor
    effort_exponent: tf.Tensor


@dataclass(frozen=True)
class AgeStructured(Model):
    """Cohorts on a grid of sites by years, and their catch by length."""

    tables: ClassVar[Mapping[str, Collection[str]]] = SURVEY_TABLES | AIR_TABLES
    sources: ClassVar[tuple[Observation, ...]] = (Catches(), KnownAges(), RecaptureRuns())
    unit_name, Options, package = "survey", Options, __package__
    structural: ClassVar[tuple[str, ...]] = ("counts", "growth_law", "skew", "outliers", "estimate_temperatures")
    reparameterise, shifted_shares = reparameterisation.reparameterise, ("typical_capture",)

    def growth_parameters(self) -> Sequence[Parameter]:
        """The parameters of `growth_law`."""
        if self.options.growth_law != "power":
            return [Parameter("l_inf", "lognormal(400, 0.4)", "mm")]
        prior = f"lognormal({LABORATORY_EXPONENT}, 0.02)" if self.options.holds_exponent else "beta(3, 5)"
        return [Parameter("growth_exponent", prior, support=POSITIVE)]

    def growth_law(self, parameters: Tensors, data: AgeInputs) -> growth.GrowthLaw:
        """A scale of size on which fish gain `gain` times G(t) each day.

        The law has the number `gain`, and the methods `size(length)` and its inverse `log_length(size)`. The
        `parameters` are those of `growth_parameters`, shaped to broadcast against lengths.
        """
        if self.options.growth_law == "power":
            return growth.PowerLaw(parameters["growth_exponent"], data["weight_a"], data["weight_b"])
        bounded = growth.Gompertz if self.options.growth_law == "gompertz" else growth.VonBertalanffy
        return bounded(parameters["l_inf"])

    def parameters(self) -> Sequence[Parameter]:
        options, best = self.options, self.options.temperature_opt
        older = options.components - 1 if options.growth_by_age else 0
        # Yearly surveys can trade the optimum against the lower limit, and then have two solutions.
        doubt, below = (0.5, 0.1) if options.has_published_optimum else (2, 0.25)
        has_limits = options.estimate_temperatures
        optional = [
            ("slowing_at_1", "normal(0, 0.4)", options.holds_exponent),
            ("slowing_at_2", "normal(0.1, 0.25)", older >= 2),
            ("adult_slowing", "lognormal(0.2, 0.7)", older >= 3),
            ("yearling_spread", "normal(0, 0.15)", options.varying_spread),
            ("adult_spread", "normal(-0.05, 0.1)", options.varying_spread),
            ("emergence_length", f"lognormal({options.emergence_length_mm:g}, 0.15)", options.estimate_fry_length),
            ("temperature_opt", f"normal({best}, {doubt})", has_limits),
            ("degrees_below_opt", f"lognormal({best - options.temperature_min}, {below})", has_limits),
            ("degrees_above_opt", f"lognormal({options.temperature_max - best}, 0.25)", has_limits),
            ("skew", "normal(0, 0.7)", options.skew),
            ("outlier_share", "beta(2, 500)", options.outliers),
            ("dispersion", "lognormal(20, 1.2)", options.counts == "negative_binomial"),
        ]
        used = [
            Parameter(name, prior, "mm" if name == "emergence_length" else "")
            for name, prior, is_on in optional
            if is_on
        ]
        # The design keeps only those that its passes bear on.
        return [*self.growth_parameters(), *used, *(Parameter(name, *own) for name, own in capture.PASS_PRIORS.items())]

    def submodels(self) -> Sequence[Submodel]:
        """Equation 11, with the further random effects that real fish need."""
        options = self.options
        changes: dict[str, dict] = {}
        if options.growth_by_age:
            # With two ages, `fry_length` already lets them differ in each year.
            yearly = " + (1 | site:year:age)" if options.components > 2 else ""
            changes["growth"] = {"formula": f"{_BY_SURVEY} + (1 | site:age){yearly}"}
        if options.varying_spread:
            # In aged fish, a year's fry and yearlings vary apart. If they must agree, age 2 is bent to fit yearlings.
            changes["spread"] = {"formula": f"{_BY_SITE} + (1 | site:year:age)"}
        # Sources give a month at best, and for other rivers than the user's.
        days = 15 if options.species and PRESETS[options.species].emergence_day else 25
        # Where each age has a typical growth of its own, little but the prior holds the day in place.
        changes["emergence"] = {"typical": f"normal(0, {days // 3 if options.holds_exponent else days})"}
        if options.holds_exponent:
            # So few ages cannot tell a late year from `fry_length`.
            changes["emergence"]["formula"] = "1"
        if options.plus_group_ages > 1:
            ages, leaving = range(options.survival_ages), (options.smolt_age or 99) - 1
            correlations = tuple(_CORRELATIONS[0 if age + 1 == leaving else min(age, 2)] for age in ages[:-1])
            multiples = tuple(_AFTER_SMOLTING if age >= leaving else 1.0 for age in ages)
            # Otherwise a wide prior lets a few fish of 2 become a long-lived plus group, where HMC diverges.
            adults = tuple(age for age, correlation in enumerate(correlations) if correlation == _CORRELATIONS[-1])
            changes["survival"] = {"correlations": correlations, "multiples": multiples, "small_steps": adults}
            if not options.plus_group:
                # Some reaches are nurseries, and others hold parr. With old ages, this lets sites be misread.
                changes["survival"]["formula"] = _BY_SURVEY
            if multiples == (_AFTER_SMOLTING,):
                changes["survival"]["typical"] = f"lognormal({0.4 * _AFTER_SMOLTING:g}, 0.8)"
        added = [(_FRY, options.growth_by_age), (REACH_SHARE, options.reach_share), (_FRY_SEEN, options.fry_missed)]
        rates = (replace(spec, **changes.get(spec.name, {})) for spec in RATES)
        return (*rates, *(spec for spec, is_on in added if is_on))

    # The population

    def rate(self, name: str, values: Tensors, data: AgeInputs, state: str | None = None) -> tf.Tensor:
        """A rate on its link scale, or its slope in `state`, as [..., sites, years, 1 or ages]."""
        rate = self.predictor(name)
        cells = rate.value(values, data, state)
        cells = cells[..., None] if rate.rank == 2 else cells
        if 1 < cells.shape[-1] < self.options.components:
            cells = to_age(cells, self.options.components)
        return cells + tf.zeros_like(data["survey_day"])[..., None]

    def by_age(self, values: Tensors, **multiples: np.ndarray) -> tf.Tensor | float:
        """The sum of those parameters that the model has, each times its multiple at every age."""
        return sum(values[name][..., None, None, None] * each for name, each in multiples.items() if name in values)

    def slowing(self, values: Tensors) -> tf.Tensor | float:
        """How much lower log G' is at each age."""
        age = np.arange(self.options.components)
        return self.by_age(
            values, slowing_at_1=(age >= 1) * 1.0, slowing_at_2=(age >= 2) * 1.0, adult_slowing=(age - 2.0).clip(0)
        )

    def law(self, values: Tensors, data: AgeInputs, axes: int) -> growth.GrowthLaw:
        """The growth law, ready to broadcast over `axes` trailing axes."""
        own = {each.name: values[each.name][(..., *[None] * axes)] for each in self.growth_parameters()}
        return self.growth_law(own, data)

    def emergence_length(self, values: Tensors, data: AgeInputs, axes: int) -> tf.Tensor:
        if "emergence_length" in values:
            return values["emergence_length"][(..., *[None] * axes)]
        return tf.constant(self.options.emergence_length_mm, data["edges"].dtype)

    def emergence_day(self, values: Tensors, data: AgeInputs) -> tf.Tensor:
        width = self.options.emergence_width
        return self.options.emergence_day + width * tf.tanh(self.rate("emergence", values, data)[..., 0] / width)

    def temperature_limits(self, values: Tensors, axes: int) -> tuple[Any, ...]:
        """T_min, T_opt and T_max, ready to broadcast over `axes` trailing axes."""
        if "temperature_opt" not in values:
            return self.options.temperature_min, self.options.temperature_opt, self.options.temperature_max
        best = values["temperature_opt"]
        estimated = best - values["degrees_below_opt"], best, best + values["degrees_above_opt"]
        return tuple(limit[(..., *[None] * axes)] for limit in estimated)

    def suitability(self, values: Tensors, data: AgeInputs) -> tf.Tensor:
        """X(T) of equation 4, by [..., sites, years, 366]."""
        return growth.suitability(data["celsius"], *self.temperature_limits(values, 3))

    def life_cycle(self, values: Tensors, data: AgeInputs) -> LifeCycle:
        return LifeCycle()

    def yearly_rates(self, values: Tensors, data: AgeInputs) -> dict[str, tf.Tensor]:
        """What the scans of `population.py` read."""
        options = self.options
        as_fry, before, after = (time[..., None] for time in thermal.thermal_time(self, values, data))
        yearly = {name: self.rate(name, values, data) for name in ("growth", "recruitment", "survival")}
        yearly["growth"] -= self.slowing(values)
        zeros = tf.zeros([*as_fry.shape[:-1], options.components], as_fry.dtype)
        yearly["after"] = after + zeros[..., :1]
        if options.fry_missed:
            # Where fry emerge after the survey, `as_fry` is negative: they miss so much of what follows it.
            grown = tf.math.softplus(as_fry)
            as_fry, yearly["after"] = grown, tf.concat([after + as_fry - grown, after + zeros[..., 1:]], -1)
        yearly["before"] = tf.concat([as_fry, before + zeros[..., 1:]], -1)
        if options.plus_group and not options.has_old_ages:
            yearly["first_survey"] = (data["complete_year"] - data["complete_last_year"])[:, None] + zeros[..., :1]
            extra_year = yearly["first_survey"] * (before + after)
            yearly["before"] += tf.concat([zeros[..., 1:], extra_year], -1)
        for rate in self.rates:
            for state in rate.states:
                # Until every age is present, the model's density and lengths mean nothing.
                whole = data["complete_year" if rate.name == "growth" else "complete_last_year"][:, None]
                yearly[f"{rate.name}:{state}"] = self.rate(rate.name, values, data, state) * whole
        return yearly

    def population(self, values: Tensors, data: AgeInputs) -> Population:
        """mu by equation 10, and lambda by equation 9 in yearly steps."""
        law, options, age = self.law(values, data, 2), self.options, np.arange(self.options.components)
        fry, life = law.size(self.emergence_length(values, data, 2)), self.life_cycle(values, data)
        earlier = options.has_old_ages * (options.plus_group_ages + _OLDEST_COHORTS)
        yearly = with_earlier_years(self.yearly_rates(values, data), earlier, options.ages)
        if any(":" in name for name in yearly):
            cohorts = by_years(yearly, law, fry, options, data, life)
        else:
            yearly["survival"] = life.log_survival(yearly["survival"], yearly)
            cohorts = by_ages(yearly, law.gain + tf.zeros_like(fry), fry, options.components - options.plus_group)
        size, *rest = (cells[..., earlier:, :] for cells in cohorts)
        log_length = self.law(values, data, 3).log_length(size)
        if options.growth_by_age:
            log_length += self.rate("fry_length", values, data) * (age == 0)
        return Population(log_length, *rest)

    # The surveys

    def predictors(self, values: Tensors, data: AgeInputs) -> tf.Tensor:
        return self.at_surveys(self.population(values, data), values, data)

    def at_surveys(self, population: Population, values: Tensors, data: AgeInputs) -> tf.Tensor:
        seen = self.everywhere(population, values, data)
        seen = seen._replace(log_density=seen.log_density + self.log_reach_share(values, data))
        return at_surveys(tf.concat(list(seen), -1), data)

    def catchable(self, population: Population, values: Tensors, data: AgeInputs) -> Population:
        """Without the fry that an early survey cannot catch."""
        if not self.options.fry_missed:
            return population
        day, is_fry = data["survey_day"][..., None], np.arange(self.options.components) == 0
        log_out = tf.math.log_sigmoid((day - self.options.emergence_day) / _EMERGENCE_DOUBT_DAYS)
        log_seen = (self.rate("fry_seen", values, data) + log_out) * tf.cast(self.options.is_early(day), day.dtype)
        return population._replace(log_density=population.log_density + log_seen * (is_fry * 1.0))

    def log_reach_share(self, values: Tensors, data: AgeInputs) -> tf.Tensor:
        has_share = any(rate.name == REACH_SHARE.name for rate in self.rates)
        return self.rate(REACH_SHARE.name, values, data) if has_share else tf.zeros_like(data["survey_day"])[..., None]

    def log_cv(self, values: Tensors, data: AgeInputs) -> tf.Tensor:
        """log nu, by [..., sites, years, ages]."""
        age = np.arange(self.options.components)
        by_age = self.by_age(values, yearling_spread=(age >= 1) * 1.0, adult_spread=np.log(age.clip(1)))
        return self.rate("spread", values, data) + 0.0 * age + by_age

    def everywhere(self, population: Population, values: Tensors, data: AgeInputs) -> Survey:
        """By [..., sites, years, any], as if each had a survey."""
        zeros = tf.zeros_like(population.log_length)

        def constant(name: str, link: Callable[[tf.Tensor], tf.Tensor] = tf.math.log) -> tf.Tensor:
            return zeros[..., :1] + (link(values[name])[..., None, None, None] if name in values else 0)

        return Survey(
            population.log_length,
            self.catchable(population, values, data).log_density,
            zeros + self.log_cv(values, data),
            self.rate("capture", values, data),
            self.rate("capture_slope", values, data),
            constant("skew", tf.identity),
            constant("outlier_share"),
            constant("dispersion"),
            zeros[..., :1],
            *(constant(name, partial(capture.linked, name)) for name in capture.PASS_PRIORS),
        )

    def unpack(self, predictors: tf.Tensor) -> Survey:
        return Survey(*tf.split(predictors, [self.options.components] * 3 + [1] * (len(Survey._fields) - 3), -1))

    def capture_logit(self, survey: Survey, data: AgeInputs) -> tf.Tensor:
        """logit p, by length class."""
        return survey.capture + survey.capture_slope * (data["centres"] - 100) / 1000

    def passes(self, survey: Survey, made: tf.Tensor, effort: tf.Tensor | None = None) -> capture.Passes:
        estimated = {v.name: getattr(survey, v.name) for v, _ in self.parameter_priors if v.name in capture.PASS_PRIORS}
        return capture.later_passes(self.options, estimated, made.shape[-1], effort)

    def fish_by_age(self, survey: Survey, data: AgeInputs) -> tf.Tensor:
        """Expected fish in the area fished, [..., surveys, ages, classes]."""
        from tfp_salmonid.components.lengths import class_shares

        number, lengths, odd = self.mixture(survey, data)
        shares = class_shares(lengths)
        return number[..., None] * ((1 - odd[..., None]) * shares + odd[..., None] / shares.shape[-1])

    def mixture(self, survey: Survey, data: AgeInputs) -> tuple[tf.Tensor, Any, tf.Tensor]:
        """Equations 5 and 6: each age's number A lambda, its lengths with sd nu mu, and the share of outliers."""
        from tfp_salmonid.components.lengths import normals

        odd = tf.exp(survey.log_outliers) if self.options.outliers else tf.zeros_like(survey.log_outliers)
        number = data["area_fished"][:, None] * tf.exp(survey.log_density)
        lengths = normals(survey.log_length, survey.log_cv, data["edges"], survey.skew if self.options.skew else None)
        return number, lengths, odd + LEAST_OUTLIERS

    def likelihood(self, survey: Survey, data: AgeInputs) -> dict[str, Any]:
        return self.observed(Expected(self, survey, data), data)

    def observed(self, expected: Expected, data: AgeInputs) -> dict[str, Any]:
        """The distributions of each source that the study has."""
        sources = [source for source in self.sources if source.nodes[0] in data]
        return {name: node for source in sources for name, node in source.distributions(expected, data).items()}


@dataclass
class Expected:
    """What a population implies for its sources of data. Each part is worked out once, and only if one needs it."""

    model: AgeStructured
    survey: Survey
    data: AgeInputs
    # Only the integrated model has these. The last two are by [..., sites, years, any].
    tags: Any = None
    fish: Fish | None = None
    values: Tensors | None = None

    @cached_property
    def by_age(self) -> tf.Tensor:
        """Fish in the area fished, [..., surveys, classes, ages]."""
        return tf.linalg.matrix_transpose(self.model.fish_by_age(self.survey, self.data))

    @cached_property
    def by_class(self) -> tf.Tensor:
        from tfp_salmonid.components.lengths import class_totals

        if "known_ages" in self.data:
            return tf.reduce_sum(self.by_age, -1)
        number, lengths, odd = self.model.mixture(self.survey, self.data)
        fish = class_totals((1 - odd) * number, lengths)
        return fish + odd * tf.reduce_sum(number, -1, keepdims=True) / fish.shape[-1]

    @cached_property
    def dispersion(self) -> tf.Tensor | None:
        return tf.exp(self.survey.log_dispersion) if self.model.options.counts == "negative_binomial" else None

    @cached_property
    def logit(self) -> tf.Tensor:
        return self.model.capture_logit(self.survey, self.data)

    @property
    def passes(self) -> capture.Passes:
        return self.model.passes(self.survey, self.data["fished"], self.data.get("effort"))
