"""TFP's NUTS on all variables at once: a chunk of one chain's transitions, as one XLA program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.backend import Tensors, tf, tfp
from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.layout import Layout
from tfp_salmonid.inference.programs import Program
from tfp_salmonid.inference.sampler import Chunk
from tfp_salmonid.inference.target import Graphs
from tfp_salmonid.inference.whitened import CHUNK, Geometry

# A whitened posterior is orbited in 2 pi. NUTS can miss the U-turn of a whole orbit, and then circles to no purpose.
_LONGEST_PATH = 8.0
# A transition of zero length from this log density is always accepted, and so evaluates the true one.
# Asking TFP to bootstrap its kernel instead would compile the model twice.
UNKNOWN = -1e30


class TreeSchedule(NamedTuple):
    """A step size, greatest tree depth and seed for each transition."""

    step_size: Any
    depth: Any
    seed: Any


class Nuts:
    moves_all_chains = False

    def init(self, layout: Layout) -> np.ndarray:
        return np.array([0.7 * layout.size**-0.25])

    def schedule(
        self, layout: Layout, steps: np.ndarray, cycles: int, settings: Hmc, rng: np.random.Generator
    ) -> TreeSchedule:
        # A little jitter keeps trajectories from coming full circle just as the U-turn is checked.
        sizes = steps[0] * rng.uniform(0.85, 1.15, 1 + CHUNK)
        depths = np.ceil(np.log2(_LONGEST_PATH / sizes)).astype(np.int32)
        sizes[0], depths[0] = 0, 1
        # One transition in each chunk is short and careful, which frees a chain from a narrow tail.
        sizes[1], depths[1] = sizes[1] / 3, depths[1] - 1
        return TreeSchedule(
            sizes, depths.clip(1, settings.max_tree_depth), rng.integers(2**31 - 1, size=(1 + CHUNK, 2), dtype=np.int32)
        )

    def step(self, graphs: Graphs, max_tree_depth: int) -> Program:
        return _step(graphs, max_tree_depth)


class _CappedNuts(tfp.mcmc.NoUTurnSampler):
    """NUTS whose depth can be lowered without a new compile."""

    depth: tf.Tensor

    @property
    def max_tree_depth(self) -> tf.Tensor:
        return self.depth


@functools.lru_cache(maxsize=4)
def _step(graphs: Graphs, max_tree_depth: int) -> Program:
    def run(chain: tuple[tf.Tensor, TreeSchedule], geometry: Geometry, data: Tensors) -> Chunk:
        start, schedule = chain

        @tf.custom_gradient
        def log_density(whitened: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            value, _, gradient = geometry.density(graphs, whitened, data)
            return value, lambda upstream: upstream * gradient

        def one_step(last: tuple, now: TreeSchedule) -> tuple:
            whitened, gradient, trace = last
            kernel = _CappedNuts(log_density, now.step_size, max_tree_depth)
            kernel.depth = now.depth
            blank = tfp.mcmc.NoUTurnSampler(tf.reduce_sum, now.step_size, 1).bootstrap_results(whitened)
            known = blank._replace(target_log_prob=trace["lp"], grads_target_log_prob=[gradient])
            whitened, result = kernel.one_step(whitened, known, now.seed)
            return (
                whitened,
                result.grads_target_log_prob[0],
                {
                    "point": geometry.point(whitened),
                    "lp": result.target_log_prob,
                    "acceptance_rate": tf.exp(result.log_accept_ratio),
                    "energy": -result.energy,
                    "n_steps": result.leapfrogs_taken,
                    "diverging": result.has_divergence,
                    "reached_max_treedepth": result.reach_max_depth & (now.depth == max_tree_depth),
                },
            )

        zero, no = tf.zeros([], start.dtype), tf.constant(False)
        first = {"point": start, "lp": zero + UNKNOWN, "acceptance_rate": zero, "energy": zero}
        first |= {"n_steps": tf.constant(0), "diverging": no, "reached_max_treedepth": no}
        positions, _, trace = tf.scan(one_step, schedule, (start, tf.zeros_like(start), first))
        trace = {name: values[1:] for name, values in (trace | {"step_size": schedule.step_size}).items()}
        return Chunk(positions[-1], trace["acceptance_rate"][1:, None], trace)

    return Program(run, graphs.joint, max_tree_depth)
