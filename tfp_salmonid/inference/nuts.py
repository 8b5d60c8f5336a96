"""A few transitions of TFP's NUTS on one chain, in whitened coordinates, as one XLA program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from tfp_salmonid.backend import compiled, tf, tfp
from tfp_salmonid.inference.block_arrow import Whitener
from tfp_salmonid.inference.layout import Warp
from tfp_salmonid.inference.target import Graphs, Tensors

CHUNK = 10


class Position(NamedTuple):
    whitened: Any
    log_density: Any
    gradient: Any


class Geometry(NamedTuple):
    """The whitener is float32, which makes it four times faster. Any fixed linear map leaves HMC exact."""

    mean: Any
    whitener: Whitener
    warp: Warp


def _colour(whitener: Whitener, whitened: tf.Tensor) -> tf.Tensor:
    blocks, width, _ = whitener.local.shape
    local, shared = tf.split(tf.cast(whitened, tf.float32), [blocks * width, -1])
    shared = tf.linalg.matvec(whitener.shared, shared)
    local = tf.linalg.matvec(whitener.local, tf.reshape(local, [blocks, width]))
    local += tf.linalg.matvec(whitener.coupling, shared)
    return tf.cast(tf.concat([tf.reshape(local, [-1]), shared], 0), whitened.dtype)


def _pull_back(whitener: Whitener, gradient: tf.Tensor) -> tf.Tensor:
    blocks, width, size = whitener.coupling.shape
    local, shared = tf.split(tf.cast(gradient, tf.float32), [blocks * width, -1])
    shared += tf.linalg.matvec(tf.reshape(whitener.coupling, [blocks * width, size]), local, transpose_a=True)
    local = tf.linalg.matvec(whitener.local, tf.reshape(local, [blocks, width]), transpose_a=True)
    shared = tf.linalg.matvec(whitener.shared, shared, transpose_a=True)
    return tf.cast(tf.concat([tf.reshape(local, [-1]), shared], 0), gradient.dtype)


class _CappedNuts(tfp.mcmc.NoUTurnSampler):
    """NUTS whose depth can be lowered without a new compile."""

    depth: tf.Tensor

    @property
    def max_tree_depth(self) -> tf.Tensor:
        return self.depth


@functools.lru_cache(maxsize=4)
def transitions(graphs: Graphs, max_tree_depth: int) -> Callable[..., tuple[Position, dict[str, tf.Tensor]]]:
    """`CHUNK` transitions, each with its own step size, greatest tree depth and seed."""

    def run(
        position: Position,
        step_sizes: tf.Tensor,
        depths: tf.Tensor,
        seeds: tf.Tensor,
        geometry: Geometry,
        data: Tensors,
    ) -> tuple[Position, dict[str, tf.Tensor]]:
        @tf.custom_gradient
        def log_density(whitened: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            point = geometry.mean + _colour(geometry.whitener, whitened)
            value, gradient = graphs.value_and_gradient(point, geometry.warp, data)
            return value, lambda upstream: upstream * _pull_back(geometry.whitener, gradient)

        def one_step(last: tuple[Position, dict], now: tuple[tf.Tensor, ...]) -> tuple[Position, dict]:
            (whitened, value, gradient), (step_size, depth, seed) = last[0], now
            kernel = _CappedNuts(log_density, step_size, max_tree_depth)
            kernel.depth = depth
            # The density and gradient are known. Bootstrapping the real kernel would compile the model twice.
            blank = tfp.mcmc.NoUTurnSampler(tf.reduce_sum, step_size, 1).bootstrap_results(whitened)
            known = blank._replace(target_log_prob=value, grads_target_log_prob=[gradient])
            whitened, result = kernel.one_step(whitened, known, seed)
            return Position(whitened, result.target_log_prob, result.grads_target_log_prob[0]), {
                "point": geometry.mean + _colour(geometry.whitener, whitened),
                "acceptance_rate": tf.exp(result.log_accept_ratio),
                "energy": -result.energy,
                "n_steps": result.leapfrogs_taken,
                "diverging": result.has_divergence,
                "reached_max_treedepth": result.reach_max_depth & (depth == max_tree_depth),
            }

        zero, no = tf.zeros_like(position.log_density), tf.constant(False)
        first = {"point": geometry.mean, "acceptance_rate": zero, "energy": zero, "n_steps": tf.constant(0)}
        first |= {"diverging": no, "reached_max_treedepth": no}
        positions, trace = tf.scan(one_step, (step_sizes, depths, seeds), (position, first))
        trace |= {"lp": positions.log_density, "step_size": step_sizes}
        return Position(*(part[-1] for part in positions)), trace

    return compiled(run)
