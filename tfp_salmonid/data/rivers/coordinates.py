"""Positions on the globe, from degrees or from a map grid. An array of them has longitude and then latitude."""

import json
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError

COLUMNS = ("latitude", "longitude", "x", "y")
EARTH_RADIUS_KM = 6371.0
_SWAPPED = "Latitude and longitude seem to be swapped. Exchange them."
# A point is swapped if it lies this far from the others, and would be ten times nearer the other way round.
_FAR_KM = 200


def is_given(table: Table, column: str) -> bool:
    return table.has(column) and fold(table.headers[column]) not in map(fold, table.source.ignore)


def read_positions(table: Table, near: np.ndarray | None = None) -> np.ndarray | None:
    """Missing where a row has none, and None if the table has none. They should lie `near` those others."""
    pairs = [("longitude", "latitude"), ("foot_longitude", "foot_latitude"), ("x", "y")]
    names = next((pair for pair in pairs if all(is_given(table, name) for name in pair)), None)
    if names is None:
        return None
    east, north = (table.numbers(name) for name in names)
    for name, own, other in zip(names, (east, north), (north, east), strict=True):
        table.refuse(own.isna() & other.notna(), name, "leaves half of a position", "Give both numbers, or neither.")
    points = np.column_stack([east, north])
    if np.isnan(points).all():
        return None
    if names[0] == "x":
        points = from_grid(table, points, "x", [table.headers[name] for name in names])
    else:
        are_degrees = (east.abs() <= 180) & (north.abs() <= 180) | east.isna()
        table.refuse(~are_degrees, names[1], "is not in degrees", "For a map grid, name the columns x and y.")
        table.refuse(north.abs() > 90, names[1], "is beyond the pole", _SWAPPED)
        table.refuse((east == 0) & (north == 0), names[1], "is at sea", "Leave an unknown position empty.")
    _refuse_swapped(table, names[1], points, near)
    return points


def from_grid(table: Table, points: np.ndarray, column: str, headers: list[str]) -> np.ndarray:
    if table.source.crs is None:
        raise InputError(
            f"{table.name}, column '{table.headers[column]}': these are on a map grid, but which? Under "
            f'data.{table.kind}, add its code, as in crs = "EPSG:27700". If they are not positions, add '
            f"ignore = {json.dumps(headers, ensure_ascii=False)}."
        )
    from pyproj.exceptions import ProjError

    try:
        degrees = transformed(points, table.source.crs)
    except ProjError:
        raise ConfigError(
            f"data.{table.kind}.crs: '{table.source.crs}' is not a known map grid. Give a code such as \"EPSG:27700\"."
        ) from None
    if (np.isfinite(points).all(axis=1) & ~(np.abs(degrees) <= [180, 90]).all(axis=1)).any():
        raise InputError(
            f"{table.name}, column '{table.headers[column]}': these are not on {table.source.crs}. Check `crs`."
        )
    return degrees


def transformed(points: np.ndarray, source: Any, target: Any = "EPSG:4326") -> np.ndarray:
    from pyproj import Transformer

    return np.column_stack(Transformer.from_crs(source, target, always_xy=True).transform(*points.T.tolist()))


def local_grid(points: np.ndarray) -> str:
    """A map grid in metres, centred on these points."""
    x, y, z = np.nanmean(on_sphere(points), axis=0)
    east, north = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return f"+proj=aeqd +lon_0={east:.3f} +lat_0={north:.3f} +datum=WGS84"


def on_sphere(points: np.ndarray) -> np.ndarray:
    """In km from the earth's centre. Straight lines through the globe need no map projection."""
    east, north = np.radians(points.T)
    return EARTH_RADIUS_KM * np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _refuse_swapped(table: Table, column: str, points: np.ndarray, near: np.ndarray | None) -> None:
    centre = np.nanmedian(on_sphere(points if near is None else near), axis=0)
    given, exchanged = (np.linalg.norm(on_sphere(own) - centre, axis=1) for own in (points, points[:, ::-1]))
    is_swapped = (given > _FAR_KM) & (exchanged < given / 10)
    table.refuse(pd.Series(is_swapped, table.cells.index), column, "is far from the other places", _SWAPPED)
    # Exchanged, Europe's rivers lie in Arabia or the Indian Ocean, and eastern America's in Antarctica.
    east, north = np.nanmedian(points, axis=0)
    if table.source.crs is None and (north < -56 or (abs(north) < 30 and 38 < east < 72)):
        remedy = f'{_SWAPPED} If they are right, add crs = "EPSG:4326" under data.{table.kind}.'
        table.refuse(
            pd.Series(np.isfinite(points[:, 0]), table.cells.index), column, "is no salmonid's latitude", remedy
        )
