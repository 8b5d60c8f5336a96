"""The form that every reader gives: a DataFrame of text, indexed by row, with each distinct cell stored once."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from tfp_salmonid.data.files import fold
from tfp_salmonid.errors import InputError

MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 10_000_000, 2000, 60_000_000
HEADER_WITHIN = 30
_BLOCK_CELLS = 500_000


def plain(header: object) -> str:
    """'Length (mm)' and 'length.mm' as 'length_mm'."""
    return "_".join(re.findall(r"[^\W_]+", fold(header).replace("\u00b2", "2").replace("\u00b3", "3")))


def spell(value: object) -> str:
    """A typed cell as text. Whole numbers are often stored as floats; site 3.0 is site 3."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def column(codes: np.ndarray, values: Iterable[str]) -> pd.Categorical:
    """`values[codes]`. The values may repeat."""
    merged, distinct = pd.factorize(np.fromiter(values, object))
    return pd.Categorical.from_codes(merged.astype(np.int32)[codes], pd.Index(distinct, dtype=object), validate=False)


def check_size(name: str, rows: int, columns: int) -> None:
    for size, most, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if size > most:
            raise InputError(
                f"{name}: the table is over the limit of {most:,} {what}. Keep only the rows and columns that you "
                "need, and delete any stray cells beyond them."
            )


def header_score(rows: Sequence[Sequence[str]], expected: Collection[str]) -> tuple[tuple[int, ...], int]:
    """The row that shows most expected names; failing that, the first of the commonest shape. Also its score."""
    wanted = {plain(name) for name in expected}
    widths = Counter(len(row) for row in rows if any(row))
    fullest = max((sum(map(bool, row)) for row in rows), default=0)
    best, found = (-1, 0, 0), 0
    for number, row in enumerate(rows):
        filled = sum(map(bool, row))
        usual = 2 * filled > fullest and len(row) == widths.most_common(1)[0][0]
        # A title such as 'Site: Mill Brook' may hold one of the names, but it does not fill its row.
        named = len({plain(cell) for cell in row[:MAX_COLUMNS]} & wanted)
        score = (named if named > 1 or usual else 0, len(row) * usual, int(filled > 0))
        if score[0] > best[0] or (score[0] == 0 == best[0] and score > best):
            best, found = score, number
    return best, found


def in_blocks(rows: Iterator[Sequence[str]], width: int) -> Iterator[Sequence[np.ndarray]]:
    """Rows of one width, as columns of a few thousand cells. Holding every cell at once would take gigabytes."""
    while len(block := np.fromiter(_some_cells(rows, width), object)):
        yield list(block.reshape(-1, width).T)


def _some_cells(rows: Iterator[Sequence[str]], width: int) -> Iterator[str]:
    return itertools.chain.from_iterable(itertools.islice(rows, _BLOCK_CELLS // width))


def gather(name: str, header: Sequence[str], blocks: Iterable[Sequence[np.ndarray]], first_row: int) -> pd.DataFrame:
    """Join blocks of columns, without their empty rows."""
    check_size(name, 0, len(header))
    codes: list[list[np.ndarray]] = [[np.zeros(0, np.int32)] for _ in header]
    values: list[list[str]] = [[] for _ in header]
    rows = 0
    for block in blocks:
        rows += len(block[0])
        check_size(name, rows, len(header))
        for position, cells in enumerate(block):
            local, distinct = pd.factorize(cells)
            codes[position].append(local.astype(np.int32) + len(values[position]))
            values[position].extend(distinct)
    columns = [column(np.concatenate(codes.pop(0)), values.pop(0)) for _ in header]
    grid = _frame(columns, header, first_row)
    empty = np.ones(rows, bool)
    for cells in columns:
        if empty.any():
            empty &= np.array([not value.strip() for value in cells.categories.to_numpy()], bool)[cells.codes]
    return grid[~empty] if empty.any() else grid


def from_frame(frame: pd.DataFrame, name: str, first_row: int = 0) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} is a {type(frame).__name__}. Pass a pandas DataFrame, or a path under [data].")
    check_size(name, *frame.shape)
    columns = []
    for position in range(frame.shape[1]):
        codes, values = pd.factorize(frame.iloc[:, position])
        columns.append(column(codes, [*map(spell, values), ""]))
    return _frame(columns, [str(header) for header in frame.columns], first_row)


def _frame(columns: list[pd.Categorical], header: Sequence[str], first_row: int) -> pd.DataFrame:
    index = pd.RangeIndex(first_row, first_row + (len(columns[0]) if columns else 0))
    grid = pd.DataFrame(dict(enumerate(columns)), index)
    return grid.set_axis([name.strip() for name in header], axis="columns")
