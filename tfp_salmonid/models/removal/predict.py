"""Density, biomass and catch of surveys that were not made, or were made under other conditions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.formulas.columns import Cells
from tfp_salmonid.models.removal.data import RemovalDesign
from tfp_salmonid.prediction import catches
from tfp_salmonid.prediction.conditions import Conditions, chosen_cells, crossed
from tfp_salmonid.prediction.fit import Setting
from tfp_salmonid.prediction.forecaster import Forecaster, Frames
from tfp_salmonid.prediction.grid import PredictionGrid

_OF_THE_CREW = ("area_fished", "recorded", "effort", "recapture_made", "is_timed", "log_minutes_by_area")


class RemovalForecaster(Forecaster):
    shown = ("expected_density", "expected_biomass")
    checked = ("expected_density", "capture_probability")

    def __init__(self, design: RemovalDesign, tables: Frames) -> None:
        self.design, keys = design, design.keys
        sites, years = list(keys["site"].unique()), list(range(keys["year"].min(), keys["year"].max() + 1))
        self._site, self._year = pd.Index(sites).get_indexer(keys["site"]), keys["year"].to_numpy() - years[0]
        surveys = np.zeros((len(sites), len(years)), int)
        np.add.at(surveys, (self._site, self._year), 1)
        weight = int(surveys.max()) * design.catch[0].size * len(design.strata)
        self.setting = Setting(sites, years, surveys > 0, design.tables, weight=weight)

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        design, surveys = self.design, self._surveys(grid)
        per, keys = "/m2" if design.has_area else " per site", surveys[["site", "year", "date"]]
        total = Quantity({"survey": surveys["survey"].tolist()}, (), f"fish{per}", rows=keys)
        found = {"expected_density": total}
        if len(design.strata) > 1:
            found[f"expected_{design.stratum}_density"] = replace(
                total, keys=total.keys | {design.stratum: design.strata}
            )
        if not design.is_plain:
            remark = "" if design.has_weights else "rests on the prior for weight"
            found["expected_biomass"] = replace(total, unit=f"g{per}", remark=remark)
            found["catch_length"] = replace(total, unit="mm")
        return found | {
            "capture_probability": replace(total, unit="on the first pass"),
            "total_catch": replace(total, unit="fish", remark=surveys["effort"].to_numpy()),
        }

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        from tfp_salmonid.models.removal.arrays import build_arrays

        design, surveys = self.design, self._surveys(conditions.grid)
        cells = chosen_cells(conditions.cells, surveys["s"].to_numpy(), surveys["y"].to_numpy())
        cells["survey"] = surveys["survey"].to_numpy(object)[None]
        cells |= self._own_covariates(cells, conditions.grid, surveys)
        by_stratum = crossed(cells, design.stratum, design.strata)
        rates, values = conditions.given(
            {n: by_stratum if r.spec.stratified else cells for n, r in design.rates.items()}
        )
        data = build_arrays(design)
        data |= {name: data[name][surveys["like"]] for name in _OF_THE_CREW if name in data}
        # `state` takes capture as the likelihood had it, and adds the rest itself.
        data["unshown_capture"] = unshown = self._unshown_capture(conditions, surveys)
        values["capture given None"] = values["capture given None"] - (unshown if design.is_plain else unshown[..., 0])
        joint = replace(design.joint(), rates=rates)
        state = {name: part.numpy() for name, part in joint.state(*as_tensors((values, data))).items()}
        density, fish = np.exp(state["log_density"]), state["fish"].sum(axis=2)
        caught = fish * state["caught"].sum(axis=2)
        found = {
            "expected_density": density.sum(axis=-1),
            f"expected_{design.stratum}_density": density,
            "capture_probability": (fish * state["first_pass"]).sum(axis=-1) / fish.sum(axis=-1),
            "total_catch": catches.poisson(caught.sum(axis=-1), conditions.random("catch")),
        }
        if not design.is_plain:
            length = design.classes.centres
            log_grams = state["condition"] + state["weight_exponent"] * np.log(np.maximum(length, 0.1) / 100)
            grams = np.exp(log_grams + np.exp(2 * state["weight_spread"]) / 2)
            found["expected_biomass"] = (fish * grams).sum(axis=-1) / data["area_fished"][:, 0]
            found["catch_length"] = catches.mean_length(caught, length)
        return found

    def _own_covariates(self, cells: Cells, grid: PredictionGrid, surveys: pd.DataFrame) -> Cells:
        """A survey that was made differs from its site's others of that year as it did."""
        own, found = self.design.tables.of_surveys, {}
        for name in () if own is None else cells.keys() & own.columns[2:]:
            usual = grid.known[name][surveys["s"], surveys["y"]]
            theirs = np.where(surveys["date"].notna(), own[name].to_numpy(usual.dtype)[surveys["like"]], usual)  # type: ignore[index]
            if usual.dtype == object:
                found[name] = np.where(cells[name] == usual, theirs, cells[name])
            else:
                found[name] = cells[name] + np.where(np.isnan(usual), 0, theirs - usual)
        return found

    def _unshown_capture(self, conditions: Conditions, surveys: pd.DataFrame) -> np.ndarray:
        """[draw, survey, group or 1]: at the study's own surveys, the effects on capture that the fit kept off."""
        rate, count = self.design.rates["capture"], len(self.design.surveys)
        total, applies = np.zeros((conditions.count, *rate.grid.shape)), rate.masked(self.design.shows_capture)
        for term, part in rate.random.items():
            if (name := part.variable.name) in conditions.draws and f"{name}_applies" in applies:
                effect = conditions.draws[name].reshape(conditions.count, -1)[:, rate.level_of(term)]
                total += effect.reshape(total.shape) * (1 - applies[f"{name}_applies"])
        return total.reshape(conditions.count, count, -1)[:, surveys["like"]] * surveys[["date"]].notna().to_numpy()

    def observed(self) -> dict[str, np.ndarray]:
        design, found = self.design, {"total_catch": self.design.catch.sum(axis=(1, 2))}
        if not design.is_plain:
            found["catch_length"] = catches.mean_length(design.catch[..., :-1].sum(axis=1), design.classes.centres)
        return found

    def _surveys(self, grid: PredictionGrid) -> pd.DataFrame:
        """The study's surveys that are to be predicted, and one for each new site and year."""
        made = self.design.keys.assign(survey=self.design.labels, s=self._site, y=self._year, effort="")
        made = made.assign(like=np.arange(len(made)))[grid.predicted[self._site, self._year]]
        s, y = np.nonzero(grid.predicted & grid.is_new)
        like, effort = catches.like_surveys(grid, self.design.surveys)
        new = pd.DataFrame({"site": np.array(grid.sites, object)[s], "year": np.array(grid.years)[y], "s": s, "y": y})
        new = new.assign(survey=[f"new {number}" for number in range(len(s))], like=like[s, y], effort=effort[s, y])
        return pd.concat([made, new], ignore_index=True)


FORECASTER = RemovalForecaster
