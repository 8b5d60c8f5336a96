"""Text cells to numbers and dates. What cannot be read comes back missing, for the caller to report."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from tfp_salmonid.data.files import fold

_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "-", ".", "?"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_TIME = r"(?:[ T]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_TIME}")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}){_TIME}")
_NAMED_MONTH = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


class AmbiguousDates(Exception):
    """Every date reads both as day/month and as month/day."""


def each(text: pd.Series, function: Callable[[str], object], dtype: type = object) -> pd.Series:
    """Apply `function` once to each distinct cell."""
    codes, values = pd.factorize(text.to_numpy(object))
    return pd.Series(np.array([function(value) for value in values], dtype)[codes], text.index, dtype)


def spelt_as(names: pd.Series, spellings: Iterable[str]) -> pd.Series:
    """Replace each name that differs from one of `spellings` only in case."""
    known = {fold(spelling): spelling for spelling in spellings}
    return each(names, lambda name: known.get(fold(name), name))


def is_missing(text: pd.Series) -> pd.Series:
    return each(text, lambda value: value.casefold() in _MISSING, bool)


def to_numbers(text: pd.Series, decimal: str = ".") -> pd.Series:
    def read(value: str) -> float:
        value = value.replace("\u2212", "-")
        if decimal == ",":
            value = "" if "." in value else value.replace(",", ".")
        number = float(value) if _NUMBER.fullmatch(value) else np.nan
        return number if math.isfinite(number) else np.nan

    return each(text, read, float)


def to_dates(text: pd.Series, date_format: str | None = None) -> pd.Series:
    """The calendar day as written: a time or time zone after it is ignored."""
    values = list(text.unique())
    days = pd.Series(pd.NaT, index=values, dtype="datetime64[s]")
    if date_format:
        days = days.fillna(_parse(values, date_format))
    year_first = [_YEAR_FIRST.fullmatch(value) or _COMPACT.fullmatch(value) for value in values]
    if not date_format or days.isna().all():
        days = days.fillna(_parse(_joined(year_first, (1, 2, 3)), "%Y-%m-%d").set_axis(values))
    if not date_format and days.isna().any():
        days = days.fillna(_year_last(values))
        spaced = [re.sub(r"[-/,. ]+", " ", value) for value in values]
        for layout in _NAMED_MONTH:
            days = days.fillna(_parse(spaced, layout).set_axis(values))
    days = days.where(days.dt.year.between(1800, 2200))
    return pd.Series(days.reindex(text.to_numpy()).to_numpy(), index=text.index)


def _year_last(values: list[str]) -> pd.Series:
    matches = [_YEAR_LAST.fullmatch(value) for value in values]
    day_first, month_first = (_parse(_joined(matches, order), "%Y-%m-%d") for order in ((3, 2, 1), (3, 1, 2)))
    if day_first.count() == month_first.count() and not day_first.to_list() == month_first.to_list():
        raise AmbiguousDates(next(match.string for match in matches if match))
    return (day_first if day_first.count() >= month_first.count() else month_first).set_axis(values)


def _joined(matches: list[re.Match[str] | None], order: tuple[int, int, int]) -> list[str]:
    return ["-".join(match.group(*order)) if match else "" for match in matches]


def _parse(values: list[str], layout: str) -> pd.Series:
    parsed = pd.to_datetime(pd.Series(values, index=values, dtype=object), format=layout, errors="coerce")
    return parsed.dt.tz_localize(None).dt.normalize().astype("datetime64[s]")
