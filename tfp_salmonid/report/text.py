"""What a model says of a run in words, and the phrasing of its numbers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd


class Answer(NamedTuple):
    topic: str
    text: str


class Table(NamedTuple):
    """`cells` are text, ready to show."""

    title: str
    cells: pd.DataFrame
    note: str = ""


class Check(NamedTuple):
    """`remedy` is shown only if the check did not pass."""

    name: str
    passed: bool
    finding: str
    remedy: str


class ReportText(NamedTuple):
    title: str
    answers: list[Answer]
    tables: list[Table]
    checks: list[Check]
    # What the answers rest on that no check can test.
    assumptions: str
    # The data and the model, as a paper's methods would give them, and the paper that they cite.
    method: str
    reference: str


class Estimate(NamedTuple):
    mean: float
    lower: float
    upper: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Estimate":
        return cls(float(draws.mean(dtype=float)), *np.quantile(draws, [0.025, 0.975]).tolist())

    @classmethod
    def in_row(cls, row: pd.Series, columns: Sequence[str] = ("mean", "lower", "upper")) -> "Estimate":
        return cls(*(float(row[column]) for column in columns))

    @classmethod
    def by_median(cls, row: pd.Series) -> "Estimate":
        return cls.in_row(row, ("median", "lower", "upper"))

    @property
    def sign(self) -> int:
        """0 if the interval holds zero."""
        return int(self.lower > 0) - int(self.upper < 0)

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.mean * factor, *sorted((self.lower * factor, self.upper * factor)))

    @property
    def decimals(self) -> int:
        """Enough for two figures of the interval's width, and no more than four of the value."""
        size = max(abs(self.lower), abs(self.upper))
        return decimals_for(max(self.upper - self.lower, size / 100), 2)

    def text(self, unit: str = "", signed: bool = False) -> str:
        """As in '64.4 mm (62.1 to 66.7)'. Numbers of fish are whole."""
        decimals = 0 if unit == "fish" else self.decimals
        # A limit that rounded to 0 would hide which side of zero it is on.
        most, sign = 0 if unit == "fish" else decimals + 2, "+" if signed else ""
        mean, lower, upper = (f"{value:{sign},.{max(decimals, min(decimals_for(value, 1), most))}f}" for value in self)
        return f"{mean}{' ' if unit not in ('', '%') else ''}{unit} ({lower} to {upper})"

    def percent(self) -> str:
        return self.times(100).text("%")


def number(value: float | None, decimals: int | None = None) -> str:
    """Three significant figures, unless `decimals` says otherwise."""
    if value is None or not math.isfinite(value):
        return ""
    return f"{value:,.{decimals_for(value, 3) if decimals is None else decimals}f}"


def texts(rows: pd.DataFrame, unit: str = "", factor: float = 1) -> pd.Series:
    """Each row's estimate as text."""
    spelt = [Estimate(*row).times(factor).text(unit) for row in rows[["mean", "lower", "upper"]].to_numpy(float)]
    return pd.Series(spelt, rows.index, object)


def extremes(rows: pd.DataFrame, places: pd.Series, unit: str = "", factor: float = 1) -> str:
    """'ranged from' the least to the greatest, each with its place; or 'was' one value, if the means read alike."""
    ends = [rows["mean"].idxmin(), rows["mean"].idxmax()]
    (low, high), (first, last) = texts(rows.loc[ends], unit, factor), places[ends]
    return f"was {low}" if low.split()[0] == high.split()[0] else f"ranged from {low} {first} to {high} {last}"


def chance(probability: float) -> str:
    """Draws cannot show that anything is certain."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def in_words(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def decimals_for(value: float, figures: int) -> int:
    """How many decimals show `value` to so many significant figures."""
    return min(max(figures - 1 - math.floor(math.log10(abs(value))), 0), 6) if value and math.isfinite(value) else 0
