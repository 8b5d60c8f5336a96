"""One finding about a column, and the rows that it is judged by."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting.lines import setting
from tfp_salmonid.errors import InputError

# Enough rows to judge by, and the most labels that are not free text.
MOST_ROWS, MOST_LABELS = 200_000, 200
NAME_SITES = 'name each file\'s site, as in path = { A = "a.csv", B = "b.csv" }'


class Clue(NamedTuple):
    """`finding` completes "it ...". `settings` are the lines that would settle it, and `advice` any other way.

    `init` writes the settings of a clue that is "sure" or "likely". It asks about one that is to "ask" or "doubt", or
    is a "rival". A fit stops at the first and third, warns of the second and fourth and of "warn", and lists a "note".
    """

    header: str
    role: str
    finding: str
    action: Literal["sure", "likely", "ask", "doubt", "rival", "warn", "note"] = "doubt"
    settings: Mapping[str, object] = MappingProxyType({})
    advice: str = ""
    # What to do if the finding is wrong. None for a column that can simply be ignored.
    otherwise: str | None = None
    rows: pd.Index | None = None

    @property
    def remedy(self) -> str:
        return self.advice or "add " + " and ".join(setting(*line) for line in self.settings.items())

    @property
    def alternative(self) -> str:
        return (
            f"If it does not matter, add {setting('ignore', [self.header])}."
            if self.otherwise is None
            else self.otherwise
        )


def mapping(
    header: str, ours: str, finding: str, action: Literal["sure", "likely", "ask", "doubt", "rival"] = "doubt"
) -> Clue:
    return Clue(header, ours, finding, action, {f"columns.{ours}": header})


def question(header: str, role: str, finding: str, advice: str, otherwise: str | None = None) -> Clue:
    """One that no line of a config is sure to settle."""
    return Clue(header, role, finding, "ask", advice=advice, otherwise=otherwise)


class Reads(NamedTuple):
    """Whether the model can read marks, whether it has found some, and whether it could still be given an effort."""

    takes_marks: bool = False
    has_marks: bool = False
    takes_effort: bool = False


class Rows:
    """The rows that `where` keeps. A visit is a site and day, and a haul is one pass of it."""

    def __init__(self, table: Table, reads: Reads) -> None:
        self.reads = reads
        self.table = table = table.keep(pd.Series(np.arange(len(table.cells)) < MOST_ROWS, table.cells.index))
        self.visit = table.groups("site", "date", "occasion")
        self.haul = table.groups("site", "date", "occasion", "pass")
        self.passes, self.length, self.count = (
            table.lenient_numbers(name).reset_index(drop=True) for name in ("pass", "length_mm", "count")
        )
        self.count = self.count.fillna(1)
        self.is_tally = table.is_tally

    @functools.cached_property
    def bout(self) -> np.ndarray:
        """A site's days of one month, which would be taken as one survey."""
        try:
            month = replace(self.table, notes=[]).dates("date").dt.strftime("%Y-%m").astype(object)
        except InputError:
            return self.visit
        return self.table.with_column("date", month).groups("site", "date", "occasion")
