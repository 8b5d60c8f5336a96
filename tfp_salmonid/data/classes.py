"""Lengths that were recorded in classes: as ranges, as midpoints, or as a matrix of counts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError
from tfp_salmonid.data import cells, days
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import Caution

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_UNIT = r"\s*(?:mm|cm|in)?"
_RANGE = re.compile(rf"[\[(]?{_NUMBER}{_UNIT}\s*(?:-|\u2013|\u2014|to|_|\.\.|-\s*<)\s*{_NUMBER}{_UNIT}[\])]?")
_INTERVAL = re.compile(rf"[\[(]{_NUMBER}, ?{_NUMBER}[\])]")
_BELOW = re.compile(rf"(?:<|\u2264)=?\s*{_NUMBER}{_UNIT}")
_ABOVE = re.compile(rf"(?:>|\u2265)=?\s*{_NUMBER}{_UNIT}|{_NUMBER}\s*\+")
_FEWEST_FISH, _FEWEST_CLASSES = 20, 3


class Lattice(NamedTuple):
    """Lengths are `offset` plus a multiple of `step`, and each stands for the class around it. 0 for exact lengths."""

    step: float = 0.0
    offset: float = 0.0


MAX_CLASSES = 500


@dataclass(frozen=True)
class LengthClasses:
    """`lower` holds each class's least recorded length. The first class is open below, and the last above."""

    lower: np.ndarray
    width: float
    resolution: float

    @property
    def edges(self) -> np.ndarray:
        """Inner edges in true length: a fish recorded as 70 mm may be 69.5."""
        return self.lower[1:] - self.resolution / 2

    @property
    def centres(self) -> np.ndarray:
        return self.lower + (self.width - self.resolution) / 2

    def of(self, length: pd.Series) -> np.ndarray:
        """Each fish's class. A fish without a length comes after the last."""
        return np.where(length.isna(), len(self.lower), np.searchsorted(self.edges, length, side="right"))


def lattice(length: np.ndarray, count: np.ndarray) -> Lattice:
    """The coarsest that holds over 95% of the fish."""

    def holds(step: float, offset: float) -> bool:
        steps = (length - offset) / step
        return bool(np.average(np.abs(steps - steps.round()) * step < 0.02, weights=count) > 0.95)

    values, position = np.unique(length.round(4), return_inverse=True)
    if count.sum() >= _FEWEST_FISH and len(values) > _FEWEST_CLASSES:
        gaps, times = np.unique(np.diff(values).round(3), return_counts=True)
        step, usual = float(gaps[times.argmax()]), float(values[np.bincount(position, count).argmax()])
        if step >= 2 and holds(step, usual):
            return Lattice(step, round(usual % step, 3) % step)
    steps = (10, 5, 2, 1) if count.sum() >= _FEWEST_FISH else (1,)
    return Lattice(next((step for step in steps if holds(step, 0)), 0))


def class_width(
    length: np.ndarray, count: np.ndarray, options: Any, name: str, notes: list[str]
) -> tuple[float, float, float]:
    """`options.class_width_mm`, or the nearest that holds whole classes of the record; then the lattice."""
    (step, offset), width = lattice(length, count), float(options.class_width_mm)
    if step > 1:
        notes.append(
            f"{name}: lengths come in steps of {step:g} mm, and each is taken as the middle of its class. If they are "
            "the lower bounds of classes, add half a step."
        )
    if not step or np.isclose(width / step, round(width / step)):
        return width, step, offset
    if "class_width_mm" not in options.model_fields_set:
        return step * max(round(width / step), 1), step, offset
    message = (
        f"options.class_width_mm: lengths are recorded to {step:g} mm, so classes of {width:g} mm would hold unequal "
        f"numbers of them. Use a multiple of {step:g}."
    )
    rounded = next((unit for unit in (10, 5, 2, 1) if np.average(length % unit == 0, weights=count) > 0.95), 0)
    if rounded and width % rounded:
        raise ConfigError(message)
    notes.append(Caution(message))
    return width, rounded, 0.0


