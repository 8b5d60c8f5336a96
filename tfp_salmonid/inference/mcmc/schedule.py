"""Which moves make up each draw of a chunk, with their step sizes and path lengths.

The samplers differ only in their schedules. Static HMC and NUTS move all variables at once, with one step size. By
blocks, the shared variables, the clusters and the blocks move in turn, and each has a step size of its own.
"""

import enum
from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.density.layout import Layout

# Draws made by one compiled call. Progress is reported, and the step size tuned, between calls.
CHUNK = 10
MAX_CYCLES = 6
# Path lengths around a quarter orbit, pi / 2, which gives an independent draw from a whitened posterior.
_PATHS = 1.2, 2.4
# A path of the shared variables may be longer, by this much for each sd of their widest direction beyond the first.
_FURTHER = 2.0
# The first draw of each chunk takes steps so much shorter, and so many more, which frees a chain from a narrow tail.
_SHORTER, _MORE = 3, 2
# NUTS can miss the U-turn of a whole orbit, and would then circle to no purpose.
_LONGEST_TREE = 8.0


class Move(enum.IntEnum):
    """A move of one level leaves the gradient known for those below it; those above need it evaluated anew.

    An evaluation costs nothing where the moves before it were taken, or refused, as a whole.
    """

    EVALUATE, ALL, SHARED, CLUSTERS, BLOCKS, TREE, JUMP, FIRST_TRIAL, SECOND_TRIAL, SCREENED_JUMP = range(10)


# Tied blocks are judged together, so several jumps at once would seldom pass. Two trials first screen each on its own.
_JUMPS, _TIED_JUMPS = (Move.JUMP,) * 3, (Move.FIRST_TRIAL, Move.SECOND_TRIAL, Move.SCREENED_JUMP) * 2


def jump_moves(has_modes: np.ndarray, ties: np.ndarray | None) -> tuple[Move, ...]:
    """Those that end each draw, given which blocks have several modes."""
    if not has_modes.any():
        return ()
    return _TIED_JUMPS if ties is not None and np.bincount(ties[has_modes]).max() > 1 else _JUMPS


class Plan(NamedTuple):
    """There is one of the `steps` in all, or one for each row. `widest` is the sd of the widest shared direction."""

    steps: np.ndarray
    widest: float
    cycles: int
    jumps: tuple[Move, ...]

    @property
    def takes_turns(self) -> bool:
        return len(self.steps) > 1


class Schedule(NamedTuple):
    """By draw: each row's `step_size`; each `move`, with its `longest_step`, `leapfrogs` and `seed`; and how many
    `moves` are made. A row is a block, a cluster or the shared variables.
    """

    step_size: Any
    move: Any
    longest_step: Any
    leapfrogs: Any
    seed: Any
    moves: Any


def levels(layout: Layout) -> np.ndarray:
    """The move in which each row has its turn."""
    counts = layout.blocks, layout.clusters * bool(layout.cluster_width), 1
    return np.repeat(np.array([Move.BLOCKS, Move.CLUSTERS, Move.SHARED], np.int32), counts)


def schedule(layout: Layout, plan: Plan, settings: Hmc, rng: np.random.Generator) -> Schedule:
    (steps, widest, cycles, jumps), takes_turns, is_nuts = plan, plan.takes_turns, settings.sampler == "nuts"
    cycle = [Move.TREE if is_nuts else Move.ALL]
    if takes_turns:
        cycle = [Move.EVALUATE, Move.SHARED, Move.BLOCKS, Move.BLOCKS]
        cycle = [Move.EVALUATE, Move.SHARED, Move.CLUSTERS, Move.BLOCKS] * 2 if layout.cluster_width else cycle
    move, moves = np.zeros((CHUNK, len(cycle) * MAX_CYCLES + len(_TIED_JUMPS) + 2), np.int32), np.zeros(CHUNK, np.int32)
    for draw in range(CHUNK):
        own = [Move.EVALUATE] * (not takes_turns and bool(jumps or not draw)) + cycle * cycles
        # A tree leaves only the sum of the blocks' densities.
        own += [Move.EVALUATE] * bool(jumps and is_nuts) + list(jumps)
        move[draw, : len(own)], moves[draw] = own, len(own)
    sizes, leapfrogs, rows = np.zeros(move.shape), np.ones(move.shape, np.int32), levels(layout)
    most = 2**settings.max_tree_depth
    for kind in sorted(set(cycle) - {Move.EVALUATE, Move.TREE}):
        own_steps = steps[rows == kind] if takes_turns else steps
        longest = _PATHS[1] + _FURTHER * (widest - 1) * (kind <= Move.SHARED)
        path = rng.uniform(_PATHS[0], longest, np.sum(move == kind))
        # The hardest blocks set the pace, but not so much that one of them stalls the rest.
        pace = np.sqrt(own_steps.min() * np.median(own_steps))
        # A step turns a standard normal through the angle whose sine it is.
        count = np.ceil(path / np.arcsin(pace)).clip(1, most)
        sizes[move == kind], leapfrogs[move == kind] = np.sin(np.minimum(path / count, np.pi / 2)), count
    if is_nuts:
        is_tree = move == Move.TREE
        sizes[is_tree], leapfrogs[is_tree] = steps[0], 2 ** np.ceil(np.log2(_LONGEST_TREE / steps[0]))
    seeds = rng.integers(2**31 - 1, size=(*move.shape, 2), dtype=np.int32)
    for trial in (Move.FIRST_TRIAL, Move.SECOND_TRIAL):
        # The trials are of the same proposal as their jump.
        seeds[move == trial] = seeds[move == Move.SCREENED_JUMP]
    step_size = np.full((CHUNK, len(rows)), steps)
    step_size[0], sizes[0] = step_size[0] / _SHORTER, sizes[0] / _SHORTER
    leapfrogs[0, sizes[0] > 0] *= _MORE
    return Schedule(step_size, move, sizes, leapfrogs.clip(max=most), seeds, moves)
