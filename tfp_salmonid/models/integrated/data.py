"""Checked tables to seasons and tag histories, on the grid of sites by years. No TensorFlow."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure import data, life_span
from tfp_salmonid.age_structure.model import REACH_SHARE
from tfp_salmonid.config import Config, ConfigError, validate
from tfp_salmonid.core.design import Abundances, Revision
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.environment.air import load_tables_with_air
from tfp_salmonid.errors import Caution, InputError, counted, listing
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.models.integrated.options import STAGES, Options
from tfp_salmonid.models.integrated.seasons import find_seasons, with_winters_whole
from tfp_salmonid.models.integrated.tags import histories

MAX_FISH_OCCASIONS = 20_000_000
# With fewer recaptures than this, tags say less of survival than its prior does.
_FEWEST_RECAPTURES = 10
# Under this share of the catch is mature, the default length at maturity is probably not these fish's.
_FEW_SPAWNERS = 0.02
# Stream fish seldom reach their limit, so it is taken from the very longest. Parr alone must not pass for spawners.
_LARGEST, _LEAST_MATURE_MM = 0.995, 110.0
# A site tells availability from capture if this share of its surveys have a second pass or run.
_REPEATED = 0.2
_EVERYTHING: dict[str, Any] = {"seasons": 2, "has_tags": True, "has_availability": True, "has_marks": True}
_NEEDS = {
    "immigration": "recaptures of tagged fish",
    "availability": "recaptures of tagged fish, surveys of several passes, and options.availability",
    "immigration_timing": "recaptures of tagged fish, and several surveys a year",
    "reach_share": "options.reach_share, and no tags, which have `availability` in its place",
    "marking_shift": "surveys by depletion and by mark and recapture",
    "recapture_shift": "surveys by mark and recapture",
}


def _with_maturity(config: Config, fish: pd.DataFrame) -> Config:
    """Fish mature at about two thirds of the length that they can reach (Jensen 1996), in any species and stream."""
    length = fish["length_mm"].repeat(fish["count"]).dropna()
    if "maturity_length_mm" in config.options or length.empty:
        return config
    usual = max(round(2 / 3 * length.quantile(_LARGEST), -1), _LEAST_MATURE_MM)
    return config.model_copy(
        update={"options": {"maturity_length_mm": usual, "estimate_maturity": True} | config.options}
    )


class IntegratedDesign(data.AgeDesign):
    """`histories` has a row for each capture of a tagged fish, and `releases` for each such fish."""

    rows_of: dict[str, pd.DataFrame]
    own_terms = (*data.AgeDesign.own_terms, "season", "stage")

    def abundances(self) -> Abundances:
        return super().abundances()._replace(biomass=("biomass",))

    def __init__(
        self,
        model: type[Model],
        config: Config,
        tables: Tables,
        classes: LengthClasses | None = None,
        tags: Table | bool = False,
        further: Mapping[str, Table] = MappingProxyType({}),
    ) -> None:
        """`tags` are the fish's rows of their file. A simulation, which has no fish yet, only says if it will tag."""
        self._tags, self._config, self._further = tags, config, further
        self.histories = self.releases = pd.DataFrame()
        self.tags_were_read = np.ones(len(tables.surveys), bool)
        super().__init__(model, config, with_winters_whole(tables), classes)

    @classmethod
    def read(cls, model: type[Model], config: Config, sources: Sources) -> Self:
        tables, table = load_tables_with_air(config, sources, cls.own_terms, marks=True), sources.tables["fish"]
        table = table.keep_rows(tables.fish.index)
        config = _with_maturity(data.with_species(config, sources, tables), tables.fish)
        tables = histories.with_tags(tables, table, validate(Options, config.options, "options"))
        return cls(model, config, tables, tags=table if "tag" in tables.fish else False, further=sources.tables)

    @staticmethod
    def submodels(model: Model, config: Config) -> Sequence[Submodel]:
        """All that any data could give. A formula for a rate that these do not is refused once they are read."""
        kind: Any = type(model)
        further = tuple(source.name for source in kind.sources if source.columns)
        return (*kind(model.options, **_EVERYTHING, further=further).submodels(), REACH_SHARE)

    def revision(self, config: Config) -> Revision | None:
        return life_span.before_fit(self, config)

    def structure(self) -> dict[str, Any]:
        has_loss = self.has_tags and ("tag_loss" in self._config.priors or "tag_lost" in self.tables.fish)
        marks = {"has_marks": bool(self.marks), "has_depletion": not self.marks or self.catch.shape[1] > 1}
        tags = {"has_tags": self.has_tags, "has_tag_loss": has_loss, "has_availability": self.shows_availability.any()}
        return {"seasons": self.seasons.count, "further": tuple(self.rows_of)} | {
            name: bool(is_so) for name, is_so in (tags | marks).items()
        }

    @property
    def shows_availability(self) -> np.ndarray:
        """By site. With one pass, tags give only its product with capture, and `capture` stands for that."""
        is_repeated = (self.surveys["passes"] > 1) | (self.marks.made if self.marks else False)
        share = is_repeated.groupby(self.site_of).mean().to_numpy()
        return (share >= _REPEATED) & self.has_tags & self.options.availability

    @property
    def has_only_yearly_lengths(self) -> bool:
        return not self.has_tags and self.seasons.count == 1

    @property
    def has_one_pass(self) -> bool:
        return super().has_one_pass and not self.has_tags

    @property
    def occasion_of(self) -> np.ndarray:
        """Each survey's position among the seasons of all years."""
        return self.year_of * self.seasons.count + self.seasons.of

    def survey_at(self) -> np.ndarray:
        """By [site, year, season], the survey's position, or -1."""
        survey = np.full(self.seasons.day.shape, -1)
        survey[self.site_of, self.year_of, self.seasons.of] = np.arange(len(self.surveys))
        return survey

    def pairs_of_years(self) -> tuple[np.ndarray, np.ndarray]:
        survey = self.survey_at()[..., ::-1]
        both = (survey[:, :-1] >= 0) & (survey[:, 1:] >= 0)
        latest = both & (both.cumsum(axis=-1) == 1)
        return survey[:, :-1][latest], survey[:, 1:][latest]

    def summary(self) -> list[str]:
        seasons = f"Seasons: {self.seasons.count} a year, around {listing(self.seasons.usual_dates(), 12)}"
        again = len(self.histories) - len(self.releases)
        tags = f"{len(self.releases):,} fish, and {counted(again, 'recapture')}" if self.has_tags else "none"
        further = [f"{name.capitalize()}: {counted(len(rows), 'row')}" for name, rows in self.rows_of.items()]
        return [*super().summary(), seasons, f"Tags: {tags}", *further]

    def _survey_days(self) -> np.ndarray:
        self._read_further()
        self.seasons = find_seasons(self.surveys, self.site_of, self.year_of, self.tables.name("surveys"))
        self.has_tags = self._tags is True or (isinstance(self._tags, Table) and self._read_histories(self._tags))
        if self.has_tags and not self.options.has_old_ages:
            if {"plus_group", "plus_group_ages"} & set(self._config.options):
                raise ConfigError(
                    "options: a tagged fish may outlive any age, so plus_group must be true, and plus_group_ages at "
                    "least 2. Remove them, or use the cohort model."
                )
            self.options = self.options.model_copy(update={"plus_group": True, "plus_group_ages": 2})
        return self.seasons.day[..., -1]

    def _read_further(self) -> None:
        years, self.rows_of = range(self.first_survey_year, self.years[-1] + 1), {}
        for source in (source for source in self.model.sources if source.columns):
            if source.name in self._further:
                table = replace(self._further[source.name], notes=self.notes)
                self.rows_of[source.name] = source.read(table, self.sites, years)
            else:
                self.notes.append(Caution(f"There is no table data.{source.name}, so the model has none of those."))

    def _read_histories(self, table: Table) -> bool:
        table, fish = replace(table, notes=self.notes), self.tables.fish
        if (fish["tag"] == "").all():
            self.notes.append(f"{table.name}, column 'tag': no fish has a tag, so survival is apparent survival.")
            return False
        least = histories.least_tagged_length(fish, table, self.options)
        self.options = self.options.model_copy(update={"min_tag_length_mm": least})
        fish = fish.assign(s=self.site_of[fish["survey"]], t=self.occasion_of[fish["survey"]])
        rows = histories.read_histories(fish, table, self.options)
        tagged = rows["fish"].nunique()
        if len(rows) - tagged < _FEWEST_RECAPTURES:
            table.caution(
                f"{table.name}, column 'tag': {counted(len(rows) - tagged, 'recapture')} cannot tell survival from "
                "immigration, so the tags were not used, and survival is apparent survival."
            )
            return False
        if tagged * self.seasons.day[0].size > MAX_FISH_OCCASIONS:
            raise InputError(
                f"{table.name}, column 'tag': tagged fish x seasons x years is over the limit of "
                f"{MAX_FISH_OCCASIONS:,}. Fit rivers apart with --by, or keep fewer years with `where`."
            )
        self.histories, self.tags_were_read = rows, histories.tags_were_read(fish, rows, self.surveys, table)
        return True

    def _known_ages(self) -> pd.Series:
        age, fish = super()._known_ages(), self.tables.fish
        is_late = (self.surveys["date"].dt.year > self.surveys["year"]).to_numpy()
        after_new_year = is_late[fish["survey"]] & age.notna()
        if self.options.known_ages == "age" and after_new_year.any() and age[after_new_year].min() > 0:
            self.notes.append(
                f"{self.tables.name('fish')}: no fish of January is of age 0, so ages were taken to change at New "
                f"Year. In the surveys that count with the year before, {after_new_year.sum():,} were lowered by 1."
            )
            age = age - after_new_year
        if len(self.histories):
            self.histories["known_age"] = age.reindex(self.histories["row"]).to_numpy()
            self.releases = histories.releases(self.histories, self.seasons.count, self.seasons.day[0].size)
        return age

    def _grids(self, plain: Grid) -> dict[str, Grid]:
        grids, seasons = super()._grids(plain), self.seasons.labels
        by_season = plain.cross("season", seasons)
        by_stage = by_season.cross("stage", STAGES)
        return grids | {
            "immigration": grids["survival"],
            "early_fry": plain.cross("season", seasons[:-1]),
            **dict.fromkeys(("availability", "seasonal_capture", "marking_shift", "recapture_shift"), by_season),
            **dict.fromkeys(("growth_timing", "mortality_timing", "immigration_timing"), by_stage),
        }

    def _note_programme(self) -> None:
        super()._note_programme()
        # A first config lists every rate's default, whatever the data.
        defaults = {(rate.name, rate.formula) for rate in self.submodels(self.model, self._config)}
        changed = {name for name, formula in self._config.formulas.items() if (name, formula) not in defaults}
        for section, names in ("formulas", changed), ("screen", set(self._config.screen)):
            for name in sorted(names - set(self.rates)):
                own = {rate.name: f"data.{each.name}" for each in self.model.sources for rate in each.submodels()}
                lack = (_NEEDS | own).get(name, "several surveys a year")
                raise ConfigError(f"{section}.{name}: that rate needs {lack}. Remove it.")
        length, options = self.tables.fish["length_mm"].dropna(), self.options
        if options.has_spawners and len(length) and (length > options.maturity_length_mm).mean() < _FEW_SPAWNERS:
            self.notes.append(
                Caution(
                    f"Under {_FEW_SPAWNERS:.0%} of the fish reach options.maturity_length_mm = "
                    f"{options.maturity_length_mm:g}. Eggs, the sensitivities and forecasts then rest on very few. "
                    "Set it for these fish; or set smolt_age, if the spawners live elsewhere."
                )
            )


DESIGN = IntegratedDesign
