"""The tagging model with its data: where a fit starts, and what is estimated and checked afterwards."""

from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.core.analysis import Analysis, ByUnit
from tfp_salmonid.core.quantities import Quantity, Step, Values, variable_labels
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.findings import checks, projection
from tfp_salmonid.models.tagging.findings.cells import Cells, few
from tfp_salmonid.models.tagging.findings.weather import Weather
from tfp_salmonid.models.tagging.likelihood import segments
from tfp_salmonid.models.tagging.likelihood.vital import Vital, expit, line, mapped
from tfp_salmonid.models.tagging.options import ALIASES
from tfp_salmonid.models.tagging.start import start_values


class TaggingAnalysis(Analysis):
    scored_by = "tag"
    bears_on = MappingProxyType({"recaptures": ("survival", "interval_survival")})

    def __init__(self, design: TaggingDesign) -> None:
        super().__init__(design)
        self.segments = segments.cut(design)
        data = segments.study_arrays(design) | segments.pack(design, self.segments)
        has_blocks = any(variable.local for variable in self.joint.variables)
        site, ties = self.segments["s"].to_numpy(), design.links.network if has_blocks else None
        self.problem = Problem(self.joint, data, site * has_blocks, has_several_modes=True, block_ties=ties)
        self.starts = [start_values(design)]
        occasions = design.calendar.frame[["occasion", "year"]].iloc[self.segments["t"]].reset_index(drop=True)
        self.units = occasions.assign(tag=self.segments["name"])[["tag", "occasion", "year"]]
        self.cells, self._years = Cells(design, self.segments), projection.years(design)
        # A series that goes by two names is one covariate.
        self._weather = list(dict.fromkeys(ALIASES.get(name, name) for name in design.series))

    @property
    def steps(self) -> dict[str, Step | None]:
        return dict.fromkeys(self.design.series)

    def labels(self) -> dict[str, Quantity]:
        return self._derived_labels() | self._variable_labels()

    def vital(self, target: Target, values: Values) -> Vital:
        return self.each_draw(type(self.joint).predictors, target, dict(values))

    def derived(self, target: Target, values: Values, rng: np.random.Generator) -> Values:
        return self.from_rates(self.vital(target, values))

    def from_rates(self, vital: Vital) -> Values:
        """Rates are for a fish of the mean length of its season, site and stage, over that season's mean interval."""
        cells, design, data = self.cells, self.design, self.problem.data
        seasonal = self._seasonal(vital)
        average = dict.fromkeys(self._weather, 0.0)
        actual = dict(zip(design.series, data["usual_conditions"][1:, ..., None], strict=True))
        length, later = cells.mean_length[cells.season_of], cells.mean_length[design.calendar.season_of[1:]]

        def at(rate: Any, weather: Any, length: np.ndarray) -> np.ndarray:
            intercept, slope = line(rate, weather)
            return intercept + slope * length

        derived = {
            "survival": expit(at(seasonal.survival, average, cells.mean_length)),
            "growth": at(seasonal.growth, average, cells.mean_length) * design.length_sd,
            "capture_probability": expit(at(vital.capture, {}, later)),
            "movement": seasonal.movement,
            "interval_survival": expit(at(vital.survival, actual, length)),
            "interval_growth": at(vital.growth, actual, length) * design.length_sd,
        }
        if self._years:
            starts = [cells.lengths[year[0][0], :, year[0][1]] for year in self._years]
            parts = [
                projection.project(seasonal, *pair, self._weather, data)
                for pair in zip(self._years, starts, strict=True)
            ]
            derived["annual_survival"] = np.stack([annual for annual, _ in parts], axis=2)
            derived["sensitivity"] = np.stack([slopes for _, slopes in parts], axis=3)
        return {name: array for name, array in derived.items() if name in self.quantities}

    def checks(self, target: Target, values: Values, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        vital = self.vital(target, values)
        seasonal = self._seasonal(vital)
        return {
            "effect_changes": checks.seasonal_changes(self.design, self.cells, seasonal, self._weather),
            "fitted_recaptures": checks.fitted_recaptures(self.design, vital, self.problem.data, rng),
            "responses": checks.responses(self.design, self.cells, seasonal, self._weather),
        } | Weather(self.design, self.cells, seasonal, self._weather).tables()

    def warnings(self, draws: Values, tables: dict[str, pd.DataFrame]) -> list[str]:
        count = int(self.design.captures["fish"].duplicated().sum())
        return [f"There are only {count} recaptures, so the estimates lean on the priors."] if count < 50 else []

    def observed_data(self, observations: Values) -> ByUnit:
        design, (occasion, _, length) = self.design, np.moveaxis(observations["next_capture"], -1, 0)
        found = {
            "occasions_to_recapture": occasion - self.segments["t"].to_numpy(),
            "recapture_length_mm": design.length_mean + design.length_sd * length if design.has_lengths else np.nan,
        }
        return {name: ({}, np.where(occasion < 0, np.nan, np.round(array, 6))) for name, array in found.items()}

    def pooled(self, observations: Values) -> ByUnit:
        return {"recaptures": ({}, observations["next_capture"][..., 0] >= 0)}

    def constant_data(self) -> ByUnit:
        return {"release_length_mm": ({}, self.segments["length_mm"].to_numpy())}

    def _seasonal(self, vital: Vital) -> Vital:
        def by_meaning(rate: Any) -> dict[str, np.ndarray]:
            merged: dict[str, np.ndarray] = {}
            for state, value in rate.items():
                key = ":".join(sorted(ALIASES.get(name, name) for name in state.split(":")))
                merged[key] = merged.get(key, 0) + value
            return merged

        means = mapped(vital, self.cells.seasonal_mean)
        return means._replace(survival=by_meaning(means.survival), growth=by_meaning(means.growth))

    def _derived_labels(self) -> dict[str, Quantity]:
        design, cells, calendar = self.design, self.cells, self.design.calendar
        place: dict[str, list] = {"site": design.sites, "stage": design.stages}
        at_risk, growing = cells.released + cells.passed, cells.measured_again + cells.passed

        def seasonal(counts: np.ndarray, unit: str) -> Quantity:
            counts = cells.by_season(counts)
            return Quantity({"season": calendar.seasons} | place, ("season", *place), unit, counts > 0, few(counts))

        def by_interval(counts: np.ndarray, unit: str) -> Quantity:
            return Quantity(
                {"occasion": calendar.labels[:-1]} | place, ("interval", *place), unit, counts > 0, few(counts)
            )

        leaving = cells.by_season(growing).sum(axis=-1, keepdims=True)
        labels = {
            "survival": seasonal(at_risk, "per season"),
            "growth": seasonal(growing, "mm per season"),
            "capture_probability": replace(
                by_interval(cells.catchable, "if all of the site is fished"),
                keys={"occasion": calendar.labels[1:]} | place,
                dims=("recapture_occasion", *place),
            ),
            "movement": Quantity(
                {"season": calendar.seasons, "site": design.sites, "to": design.sites},
                ("season", "site", "to"),
                "per season",
                (leaving > 0) & design.allowed,
                few(leaving),
            ),
            "interval_survival": by_interval(at_risk, "per season"),
            "interval_growth": by_interval(growing, "mm per season"),
        }
        if self._years:
            counts = cells.by_season(at_risk)
            least = np.stack([np.min([counts[season, :, g] for season, g in year], axis=0) for year in self._years], 1)
            begins = [f"from season {calendar.seasons[year[0][0]]}; " for year in self._years]
            remark = np.char.strip(np.char.add(begins, few(least)), "; ")
            labels["annual_survival"] = Quantity(place, tuple(place), "per year", least > 0, remark)
            paths: dict[str, list] = {"covariate": self._weather, "path": list(projection.PATHS)}
            acts = [[self._acts(name, path) for path in projection.PATHS] for name in self._weather]
            if self._weather:
                keys = {"season": calendar.seasons} | place | paths
                informed = (least > 0)[..., None, None] & np.array(acts)
                labels["sensitivity"] = Quantity(keys, tuple(keys), "annual survival per sd", informed)
        needs = {"growth": "growth", "interval_growth": "growth", "movement": "movement"}
        return {name: label for name, label in labels.items() if needs.get(name, "survival") in design.rates}

    def _acts(self, series: str, rate: str) -> bool:
        states = self.design.rates[rate].predictor.states if rate in self.design.rates else []
        return any(ALIASES.get(name, name) == series for state in states for name in state.split(":"))

    def _variable_labels(self) -> dict[str, Quantity]:
        labels = variable_labels(self.design.parameters, (), self.design.units())
        for name, rate in self.design.rates.items():
            dims = {"occasion": "recapture_occasion" if name == "capture" else "interval"}
            labels |= variable_labels((), [rate], {f"typical_{name}": rate.spec.unit}, dims)
        return labels


analyse = TaggingAnalysis
