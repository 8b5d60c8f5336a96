"""Starting values, from the fish that were caught on consecutive occasions."""

import numpy as np
import pandas as pd

from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.models.tagging.data import TaggingDesign


def start_values(design: TaggingDesign) -> dict[str, np.ndarray]:
    rows = design.captures
    after = rows.groupby("fish")[["t", "s", "length_mm"]].shift(-1)
    gap, is_open = after["t"] - rows["t"], rows["t"] < rows["horizon"]
    # Of the fish known to have lived through the next occasion, the share caught on it.
    capture = np.clip(((gap == 1).sum() + 1) / (gap.sum() + 2), 0.05, 0.9)
    returned = np.clip(gap.notna().sum() / max(is_open.sum(), 1), 0.02, 0.95)
    survival = np.clip(returned / (capture + returned * (1 - capture)), 0.1, 0.9)
    cells: dict[str, np.ndarray | float] = {
        "survival": np.log(survival / (1 - survival)),
        "capture": np.log(capture / (1 - capture)),
    }
    if "movement" in design.rates:
        moves = np.ones(design.allowed.shape) / 2
        np.add.at(moves, (rows["s"][gap == 1], after["s"][gap == 1].astype(int)), 1)
        odds = np.log(moves / np.diag(moves)[:, None])
        possible = design.allowed & ~np.eye(len(moves), dtype=bool)
        odds, destinations = np.where(possible, odds, odds[possible].mean()), design.links.destinations
        cells["movement"] = odds if destinations is None else np.take_along_axis(odds, destinations, 1)
    if design.has_lengths:
        pairs = rows.assign(gain=(after["length_mm"] - rows["length_mm"]) / gap).dropna(subset="gain")
        pairs = pairs[gap[pairs.index] == 1] if (gap[pairs.index] == 1).sum() >= 20 else pairs
        cells["growth"] = _smoothed(design, pairs, pairs["gain"], 10.0)
        residual = pairs["gain"] - np.asarray(cells["growth"])[pairs["t"], pairs["s"], pairs["g"]]
        cells["spread"] = np.log(_smoothed(design, pairs, residual**2 + 1, 25.0)) / 2
    return {key: value for name, rate in design.rates.items() for key, value in _fitted(rate, cells[name]).items()}


def _smoothed(design: TaggingDesign, pairs: pd.DataFrame, values: pd.Series, otherwise: float) -> np.ndarray:
    """Means by cell, each shrunk toward that of its season, site and stage, and that toward its season's."""
    t, s, g = np.indices(design.shape)
    season = design.calendar.season_of[t]
    means = np.full(design.shape, values.mean() if len(values) else otherwise)
    for level in (season, (season * design.shape[1] + s) * 2 + g, (t * design.shape[1] + s) * 2 + g):
        of = level[pairs["t"], pairs["s"], pairs["g"]]
        sums, counts = (np.bincount(of, weights, level.max() + 1)[level] for weights in (values, None))
        means = (sums + 4 * means) / (counts + 4)
    return means


def _fitted(rate: Rate, cells: np.ndarray | float) -> dict[str, np.ndarray]:
    """Fixed terms first, so that the random effects start with only what those leave."""
    sites, intervals, last = rate.grid.shape
    cells = np.broadcast_to(cells, (intervals, sites, last)).swapaxes(0, 1)
    flat = cells.ravel()
    if not rate.columns:
        return rate.start(cells)
    matrix = np.column_stack([c.values * (c.state is None and c.term not in rate.candidates) for c in rate.columns])
    centred = matrix - matrix.mean(axis=0)
    effect = np.linalg.solve(centred.T @ centred + np.eye(matrix.shape[1]), centred.T @ flat)
    return rate.start((flat - matrix @ effect).reshape(rate.grid.shape)) | {f"{rate.name}_effect": effect}
