"""A problem's log density and its relatives, compiled by XLA and called with NumPy arrays."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.backend import CPU, IS_UNCOMPILED, Tensors, as_tensors, tf, tfd
from tfp_salmonid.errors import listing
from tfp_salmonid.inference.density.families import log_prior
from tfp_salmonid.inference.density.layout import Layout, NonCentring
from tfp_salmonid.inference.density.problem import MANY_VARIABLES, Joint, Problem, Variable
from tfp_salmonid.inference.runtime.programs import Program
from tfp_salmonid.inference.runtime.threads import cores, pool

# Below this many variables and data, only the log density is called often enough to repay compiling.
_WORTH_COMPILING = 3000
_VALUES_AT_ONCE = 1_000_000


class Density(NamedTuple):
    """`by_block` is the part of the log density that depends on each block's local variables."""

    value: Any
    by_block: Any
    gradient: Any


class Terms(NamedTuple):
    """The log density as a sum: the blocks' parts, and the priors of the clusters and of the shared variables."""

    by_block: Any
    by_cluster: Any
    shared: Any
    gradient: Any

    def total(self) -> Density:
        return Density(sum(tf.reduce_sum(part, -1) for part in self[:3]), self.by_block, self.gradient)


def pinned_nodes(distribution: Any, values: Tensors) -> Iterator[tuple[str, Any]]:
    """Each node's name and its distribution, unwrapped from `Independent`, given the `values` of those before it.

    The distribution's own methods would trace its coroutine three times over, to learn shapes.
    """
    coroutine, value = distribution.model(), None
    with contextlib.suppress(StopIteration):
        while True:
            node = coroutine.send(value)
            node = node.distribution if isinstance(node, tfd.JointDistributionCoroutine.Root) else node
            if (name := node.parameters["name"]) not in values:
                raise TypeError(f"The joint distribution has a node '{name}', which is neither a variable nor data.")
            # Around a distribution of ours, `Independent` is of another class.
            yield name, node.distribution if "reinterpreted_batch_ndims" in node.parameters else node
            value = values[name]


