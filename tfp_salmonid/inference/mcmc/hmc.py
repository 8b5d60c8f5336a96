"""HMC from an ADVI fit: warm-up, and sampling in chunks. Chains run side by side, in threads or across devices."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.backend import CPU, as_tensors, tf
from tfp_salmonid.config import ConfigError, Hmc
from tfp_salmonid.inference.density.problem import MANY_BLOCKS, MANY_VARIABLES
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg import segmented
from tfp_salmonid.inference.linalg.block_arrow import Whitener
from tfp_salmonid.inference.linalg.curvature import curvature, zero_curvature
from tfp_salmonid.inference.mcmc import mode_search, transitions
from tfp_salmonid.inference.mcmc.metric import matched, most_draws, widest_sd
from tfp_salmonid.inference.mcmc.modes import Modes
from tfp_salmonid.inference.mcmc.schedule import CHUNK, Plan, jump_moves, schedule
from tfp_salmonid.inference.mcmc.step_size import Steps
from tfp_salmonid.inference.mcmc.whitened import Geometry
from tfp_salmonid.inference.runtime import devices
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints, fingerprint
from tfp_salmonid.inference.runtime.programs import Program
from tfp_salmonid.inference.runtime.threads import cores, pool
from tfp_salmonid.inference.vi import advi

# Arrays of [chain, draw, ...]: "point" holds the draws, and the rest are ArviZ's sample statistics.
Trace = dict[str, np.ndarray]
Watch = Callable[[Trace], None]
# Shares of the warm-up: its start is discarded, and each of the two windows ends with a new curvature.
_PHASES = (0.1, 0.3, 0.4, 0.2)
_SUPERCHAINS, _LOCKSTEP_CHAINS, _LOCKSTEP_DRAWS = 4, 64, 50
# So many of the chains' draws are among the starts from which modes are sought.
_VISITED = 16
# And at so many the curvature is taken.
_CURVATURES = 4


class State(NamedTuple):
    """`whitened` is [chain, size]."""

    whitened: np.ndarray
    geometry: advi.Gaussian
    steps: Steps
    # How many cycles of moves make one draw.
    cycles: int = 1
    chunks: int = 0
    # The greatest sd of the whitened shared variables in any direction, which sets the length of paths.
    widest: float = 1.0
    # Between these the chains jump, in a model whose blocks can have several.
    modes: Modes | None = None
    # The factors of the geometry's local root, if it is large.
    factors: segmented.Segmented | None = None


def resolved(settings: Hmc, target: Target) -> Hmc:
    """The settings with nothing left to "auto"."""
    device, sampler, precision = devices.find(settings.device), settings.sampler, settings.precision
    # Such a study is done on the CPU before a device has compiled it.
    is_quick = target.is_small and not target.uses_float32
    if settings.device == "auto" and sampler != "lockstep" and (is_quick or sampler != "auto"):
        device = "cpu"
    if device != "cpu" and sampler not in ("auto", "lockstep"):
        raise ConfigError(f'hmc.sampler: "{sampler}" runs only on the CPU. Remove it, or use --device cpu.')
    if device == "tpu" and precision == "float64":
        raise ConfigError('hmc.precision: a TPU has no float64. Use "float32".')
    if sampler == "auto":
        sampler = "lockstep" if device != "cpu" else "blocks" if _has_many_blocks(target) else "static"
    sampler = "static" if sampler == "blocks" and not target.layout.width else sampler
    if precision == "auto":
        precision = "float64" if is_quick and sampler in ("static", "nuts") else "float32"
    chosen: dict[str, object] = {"device": device, "sampler": sampler, "precision": precision}
    if sampler == "lockstep":
        given, step = settings.model_fields_set, math.lcm(_SUPERCHAINS, devices.count(device))
        chains = settings.chains if "chains" in given else _LOCKSTEP_CHAINS
        chosen |= {
            "chains": -(-chains // step) * step,
            "draws": settings.draws if "draws" in given else _LOCKSTEP_DRAWS,
        }
    return settings.model_copy(update=chosen)


def _has_many_blocks(target: Target) -> bool:
    layout, ties = target.layout, target.problem.block_ties
    blocks = layout.blocks if ties is None else len(set(ties))
    return blocks >= MANY_BLOCKS and layout.size >= MANY_VARIABLES and layout.width > 0


def superchains(settings: Hmc) -> int:
    """Many short chains start in a few groups, which a nested R-hat then compares (Margossian et al. 2025)."""
    return _SUPERCHAINS if settings.sampler == "lockstep" else settings.chains


def init(target: Target, fit: advi.Gaussian, settings: Hmc, seed: int) -> State:
    """Each group of chains starts at its own draw from ADVI; of two draws, the more probable."""
    settings = resolved(settings, target)
    groups, (fit, factors) = superchains(settings), _factored(target, fit)
    noise = np.random.default_rng([seed, 1]).standard_normal((2 * groups, target.layout.size))
    values = np.nan_to_num(target.density(fit.draw(noise), fit.centring).value, nan=-np.inf)
    better = 2 * np.arange(groups) + values.reshape(-1, 2).argmax(axis=1)
    return _started(target, noise[better].repeat(settings.chains // groups, axis=0), fit, factors, settings)


def _started(
    target: Target, whitened: np.ndarray, fit: advi.Gaussian, factors: segmented.Segmented | None, settings: Hmc
) -> State:
    takes_turns = _has_many_blocks(target) if settings.sampler == "lockstep" else settings.sampler == "blocks"
    modes = Modes.unexplored(target.layout) if target.problem.has_several_modes and target.layout.width else None
    steps = Steps.first(target.layout, takes_turns, settings.target_accept)
    return State(whitened, fit, steps, modes=modes, factors=factors)


def _factored(target: Target, fit: advi.Gaussian) -> tuple[advi.Gaussian, segmented.Segmented | None]:
    factors = segmented.segmented(target.layout, fit.whitener.local)
    return fit._replace(whitener=fit.whitener._replace(local=factors.dense())) if factors else fit, factors


def advance(
    target: Target,
    state: State,
    settings: Hmc,
    seed: int,
    chunks: int,
    watch: Watch,
    tune: bool = False,
    checkpoints: Checkpoints | None = None,
) -> tuple[State, Trace]:
    """`chunks` times `CHUNK` draws of every chain. With `tune`, step sizes adapt between chunks.

    Otherwise they stay as they are, and the state that is returned has those that the next round should take.
    """
    settings = resolved(settings, target)
    fit, program = state.geometry, _program(target, settings)
    reference = target.density(fit.mean[None], fit.centring).by_block[0]
    common = _common(target, state, settings, reference)

    def all_chains() -> Trace:
        is_lockstep = settings.sampler == "lockstep"
        starts = np.split(state.whitened, devices.count(settings.device)) if is_lockstep else state.whitened
        owns = [_own(target, state, settings, [seed, 2, state.chunks, n], start) for n, start in enumerate(starts)]
        if is_lockstep:
            with tf.device(None):
                result = devices.replicated(program.function, settings.device)(owns, *common)
        else:
            parts = pool().map(program.bound((owns[0],), *common), owns)
            result = tf.nest.map_structure(lambda *arrays: np.stack(arrays), *parts)
        whitened, accepted, trace = result
        trace |= {"lp": trace["lp"] + reference.sum(), "energy": trace["energy"] - reference.sum()}
        trace["point"] = trace["point"].astype(np.float32)
        return trace | {"whitened": whitened, "accepted": accepted[..., -len(state.steps.size) :]}

    checkpoints, traces, acceptance = checkpoints or Checkpoints(), [], []
    points = checkpoints.scratch((settings.chains, chunks * CHUNK, target.layout.size))
    for done in range(chunks):
        # A chunk is named for the state that it starts from, so a saved one is never taken for another.
        key = fingerprint(state.whitened, state.steps.size, fit.mean, state.cycles)
        trace = dict(checkpoints.remember(f"hmc_{state.chunks}_{key}", all_chains))
        acceptance.append(np.nan_to_num(trace.pop("accepted")).mean(axis=(0, 1), dtype=float))
        state = state._replace(whitened=trace.pop("whitened").astype(float), chunks=state.chunks + 1)
        if tune:
            state = state._replace(steps=state.steps.tuned(acceptance[-1][None]))
        watch(trace)
        points[:, done * CHUNK : (done + 1) * CHUNK] = trace.pop("point")
        traces.append(trace)
    if not tune:
        state = state._replace(steps=state.steps.tuned(np.array(acceptance)))
    return state, join(traces) | {"point": points}


def _program(target: Target, settings: Hmc) -> Program:
    depth = settings.max_tree_depth if settings.sampler == "nuts" else None
    return transitions.program(target.graphs, depth, settings.device == "gpu")


def _common(target: Target, state: State, settings: Hmc, reference: np.ndarray) -> tuple[Geometry, Any]:
    """The arguments of a sampler's step that all chains share."""
    fit, dtype = state.geometry, settings.precision
    mean, centring, modes = as_tensors((fit.mean, fit.centring, state.modes), dtype)
    data = as_tensors({**target.density_data, "block_reference": reference}, dtype)
    whitener = fit.whitener._replace(local=np.zeros(0)) if state.factors else fit.whitener
    whitener, factors = as_tensors((whitener, state.factors), tf.float32)
    return Geometry(mean, whitener, centring, modes, factors), data


