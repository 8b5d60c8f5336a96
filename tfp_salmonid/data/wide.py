"""Tables with a column for each pass, occasion or ring."""

import functools
import operator
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.config import listed
from tfp_salmonid.data import cells, keys, vocabulary
from tfp_salmonid.data.classes import dated_headers
from tfp_salmonid.data.io import grid
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing, suggest

_MOST_PASSES = 20
# What a run of columns was used for.
CATCH, OCCASION, RING = "a pass's catch", "an occasion", "a ring"
RING_STEMS = "anu|ann?|annulus|annuli|ring|winter|l|bcl?|len|length|r|rad|radius|age|y|yr|s"
# Columns of the surveys that a table of fish may carry.
OF_SURVEYS = ("area_m2", "length_m", "width_m", "passes", "proportion_sampled")
_MARKS = {"y": "1", "yes": "1", "true": "1", "x": "1", "n": "0", "no": "0", "false": "0"}
# No pass that was made catches nothing where so many fish were to be expected.
_SURELY_SOME, _HIGH_CAPTURE = 8, 0.8


def numbered(
    headers: Iterable[str], stems: str = "pass|run|catch|catch_pass|removal|passage|omgang|durchgang|pasada|sweep"
) -> list[str]:
    """Headers such as 'Pass 1', 'Pass 2' and 'Pass 3', in order."""
    series: dict[str, dict[int, str]] = {}
    for header in headers:
        if found := re.fullmatch(rf"({stems})_?(\d\d?)", grid.plain(header)):
            series.setdefault(found[1], {})[int(found[2])] = header
    whole = [run for run in series.values() if len(run) > 1 and sorted(run) == list(range(1, len(run) + 1))]
    return [whole[0][number] for number in sorted(whole[0])] if len(whole) == 1 else []


def occasion_columns(table: Table) -> list[str]:
    """Columns of 0 and 1, or of sites' letters, under dates or numbered headers."""
    dated = dated_headers([header for header in table.original if re.search(r"\d", header)], table)
    for headers in (dated, numbered(table.original, r"[^\W\d_]*")):
        marks = {_mark(value) for header in headers for value in table.text(fold(header)).unique()}
        if len(headers) > 1 and all(len(mark) == 1 for mark in marks):
            return headers if not marks & set("23456789") else []
    return []


def _mark(cell: str) -> str:
    """Software writes 1.0 for 1 once a column has an empty cell."""
    if found := re.fullmatch(r"(\d)[.,]0+(?:[eE]\+?0+)?", cell):
        return found[1]
    return "." if cell == "." else "0" if cells.is_blank(cell) else _MARKS.get(fold(cell), cell)


def as_histories(table: Table) -> Table:
    """A table of tagged fish with a column for each occasion, as one with `history`."""
    if table.has("history") or table.has("occasion") or table.has("date") or not (headers := occasion_columns(table)):
        return table
    table.notes.append(
        f"{table.name}: {listing(headers, 3)} were read as {len(headers)} occasions; empty means not caught."
    )
    history = functools.reduce(operator.add, (cells.each(table.text(fold(header)), _mark) for header in headers))
    return replace(table.with_derived("history", history, ()), roles=table.roles | dict.fromkeys(headers, OCCASION))


def with_rings(table: Table) -> Table:
    """Marks the columns of a table that has one for each ring. The biphasic model makes rows of them."""
    for name in table.source.ring_columns:
        table.require(fold(name))
    given = [table.headers[fold(name)] for name in table.source.ring_columns]
    headers = given or ([] if table.has("phase") else numbered(table.original, RING_STEMS))
    return replace(table, roles=table.roles | dict.fromkeys(headers, RING))


def lengthen(table: Table) -> Table:
    """A fish table with `pass` and `count`, and with `stage` if each stage has its own columns."""
    if not (stages := _pass_columns(table, ("pass", "count"))):
        return table
    headers = listed(stages)
    counts = _as_made(table, _counts(table, stages))
    row, stage, number = np.nonzero(~np.isnan(counts))
    table.notes.append(f"{table.name}: {listing(headers)} were read as the catches of passes 1 to {counts.shape[2]}.")
    table.note(
        pd.Series(np.isnan(counts).any(axis=(1, 2)) & (not table.has("passes")), table.cells.index),
        "a pass with an empty catch adds no fish, and does not show that it was made. Write 0 if it was.",
    )
    long = table.cells.iloc[row].set_axis(table.cells.index[row] + (number + 1) / 100 + stage / 10_000)
    roles = dict.fromkeys(headers, CATCH) | ({table.headers["passes"]: "passes"} if table.has("passes") else {})
    table = replace(table, cells=long, roles=table.roles | roles)
    columns = {"pass": number + 1, "count": counts[row, stage, number].astype(int)}
    for column, values in (columns | ({"stage": np.array(list(stages))[stage]} if any(stages) else {})).items():
        table = table.with_column(column, pd.Series(values.astype(str), long.index, object))
    return table


