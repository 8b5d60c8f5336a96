"""The integrated model with its data: where a fit starts, and what is estimated and checked afterwards."""

from dataclasses import replace
from types import MappingProxyType

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure import start
from tfp_salmonid.age_structure.analysis import AgeAnalysis, first_readings, state_of
from tfp_salmonid.age_structure.population import Population, at_surveys, pooled
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.config import Config
from tfp_salmonid.core.analysis import ByUnit
from tfp_salmonid.core.design import Revision
from tfp_salmonid.core.quantities import Quantity, Values
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.vi.advi import Gaussian
from tfp_salmonid.models.integrated import arrays, checks, life_cycle, quantities, sources
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.demography import Lives
from tfp_salmonid.models.integrated.inputs import IntegratedInputs
from tfp_salmonid.models.integrated.model import Integrated, Occasions
from tfp_salmonid.models.integrated.sensitivity import sensitivities

# An age counts as tagged from this many releases, and this share of them all.
_TAGGED, _TAGGED_SHARE = 15, 0.03
_STARTS = {"immigration": -1.5, "availability": 2.5, "early_fry": -0.5}


def analyse(design: IntegratedDesign) -> "IntegratedAnalysis":
    data, readings = first_readings(design)
    # Tags show growth, and so leave less to the first reading. Of three, the two that differ most are enough.
    readings = readings[::2] if design.has_tags and len(readings) > 2 else readings
    # To take a tagged age as untagged loses a little. The other mistake would report a prior as a finding.
    data |= arrays.own_arrays(design, first := max(_first_tagged_age(design, reading) for reading in readings))
    starts = [_start_values(design, reading, first) for reading in readings]
    return IntegratedAnalysis(design, data, starts)


def _first_tagged_age(design: IntegratedDesign, reading: start.Reading) -> int:
    """From the fish released at a year's last survey, each taken as the age that is nearest in length."""
    if not design.has_tags:
        return design.options.components
    rows = design.histories[design.is_last[design.histories["survey"]]].dropna(subset="length_mm")
    lengths = reading.length[design.is_last.cumsum()[rows["survey"]] - 1]
    nearest = np.abs(np.log(lengths / rows[["length_mm"]].to_numpy())).argmin(axis=1)
    ages = np.where(rows["known_age"].isna(), nearest, rows["known_age"]).astype(int)
    enough = np.bincount(ages, minlength=3) >= max(_TAGGED, _TAGGED_SHARE * len(ages))
    return int(np.append(enough[:2], True).argmax())


def _start_values(design: IntegratedDesign, reading: start.Reading, first_tagged_age: int) -> dict[str, np.ndarray]:
    values = start.start_values(design, reading, first_tagged_age)
    for name in _STARTS.keys() & design.rates.keys():
        values |= design.rates[name].start(_STARTS[name])
    return values


def reported(occasions: Occasions, population: Population, data: IntegratedInputs) -> Population:
    """At the last season in which each site and year was surveyed."""

    def chosen(cells: tf.Tensor) -> tf.Tensor:
        by_season = tf.reshape(cells, [*cells.shape[:-2], *data["reported_season"].shape[1:], cells.shape[-1]])
        return tf.reduce_sum(by_season * data["reported_season"][..., None], -2)

    return population._replace(
        log_length=chosen(occasions.survey.log_length), log_density=chosen(occasions.log_density)
    )


def _state(joint: Integrated, values: Tensors, data: IntegratedInputs) -> dict[str, tf.Tensor]:
    population, groups = joint.population(values, data), joint.options.groups
    occasions, staying = joint.occasions(population, values, data), joint.log_staying(population, values, data)
    yearly = reported(occasions, population, data)
    seen = tf.nest.map_structure(lambda cells: at_surveys(cells, data), occasions)
    return state_of(joint, population, values, data) | {
        "log_length": yearly.by_group(groups).log_length,
        "log_density": yearly.by_group(groups).log_density,
        "reported_log_length": yearly.log_length,
        "reported_log_density": yearly.log_density,
        "last_log_length": population.log_length,
        "last_log_density": population.log_density,
        "log_cv": joint.log_cv(values, data) + tf.zeros_like(staying),
        "maturity": life_cycle.maturity(joint.options, values, 3) + tf.zeros_like(staying[..., :1, :1, :1]),
        "log_apparent": population.log_survival,
        "log_staying": staying,
        "survey_length": pooled(tf.exp(seen.survey.log_length), seen.log_density, groups)[0],
        "survey_density": tf.exp(seen.log_density),
        "survey_survival": tf.exp(seen.log_survival[..., :groups]),
        "availability": tf.exp(seen.log_availability[..., 0]),
    }


