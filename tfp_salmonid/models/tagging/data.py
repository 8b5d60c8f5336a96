"""Checked tables to the tagging model's histories and rates. No TensorFlow, so that `check` can run all of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.records import read_records
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.tables import Tables, with_survey_covariates
from tfp_salmonid.errors import InputError, counted, listing
from tfp_salmonid.formulas.covariates import yearly_covariates
from tfp_salmonid.formulas.defaults import configured_rate
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate, formula_terms
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.tagging.blocks import sites_nearly_apart, split_by_site
from tfp_salmonid.models.tagging.defaults import OCCASION_PRIORS, by_occasion, reduced, without_candidates
from tfp_salmonid.models.tagging.options import ALIASES, LENGTH, STAGES
from tfp_salmonid.models.tagging.records.captures import read_captures
from tfp_salmonid.models.tagging.records.histories import read_histories
from tfp_salmonid.models.tagging.records.links import MANY_SITES, Links
from tfp_salmonid.models.tagging.records.occasions import read_calendar, refuse
from tfp_salmonid.models.tagging.records.series import Series, read_series

MAX_PARAMETERS, MAX_SHARED = 50_000, 6000
_OWN_TERMS = (*LENGTH, "season", "stage", "occasion", "to")


class TaggingDesign(Design):
    """Rates live on a grid of site x interval x stage. An interval is named for the occasion that starts it."""

    def __init__(
        self,
        model: type[Model],
        config: Config,
        sources: Sources,
        needs_recaptures: bool = True,
        visit_days: np.ndarray | None = None,
    ) -> None:
        super().__init__(model, config)
        options = self.options
        self.notes, opened = sources.notes, sources.tables
        self._fish = fish = opened["fish"].filtered()
        self.calendar, captures = read_calendar(read_captures(fish, options), fish, opened.get("surveys"), options)
        if visit_days is not None:
            self.calendar = replace(self.calendar, day=visit_days.reshape(self.calendar.day.shape))
        self.sites = self.calendar.sites
        self.captures = rows = read_histories(captures, self.calendar, fish, opened.get("emigration"), options)
        if needs_recaptures and not rows["fish"].duplicated().any():
            raise InputError(
                f"{fish.name}, column 'tag': no fish was caught on two occasions, so survival cannot be estimated. "
                "Check the tags, and `where`."
            )
        self.stages = list(STAGES) if rows["stage"].max() >= 0 else ["all"]
        rows["g"] = rows["stage"].clip(lower=0)
        self.has_lengths = bool(rows["length_mm"].notna().any())
        self.length_mean = float(rows["length_mm"].mean()) if self.has_lengths else 0.0
        self.length_sd = float(rows["length_mm"].std(ddof=0)) if self.has_lengths else 1.0
        self.shape = len(self.calendar.frame) - 1, len(self.sites), len(self.stages)
        self.season_days = self.calendar.seasonal_mean(np.maximum(np.diff(self.calendar.day, axis=0), 1))
        self.links = Links(config, options, self.sites, rows)
        self.allowed = self.links.allowed
        if not options.mark_groups_apart:
            self._refuse_impossible_moves()
            self.notes += [self.links.note()] if self.links.is_observed else []
        self.tables = self._other_tables(config, sources)
        self.series = self._series(config, sources)
        self.has_blocks = sites_nearly_apart(self.links, self.shape)
        self.priors = Priors(config.priors, OCCASION_PRIORS)
        self.parameters = self.chosen_priors(self.model.parameters())
        self.rates = self._rates(config)
        self.priors.refuse_unknown()
        size = sum(rate.written_size for rate in self.rates.values())
        if size > (most := MAX_PARAMETERS if self.has_blocks and len(self.sites) >= MANY_SITES else MAX_SHARED):
            raise ConfigError(
                f"the formulas have {size:,} parameters, over the limit of {most:,}. Under [formulas], use "
                "fewer effects by occasion:site:stage, or fit fewer sites."
            )

    @staticmethod
    def submodels(model: Model, config: Config) -> Sequence[Submodel]:
        return without_candidates(model.submodels(), config)

    def structure(self) -> dict[str, Any]:
        return {"series": tuple(self.series), "shape": self.shape}

    def summary(self) -> list[str]:
        rows, calendar = self.captures, self.calendar
        again, length = rows["fish"].duplicated(), rows["length_mm"]
        lines = [
            f"Fish: {rows['fish'].nunique():,} tagged, {len(rows):,} captures, {again.sum():,} of them recaptures",
            f"Occasions: {len(calendar.frame)} at {counted(len(self.sites), 'site')}, with "
            f"{counted(len(calendar.seasons), 'season')} a year ({listing(calendar.seasons, 12)})",
            f"Stages: {', '.join(self.stages)}",
        ]
        if self.has_lengths:
            lines.append(
                f"Mean length: {length.mean():.1f} mm ({length.min():g} to {length.max():g}), sd {self.length_sd:.1f}"
            )
        if len(self.sites) > 1:
            lines.append(f"Moves between sites: {(again & (rows['s'].diff() != 0)).sum():,}")
        if calendar.is_dated:
            first, last = rows["day"].agg(["min", "max"]).to_numpy().astype("datetime64[D]")
            lines.append(f"Dates: {first} to {last}")
        return lines

    def overview(self) -> pd.DataFrame:
        rows = self.captures.assign(again=self.captures["fish"].duplicated()).groupby("site")
        table = rows.agg(captures=("t", "size"), recaptures=("again", "sum")).reindex(self.sites, fill_value=0)
        table.insert(0, "occasions_fished", (self.calendar.effort > 0).sum(axis=0))
        if self.has_lengths:
            table["mean_length_mm"] = rows["length_mm"].mean().round(1)
        return table.reset_index()

    def inputs(self) -> dict[str, pd.DataFrame]:
        rows, labels = self.captures, np.array(self.calendar.labels)
        fish = rows[["row", "name", "site", "date", "occasion", "length_mm", "cohort"]].rename(columns={"name": "tag"})
        fish = fish.assign(stage=np.array(self.stages)[rows["g"]], last_occasion=labels[rows["horizon"]])
        return self.tables.as_understood() | {"fish": fish}

    def _refuse_impossible_moves(self) -> None:
        rows = self.captures
        is_far = self.links.distance[rows["s"].shift(fill_value=0), rows["s"]] > rows["t"].diff()
        problem, key = "is across a barrier from the fish's last capture", "options.barriers"
        if isinstance(self.options.links, tuple):
            problem = "cannot be reached from the fish's last capture, at one link for each interval"
            key = "options.links" + (" and options.barriers" if self.options.barriers else "")
        refuse(self._fish, rows[rows["fish"].duplicated() & is_far], "site", problem, f"Correct the row, or {key}.")

    def _other_tables(self, config: Config, sources: Sources) -> Tables:
        opened, environment, visits = dict(sources.tables), None, self.calendar.table()
        names = {kind: table.name for kind, table in opened.items()}
        if daily := opened.pop("environment", None):
            if not self.calendar.is_dated:
                raise ConfigError(f"data.environment needs dates, and {self._fish.name} has none. Add surveys.")
            windows = [fold(window.series) for window in config.covariates.values()]
            environment = read_series(daily, [*sources.variables, *windows], self.sites)
            daily.require(*(name for name in windows if name not in environment))
        records = replace(read_records(config, replace(sources, tables=opened), self.sites), environment=environment)
        if "surveys" in opened:
            own = (*_OWN_TERMS, *ALIASES, *ALIASES.values(), *(() if environment is None else environment))
            listed = visits.assign(row=self.calendar.listed)
            records = with_survey_covariates(records, config, sources, opened["surveys"], listed, own)
        return Tables(self.captures.set_index("row"), visits, names, self.notes, **vars(records))

    def _series(self, config: Config, sources: Sources) -> dict[str, Series]:
        """A series that only the default formulas want is left out if it cannot serve."""
        records, source, found = self.tables.environment, self.tables.name("environment"), {}
        asked = {
            name
            for rate in {*config.formulas, *config.screen}
            for terms in formula_terms(rate, config.formulas.get(rate, "1"), config.screen.get(rate, []))
            for term in terms
            for name in term.variables
        }
        for name in [] if records is None else sorted({*records} & {*sources.variables} - {"site", "date"}):
            try:
                found[name] = Series(records, name, self.calendar, self.options.series_sd_floor, source, self.notes)
            except InputError as error:
                if name in asked:
                    raise
                self.notes.append(f"{str(error).rsplit('. ', 1)[0]}. The default formulas go without it.")
        return found

    def _rates(self, config: Config) -> dict[str, Rate]:
        frame = self.calendar.frame
        years = list(range(frame["year"].min(), frame["year"].max() + 1))
        yearly = yearly_covariates(self.tables, config, self.sites, years, self.notes)
        self.tables.refuse_own_terms(yearly, (*self.series, *_OWN_TERMS), ", or a daily series")
        counts = {"season": frame["season"][:-1].nunique(), "site": len(self.sites), "stage": len(self.stages)}
        absent = [name for name, count in counts.items() if count == 1]
        absent += [name for name in ("flow", "temperature") if name not in self.series]
        absent += [] if self.has_lengths else ["length"]
        lacking = dict.fromkeys(() if self.has_lengths else ("growth", "spread"), "lengths")
        lacking |= {} if self.allowed.sum() > len(self.sites) else {"movement": "two sites that fish can move between"}
        built = {}
        for spec in self.submodels(self.model, config):
            name = spec.name
            if name in lacking:
                if name in config.formulas or name in config.screen:
                    section = "formulas" if name in config.formulas else "screen"
                    raise ConfigError(f"{section}.{name}: that rate needs {lacking[name]}. Remove it.")
                continue
            state = (
                *(spec.state if self.has_lengths else ()),
                *(self.series if name in ("survival", "growth") else ()),
            )
            spec = replace(spec, state=state, formula=reduced(spec.formula, absent))
            grid, extra = self._grid(name, yearly, state), by_occasion(name, config, absent)
            built[name] = configured_rate(spec, config, grid, self.priors, self.notes, extra)
            if self.has_blocks:
                split_by_site(built[name])
        return built

    def _grid(self, rate: str, yearly: pd.DataFrame, state: tuple[str, ...]) -> Grid:
        occasions = self.calendar.frame[["occasion", "season", "year"]]
        occasions = occasions[1:] if rate == "capture" else occasions[:-1]
        frame = pd.DataFrame({"site": self.sites}).merge(occasions, how="cross").merge(yearly, how="left")
        if (own := self.tables.of_surveys) is not None:
            own = own.drop(columns="year").assign(occasion=self.tables.surveys["occasion"])
            frame = frame.drop(columns=own.columns.drop(["site", "occasion"])).merge(own, how="left")
        for name, series in self.series.items():
            values = series.while_fishing if rate == "capture" else series.usual
            # Each fish has its own value of a state. Its rough one tells screening that an occasion's is shared.
            frame[name] = np.tile(values.mean(axis=1), len(self.sites)) if name in state else values.T.ravel()
        source = f"{self.tables.name('environment')} or {self.tables.covariate_source}"
        dims = {"site": self.sites, "occasion": occasions["occasion"].tolist()}
        grid = Grid(
            dims,
            frame,
            np.ones(len(frame), bool),
            source,
            has_blocks=self.has_blocks,
            noun="visit",
            structure=LENGTH,
            river=self.tables.river,
        )
        if rate != "movement":
            return grid.cross("stage", self.stages)
        if (destinations := self.links.destinations) is None:
            return grid.cross("to", self.sites)
        grid = grid.cross("link", list(range(1, destinations.shape[1] + 1)))
        to = np.array(self.sites)[destinations].repeat(len(occasions), axis=0).ravel()
        return replace(grid, frame=grid.frame.assign(to=to), structure=(*LENGTH, "to"))


DESIGN = TaggingDesign
