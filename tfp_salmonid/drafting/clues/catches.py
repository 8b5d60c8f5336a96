"""Unused columns of the fish and the surveys, judged by their values and their names."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from tfp_salmonid.config import listed
from tfp_salmonid.data import cells, vocabulary
from tfp_salmonid.data.column import Column
from tfp_salmonid.data.opening import pass_number
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting import passes
from tfp_salmonid.drafting.clues import methods, places
from tfp_salmonid.drafting.clues.clue import MOST_LABELS, Clue, Reads, Rows, mapping
from tfp_salmonid.drafting.clues.fish import UNMEASURED
from tfp_salmonid.drafting.lines import setting
from tfp_salmonid.drafting.values import is_serial, is_tallied

# Words that leave a count a count. 'Fishing No' and 'Net No' are something else.
_OF_FISH = re.compile("fish|of|total|bulk|individuals?|lot|de?|poissons|fisk(ar)?|fische|trout|salmon|organism")
# A column with more labels than this holds comments.
_MOST_ORIGINS = 8


def about_catches(
    table: Table, headers: list[str], groups: list[str], has_area: bool, has_surveys: bool, reads: Reads
) -> Iterator[Clue]:
    """For a table of fish. `has_surveys` if another file says what one survey is."""
    if not table.has("pass") and not table.has("length_mm") and (run := passes.catch_columns(table, headers)):
        finding = "looks like the first of a column for each pass's catch"
        otherwise = "If not, list them under `ignore`."
        yield Clue(listed(run)[0], "pass_columns", finding, "sure", {"pass_columns": run}, otherwise=otherwise)
        return
    rows = Rows(table, reads)
    applies: dict[Callable[[Rows, Column], Clue | None], bool] = {
        _pass: not table.has("pass"),
        _unmeasured: table.has("length_mm"),
        _count: not table.has("count"),
        **dict.fromkeys((_stocked, methods.recapture, methods.effort, methods.method), True),
        places.area_fished: not (has_area or has_surveys),
        places.water: not has_surveys,
    }
    judges = [judge for judge, is_due in applies.items() if is_due]
    rest, timed, found = [], passes.timed_passes(headers) if reads.takes_effort else [], []
    for column in (Column(rows.table, header) for header in headers if header not in timed):
        if not column.is_given.any():
            continue
        if clue := next(filter(None, (judge(rows, column) for judge in judges)), None):
            found.append(clue)
        elif len(column.labels) <= MOST_LABELS and column.varies_within(
            rows.bout if column.is_named("place", "count") else rows.visit
        ):
            rest.append(column)
    yield from [
        *methods.timed(timed),
        *_with_stages(found, rows),
        *places.splitting(rows, rest, groups, has_area, has_surveys),
    ]
    is_single = not (table.has("count") or table.has("length_mm")) and len(rows.haul) > 2
    if is_single and all(clue.role != "count" for clue in found) and _are_distinct(rows, "species"):
        numeric = [header for header in headers if Column(rows.table, header).numbers is not None]
        finding = "may be the catch, since each row would otherwise be the only fish of its pass"
        yield from (mapping(header, "count", finding, "ask") for header in numeric[-1:])


def about_surveys(table: Table, headers: list[str], reads: Reads) -> Iterator[Clue]:
    rows, timed = Rows(table, reads), passes.timed_passes(headers) if reads.takes_effort else []
    yield from methods.timed(timed)
    for column in (Column(rows.table, header) for header in headers if header not in timed):
        if (
            clue := methods.method(rows, column)
            or (methods.effort(rows, column) if reads.takes_effort and "effort" in column.hints else None)
            or places.water(rows, column)
            or (None if table.has("area_m2") else places.area_fished(rows, column))
            or (None if table.has("pass") or table.has("passes") else _pass(rows, column))
        ):
            yield clue
        elif column.is_named("place") and column.varies_within(rows.visit):
            yield places.place(column, "sure")


def about_histories(table: Table, headers: list[str]) -> Iterator[Clue]:
    captures = table.text("history").str.count(r"[^0.]").to_numpy()
    for column in (Column(table, header) for header in headers if "count" in vocabulary.hints(header)):
        numbers = column.numbers
        if (
            numbers is not None
            and (numbers % 1 == 0).all()
            and (numbers != captures).any()
            and not is_serial(numbers, table)
        ):
            yield mapping(column.header, "frequency", "looks like the number of fish with each history")


def _are_distinct(rows: Rows, *columns: str) -> bool:
    return len(pd.unique(rows.table.groups("site", "date", "occasion", "pass", *columns))) == len(rows.haul)


def _stocked(rows: Rows, column: Column) -> Clue | None:
    labels = [label for label in column.given[:_MOST_ORIGINS] if vocabulary.is_stocked(column.header, label)]
    if not 0 < len(labels) < len(column.labels) <= _MOST_ORIGINS:
        return None
    finding = "marks stocked fish, which are counted with the wild ones"
    otherwise = (
        "To estimate both, name it in the removal model's options.groups; to pool them, add "
        f"{setting('ignore', [column.header])}."
    )
    return Clue(
        column.header, "stocked", finding, "likely", {f"where.{column.header}": {"not": labels}}, otherwise=otherwise
    )


def _with_stages(found: list[Clue], rows: Rows) -> list[Clue]:
    """Several counts in a table without lengths may be of one stage or species each."""
    counts = {clue.header: clue.header for clue in found if clue.role == "count"}
    if len(counts) < 2 or rows.table.has("length_mm"):
        return found
    advice = f"or to add them up, {setting('columns.count', counts)}"
    return [clue._replace(advice=f"{clue.remedy}; {advice}") if clue.role == "count" else clue for clue in found]


def _unmeasured(rows: Rows, column: Column) -> Clue | None:
    """Beside a column of counts, or on the row of a measured fish."""
    values = column.numbers
    if (
        values is None
        or (values % 1 > 0).any()
        or not UNMEASURED.search(column.header.casefold())
        or not values.max() > 0
    ):
        return None
    if rows.table.has("count") or (values[rows.length > 0] > 0).any():
        return mapping(
            column.header, "unmeasured", "looks like the number of further fish that were not measured", "ask"
        )
    return None


def _count(rows: Rows, column: Column) -> Clue | None:
    values, length = column.numbers, rows.length
    if values is None or (values % 1 > 0).any() or values.min() < 0 or values.max() < 2 or values.median() > 1000:
        return None
    sizes = (pd.Series(groups).groupby(groups).transform("size") for groups in (rows.haul, rows.visit))
    is_total = any(np.mean((values == size) & (size > 1)) > 0.9 for size in sizes)
    grows_with_length = length.nunique() > 5 and values.nunique() > 1 and values.rank().corr(length.rank()) > 0.6
    varies = _are_distinct(rows) or column.varies_within(rows.haul)
    if is_total or grows_with_length or is_serial(values, rows.table) or not varies:
        return None
    clue = mapping(column.header, "count", "looks like the number of fish in each row")
    if column.hints - {"count"}:
        return None
    words = vocabulary.words(column.header)
    if column.hints and all(_OF_FISH.fullmatch(word) or "count" in vocabulary.hints(word) for word in words):
        return clue._replace(action="sure" if is_tallied(column) else "ask")
    # Single fish would often share a length.
    chance_ties = ((np.bincount(rows.haul) ** 2).sum() - len(values)) / (2 * max(length.nunique(), 1))
    is_summary = _are_distinct(rows, "length_mm", "species", "age") and (length.isna().all() or chance_ties > 8)
    is_bulk = (values[length.notna()].fillna(1) == 1).all() and length.notna().any()
    if is_summary or is_bulk:
        return clue._replace(action="sure" if column.hints else "ask")
    is_likely = length.isna().all() or np.mean(values.fillna(1) == 1) > 0.5
    return clue if column.hints or (is_likely and values.max() > 3) else None


def _pass(rows: Rows, column: Column) -> Clue | None:
    clue, values = mapping(column.header, "pass", "looks like the number of the pass"), column.numbers
    if not column.varies_within(rows.visit):
        return None
    if values is None:
        values = cells.to_numbers(pd.Series([pass_number(label) for label in column.labels], dtype=object))
        if (values.isna() & (column.labels != "")).any():
            return None
        values = pd.Series(values.to_numpy()[column.codes])
        if not (set(values.dropna()) >= {1, 2} and values.max() <= 6):
            return None
        is_named = all(re.search("pass|run|removal", label) for label in column.labels if label)
        return clue._replace(action="sure" if is_named else "ask")
    if not 1 < values.max() <= 9 or set(values.dropna()) != set(range(1, int(values.max()) + 1)):
        return None
    if "pass" in column.hints and not column.hints & {"passes", "other"}:
        return clue._replace(action="sure")
    is_age = rows.length.nunique() > 5 and values.corr(rows.length) > 0.5
    falls = (np.diff(rows.count.groupby(values).sum()) < 0).all()
    if not falls or is_age or column.hints - {"count"}:
        return None
    # In a tally, small counts fall too. But it has each length once.
    if "count" not in column.hints or rows.table.has("count"):
        return clue
    if _are_distinct(rows, "length_mm", "species"):
        return None
    return clue._replace(action="ask", advice=f"{clue.remedy}, or columns.count if it is a number of fish")
