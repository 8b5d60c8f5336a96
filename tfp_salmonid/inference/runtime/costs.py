"""What a fit is likely to need, worked out before it starts."""

import contextlib
import os
import timeit
from pathlib import Path

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.config import Hmc
from tfp_salmonid.errors import InputError
from tfp_salmonid.inference.density.layout import Layout
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc.modes import AXES, MODES
from tfp_salmonid.inference.runtime.threads import cores

# TensorFlow and its compiler, which needs more for a model with more named variables than the cohort model.
_BASE_BYTES, _USUAL_NAMES, _BYTES_A_NAME = 1.6e9, 35, 1.5e7
# How many matrices of the curvature's size are alive at once, for one start and for each further one; how many arrays
# with a gradient for each of its directions; and how many of the data's size in a gradient.
_MATRICES, _MATRICES_A_START, _GRADIENTS, _WORKING_COPIES = 10, 2, 5, 4
# The checks work on a few hundred draws, and take the room of so many. Only a clear excess of memory is refused.
_CHECKED_DRAWS, _SURE_SHARE = 1000, 0.7
# An ordinary fit by ADVI takes so many steps, each with about so many gradients for its mean and its ELBO.
_STEPS, _GRADIENTS_A_STEP = 9, 200
# Real studies have needed from half to twice as many draws a chain.
_USUAL_DRAWS = 1100
# A chain in lockstep needs the room of the units' data and of a point so many times. Matrix products need these bytes.
_CHAIN_DATA, _CHAIN_POINTS, _WORKSPACE = 6, 30, 2**25
# For each draw, beside the gradients themselves.
_OVERHEAD = 1.5


def directions(layout: Layout) -> int:
    return 1 + layout.width + layout.cluster_width + layout.shared


def advi_gradients(target: Target, starts: int) -> int:
    curvatures = 3 * starts + (4 if target.is_small else 2) * (_STEPS + 3 * (starts - 1))
    return curvatures * directions(target.layout) + (_STEPS + 5 * starts) * _GRADIENTS_A_STEP


def hmc_gradients(layout: Layout, settings: Hmc) -> float:
    a_draw = 20 if settings.sampler == "blocks" else 2.5 * layout.size**0.25
    draws = min(max(settings.draws, _USUAL_DRAWS), settings.cap(layout.size))
    return settings.chains * (settings.warmup + draws) * a_draw


def gradient_seconds(target: Target, point: np.ndarray) -> float:
    """Of one gradient, with every core at work. The first call compiles the density."""
    points, centred = np.tile(point, (min(cores(), 4) * min(target.batch, 8), 1)), target.layout.centred()
    target.density(points[:1], centred)
    return min(timeit.repeat(lambda: target.density(points, centred), number=1, repeat=3)) / len(points)


def memory(target: Target, starts: int, draws_held: int) -> float:
    """Peak bytes, roughly. `draws_held` are those that have no folder to wait in."""
    layout, data = target.layout, _data_size(target)
    numbers = (_MATRICES + _MATRICES_A_START * (starts - 1)) * _matrix_size(layout)
    numbers += _GRADIENTS * directions(layout) * layout.size
    draws_held += _CHECKED_DRAWS
    # A draw's derived quantities take about three times the room of its variables, in half the precision.
    numbers += _WORKING_COPIES * cores() * data + 2 * draws_held * layout.size
    return _BASE_BYTES + _BYTES_A_NAME * max(len(layout.variables) - _USUAL_NAMES, 0) + 8 * numbers


def device_memory(target: Target, chains: int) -> float:
    """Peak bytes on a device that moves so many chains in lockstep, in float32."""
    layout, data = target.layout, _data_size(target)
    jumps = MODES * min(AXES, layout.width) * layout.local * target.problem.has_several_modes
    parts, units = tf.nest.flatten(target.data), len(target.problem.unit_block)
    by_unit = sum(part.shape.num_elements() for part in parts if part is not None and part.shape[:1] == [units])
    a_chain = _CHAIN_DATA * by_unit + _CHAIN_POINTS * layout.size
    regressions = layout.size * layout.shared * bool(layout.shared_effects)
    return _WORKSPACE + 4.0 * (_matrix_size(layout) + regressions + data + jumps + chains * a_chain)


def _data_size(target: Target) -> int:
    return sum(int(np.prod(part.shape)) for part in tf.nest.flatten(target.data) if part is not None)


def _matrix_size(layout: Layout) -> int:
    return layout.local * directions(layout) + (layout.size - layout.local) * (layout.cluster_width + layout.shared)


def refuse_oversized_chains(needed: float, there: float, settings: Hmc) -> None:
    if _SURE_SHARE * needed > there:
        raise InputError(
            f"{settings.chains} chains need about {needed / 1e9:,.1f} GB on each {settings.device.upper()}, which has "
            f"{there / 1e9:,.1f} GB. Lower hmc.chains, or use --device cpu."
        )


def machine_memory() -> float:
    """This machine's, or its container's if that is less. Infinite where the system does not say."""
    limits = [np.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text(encoding="ascii")))
    return min(limit for limit in limits if limit > 0)


def refuse_oversized(needed: float, has_folder: bool) -> None:
    if _SURE_SHARE * needed > (there := machine_memory()):
        folder = "" if has_folder else " With a folder for `out`, its draws could wait on disk."
        raise InputError(
            f"This fit needs about {needed / 1e9:,.1f} GB of memory, and there is {there / 1e9:,.1f} GB. "
            "Split the programme with --by, fit fewer years with `where`, or drop random effects that have many "
            f"levels.{folder}"
        )


def forecast(target: Target, starts: int, seconds: float, needed: float, settings: Hmc | None) -> tuple[float, str]:
    """The seconds in all, and a sentence. `seconds` are those of a gradient, and `needed` is in bytes."""
    advi = _OVERHEAD * seconds * advi_gradients(target, starts)
    # The CPU's speed says nothing of a device's.
    hmc = _OVERHEAD * seconds * hmc_gradients(target.layout, settings) if settings and settings.device == "cpu" else 0
    later = f", then about {_spoken(hmc)} for HMC" if hmc else ""
    return advi + hmc, f"Expect about {_spoken(advi)} for ADVI{later}, in about {needed / 1e9:.1f} GB of memory."


def _spoken(seconds: float) -> str:
    if seconds < 100:
        return f"{max(round(seconds / 10), 1) * 10} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.0f} hours"
