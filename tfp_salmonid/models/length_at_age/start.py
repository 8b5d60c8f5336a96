"""Starting values: the growth curve through the mean length of each age."""

import numpy as np
from scipy.optimize import least_squares

from tfp_salmonid.models.length_at_age.curve import typical_lengths
from tfp_salmonid.models.length_at_age.data import LengthDesign

_CURVE = ("l_inf", "k", "t0")
# About how closely the curve can be expected to follow the means.
_MISFIT = 0.02


def start_values(design: LengthDesign) -> dict[str, np.ndarray]:
    count, mean = design.by_age()
    seen = count > 0
    low, centre, high = (
        np.array([design.parameters[name].quantile(chance) for name in _CURVE]) for chance in (0.0001, 0.5, 0.9999)
    )

    def free(curve: np.ndarray) -> np.ndarray:
        return np.array([*np.log(curve[:2]), curve[2]])

    def misfit(curve: np.ndarray) -> np.ndarray:
        fitted = typical_lengths(curve[0], curve[1], curve[2], design.ages, design.options.increment)
        error = np.sqrt(_MISFIT**2 + 0.1**2 / count[seen])
        return np.append(
            (fitted / mean - 1)[seen] / error, 7.4 * (free(curve) - free(centre)) / (free(high) - free(low))
        )

    best = least_squares(misfit, centre, bounds=(low, high), x_scale=high - low).x
    values = {name: np.asarray(value) for name, value in zip(_CURVE, best, strict=True)}
    squares = design.lengths[..., 2].sum(axis=0)
    freedom = (design.lengths[..., 0] - 1).clip(0).sum(axis=0)
    pooled = (squares.sum() + design.parameters["length_sd"].quantile(0.5) ** 2) / (freedom.sum() + 1)
    values["length_sd"] = np.sqrt((squares + pooled) / (freedom + 1) if design.options.sd_by_age else pooled)
    if "season_pace" in design.parameters:
        values["season_pace"] = np.full(design.ages, design.parameters["season_pace"].quantile(0.5))
        values["season_bend"] = np.asarray(design.parameters["season_bend"].quantile(0.5))
    for rate in design.rates.values():
        values |= rate.start(0.0)
    return values
