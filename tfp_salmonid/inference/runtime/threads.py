"""Work for all cores. Compiled calls and NumPy's algebra release the interpreter lock, so threads are enough."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

# Fewer multiplications than this take a few milliseconds.
_WORTH_SHARING = 10_000_000


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def pool(name: str = "salmonid") -> ThreadPoolExecutor:
    """A task must not wait on its own pool, which could be full of tasks that do the same."""
    return ThreadPoolExecutor(cores(), thread_name_prefix=name)


def by_blocks(function: Callable[..., Any], *stacks: np.ndarray) -> Any:
    """`function` of large stacks of matrices, with a share of them on each core. The result is the same."""
    shares = min(cores(), len(stacks[0]))
    if shares < 2 or stacks[0].size * stacks[-1].shape[-1] < _WORTH_SHARING:
        return function(*stacks)
    parts = list(pool("salmonid algebra").map(function, *(np.array_split(stack, shares) for stack in stacks)))
    return (
        tuple(map(np.concatenate, zip(*parts, strict=True))) if isinstance(parts[0], tuple) else np.concatenate(parts)
    )
