"""Plain depletion: the named groups of fish that take the place of length classes."""

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.table import Table
from tfp_salmonid.data.vocabulary import is_stocked
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.models.removal.options import Options

MAX_GROUPS = 60


def grouping_columns(options: Options, fish: Table) -> tuple[str, ...]:
    """The user's; or, where lengths are not modelled, whichever of species and age is given for every fish."""
    if options.groups is not None:
        return tuple(dict.fromkeys(options.groups))
    if options.components != 0 and not cells.is_missing(fish.text("length_mm")).all():
        return ()
    return tuple(column for column in ("species", "age") if not cells.is_missing(fish.text(column)).any())


def named_groups(fish: pd.DataFrame, columns: tuple[str, ...], name: str, notes: list[str]) -> tuple[list, np.ndarray]:
    """The groups' labels, and each row's position among them."""
    if not columns:
        return ["all"], np.zeros(len(fish), int)
    grouped = fish.groupby(list(columns), dropna=False)
    labels = [
        ", ".join(_age(cell) if column == "age" else str(cell) for column, cell in row.items())
        for row in grouped.size().index.to_frame().to_dict("records")
    ]
    if len(labels) > MAX_GROUPS:
        raise InputError(
            f"{name}, column '{columns[0]}': {len(labels)} groups ({listing(labels, 3)}) are over the limit of "
            f"{MAX_GROUPS}. Keep some with `where`, or name fewer columns in options.groups."
        )
    if "age" in columns and fish["age"].isna().any():
        notes.append(f"{name}: fish without an age form a group of their own, and are not shared out among the ages.")
    return labels, grouped.ngroup().to_numpy()


def stocked_groups(fish: pd.DataFrame, columns: tuple[str, ...], labels: list, group: np.ndarray) -> tuple[str, ...]:
    """None, if no group is wild."""
    firsts = fish[list(columns)].groupby(group).first()
    found = [
        labels[at] for at, row in firsts.iterrows() if any(is_stocked(name, str(cell)) for name, cell in row.items())
    ]
    return tuple(found) if len(found) < len(labels) else ()


def _age(age: float) -> str:
    return "age unknown" if np.isnan(age) else f"age {age:g}"
