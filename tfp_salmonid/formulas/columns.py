"""Terms to standardised columns on a grid of cells."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError
from tfp_salmonid.errors import InputError, counted, listing
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.terms.term import Factor, Term

MAX_MISSING_SHARE = 0.25
MAX_LEVELS = 200
MEAN_USED = "its mean was used."
# Values that differ by less are one, as 0.1 + 0.2 and 0.3 are, even after a trip through single precision.
_ROUNDING = 2e-7
# Covariates by name, as arrays that broadcast together.
Cells = Mapping[str, np.ndarray]
# Gives columns by label for any cells, with the centres, scales and levels of the grid that it was made from.
# A term's also takes one of its factors to leave out of the product.
Coding = Callable[..., dict[str, np.ndarray]]


@dataclass(frozen=True)
class Column:
    """`state` names a quantity of the model's own that multiplies the column, or a product of them as `a:b`."""

    label: str
    term: Term
    values: np.ndarray
    state: str | None
    coding: Coding

    def rough(self, grid: Grid) -> np.ndarray:
        """Its values, with the grid's rough ones standing in for the model's own quantities, or else 0."""
        values = self.values
        for name in self.state.split(":") if self.state else ():
            if name not in grid.frame:
                return np.zeros(len(values))
            known = grid.frame.loc[grid.observed, name]
            values = values * ((grid.frame[name] - known.mean()) / known.std(ddof=0)).fillna(0).to_numpy()
        return values


def term_columns(
    term: Term, others: Sequence[Term], grid: Grid, state: Collection[str], key: str, notes: list[str]
) -> list[Column]:
    """Each numeric factor has mean 0 and sd 1, and an interaction is their product."""
    own = [factor for factor in term.factors if set(factor.variables) & set(state)]
    if not all(factor.is_plain for factor in own):
        raise ConfigError(f"{key}: in '{term.label}', use the model's own quantities ({listing(state)}) untransformed.")
    present = {other.key for other in others}
    parts: list[Coding] = []
    for factor in term.factors:
        # As in R: a factor keeps all its levels when the term without it is not in the formula.
        rest = Term(tuple(other for other in term.factors if other != factor))
        every_level = bool(rest.factors) and rest.key not in present
        parts.append(_ones(factor) if factor in own else _factor_coding(factor, grid, every_level, key, notes))

    def coding(cells: Cells, without: Factor | None = None) -> dict[str, np.ndarray]:
        each = [
            (_ones(factor) if factor == without else part)(cells)
            for factor, part in zip(term.factors, parts, strict=True)
        ]
        return {
            ":".join(label for label, _ in combination): reduce(np.multiply, [values for _, values in combination])
            for combination in itertools.product(*(own.items() for own in each))
        }

    fitted = coding({name: grid.frame[name].to_numpy() for name in term.variables if name in grid.frame})
    states = ":".join(sorted(factor.variables[0] for factor in own)) or None
    return [Column(label, term, values * np.ones(len(grid.frame)), states, coding) for label, values in fitted.items()]