def _own(target: Target, state: State, settings: Hmc, seed: list[int], start: np.ndarray) -> tuple:
    jumps = jump_moves(state.modes.are_several, target.problem.block_ties) if state.modes else ()
    plan = Plan(state.steps.size, state.widest, state.cycles, jumps)
    moves = schedule(target.layout, plan, settings, np.random.default_rng(seed))
    return as_tensors((start, moves), settings.precision)


def compile_ahead(target: Target, start: np.ndarray, settings: Hmc) -> None:
    """Compile the sampler on a spare core while ADVI runs, by a chunk of the shortest paths from `start`."""
    settings, layout = resolved(settings, target), target.layout
    if cores() < 2 or settings.sampler == "lockstep":
        return
    zeros = zero_curvature(layout)
    fit = advi.Gaussian(start, zeros, Whitener(*zeros), layout.centred())
    state = _started(target, 0 * start[None], fit, segmented.blank(layout), settings)
    longest = state.steps._replace(size=np.ones_like(state.steps.size))
    state, program = state._replace(steps=longest), _program(target, settings)

    def run() -> None:
        # The fit itself will meet any error again, and report it.
        with contextlib.suppress(Exception), tf.device(CPU):
            own = _own(target, state, settings, [0], state.whitened[0])
            program(own, *_common(target, state, settings, np.zeros(layout.blocks)))

    threading.Thread(target=run, name="salmonid compiler").start()


