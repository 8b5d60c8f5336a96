"""A run's estimates and draws by quantity, alike whether the run is fresh or was read from its folder."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.report.text import Estimate
from tfp_salmonid.results.run import Results

# Labels that come back from a CSV file as decimals, if they look like numbers.
_LABELS = ("season", "occasion", "stage", "component", "group", "spawning")


def label(value: object) -> str:
    """The same text for 3, 3.0 and '3'."""
    with contextlib.suppress(ValueError):
        if (number := float(str(value))).is_integer():
            return str(int(number))
    return str(value)


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{key: table[key].map(label, na_action="ignore") for key in _LABELS if key in table})


def rows(run: Results, quantity: str) -> pd.DataFrame:
    return labelled(run.estimates[run.estimates["quantity"] == quantity])


def estimate(run: Results, quantity: str) -> Estimate:
    """Of a quantity that has one row."""
    return Estimate.in_row(rows(run, quantity).iloc[0])


def draws(run: Results, quantity: str, cells: pd.DataFrame | None = None) -> np.ndarray:
    """[draw, ...]; or [draw, cell, ...] at `cells`, whose columns are the quantity's leading dimensions."""
    array = run.data["posterior"].dataset[quantity]
    flat = array.to_numpy().reshape(-1, *array.shape[2:])
    if cells is None:
        return flat
    positions: list[Any] = []
    for dim in array.dims[2 : 2 + cells.shape[1]]:
        spell = str if dim == "site" else label
        known = {spell(value): position for position, value in enumerate(array[dim].to_numpy())}
        positions.append([known[spell(value)] for value in cells[dim]])
    return flat[:, *positions]