class Graphs:
    """The compiled functions of one model structure. Data are arguments, so new data need no new compile."""

    def __init__(self, joint: Joint) -> None:
        self.joint, self.layout = joint, Layout(joint.variables)
        self.parts = Program(self._parts, joint)
        self.each_parts = Program(self._each_parts, joint)
        self.values = Program(self._values, joint)
        self.predictors = Program(self._predictors, joint)
        self.log_likelihood = Program(joint.log_likelihood, joint)
        self.unit_likelihood = Program(self._unit_likelihood, joint)

    def _reparameterised(self, values: Tensors, data: Tensors) -> Tensors:
        shifted = self.joint.reparameterise(values, data)
        # A variable with an upper bound, as from a uniform prior, could be shifted past it.
        return {
            name: (shifted if math.isinf(v.support[1]) or self._is_share(v) else values)[name]
            for name, v in self.layout.variables.items()
        }

    def _is_share(self, variable: Variable) -> bool:
        return variable.name in self.joint.shifted_shares and variable.support == (0, 1)

    def _values(self, x: tf.Tensor, centring: NonCentring, data: Tensors) -> Tensors:
        return self._reparameterised(self.layout.constrain(x, centring)[0], data)

    def _predictors(self, values: Tensors, data: Tensors) -> tf.Tensor:
        found = self.joint.predictors(values, data)
        return found if self.joint.has_unit_predictors else self.joint.log_likelihood(found, data)[..., None]

    def terms(self, x: tf.Tensor, centring: NonCentring, data: Tensors) -> tuple[list[tf.Tensor], tf.Tensor]:
        """The joint log density on the unconstrained scale, less terms that depend on the data alone.

        It comes as the priors of each block, of each cluster and of the shared variables; and each unit's likelihood.
        """
        layout, batch, by_unit = self.layout, list(x.shape[:-1]), 0.0
        sampled, levels = layout.constrain(x, centring)
        values = self._reparameterised(sampled, data)
        nodes = dict(pinned_nodes(self.joint.distribution(data), {**data, **values}))
        if lacking := layout.variables.keys() - nodes.keys():
            raise TypeError(f"The joint distribution gives no prior for {listing(sorted(lacking))}.")
        for level, (variables, rows) in enumerate(zip(layout.levels, (layout.blocks, layout.clusters, 1), strict=True)):
            levels[level] += log_prior([(nodes[v.name], values[v.name]) for v in variables], batch, [rows])
            # Shifting a positive variable changes its derivative.
            for v in (v for v in variables if v.support[0] == 0 and values[v.name] is not sampled[v.name]):
                new, old = values[v.name], sampled[v.name]
                shift = tf.math.log(new * (1 - new) / (old * (1 - old)) if self._is_share(v) else new / old)
                levels[level] += tf.reduce_sum(tf.reshape(shift, [*batch, rows, -1]), -1)
        for name, node in nodes.items():
            if name in self.joint.auxiliary:
                levels[2] += tf.reduce_sum(node.log_prob(data[name]), -1, keepdims=True)
            elif name not in layout.variables:
                by_unit += self.joint.log_kernel(name, node, data) * data["unit_weight"]
        return levels, by_unit

    def _parts(self, x: tf.Tensor, centring: NonCentring, data: Tensors) -> Terms:
        with tf.GradientTape() as tape:
            tape.watch(x)
            terms = self.terms(x, centring, data)
        (local, by_cluster, shared), by_unit = terms
        members = tf.gather(tf.concat([by_unit, tf.zeros_like(by_unit[..., :1])], -1), data["block_units"], axis=-1)
        # In float32 a long sum would swamp HMC's acceptance test, unless it stays near zero all the way.
        by_block = tf.reduce_sum(members - data["block_reference"][:, None] / members.shape[-1], -1) + local
        return Terms(by_block, by_cluster, shared, tape.gradient(terms, x))

    def _each_parts(self, points: tf.Tensor, count: tf.Tensor, centring: NonCentring, data: Tensors) -> Terms:
        """Of the first `count` rows in turn. A batch would be little quicker, and the samplers share this trace."""

        def one(row: tf.Tensor, found: Terms) -> tuple[tf.Tensor, Terms]:
            parts = self.parts(tf.gather(points, row), centring, data)
            return row + 1, Terms(*(array.write(row, part) for array, part in zip(found, parts, strict=True)))

        sizes = self.layout.blocks, self.layout.clusters, 1, self.layout.size
        empty = Terms(*(tf.TensorArray(points.dtype, points.shape[0], element_shape=[size]) for size in sizes))
        found = tf.while_loop(lambda row, _: row < count, one, (0, empty))[1]
        return Terms(*(array.stack() for array in found))

    def _unit_likelihood(self, predictors: tf.Tensor, data: Tensors) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(predictors)
            value = self.joint.log_likelihood(predictors, data)
        return value, tape.gradient(value, predictors)


@functools.lru_cache(maxsize=8)
def _graphs(joint: Joint) -> Graphs:
    return Graphs(joint)


