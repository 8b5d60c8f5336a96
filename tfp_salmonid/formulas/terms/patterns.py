"""A spatial field as a sum of fixed patterns, so that its cost grows only in proportion to the places.

The patterns are the principal components, among the fished sites, of the correlation exp(-distance / range) at a usual
range. At any other range each keeps its shape, and takes the variance that this range gives it.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.data.rivers.distances import Distances

# Of more sites than this, a subset that is spread among them gives the patterns.
_MOST_KNOTS = 400
# A pattern's log sd is a polynomial in log(range / usual range) / _SPAN, which goes from -1 to 1.
_DEGREE, _SPAN = 9, 6.0


@dataclass(frozen=True)
class Spectrum:
    """Each pattern's sd, in a field of sd 1 whose range is the `variable`. With strata, a last axis follows."""

    variable: str
    usual_km: float
    polynomials: tuple[tuple[float, ...], ...]
    has_strata: bool

    def __call__(self, value: np.ndarray) -> np.ndarray:
        return np.exp(np.polyval(self._coefficients, (np.log(value / self.usual_km) / _SPAN).clip(-1, 1)))

    def of_tensor(self, value: tf.Tensor) -> tf.Tensor:
        x = tf.clip_by_value(tf.math.log(value / self.usual_km) / _SPAN, -1, 1)
        return tf.exp(tf.math.polyval(tf.unstack(tf.constant(self._coefficients, x.dtype)), x))

    @property
    def _coefficients(self) -> np.ndarray:
        return np.array(self.polynomials)[..., *[None] * self.has_strata]


class Patterns:
    """Of the `sites`, which are points of `distances`. The field's mean over them is left to the intercept."""

    def __init__(self, distances: Distances, sites: tuple[int, ...]) -> None:
        self.distances, points = distances, np.array(sites)
        chosen, rows = [0], [distances.between(points[:1], points)[0]]
        nearest = rows[0]
        while len(chosen) < _MOST_KNOTS and nearest.max() > 1e-6:
            chosen.append(int(nearest.round(6).argmax()))
            rows.append(distances.between(points[chosen[-1:]], points)[0])
            nearest = np.minimum(nearest, rows[-1])
        self.knots, to_sites = points[chosen], np.array(rows)
        self._among = among = to_sites[:, chosen]
        apart = np.ma.masked_invalid(np.where(among > 1e-6, among, np.nan))
        usual = np.sqrt(np.ma.median(apart.min(axis=0)) * np.ma.median(apart)) if apart.count() else 1.0
        self.usual_km = float(f"{usual:.2g}")
        # Equal variances would leave the patterns to chance, and a saved run must find the same ones on any machine.
        ties = np.linspace(0.001, 0.002, len(chosen))
        alike = np.exp(-to_sites / self.usual_km) + ties[:, None] * (to_sites <= 1e-6)
        alike -= alike[:, chosen].mean(axis=1, keepdims=True)
        alike -= alike.mean(axis=0)
        variances, shapes = (own[..., :0:-1] for own in np.linalg.eigh(alike[:, chosen]))
        self._shapes = shapes * np.sign(np.sqrt(np.arange(1, len(chosen) + 1) ** np.pi) @ shapes)
        self.at_sites = alike.T @ self._shapes / variances
        nodes = np.cos(np.pi * (np.arange(16) + 0.5) / 16)
        others = [np.diag(self._covariance(km, len(variances))[1]) for km in self.usual_km * np.exp(_SPAN * nodes)]
        self.polynomials = np.polyfit(nodes, np.log(np.array(others).clip(1e-12)) / 2, _DEGREE)

    def elsewhere(
        self, points: np.ndarray, range_km: np.ndarray, sizes: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """[draw, point, series], from the patterns' `sizes` [draw, pattern, series] and `sd` [draw, 1, series].

        A fresh field is drawn everywhere, and kriged so that it has these sizes. Far from any site it stays as drawn.
        """
        found, count = np.empty((len(sizes), len(points), sizes.shape[-1]), np.float32), sizes.shape[1]
        far, both = _from_knots(self, points.astype(np.int64).tobytes()), np.concatenate([self.knots, points])
        for draw, km in enumerate(range_km.tolist()):
            usual, covariance = self._covariance(km, count)
            fresh = self.distances.fields(both, km, sizes.shape[-1], rng)
            # What the patterns miss at the sites has been fitted as part of the sites' own effects.
            missed = np.clip(1 - usual.mean() - np.trace(covariance) / len(usual), 0, 1)
            fresh = (fresh - fresh[: len(usual)].mean(axis=0)) * sd[draw] * np.sqrt(1 - missed)
            lacking = sizes[draw] - self._shapes[:, :count].T @ fresh[: len(usual)]
            pull = self._shapes[:, :count] @ np.linalg.solve(covariance + 1e-6 * np.eye(count), lacking)
            found[draw] = fresh[len(usual) :] + np.exp(far / np.float32(-km)) @ pull.astype(np.float32) - usual @ pull
        return found

    def _covariance(self, range_km: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each knot's mean correlation with all, and the covariance of the first so many patterns' sizes."""
        alike, shapes = np.exp(-self._among / range_km), self._shapes[:, :count]
        return alike.mean(axis=0), shapes.T @ alike @ shapes


@functools.lru_cache(maxsize=4)
def patterns_of(distances: Distances, sites: tuple[int, ...]) -> Patterns:
    return Patterns(distances, sites)


@functools.lru_cache(maxsize=2)
def _from_knots(patterns: Patterns, points: bytes) -> np.ndarray:
    """[point, knot]. Draws come a few at a time, to the same points."""
    return np.ascontiguousarray(
        patterns.distances.between(patterns.knots, np.frombuffer(points, np.int64)).T, np.float32
    )
