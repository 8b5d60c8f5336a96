"""A model of cohorts with its data: where a fit starts, and what is estimated and checked afterwards."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure import arrays, life_span, reparameterisation, start
from tfp_salmonid.age_structure.data import AgeDesign
from tfp_salmonid.age_structure.findings import checks, resolution, variance
from tfp_salmonid.age_structure.findings.counts import adult_survival, catch_expectations, realised_abundance
from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.model import AgeStructured
from tfp_salmonid.age_structure.population import Population
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.config import Config
from tfp_salmonid.core.analysis import Analysis, ByUnit
from tfp_salmonid.core.design import Revision
from tfp_salmonid.core.quantities import Quantity, Step, Values, variable_labels
from tfp_salmonid.errors import listing
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target

_DIFFERENT_LENGTHS = 0.08
_FEW_DRAWS = 20


def analyse(design: AgeDesign) -> "AgeAnalysis":
    data, readings = first_readings(design)
    return AgeAnalysis(design, data, [start.start_values(design, reading) for reading in readings])


def first_readings(design: AgeDesign) -> tuple[dict[str, np.ndarray], list[start.Reading]]:
    """The model's arrays, and the readings of the histograms that a fit starts from."""
    # With its own capture, an empty site can be read as full of fish that nobody can catch.
    data = arrays.build_arrays(design) | design.rates["capture"].masked(~design.is_absent[:, None])
    readings = start.readings(design, design.joint(), data)
    data["site_lengths"] = start.site_lengths(design, readings)
    return data | arrays.state_scales(readings[0].length, readings[0].density), readings


def population_state(joint: AgeStructured, values: Tensors, data: AgeInputs) -> dict[str, tf.Tensor]:
    return state_of(joint, joint.population(values, data), values, data)


def state_of(joint: AgeStructured, population: Population, values: Tensors, data: AgeInputs) -> dict[str, tf.Tensor]:
    return joint.catchable(population, values, data).by_group(joint.options.groups)._asdict() | {
        "log_adults": population.log_density[..., 2:],
        "predictors": joint.at_surveys(population, values, data),
        "emergence_day": joint.emergence_day(values, data),
        "capture": tf.sigmoid(joint.rate("capture", values, data)[..., 0]),
    }


