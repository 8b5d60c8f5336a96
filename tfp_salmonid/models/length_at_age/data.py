"""Checked tables to the length-at-age model's arrays. No TensorFlow, so that `check` can run all of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core.design import Design
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.surveys.site_years import refuse_oversized_grid
from tfp_salmonid.environment.air import load_tables_with_air
from tfp_salmonid.errors import InputError, counted, listing
from tfp_salmonid.formulas.covariates import yearly_covariates
from tfp_salmonid.formulas.defaults import configured_rate
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.nodes import prior_variable
from tfp_salmonid.formulas.priors import REAL, Prior, Priors
from tfp_salmonid.formulas.rate import Rate, formula_terms
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.inference.density.problem import Variable
from tfp_salmonid.models.length_at_age.competitors import read_competitors
from tfp_salmonid.models.length_at_age.fish import aged_fish
from tfp_salmonid.models.length_at_age.model import FLAT_EFFECT, FLAT_PRIORS, SEASONAL
from tfp_salmonid.models.length_at_age.options import OWN_COLUMNS

# Surveys further than this from the usual day catch their fish at another size.
_SAME_SEASON_DAYS = 45
# Fish grow too little in so few days for it to be seen.
_SAME_DATE_DAYS = 3
# Of the logs of neighbouring ages' sds, so that an age with few fish borrows from the next.
_SD_CORRELATION = 0.9


class LengthDesign(Design):
    """Rates live on a grid of sites by years by ages. The units are the surveys that have aged fish."""

    is_yearly = True
    # Draws of the competitors' numbers, [draw, survey, class], once their catches have been fitted.
    competitor_abundance: np.ndarray | None = None

    def __init__(self, model: type[Model], config: Config, sources: Sources, counts_competitors: bool = True) -> None:
        super().__init__(model, config)
        options = self.options
        self._own_terms = ("age", "survey_day", *map(fold, config.competitors))
        self.tables = tables = load_tables_with_air(config, sources, self._own_terms, aged=True)
        self.notes = sources.notes
        self.fish = aged_fish(tables.fish, tables.surveys, sources.tables["fish"], options)
        self.surveys = surveys = tables.surveys.iloc[np.unique(self.fish["survey"])]
        if idle := len(tables.surveys) - len(surveys):
            self.notes.append(f"{counted(idle, 'survey')} had no aged and measured fish.")
        self._refuse_unusable_surveys()
        self.ages = options.ages or int(self.fish["age"].max()) + 1
        self.stages = options.stage_ages(self.ages)
        self.sites = sorted(surveys["site"].unique())
        self.years = list(range(surveys["year"].min(), surveys["year"].max() + 1))
        self.site_of = pd.Index(self.sites).get_indexer(surveys["site"])
        self.year_of = surveys["year"].to_numpy() - self.years[0]
        self.lengths = self._tally()
        self.count = np.zeros((len(self.sites), len(self.years), self.ages))
        self.count[self.site_of, self.year_of] = self.lengths[..., 0]
        self.surveyed = self.count.sum(axis=-1) > 0

        self.usual_day = float(surveys["date"].dt.day_of_year.median())
        frame = self._covariates(config)
        self.survey_day = frame["survey_day"].to_numpy(float).reshape(self.surveyed.shape)
        used = {fold(name): kind for name, kind in config.competitors.items() if fold(name) in sources.variables}
        if unused := [name for name in config.competitors if fold(name) not in used]:
            self.notes.append(f"No formula or screen uses these competitors: {listing(unused)}.")
        self.competitor_names = list(used)
        self.competitors = read_competitors(used, sources, frame) if used and counts_competitors else None
        if self.competitors:
            frame = frame.assign(**self.competitors.rough(len(frame)))
        flat = FLAT_PRIORS | {f"{name}_effect": FLAT_EFFECT for name in self.stages}
        self.priors = Priors(config.priors, flat if options.flat_priors else {})
        unneeded = () if self._adjusts_for_date(config) else SEASONAL
        self.parameters = self.chosen_priors(each for each in self.model.parameters() if each.name not in unneeded)
        self.rates = self._rates(config, frame)
        self.priors.refuse_unknown()
        self._note_timing(config)
        if self.fish["age"].nunique() < 3:
            self.notes.append("Two ages cannot fix three growth parameters, so l_inf, k and t0 rest on their priors.")

    @staticmethod
    def submodels(model: Model, config: Config) -> Sequence[Submodel]:
        """A stage's formula may use the competitors."""
        competitors = tuple(fold(name) for name in config.competitors)
        for name in competitors:
            if (
                not name.isidentifier()
                or name in (*OWN_COLUMNS, *map(fold, config.covariates))
                or competitors.count(name) > 1
            ):
                raise ConfigError(f"competitors.{name}: that name is taken, or is not one word. Choose another.")
        stages = model.options.stages
        return [replace(spec, state=competitors) if spec.name in stages else spec for spec in model.submodels()]

    def structure(self) -> dict[str, Any]:
        stages = tuple((name, len(ages)) for name, ages in self.stages.items())
        return {"stages": stages, "competitors": tuple(self.competitors.names) if self.competitors else ()}

    def parameter_priors(self) -> tuple[tuple[Variable, Prior], ...]:
        priors, by_age = dict(self.parameters), {key: {"age": range(self.ages)} for key in self.parameters_by_age()}
        if self.options.sd_by_age and (sd := priors["length_sd"]).family == "lognormal":
            steps = (_SD_CORRELATION,) * (self.ages - 1)
            priors["length_sd"] = replace(sd, correlations=steps, multiples=(1.0,) * self.ages)
        found = [(prior_variable(name, prior, by_age.get(name)), prior) for name, prior in priors.items()]
        if self.competitors:
            shape = (*self.surveyed.shape, len(self.competitors.names))
            error = Variable("competitor_error", ("site", "year", "competitor"), shape, REAL, local=True)
            found.append((error, Prior("normal", (0.0, 1.0))))
        return tuple(found)

    def parameters_by_age(self) -> list[str]:
        is_by_age = {"length_sd": self.options.sd_by_age, "season_pace": "season_pace" in self.parameters}
        return [name for name, is_so in is_by_age.items() if is_so]

    def lateness(self, day: np.ndarray) -> np.ndarray:
        """Years after the usual day of survey."""
        return (day - self.usual_day) / 365.25

    def summary(self) -> list[str]:
        stages = [f"{name} {ages[0]}" + (f"-{ages[-1]}" if len(ages) > 1 else "") for name, ages in self.stages.items()]
        lines = [
            *self.tables.summary(),
            f"Aged and measured: {self.count.sum():,.0f} fish in {counted(len(self.surveys), 'survey')}",
            f"Ages of each stage: {', '.join(stages)}",
        ]
        if self.competitors:
            caught = zip(self.competitors.names, self.competitors.catch.sum(axis=(0, 2)), strict=True)
            lines.append(f"Competitors caught: {'; '.join(f'{name}: {count:,.0f}' for name, count in caught)}")
        return lines

    def overview(self) -> pd.DataFrame:
        count, mean = self.by_age()
        stage = [name for name, ages in self.stages.items() for _ in ages]
        surveys = (self.count > 0).sum(axis=(0, 1))
        columns = {"stage": stage, "fish": count.astype(int), "surveys": surveys, "mean_length_mm": mean.round(1)}
        return pd.DataFrame(columns).rename_axis("age").reset_index()

    def inputs(self) -> dict[str, pd.DataFrame]:
        return self.tables.as_understood()

    def by_age(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of fish of each age, and their mean length."""
        count, mean = self.lengths[..., 0], self.lengths[..., 1]
        total = count.sum(axis=0)
        return total, (count * mean).sum(axis=0) / np.where(total > 0, total, np.nan)

    def _refuse_unusable_surveys(self) -> None:
        surveys, name = self.surveys, self.tables.name("surveys")
        refuse_oversized_grid(surveys, name)
        for (site, year), same in surveys[surveys.duplicated(["site", "year"], keep=False)].groupby(["site", "year"]):
            raise InputError(
                f"{at(name, same['row'].iloc[1])}, column 'date': site '{site}' has {len(same)} surveys in {year} "
                f"({listing(same['date'].dt.date)}), and the length_at_age model takes one a year. Keep one season, "
                "as in where = { season = 3 }, or give days of one survey the same `occasion`."
            )

    def _tally(self) -> np.ndarray:
        """[survey, age, 3]: the number of fish, their mean length, and their sum of squares about it."""
        fish = self.fish
        cell = self.surveys.index.get_indexer(fish["survey"]) * self.ages + fish["age"].to_numpy()
        weight, length, size = fish["count"].to_numpy(), fish["length_mm"].to_numpy(), len(self.surveys) * self.ages
        count = np.bincount(cell, weight, size)
        mean = np.bincount(cell, weight * length, size) / np.maximum(count, 1)
        squares = np.bincount(cell, weight * (length - mean[cell]) ** 2, size)
        return np.stack([count, mean, squares], axis=-1).reshape(-1, self.ages, 3)

    def _covariates(self, config: Config) -> pd.DataFrame:
        frame = yearly_covariates(self.tables, config, self.sites, self.years, self.notes)
        self.tables.refuse_own_terms(frame, self._own_terms, ", or a competitor's")
        day = self.surveys["date"].dt.day_of_year.to_numpy()
        days = np.repeat(pd.Series(day).groupby(self.site_of).median().to_numpy()[:, None], len(self.years), axis=1)
        days[self.site_of, self.year_of] = day
        return frame.assign(survey_day=days.ravel())

    def _rates(self, config: Config, frame: pd.DataFrame) -> dict[str, Rate]:
        plain = Grid.of(self.tables, {"site": self.sites, "year": self.years}, frame, self.surveyed.ravel())
        first = frame[frame["year"] == self.years[0]].reset_index(drop=True)
        by_site = replace(Grid.of(self.tables, {"site": self.sites}, first, np.ones(len(first), bool)), noun="site")
        grids = {name: plain.cross("age", ages) for name, ages in self.stages.items()}
        grids |= {
            "survey": plain.cross("age", range(self.ages)),
            "first_length": by_site.cross("age", range(1, self.ages)),
        }
        built = {}
        for spec in self.submodels(self.model, config):
            name, candidates = spec.name, config.screen.get(spec.name, [])
            if name in grids:
                built[name] = configured_rate(spec, config, grids[name], self.priors, self.notes)
            has_terms = built[name].columns or candidates if name in built else candidates or name in config.formulas
            if has_terms and name in self.options.stages and not self._has_growth(name):
                raise ConfigError(
                    f"{'screen' if candidates else 'formulas'}.{name}: no fish of that stage grew during the "
                    "study, so nothing can be learnt of it. Remove that key, or change options.stages."
                )
        return built

    def _adjusts_for_date(self, config: Config) -> bool:
        """A `survey` formula that has the date does that job itself."""
        both = formula_terms("survey", config.formulas.get("survey", "1"), config.screen.get("survey", []))
        is_written = any("survey_day" in term.variables for terms in both for term in terms)
        return bool(self.options.adjust_for_date and not is_written and np.ptp(self.survey_day) > _SAME_DATE_DAYS)

    def _has_growth(self, stage: str) -> bool:
        """In the first year only young of the year show an increment."""
        return any(self.count[:, int(age > 0) :, age].any() for age in self.stages.get(stage, ()))

    def _note_timing(self, config: Config) -> None:
        apart = int((np.abs(self.survey_day[self.surveyed] - self.usual_day) > _SAME_SEASON_DAYS).sum())
        if apart and not self.options.adjust_for_date:
            self.notes.append(
                f"{counted(apart, 'survey')} fell over {_SAME_SEASON_DAYS} days from the usual day of the year, which "
                "will pass for a difference in growth. Leave them out, or set options.adjust_for_date = true."
            )
        for name, window in config.covariates.items():
            late = pd.Timestamp(f"2001-{window.end}").day_of_year - self.usual_day
            if not window.lag and late > _SAME_SEASON_DAYS:
                self.notes.append(
                    f"Covariate '{name}' ends {late:.0f} days after the usual survey, when the fish had been "
                    "measured. End it earlier, or set lag = 1."
                )


DESIGN = LengthDesign
