"""The air and locations tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.records import daily_means, read_temperature
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing

AIR_COLUMNS = ("date", "station", "temperature_c", "temperature_min_c", "temperature_max_c")
LOCATION_COLUMNS = ("site", "station", "latitude", "longitude", "x", "y", "elevation_m")
MAX_STATIONS = 200
_EARTH_RADIUS_KM = 6371.0


def read_air(table: Table) -> pd.DataFrame:
    """Daily means, with a row for every day of the record and a column for each station."""
    table.require("date")
    table = table.filtered()
    celsius = read_temperature(table, coldest=-70)
    if celsius is None:
        table.require("temperature_c")
    station = table.names("station") if table.has("station") else "air"
    records = pd.DataFrame({"date": table.dates("date"), "station": station, "celsius": celsius})
    if records["station"].nunique() > MAX_STATIONS:
        raise InputError(
            f"{table.name}, column 'station': over the limit of {MAX_STATIONS} stations. Keep the nearest."
        )
    daily = daily_means(table, records, ["date", "station"], "station").dropna()
    if daily.empty:
        raise InputError(f"{table.name}, column 'temperature_c': there are no readings. Add them.")
    return daily.pivot(index="date", columns="station", values="celsius").asfreq("D")


@dataclass(frozen=True)
class Locations:
    """`points` has a row for each of the table's: a position in km, and last the elevation in km."""

    table: Table
    points: np.ndarray

    def of(self, column: str, names: Sequence[str]) -> np.ndarray:
        """Points of sites or of stations. A table with only one of those columns names both in it."""
        column = column if self.table.has(column) else "station" if column == "site" else "site"
        labels = self.table.folded(column)
        wanted = [fold(name) for name in names]
        self.table.refuse(labels.duplicated() & labels.isin(wanted), column, "is listed twice", "Keep one row.")
        row = {label: position for position, label in enumerate(labels)}
        if absent := [name for name in names if fold(name) not in row]:
            raise InputError(
                f"{self.table.name}, column '{self.table.headers[column]}': no row for {listing(map(repr, absent))}. "
                "Give every fished site, water gauge and air station a position and an elevation."
            )
        return self.points[[row[label] for label in wanted]]


def read_locations(table: Table) -> Locations:
    table = table.filtered()
    if not table.has("station"):
        table.require("site")
    if table.has("x") and not table.has("latitude"):
        table.require("y")
        position = [table.numbers(axis, required=True) / 1000 for axis in ("x", "y")]
    else:
        table.require("latitude", "longitude")
        north, east = (
            np.radians(table.numbers(axis, -most, most, required=True, remedy="Give decimal degrees, or use x and y."))
            for axis, most in (("latitude", 90), ("longitude", 180))
        )
        # Straight lines through the globe need no map projection.
        on_sphere = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        position = [_EARTH_RADIUS_KM * axis for axis in on_sphere]
    table.require("elevation_m")
    elevation = table.numbers("elevation_m", -500, 6000, required=True, remedy="Give metres above sea level.")
    return Locations(table, np.column_stack([*position, elevation / 1000]))
