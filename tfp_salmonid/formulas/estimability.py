"""What a study's layout cannot tell about its rates, whatever was caught."""

from collections.abc import Iterator, Mapping

import numpy as np

from tfp_salmonid.errors import listing
from tfp_salmonid.formulas.rate import Rate

_FEW = 5


def unestimable(rates: Mapping[str, Rate]) -> list[str]:
    return [*_few_levels(rates), *(note for rate in rates.values() for note in _confounded(rate))]


def _few_levels(rates: Mapping[str, Rate]) -> Iterator[str]:
    for key in ("site", "year"):
        levels = {
            name: rate.grid.frame.loc[rate.grid.observed, key].nunique()
            for name, rate in rates.items()
            if key in rate.grid.frame
        }
        number = max(levels.values(), default=0)
        varying = [name for name in levels if any(tuple(term.group) == (key,) for term in rates[name].random)]
        if number == 1:
            yield f"There is one {key}, so the data cannot tell how rates vary between {key}s, nor speak for others."
        elif number < _FEW and varying:
            yield f"With {number} {key}s, the sd between {key}s rests largely on its prior, for {listing(varying, 10)}."


def _confounded(rate: Rate) -> Iterator[str]:
    """Terms of the formula itself. Screening has its own guard against candidates that go together."""
    grid = rate.grid
    columns = [column for column in rate.columns if column.term in rate.terms and not column.state]
    if not columns:
        return
    values = np.column_stack([np.ones(len(grid.frame)), *(column.values for column in columns)])[grid.observed]
    labels = np.array([rate.full_name(column.label) for column in columns])
    strengths, directions = np.linalg.eigh(values.T @ values / len(values))
    tied = (np.abs(directions[1:, strengths < 1e-9]) > 1e-4).any(axis=1)
    if tied.any():
        yield (
            f"The data cannot separate the effects {listing(labels[tied])}, since one follows from the others: "
            f"they rest on their priors. Remove one from formulas.{rate.name}."
        )
        return
    for key in ("site", "year"):
        if key not in grid.frame or not any(tuple(term.group) == (key,) for term in rate.random):
            continue
        _, first, level = np.unique(grid.frame.loc[grid.observed, key], return_index=True, return_inverse=True)
        alone = np.isclose(values, values[first][level]).all(axis=0)[1:]
        if alone.any() and len(first) - alone.sum() < 3:
            yield (
                f"With {len(first)} {key}s, the data can hardly tell {listing(labels[alone])} from any other "
                f"difference between {key}s. More {key}s are needed."
            )
