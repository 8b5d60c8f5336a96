"""Cohorts carried on into other years, sites and water."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure.data import AgeDesign
from tfp_salmonid.age_structure.findings.resolution import UNRESOLVED, WITHOUT_FRY, first_unresolved
from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.model import AgeStructured
from tfp_salmonid.age_structure.population import Population
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.core.quantities import Quantity, join_remarks
from tfp_salmonid.environment.temperature import steady_temperature
from tfp_salmonid.prediction import catches
from tfp_salmonid.prediction.conditions import Conditions, crossed
from tfp_salmonid.prediction.fit import Setting
from tfp_salmonid.prediction.forecaster import Forecaster, Frames
from tfp_salmonid.prediction.grid import PredictionGrid

_SERIES, _TOO_COLD = "temperature_c", -273.0


class AgeForecaster(Forecaster):
    shown: tuple[str, ...] = ("mean_length", "total_density")
    checked = ("mean_length", "density")

    def __init__(self, design: AgeDesign, tables: Frames) -> None:
        self.design, self._scales, options = design, tables.get("term_scales"), design.options
        self._unresolved = first_unresolved(tables["age_resolution"]) if "age_resolution" in tables else {}
        self._first = design.years.index(design.first_survey_year)
        assumed = (
            f"Growth follows a temperature curve that was set, not fitted (none below {options.temperature_min:g} C "
            f"or above {options.temperature_max:g} C, best at {options.temperature_opt:g} C). The intervals leave out "
            "any doubt about it. To include that, fit with options.estimate_temperatures = true."
        )
        self.setting = Setting(
            design.sites,
            design.years,
            design.surveyed,
            design.tables,
            (_SERIES,) if design.has_temperature else (),
            cautions={} if options.estimate_temperatures else {_SERIES: assumed},
            weight=max(366, options.components * len(design.classes.lower)),
        )
        self._readings: dict[PredictionGrid, np.ndarray] = {}

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        design, options, wanted = self.design, self.design.options, grid.predicted[:, self._first :]
        cells: dict[str, list] = {"site": grid.sites, "year": grid.years[self._first :]}
        older = np.array([""] * (options.groups - 1) + ["this age and older" if options.is_open_ended else ""])
        firsts = [self._unresolved.get(site, self._unresolved.get(None, options.groups)) for site in grid.sites]
        is_unresolved = np.arange(options.groups) >= np.array(firsts)[:, None, None]
        older = join_remarks(older, np.where(is_unresolved, UNRESOLVED, ""))
        number = "fish/m2" if design.has_area else "fish per site"
        effort = catches.like_surveys(grid, design.surveys)[1][:, self._first :]
        is_missed = options.is_early(self._days(grid))[:, self._first :] & bool(options.fry_missed)
        is_seen = ~is_missed[..., None] | (np.arange(options.groups) > 0)
        by_age = Quantity(cells | {"age": list(range(options.groups))}, (), "mm", wanted[..., None] & is_seen, older)
        return {
            "mean_length": by_age,
            "density": replace(by_age, unit=number),
            "total_density": Quantity(cells, (), number, wanted, np.where(is_missed, WITHOUT_FRY, "")),
            "total_catch": Quantity(cells, (), "fish", wanted, effort),
            "catch_length": Quantity(cells, (), "mm", wanted),
        }

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        joint, values = self._given(conditions)
        data, grid = as_tensors(self._arrays(conditions)), conditions.grid
        population = joint.population(values, data)
        total, length = np.full((2, conditions.count, *grid.shape), np.nan)
        caught = self._catch(conditions, joint, joint.at_surveys(population, values, data), data)
        total[:, grid.predicted], length[:, grid.predicted] = caught
        found = self._by_age(joint.catchable(population, values, data)) | {"total_catch": total, "catch_length": length}
        return {name: array[:, :, self._first :] for name, array in found.items()}

    def _given(self, conditions: Conditions) -> tuple[Any, Tensors]:
        """A joint distribution that hands on these conditions' rates, and the values for it."""
        design, cells = self.design, dict.fromkeys(self.design.rates, conditions.cells)
        for name, rate in design.rates.items():
            for dim, labels in list(rate.grid.dims.items())[2:]:
                cells[name] = crossed(cells[name], dim, labels)
        rates, values = conditions.given(cells)
        return replace(design.joint(), rates=rates), as_tensors(values)

    def _by_age(self, population: Population) -> dict[str, np.ndarray]:
        population = population.by_group(self.design.options.groups)
        density = np.exp(population.log_density)
        return {"mean_length": np.exp(population.log_length), "density": density, "total_density": density.sum(-1)}

    def _catch(
        self, conditions: Conditions, joint: AgeStructured, predictors: tf.Tensor, data: AgeInputs
    ) -> tuple[np.ndarray, np.ndarray]:
        """By [draw, survey], the number caught and their mean length."""
        from tfp_salmonid.components.removal import pass_shares

        survey = joint.unpack(predictors)
        fish = joint.fish_by_age(survey, data).numpy().sum(axis=-2)
        if self.design.options.counts == "negative_binomial":
            shape = conditions.draws["dispersion"][:, None, None]
            fish *= conditions.random("clumping").gamma(shape, 1 / shape, fish.shape)
        passes = joint.passes(survey, data["fished"])
        caught = fish * pass_shares(joint.capture_logit(survey, data), data["fished"], *passes).numpy().sum(axis=-2)
        total = catches.poisson(caught.sum(axis=-1), conditions.random("catch"))
        return total, catches.mean_length(caught, self.design.classes.centres)

    def _effort(self, like: pd.DataFrame) -> dict[str, np.ndarray]:
        """For surveys `like` these."""
        return {
            "fished": (np.arange(like["passes"].max()) < like[["passes"]].to_numpy()).astype(float),
            "area_fished": (like["area_m2"].fillna(1.0) * like["proportion_sampled"]).to_numpy(float),
        }

    def observed(self) -> dict[str, np.ndarray]:
        design = self.design
        length = catches.mean_length(design.catch[..., :-1].sum(axis=1), design.classes.centres)
        found = design.on_grid(np.stack([design.catch.sum(axis=(1, 2)), length]))
        return dict(zip(("total_catch", "catch_length"), found[..., self._first :], strict=True))

    def _arrays(self, conditions: Conditions) -> dict[str, np.ndarray]:
        design, grid, years = self.design, conditions.grid, np.array(conditions.grid.years)
        like = design.surveys.iloc[catches.like_surveys(grid, design.surveys)[0][grid.predicted]]
        celsius = self._temperature(conditions)
        return {
            **self._state_scales,
            **self._effort(like),
            "cell": np.flatnonzero(grid.predicted),
            "edges": design.classes.edges,
            "centres": design.classes.centres,
            "survey_day": self._days(grid),
            "celsius": np.where(np.isnan(celsius), _TOO_COLD, celsius),
            "weight_a": np.asarray(design.weight_a),
            "weight_b": np.asarray(design.weight_b),
            "complete_year": (years >= design.first_survey_year).astype(float),
            "complete_last_year": (years > design.first_survey_year).astype(float),
        }

    def _days(self, grid: PredictionGrid) -> np.ndarray:
        """By [site, year], the day of the survey, or the usual one."""
        fitted = self.design.survey_day
        day = np.full(grid.shape, np.median(fitted).round())
        day[: grid.fitted[0]] = np.median(fitted, axis=1, keepdims=True).round()
        day[: grid.fitted[0], : grid.fitted[1]] = fitted
        return day

    def _temperature(self, conditions: Conditions) -> np.ndarray:
        design, grid = self.design, conditions.grid
        if not design.has_temperature:
            return steady_temperature(design.options.temperature_opt, grid.sites, grid.years).celsius
        celsius = conditions.changed(_SERIES, conditions.completed(self._known_temperature(grid)))
        fitted = design.temperature.celsius
        # Setting the temperature must not give a common year a 366th day.
        celsius = np.where(grid.is_new[..., None] | np.isfinite(self._known_temperature(grid)), celsius, np.nan)
        for name, statistic in (("mean", np.mean), ("highest", np.max)):
            yearly = (statistic(days[..., :365], axis=-1) for days in (celsius, fitted))
            conditions.case.watch(f"a year's {name} {_SERIES}", *yearly)
        return celsius

    def _known_temperature(self, grid: PredictionGrid) -> np.ndarray:
        """[site, year, 366]: the fit's temperatures, and any readings for future years and new sites."""
        if grid not in self._readings:
            records, known = self.design.tables.environment, np.full((*grid.shape, 366), np.nan)
            assert records is not None
            site = pd.Index(grid.sites).get_indexer(records["site"]) if "site" in records else np.zeros(len(records))
            year, day = records["date"].dt.year.to_numpy() - grid.years[0], records["date"].dt.day_of_year.to_numpy()
            inside = (site >= 0) & (year >= 0) & (year < grid.shape[1])
            where = site[inside] if "site" in records else slice(None)
            known[where, year[inside], day[inside] - 1] = records[_SERIES].to_numpy()[inside]
            known[: grid.fitted[0], : grid.fitted[1]] = self.design.temperature.celsius
            self._readings[grid] = known
        return self._readings[grid]

    @cached_property
    def _state_scales(self) -> dict[str, np.ndarray]:
        """A fit takes these from its first start. Without its table of them, that start is found again."""
        if not any(rate.predictor.states for rate in self.design.rates.values()):
            return {}
        from tfp_salmonid.age_structure.arrays import read_scales

        if self._scales is not None:
            return read_scales(self._scales)
        data = analyse(self.design).problem.data
        return {name: data[name] for name in ("density_centre", "density_sd", "length_centre", "length_sd")}


FORECASTER = AgeForecaster