def midpoints(labels: Sequence[str]) -> tuple[np.ndarray, bool]:
    """NaN for a label that is no class; and whether all are equally wide. An open class is as wide as others."""
    limits = np.full((len(labels), 2), np.nan)
    for position, label in enumerate(map(fold, labels)):
        if found := _RANGE.fullmatch(label) or _INTERVAL.fullmatch(label):
            limits[position] = [float(number.replace(",", ".")) for number in found.groups()]
    limits[limits[:, 0] >= limits[:, 1]] = np.nan
    middle, known = limits.mean(axis=1), limits[np.isfinite(limits[:, 0])]
    if len(np.unique(known[:, 0])) > 1:
        step = np.diff(np.unique(known[:, 0])).min()
        for position, label in enumerate(map(fold, labels)):
            if _BELOW.fullmatch(label):
                middle[position] = known.mean(axis=1).min() - step
            elif _ABOVE.fullmatch(label):
                middle[position] = known.mean(axis=1).max() + step
    return middle, len(np.unique(np.diff(known).round(6))) < 2


def with_midpoints(table: Table) -> Table:
    """Ranges in the column of lengths become their midpoints."""
    if not table.has("length_mm"):
        return table
    codes, labels = cells.distinct(table.text("length_mm"))
    if not any(mark in label for label in labels for mark in "-\u2013\u2014t_[("):
        return table
    middle, is_even = midpoints(list(labels))
    # A lone range among measured lengths may be a slip, and is refused as one.
    if np.isfinite(middle).sum() < 2:
        return table
    table.notes.append(f"{table.name}, column '{table.headers['length_mm']}': each range was read as its midpoint.")
    if not is_even:
        table.caution(
            f"{table.name}, column '{table.headers['length_mm']}': the classes differ in width, and the models take "
            "theirs as equal. Sizes and ages may be wrong. For numbers alone, set options.components = 0."
        )
    text = np.where(np.isfinite(middle), [f"{value:.6g}".replace(".", table.decimal) for value in middle], labels)
    return table.with_column("length_mm", pd.Series(text[codes], table.cells.index, object))


def matrix_columns(table: Table) -> tuple[str, list[str]]:
    """What the headers of a matrix of counts stand for, "date" or "length_mm", and those headers."""
    free = [header for header in table.original if header and re.search(r"\d", header)]
    if table.has("count") or table.source.pass_columns or not free:
        return "", []
    if table.has("length_mm") and not table.has("date"):
        return "date", dated_headers(free, table)
    typed = {_as_typed(header): header for header in free}
    ranges = [header for header, middle in zip(typed, midpoints(list(typed))[0], strict=True) if np.isfinite(middle)]
    numbers = [
        header for header in typed if re.fullmatch(_NUMBER, header) and not float(header.replace(",", ".")) > 1800
    ]
    found = [typed[header] for header in max(ranges, numbers, key=len)]
    return ("length_mm", found) if not table.has("length_mm") and len(found) > _FEWEST_CLASSES else ("", [])


def _as_typed(header: str) -> str:
    """R puts an X before a name that begins with a digit."""
    return re.sub(r"^X(?=\d)", "", header)


def dated_headers(headers: Sequence[str], table: Table) -> list[str]:
    """Those that are dates or years. Whether day or month comes first is settled when they are read."""

    def is_date(header: str) -> bool:
        try:
            return not np.isnat(days.parse([header], table.source.date_format)[0])
        except days.AmbiguousDates:
            return True

    return [header for header in headers if re.fullmatch(r"X?(18|19|20|21)\d\d", header) or is_date(_as_typed(header))]


def from_matrix(table: Table) -> Table:
    """A row for each cell of the matrix, numbered 5.0001, 5.0002 and so on."""
    column, headers = matrix_columns(table)
    if not headers:
        return table
    remedy = "Give the number of fish, or leave it empty for none."
    counts = np.column_stack([table.numbers(fold(header), 0, 1e6, whole=True, remedy=remedy) for header in headers])
    row, place = np.nonzero(~np.isnan(counts))
    meaning = "date" if column == "date" else "length class"
    table.notes.append(
        f"{table.name}: {len(headers)} columns, from '{headers[0]}' on, are counts for a {meaning} each."
    )
    long = table.cells.drop(columns=headers).iloc[row].set_axis(table.cells.index[row] + (place + 1) / 10_000)
    table = replace(table, cells=long, headers={k: v for k, v in table.headers.items() if v not in headers})
    table = table.with_column(column, pd.Series(np.array(list(map(_as_typed, headers)), object)[place], long.index))
    table = table.with_column("count", pd.Series(counts[row, place].astype(int).astype(str), long.index, object))
    return replace(table, roles=table.roles | dict.fromkeys(headers, f"counts by {meaning}"))
