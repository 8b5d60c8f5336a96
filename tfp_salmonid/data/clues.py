"""What a column that is not used looks like, by its values and its name.

Most such columns are harmless. Those that matter are a count, a pass, an area, an effort, a recapture mark, a method,
or a label that tells apart rows which would otherwise be one survey.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells, vocabulary
from tfp_salmonid.data.effort import timed_passes
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import listing

# Enough rows to judge by, and the most labels that are not free text.
_MOST_ROWS, _MOST_LABELS = 200_000, 200
_REVISIT_DAYS, _UNEQUAL_EFFORT = 14, 1.5


class Clue(NamedTuple):
    """`finding` completes "it ...". `action` is what a config that does not mention the column gets.

    To "use" a column is to take it as `role`, with a warning; a "note" is only listed.
    """

    header: str
    role: str
    finding: str
    remedy: str = ""
    action: Literal["use", "refuse", "warn", "note"] = "warn"


class Reads(NamedTuple):
    """Whether the model can read marks, whether it has found some, and whether it could still be given an effort."""

    takes_marks: bool = False
    has_marks: bool = False
    takes_effort: bool = False


class Column:
    def __init__(self, table: Table, header: str) -> None:
        self.header, self.hints, self._table = header, vocabulary.hints(header), table
        self.site = table.headers.get("site", "site").replace(" + ", '", "')
        codes, values = cells.distinct(table.cells[header])
        merged, self.labels = pd.factorize(np.array(["" if cells.is_blank(v) else fold(v) for v in values], object))
        self.codes = merged[codes]
        self.is_given = (self.labels != "")[self.codes]

    @functools.cached_property
    def numbers(self) -> pd.Series | None:
        """None unless every cell that is filled holds one."""
        labels = pd.Series(self.labels, dtype=object)
        for some in (labels[:20], labels):
            numbers = cells.to_numbers(some, self._table.decimal)
            if (numbers.isna() & (some != "")).any():
                return None
        return pd.Series(numbers.to_numpy()[self.codes])

    def is_named(self, kind: str, *despite: str) -> bool:
        return kind in self.hints and not (self.hints & {"other", "place", "pass", "passes"}) - {kind, *despite}

    def varies_within(self, groups: np.ndarray) -> bool:
        return len(pd.unique(groups * len(self.labels) + self.codes)) > len(pd.unique(groups))


class Rows:
    """The rows that `where` keeps. A visit is a site and day, and a haul is one pass of it."""

    def __init__(self, table: Table, reads: Reads) -> None:
        self.reads = reads
        self.table = table = table.keep(pd.Series(np.arange(len(table.cells)) < _MOST_ROWS, table.cells.index))
        self.visit = table.groups("site", "date", "occasion")
        self.haul = table.groups("site", "date", "occasion", "pass")
        self.passes, self.length, self.count = (
            table.lenient_numbers(name).reset_index(drop=True) for name in ("pass", "length_mm", "count")
        )
        self.count = self.count.fillna(1)
        self.is_tally = is_tally(table)


def is_tally(table: Table) -> bool:
    """Whether a row usually stands for several fish."""
    count = table.lenient_numbers("count")
    return bool(table.has("count") and (count[count > 0] > 1).mean() >= 0.5)


def about_catches(
    table: Table, headers: list[str], groups: list[str], has_area: bool, has_surveys: bool, reads: Reads
) -> Iterator[Clue]:
    """For a table of fish. `has_surveys` if another file says what one survey is."""
    rows, judges = Rows(table, reads), list[Callable[[Rows, Column], Clue | None]]()
    judges += [_count] * (not table.has("count")) + [_pass] * (not table.has("pass")) + [_recapture, _effort, _method]
    judges += [_area] * (not (has_area or has_surveys)) + [_water] * (not has_surveys)
    rest, timed = [], timed_passes(headers) if reads.takes_effort else []
    yield from _timed(timed)
    for column in (Column(rows.table, header) for header in headers if header not in timed):
        if not column.is_given.any():
            continue
        if clue := next(filter(None, (judge(rows, column) for judge in judges)), None):
            yield clue
        elif len(column.labels) <= _MOST_LABELS and column.varies_within(rows.visit):
            rest.append(column)
    yield from _splitting(rows, rest, groups, has_area, has_surveys)


def about_surveys(table: Table, headers: list[str], reads: Reads) -> Iterator[Clue]:
    rows, timed = Rows(table, reads), timed_passes(headers) if reads.takes_effort else []
    yield from _timed(timed)
    for column in (Column(rows.table, header) for header in headers if header not in timed):
        if (
            clue := _method(rows, column)
            or (_effort(rows, column) if reads.takes_effort and "effort" in column.hints else None)
            or _water(rows, column)
            or (None if table.has("area_m2") else _area(rows, column))
        ):
            yield clue
        elif column.is_named("place") and column.varies_within(rows.visit):
            yield _place(column, "use")


def about_captures(table: Table, headers: list[str]) -> Iterator[Clue]:
    """For a table of tagged fish."""
    for column in (Column(table, header) for header in headers):
        numbers = column.numbers
        if table.has("history") and not table.has("frequency") and numbers is not None and (numbers % 1 == 0).all():
            captures = table.text("history").str.count(r"[^0.]").to_numpy()
            if "count" in column.hints and (numbers != captures).any() and not _is_serial(numbers):
                remedy = f'add columns.frequency = "{column.header}"'
                yield Clue(column.header, "frequency", "looks like the number of fish with each history", remedy)
        elif "death" in column.hints and not table.has("dead") and 1 < len(column.labels) <= 6:
            yield Clue(column.header, "dead", "may say which fish died", f'add columns.dead = "{column.header}"')


def _count(rows: Rows, column: Column) -> Clue | None:
    values, length = column.numbers, rows.length
    if values is None or (values % 1 > 0).any() or values.min() < 0 or values.max() < 2 or values.median() > 1000:
        return None
    sizes = (pd.Series(groups).groupby(groups).transform("size") for groups in (rows.haul, rows.visit))
    is_total = any(np.mean(values == size) > 0.9 for size in sizes)
    grows_with_length = length.nunique() > 5 and values.nunique() > 1 and values.rank().corr(length.rank()) > 0.6
    one_row_each = len(pd.unique(rows.haul)) == len(values)
    if is_total or grows_with_length or _is_serial(values) or not (one_row_each or column.varies_within(rows.haul)):
        return None
    clue = Clue(
        column.header, "count", "looks like the number of fish in each row", f'add columns.count = "{column.header}"'
    )
    if column.is_named("count"):
        return clue._replace(action="use")
    if column.hints - {"count"}:
        return None
    kinds = rows.table.groups("site", "date", "occasion", "pass", "length_mm", "species", "age")
    # Single fish would often share a length.
    chance_ties = (np.bincount(rows.haul) ** 2).sum() / (2 * max(length.nunique(), 1)) - len(values) / max(
        2 * length.nunique(), 1
    )
    is_summary = len(pd.unique(kinds)) == len(values) and (length.isna().all() or chance_ties > 8)
    is_bulk = (values[length.notna()].fillna(1) == 1).all() and length.notna().any()
    if is_summary or is_bulk:
        return clue._replace(action="refuse")
    is_likely = length.isna().all() or np.mean(values.fillna(1) == 1) > 0.5
    return clue if is_likely and values.max() > 3 else None


def _is_serial(values: pd.Series) -> bool:
    return len(values) > 4 and bool(np.mean(values.diff() == 1) > 0.7)


def _pass(rows: Rows, column: Column) -> Clue | None:
    values = column.numbers
    if values is None or not 1 < values.max() <= 9 or set(values.dropna()) != set(range(1, int(values.max()) + 1)):
        return None
    clue = Clue(column.header, "pass", "looks like the number of the pass", f'add columns.pass = "{column.header}"')
    if not column.varies_within(rows.visit):
        return None
    if "pass" in column.hints and not column.hints & {"passes", "other"}:
        return clue._replace(action="use")
    is_age = rows.length.nunique() > 5 and values.corr(rows.length) > 0.5
    falls = (np.diff(rows.count.groupby(values).sum()) < 0).all()
    return clue if falls and not is_age and not column.hints else None


def _recapture(rows: Rows, column: Column) -> Clue | None:
    """In depletion no fish is caught twice, so no mark can be missing from the first pass and common after it."""
    if not 1 < len(column.labels) <= 4 or not column.varies_within(rows.haul):
        return None
    is_named, later = "recapture" in column.hints, (rows.passes > 1).to_numpy()
    remedy = "keep only depletion surveys with `where`"
    if rows.reads.takes_marks:
        remedy = f'add columns.recaptured = "{column.header}" if these marks are from the same survey'
    else:
        remedy += " (the removal model reads mark and recapture)"
    for code, label in enumerate(column.labels):
        has = column.codes == code
        if label in vocabulary.NO or (is_named and not has.any()):
            continue
        expected = rows.count[has & later].sum() / max(rows.count[later].sum(), 1) * rows.count[rows.passes == 1].sum()
        if (
            not has[~later].any()
            and expected > (3 if is_named else 12)
            and rows.length[has].notna().any() == rows.length.notna().any()
        ):
            marked, second, again = (
                rows.count[which].sum() for which in (rows.passes == 1, rows.passes == 2, has & (rows.passes == 2))
            )
            finding = (
                f"is '{label}' only after the first pass, as if fish were marked and put back, which is not depletion"
            )
            if rows.table.groups("site").max() == 0 and rows.visit.max() < 2:
                chapman = (marked + 1) * (second + 1) / (again + 1) - 1
                finding += f" (Chapman's mark-recapture estimate would be {chapman:,.0f})"
            return Clue(column.header, "recapture", finding, remedy, "refuse" if is_named else "warn")
        if is_named and np.mean(_is_revisit(rows)[has]) > 0.8:
            finding = (
                "marks fish caught again within days of a survey, as in mark and recapture, which is not depletion"
            )
            return Clue(column.header, "recapture", finding, remedy)
    return None


def _is_revisit(rows: Rows) -> np.ndarray:
    days = pd.DataFrame({"site": rows.table.groups("site"), "date": rows.table.dates("date").to_numpy()})
    visits = days.drop_duplicates().sort_values("date")
    visits["soon"] = visits.groupby("site")["date"].diff() <= pd.Timedelta(days=_REVISIT_DAYS)
    return days.merge(visits, how="left")["soon"].to_numpy()


def _effort(rows: Rows, column: Column) -> Clue | None:
    values = column.numbers
    if (
        values is None
        or not values.min() > 0
        or column.varies_within(rows.haul)
        or not column.varies_within(rows.visit)
    ):
        return None
    caught = rows.count.groupby(rows.haul).transform("sum")
    if "effort" not in column.hints and (column.hints or values.median() < 10 or np.mean(values == caught) > 0.5):
        return None
    by_visit = values.groupby(rows.visit)
    unequal = (by_visit.max() / by_visit.min() > _UNEQUAL_EFFORT).mean()
    remedy = f'add columns.effort = "{column.header}"' * rows.reads.takes_effort
    if unequal < 0.1:
        finding = "looks like each pass's effort, which is about equal" + f" (to use it, {remedy})" * bool(remedy)
        return Clue(column.header, "effort", finding, action="note")
    finding = (
        f"looks like each pass's effort, which differs by over half in {unequal:.0%} of the surveys. It is taken "
        "as equal, and less effort on later passes makes abundance too low"
    )
    return Clue(column.header, "effort", finding, remedy or "leave those surveys out with `where`")


def _timed(headers: list[str]) -> list[Clue]:
    finding = "looks like the first of a column for each pass's effort, which is taken as equal"
    remedy = "add columns.effort = [" + ", ".join(f'"{header}"' for header in headers) + "]"
    return [Clue(header, "efforts", finding, remedy) for header in headers[:1]]


def _method(rows: Rows, column: Column) -> Clue | None:
    labels = [label for label in column.labels[:_MOST_LABELS] if label]
    others = [label for label in labels if vocabulary.OTHER_GEAR.search(label)]
    others = [label for label in others if not (rows.reads.has_marks and vocabulary.is_mark_recapture(label))]
    is_mixed = any(vocabulary.DEPLETION.search(label) for label in labels) and len(labels) <= 12
    if not others or len(others) == len(labels) or not ("method" in column.hints or (is_mixed and not column.hints)):
        return None
    finding = f"shows surveys by other methods than depletion ({listing(others, 3)})"
    return Clue(column.header, "method", finding, "keep one method with `where`")


def _area(rows: Rows, column: Column) -> Clue | None:
    values = column.numbers
    is_named = vocabulary.is_area(column.header)
    if values is None or not values.median() > 0 or (column.varies_within(rows.haul) and not is_named):
        return None
    remedy = f'add columns.area_m2 = "{column.header}"'
    if is_named:
        return Clue(column.header, "area_m2", "looks like the area fished, without which numbers are per site", remedy)
    by_visit = values.groupby(rows.visit).first().sort_values()
    is_total = np.mean(values == rows.count.groupby(rows.visit).transform("sum")) > 0.5
    if column.hints or column.varies_within(rows.visit) or is_total or _is_serial(by_visit) or values.nunique() < 2:
        return None
    is_likely = 30 <= values.median() <= 20_000 and values.std() > 0.05 * values.median()
    return (
        Clue(column.header, "area_m2", "could be the area fished, without which numbers are per site", remedy)
        if is_likely
        else None
    )


def _water(rows: Rows, column: Column) -> Clue | None:
    """Sites that are numbered afresh on each stream."""
    if not column.is_named("water") or column.numbers is not None or not column.is_given.all():
        return None
    shared = (pd.Series(column.codes).groupby(rows.table.groups("site")).nunique() > 1).mean()
    finding = "shows that one name of a site is used on several streams"
    return _place(column, "use" if shared >= 0.5 else "warn")._replace(finding=finding) if shared else None


def _is_fished_apart(rows: Rows, column: Column) -> bool:
    """Whether its labels come in blocks of rows, each with its own passes and with fish of the usual sizes."""
    block = pd.Series(rows.visit * len(column.labels) + column.codes)
    is_in_blocks = (block.diff() != 0).sum() < 1.2 * block.nunique() < len(block) / 8
    own_sizes = rows.length.groupby(block).transform("mean") - rows.length.groupby(rows.visit).transform("mean")
    has_passes = (rows.passes.groupby(block).nunique() > 1).mean() > 0.7
    return bool(is_in_blocks and has_passes and not column.hints and not own_sizes.std() > 0.5 * rows.length.std())


def _splitting(
    rows: Rows, columns: list[Column], groups: list[str], has_area: bool, has_surveys: bool
) -> Iterator[Clue]:
    """Of a tally, only the labels that are needed to tell its rows apart."""
    kinds = rows.table.groups("site", "date", "occasion", "pass", "length_mm", "species", "age", *groups)
    area = rows.table.groups("area_m2")
    for column in sorted(columns, key=lambda column: (not column.hints & {"place", "stage"}, len(column.labels))):
        finer = pd.factorize(kinds * len(column.labels) + column.codes)[0]
        is_place = column.is_named("place", "count")
        if has_area and _varies(area, rows.visit) and not _varies(area, rows.visit * len(column.labels) + column.codes):
            yield _place(column, "use")
            area = area * 0
        elif not has_surveys and (is_place or (not rows.is_tally and _is_fished_apart(rows, column))):
            yield _place(column, "use" if has_area and rows.is_tally else "warn")
        elif rows.is_tally and finer.max() > kinds.max() and not _is_measurement(column):
            words = [label for label in column.labels if label and not vocabulary.TOTAL.fullmatch(label)]
            is_stage = "stage" in column.hints or (
                column.numbers is None and all(map(vocabulary.STAGE.fullmatch, words))
            )
            finding = f"tells apart rows of one survey ({listing(words, 4)}), which were added together"
            remedy = "for separate estimates add it to options.groups, or if they are places, add it to columns.site"
            is_harmless = is_stage or has_surveys or bool(column.hints & {"other"})
            yield Clue(
                column.header, "stage" if is_stage else "label", finding, remedy, "note" if is_harmless else "warn"
            )
        elif is_place:
            yield Clue(column.header, "label", "names parts of one survey, which were added together", action="note")
        else:
            continue
        kinds = finer


def _is_measurement(column: Column) -> bool:
    return column.numbers is not None and bool((column.numbers % 1 > 0).any())


def _varies(codes: np.ndarray, groups: np.ndarray) -> bool:
    return bool(pd.Series(codes).groupby(groups).nunique().max() > 1)


def _place(column: Column, action: Literal["use", "warn"]) -> Clue:
    finding = f"names separate places within one site and day ({listing(filter(None, column.labels), 4)})"
    return Clue(column.header, "site", finding, f'set columns.site = ["{column.site}", "{column.header}"]', action)