class IntegratedAnalysis(AgeAnalysis):
    state = staticmethod(_state)
    by_age = ("apparent_survival", "immigration", "survey_abundance", "survey_mean_length", "seasonal_survival")

    def __init__(
        self,
        design: IntegratedDesign,
        data: dict[str, np.ndarray],
        starts: list[dict[str, np.ndarray]],
    ) -> None:
        if "recaptures" in data:
            data = data | {"recaptured": checks.by_survey(design, data["recaptures"])}
        super().__init__(design, data, starts)
        # Data by site and year are counts of the whole population, or of a large part.
        self.bears_on = MappingProxyType({**self.bears_on, **dict.fromkeys(design.rows_of, ("total_abundance",))})
        if design.has_tags:
            self.problem = replace(self.problem, uses_float32=True)
        self.is_tagged = data.get("is_tagged_age", np.zeros(design.options.components)) > 0

    def labels(self) -> dict[str, Quantity]:
        return quantities.labels(self.design, super().labels(), self.is_tagged)

    def _present(self, target: Target, state: Values, rng: np.random.Generator) -> np.ndarray:
        hidden = state["survey_density"] * (self.design.area * (1 - state["availability"]))[..., None]
        return super()._present(target, state, rng) + rng.poisson(hidden.clip(0, 1e15))

    def from_state(
        self, state: Values, values: Values, present: np.ndarray, data: Values, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        found = super().from_state(state, values, present, data, rng)
        return found | quantities.derived(self.design, state, present, self.is_tagged, rng)

    def checks(self, target: Target, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        design, state = self.design, self.each_draw(self.state, target, dict(values))
        ages = checks.tag_ages(design, self.joint, values, target.data) if design.has_tags else None
        tables = self._checks(target, state, values, rng, 0 if ages is None else checks.followed(design, ages))
        if ages is not None:
            tables["fish_ages"] = _with_tag_ages(design, tables["fish_ages"], ages)
            tables["tagged_ages"] = pd.DataFrame({"age": range(len(self.is_tagged)), "tagged": self.is_tagged})
        if design.has_tags or design.aged.any():
            tables["source_checks"] = checks.source_checks(design, target, state["predictors"], values, rng)
        if design.options.has_spawners:
            lives = Lives(design, state)
            tables["sensitivities"] = sensitivities(design, self.joint, lives, values, target.problem.data)
        return tables

    def information(self, target: Target, approximation: Gaussian) -> dict[str, pd.DataFrame]:
        return {"source_shares": sources.source_shares(self.design, target, approximation)}

    def warnings(self, draws: Values, tables: dict[str, pd.DataFrame]) -> list[str]:
        found = super().warnings(draws, tables)
        found += checks.conflicts(tables["source_checks"]) if "source_checks" in tables else []
        return found + (checks.hidden_fish(self.design, draws["availability"]) if "availability" in draws else [])

    def revision(self, config: Config, values: Values) -> Revision | None:
        return None if self.design.has_tags else super().revision(config, values)

    def replicates(
        self, target: Target, values: Values, rng: np.random.Generator, predictors: tf.Tensor | None = None
    ) -> Values:
        """Every fish's history would be too large to keep, so they are counted by survey."""
        if not self.design.has_tags:
            return super().replicates(target, values, rng, predictors)
        nodes = self.joint.observations(self.joint.predictors(as_tensors(dict(values)), target.data), target.data)
        del nodes["recaptures"]
        drawn = {name: node.sample(seed=(int(rng.integers(2**31 - 1)), 0)).numpy() for name, node in nodes.items()}
        histories = checks.drawn_histories(self.design, self.joint, values, target.data, rng)
        return drawn | {"recaptured": np.concatenate([checks.by_survey(self.design, seen) for seen in histories])}

    def constant_data(self) -> ByUnit:
        design = self.design
        day = design.seasons.day[design.site_of, design.year_of, design.seasons.of]
        tagged = np.bincount(design.releases.get("survey", []), minlength=len(day))
        own: ByUnit = {"survey_day": ({}, day), "season": ({}, design.seasons.of + 1), "tagged": ({}, tagged)}
        return super().constant_data() | own

    def compared(self, target: Target, optimum: Gaussian) -> np.ndarray:
        values = target.values(optimum.mean[None], optimum.centring)
        return self.each_draw(self.state, target, values)["predictors"][0]

    def unit_labels(self) -> list[str]:
        return quantities.survey_labels(self.design)


def _with_tag_ages(design: IntegratedDesign, table: pd.DataFrame, ages: np.ndarray) -> pd.DataFrame:
    columns = [name for name in table if name.startswith("age_")]
    known = pd.DataFrame(design.options.by_group(ages).round(4), design.histories["row"], columns)
    table = table.set_index("row")
    table.update(known)
    return table.reset_index()
