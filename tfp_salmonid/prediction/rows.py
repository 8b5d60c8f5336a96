"""Predictions for a model that has a row for each observation, from nothing but its rates and its likelihood.

Each site and year stands for some of the study's rows: its own, or those of the year or site that it takes after.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config
from tfp_salmonid.core.analysis import next_seed
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import formula_variables
from tfp_salmonid.core.quantities import Quantity
from tfp_salmonid.core.row_design import RowDesign
from tfp_salmonid.data.sources import open_sources
from tfp_salmonid.errors import InputError
from tfp_salmonid.formulas.submodel import from_link
from tfp_salmonid.prediction.conditions import Conditions, chosen_cells
from tfp_salmonid.prediction.fit import Setting
from tfp_salmonid.prediction.forecaster import Forecaster, Frames
from tfp_salmonid.prediction.grid import PredictionGrid

_MOST_ROWS, _PLACES = 50, ["site", "year"]


class RowForecaster(Forecaster):
    def __init__(self, design: RowDesign, tables: Frames) -> None:
        self.design, self.model = design, design.model
        self.rows = rows = design.rows.assign(**{design.model.unit_name: design.rows.index + 1})
        sites = list(rows["site"].unique()) if "site" in rows else []
        years = list(range(rows["year"].min(), rows["year"].max() + 1)) if "year" in rows else [0]
        self.places = places = pd.DataFrame(0, rows.index, _PLACES)
        for key, labels in ("site", sites), ("year", years):
            places[key] = pd.Index(labels).get_indexer(rows[key]) if key in rows else 0
        cells = places.groupby(_PLACES).indices
        most = min(max(map(len, cells.values())), _MOST_ROWS)
        # [site, year, slot]: a row's position, -1 in a spare slot, and NaN where there was no survey.
        self.slots = np.full((max(len(sites), 1), len(years), most), np.nan)
        for cell, own in cells.items():
            # A file's order often follows size or date, so the sample is spread evenly through it.
            kept = own[((np.arange(min(len(own), most)) + 0.5) * max(len(own) / most, 1)).astype(int)]
            self.slots[cell] = np.pad(kept, (0, most - len(kept)), constant_values=-1)
        # A likelihood that uses other rows cannot be worked out for a sample of them.
        self.responses = design.responses() if design.model.has_unit_predictors else []
        self.shown = (*(f"mean_{name}" for name in self.responses), *design.rates)
        self.own = [name for name in rows.select_dtypes(exclude="datetime") if name not in design.joined + _PLACES]
        note = (
            "Each value is a mean over the rows of a site and year"
            + (f", or over {most} of them" if most == _MOST_ROWS else "")
            + ". A new site or year has rows like those of a surveyed one."
        )
        self.setting = Setting(
            sites,
            years,
            ~np.isnan(self.slots[..., 0]),
            design.records,
            own=tuple(name for name in rows.select_dtypes("number") if name in self.own),
            no_future="" if "year" in rows else "its rows have no `year` or `date`",
            no_new_sites="" if "site" in rows else "its rows have no `site`",
            weight=most * (len(rows.columns) + 10),
            notes=(note,),
        )

    @classmethod
    def restored(cls, model: type[Model], config: Config, inputs: Frames, tables: Frames) -> Self:
        frames = {name: frame.drop(columns="file_row", errors="ignore") for name, frame in inputs.items()}
        sources = open_sources(config, frames, Path(), RowDesign.columns(model), formula_variables(model, config))
        design = RowDesign(model, config, sources)
        for name, fitted in tables["fitted"].groupby("variable")["observed"]:
            if len(fitted) != len(design.rows) or not np.allclose(fitted, design.rows[name], 1e-3, 1e-9):
                raise InputError(f"its inputs and the model's `prepare` do not give the {name} that was fitted")
        return cls(design, tables)

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        keys: dict[str, list] = {"site": grid.sites, "year": grid.years}
        keys = {key: labels for key, labels in keys.items() if key in self.rows}
        units = {name: rate.spec.unit for name, rate in self.design.rates.items()}
        reported = self._by_place(grid.predicted[None])[0]
        return {name: Quantity(keys, (), units.get(name, ""), reported) for name in self.shown}

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        grid, count = conditions.grid, conditions.count
        site, year = np.nonzero(grid.predicted)
        slots = conditions.completed(self.slots)[:, site, year].astype(int)
        # A spare slot repeats the first, so that all have a proper distribution.
        row, weight = np.where(slots < 0, slots[..., :1], slots), slots >= 0
        cells = {name: values[..., None] for name, values in chosen_cells(conditions.cells, site, year).items()}
        for name in self.own:
            values = self.rows[name].to_numpy(float if name in self.setting.own else object)[row]
            cells[name] = conditions.changed(name, values, grid.changing[year, None])
        shape = count, *row.shape[1:]
        rates = self._rates(conditions, cells | self._levels(grid, row, site, year))
        found = {name: np.broadcast_to(rate, shape) for name, rate in rates.items()}
        if self.responses:
            found |= self._expected(conditions, cells, found, row)
        means = np.full((len(found), count, *grid.shape), np.nan)
        means[:, :, site, year] = [np.sum(values * weight, -1) / weight.sum(-1) for values in found.values()]
        return {name: self._by_place(mean) for name, mean in zip(found, means, strict=True)}

    def observed(self) -> dict[str, np.ndarray]:
        row, weight = np.nan_to_num(self.slots).astype(int), self.slots >= 0
        count = np.where(self.setting.surveyed, weight.sum(-1), np.nan)
        means = {name: np.sum(self.rows[name].to_numpy(float)[row] * weight, -1) / count for name in self.responses}
        return {f"mean_{name}": self._by_place(mean[None])[0] for name, mean in means.items()}

    def _by_place(self, values: np.ndarray) -> np.ndarray:
        """From [draw, site, year], without the axes that the rows lack."""
        return values.squeeze(tuple(axis for axis, key in enumerate(_PLACES, 1) if key not in self.rows))

    def _levels(self, grid: PredictionGrid, row: np.ndarray, *places: np.ndarray) -> dict[str, np.ndarray]:
        """A group that lies within one site or year, such as a survey or a reach, has new levels in a new one."""
        groups = {name for rate in self.design.rates.values() for term in rate.random for name in term.group}
        at, found = dict(zip(_PLACES, places, strict=True)), {}
        is_new = {"site": grid.is_new_site[at["site"]], "year": grid.is_future[at["year"]]}
        # A name that is also a fixed factor must keep its labels.
        fixed = {name for rate in self.design.rates.values() for own in rate.columns for name in own.term.variables}
        for name in groups & set(self.own) - fixed:
            level = pd.Series(pd.factorize(self.rows[name], use_na_sentinel=False)[0])
            if within := [key for key in _PLACES if self.places[key].groupby(level).nunique().max() == 1]:
                owners = [self.places[key] for key in within]
                number = level.groupby(owners).rank(method="dense").to_numpy()[row]
                place = pd.factorize(pd.MultiIndex.from_arrays([at[key] for key in within]))[0]
                # No label that was read from a file is a complex number.
                fresh = (place[:, None] + 1j * number).astype(object)
                anew = np.any([is_new[key] for key in within], axis=0)[:, None]
                found[name] = np.where(anew, fresh, self.rows[name].to_numpy(object)[row])
        return found

    def _rates(self, conditions: Conditions, cells: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: from_link(rate.spec.link, conditions.link(rate, cells)[None])
            for name, rate in self.design.rates.items()
        }

    def _expected(
        self, conditions: Conditions, cells: Mapping[str, np.ndarray], rates: Mapping[str, np.ndarray], row: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The likelihood takes each draw's rows as further rows, since its data have no axis of draws."""
        shape = conditions.count, *row.shape[1:]
        values = {name: conditions.draws[name][:, None, None] for name in self.design.parameters} | dict(rates)
        data = {
            str(name): cells[name] if name in cells else column.to_numpy(float, na_value=np.nan)[row]
            for name, column in self.design.rows.select_dtypes(["number", "bool"]).items()
        }
        values, data = (
            {name: np.broadcast_to(array, shape).astype(float).ravel() for name, array in arrays.items()}
            for arrays in (values, data)
        )
        found = {}
        for name, node in self.model.likelihood(*as_tensors((values, data))).items():
            try:
                mean = node.mean()
            except NotImplementedError:
                mean = node.sample(seed=next_seed(conditions.random(name)))
            found[f"mean_{name}"] = np.broadcast_to(mean, int(np.prod(shape))).reshape(shape)
        return found
