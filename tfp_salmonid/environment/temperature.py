"""A gap-free daily temperature for each site."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfp_salmonid.errors import InputError, listing

MIN_MONTHS = 6
# Days over which a departure from the seasonal cycle fades into a gap.
_MEMORY_DAYS = 7.0


@dataclass(frozen=True)
class DailyTemperature:
    """Arrays of [site, year, 366]. The last day of a common year is NaN."""

    celsius: np.ndarray
    filled: np.ndarray


def daily_temperature(records: pd.DataFrame, sites: Sequence[str], years: Sequence[int], name: str) -> DailyTemperature:
    """Fill days without a reading from the site's own seasonal cycle."""
    if "temperature_c" not in records:
        raise InputError(
            f"{name}: no column 'temperature_c'. Rename one, or map it under data.environment: "
            'columns = { temperature_c = "your name" }.'
        )
    days = pd.date_range(f"{years[0]}-01-01", f"{years[-1]}-12-31", unit="s")
    celsius = np.full((len(sites), len(years), 366), np.nan)
    filled = np.zeros(celsius.shape, bool)
    records = records.dropna(subset="temperature_c")
    by_site = dict(list(records.groupby("site"))) if "site" in records else dict.fromkeys(sites, records)
    if absent := [site for site in sites if site not in by_site]:
        raise InputError(
            f"{name}, column 'temperature_c': no readings for site {listing(map(repr, absent))}. Add them "
            "(a nearby logger will do), or drop the site column to share one record among all sites."
        )
    for position, site in enumerate(sites):
        readings = by_site[site].set_index("date")["temperature_c"].sort_index()
        cell = (position, days.year - years[0], days.day_of_year - 1)
        celsius[cell] = _fill(readings, days, f"{name}, column 'temperature_c', site '{site}'")
        filled[cell] = ~days.isin(readings.index)
    return DailyTemperature(celsius, filled)


def _fill(readings: pd.Series, days: pd.DatetimeIndex, place: str) -> np.ndarray:
    months = readings.index.month.nunique()
    if months < MIN_MONTHS:
        raise InputError(
            f"{place}: the readings cover {months} calendar months, too few to give a seasonal cycle. "
            f"Supply at least {MIN_MONTHS}."
        )
    # Higher harmonics would swing freely through months that were never logged.
    harmonics = 3 if months == 12 and len(readings) >= 50 else 1
    basis = _seasons(readings.index, harmonics)
    coefficients = np.linalg.lstsq(basis, readings.to_numpy(), rcond=None)[0]
    departure = readings.to_numpy() - basis @ coefficients
    known, wanted = (index.to_numpy().astype("datetime64[D]").astype(int) for index in (readings.index, days))
    distance = np.abs(wanted - known[np.searchsorted((known[1:] + known[:-1]) / 2, wanted)])
    fading = np.exp(-((distance / _MEMORY_DAYS) ** 2))
    return _seasons(days, harmonics) @ coefficients + fading * np.interp(wanted, known, departure)


def _seasons(days: pd.DatetimeIndex, harmonics: int) -> np.ndarray:
    angle = np.outer(days.day_of_year, np.arange(1, harmonics + 1)) * 2 * np.pi / 365.25
    return np.column_stack([np.ones(len(days)), np.sin(angle), np.cos(angle)])
