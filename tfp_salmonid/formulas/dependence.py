"""The levels at which a covariate varies, and the random effects that a rate therefore needs.

Fish of one year share much that nobody measured, and so do those of one site. A covariate that they also share will
take the credit, unless the rate has a random effect at that level.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.formulas.columns import Column
from tfp_salmonid.formulas.grid import Grid, codes
from tfp_salmonid.formulas.terms.levels import Levels
from tfp_salmonid.formulas.terms.random import Random
from tfp_salmonid.formulas.terms.term import Term
from tfp_salmonid.formulas.terms.yearly import Swings, Trend

KEYS = ("site", "year", "occasion")
# A covariate varies much at a level if noise there could multiply its effect's variance by this: Kish's design effect.
_DESIGN_EFFECT = 1.75
# Or, where most groups have a single survey, if so much of its variance lies between groups.
_NEARLY_ALL = 0.9
_NEGLIGIBLE, _PERSISTENT = 1e-6, 0.2
_YEARS_FOR_TREND, _YEARS_FOR_SMOOTH = 4, 6


class Need(NamedTuple):
    """`by_stratum` if the covariate's effect differs between ages, stages or groups. A need that is not `pressing`
    makes a better model, but can be left out without inventing effects."""

    group: tuple[str, ...]
    kind: type[Random] = Levels
    by_stratum: bool = False
    pressing: bool = True


class Parts(NamedTuple):
    """A covariate in each cell, less its mean: what is common to a site, what is common to a time, and the rest."""

    site: np.ndarray
    time: np.ndarray
    local: np.ndarray


def decompose(values: np.ndarray, site: np.ndarray, time: np.ndarray) -> Parts:
    """By least squares, since not every site is fished every time. `site` and `time` number the groups."""
    values = values - values.mean()
    # Where the layout cannot tell the two apart, the credit goes to one that explains all, or else has fewer groups.
    is_swapped = len(set(site)) < len(set(time))
    if np.allclose(values, _means(values, site)) != np.allclose(values, _means(values, time)):
        is_swapped = np.allclose(values, _means(values, site))
    first, second = (site, time) if is_swapped else (time, site)
    of_second = np.zeros(len(values))
    for _ in range(30):
        of_first = _means(values - of_second, first)
        of_second = _means(values - of_first, second)
    of_site, of_time = (of_first, of_second) if is_swapped else (of_second, of_first)
    return Parts(of_site, of_time, values - of_site - of_time)


class Variation:
    """How one column of a rate varies. `shares` has its share of variance at each level where that is much."""

    def __init__(self, column: Column, grid: Grid) -> None:
        term, self._grid = column.term, grid
        names = covariates(term, grid)
        self._is_trend = names == {"year"}
        self._by_stratum = grid.stratum in term.variables
        # The model's own density varies at every level, by amounts that only a fit can tell.
        self._is_unknown = not names <= set(grid.frame)
        # The grid has only rough values of a quantity of the model's own, without what is local to a site.
        self._is_local = "site" in term.variables or bool(names & set((column.state or "").split(":")))
        self._cells, values = _one_stratum(column, grid)
        self._time = "occasion" if "occasion" in self._cells else "year"
        self._codes = {key: codes(self._cells, key) for key in KEYS}
        self._values = values - values.mean()
        self._parts = decompose(values, self._codes["site"], self._codes[self._time])
        self.shares = {key: share for key in KEYS if self._codes[key].any() and (share := self._share(key))}
        self.needs = list(self._needs())

    def _needs(self) -> Iterator[Need]:
        cells, by, time = self._cells, self._by_stratum, self._time
        for key in self.shares:
            yield Need((key,), by_stratum=by and key in ("site", time))
        years = cells["year"].nunique() if "year" in cells else 0
        if time in self.shares and not self._is_trend:
            pressing = self._is_unknown or self._persistence(self._parts.time, ()) > _PERSISTENT
            if years >= _YEARS_FOR_SMOOTH:
                yield Need(("year",), Swings, by and time == "year", pressing)
            if years >= _YEARS_FOR_TREND:
                yield Need(("year",), Trend, by and time == "year", pressing)
        if not (self._codes["site"].any() and self._codes[time].any()):
            return
        varies_locally = self._is_some(self._parts.local)
        if varies_locally or self._is_local:
            yield Need(("survey",) if "survey" in cells else ("site", time), by_stratum=by)
        if varies_locally and "survey" in cells and _spread(self._parts.local, codes(cells, "site", time))[1]:
            yield Need(("site", time), by_stratum=by)
        is_persistent = varies_locally and self._persistence(self._parts.local, ("site",)) > _PERSISTENT
        if is_persistent and years >= _YEARS_FOR_SMOOTH:
            yield Need(("site", "year"), Swings)

    def _is_some(self, part: np.ndarray) -> bool:
        return bool(np.sum(part**2) > _NEGLIGIBLE * np.sum(self._values**2))

    def _share(self, key: str) -> float:
        """Once the other level has its random effect, the estimate rests on what is left, so that is tested too."""
        if self._is_unknown:
            return 0.0 if key == "year" and self._time != key else 1 / len(KEYS)
        groups, other = self._codes[key], self._parts.time if key == "site" else self._parts.site
        if not self._is_some(self._values):
            return 0.0
        share, tested = _spread(self._values, groups)[0], [self._values, self._values - other]
        if key == "year" and self._time != key:
            # A year's occasions are its replicates, however many sites were fished on each.
            firsts = np.unique(self._codes["occasion"], return_index=True)[1]
            groups, tested = groups[firsts], [self._parts.time[firsts]]
        spreads = [_spread(values, groups) for values in tested if self._is_some(values)]
        return max(share, _NEGLIGIBLE) * any(is_much or between > _NEARLY_ALL for between, is_much in spreads)

    def _persistence(self, part: np.ndarray, within: tuple[str, ...]) -> float:
        """The correlation of one year with the next."""
        year = self._cells["year"].to_numpy(int)
        owner, year = codes(self._cells, *within), year - year.min()
        yearly = np.full((owner.max() + 1, year.max() + 1), np.nan)
        yearly[owner, year] = _means(part, owner * yearly.shape[1] + year)
        paired = ~np.isnan(yearly[:, :-1] * yearly[:, 1:])
        earlier, later = yearly[:, :-1][paired], yearly[:, 1:][paired]
        if len(earlier) < _YEARS_FOR_TREND - 1 or not self._is_some(earlier):
            return 0.0
        return float(np.mean(earlier * later) / np.nanmean(yearly**2))


def covariates(term: Term, grid: Grid) -> set[str]:
    """The names in a term, other than those that only say which site, season or age a cell is."""
    names = {name for factor in term.factors for name in factor.variables}
    stepped = {factor.variables[0] for factor in term.factors if factor.categorical} & {"year"}
    return names - {"site", "season", *grid.structure, *set(grid.dims) - {"year"}, *stepped}


def _one_stratum(column: Column, grid: Grid) -> tuple[pd.DataFrame, np.ndarray]:
    """The observed cells of the age or stage in which the column varies most, with its values."""
    states = [name for name in (column.state or "").split(":") if name in grid.frame]
    values = replace(column, state=":".join(states)).rough(grid)
    cells, values = grid.frame[grid.observed].filter([*KEYS, "survey"]), values[grid.observed]
    strata = grid.shape[-1] if grid.stratum else 1
    widest = slice(int(values.reshape(-1, strata).var(axis=0).argmax()), None, strata)
    return cells.iloc[widest], values[widest]


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]


def _spread(values: np.ndarray, groups: np.ndarray) -> tuple[float, bool]:
    """The share of the variance that lies between groups, and whether the design effect is large."""
    values = values - values.mean()
    total = max(np.sum(values**2), np.finfo(float).tiny)
    design_effect = np.sum(np.bincount(groups, values) ** 2) / total
    return float(np.sum(_means(values, groups) ** 2) / total), bool(design_effect >= _DESIGN_EFFECT)
