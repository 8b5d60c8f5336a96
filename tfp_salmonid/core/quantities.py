"""The names, keys and units of what a model estimates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfp_salmonid.formulas.rate import Rate

# Variables on their own scales, each with a first axis of draws.
Values = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Quantity:
    """Labels for one array of draws. `keys` are its columns in estimates.csv, and `dims` its names in ArviZ."""

    keys: dict[str, list]
    dims: tuple[str, ...]
    unit: str = ""
    # Which cells go into estimates.csv, and a remark on each; both broadcast over the cells.
    reported: np.ndarray | bool = True
    remark: np.ndarray | str = ""
    # Key columns to write in place of the first key, with a row for each of its labels: site and date for a survey.
    rows: pd.DataFrame | None = None


def variable_labels(
    parameters: Collection[str],
    rates: Collection[Rate],
    units: Mapping[str, str],
    dims: Mapping[str, str] | None = None,
) -> dict[str, Quantity]:
    """Labels of a model's parameters. `dims` renames axes whose names a derived quantity uses for other labels."""
    labels = {name: Quantity({}, (), units.get(name, "")) for name in parameters}
    for rate in rates:
        for variable in rate.predictor.variables:
            keys = {dim: (rate.grid.dims | rate.coords)[dim] for dim in variable.dims}
            names = tuple((dims or {}).get(dim, dim) for dim in variable.dims)
            labels[variable.name] = Quantity(keys, names, units.get(variable.name, ""), not variable.scale)
    return labels


def interval(draws: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """The columns `lower` and `upper`, from a first axis of draws."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {f"{prefix}lower": lower, f"{prefix}upper": upper}


def join_remarks(*remarks: ArrayLike) -> np.ndarray:
    """Cell by cell, as they broadcast."""
    return np.vectorize(lambda *parts: "; ".join(filter(None, parts)), otypes=[object])(*remarks)


class Step(NamedTuple):
    """A change in one of the model's own quantities, from its centre and by so many `sds`; all by stratum, or none."""

    start: float | np.ndarray
    end: float | np.ndarray
    sds: float | np.ndarray
    unit: str


def change_row(keys: Mapping[str, object], before: np.ndarray, after: np.ndarray, is_ratio: bool = False) -> dict:
    """A row of effect_changes.csv, from draws of a response at two values of a covariate."""
    names = "rate", "covariate", "response", "series", "start", "end", "covariate_unit", "level"
    # Medians of skewed draws need not agree with each other, so `after` is worked out from the median change.
    start, ratio = np.median(before), after / before if is_ratio else np.nan * before
    end = start * np.median(ratio) if is_ratio else start + np.median(after - before)
    row = dict.fromkeys(names, np.nan) | dict(keys) | {"before": start, "after": end}
    row |= {"mean": np.mean(after - before), "median": end - start} | interval(after - before)
    percents = np.quantile(100 * (ratio - 1), [0.5, 0.025, 0.975])
    return row | dict(zip(("percent", "percent_lower", "percent_upper"), percents, strict=True))


def with_effects(
    draws: Values, quantities: Mapping[str, Quantity], rates: Mapping[str, Rate], masks: Mapping[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, Quantity]]:
    """Gather the rates' coefficients into one quantity, `effect`, and drop all that is switched off."""
    draws, terms, parts = dict(draws), [], []
    for name, rate in rates.items():
        for part in rate.predictor.random:
            if part.switch and not masks[part.switch]:
                for variable in part.variables:
                    del draws[variable.name]
        if rate.predictor.effect:
            on = masks[f"{name}_mask"] > 0
            terms += [label for label, kept in zip(rate.coords[f"{name}_term"], on, strict=True) if kept]
            parts.append(draws.pop(rate.predictor.effect.name)[:, on])
    labels = {name: quantity for name, quantity in quantities.items() if name in draws}
    if not terms:
        return draws, labels
    effect = Quantity({"term": terms}, ("term",), "link scale per sd")
    return {"effect": np.concatenate(parts, axis=1)} | draws, {"effect": effect} | labels
