"""How far apart places are, and random fields whose correlation is exp(-distance / range). Both are in km."""

from collections.abc import Hashable
from typing import Protocol

import numpy as np

from tfp_salmonid.data.rivers.coordinates import on_sphere
from tfp_salmonid.data.rivers.network import down_to_outlet

_WAVES = 100


class Distances(Hashable, Protocol):
    """Of numbered points, some of which may have no known position."""

    is_placed: np.ndarray

    def between(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        """[origin, point]"""

    def fields(self, points: np.ndarray, range_km: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """[point, field], each with a variance of 1."""


class Straight:
    def __init__(self, positions: np.ndarray) -> None:
        self.is_placed = np.isfinite(positions[:, 0])
        self._points = on_sphere(positions)
        self._points -= np.nanmean(self._points, axis=0)

    def between(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        return cdist(self._points[origins], self._points[points])

    def fields(self, points: np.ndarray, range_km: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Sums of random waves. This correlation's spectrum is Cauchy's distribution (Matheron 1973)."""
        frequency = rng.standard_normal((3, _WAVES)) / np.abs(rng.standard_normal(_WAVES)) / range_km
        waves = np.cos((self._points[points] @ frequency + rng.uniform(0, 2 * np.pi, _WAVES)).astype(np.float32))
        return waves @ rng.standard_normal((_WAVES, count), np.float32) * (2 / _WAVES) ** 0.5


class AlongWater:
    """Each point lies in a `reach`, or -1, at so many metres from its foot. Separate rivers are infinitely far."""

    def __init__(self, parent: np.ndarray, length_m: np.ndarray, reach: np.ndarray, along_m: np.ndarray) -> None:
        from scipy import sparse

        self.is_placed = reach >= 0
        # The tree's nodes are the points and then the reaches' heads. Each is linked to the next one downstream.
        heads = len(reach) + np.arange(len(parent))
        reach = np.concatenate([reach, np.arange(len(parent))])
        along = np.concatenate([np.nan_to_num(along_m), length_m])
        order = np.lexsort((along, reach))
        has_below = np.append(False, np.diff(reach[order]) == 0)
        self._below, self._km = np.empty(len(order), int), np.empty(len(order))
        self._below[order] = np.where(has_below, np.roll(order, 1), np.append(heads, -1)[parent[reach[order]]])
        self._km[order] = (along[order] - np.roll(along[order], 1) * has_below) / 1000
        self._below[reach < 0] = -1
        linked = np.flatnonzero(self._below >= 0)
        # A sparse matrix would lose a link of no length.
        graph = sparse.csr_matrix((self._km[linked] + 1e-12, (linked, self._below[linked])), (len(order),) * 2)
        self._graph = graph + graph.T

    def between(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        from scipy.sparse import csgraph

        return np.array([csgraph.dijkstra(self._graph, indices=origin)[points] for origin in origins])

    def fields(self, points: np.ndarray, range_km: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """An Ornstein-Uhlenbeck process that goes upstream and divides at each fork (Hocking et al. 2018)."""
        kept = (np.exp(-self._km / range_km) * (self._below >= 0))[:, None].astype(np.float32)
        fresh = np.sqrt(1 - kept**2) * rng.standard_normal((len(kept), count), np.float32)
        return down_to_outlet(self._below, fresh, kept)[points]
