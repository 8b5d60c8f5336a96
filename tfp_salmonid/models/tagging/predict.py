"""Survival and growth in other years and weather, for fish of the study's lengths."""

from dataclasses import replace
from operator import itemgetter
from typing import Self

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors
from tfp_salmonid.config import Config
from tfp_salmonid.core.design import with_options
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.quantities import Quantity, join_remarks
from tfp_salmonid.data.marks.recaptures import day_numbers
from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.findings import projection
from tfp_salmonid.models.tagging.findings.cells import Cells, few
from tfp_salmonid.models.tagging.likelihood import segments
from tfp_salmonid.models.tagging.likelihood.vital import Vital, expit, line, mapped
from tfp_salmonid.models.tagging.options import ALIASES
from tfp_salmonid.prediction.conditions import Conditions, chosen_cells, crossed
from tfp_salmonid.prediction.fit import Setting
from tfp_salmonid.prediction.forecaster import Forecaster, Frames, reopened
from tfp_salmonid.prediction.grid import PredictionGrid


class TaggingForecaster(Forecaster):
    checked = ("interval_survival", "interval_growth")

    def __init__(self, design: TaggingDesign, tables: Frames) -> None:
        self.design, self.cells, self._years = design, Cells(design, segments.cut(design)), projection.years(design)
        self.shown = ("annual_survival" if self._years else "interval_survival", "interval_growth")
        frame, self._seasons = design.calendar.frame, len(design.calendar.seasons)
        years = list(range(frame["year"].min(), frame["year"].max() + 1))
        self.setting = Setting(
            design.sites,
            years,
            np.tile(np.isin(years, frame["year"][:-1]), (len(design.sites), 1)),
            design.tables,
            tuple(design.series),
            ALIASES,
            no_future="" if self._years else "its occasions do not make up a yearly cycle of seasons",
            no_new_sites="fish move among the tagging model's sites, and a new one has no place among them",
            spare_years=1,
            weight=10 * -(-len(frame) // len(years)) * (len(design.sites) + 10),
        )

    @classmethod
    def restored(cls, model: type[Model], config: Config, inputs: Frames, tables: Frames) -> Self:
        """The saved histories are already clean, so no length in them may count as misread a second time."""
        config = with_options(config, max_shrink_mm=2000, max_growth_mm_per_day=100, min_tag_length_mm=0)
        inputs = dict(inputs)
        fish, days = inputs["fish"], day_numbers(pd.to_datetime(inputs["surveys"]["date"]))
        inputs["fish"] = _with_untagged(fish, inputs["surveys"])
        if is_undated := np.isnan(days).all():
            del inputs["surveys"]
        design = TaggingDesign(model, config, reopened(model, config, inputs), visit_days=None if is_undated else days)
        # Deaths and emigration are saved only as each fish's last occasion.
        last = fish.groupby("tag")["last_occasion"].first()
        design.captures["horizon"] = pd.Index(design.calendar.labels).get_indexer(design.captures["name"].map(last))
        return cls(design, tables)

    def labels(self, grid: PredictionGrid) -> dict[str, Quantity]:
        design, cells, intervals = self.design, self.cells, self._intervals(grid)
        place: dict[str, list] = {"site": design.sites, "stage": design.stages}
        wanted = grid.predicted[0, intervals["y"]][:, None, None]

        def by_interval(counts: np.ndarray, unit: str) -> Quantity:
            counts, keys = cells.by_season(counts)[intervals["k"]], {"occasion": intervals["occasion"].tolist()} | place
            rows = intervals[["year", "season"]].assign(occasion=intervals["occasion"][: design.shape[0]])
            return Quantity(keys, (), unit, wanted & (counts > 0), few(counts), rows)

        found = {"interval_survival": by_interval(cells.released + cells.passed, "per season")}
        if "growth" in design.rates:
            found["interval_growth"] = by_interval(cells.measured_again + cells.passed, "mm per season")
        if self._years:
            counts = cells.by_season(cells.released + cells.passed)
            least = np.stack([np.min([counts[k, :, g] for k, g in year], axis=0) for year in self._years], axis=1)
            whole = np.stack([(self._spans(grid, year) >= 0).all(axis=1) for year in self._years], axis=1)[:, None]
            begins = [f"from season {design.calendar.seasons[year[0][0]]}" for year in self._years]
            remark = join_remarks(begins, few(least))
            reported = grid.predicted[0, :, None, None] & whole & (least > 0)
            found["annual_survival"] = Quantity({"year": grid.years} | place, (), "per year", reported, remark)
        return found

    def project(self, conditions: Conditions) -> dict[str, np.ndarray]:
        design, grid, vital = self.design, conditions.grid, self._vital(conditions)
        length = self.cells.mean_length[self._intervals(grid)["k"]]
        found = {
            "interval_survival": expit(vital.survival[""] + vital.survival["length"] * length),
            "interval_growth": (vital.growth[""] + vital.growth["length"] * length) * design.length_sd,
            "annual_survival": np.full((conditions.count, grid.shape[1], *design.shape[1:]), np.nan),
        }
        nodes = segments.length_nodes(design)
        for stage, year in enumerate(self._years):
            spans, lengths = self._spans(grid, year), self.cells.lengths[year[0][0], :, year[0][1]]
            for at in np.flatnonzero(grid.predicted[0] & (spans >= 0).all(axis=1)):
                seasons = mapped(vital, itemgetter((slice(None), spans[at])))
                found["annual_survival"][:, at, :, stage] = projection.project(seasons, year, lengths, [], nodes)[0]
        return found

    def observed(self) -> dict[str, np.ndarray]:
        """The growth of fish that were caught on two occasions running."""
        design, rows = self.design, self.design.captures
        step = -rows.groupby("fish")[["t", "day", "length_mm"]].diff(-1)
        rows, step = rows[step["t"] == 1], step[step["t"] == 1]
        growth = step["length_mm"] * design.season_days[rows["t"], rows["s"]] / step["day"].clip(lower=1)
        cells = pd.MultiIndex.from_product([range(size) for size in design.shape])
        means = growth.groupby([rows["t"], rows["s"], rows["g"]]).mean().reindex(cells)
        return {"interval_growth": means.to_numpy(float).reshape(design.shape)}

    def _intervals(self, grid: PredictionGrid) -> pd.DataFrame:
        """The study's, then every season of each future year. `y` and `k` are the positions of year and season."""
        calendar, years = self.design.calendar, np.array(grid.years)[grid.is_future]
        future = pd.MultiIndex.from_product([years, calendar.seasons], names=["year", "season"]).to_frame(index=False)
        future["occasion"] = [f"future {number}" for number in range(len(future))]
        rows = pd.concat([calendar.frame[list(future)][:-1], future], ignore_index=True).astype({"year": int})
        return rows.assign(y=rows["year"] - grid.years[0], k=pd.Index(calendar.seasons).get_indexer(rows["season"]))

    def _spans(self, grid: PredictionGrid, year: projection.Year) -> np.ndarray:
        """[year, season]: the intervals of the stage's `year` that begins in each calendar year, or -1."""
        intervals, count, first = self._intervals(grid), self._seasons, year[0][0]
        slots = np.arange(grid.shape[1])[:, None] * count + first + (np.arange(count) - first) % count
        return pd.Index(intervals["y"] * count + intervals["k"]).get_indexer(slots.ravel()).reshape(slots.shape)

    def _weather(self, conditions: Conditions, name: str) -> np.ndarray:
        """[draw, site, interval], in sds of the study's own seasons."""
        series, grid, fitted = self.design.series[name], conditions.grid, self.design.shape[0]
        y, k = self._intervals(grid)[["y", "k"]].to_numpy().T
        known = np.full((*grid.fitted, self._seasons), np.nan)
        known[:, y[:fitted], k[:fitted]] = series.raw.T
        raw = conditions.completed(known)[:, :, y, k]
        raw[:, :, :fitted] = series.raw.T
        same_season = (k[:, None] == k[:fitted]).argmax(axis=1)
        raw = conditions.changed(name, raw, grid.changing[y])
        standard = (raw - series.centre[same_season].T) / series.scale[same_season].T
        if name in grid.fit.variables():
            conditions.case.watch(f"{name} (in sds of its season and site)", standard, series.usual)
        return standard

    def _vital(self, conditions: Conditions) -> Vital:
        """Survival and growth hold only an intercept and a slope in length, with each interval's weather in them."""
        design, intervals = self.design, self._intervals(conditions.grid)
        weather = {name: self._weather(conditions, name) for name in design.series}
        cells = chosen_cells(conditions.cells, np.arange(len(design.sites))[:, None], intervals["y"].to_numpy()[None])
        cells |= weather | {name: intervals[name].to_numpy(object)[None, None] for name in ("occasion", "season")}
        lasts = {name: [*rate.grid.dims.items()][-1] for name, rate in design.rates.items() if name != "capture"}
        by_rate = {name: crossed(cells, *last) for name, last in lasts.items()}
        data = {"effort": 0.0, "length_sd": design.length_sd, **design.links.arrays()}
        if "destinations" in data:
            by_rate["movement"]["to"] = np.array(design.sites, object)[design.links.destinations][None, :, None]
        rates, values = conditions.given(by_rate)
        joint = replace(design.joint(), rates=rates, series=(), shape=(len(intervals), *design.shape[1:]))
        vital = mapped(joint.predictors(*as_tensors((values, data))), np.asarray)
        weather = {name: values.swapaxes(1, 2)[..., None] for name, values in weather.items()}
        survival, growth = (dict(zip(("", "length"), line(rate, weather), strict=True)) for rate in vital[:2])
        return vital._replace(survival=survival, growth=growth)


def _with_untagged(fish: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    """The calendar came from all captures. An untagged fish stands for a visit whose captures were all set aside."""
    keys = ["site", "occasion"]
    fished = visits.loc[visits["proportion_sampled"].astype(float) > 0, [*keys, "date"]]
    empty = fished[~pd.MultiIndex.from_frame(fished[keys]).isin(pd.MultiIndex.from_frame(fish[keys]))]
    return pd.concat([fish.astype(object), empty.astype(object)], ignore_index=True)[fish.columns[fish.notna().any()]]


FORECASTER = TaggingForecaster
