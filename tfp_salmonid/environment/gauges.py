"""Water temperature as a straight line in air temperature, from monthly means at a gauge."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

MIN_MONTHS, MIN_DAYS, MIN_RANGE_C = 6, 20, 4.0


@dataclass(frozen=True)
class Line:
    slope: float
    intercept: float

    def __call__(self, air: pd.Series) -> pd.Series:
        """Running water does not go below freezing."""
        return (self.intercept + self.slope * air).clip(lower=0)

    def __str__(self) -> str:
        return f"{self.intercept:.1f} + {self.slope:.2f} x air"


def monthly_means(air: pd.Series, water: pd.Series) -> pd.DataFrame:
    """Both means are over the same days."""
    days = pd.DataFrame({"air": air, "water": water.reindex(air.index)}).dropna()
    months = days.groupby(days.index.to_period("M"))
    return months.mean()[months.size() >= MIN_DAYS]


def fit_line(months: pd.DataFrame) -> Line | None:
    """None if the months cannot give a rising line. Frozen ones would flatten it, so they count only at need."""
    for usable in (months[months["air"] > 0], months):
        if len(usable) >= MIN_MONTHS and np.ptp(usable["air"].to_numpy()) >= MIN_RANGE_C:
            line = Line(*np.polyfit(usable["air"], usable["water"], 1))
            return line if line.slope > 0.05 else None
    return None


def errors_left_out(months: pd.DataFrame) -> list[float]:
    """Each month's error under a line fitted without its year, or without that month in a short record."""
    for group in (months.index.year, np.arange(len(months))):
        folds = [(months[group == label], fit_line(months[group != label])) for label in np.unique(group)]
        if all(line for _, line in folds):
            break
    return [error for held, line in folds if line for error in held["water"] - line(held["air"])]