def measured(factor: Factor, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """A numeric factor's value in each cell, missing in a gap, and the sd of its error; both standardised."""
    frame, error = grid.frame, factor.error or 0.0
    with np.errstate(all="ignore"):
        values = factor.evaluate({name: frame[name].to_numpy(float) for name in factor.variables})
    errors = (
        pd.to_numeric(frame[error], errors="coerce").to_numpy(float)
        if isinstance(error, str)
        else np.full(len(frame), error)
    )
    if (bad := ~np.isnan(values) & ~(errors >= 0) & grid.observed).any():
        raise InputError(
            f"{grid.source}, column '{error}': {factor.label} needs an sd of 0 or more at "
            f"{listing(grid.name_cells(bad))}. Supply it."
        )
    seen = values[grid.observed & ~np.isnan(values)]
    return (values - seen.mean()) / seen.std(), np.nan_to_num(errors).clip(0) / seen.std()


def _ones(factor: Factor) -> Coding:
    return lambda cells: {factor.label: np.ones(())}


def _factor_coding(factor: Factor, grid: Grid, every_level: bool, key: str, notes: list[str]) -> Coding:
    inputs = grid.frame[list(factor.variables)]
    known = inputs.notna().all(axis="columns").to_numpy()
    _report_missing(factor, grid, known, notes)
    words = [name for name in inputs if not pd.api.types.is_numeric_dtype(inputs[name])]
    if words and not (factor.is_plain or factor.categorical):
        raise ConfigError(f"{key}: '{words[0]}' holds words, so {factor.label} cannot be taken. Use it plain.")

    def read(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        arrays = {name: np.asarray(cells[name], object if words else float) for name in factor.variables}
        with np.errstate(all="ignore"):
            return factor.evaluate(arrays), reduce(np.logical_and, map(pd.notna, arrays.values()))

    values, _ = read({name: inputs[name].to_numpy() for name in factor.variables})
    basis = grid.observed & known
    if not words and (broken := known & ~np.isfinite(values)).any():
        raise InputError(
            f"{grid.source}, column '{factor.variables[0]}': {factor.label} is not a finite number at "
            f"{listing(grid.name_cells(broken))}. Correct the values, or change {key}."
        )
    levels = sorted(set(values[basis]))
    if not words and levels and np.isclose(levels[0], levels[-1], rtol=_ROUNDING, atol=0):
        levels = levels[:1]
    if len(levels) <= factor.degree:
        few = (
            f"is constant, at {levels[0]:{'' if words else 'g'}},"
            if len(levels) == 1
            else f"has only {len(levels)} values"
        )
        raise InputError(
            f"{grid.source}, column '{factor.variables[0]}': {factor.label} {few} "
            f"over the {grid.noun}s, so its effect cannot be estimated. Remove it from {key}."
        )
    if words or factor.categorical:
        if len(levels) > MAX_LEVELS:
            raise ConfigError(f"{key}: {factor.label} has over {MAX_LEVELS} levels. Use it as a random effect.")
        seen, first = set(values[known]), 0 if every_level else 1
        shares = {level: np.mean(values[basis] == level) for level in levels[first:]}

        def dummies(cells: Cells) -> dict[str, np.ndarray]:
            values, known = read(cells)
            if strange := sorted(set(pd.unique(values[known])) - seen):
                raise InputError(
                    f"{key}: the fit has no effect of {factor.label} for {listing(strange, 3)}, only for "
                    f"{listing(levels)}. Use one of those, or fit it as a random effect: (1 | {factor.variables[0]})."
                )
            return {
                f"{factor.label}[{level if words else format(level, 'g')}]": np.where(known, values == level, share)
                - share * first
                for level, share in shares.items()
            }

        return dummies
    centre, scale = values[basis].mean(), values[basis].std()
    triangle = np.linalg.qr(np.vander((values[basis] - centre) / scale, factor.degree + 1, increasing=True)).R
    to_orthogonal = np.linalg.inv(triangle) * np.sign(np.diag(triangle)) * np.sqrt(basis.sum())

    def standardised(cells: Cells) -> dict[str, np.ndarray]:
        values, known = read(cells)
        if not np.isfinite(values[known]).all():
            raise InputError(f"{key}: {factor.label} is not a finite number at some of the new values. Change them.")
        standard = np.where(known, (values - centre) / scale, 0.0)
        if factor.degree == 1:
            return {factor.label: standard}
        orthogonal = standard[..., None] ** np.arange(factor.degree + 1) @ to_orthogonal
        return {f"{factor.label}[{power}]": orthogonal[..., power] * known for power in range(1, factor.degree + 1)}

    return standardised


def _report_missing(factor: Factor, grid: Grid, known: np.ndarray, notes: list[str]) -> None:
    absent = grid.name_cells(grid.observed & ~known)
    names = listing(f"'{name}'" for name in factor.variables)
    if np.mean(~known[grid.observed]) > MAX_MISSING_SHARE:
        raise InputError(
            f"{grid.source}, column {names}: no value for {counted(len(absent), grid.noun)} ({listing(absent)}), "
            f"over the limit of {MAX_MISSING_SHARE:.0%}. Supply the values, or remove the term."
        )
    unsurveyed = len(grid.name_cells(~grid.observed & ~known))
    places = [f"{counted(len(absent), grid.noun)} ({listing(absent, 4)})"] if absent else []
    places += [f"{counted(unsurveyed, 'site-year')} before or between surveys"] if unsurveyed else []
    if places and (note := f"Covariate {names} is missing for {' and '.join(places)}; {MEAN_USED}") not in notes:
        notes.append(note)