class Target:
    """Methods take any number of points, as rows, and run them in batches of one fixed size."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.graphs = problem, _graphs(problem.joint)
        self.layout = Layout(problem.joint.variables, problem.block_cluster)
        members = _block_units(problem.unit_block, self.layout.blocks)
        arrays = {"unit_weight": np.ones(len(problem.unit_block)), "block_units": members, **problem.data}
        arrays |= {} if problem.block_ties is None else {"block_ties": problem.block_ties}
        arrays["block_reference"] = np.zeros(self.layout.blocks)
        self.data, self._padded = as_tensors((arrays, dict(problem.padded)))
        self._constants: list[np.ndarray] = []
        self.is_small = self.layout.size < MANY_VARIABLES and len(problem.unit_block) < 2000
        # The most points in one call of `density`, which shares its overhead among them.
        self.batch = int(np.clip(_VALUES_AT_ONCE / 16 / self.layout.size, 1, 64))
        # This hears how many gradients are asked for.
        self.watch: Callable[[int], None] = lambda count: None
        size = self.layout.size + sum(np.size(part) for part in tf.nest.flatten(dict(problem.data)))
        # How many draws can be summarised at once, in arrays of a few megabytes.
        self.draws_at_once = int(np.clip(2 ** np.floor(np.log2(_VALUES_AT_ONCE / size)), 32, 1024))
        self._light_batch = 16 if size < _VALUES_AT_ONCE / 8 else 4
        self._is_tiny = size < _WORTH_COMPILING and problem.joint.has_unit_predictors
        # Only `density` uses float32. It is nearly all of a large fit's work, and is much quicker in float32.
        self.uses_float32 = self.layout.size >= MANY_VARIABLES if problem.uses_float32 is None else problem.uses_float32

    def with_data(self, changes: Mapping[str, np.ndarray]) -> "Target":
        """The same model and observations, with other switches or weights. A `unit_weight` of 0 leaves a unit out."""
        other = copy.copy(self)
        other.problem = replace(self.problem, data={**self.problem.data, **changes})
        other.data = self.data | as_tensors(dict(changes))
        other.__dict__.pop("_parts", None)
        return other

    def watched(self, watch: Callable[[int], None]) -> "Target":
        other = copy.copy(self)
        other.watch = watch
        return other

    def tempered(self, power: float) -> "Target":
        """The likelihood raised to `power`."""
        return self.with_data({"unit_weight": power * self.data["unit_weight"].numpy()})

    @property
    def density_data(self) -> Tensors:
        return self.data | self._padded

    def density(self, points: np.ndarray, centring: NonCentring) -> Density:
        given, real = as_tensors(centring, self._dtype), self._dtype.as_numpy_dtype
        run = self._uncompiled_parts if IS_UNCOMPILED.get() else self._parts
        self.watch(len(points))

        def some(rows: np.ndarray) -> list[np.ndarray]:
            padded = np.zeros((self.batch, self.layout.size), real)
            padded[: len(rows)] = rows
            with tf.device(CPU):
                arguments = tf.constant(padded), tf.constant(len(rows))
            return [np.asarray(part)[: len(rows)].astype(float) for part in run(*arguments, given)]

        shares = np.array_split(points, min(cores() * -(-len(points) // (self.batch * cores())), len(points)))
        *terms, gradient = map(np.concatenate, zip(*pool().map(some, shares), strict=True))
        return Density(sum(part.sum(axis=-1) for part in terms), terms[0], gradient)

    @property
    def _dtype(self) -> tf.DType:
        return tf.float32 if self.uses_float32 else tf.float64

    @functools.cached_property
    def _parts(self) -> Callable[..., Terms]:
        examples = np.zeros((self.batch, self.layout.size)), np.int32(1), self.layout.centred()
        return self.graphs.each_parts.bound(*as_tensors((examples, self.density_data), self._dtype))

    def _uncompiled_parts(self, points: tf.Tensor, count: tf.Tensor, centring: NonCentring) -> Terms:
        return self.graphs.parts.uncompiled(points[:count], centring, as_tensors(self.density_data, self._dtype))

    def value_and_gradient(self, points: np.ndarray, centring: NonCentring) -> tuple[np.ndarray, np.ndarray]:
        value, _, gradient = self.density(points, centring)
        return value, gradient

    def values(self, points: np.ndarray, centring: NonCentring) -> dict[str, np.ndarray]:
        return self.map(self.graphs.values, points, as_tensors(centring))

    def predictors(self, points: np.ndarray, centring: NonCentring) -> np.ndarray:
        return self.predictors_of(self.values(points, centring))

    def predictors_of(self, values: dict[str, np.ndarray]) -> np.ndarray:
        return self.map(self.graphs.predictors, values)

    def unit_likelihood(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log likelihood, and its gradient in that unit's predictors."""
        if not self.problem.joint.has_unit_predictors:
            return predictors[..., 0], np.ones_like(predictors)
        return self.map(self.graphs.unit_likelihood, predictors)

    def log_likelihood(self, predictors: np.ndarray) -> np.ndarray:
        """As `unit_likelihood`, at a third of the cost, since there is no gradient."""
        has_predictors = self.problem.joint.has_unit_predictors
        return self.map(self.graphs.log_likelihood, predictors) if has_predictors else predictors[..., 0]

    def unit_constants(self, point: np.ndarray, centring: NonCentring) -> np.ndarray:
        """What `density` leaves out of each unit's log likelihood. Any point gives the same."""
        if not self.problem.joint.has_unit_predictors:
            return np.zeros(len(self.problem.unit_block))
        if not self._constants:
            joint, data = self.problem.joint, self.data
            nodes = joint.observations(tf.constant(self.predictors(point[None], centring)[0]), data)
            parts = [node.log_prob(data[k]) - joint.log_kernel(k, node, data) for k, node in nodes.items()]
            self._constants.append(tf.add_n(parts).numpy())
        return self._constants[0]

    def observed(self, point: np.ndarray, centring: NonCentring) -> list[str]:
        """The names, in the data, of the units' observations. Any point gives the same."""
        joint = self.problem.joint
        if joint.has_unit_predictors:
            return list(joint.observations(tf.constant(self.predictors(point[None], centring)), self.data))
        values = as_tensors(self.values(point[None], centring))
        return list(joint.observations(joint.predictors(values, self.data), self.data))

    def log_constant(self, point: np.ndarray, centring: NonCentring) -> float:
        return float(self.unit_constants(point, centring) @ self.data["unit_weight"].numpy())

    def map(self, program: Program, rows: Any, *arguments: Any) -> Any:
        """`program(batch of rows, *arguments, data)` over all rows. `rows` may be a dict of arrays."""
        if self._is_tiny or IS_UNCOMPILED.get():
            with tf.device(CPU):
                return tf.nest.map_structure(np.array, program.uncompiled(as_tensors(rows), *arguments, self.data))
        example = tf.nest.map_structure(lambda array: tf.zeros([self._light_batch, *array.shape[1:]], tf.float64), rows)
        return _in_batches(program.bound((example,), *arguments, self.data), rows, self._light_batch, tf.float64)


