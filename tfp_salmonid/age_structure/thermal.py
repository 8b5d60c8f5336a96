"""Thermal time: sums of X(T) from emergence to the survey, from New Year to the survey, and after the survey.

With `fry_missed`, the first is negative where fry emerge after the survey.

A fit takes the sums ahead, and interpolates only the day of emergence. Where the temperature limits are estimated,
it sums each term of X's cosine series ahead, so that a gradient need not visit every day of the study.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.options import Options
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components import growth

DAYS = np.arange(1.0, 367.0)
# The terms of the series, the temperatures from which they are found, and the days between the knots of their table.
# These keep every sum within a few parts in a thousand of the exact one.
_TERMS, _NODES, _SERIES_STEP = 40, 512, 8
_RIDGE = 0.02


def tables(options: Options, celsius: np.ndarray, daily: np.ndarray, survey_day: np.ndarray) -> dict[str, np.ndarray]:
    """`celsius` and `daily`, which is X(T) at the options' limits, are by [site, year, day]."""
    is_before = survey_day[..., None] >= DAYS
    found = _sums("thermal", options, 1, daily[..., None], is_before)
    found = {name: sums[..., 0] for name, sums in found.items()}
    if not options.estimate_temperatures:
        return found
    lowest, span = np.nanmin(celsius) - 0.5, np.nanmax(celsius) - np.nanmin(celsius) + 1
    by_site = [
        _sums("series", options, _SERIES_STEP, np.nan_to_num(_cosines((own - lowest) / span)), before)
        for own, before in zip(celsius[:, None], is_before[:, None], strict=True)
    ]
    found |= {name: np.concatenate([sums[name] for sums in by_site]) for name in by_site[0]}
    found["series_by_calendar_year"] = _by_calendar_year(found["thermal_before"], found["thermal_after"])
    return found | {"series_celsius": lowest + span * _nodes()}


def _by_calendar_year(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """[site, year, year]: from a change in log growth since each year's last survey to one in each calendar year's.

    Where half of growth follows the survey, years that go up and down in turn change nothing. Hence the ridge.
    """
    same = np.eye(before.shape[1])
    last_year = same[np.arange(-1, len(same) - 1).clip(0)]
    shares = (before[..., None] + 1) * same + after[:, None] * last_year
    shares /= shares.sum(axis=-1, keepdims=True)
    return np.linalg.solve(shares.mT @ shares + _RIDGE * same, shares.mT)


def _nodes() -> np.ndarray:
    return (np.arange(_NODES) + 0.5) / _NODES


def _cosines(place: np.ndarray) -> np.ndarray:
    """Orthonormal on (0, 1)."""
    order = np.arange(_TERMS)
    return np.cos(np.pi * place[..., None] * order) * np.sqrt(1 + (order > 0))


def _sums(name: str, options: Options, step: int, terms: np.ndarray, is_before: np.ndarray) -> dict[str, np.ndarray]:
    """Of `terms` [site, year, day, term]. Those of fry start at each knot, and come with a slope for interpolation."""
    width, before = options.emergence_width, terms * is_before[..., None]
    after, lived = (terms - before).sum(axis=-2), terms if options.fry_missed else before
    knots = options.emergence_day + np.arange(-width, width + step, step)
    out = growth.emerged(tf.constant(DAYS), knots[:, None]).numpy()
    grown = out @ lived - after[..., None, :] * bool(options.fry_missed)
    as_fry = np.stack([grown, (step * out * (out - 1) / growth.EMERGENCE_SCALE_DAYS) @ lived], axis=-2)
    return {
        f"{name}_as_fry": as_fry.reshape(-1, *as_fry.shape[2:]),
        f"{name}_before": before.sum(axis=-2),
        f"{name}_after": after,
    }


def thermal_time(model: Any, values: Tensors, data: AgeInputs, at_options: bool = False) -> tuple[tf.Tensor, ...]:
    """By [..., sites, years], at the estimated temperature limits or `at_options`.

    A prediction has no tables, since each of its draws has temperatures of its own.
    """
    emergence, options = model.emergence_day(values, data), model.options
    if "thermal_as_fry" not in data:
        daily, day = model.suitability(values, data), tf.constant(DAYS, emergence.dtype)
        before = daily * tf.cast(day <= data["survey_day"][..., None], day.dtype)
        out = growth.emerged(day, emergence[..., None])
        as_fry = before * out - (daily - before) * (1 - out) * float(bool(options.fry_missed))
        return tf.reduce_sum(as_fry, -1), tf.reduce_sum(before, -1), tf.reduce_sum(daily - before, -1)
    position = tf.reshape(emergence, [*emergence.shape[:-2], -1]) - (options.emergence_day - options.emergence_width)
    if at_options or not options.estimate_temperatures:
        as_fry = tf.reshape(growth.interpolate(data["thermal_as_fry"], position), emergence.shape)
        return as_fry, data["thermal_before"], data["thermal_after"]
    at_nodes = growth.suitability(data["series_celsius"], *model.temperature_limits(values, 1))
    series = tf.tensordot(at_nodes, tf.constant(_cosines(_nodes()) / _NODES, at_nodes.dtype), 1)
    as_fry = tf.reshape(growth.interpolate(data["series_as_fry"], position / _SERIES_STEP, series), emergence.shape)
    before, after = (tf.tensordot(series, sums, [[-1], [-1]]) for sums in (data["series_before"], data["series_after"]))
    return as_fry, before, after