class AgeAnalysis(Analysis):
    # What a draw's quantities and checks are made from.
    state: Callable[[Any, Tensors, Any], dict[str, tf.Tensor]] = staticmethod(population_state)
    # A subclass's quantities by site and age, which get the remark `unresolved` too.
    by_age: tuple[str, ...] = ()
    headlines = (
        *("total_abundance", "abundance", "density", "mean_length", "survival", "adult_apparent_survival"),
        *("adult_survival", "population_growth", "effect"),
    )
    bears_on = MappingProxyType(
        {"catch": ("total_abundance",), "known_ages": ("abundance",), "recaptured": ("survival", "adult_survival")}
    )
    further_data = (
        "The ages of a few dozen fish of all sizes, and some surveys of three passes, would settle most doubts."
    )

    def __init__(
        self,
        design: AgeDesign,
        data: dict[str, np.ndarray],
        starts: list[dict[str, np.ndarray]],
    ) -> None:
        super().__init__(design)
        self.starts, self.restarts = starts, [start.younger_first_cohorts(design)]
        self.problem = Problem(self.joint, data, design.site_of, has_several_modes=True)
        self.units = checks.survey_keys(design)
        self._first = design.years.index(design.first_survey_year)

    def sampled_starts(self) -> Sequence[Values]:
        data = as_tensors(dict(self.problem.data))
        return [reparameterisation.sampled_start(self.joint, values, data) for values in self.starts]

    def labels(self) -> dict[str, Quantity]:
        return self._derived_labels() | self._variable_labels()

    @property
    def steps(self) -> dict[str, Step]:
        """Twice the density, and about one sd more length at each age."""
        data, unit = self.problem.data, "fish/m2" if self.design.has_area else "fish per site"
        usual, length = np.exp(data["density_centre"]), data["length_centre"]
        longer = data["length_sd"].round().clip(1)
        return {
            "density": Step(usual, 2 * usual, np.log(2) / data["density_sd"], unit),
            "mean_length": Step(length, length + longer, longer / data["length_sd"], "mm"),
        }

    def derived(self, target: Target, values: Values, rng: np.random.Generator) -> Values:
        state = self.each_draw(self.state, target, dict(values))
        return self.from_state(state, values, self._present(target, state, rng), target.problem.data, rng)

    def _present(self, target: Target, state: Values, rng: np.random.Generator) -> np.ndarray:
        """[draw, survey, component]"""
        return realised_abundance(self.design, catch_expectations(target, state["predictors"]), rng)

    def from_state(
        self, state: Values, values: Values, present: np.ndarray, data: Values, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        design = self.design
        abundance = design.on_grid(design.options.by_group(present))
        density = np.exp(state["log_density"])
        yearly = {
            "mean_length": np.exp(state["log_length"]),
            "density": density,
            "abundance": abundance,
            "total_density": density.sum(axis=-1),
            "total_abundance": abundance.sum(axis=-1),
            "survival": np.exp(state["log_survival"][..., : design.options.survival_ages]),
            "growth_rate": np.exp(state["log_growth"][..., 0]),
            "emergence_day": state["emergence_day"],
            "capture_probability": state["capture"],
        }
        derived = {name: cells[:, :, self._first :] for name, cells in yearly.items()}
        for name in ("recruitment", "survival"):
            derived[f"{name}_sd"] = design.rates[name].intercept_sd(values, data)
        if design.options.components > 3:
            derived["adult_apparent_survival"] = adult_survival(design, present, np.exp(state["log_adults"]))
        return derived

    def checks(self, target: Target, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return self._checks(target, self.each_draw(self.state, target, dict(values)), values, rng)

    def _checks(
        self, target: Target, state: Values, values: Values, rng: np.random.Generator, followed: np.ndarray | int = 0
    ) -> dict[str, pd.DataFrame]:
        fitted, age_shares = checks.fitted_catch(self.design, target, state["predictors"], rng)
        typical = {name: np.asarray(draws.mean(axis=0)) for name, draws in {**values, **state}.items()}
        design, survey = self.design, self.joint.unpack(state["predictors"])
        resolved = resolution.age_resolution(design, fitted, np.exp(survey.log_length), np.exp(survey.log_cv), followed)
        tables = {
            "fitted_catch": fitted,
            "fish_ages": checks.fish_ages(design, age_shares),
            "age_resolution": resolved,
            "remarks": resolution.remarks(design, resolved, self.by_age),
            "growth_curves": checks.growth_curves(design, self.joint, target.data, typical),
            "site_covariates": checks.site_covariates(design),
        }
        if design.has_temperature:
            suitability = self.joint.suitability(as_tensors(typical), target.data).numpy()
            log_growth = state["log_growth"][..., 0]
            tables["growth_variance"] = variance.growth_variance(suitability, log_growth, design.surveyed, design.years)
        if any(rate.states for rate in self.joint.rates):
            tables["term_scales"] = arrays.scales_table(self.problem.data)
        return tables

    def warnings(self, draws: Values, tables: dict[str, pd.DataFrame]) -> list[str]:
        found = resolution.warnings(tables["age_resolution"], draws["typical_survival"])
        length, has_fish = np.median(draws["mean_length"][:, :_FEW_DRAWS], axis=(0, 1, 3)), ~self.design.is_absent
        has_fish &= ~(self.design.misses_fry & self.design.surveyed).any(axis=1)
        found += resolution.shifted_sites(length[has_fish], np.array(self.design.sites)[has_fish].tolist())
        return found + life_span.halted_growth(draws.get("slowing_at_2", np.zeros(1)))

    def revision(self, config: Config, values: Values) -> Revision | None:
        return life_span.from_fit(self.design, config, values.get("slowing_at_2", np.zeros(1)))

    def observed_data(self, observations: Values) -> ByUnit:
        sources = [source for source in self.design.sources if source.nodes[0] in self.problem.data]
        return {name: own for source in sources for name, own in source.labelled(self.design, observations).items()}

    def constant_data(self) -> ByUnit:
        surveys = self.design.surveys
        return {
            "survey_day": ({}, surveys["date"].dt.day_of_year.to_numpy(int)),
            "passes": ({}, surveys["passes"].to_numpy()),
            "area_m2": ({}, surveys["area_m2"].to_numpy()),
        }

    def disagreement(self, predictors: np.ndarray, rival: np.ndarray) -> str | None:
        site = self.design.site_of
        apart = np.bincount(site, np.abs(predictors - rival)[:, :2].mean(axis=1)) / np.bincount(site)
        if apart.max() < _DIFFERENT_LENGTHS:
            return None
        sites = listing(np.array(self.design.sites)[apart >= _DIFFERENT_LENGTHS])
        return (
            f"it assigns ages differently at {sites}, with mean lengths at ages 0 and 1 up to {apart.max():.0%} apart. "
            "Look at the length histograms; a few known ages in the column `age` would settle it"
        )

    def _derived_labels(self) -> dict[str, Quantity]:
        design, options = self.design, self.design.options
        surveyed = design.surveyed[:, self._first :]
        begun, unfinished = surveyed.cumsum(axis=1) > 0, surveyed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        within, gap = begun & unfinished, np.where(surveyed, "", "not surveyed")
        gap = joined(gap, np.where(design.is_absent, "no fish was ever caught here", "")[:, None])
        cells: dict[str, list] = {"site": design.sites, "year": design.years[self._first :]}
        ages = list(range(options.groups))
        older = np.array([""] * (options.groups - 1) + ["this age and older" if options.is_open_ended else ""])
        remark = joined(gap[..., None], older)
        number = "fish/m2" if design.has_area else "fish per site"

        is_missed = design.misses_fry[..., None] & (np.array(ages) == 0)
        is_seen, was_seen = ~is_missed[:, self._first :], ~is_missed[:, self._first - 1 : -1, : options.survival_ages]
        without_fry = joined(gap, np.where(is_seen[..., 0], "", resolution.WITHOUT_FRY))

        def yearly(unit: str, reported: np.ndarray = within, remark: np.ndarray = gap) -> Quantity:
            return Quantity(cells, ("site", "year"), unit, reported, remark)

        def by_age(unit: str, reported: np.ndarray = within) -> Quantity:
            return Quantity(cells | {"age": ages}, ("site", "year", "age"), unit, reported[..., None] & is_seen, remark)

        after_first = (within & (np.cumsum(within, axis=1) > 1))[..., None] & was_seen
        survival_dims, survivals = ("site", "year", "age_at_start"), options.survival_ages
        at_start, leaving = {"age": ages[:survivals]}, self._survival_remarks()
        return {
            "mean_length": by_age("mm"),
            "density": by_age(number),
            "abundance": by_age("fish", surveyed),
            "total_density": yearly(number, within, without_fry),
            "total_abundance": yearly("fish", surveyed, without_fry),
            "survival": Quantity(cells | at_start, survival_dims, "", after_first, joined(gap[..., None], leaving)),
            "growth_rate": yearly(""),
            "emergence_day": replace(yearly("day of year"), remark=joined(gap, np.array("inferred from lengths"))),
            "capture_probability": yearly("per pass at 100 mm", surveyed),
            "recruitment_sd": Quantity({}, (), "log scale"),
            "survival_sd": Quantity(at_start, ("age_at_start",), "log scale", remark=leaving),
        } | ({"adult_apparent_survival": Quantity({}, ())} if options.components > 3 else {})

    def _survival_remarks(self) -> np.ndarray:
        options = self.design.options
        ages = np.arange(options.survival_ages)
        older = np.where(options.plus_group & (ages == ages[-1]), "this age and older", "")
        return joined(older, np.where(ages + 1 >= (options.smolt_age or 99), "smolts that leave count as lost", ""))

    def _variable_labels(self) -> dict[str, Quantity]:
        units = {each.name: each.unit for each in self.joint.parameters()} | {
            "typical_recruitment": "fish/m2" if self.design.has_area else "fish per site",
            "typical_emergence": "days after emergence_day",
            "typical_capture": "per pass at 100 mm",
            "typical_capture_slope": "logit per m",
        }
        # These axes are longer or shorter than those of the derived quantities.
        rates, dims = self.design.rates, {"year": "model_year", "age": "model_age"}
        labels = variable_labels(self.design.parameters, rates.values(), units, dims)
        labels |= variable_labels((), [rates["survival"]], units, dims | {"age": "age_at_start"})
        has_fry = not self.design.misses_fry[self.design.surveyed].all()
        is_shown = has_fry | (np.arange(self.design.options.survival_ages) > 0)
        return labels | {
            "typical_recruitment": replace(labels["typical_recruitment"], reported=has_fry),
            "typical_survival": replace(labels["typical_survival"], reported=is_shown, remark=self._survival_remarks()),
        }


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.char.strip(np.char.add(np.char.add(first, "; "), second), "; ")
