"""Catches with a column for each pass, to the usual row for each."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.data import grid
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing, suggest

_MOST_PASSES = 20


def numbered(headers: Iterable[str], stems: str = "pass|run|catch|catch_pass|removal") -> list[str]:
    """Headers such as 'Pass 1', 'Pass 2' and 'Pass 3', in order."""
    series: dict[str, dict[int, str]] = {}
    for header in headers:
        if found := re.fullmatch(rf"({stems})_?(\d\d?)", grid.plain(header)):
            series.setdefault(found[1], {})[int(found[2])] = header
    whole = [run for run in series.values() if len(run) > 1 and sorted(run) == list(range(1, len(run) + 1))]
    return [whole[0][number] for number in sorted(whole[0])] if len(whole) == 1 else []


def lengthen(table: Table) -> Table:
    """A fish table with `pass` and `count`."""
    headers = _pass_columns(table, ("pass", "count"))
    if not headers:
        return table
    counts = _counts(table, headers)
    row, number = np.nonzero(~np.isnan(counts))
    table.notes.append(f"{table.name}: {listing(headers)} were read as the catches of passes 1 to {len(headers)}.")
    table.note(
        pd.Series(np.isnan(counts).any(axis=1), table.cells.index),
        "a pass with an empty catch adds no fish, and does not show that it was made. Write 0 if it was.",
    )
    long = table.cells.iloc[row].set_axis(table.cells.index[row] + (number + 1) / 100)
    table = replace(table, cells=long)
    for column, values in (("pass", number + 1), ("count", counts[row, number])):
        table = table.with_column(column, pd.Series(values.astype(int).astype(str), long.index, object))
    return table


def as_surveys(table: Table) -> Table:
    """A surveys table with `passes`, so that one sheet of catches and areas can serve as both tables."""
    headers = _pass_columns(table, ("passes",))
    if not headers:
        return table
    made = pd.Series((~np.isnan(_counts(table, headers))).sum(axis=1), table.cells.index)
    keys = [table.text(column).map(fold) for column in ("site", "date", "occasion")]
    table = table.with_column("passes", made.groupby(keys).transform("max").astype(str))
    table.notes.append(f"{table.name}: a survey's passes are those with a catch, even of 0, in any of its rows.")
    if table.source.where:
        table = replace(table.select(table.source.where), source=table.source.model_copy(update={"where": {}}))
    described = {
        column: table.text(column).map(fold) for column in ("site", "date", "occasion", "area_m2", "proportion_sampled")
    }
    return table.keep(~pd.DataFrame(described).duplicated())


def _pass_columns(table: Table, made: tuple[str, ...]) -> list[str]:
    given, clash = table.source.pass_columns, [column for column in made if table.has(column)]
    if not given:
        return [] if made[0] in clash else _without_clash(table, numbered(table.cells.columns), clash)
    for name in given:
        if not table.has(fold(name)):
            raise InputError(
                f"{table.name}: no column '{name}', which data.{table.kind}.pass_columns names. "
                f"{suggest(name, table.cells.columns)}"
            )
    if len(given) > _MOST_PASSES or len(set(map(fold, given))) < len(given):
        raise InputError(f"{table.name}: pass_columns needs at most {_MOST_PASSES} columns, each named once.")
    return _without_clash(table, [table.headers[fold(name)] for name in given], clash)


def _without_clash(table: Table, headers: list[str], clash: list[str]) -> list[str]:
    if headers and clash:
        raise InputError(
            f"{table.name}, column '{table.headers[clash[0]]}': this cannot go with a column for each pass "
            f"({listing(headers)}). Rename or remove it."
        )
    return headers


def _counts(table: Table, headers: list[str]) -> np.ndarray:
    """[row, pass], missing where a cell is empty."""
    columns = [fold(header) for header in headers]
    remedy = "Give the number of fish caught, or leave it empty if the pass was not made."
    counts = np.column_stack([table.numbers(column, 0, 1e6, whole=True, remedy=remedy) for column in columns])
    for position, column in enumerate(columns[:-1]):
        skipped = np.isnan(counts[:, position]) & ~np.isnan(counts[:, position + 1 :]).all(axis=1)
        table.refuse(pd.Series(skipped, table.cells.index), column, "comes before a later pass", "Write 0 for no fish.")
    return counts
