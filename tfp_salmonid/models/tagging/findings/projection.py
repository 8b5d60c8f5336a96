"""A periodic integral projection of one year: annual survival, and its sensitivity to each season's weather."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.likelihood.vital import POINTS, WEIGHTS, Vital, expit, line, mapped

PATHS = ("survival", "growth")
_NUDGE = 1e-5
# The season and stage of each of a year's intervals.
Year = list[tuple[int, int]]


def years(design: TaggingDesign) -> list[Year]:
    """One for each stage, or none without a full cycle of seasons.

    First-year fish start in the season when most are tagged, and the others with the growth year.
    """
    calendar, rows, count = design.calendar, design.captures, len(design.calendar.seasons)
    if not calendar.is_cyclic or design.shape[0] < count:
        return []
    first = int(calendar.season_of[1:][calendar.ageing][0])
    older = [((first + step) % count, len(design.stages) - 1) for step in range(count)]
    if len(design.stages) == 1:
        return [older]
    tagged = rows[~rows["fish"].duplicated() & (rows["g"] == 0)]
    late = (int(np.bincount(calendar.season_of[tagged["t"]]).argmax()) - first) % count
    return [[(season, 0) for season, _ in older[late:]] + older[:late], older]


def project(
    vital: Vital, year: Year, lengths: np.ndarray, series: Sequence[str], data: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Annual survival [draws, site], and its slope [draws, season, site, series, path] in each series.

    `vital` is by [draws, season, site, stage]. Fish start with `lengths` [site, fish], and may move.
    """
    shape = len(year), len(series), len(PATHS)
    # The first variant is a year of average weather. Each other one nudges one series in one season, on one path.
    nudges = _NUDGE * np.eye(1 + math.prod(shape))[:, 1:].reshape(1 + math.prod(shape), *shape)
    middle, half = data["node_frame"]
    powers, alive = None, np.ones(())
    for step, (season, stage) in reversed(list(enumerate(year))):
        now = mapped(
            vital._replace(movement=vital.spread), lambda array, at=(season, stage): array[:, at[0], :, at[1], None]
        )
        length = lengths if step == 0 else data["nodes"]
        survival, growth = (
            line(rate, {name: nudges[:, season, place, path, None, None, None] for place, name in enumerate(series)})
            for path, rate in enumerate((now.survival, now.growth))
        )
        alive = expit(survival[0] + survival[1] * length) + np.zeros((len(nudges), 1, 1, 1))
        if powers is not None:
            moved = np.moveaxis(vital.movement[:, season] @ powers, -1, 0)[..., None]
            mean = length + growth[0] + growth[1] * length
            points = [(mean + point * now.spread - middle) / half for point in POINTS]
            values = [np.polynomial.polynomial.polyval(x / np.sqrt(1 + x * x), moved, False) for x in points]
            alive = alive * sum(weight * value for weight, value in zip(WEIGHTS, values, strict=True))
        powers = alive @ data["to_powers"].T if step else None
    annual = alive.mean(axis=-1)
    slopes = ((annual[1:] - annual[0]) / _NUDGE).reshape(*shape, *annual.shape[1:])
    return annual[0], slopes.transpose(3, 0, 4, 1, 2)
