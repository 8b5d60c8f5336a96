"""Named variables as one unconstrained vector: each block's variables, each cluster's, then the shared ones."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import wrightomega

from tfp_salmonid.backend import tf
from tfp_salmonid.inference.density.problem import Variable

# A share that `peaks_at_zero` has the logit x - exp(TAIL - x) at the coordinate x.
TAIL = -3.0


def unconstrain(value: np.ndarray | float, support: tuple[float, float]) -> np.ndarray:
    """To the real line. A value on or past a bound is first moved just inside it."""
    low, high = support
    if math.isinf(low):
        return np.asarray(value, float)
    if math.isinf(high):
        return np.log(np.maximum(np.asarray(value) - low, 1e-12))
    share = np.clip((np.asarray(value) - low) / (high - low), 1e-9, 1 - 1e-4)
    return np.log(share / (1 - share))


class FlatIndex:
    """`cluster_of` gives each block's cluster. The first `local` coordinates are the blocks'."""

    def __init__(self, variables: tuple[Variable, ...], cluster_of: np.ndarray | None = None) -> None:
        self.variables = {variable.name: variable for variable in variables}
        local, clustered = [v for v in variables if v.local], [v for v in variables if v.clustered]
        # Clusters that hold no blocks are blocks themselves.
        local, clustered = (local, clustered) if local else (clustered, [])
        self.levels = local, clustered, [v for v in variables if not (v.local or v.clustered)]
        self.blocks, self.clusters = (level[0].shape[0] if level else 1 for level in (local, clustered))
        self._sizes = [sum(variable.size for variable in level) for level in self.levels]
        (self.local, _, self.shared), self.size = self._sizes, sum(self._sizes)
        self.width, self.cluster_width = self.local // self.blocks, self._sizes[1] // self.clusters
        self.cluster_of = np.zeros(self.blocks, np.int32) if cluster_of is None else cluster_of.astype(np.int32)
        self.index = self._named(self.split(np.arange(self.size)))
        # Where each random effect's sd is. Other coordinates have no weight in a non-centring, so any place will do.
        self.scale_of = np.full(self.size, self.size - 1)
        self._supports = np.empty((self.size, 2))
        for variable in variables:
            self._supports[self.index[variable.name]] = variable.support
            if variable.scale:
                self.scale_of[self.index[variable.name]] = self.index[variable.scale]
        self.has_multiple = self.mask([variable.name for variable in variables if variable.multiples])
        self.sets_an_sd = self.is_scale | self.mask([v.multiples.variable for v in variables if v.multiples])
        # For each sd of shared random effects, their places among the shared coordinates. Terms with few levels have
        # the least certain sds. They come last, so that no other's stretch can push them out of a narrow prior.
        sd_of = np.where(self.is_random_effect, self.scale_of, -1)[-self.shared :]
        by_sd = (np.flatnonzero(sd_of == sd) for sd in np.unique(sd_of[sd_of >= 0]))
        self.shared_effects = sorted(by_sd, key=len, reverse=True)
        self._peaks_at_zero = self.mask([variable.name for variable in variables if variable.peaks_at_zero])
        # The random effects that lead, as places in a block and in a cluster.
        leading = self.mask([v.name for v in variables if v.scale and (v.leads or v not in local) and local])
        self.leaders = [np.flatnonzero(part[0]) for part in self.split(leading)[:2]]
        # Which of a block's leaders give way to the rest of them.
        self.also_follows = self.split(self.mask([v.name for v in local if v.follows]))[0][0, self.leaders[0]]

    def split(self, vector: Any) -> list[Any]:
        """An array or tensor as [..., blocks, width], [..., clusters, cluster width] and [..., 1, shared]."""
        shapes = (self.blocks, self.width), (self.clusters, self.cluster_width), (1, self.shared)
        if isinstance(vector, np.ndarray):
            parts, reshape = np.split(vector, np.cumsum(self._sizes[:-1]), -1), np.reshape
        else:
            parts, reshape = tf.split(vector, self._sizes, -1), tf.reshape
        return [reshape(part, (*vector.shape[:-1], *shape)) for part, shape in zip(parts, shapes, strict=True)]

    def _named(self, levels: list[Any]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for variables, rows in zip(self.levels, levels, strict=True):
            batch, sizes = rows.shape[:-2], [variable.size // rows.shape[-2] for variable in variables]
            if isinstance(rows, np.ndarray):
                parts, reshape = np.split(rows, np.cumsum(sizes[:-1], dtype=int), -1), np.reshape
            else:
                parts, reshape = tf.split(rows, sizes, -1) if sizes else [], tf.reshape
            found |= {v.name: reshape(part, (*batch, *v.shape)) for v, part in zip(variables, parts, strict=False)}
        return {name: found[name] for name in self.variables}

    def moved(self, direction: np.ndarray, coordinate: np.ndarray) -> np.ndarray:
        """Of all that one of the curvature's directions moves, the coordinate on which `coordinate` may depend."""
        block = np.minimum(coordinate // max(self.width, 1), self.blocks - 1)
        cluster = (coordinate - self.local) // max(self.cluster_width, 1)
        cluster = np.where(coordinate < self.local, self.cluster_of[block], cluster)
        above = direction - self.width
        in_cluster, in_shared = self.local + cluster * self.cluster_width, self.size - self.shared - self.cluster_width
        upper = above + np.where(above < self.cluster_width, in_cluster, in_shared)
        return np.where(above < 0, block * self.width + direction, upper)

    def flatten(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        vector = np.empty(self.size)
        for name, variable in self.variables.items():
            x = unconstrain(values[name], variable.support)
            vector[self.index[name]] = x + wrightomega(TAIL - x) if variable.peaks_at_zero else x
        return vector

    def prior_sd(self, vector: np.ndarray) -> np.ndarray:
        """Each coordinate's prior sd, given the sds of the random effects in `vector`."""
        result = np.empty(self.size)
        for name, variable in self.variables.items():
            if variable.scale:
                multiples = (
                    variable.multiples(self._positive(variable.multiples.variable, vector)) if variable.multiples else 1
                )
                result[self.index[name]] = self._positive(variable.scale, vector) * multiples
            else:
                result[self.index[name]] = variable.prior_sd if variable.shape else variable.prior_sd[0]
        return result

    def _positive(self, name: str, vector: np.ndarray) -> np.ndarray:
        x, (low, high) = vector[..., self.index[name]], self.variables[name].support
        return low + (np.exp(x) if math.isinf(high) else (high - low) / (1 + np.exp(-x)))

    def log_multiples(self, vector: np.ndarray) -> np.ndarray:
        """[..., shared]: the log of each shared coordinate's multiple of its sd."""
        found = np.zeros((*vector.shape[:-1], self.shared))
        for variable in self.levels[2]:
            if multiples := variable.multiples:
                given = self._positive(multiples.variable, vector)[(..., *[None] * len(variable.shape))]
                found[..., self.index[variable.name] - (self.size - self.shared)] = np.log(multiples(given))
        return found

    def mask(self, names: list[str]) -> np.ndarray:
        result = np.zeros(self.size, bool)
        for name in names:
            result[self.index[name]] = True
        return result

    @property
    def year_of(self) -> np.ndarray:
        """For each place in a block, the number of its year, or -1."""
        year = np.full(self.size, -1)
        for variable in self.levels[0]:
            if "year" in variable.dims[1:]:
                year[self.index[variable.name]] = np.indices(variable.shape)[variable.dims.index("year")]
        return year[: self.width]

    @property
    def is_random_effect(self) -> np.ndarray:
        return self.mask([name for name, variable in self.variables.items() if variable.scale])

    @property
    def is_scale(self) -> np.ndarray:
        return self.mask([variable.scale for variable in self.variables.values() if variable.scale])
