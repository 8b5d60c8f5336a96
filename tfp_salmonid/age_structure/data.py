"""Checked tables to a grid of sites by years. No TensorFlow, so that `check` can run all of it."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure.lengths import length_classes, length_weight
from tfp_salmonid.age_structure.model import FLAT_PRIORS, RECRUITS_PER_SITE
from tfp_salmonid.age_structure.species import recognised
from tfp_salmonid.components import growth
from tfp_salmonid.components.capture import PASS_PRIORS
from tfp_salmonid.config import Config, ConfigError
from tfp_salmonid.core.design import Abundances, Design
from tfp_salmonid.core.model import Model, Parameter
from tfp_salmonid.data import cells
from tfp_salmonid.data.classes import LengthClasses
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.marks.counts import Marks, in_recapture_run
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.surveys.doubtful_surveys import doubtful, labels
from tfp_salmonid.data.surveys.effort import relative_effort
from tfp_salmonid.data.surveys.site_years import refuse_oversized_grid
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.environment.air import load_tables_with_air
from tfp_salmonid.environment.temperature import daily_temperature, steady_temperature
from tfp_salmonid.errors import Caution, InputError, counted, listing
from tfp_salmonid.formulas.covariates import yearly_covariates
from tfp_salmonid.formulas.defaults import configured_rate, river_terms
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.observations.observation import Observation

MAX_CELLS = 2_000_000
# In place of their rate's prior, where yearly lengths alone show growth.
_YEARLY_PRIORS = {
    # Two real streams gave 0.04 and 0.1. Much more would let one survey's yearlings pass for fish of age 2.
    "growth_sd_site_year_age": "lognormal(0.07, 0.3)",
    # Other yearly effects on length can stand in for this one, so its sd would wander, and HMC diverge.
    "emergence_sd_site_year": "lognormal(8, 0.25)",
}
# The options by which a user chooses the ages.
STRUCTURE = frozenset({"ages", "plus_group", "plus_group_ages", "smolt_age"})


def with_species(config: Config, sources: Sources, tables: Tables) -> Config:
    """With the preset that the fish table names, unless the config has chosen."""
    labels = sources.tables["fish"].text("species").reindex(tables.fish.index[tables.fish["count"] > 0]).dropna()
    names = {recognised(label) for label in labels[~cells.is_missing(labels)].unique()}
    if "species" in config.options or len(names) != 1 or not (name := names.pop()):
        return config
    tables.notes.append(f"The fish are taken to be {name}, from the column 'species'. That sets other defaults.")
    # Known ages, or a structure that the user chose, overrule the age at which the species usually leaves.
    has_ages = tables.fish["age"].max() >= 2 or {"known_ages", *STRUCTURE} & set(config.options)
    return config.model_copy(
        update={"options": {"species": name} | ({"smolt_age": None} if has_ages else {}) | config.options}
    )


class AgeDesign(Design):
    """Rates live on a grid of sites by years. It starts early enough for every age to be there at the first survey."""

    needs_day = True
    # The rows of each source of data that has a table of its own.
    rows_of: Mapping[str, pd.DataFrame] = MappingProxyType({})
    # Names that formulas may use, and so no covariate may have.
    own_terms: ClassVar[tuple[str, ...]] = ("age", "density", "mean_length")

    def __init__(
        self, model: type[Model], config: Config, tables: Tables, classes: LengthClasses | None = None
    ) -> None:
        super().__init__(model, config)
        options = self.options
        self.tables, self.notes = tables, list(tables.notes)
        self.surveys = surveys = tables.surveys
        self.has_temperature = self._has_temperature(config)
        if not self.has_temperature:
            self.options = options = options.model_copy(update={"estimate_temperatures": False})
        # Of a site's surveys in one year, the last is the one that yearly results are for.
        self.is_last = ~surveys.sort_values("date").duplicated(["site", "year"], keep="last").sort_index().to_numpy()
        refuse_oversized_grid(surveys, tables.name("surveys"))
        self.sites = sorted(surveys["site"].unique())
        self.first_survey_year = int(surveys["year"].min())
        self.years = list(range(self.first_survey_year - options.ages + 1, int(surveys["year"].max()) + 1))
        self.site_of = pd.Index(self.sites).get_indexer(surveys["site"])
        self.year_of = surveys["year"].to_numpy() - self.years[0]
        self.surveyed = np.zeros((len(self.sites), len(self.years)), bool)
        self.surveyed[self.site_of, self.year_of] = True
        self.has_area = bool(surveys["area_m2"].notna().all())
        self.area = surveys["area_m2"].fillna(1.0).to_numpy()
        self.survey_day = self._survey_days()
        self._refuse_early_surveys()
        self.classes = classes or length_classes(tables.fish, options, tables.name("fish"), self.notes)
        if classes is None and self.classes.width != options.class_width_mm:
            self.options = options = options.model_copy(update={"class_width_mm": self.classes.width})
        if self.surveyed.size * len(self.classes.lower) > MAX_CELLS:
            raise ConfigError(
                f"sites x years x length classes is over the limit of {MAX_CELLS:,}. Raise options.class_width_mm, "
                "or fit regions apart."
            )
        self.weight_a, self.weight_b = length_weight(tables.fish, options, self.notes)
        self.known_age = self._known_ages()
        self.catch, self.aged = self._tally()
        size = self.classes.of(tables.fish["length_mm"])
        self.marks = Marks.count(tables.fish, surveys, size, len(self.classes.centres), tables.name("fish"), self.notes)
        self.effort = relative_effort(surveys)
        self.measured_share = 1 - self.catch[..., -1] / np.maximum(self.catch.sum(axis=-1), 1)
        if tables.environment is not None and self.has_temperature:
            self.temperature = daily_temperature(tables.environment, self.sites, self.years, tables.name("environment"))
            self._note_temperature()
        else:
            self.temperature = steady_temperature(options.temperature_opt, self.sites, self.years)
        overrides = dict(FLAT_PRIORS if options.flat_priors else _YEARLY_PRIORS if self.has_only_yearly_lengths else {})
        if not self.has_area:
            overrides["typical_recruitment"] = "uniform(0, 100000)" if options.flat_priors else RECRUITS_PER_SITE
        self.priors = Priors(config.priors, overrides)
        self.model = replace(self.model, options=self.options, **self.structure())
        self.parameters = self.chosen_priors(self._parameters())
        self.rates = self._rates(config)
        self.priors.refuse_unknown()
        self._note_programme()

    @property
    def has_only_yearly_lengths(self) -> bool:
        """Whether neither tags nor seasons help to show growth."""
        return True

    @classmethod
    def read(cls, model: type[Model], config: Config, sources: Sources) -> Self:
        tables = load_tables_with_air(config, sources, cls.own_terms)
        return cls(model, with_species(config, sources, tables), tables)

    @property
    def sources(self) -> list[Observation]:
        """The model's, less any whose table was not given."""
        return [source for source in self.model.sources if not source.columns or source.name in self.rows_of]

    @property
    def celsius(self) -> np.ndarray:
        """By [site, year, day]. The day that a common year lacks is too cold to grow in."""
        return np.nan_to_num(self.temperature.celsius, nan=-273.0)

    @functools.cached_property
    def suitability(self) -> np.ndarray:
        """X(T) by [site, year, day], at the limits that the options give."""
        options = self.options
        return growth.suitability(
            self.celsius, options.temperature_min, options.temperature_opt, options.temperature_max
        )

    @property
    def misses_fry(self) -> np.ndarray:
        """By [site, year]."""
        return self.options.is_early(self.survey_day) & bool(self.options.fry_missed)

    @functools.cached_property
    def is_absent(self) -> np.ndarray:
        """By site, whether no fish was ever caught."""
        return np.isin(self.sites, self.tables.empty_sites())

    @property
    def has_one_pass(self) -> bool:
        """Whether nothing shows the chance of capture."""
        return self.surveys["passes"].max() == 1 and not self.marks

    def pairs_of_years(self) -> tuple[np.ndarray, np.ndarray]:
        """Surveys of one site that are a year apart: the earlier of each pair, and the later."""
        survey = self.on_grid(np.arange(len(self.surveys))[None])[0]
        paired = self.surveyed[:, :-1] & self.surveyed[:, 1:]
        return survey[:, :-1][paired].astype(int), survey[:, 1:][paired].astype(int)

    def on_grid(self, by_survey: np.ndarray) -> np.ndarray:
        """From [draw, survey, ...] to [draw, site, year, ...], with each year's last survey, or else NaN."""
        cells = np.full((len(by_survey), *self.surveyed.shape, *by_survey.shape[2:]), np.nan)
        cells[:, self.site_of[self.is_last], self.year_of[self.is_last]] = by_survey[:, self.is_last]
        return cells

    def further_arrays(self, daily: np.ndarray) -> dict[str, np.ndarray]:
        """One model's own, given X(T) by [site, year, day]."""
        return {}

    def _parameters(self) -> Sequence[Parameter]:
        estimated = self.options.estimated(self.catch.shape[1], self.effort is not None)
        self.priors.allow(unused := set(PASS_PRIORS) - set(estimated))
        return [each for each in self.model.parameters() if each.name not in unused]

    def _has_temperature(self, config: Config) -> bool:
        """A table without it has probably mislaid the column, unless it is there for its other series."""
        records, name = self.tables.environment, self.tables.name("environment")
        if records is not None and ("temperature_c" in records or not config.covariates):
            return True
        if config.options.get("estimate_temperatures"):
            raise ConfigError("options.estimate_temperatures needs a table data.environment with temperature_c.")
        lack = "There is no temperature record" if records is None else f"{name} has no column temperature_c"
        self.notes.append(
            f"{lack}, so fish grow by calendar time. `growth` then includes the effect of warm and cold years."
        )
        return False

    def _note_programme(self) -> None:
        surveys, name = self.surveys, self.tables.name("surveys")
        if len(few := doubtful(self.tables.fish, surveys)):
            catches = [f"{row.catch:,.0f} against about {row.expected:,.0f}" for row in few.itertuples()]
            self.notes.append(
                Caution(
                    f"{name}: {counted(len(few), 'survey')} caught next to nothing, although the site's nearest "
                    f"surveys caught many ({listing(labels(few) + ', ' + catches, 3)}). The model takes that as a "
                    "crash, which bears on every survival. If the species was not recorded, or only part of the reach "
                    "was fished, name the survey in data.fish.skip_surveys."
                )
            )
        if self.is_absent.any():
            self.notes.append(
                f"No fish was ever caught at {listing(np.array(self.sites)[self.is_absent])}. Lengths and rates there "
                "are only those of a typical site, and these surveys lower typical_recruitment. If the species cannot "
                "live there, leave the site out with `where`."
            )
        if self.has_one_pass:
            self.notes.append(
                "Every survey has one pass, so the data cannot give capture probability: densities and "
                "abundances rest on the priors typical_capture and typical_capture_slope."
            )
        if not (self.surveyed[:, 1:] & self.surveyed[:, :-1]).any():
            self.notes.append(
                "No site was surveyed two years running, so the data can hardly tell poor survival from a weak "
                "year class: both rest largely on their priors."
            )

    def summary(self) -> list[str]:
        options, lower = self.options, self.classes.lower
        plus = f", and a plus group of {options.ages} and older" if options.plus_group else ""
        youngest = int(self.misses_fry[self.surveyed].all())
        span = f"{self.years[0]}-{self.years[-1]}"
        celsius = f"mean {np.nanmean(self.temperature.celsius):.1f} C over {span}" if self.has_temperature else "none"
        return [
            *self.tables.summary(),
            *([f"Species: {options.species}, emerging on day {options.emergence_day}"] if options.species else []),
            f"Ages: {youngest} to {options.ages - 1}{plus}; known for {self.aged.sum():,.0f} fish",
            f"Length classes: {len(lower)} of {self.classes.width:g} mm, from under {lower[1]:g} to over {lower[-1]:g}",
            f"Temperature: {celsius}",
        ]

    def overview(self) -> pd.DataFrame:
        return self.tables.by_site()

    def abundances(self) -> Abundances:
        """Of each year's last survey."""
        site, year = self.site_of[self.is_last], self.year_of[self.is_last]
        keys = Abundances.keys(self.surveys, self.area)[self.is_last]
        ages = {age: ~self.misses_fry[site, year] | (age > 0) for age in range(self.options.groups)}
        return Abundances(
            surveys=keys,
            has_area=self.has_area,
            total="total_abundance",
            by_stratum="abundance",
            cells=(site, year - self.years.index(self.first_survey_year)),
            stratum="age",
            strata=ages,
            caught=self.tables.caught()[self.is_last],
            rate="recruitment",
            river=self.tables.river,
        )

    def inputs(self) -> dict[str, pd.DataFrame]:
        return self.tables.as_understood() | {name: rows.reset_index(drop=True) for name, rows in self.rows_of.items()}

    def _refuse_early_surveys(self) -> None:
        surveys, name = self.surveys, self.tables.name("surveys")
        early = surveys[self.is_last & (self.survey_day[self.site_of, self.year_of] <= self.options.emergence_day)]
        if len(early) and self.options.fry_missed is False:
            raise InputError(
                f"{at(name, early['row'].iloc[0])}, column 'date': {early['date'].iloc[0]:%Y-%m-%d} is not after "
                f"fry emerge (day {self.options.emergence_day}). Remove options.fry_missed, or lower "
                "options.emergence_day."
            )

    def _survey_days(self) -> np.ndarray:
        """Day of the year, with the site's usual day in years without a survey."""
        last, day = self.is_last, self.surveys["date"].dt.day_of_year.to_numpy()
        usual = pd.Series(day[last]).groupby(self.site_of[last]).median().round().to_numpy(int)
        days = np.repeat(usual[:, None], len(self.years), axis=1)
        days[self.site_of[last], self.year_of[last]] = day[last]
        return days

    def _known_ages(self) -> pd.Series:
        fish, source, name = self.tables.fish, self.options.known_ages, self.tables.name("fish")
        age = fish["age"] * np.nan if source == "none" else fish["age"]
        if source == "cohort":
            age = self.surveys["year"].to_numpy()[fish["survey"]] - fish["cohort"]
            if age.isna().all():
                raise ConfigError(f"options.known_ages is 'cohort', but {name} has no years in a column 'cohort'.")
            if (wrong := (age < 0) | (age > 40) | (age % 1 > 0)).any():
                raise InputError(
                    f"{at(name, wrong.idxmax())}, column 'cohort': {fish['cohort'][wrong.idxmax()]:g} is not a "
                    "year in which this fish could have hatched. Correct it, or leave it empty."
                )
        elif source == "age" and fish["cohort"].notna().any() and age.isna().all():
            self.notes.append("The column 'cohort' is not used. To take ages from it, set known_ages = \"cohort\".")
        if not self.options.plus_group and (old := age >= self.options.ages).any():
            raise InputError(
                f"{at(name, old.idxmax())}, column '{source}': age {age[old.idxmax()]:g} is beyond the model's "
                f"{self.options.ages} ages. Raise options.ages, or set plus_group = true."
            )
        if unusable := int((age.notna() & fish["length_mm"].isna()).sum()):
            self.notes.append(f"{name}: the age in {counted(unusable, 'row')} without a length was not used.")
        if unusable := int((age.notna() & in_recapture_run(fish)).sum()):
            self.notes.append(f"{name}: the age in {counted(unusable, 'row')} of a recapture run was not used.")
        age = age.mask(in_recapture_run(fish))
        return age.where(fish["length_mm"].notna()).clip(upper=self.options.components - 1)

    def _tally(self) -> tuple[np.ndarray, np.ndarray]:
        """Catch by [survey, pass, class], the last class being unmeasured; known ages by [survey, class, age]."""
        fish, classes = self.tables.fish, len(self.classes.centres)
        survey, size, count = fish["survey"].to_numpy(), self.classes.of(fish["length_mm"]), fish["count"].to_numpy()
        count = count * ~in_recapture_run(fish)
        catch = np.zeros((len(self.surveys), int(self.surveys["passes"].max()), classes + 1))
        np.add.at(catch, (survey, fish["pass"].to_numpy() - 1, size), count)
        aged = np.zeros((len(self.surveys), classes, self.options.components))
        known = self.known_age.notna().to_numpy()
        np.add.at(aged, (survey[known], size[known], self.known_age[known].to_numpy(int)), count[known])
        return catch, aged

    def _note_temperature(self) -> None:
        options, name = self.options, self.tables.name("environment")
        celsius, filled = self.temperature.celsius, self.temperature.filled
        share = filled.sum(axis=(1, 2)) / np.isfinite(celsius).sum(axis=(1, 2))
        if share.any():
            worst = [f"{self.sites[s]} {max(share[s], 0.001):.1%}" for s in np.argsort(-share) if share[s]]
            self.notes.append(
                f"{name}: days of {self.years[0]}-{self.years[-1]} without a temperature were filled from each "
                f"site's seasonal cycle: {listing(worst)}."
            )
        growing = ((celsius > options.temperature_min) & (celsius < options.temperature_max)).mean(axis=(1, 2))
        if growing.min() < 0.1:
            raise InputError(
                f"{name}, column 'temperature_c': at site '{self.sites[growing.argmin()]}' the water is almost never "
                f"between {options.temperature_min:g} and {options.temperature_max:g} C, so fish could not grow. "
                "Give degrees Celsius, or change options.temperature_min and temperature_max."
            )

    def _rates(self, config: Config) -> dict[str, Rate]:
        tables = self.tables
        frame = yearly_covariates(tables, config, self.sites, self.years, self.notes)
        tables.refuse_own_terms(frame, self.own_terms)
        plain = Grid.of(tables, {"site": self.sites, "year": self.years}, frame, self.surveyed.ravel())
        grids = self._grids(plain)
        rates = {}
        for spec in self.model.submodels():
            is_summed = spec.name == "recruitment" and tables.river and tables.river.reaches
            extra = river_terms(spec, config, plain, self.priors, self.notes) if is_summed else []
            rates[spec.name] = configured_rate(
                spec, config, grids.get(spec.name, plain), self.priors, self.notes, extra
            )
        return rates

    def _grids(self, plain: Grid) -> dict[str, Grid]:
        """Of the rates that differ by more than site and year."""
        by_age = plain.cross("age", range(self.options.ages))
        return {"growth": by_age, "spread": by_age, "survival": plain.cross("age", range(self.options.survival_ages))}
