"""Mean lengths carried on into other years, sites and conditions."""

from dataclasses import replace
from typing import Self

import numpy as np

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config
from tfp_salmonid.core.design import with_options
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.errors import InputError
from tfp_salmonid.models.length_at_age.data import LengthDesign
from tfp_salmonid.prediction.conditions import Conditions, crossed
from tfp_salmonid.prediction.fit import Setting
from tfp_salmonid.prediction.forecaster import Forecaster, Frames, reopened
from tfp_salmonid.prediction.grid import PredictionGrid


class LengthForecaster(Forecaster):
    """`competitors` has, by name, the mean and sd of standardised log density and its scale, as [site, year, 3]."""

    shown = checked = ("mean_length",)

    def __init__(self, design: LengthDesign, tables: Frames) -> None:
        self.design, self.competitors = design, _competitors(design, tables)
        self.setting = Setting(
            design.sites,
            design.years,
            design.surveyed,
            design.tables,
            own=("survey_day", *self.competitors),
            latent=("competitor_error",),
            weight=10 * design.ages,
        )

    @classmethod
    def restored(cls, model: type[Model], config: Config, inputs: Frames, tables: Frames) -> Self:
        """The inputs keep neither tags nor other species."""
        config = with_options(config, drop_recaptures=False)
        return cls(LengthDesign(model, config, reopened(model, config, inputs), counts_competitors=False), tables)

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        keys: dict[str, list] = {"site": grid.sites, "year": grid.years, "age": list(range(self.design.ages))}
        return {"mean_length": Quantity(keys, (), "mm", grid.predicted[..., None])}

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        design, used = self.design, conditions.grid.fit.variables()
        if absent := {name for rate in design.rates.values() for name in rate.spec.state} & used - {*self.competitors}:
            raise InputError(f"This run does not hold the densities of '{min(absent)}'. Fit it again to predict.")
        day = conditions.changed("survey_day", conditions.completed(design.survey_day))
        cells = conditions.cells | {"survey_day": day}
        first = {name: values[:, :, 0] for name, values in cells.items()}
        rates, values = conditions.given(
            {
                name: crossed(cells if "year" in rate.grid.dims else first, "age", rate.grid.dims["age"])
                for name, rate in design.rates.items()
            }
        )
        data = {"surveyed": np.zeros(conditions.grid.shape), "competitor_mean": 0.0, "competitor_sd": 1.0}
        data["lateness"] = design.lateness(day)
        if self.competitors:
            densities = [self._density(conditions, *pair) for pair in enumerate(self.competitors)]
            values["competitor_error"] = np.stack(densities, axis=-1)
        joint = replace(design.joint(), rates=rates, competitors=tuple(self.competitors))
        return {"mean_length": joint.mean_length(*as_tensors((values, data))).numpy()}

    def observed(self) -> dict[str, np.ndarray]:
        design, length = self.design, np.zeros(self.design.count.shape)
        length[design.site_of, design.year_of] = design.lengths[..., 1]
        return {"mean_length": np.where(design.count > 0, length, np.nan)}

    def _density(self, conditions: Conditions, position: int, name: str) -> np.ndarray:
        """A new cell borrows its competitors as it does its weather."""
        grid, known = conditions.grid, self.competitors[name]
        error = conditions.random(f"error of {name}").standard_normal((conditions.count, *grid.shape))
        if "competitor_error" in conditions.draws:
            error[:, : grid.fitted[0], : grid.fitted[1]] = conditions.draws["competitor_error"][..., position]
        mean, sd, log_sd = np.moveaxis(conditions.completed(known), -1, 0)
        if change := conditions.case.scenario.changes.get(name):
            if change.shift or change.level is not None or change.factor == 0:
                raise InputError(f"A competitor changes by a percentage above -100%, as in {name}=+50%.")
            mean = mean + grid.changing * np.log(change.factor) / log_sd
        conditions.case.watch(f"{name} (log density, in sds)", mean, known[..., 0])
        return mean + sd * error


def _competitors(design: LengthDesign, tables: Frames) -> dict[str, np.ndarray]:
    """From the run's own table. Before a fit, their catches stand for their densities."""
    if "competitor_covariates" in tables:
        table = tables["competitor_covariates"][["mean", "sd", "log_sd"]].to_numpy(float)
        by_name = np.moveaxis(table.reshape(*design.surveyed.shape, -1, 3), 2, 0)
        return dict(zip(design.competitor_names, by_name, strict=True))
    competitors = {}
    for name, rough in (design.competitors.rough(design.surveyed.size) if design.competitors else {}).items():
        mean = np.nan_to_num((rough - np.nanmean(rough)) / np.nanstd(rough)).reshape(design.surveyed.shape)
        competitors[name] = np.stack([mean, 0 * mean, 0 * mean + np.nanstd(rough)], axis=-1)
    return competitors


FORECASTER = LengthForecaster
