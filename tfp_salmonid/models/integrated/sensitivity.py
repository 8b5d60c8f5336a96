"""How population growth answers to each vital rate, and to each covariate through them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.core.quantities import Values, interval
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.models.integrated.data import IntegratedDesign
from tfp_salmonid.models.integrated.demography import Lives
from tfp_salmonid.models.integrated.model import Integrated

_STEP = 1e-3
_NOT_COVARIATES = ("site", "year", "age")


def sensitivities(
    design: IntegratedDesign, joint: Integrated, lives: Lives, values: Values, data: Values
) -> pd.DataFrame:
    """A row for each site and rate, by age; and for each site and covariate."""
    options, matrix = design.options, lives.leslie()
    growth, elasticity = matrix.growth()[..., None], matrix.elasticities()
    staying = lives.mean(lives.staying)
    arrived = 1 - staying / lives.mean(lives.apparent)
    arrived *= data.get("is_tagged_age", 0)
    # On each rate's link scale, by age.
    on_link = {
        "survival": elasticity.survival,
        "immigration": elasticity.survival * arrived,
        "recruitment": elasticity.fertility.sum(axis=-1, keepdims=True),
        "growth": _through_eggs(joint, lives, elasticity.fertility, values, data),
    }
    # A log link makes those elasticities. A sensitivity is for one unit of the rate itself.
    parts: list[tuple[str, np.ndarray, np.ndarray | None]] = [
        (
            "survival",
            on_link["survival"],
            growth * on_link["survival"] / np.where(arrived > 0, staying, matrix.survival),
        ),
        ("growth", on_link["growth"], None),
        ("recruitment", on_link["recruitment"], None),
    ]
    if design.has_tags:
        sensitivity = elasticity.survival / (1 - arrived) * data["is_tagged_age"]
        parts.insert(1, ("immigration", sensitivity * arrived, growth * sensitivity))
    rows = []
    for name, *by_age in parts:
        pooled: list[Any] = [
            None if part is None else options.by_group(part) if part.shape[-1] > 1 else part for part in by_age
        ]
        for age in range(np.shape(pooled[0])[-1]):
            if np.any(np.take(pooled[0], age, -1)):
                draws = [None if part is None else part[..., age] for part in pooled]
                rows.append(_rows(design, "rate", name, age if name != "recruitment" else None, *draws))
    by_covariate: dict[str, Any] = {}
    for name in set(on_link) & set(design.rates):
        for covariate, change in _changes(design.rates[name], values, data, on_link[name].shape[-1]):
            by_covariate[covariate] = by_covariate.get(covariate, 0) + (on_link[name] * change).sum(axis=-1)
    for covariate, change in sorted(by_covariate.items()):
        rows.append(_rows(design, "covariate", covariate, None, change, growth[..., 0] * change))
    return pd.concat(rows, ignore_index=True).astype({"age": "Int64"})


def _through_eggs(joint: Integrated, lives: Lives, elasticity: np.ndarray, values: Values, data: Values) -> np.ndarray:
    """Faster growth at one age makes a fish longer at every later one, and so it lays more."""
    eggs = (lives.at_start(lives.density * lives.eggs_at(lives.length * factor)) for factor in (1, np.exp(_STEP)))
    by_length = np.diff(np.log(np.stack(list(eggs)) + 1e-300), axis=0)[0]
    values, data = as_tensors((dict(values), dict(data)))
    law, at_emergence = joint.law(values, data, 2), joint.emergence_length(values, data, 2)
    length = lives.at_start(lives.density * lives.length) / lives.at_start(lives.density)
    size, longer = (law.size(tf.constant(length * factor)).numpy() for factor in (1, np.exp(_STEP)))
    gained = np.diff(size, prepend=law.size(at_emergence).numpy() + 0 * size[..., :1])
    return gained * np.cumsum((elasticity * by_length / (longer - size))[..., ::-1], -1)[..., ::-1]


def _changes(rate: Rate, values: Values, data: Values, ages: int) -> Iterator[tuple[str, np.ndarray]]:
    """For each numeric covariate, the change [draw, site, age] in a rate's link for one sd more of it."""
    if not rate.columns:
        return
    frame, observed = rate.grid.frame, rate.grid.observed.reshape(*rate.grid.shape[:2], -1)
    columns = [(at, own) for at, own in enumerate(rate.columns) if data[f"{rate.name}_mask"][at] and not own.state]
    for name in dict.fromkeys(name for _, column in columns for name in column.term.variables):
        if name in _NOT_COVARIATES or not pd.api.types.is_numeric_dtype(frame[name]):
            continue
        cells = {key: frame[key].to_numpy() for key in frame}
        cells[name] = cells[name] + _STEP * frame.loc[rate.grid.observed, name].std(ddof=0)
        slopes, places = [], []
        for at, column in columns:
            if name in column.term.variables and not any(factor.categorical for factor in column.term.factors):
                slope = ((column.coding(cells)[column.label] - column.values) / _STEP).reshape(observed.shape)
                by_age = (slope * observed).sum(axis=1) / observed.sum(axis=1)
                slopes.append(by_age[:, np.arange(ages).clip(max=by_age.shape[1] - 1)])
                places.append(at)
        if slopes:
            yield name, np.tensordot(values[f"{rate.name}_effect"][:, places], np.stack(slopes), 1)


def _rows(design: IntegratedDesign, kind: str, name: str, age: int | None, *draws: np.ndarray | None) -> pd.DataFrame:
    table = pd.DataFrame({"site": design.sites, "kind": kind, "name": name, "age": age})
    for column, own in zip(("elasticity", "sensitivity"), draws, strict=True):
        if own is not None:
            table = table.assign(**{column: own.mean(axis=0)}, **interval(own, f"{column}_"))
    return table
