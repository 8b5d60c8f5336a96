"""Forecasts that close the life cycle: this year's spawners lay next year's fry."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure.population import at_surveys
from tfp_salmonid.age_structure.predict import AgeForecaster
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.models.integrated import life_cycle
from tfp_salmonid.models.integrated.analysis import reported
from tfp_salmonid.models.integrated.arrays import season_arrays, tagged_ages
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.inputs import IntegratedInputs
from tfp_salmonid.models.integrated.model import Integrated
from tfp_salmonid.models.integrated.quantities import ASSUMED
from tfp_salmonid.prediction import catches
from tfp_salmonid.prediction.conditions import Conditions
from tfp_salmonid.prediction.forecaster import Frames
from tfp_salmonid.prediction.grid import PredictionGrid

_RECRUITS = {
    "none": "Recruits do not depend on the spawners until there are fewer eggs than in any year of the study, and "
    "then fall in proportion. The data did not show that: it is assumed.",
    "ricker": "Recruits follow the fitted Ricker curve.",
    "beverton_holt": "Recruits follow the fitted Beverton-Holt curve.",
}
_EGGS = "Eggs rest on the maturity and fecundity under [options]. Immigrants come in proportion to the fish present."
_AT_SEA = "The spawners are at sea, so future recruits are drawn without regard to them."
_ANGLING = (
    "Angling takes its share of each cohort's fish that were of legal length at last year's survey, on top of any "
    "that it took during the study. The survivors' mean length does not change."
)


class IntegratedForecaster(AgeForecaster):
    shown = ("mean_length", "total_abundance", "biomass")
    design: IntegratedDesign

    def __init__(self, design: IntegratedDesign, tables: Frames) -> None:
        super().__init__(design, tables)
        options, tagged = design.options, tables.get("tagged_ages")
        self._first_tagged_age = 1 if tagged is None else int((~tagged["tagged"].astype(bool)).sum())
        self.setting = replace(
            self.setting,
            weight=self.setting.weight * design.seasons.count,
            counted=("total_abundance", *(["spawners"] if options.has_spawners else []), "lowest_abundance"),
            has_angling=True,
            forecast_notes=(_RECRUITS[options.stock_recruitment], _EGGS) if options.has_spawners else (_AT_SEA,),
            angling_notes=(_ANGLING,),
        )

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        found, design = super().labels(grid), self.design
        total, catch = found["total_density"], found["total_catch"]
        found["total_abundance"] = replace(total, unit="fish")
        found["biomass"] = replace(total, unit="g/m2" if design.has_area else "g per site")
        if design.options.has_spawners:
            found["spawners"] = replace(total, unit="fish", remark=ASSUMED)
        if grid.is_future.any():
            found["lowest_abundance"] = replace(total, unit="fish", remark="the least in any forecast year so far")
        if design.seasons.count > 1:
            keys, wanted = total.keys | {"season": design.seasons.labels}, np.asarray(total.reported)[..., None]
            found["survey_catch"] = Quantity(keys, (), "fish", wanted)
            by_age = found["mean_length"]
            keys = keys | {"age": by_age.keys["age"]}
            found["survey_mean_length"] = Quantity(
                keys, (), "mm", wanted[..., None], np.asarray(by_age.remark)[:, None]
            )
            found["total_catch"] = replace(catch, remark="at the year's last survey, with its latest effort")
        return found

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        design, grid, options = self.design, conditions.grid, self.design.options
        (joint, values), data = self._given(conditions), as_tensors(self._arrays(conditions))
        data |= self._closing(conditions, joint, values, data)
        population = joint.population(values, data)
        occasions = joint.occasions(population, values, data)
        yearly, cv = reported(occasions, population, data), tf.exp(joint.log_cv(values, data))
        found, area = self._by_age(yearly), self._like(grid)["area_m2"].fillna(1.0).to_numpy(float)
        area = self._last(area.reshape(1, *grid.shape, -1), data)
        found["total_abundance"] = catches.poisson(found["total_density"] * area, conditions.random("fish"))
        weight = design.weight_a * tf.exp(design.weight_b * yearly.log_length + yearly.log_density)
        found["biomass"] = np.sum(weight * (1 + design.weight_b * (design.weight_b - 1) / 2 * cv**2), -1)
        mature = (
            life_cycle.log_mature(options, tf.exp(population.log_length), cv, life_cycle.maturity(options, values, 3))
            + population.log_density
        )
        found["spawners"] = catches.poisson(np.exp(mature)[..., 1:].sum(axis=-1) * area, conditions.random("spawners"))
        found["lowest_abundance"] = np.minimum.accumulate(
            np.where(grid.is_future, found["total_abundance"], np.inf), -1
        )

        total, length = np.zeros((2, conditions.count, *grid.shape, design.seasons.count))
        caught = self._catch(conditions, joint, at_surveys(tf.concat(list(occasions.survey), -1), data), data)
        total[:, grid.predicted], length[:, grid.predicted] = (
            part.reshape(conditions.count, -1, design.seasons.count) for part in caught
        )
        found |= {"total_catch": self._last(total, data), "catch_length": self._last(length, data)}
        seasonal = population._replace(log_length=occasions.survey.log_length, log_density=occasions.log_density)
        found["survey_catch"] = total
        found["survey_mean_length"] = self._by_age(seasonal)["mean_length"].reshape(*total.shape, -1)
        return {name: array[:, :, self._first :] for name, array in found.items()}

    @staticmethod
    def _last(by_season: np.ndarray, data: IntegratedInputs) -> np.ndarray:
        return np.where(data["reported_season"], by_season, 0).sum(axis=-1)

    def _closing(self, conditions: Conditions, joint: Integrated, values: Tensors, data: IntegratedInputs) -> Tensors:
        """Arrays that add angling; and, where no curve was fitted, that tie future recruits to the eggs."""
        grid, options, angling = conditions.grid, self.design.options, conditions.case.scenario.angling
        found: dict[str, np.ndarray] = {}
        if angling:
            found |= {"angling": angling.share * grid.is_future, "legal_length": np.asarray(angling.legal_length_mm)}
        if grid.is_future.any() and options.has_spawners and options.stock_recruitment == "none":
            length, density, *_ = joint.population(values, data)
            eggs = life_cycle.log_egg_density(
                options, length, joint.log_cv(values, data), density, life_cycle.maturity(options, values, 3)
            ).numpy()
            seen = np.zeros(grid.shape, bool)
            seen[: grid.fitted[0], : grid.fitted[1]] = self.design.surveyed
            seen[grid.fitted[0] :, grid.study_years] = True
            found |= {"least_eggs": np.where(seen, eggs, np.inf).min(axis=-1), "follows_eggs": grid.is_future * 1.0}
        return as_tensors(found)

    @cached_property
    def _seasons(self) -> dict[str, np.ndarray]:
        return season_arrays(self.design)

    def _like(self, grid: PredictionGrid) -> pd.DataFrame:
        """For each site, year and season, the survey whose effort stands for it: the latest of that season."""
        survey = np.full((*grid.shape, self.design.seasons.count), np.nan)
        survey[: grid.fitted[0], : grid.fitted[1]] = np.where((own := self.design.survey_at()) < 0, np.nan, own)
        latest = np.stack([pd.DataFrame(site).ffill().to_numpy() for site in survey])
        any_season = catches.like_surveys(grid, self.design.surveys)[0][..., None]
        return self.design.surveys.iloc[np.where(np.isnan(latest), any_season, latest).astype(int).ravel()]

    def _arrays(self, conditions: Conditions) -> dict[str, np.ndarray]:
        grid, count, fitted = conditions.grid, self.design.seasons.count, self._seasons
        new = [(0, whole - part) for whole, part in zip(grid.shape, grid.fitted, strict=True)]

        def extended(cells: np.ndarray, mode: Any = "mean") -> np.ndarray:
            return np.pad(cells, new[: cells.ndim] + [(0, 0)] * (cells.ndim - 2), mode) if cells.size else cells

        wanted = np.repeat(grid.predicted.ravel(), count)
        arrays = {name: extended(fitted[name]) for name in ("intervals", "growth_time", "log_emerged")} | {
            "cell": np.flatnonzero(wanted),
            "is_marking": extended(fitted["is_marking"], "edge"),
            "reported_season": np.where(grid.is_new[..., None], np.eye(count)[-1], extended(fitted["reported_season"])),
            "is_before_surveys": extended(fitted["is_before_surveys"], "constant"),
            "follows_eggs": (np.array(grid.years) > self.design.first_survey_year) * 1.0,
            "shows_availability": extended(fitted["shows_availability"], "median").round(),
            "usual_eggs": np.exp(extended(np.log(fitted["usual_eggs"]))),
            "is_tagged_age": tagged_ages(self.design, self._first_tagged_age),
        }
        return super()._arrays(conditions) | arrays | self._effort(self._like(grid)[wanted])


FORECASTER = IntegratedForecaster
