"""Each fish's trajectory, effects and residuals, at one value of the parameters.

Given its effect on log k, a fish's lengths are jointly normal, so they are conditioned on its rings in one piece.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from tfp_salmonid.models.biphasic.data import BiphasicDesign
from tfp_salmonid.models.biphasic.likelihood.curve import tangent
from tfp_salmonid.models.biphasic.options import UNKNOWN_GROWTH_SD
from tfp_salmonid.models.biphasic.rings.lives import start_lengths

# The effect on log k, in prior sds. An even grid suits both a fish's first ring and its last.
_GRID = np.linspace(-6, 6, 49)
_MOST_NUMBERS = 2_000_000
Arrays = dict[str, np.ndarray]


def smooth(design: BiphasicDesign, parameters: Mapping[str, np.ndarray]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each ring, and a row for each fish. `parameters` are as `Biphasic.parameters` gives them."""
    lives, given = design.lives, {name: float(value) for name, value in parameters.items() if not np.ndim(value)}
    in_lake, rate = (lives["phase"] == "lake").to_numpy(), np.zeros(len(lives))
    for phase in design.rates:
        ours = (lives["phase"] == phase).to_numpy()
        rate[ours] = parameters[phase][design.cell[ours]]
    process, error = (
        np.where(in_lake, given.get(f"lake_{kind}", 0), given.get(f"river_{kind}", 0))
        for kind in ("process_sd", "error_scale")
    )
    steps = {
        "ring": lives["length_mm"].to_numpy(),
        "start": start_lengths(lives, design.smolt_mean).to_numpy(),
        "in_lake": in_lake,
        "h": np.where(in_lake, 0, rate),
        "k": in_lake * np.exp(in_lake * rate + lives["after_spawning"].to_numpy() * given["spawning_effect"]),
        "process": np.hypot(process, lives["unknown"].to_numpy() * UNKNOWN_GROWTH_SD),
        "error": error,
    }
    counts, ring_parts, fish_parts = np.bincount(lives["unit"]), [], []
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for fish in np.array_split(alike, 1 + len(alike) * len(_GRID) * count * (count + 3) // _MOST_NUMBERS):
            rows = (np.cumsum(counts) - count)[fish, None] + np.arange(count)
            by_ring, by_fish = _condition({name: column[rows] for name, column in steps.items()}, given, design)
            ring_parts.append(pd.DataFrame({name: part.ravel() for name, part in by_ring.items()}, rows.ravel()))
            fish_parts.append(pd.DataFrame(by_fish, fish))
    rings = lives[["fish", "year", "age", "phase", "length_mm", "spawning", "after_spawning"]].assign(
        growth_unknown=lives["unknown"], file_row=lives["file row"]
    )
    rings = rings.join(pd.concat(ring_parts))
    rings.loc[rings["growth_unknown"], ["expected_mm", "residual"]] = np.nan
    read = {
        f"{phase}_rings": np.bincount(lives["unit"], lives["length_mm"].notna() & (lives["phase"] == phase))
        for phase in design.rates
    }
    fish_table = pd.DataFrame({"fish": design.fish} | {name: n.astype(int) for name, n in read.items()})
    return rings, fish_table.join(pd.concat(fish_parts))


def _prior(steps: Arrays, given: Mapping[str, float], design: BiphasicDesign) -> tuple[np.ndarray, np.ndarray]:
    """True lengths [grid, fish, rings] as a mean, and loadings on independent standard normals.

    Those are the fish's river effect, its asymptotic length, its smolt length, and each year's process error.
    """
    fish, count = steps["ring"].shape
    riverless, grid = steps["in_lake"][:, 0], _GRID if "l_inf" in given else np.zeros(1)
    k = steps["k"] * np.exp(given.get("lake_sd_fish", 0) * grid)[:, None, None]
    keep, gains = tangent(steps["start"], given.get("l_inf", 0), k, given.get("lake_shape"))
    means, loadings = np.zeros(keep.shape), np.zeros((*keep.shape, count + 3))
    mean = np.where(riverless, design.smolt_mean, given.get("hatching_length", 0))
    loading = np.zeros((fish, count + 3))
    loading[:, 2] = riverless * design.smolt_sd
    for ring in range(count):
        gain = gains[..., ring]
        mean = means[..., ring] = keep[..., ring] * mean + gain * given.get("l_inf", 0) + steps["h"][:, ring]
        loading = keep[..., ring, None] * loading
        loading[..., 0] += ~steps["in_lake"][:, ring] * given.get("river_sd_fish", 0)
        loading[..., 1] += gain * given["l_inf_sd"]
        loading[..., 3 + ring] = steps["process"][:, ring]
        loadings[:, :, ring] = loading
    return means, loadings


def _reading_covariance(steps: Arrays, correlation: float) -> np.ndarray:
    """[fish, ring, ring]. Error starts from 0 at the scale's centre, or in full for a fish without river rings."""
    ring, sd = np.arange(1, steps["ring"].shape[1] + 1), steps["error"] * np.isfinite(steps["ring"])
    shared = correlation ** np.abs(ring - ring[:, None])
    shared = shared - ~steps["in_lake"][:, :1, None] * correlation ** (ring + ring[:, None])
    return shared * sd[:, None] * sd[..., None]


def _condition(steps: Arrays, given: Mapping[str, float], design: BiphasicDesign) -> tuple[Arrays, Arrays]:
    mean, loading = _prior(steps, given, design)
    read, grid = np.isfinite(steps["ring"]), _GRID[:, None] if len(mean) > 1 else np.zeros((1, 1))
    seen, surprise = loading * read[..., None], np.nan_to_num(steps["ring"] - mean)
    noise = _reading_covariance(steps, given["reading_correlation"]) + ~read[..., None] * np.eye(read.shape[1])
    root = np.linalg.cholesky(seen @ seen.swapaxes(-1, -2) + noise)
    solved = np.linalg.solve(root, np.concatenate([surprise[..., None], seen], axis=-1))
    innovation, told, scale = solved[..., 0], solved[..., 1:], np.diagonal(root, axis1=-2, axis2=-1)
    log_density = -(innovation**2 + read * np.log(2 * np.pi)) / 2 - np.log(scale)
    log_weight = special.log_softmax(-(grid**2) / 2)[..., None] + log_density.cumsum(axis=-1)
    weight, weight_before = special.softmax(log_weight[..., -1], 0), special.softmax(log_weight - log_density, 0)

    def mixed(name: str, centre: np.ndarray, variance: np.ndarray | float, suffix: str = "") -> Arrays:
        share = weight.reshape(*weight.shape, *[1] * (centre.ndim - 2))
        overall = (share * centre).sum(axis=0)
        sd = np.sqrt((share * (variance + (centre - overall) ** 2)).sum(axis=0).clip(0))
        return {f"{name}{suffix}": overall, f"{name}_sd{suffix}": sd}

    source, left = (innovation[..., None] * told).sum(axis=-2), 1 - (told**2).sum(axis=-2)
    variance = (loading**2).sum(axis=-1) - ((told @ loading.swapaxes(-1, -2)) ** 2).sum(axis=-2)
    by_ring = mixed("smoothed", mean + (loading * source[..., None, :]).sum(axis=-1), variance, "_mm")
    # How a ring compares with its forecast from the earlier ones, as a normal quantile.
    below, above = ((weight_before * special.ndtr(side * innovation)).sum(axis=0).clip(1e-300) for side in (1, -1))
    by_ring["expected_mm"] = steps["ring"] - (weight_before * innovation * scale).sum(axis=0)
    by_ring["residual"] = np.where(read, np.sign(above - below) * special.ndtri(np.minimum(below, above)), np.nan)
    by_fish: Arrays = {}
    if sd := given.get("river_sd_fish"):
        by_fish |= mixed("river_effect", sd * source[..., 0], sd**2 * left[..., 0], "_mm")
    if sd := given.get("lake_sd_fish"):
        by_fish |= mixed("log_k_effect", sd * grid, 0.0)
    if sd := given["l_inf_sd"]:
        by_fish |= mixed("l_inf", given["l_inf"] + sd * source[..., 1], sd**2 * left[..., 1], "_mm")
    return by_ring, by_fish | {"log_likelihood": special.logsumexp(log_weight[..., -1], axis=0)}
