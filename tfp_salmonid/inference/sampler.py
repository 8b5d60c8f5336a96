"""What `hmc` asks of a sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.layout import Layout
from tfp_salmonid.inference.target import Graphs
from tfp_salmonid.inference.whitened import Geometry

Schedule = TypeVar("Schedule")


class Chunk(NamedTuple):
    """Where a chunk of draws ends, its acceptance rates by draw and step size, and its trace."""

    whitened: Any
    accepted: Any
    trace: Tensors


Step = Callable[[tuple[tf.Tensor, Schedule], Geometry, Tensors], Chunk]


class Sampler(Protocol[Schedule]):
    # Whether one call of its step moves all the chains of a device, or one chain.
    @property
    def moves_all_chains(self) -> bool: ...

    def init(self, layout: Layout) -> np.ndarray:
        """The first step sizes."""

    def schedule(
        self, layout: Layout, steps: np.ndarray, cycles: int, settings: Hmc, rng: np.random.Generator
    ) -> Schedule:
        """The step sizes, path lengths and seeds of one chunk."""

    def step(self, graphs: Graphs, max_tree_depth: int) -> Step[Schedule]:
        """One XLA program that makes a chunk of draws, from a whitened position and a schedule."""
