"""A problem's log density and its relatives, compiled by XLA and called with NumPy arrays."""

import copy
import functools
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np

from tfp_salmonid.backend import CPU, bound, compiled, tf, tfd
from tfp_salmonid.inference.families import log_prior
from tfp_salmonid.inference.layout import Layout, Warp
from tfp_salmonid.inference.problem import MANY_VARIABLES, Joint, Problem

Tensors = Mapping[str, tf.Tensor]
_Root = tfd.JointDistributionCoroutine.Root


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def pool() -> ThreadPoolExecutor:
    """Compiled calls release the interpreter lock, so threads run them side by side."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="salmonid")


class Density(NamedTuple):
    """`by_block` is the part of the log density that depends on each block's local variables."""

    value: Any
    by_block: Any
    gradient: Any


class _Parts(NamedTuple):
    shared: Any
    by_block: Any
    gradient: Any


class Graphs:
    """The compiled functions of one model structure. Data are arguments, so new data need no new compile."""

    def __init__(self, joint: Joint) -> None:
        self.joint, self.layout = joint, Layout(joint.variables)
        self.parts = compiled(self._parts)
        self.values = compiled(self._values)
        self.predictors = compiled(lambda x, warp, data: joint.predictors(self._values(x, warp, data), data))
        self.unit_likelihood = compiled(self._unit_likelihood)

    def _straightened(self, values: Tensors, data: Tensors) -> Tensors:
        straight = self.joint.straighten(values, data)
        # A variable with an upper bound, as from a uniform prior, could be shifted past it.
        return {
            name: (straight if math.isinf(v.support[1]) else values)[name] for name, v in self.layout.variables.items()
        }

    def _values(self, x: tf.Tensor, warp: Warp, data: Tensors) -> Tensors:
        return self._straightened(self.layout.constrain(x, warp)[0], data)

    def _log_jacobian(self, log_slopes: tf.Tensor, sampled: Tensors, straight: Tensors) -> tuple[tf.Tensor, tf.Tensor]:
        """Of the shared variables and of each block. Straightening a positive variable changes its slope."""
        layout, batch = self.layout, list(log_slopes.shape[:-1])
        local, shared = tf.split(log_slopes, [layout.size - layout.shared, layout.shared], -1)
        shared = tf.reduce_sum(shared, -1)
        local = tf.reduce_sum(tf.reshape(local, [*batch, layout.blocks, layout.width]), -1)
        for name, variable in layout.variables.items():
            if variable.support[0] == 0 and straight[name] is not sampled[name]:
                shift = tf.math.log(straight[name] / sampled[name])
                if variable.local:
                    local += tf.reduce_sum(tf.reshape(shift, [*local.shape, -1]), -1)
                else:
                    shared += tf.reduce_sum(tf.reshape(shift, [*batch, -1]), -1)
        return shared, local

    def _terms(self, x: tf.Tensor, warp: Warp, data: Tensors) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The joint log density on the unconstrained scale, less terms that depend on the data alone.

        It comes in three parts: the shared variables' priors, each block's priors, and each unit's likelihood.
        """
        layout, batch, by_unit = self.layout, list(x.shape[:-1]), 0.0
        sampled, log_slopes = layout.constrain(x, warp)
        values = self._straightened(sampled, data)
        shared, local = self._log_jacobian(log_slopes, sampled, values)
        # The distribution's own methods would trace its coroutine three times over, to learn shapes.
        coroutine, value, priors = self.joint.distribution(data).model(), None, []
        for name, variable in layout.variables.items():
            node, value = coroutine.send(value), values[name]
            node = node.distribution if isinstance(node, _Root) else node
            priors.append((variable.local, (node.distribution if isinstance(node, tfd.Independent) else node, value)))
        local += log_prior([pair for is_local, pair in priors if is_local], batch, [layout.blocks])
        shared += log_prior([pair for is_local, pair in priors if not is_local], batch, [])
        for name in self.joint.observed:
            node, value = coroutine.send(value), data[name]
            by_unit += node.distribution.unnormalized_log_prob(value) * data["unit_weight"]
        for name in self.joint.auxiliary:
            node, value = coroutine.send(value), data[name]
            shared += node.log_prob(value)
        return shared, local, by_unit

    def density(self, x: tf.Tensor, warp: Warp, data: Tensors) -> Density:
        shared, by_block, gradient = self.parts(x, warp, data)
        return Density(shared + tf.reduce_sum(by_block, -1), by_block, gradient)

    def _parts(self, x: tf.Tensor, warp: Warp, data: Tensors) -> _Parts:
        with tf.GradientTape() as tape:
            tape.watch(x)
            terms = self._terms(x, warp, data)
        shared, local, by_unit = terms
        members = tf.gather(tf.concat([by_unit, tf.zeros_like(by_unit[..., :1])], -1), data["block_units"], axis=-1)
        # In float32 a sum over all blocks would swamp HMC's acceptance test, unless each is near zero.
        by_block = tf.reduce_sum(members, -1) - data["block_reference"] + local
        return _Parts(shared, by_block, tape.gradient(terms, x))

    def _unit_likelihood(self, predictors: tf.Tensor, data: Tensors) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(predictors)
            nodes = self.joint.observations(predictors, data)
            value = tf.add_n([node.log_prob(data[name]) for name, node in nodes.items()])
        return value, tape.gradient(value, predictors)


@functools.lru_cache(maxsize=8)
def _graphs(joint: Joint) -> Graphs:
    return Graphs(joint)


class Target:
    """Methods take any number of points, as rows, and run them in batches of one fixed size."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.graphs = problem, _graphs(problem.joint)
        self.layout = self.graphs.layout
        members = _block_units(problem.unit_block, self.layout.blocks)
        arrays = {"unit_weight": np.ones(len(problem.unit_block)), "block_units": members, **problem.data}
        arrays["block_reference"] = np.zeros(self.layout.blocks)
        self.data = {name: tf.constant(array) for name, array in arrays.items()}
        self._called: WeakSet[Callable[..., Any]] = WeakSet()
        self._constants: list[np.ndarray] = []
        self.is_small = self.layout.size < MANY_VARIABLES and len(problem.unit_block) < 2000
        # Larger batches share the overhead of a call, but many calls have only a few points.
        self.batch = 16 if self.is_small and self.layout.size < 600 else 8 if self.layout.size < 2000 else 4
        # Only `density` is rounded. It is nearly all of a large fit's work, and is much quicker in float32.
        self.is_rounded = self.layout.size >= MANY_VARIABLES if problem.is_rounded is None else problem.is_rounded

    def with_data(self, changes: Mapping[str, np.ndarray]) -> "Target":
        """The same model and observations, with other switches or weights. A `unit_weight` of 0 leaves a unit out."""
        other = copy.copy(self)
        other.problem = replace(self.problem, data={**self.problem.data, **changes})
        other.data = self.data | as_tensors(dict(changes))
        other.__dict__.pop("_parts", None)
        return other

    def tempered(self, power: float) -> "Target":
        """The likelihood raised to `power`."""
        return self.with_data({"unit_weight": power * self.data["unit_weight"].numpy()})

    def density(self, points: np.ndarray, warp: Warp) -> Density:
        parts = self._map(self._parts, points, (as_tensors(warp, self._dtype),), self._dtype)
        shared, by_block, gradient = (part.astype(float) for part in parts)
        return Density(shared + by_block.sum(axis=-1), by_block, gradient)

    @property
    def _dtype(self) -> tf.DType:
        return tf.float32 if self.is_rounded else tf.float64

    @functools.cached_property
    def _parts(self) -> Callable[..., _Parts]:
        examples = np.zeros((self.batch, self.layout.size)), self.layout.centred()
        return bound(self.graphs.parts, *as_tensors((examples, self.data), self._dtype))

    def value_and_gradient(self, points: np.ndarray, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        value, _, gradient = self.density(points, warp)
        return value, gradient

    def values(self, points: np.ndarray, warp: Warp) -> dict[str, np.ndarray]:
        return self.map(self.graphs.values, points, as_tensors(warp))

    def predictors(self, points: np.ndarray, warp: Warp) -> np.ndarray:
        return self.map(self.graphs.predictors, points, as_tensors(warp))

    def unit_likelihood(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log likelihood, and its gradient in that unit's predictors."""
        if self.problem.predicts_likelihood:
            return predictors[..., 0], np.ones_like(predictors)
        return self.map(self.graphs.unit_likelihood, predictors)

    def unit_constants(self, point: np.ndarray, warp: Warp) -> np.ndarray:
        """What `density` leaves out of each unit's log likelihood. Any point gives the same."""
        if self.problem.predicts_likelihood:
            return np.zeros(len(self.problem.unit_block))
        if not self._constants:
            nodes = self.problem.joint.observations(tf.constant(self.predictors(point[None], warp)[0]), self.data)
            parts = [
                node.log_prob(self.data[k]) - node.unnormalized_log_prob(self.data[k]) for k, node in nodes.items()
            ]
            self._constants.append(tf.add_n(parts).numpy())
        return self._constants[0]

    def log_constant(self, point: np.ndarray, warp: Warp) -> float:
        return float(self.unit_constants(point, warp) @ self.data["unit_weight"].numpy())

    def map(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        """`function(batch of rows, *arguments, data)` over all rows. `rows` may be a dict of arrays."""
        return self._map(function, rows, (*arguments, self.data), tf.float64)

    def _map(self, function: Callable[..., Any], rows: Any, arguments: tuple, dtype: tf.DType) -> Any:
        count = len(tf.nest.flatten(rows)[0])

        def run(first: int) -> Any:
            taken = np.minimum(np.arange(first, first + self.batch), count - 1)
            with tf.device(CPU):
                batch = tf.nest.map_structure(lambda array: tf.constant(array[taken], dtype), rows)
                return tf.nest.map_structure(lambda out: out.numpy(), function(batch, *arguments))

        firsts, results = range(0, count, self.batch), []
        # A first call may trace and compile, which must happen once.
        if function not in self._called or len(firsts) == 1:
            results.append(run(0))
            self._called.add(function)
        results += pool().map(run, firsts[len(results) :])
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts)[:count], *results)


def _block_units(unit_block: np.ndarray, blocks: int) -> np.ndarray:
    """[blocks, most units]: each block's units, padded with the number of units."""
    counts, order = np.bincount(unit_block, minlength=blocks), np.argsort(unit_block, kind="stable")
    members = np.full((blocks, counts.max()), len(unit_block))
    members[np.arange(counts.max()) < counts[:, None]] = order
    return members


def as_tensors(arrays: Any, dtype: tf.DType = tf.float64) -> Any:
    """Arrays of real numbers get `dtype`; the others keep theirs."""

    def convert(array: Any) -> tf.Tensor:
        array = np.asarray(array)
        return tf.constant(array.astype(dtype.as_numpy_dtype, copy=False) if array.dtype.kind == "f" else array)

    return tf.nest.map_structure(convert, arrays)
