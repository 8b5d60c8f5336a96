"""The sites and years of a prediction, with all that is known of their covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tfp_salmonid.data.io.files import fold
from tfp_salmonid.errors import InputError, counted
from tfp_salmonid.formulas.covariates import lags_in, yearly_covariates
from tfp_salmonid.prediction.fit import SavedFit
from tfp_salmonid.prediction.scenario import Scenario

MAX_YEARS, MAX_SITE_YEARS = 50, 10_000
# With fewer sites or years than this, a fit has not seen how they differ.
_FEWEST = 2


class PredictionGrid:
    """The study's grid of [site, year], followed by new sites and future years.

    `known` holds each covariate on that grid, and NaN where it is not on record.
    """

    def __init__(self, fit: SavedFit, years: int = 0, new_sites: Sequence[str] = (), is_limited: bool = True) -> None:
        self.fit, self.setting = fit, (setting := fit.setting)
        self.fitted = setting.surveyed.shape
        self.study_years = np.flatnonzero(setting.surveyed.any(axis=0))
        self._refuse(years, new_sites)
        self.sites, last = [*setting.sites, *new_sites], setting.years[-1]
        self.years = list(range(setting.years[0], last + 1 + years + setting.spare_years * bool(years)))
        self.shape = max(len(self.sites), 1), len(self.years)
        self.is_new_site, self.is_future = np.arange(self.shape[0]) >= self.fitted[0], np.array(self.years) > last
        self.is_new = self.is_new_site[:, None] | self.is_future
        # A scenario holds from the first future year; or, without one, throughout.
        self.changing = self.is_future if years else np.ones(len(self.years), bool)
        self.predicted = np.zeros(self.shape, bool)
        if years:
            self.predicted[:, self.fitted[1] : self.fitted[1] + years] = True
        else:
            self.predicted[: self.fitted[0]] = setting.surveyed
            self.predicted[self.fitted[0] :, self.study_years] = True
        if is_limited and max(years, len(new_sites)) and self.predicted.sum() > MAX_SITE_YEARS:
            raise InputError(f"That is over the limit of {MAX_SITE_YEARS:,} sites x years. Ask for fewer.")
        used = fit.variables()
        self._windows = {name: window for name, window in fit.config.covariates.items() if fold(name) in used}
        self.frame = self._covariates().drop(columns=["site", "year"], errors="ignore").filter(sorted(used))
        self.known = self._arrays(self.frame)
        self.lags = {name: lag for name, lag in lags_in(fit.config).items() if name in self.known}

    def choices(self) -> dict[str, list[str]]:
        """The names that a scenario can change, with the columns that each stands for."""
        used, aliases = self.fit.variables(groups=False), self.setting.aliases
        series = {fold(window.series) for window in self._windows.values()}
        series |= {name for name in self.setting.series if name in used or not aliases}
        names = {
            name: [column for column in series if aliases.get(column, column) == aliases.get(name, name)]
            for name in {*series, *aliases, *aliases.values()}
        }
        return {name: columns for name, columns in names.items() if columns} | {
            name: [name] for name in {*self.known, *self.setting.own} & used - set(self.lags)
        }

    def on_grid(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        """A table's covariates as arrays of [site, year]."""
        keys = [key for key in ("site", "year") if key in table]
        grid = pd.MultiIndex.from_product([self.sites or [""], self.years], names=["site", "year"])
        return self._arrays(grid.to_frame(index=False).merge(table, how="left", on=keys).iloc[:, 2:])

    def describe_new_sites(self, table: pd.DataFrame) -> pd.DataFrame | None:
        """Rows for new sites hold in the baseline too. Returns the others."""
        theirs = table["site"].isin(self.sites[self.fitted[0] :]) if "site" in table else np.zeros(len(table), bool)
        for name, values in self.on_grid(table[theirs]).items():
            self.known[name] = np.where(pd.isna(values), self.known[name], values)
        return None if theirs.all() else table[~theirs]

    def altered(self, scenario: Scenario) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The covariates of changed daily series: as they would be recorded, and as if every year were changed."""
        names = [fold(name) for name, window in self._windows.items() if fold(window.series) in scenario.changes]
        daily = self.setting.records.environment
        if not names or daily is None:
            return {}
        names += [name for name, (source, _) in self.lags.items() if source in names]
        always, later = daily.copy(), daily.copy()
        begun = (daily["date"].dt.year > self.setting.years[-1]) | (not self.is_future.any())
        for series in set(scenario.changes) & set(daily):
            changed = pd.Series(scenario.changes[series](daily[series].to_numpy(float)), daily.index)
            always[series] = changed.where(daily[series].notna())
            later[series] = always[series].where(begun, daily[series])
        recorded, throughout = (self._arrays(self._covariates(readings)[names]) for readings in (later, always))
        return {name: (recorded[name], throughout[name]) for name in names}

    def _covariates(self, altered: pd.DataFrame | None = None) -> pd.DataFrame:
        config = self.fit.config.model_copy(update={"covariates": self._windows})
        return yearly_covariates(self.setting.records, config, self.sites, self.years, [], altered)

    def _arrays(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        kinds = {name: float if pd.api.types.is_numeric_dtype(frame[name]) else object for name in frame}
        return {name: frame[name].to_numpy(kind).reshape(self.shape) for name, kind in kinds.items()}

    def _refuse(self, years: int, new_sites: Sequence[str]) -> None:
        setting = self.setting
        if isinstance(years, bool) or not (pd.api.types.is_integer(years) and 0 <= years <= MAX_YEARS):
            raise InputError(f"`years` is {years!r}. Give how many years to forecast, from 1 to {MAX_YEARS}.")
        if years and (setting.no_future or len(self.study_years) < _FEWEST):
            reason = setting.no_future or "a study of one year cannot show how years differ"
            raise InputError(f"This run cannot forecast: {reason}. Ask for --change or --new-site, without --years.")
        if new_sites and (setting.no_new_sites or len(setting.sites) < _FEWEST):
            reason = setting.no_new_sites or f"a study of {counted(1, 'site')} cannot show how sites differ"
            raise InputError(f"This run cannot predict a new site: {reason}. Leave out --new-site.")
        taken = {fold(site) for site in setting.sites}
        for site in new_sites:
            if not fold(site) or fold(site) in taken:
                raise InputError(f"The new site '{site}' needs a name that no other site has. Choose another.")
            taken.add(fold(site))
