"""The growth curve without covariates or random effects, in NumPy."""

import numpy as np


def typical_lengths(
    l_inf: np.ndarray | float, k: np.ndarray | float, t0: np.ndarray | float, ages: int, increment: str = "marsh"
) -> np.ndarray:
    """[..., ages]. Each year closes a share of the gap to `l_inf`, so the logs of the shares left open add up."""
    l_inf, k, t0 = (np.asarray(value, float)[..., None] for value in (l_inf, k, t0))
    time = np.arange(1, ages + 1) - t0
    return -l_inf * np.expm1(-k * (np.cumsum(time, axis=-1) if increment == "marsh" else time))