def as_surveys(table: Table) -> Table:
    """A surveys table with `passes`, so that one sheet of catches and areas can serve as both tables."""
    stages = _pass_columns(table, ("passes",)) if table.source.pass_columns or not table.has("passes") else {}
    if stages:
        table = replace(table, roles=table.roles | dict.fromkeys(listed(stages), CATCH))
        counts = _as_made(replace(table, notes=[]), _counts(table, stages))
        made = pd.Series((~np.isnan(counts)).any(axis=1).sum(axis=1), table.cells.index)
        made = made.mask((made == 0) & ~table.folded("zero_catch").isin(vocabulary.NO), 1)
        if not table.has("passes"):
            table.notes.append(
                f"{table.name}: a survey's passes are those with a catch, even of 0, in any of its rows."
            )
        made = table.lenient_numbers("passes").fillna(made).astype(int).groupby(_visits(table)).transform("max")
        parts = [table.headers["passes"]] if table.has("passes") else []
        return table.with_derived("passes", made.astype(str).astype(object), parts)
    return table


def _visits(table: Table) -> np.ndarray:
    places = [name for name in table.original if vocabulary.hints(name) & {"place", "method"}]
    named = [table.headers[key] for key in ("site", "date", "occasion") if table.has(key)]
    return table.groups_by([*named, *places, *keys.date_parts(table)])


def _as_made(table: Table, counts: np.ndarray) -> np.ndarray:
    """Without the zeros of passes that were not made."""
    visit, numbers = _visits(table), np.arange(1, counts.shape[2] + 1)
    if table.has("passes"):
        is_late = numbers > table.numbers("passes", 0, _MOST_PASSES, whole=True).to_numpy()[:, None, None]
        late = pd.Series((is_late & (counts > 0)).any(axis=(1, 2)), table.cells.index)
        table.refuse(late, "passes", "is fewer than the passes that caught fish", "Correct one of the two.")
        unmade, stated = is_late & (counts == 0), table.headers["passes"]
        table.note(
            pd.Series(unmade.any(axis=(1, 2)), late.index), f"a 0 after the passes in '{stated}' is a pass not made."
        )
        return np.where(unmade, np.nan, counts)
    catch = pd.DataFrame(np.nansum(counts, axis=1)).groupby(visit).sum().to_numpy()
    last = ((catch > 0) * numbers).max(axis=1)
    several = catch[last > 1]
    escape = several[:, 1].sum() / several[:, 0].sum() if len(several) and several[:, 0].any() else 1 - _HIGH_CAPTURE
    is_cut = catch[np.arange(len(catch)), last - 1] * min(escape, 0.5) >= _SURELY_SOME
    unmade = (is_cut[:, None] & (numbers > last[:, None]))[visit, None] & (counts == 0)
    if (rows := pd.Series(unmade.any(axis=(1, 2)), table.cells.index)).any():
        table.caution(
            f"{at(table.name, rows)}: a catch of 0 follows a large one, so that pass was taken as not made. "
            "To settle it, add a column `passes` with the number that were made, or map yours."
        )
    return np.where(unmade, np.nan, counts)


def _pass_columns(table: Table, made: tuple[str, ...]) -> dict[str, list[str]]:
    """By stage, or under an empty name."""
    given, clash = table.source.pass_columns, [column for column in made if table.has(column) and column != "passes"]
    if not given:
        found = [] if made[0] in clash else _without_clash(table, numbered(table.cells.columns), clash)
        return {"": found} if found else {}
    names = _without_clash(table, listed(given), clash)
    for name in names:
        if not table.has(fold(name)):
            raise InputError(
                f"{table.name}: no column '{name}', which data.{table.kind}.pass_columns names. "
                f"{suggest(name, table.cells.columns)}"
            )
    stages = given if isinstance(given, dict) else {"": given}
    sizes = set(map(len, stages.values()))
    if len(sizes) > 1 or not 0 < max(sizes) <= _MOST_PASSES or len(set(map(fold, names))) < len(names):
        raise InputError(
            f"{table.name}: pass_columns needs at most {_MOST_PASSES} columns, each named once, and as many for each "
            "stage."
        )
    return {stage: [table.headers[fold(name)] for name in own] for stage, own in stages.items()}


def _without_clash(table: Table, headers: list[str], clash: list[str]) -> list[str]:
    if headers and clash:
        raise InputError(
            f"{table.name}, column '{table.headers[clash[0]]}': this cannot go with a column for each pass "
            f"({listing(headers)}). Rename or remove it."
        )
    return headers


def _counts(table: Table, stages: dict[str, list[str]]) -> np.ndarray:
    """[row, stage, pass], missing where a cell is empty."""
    columns = [fold(header) for header in listed(stages)]
    remedy = "Give the number of fish caught, or leave it empty if the pass was not made."
    counts = np.column_stack([table.numbers(column, 0, 1e6, whole=True, remedy=remedy) for column in columns])
    counts = counts.reshape(len(counts), len(stages), -1)
    for column, (stage, number) in zip(columns, np.ndindex(counts.shape[1:]), strict=True):
        skipped = np.isnan(counts[:, stage, number]) & ~np.isnan(counts[:, stage, number + 1 :]).all(axis=1)
        table.refuse(pd.Series(skipped, table.cells.index), column, "comes before a later pass", "Write 0 for no fish.")
    return counts
