"""A problem's log density and its relatives, compiled by XLA and called with NumPy arrays."""

import functools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from tfp_salmonid.backend import compiled, tf, tfd
from tfp_salmonid.inference.layout import Layout, Warp
from tfp_salmonid.inference.problem import Joint, Problem

Tensors = Mapping[str, tf.Tensor]
_Root = tfd.JointDistributionCoroutine.Root


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def pool() -> ThreadPoolExecutor:
    """Compiled calls release the interpreter lock, so threads run them side by side."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="salmonid")


class Graphs:
    """The compiled functions of one model structure. Data are arguments, so new data need no new compile."""

    def __init__(self, joint: Joint) -> None:
        self.joint, self.layout = joint, Layout(joint.variables)
        self.value_and_gradient = compiled(self._value_and_gradient)
        self.values = compiled(lambda x, warp, data: self._constrain(x, warp, data)[0])
        self.predictors = compiled(lambda x, warp, data: joint.predictors(self._constrain(x, warp, data)[0], data))
        self.unit_likelihood = compiled(self._unit_likelihood)

    def _constrain(self, x: tf.Tensor, warp: Warp, data: Tensors) -> tuple[Tensors, tf.Tensor]:
        values, log_jacobian = self.layout.constrain(x, warp)
        return self.joint.straighten(values, data), log_jacobian

    def log_density(self, x: tf.Tensor, warp: Warp, data: Tensors) -> tf.Tensor:
        """The joint log density on the unconstrained scale, less terms that depend on the data alone."""
        values, total = self._constrain(x, warp, data)
        # The distribution's own methods would trace its coroutine three times over, to learn shapes.
        coroutine, value = self.joint.distribution(data).model(), None
        for name in values:
            node, value = coroutine.send(value), values[name]
            total += (node.distribution if isinstance(node, _Root) else node).log_prob(value)
        for name in self.joint.observed:
            node, value = coroutine.send(value), data[name]
            total += tf.reduce_sum(node.distribution.unnormalized_log_prob(value) * data["unit_weight"], -1)
        return total

    def _value_and_gradient(self, x: tf.Tensor, warp: Warp, data: Tensors) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(x)
            value = self.log_density(x, warp, data)
        return value, tape.gradient(value, x)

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
        arrays = {"unit_weight": np.ones(len(problem.unit_block)), **problem.data}
        self.data = {name: tf.constant(array) for name, array in arrays.items()}
        self._called: set[Callable[..., Any]] = set()
        self.is_small = self.layout.size < 2000
        # Larger batches share the overhead of a call; smaller ones stay in the processor's cache.
        self.batch = 16 if self.is_small else 4

    def with_data(self, changes: Mapping[str, np.ndarray]) -> "Target":
        """The same model with some arrays replaced. A `unit_weight` of 0 leaves a unit out."""
        return Target(replace(self.problem, data={**self.problem.data, **changes}))

    def tempered(self, power: float) -> "Target":
        """The likelihood raised to `power`."""
        return self.with_data({"unit_weight": power * self.data["unit_weight"].numpy()})

    def value_and_gradient(self, points: np.ndarray, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        return self.map(self.graphs.value_and_gradient, points, as_tensors(warp))

    def values(self, points: np.ndarray, warp: Warp) -> dict[str, np.ndarray]:
        return self.map(self.graphs.values, points, as_tensors(warp))

    def predictors(self, points: np.ndarray, warp: Warp) -> np.ndarray:
        return self.map(self.graphs.predictors, points, as_tensors(warp))

    def unit_likelihood(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log likelihood, and its gradient in that unit's predictors."""
        return self.map(self.graphs.unit_likelihood, predictors)

    def log_constant(self, point: np.ndarray, warp: Warp) -> float:
        """What `value_and_gradient` leaves out of the log density."""
        nodes = self.problem.joint.observations(tf.constant(self.predictors(point[None], warp)[0]), self.data)
        parts = [node.log_prob(self.data[k]) - node.unnormalized_log_prob(self.data[k]) for k, node in nodes.items()]
        return float(tf.reduce_sum(tf.add_n(parts) * self.data["unit_weight"]))

    def map(self, function: Callable[..., Any], rows: Any, *arguments: Any) -> Any:
        """`function(batch of rows, *arguments, data)` over all rows. `rows` may be a dict of arrays."""
        count = len(tf.nest.flatten(rows)[0])

        def run(first: int) -> Any:
            taken = np.minimum(np.arange(first, first + self.batch), count - 1)
            batch = tf.nest.map_structure(lambda array: tf.constant(array[taken], tf.float64), rows)
            return tf.nest.map_structure(lambda out: out.numpy(), function(batch, *arguments, self.data))

        firsts, results = range(0, count, self.batch), []
        # A first call may trace and compile, which must happen once.
        if function not in self._called or len(firsts) == 1:
            results.append(run(0))
            self._called.add(function)
        results += pool().map(run, firsts[len(results) :])
        return tf.nest.map_structure(lambda *parts: np.concatenate(parts)[:count], *results)


def as_tensors(arrays: Any) -> Any:
    return tf.nest.map_structure(tf.constant, arrays)
