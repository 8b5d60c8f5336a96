"""HMC from an ADVI fit: warm-up, and sampling in rounds. Chains run side by side, each in its own thread."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tfp_salmonid.config import Hmc
from tfp_salmonid.inference import advi, nuts
from tfp_salmonid.inference.block_arrow import Whitener
from tfp_salmonid.inference.curvature import curvature
from tfp_salmonid.inference.target import Target, as_tensors, pool

# Arrays of [chain, draw, ...]: "point" holds the draws, and the rest are ArviZ's sample statistics.
Trace = dict[str, np.ndarray]
Watch = Callable[[Trace], None]
# Shares of the warm-up: its start is discarded, and each of the two windows ends with a new curvature.
_PHASES = (0.1, 0.3, 0.4, 0.2)
# A whitened posterior is orbited in 2 pi. NUTS can miss the U-turn of a whole orbit, and then circles to no purpose.
_LONGEST_PATH = 8.0


class State(NamedTuple):
    """`points` [chain, size] are in the coordinates of `geometry`'s warp."""

    points: np.ndarray
    geometry: advi.Gaussian
    step_size: float
    chunks: int = 0


def init(target: Target, fit: advi.Gaussian, settings: Hmc, seed: int) -> State:
    """Each chain starts at its own draw from ADVI; of two draws, the more probable."""
    points = fit.draw(np.random.default_rng([seed, 1]).standard_normal((2 * settings.chains, target.layout.size)))
    values = np.nan_to_num(target.value_and_gradient(points, fit.warp)[0], nan=-np.inf)
    better = 2 * np.arange(settings.chains) + values.reshape(-1, 2).argmax(axis=1)
    return State(points[better], fit, 0.7 * target.layout.size**-0.25)


def advance(
    target: Target, state: State, settings: Hmc, seed: int, chunks: int, watch: Watch, tune: bool = False
) -> tuple[State, Trace]:
    """`chunks` times `nuts.CHUNK` transitions of every chain. With `tune`, the step size adapts between chunks."""
    fit, run = state.geometry, nuts.transitions(target.graphs, settings.max_tree_depth)
    narrow = Whitener(*(part.astype(np.float32) for part in fit.whitener))
    geometry = as_tensors(nuts.Geometry(fit.mean, narrow, fit.warp))
    values, gradients = target.value_and_gradient(state.points, fit.warp)
    start = zip(fit.whitener.whiten(state.points - fit.mean), values, fit.whitener.pull_back(gradients), strict=True)
    positions = [as_tensors(nuts.Position(*parts)) for parts in start]

    def one_chain(chain: int) -> Trace:
        rng = np.random.default_rng([seed, 2, state.chunks, chain])
        # A little jitter keeps trajectories from coming full circle just as the U-turn is checked.
        steps = state.step_size * rng.uniform(0.85, 1.15, nuts.CHUNK)
        depths = np.ceil(np.log2(_LONGEST_PATH / steps)).astype(np.int32)
        # One transition in each chunk is short and careful, which frees a chain from a narrow tail.
        steps[0], depths[0] = steps[0] / 3, depths[0] - 1
        depths = depths.clip(1, settings.max_tree_depth)
        seeds = rng.integers(2**31 - 1, size=(nuts.CHUNK, 2), dtype=np.int32)
        positions[chain], trace = run(positions[chain], *as_tensors((steps, depths, seeds)), geometry, target.data)
        return {name: part.numpy() for name, part in trace.items()}

    traces = []
    for done in range(chunks):
        chains = range(settings.chains)
        # The first call of all compiles, which must happen once.
        parts = list((pool().map if state.chunks else map)(one_chain, chains))
        trace = {name: np.stack([part[name] for part in parts]) for name in parts[0]}
        state = state._replace(points=trace["point"][:, -1], chunks=state.chunks + 1)
        if tune:
            error = np.nan_to_num(trace["acceptance_rate"][:, 1:]).mean() - settings.target_accept
            state = state._replace(step_size=state.step_size * float(np.exp(2.5 * error / np.sqrt(1 + done / 2))))
        traces.append(trace)
        watch(trace)
    return state, join(traces)


def join(traces: list[Trace]) -> Trace:
    return {name: np.concatenate([trace[name] for trace in traces], axis=1) for name in traces[0]}


def warmup_chunks(settings: Hmc) -> list[int]:
    return [max(1, round(share * settings.warmup / nuts.CHUNK)) for share in _PHASES]


def warm_up(target: Target, state: State, settings: Hmc, seed: int, watch: Watch) -> State:
    for phase, chunks in enumerate(warmup_chunks(settings)):
        state, trace = advance(target, state, settings, seed, chunks, watch, tune=True)
        if phase in (1, 2):
            state = reshape(target, state, trace["point"])
    return state


def reshape(target: Target, state: State, draws: np.ndarray) -> State:
    """A new geometry from the chains' own draws, which see more of the posterior than ADVI's Gaussian."""
    layout, old = target.layout, state.geometry
    draws = draws.reshape(-1, layout.size)
    some = draws[np.linspace(0, len(draws) - 1, 32 if target.is_small else 8).astype(int)]
    fresh = curvature(target, some, old.warp) or old.precision
    new = advi.gaussian(target, draws.mean(axis=0), old.precision.blend(fresh, 0.8), old.warp)
    draws, points = (layout.rewarp(layout.unwarp(x, old.warp), new.warp) for x in (draws, state.points))
    return state._replace(points=points, geometry=new._replace(whitener=_widened(new.whitener, draws)))


def _widened(whitener: Whitener, draws: np.ndarray) -> Whitener:
    """Curvature understates the spread along a bent ridge. Stretch the directions in which the draws show it."""
    blocks, width, shared = whitener.coupling.shape
    whitened = whitener.whiten(draws - draws.mean(axis=0))
    by_block = whitened[:, :-shared].reshape(len(draws), blocks, width).transpose(1, 0, 2)
    return Whitener(
        whitener.local @ _stretches(by_block), whitener.coupling, whitener.shared @ _stretches(whitened[:, -shared:])
    )


def _stretches(whitened: np.ndarray) -> np.ndarray:
    count, size = whitened.shape[-2:]
    variances, directions = np.linalg.eigh(np.swapaxes(whitened, -1, -2) @ whitened / count)
    # Sampling noise alone gives eigenvalues up to this (Marchenko and Pastur), if half of the draws count.
    noise = (1 + np.sqrt(2 * size / count)) ** 2
    return directions * np.where(variances > noise, variances / np.sqrt(noise), 1.0)[..., None, :] ** 0.4