def join(traces: list[Trace]) -> Trace:
    return {name: np.concatenate([trace[name] for trace in traces], axis=1) for name in traces[0]}


def warmup_chunks(settings: Hmc) -> list[int]:
    return [max(1, round(share * settings.warmup / CHUNK)) for share in _PHASES]


def warm_up(
    target: Target,
    state: State,
    settings: Hmc,
    seed: int,
    watch: Watch,
    checkpoints: Checkpoints | None = None,
    say: Callable[[str], None] = lambda doing: None,
) -> State:
    for phase, chunks in enumerate(warmup_chunks(settings)):
        state, trace = advance(target, state, settings, seed, chunks, watch, True, checkpoints)
        if phase in (1, 2):
            say("seeking other modes" if phase == 2 and state.modes else "new curvature")
            state = adapt_metric(target, state, trace["point"], checkpoints, is_last=phase == 2)
    return state


def adapt_metric(
    target: Target, state: State, draws: np.ndarray, checkpoints: Checkpoints | None, is_last: bool = True
) -> State:
    """A new geometry from the chains' own draws, which see more of the posterior than ADVI's Gaussian."""
    layout, old = target.layout, state.geometry
    draws = draws.reshape(-1, layout.size)
    some = draws[np.linspace(0, len(draws) - 1, _CURVATURES).astype(int)].astype(float)
    fresh = curvature(target, some, old.centring, old.whitener) or old.precision
    new = advi.gaussian(target, draws.mean(axis=0, dtype=float), old.precision.blend(fresh, 0.8), old.centring)

    def moved(points: np.ndarray) -> np.ndarray:
        return layout.non_centre(layout.centre(points.astype(float), old.centring), new.centring)

    points = moved(draws[:: -(-len(draws) // most_draws(layout))])
    new = new._replace(whitener=matched(target, new, points))
    new, factors = _factored(target, new)
    whitened = new.whitener.whiten(moved(old.draw(state.whitened)) - new.mean)
    if state.modes and is_last:
        visited = new.whitener.whiten(points[:: -(-len(points) // _VISITED)] - new.mean)
        find = functools.partial(mode_search.find, target, new, visited, np.random.default_rng(state.chunks))
        found = (checkpoints or Checkpoints()).remember(f"modes_{fingerprint(whitened)}", lambda: find()._asdict())
        state = state._replace(modes=Modes(**found))
    widest = widest_sd(new.whitener, points)
    return state._replace(whitened=whitened, geometry=new, factors=factors, widest=widest, steps=state.steps.afresh())