def _in_batches(function: Callable[[Any], Any], rows: Any, size: int, dtype: tf.DType) -> Any:
    """Each result is copied out at once. Kept, it would sit in the call's freed workspace, and the heap would grow."""
    count, whole = len(tf.nest.flatten(rows)[0]), dict[int, np.ndarray]()

    def run(first: int) -> Any:
        taken = np.minimum(np.arange(first, first + size), count - 1)
        with tf.device(CPU):
            batch = tf.nest.map_structure(lambda array: tf.constant(array[taken].astype(dtype.as_numpy_dtype)), rows)
        found = function(batch)
        for place, part in enumerate(map(np.asarray, tf.nest.flatten(found))):
            if place not in whole:
                whole.setdefault(place, np.empty((count, *part.shape[1:]), part.dtype))
            whole[place][first : first + size] = part[: count - first]
        return None if first else found

    example, *_ = (pool().map if count > size and cores() > 1 else map)(run, range(0, count, size))
    return tf.nest.pack_sequence_as(example, [whole[place] for place in range(len(whole))])


def _block_units(unit_block: np.ndarray, blocks: int) -> np.ndarray:
    """[blocks, most units]: each block's units, padded with the number of units."""
    counts, order = np.bincount(unit_block, minlength=blocks), np.argsort(unit_block, kind="stable")
    members = np.full((blocks, counts.max()), len(unit_block))
    members[np.arange(counts.max()) < counts[:, None]] = order
    return members
