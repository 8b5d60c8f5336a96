"""Daily flow, temperature and other series, as means between any two days, standardised by season and site."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.marks.recaptures import day_numbers
from tfp_salmonid.data.records import shared_out
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.models.tagging.options import ALIASES
from tfp_salmonid.models.tagging.records.occasions import Calendar

LEAST_COVERAGE = 0.5
# Captures lie up to this many days before the first median date, or after the last.
_MARGIN = 130
_KEYS = ("site", "date", "year", "season", "occasion", "stage", "to", "length")


def read_series(table: Table, wanted: Collection[str], sites: list[str]) -> pd.DataFrame:
    """Daily means of those `wanted` series that the table has, under the names asked for."""
    table.require("date")
    table = table.filtered()
    records = pd.DataFrame({"date": table.dates("date")})
    if table.has("site") and sites != ["all"]:
        records["site"] = cells.spelt_as(table.names("site"), sites)
        if not records["site"].isin(sites).any() and records["site"].nunique() > 1:
            table.fail(records["site"] != "", "site", "has no captures", f"Use the fish table's: {listing(sites)}.")
    keys = list(records.columns)
    for name in sorted(set(wanted) - set(_KEYS)):
        meaning = ALIASES.get(name, name)
        columns = [column for column in (*ALIASES, meaning) if ALIASES.get(column, column) == meaning]
        limits = (-50, 50) if meaning == "temperature" else (-999, np.inf)
        remedy = "Leave a missing reading empty, and give temperature in degrees Celsius."
        if found := [column for column in columns if table.has(column)]:
            records[name] = table.numbers(found[0], *limits, remedy=remedy)
        elif meaning == "temperature" and table.has("temperature_min_c") and table.has("temperature_max_c"):
            records[name] = sum(table.numbers(f"temperature_{end}_c", *limits) for end in ("min", "max")) / 2
            table.notes.append(f"{table.name}: temperature is the midpoint of each day's minimum and maximum.")
    if records.duplicated(keys).any():
        remedy = "" if "site" in keys else " If they come from different sites, map the column `site`."
        table.notes.append(f"{table.name}: several readings on one day were averaged.{remedy}")
    return shared_out(records.groupby(keys, as_index=False).mean(), sites)


class Series:
    """One series. Raises an InputError if it covers too little of the study."""

    def __init__(
        self, records: pd.DataFrame, name: str, calendar: Calendar, has_floor: bool, source: str, notes: list[str]
    ) -> None:
        self._first = int(calendar.day.min()) - _MARGIN
        days = np.arange(self._first, int(calendar.day.max()) + _MARGIN)
        within, place = slice(_MARGIN, -_MARGIN), f"{source}, column '{name}'"
        readings = records.assign(day=day_numbers(records["date"]).astype(int), site=records.get("site", ""))
        by_site = readings.pivot(index="day", columns="site", values=name)
        coverage = by_site.reindex(days[within]).notna().mean()
        if not coverage.max() >= LEAST_COVERAGE:
            raise InputError(
                f"{place}: there are readings on {coverage.max():.0%} of the study's days, under the limit of "
                f"{LEAST_COVERAGE:.0%}. Supply more, or leave it out of the formulas."
            )
        logged = list(coverage.index[coverage >= LEAST_COVERAGE])
        logged = [site for site in logged if site in calendar.sites] or logged
        filled = pd.DataFrame({site: _filled(by_site[site].dropna(), days) for site in logged})
        if gaps := [f"{site} {max(1 - coverage[site], 0.001):.1%}".strip() for site in logged if coverage[site] < 1]:
            notes.append(f"{place}: days without a reading were filled from the seasonal cycle ({listing(gaps)}).")
        if "site" in records and (others := [site for site in calendar.sites if site not in logged]):
            stand_in = f"the record of {logged[0]}" if len(logged) == 1 else "the mean of the other sites"
            notes.append(f"{place}: {stand_in} stands for {listing(others)}, with too few readings or none.")
        daily = np.column_stack([filled.get(site, filled.mean(axis="columns")) for site in calendar.sites])
        self._sums = np.pad(np.stack([daily, daily**2]).cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
        sites = np.arange(len(calendar.sites))
        self.raw, variance = self._mean(calendar.day[:-1], calendar.day[1:], sites)
        self.centre, self.scale = _moments(self.raw, has_floor * variance, calendar)
        self.usual = (self.raw - self.centre) / self.scale
        fishing, variance = self._mean(calendar.day - 3, calendar.day + 4, sites)
        centre, scale = _moments(fishing, has_floor * variance, calendar)
        self.while_fishing = ((fishing - centre) / scale)[1:]
        if not self.usual.any():
            raise InputError(
                f"{place}: it does not differ between the years of any season, so it can have no effect. "
                "Leave it out of the formulas."
            )

    def between(self, start: np.ndarray, end: np.ndarray, t: np.ndarray, s: np.ndarray) -> np.ndarray:
        return (self._mean(start, end, s)[0] - self.centre[t, s]) / self.scale[t, s]

    def _mean(self, start: np.ndarray, end: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the variance that it would have if the days were independent."""
        days = self._sums.shape[1] - 1
        first = np.clip(start - self._first, 0, days - 1).astype(int)
        last = np.clip(end - self._first, first + 1, days).astype(int)
        mean, mean_square = (self._sums[:, last, s] - self._sums[:, first, s]) / (last - first)
        return mean, (mean_square - mean**2).clip(0) / (last - first)


def _moments(values: np.ndarray, least_variance: np.ndarray, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """A few years can be alike by chance, and a fish caught a week late would then lie hundreds of sds from them.

    An infinite sd gives 0 to a season in which nothing varies.
    """
    centre = calendar.seasonal_mean(values)
    sd, least = (np.sqrt(calendar.seasonal_mean(part)) for part in ((values - centre) ** 2, least_variance))
    return centre, np.where(sd > 1e-8 * np.abs(values).max(), np.maximum(sd, least), np.inf)


def _filled(readings: pd.Series, days: np.ndarray) -> np.ndarray:
    """Pauses of up to a month are bridged, which also serves weekly readings; longer ones take the seasonal mean."""
    known = readings.index.to_numpy()
    week = readings.groupby((known % 365.25 // 7).astype(int)).mean()

    def usual(at: np.ndarray) -> np.ndarray:
        return np.interp(at % 365.25, week.index * 7 + 3, week, period=365.25)

    distance = np.abs(days - known[np.searchsorted((known[1:] + known[:-1]) / 2, days)])
    return usual(days) + np.interp(days, known, readings - usual(known)) * (distance <= 16)
