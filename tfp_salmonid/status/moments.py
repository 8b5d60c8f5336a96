"""Densities in many places, summarised as their draws go by."""

import numpy as np
from scipy import special

# This is added before logs are taken, since a survey may hold no fish at all.
_FLOOR = np.float32(1e-6)


class LogMoments:
    """The median and the limits are those of a lognormal with the draws' mean and variance of logs."""

    def __init__(self) -> None:
        self._count, self._sum, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, draws: np.ndarray) -> None:
        """Along the first axis."""
        logs = np.log(draws + _FLOOR)
        if not self._count:
            self._first, self._sum, self._squares = logs[0].copy(), np.zeros(logs.shape[1:]), np.zeros(logs.shape[1:])
        logs -= self._first
        self._count += len(logs)
        self._sum += logs.sum(axis=0)
        self._squares += np.einsum("d...,d...->...", logs, logs)

    def quantiles(self, most: float = np.inf) -> dict[str, np.ndarray]:
        mean, sd = self._normal()
        ends = {"median": 0.0, "lower": -1.96, "upper": 1.96}
        return {name: (np.exp(mean + z * sd) - 1.001 * _FLOOR).clip(0, most) for name, z in ends.items()}

    def chance_above(self, least: np.ndarray) -> np.ndarray:
        mean, sd = self._normal()
        return special.ndtr((mean - np.log(least)) / (sd + 1e-9))

    def _normal(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self._sum / self._count
        return self._first + mean, np.sqrt((self._squares / self._count - mean**2).clip(0))
