"""The search for each block's modes. Blocks are independent given the rest, so one climb serves them all."""

import functools
from collections import deque
from collections.abc import Callable

import numpy as np

from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc.modes import MODES, NEVER, Modes
from tfp_salmonid.inference.runtime.threads import by_blocks
from tfp_salmonid.inference.vi.advi import Gaussian

# A mode with a hundredth of a block's probability is enough to fail its diagnostics, and few starts lead to it.
_STARTS, _STEPS, _MEMORY, _VALUES_AT_ONCE = 48, 40, 6, 1_000_000
# Each start redraws one of these shares of the random effects, from priors that are this many times as wide.
_REDRAWN, _WIDER = (0.25, 0.5, 1.0), 2.0
# In whitened coordinates: the least curvature, the squared distance between distinct modes, and a difference's step.
_FLATTEST, _SAME, _STEP = 0.1, 16.0, 0.05
# A mode this far behind in log probability would not be visited in any run.
_NEGLIGIBLE = 9.0
# Of points [start, block, width]: each block's log density and its gradient.
_ValueAndGradient = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def find(target: Target, fit: Gaussian, whitened: np.ndarray, rng: np.random.Generator) -> Modes:
    """Climb from the `whitened` draws and from the prior, with all but the blocks at their mean."""
    layout, evaluate = target.layout, functools.partial(_values_and_gradients, target, fit)
    drawn = _WIDER * rng.standard_normal((_STARTS, layout.size)) * layout.prior_sd(fit.mean) - fit.mean
    drawn *= rng.random(drawn.shape) < np.resize(_REDRAWN, _STARTS)[:, None]
    drawn *= layout.is_random_effect & (np.arange(layout.size) < layout.local)
    starts = layout.split(np.vstack([whitened, fit.whitener.whiten(drawn)]))[0]
    shares = np.array_split(starts, min(-(-starts.size // _VALUES_AT_ONCE), len(starts)))
    value, centre = _highest(*map(np.concatenate, zip(*(_optimise(evaluate, some) for some in shares), strict=True)))

    found, mass = Modes.unexplored(layout), np.full(value.shape, NEVER)
    is_close = value > value[:, :1] - 2 * _NEGLIGIBLE
    is_close[:, 0] = is_close[:, 1]
    for mode in np.flatnonzero(is_close.any(axis=0)):
        blocks = is_close[:, mode]
        curvature, axes = by_blocks(np.linalg.eigh, _curvature(evaluate, centre[:, mode])[blocks])
        log_sd = -np.log(np.maximum(np.abs(curvature), _FLATTEST)) / 2
        kept = np.argsort(-np.abs(log_sd))[:, : found.sd.shape[-1]]
        mass[blocks, mode], found.centre[blocks, mode] = value[blocks, mode] + log_sd.sum(-1), centre[blocks, mode]
        found.axes[blocks, mode] = np.take_along_axis(axes.mT, kept[..., None], 1)
        found.sd[blocks, mode] = np.exp(np.take_along_axis(log_sd, kept, 1))
    mass = (mass - mass.max(axis=1, keepdims=True))[is_close[:, 0]]
    # Lesser modes are proposed more often than they are visited, so that a chain leaves them as readily as it enters.
    found.log_weight[is_close[:, 0]] = np.where(mass > -_NEGLIGIBLE, mass / 4, NEVER)
    return found


def _values_and_gradients(target: Target, fit: Gaussian, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    layout = target.layout
    rows = np.pad(points.reshape(-1, layout.local), [(0, 0), (0, layout.size - layout.local)])
    found = target.density(fit.draw(rows), fit.centring)
    gradients = fit.whitener.pull_back(np.nan_to_num(found.gradient, posinf=0, neginf=0))[:, : layout.local]
    values = np.nan_to_num(found.by_block, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    return values.reshape(points.shape[:-1]), gradients.reshape(points.shape)


def _highest(value: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best few distinct optima, by [block, mode]. A block with fewer has log densities of minus infinity."""
    kept, blocks, same = [], np.arange(value.shape[1]), min(_SAME, points.shape[-1] / 4)
    for _ in range(MODES):
        best = value.argmax(axis=0), blocks
        kept.append((value[best], points[best]))
        value = np.where(np.sum((points - points[best]) ** 2, axis=-1) < same, -np.inf, value)
    heights, centres = (np.stack(parts, axis=1) for parts in zip(*kept, strict=True))
    return heights, centres


def _curvature(evaluate: _ValueAndGradient, centre: np.ndarray) -> np.ndarray:
    width = centre.shape[-1]
    gradients = evaluate(centre + _STEP * np.eye(width + 1, width, -1)[:, None])[1]
    hessian = np.moveaxis(gradients[1:] - gradients[0], 0, -1) / _STEP
    return -(hessian + hessian.mT) / 2


def _optimise(evaluate: _ValueAndGradient, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L-BFGS for each start and block apart, which SciPy's cannot do in one batch. A step that falls is shortened."""

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("sbw,sbw->sb", first, second)[..., None]

    (value, gradient), pairs = evaluate(points), deque[tuple[np.ndarray, ...]](maxlen=_MEMORY)
    reach, scale = np.full((*value.shape, 1), 10.0), np.ones((*value.shape, 1))
    for _ in range(_STEPS):
        step, shares = gradient.copy(), []
        for moved, changed, inverse in reversed(pairs):
            shares.append(inverse * dot(moved, step))
            step -= shares[-1] * changed
        step *= scale
        for moved, changed, inverse in pairs:
            step += (shares.pop() - inverse * dot(changed, step)) * moved
        length = np.sqrt(dot(step, step)) + 1e-12
        step *= np.minimum(1, reach / length)
        new_value, new_gradient = evaluate(points + step)
        rose, changed = (new_value > value)[..., None], gradient - new_gradient
        curvature = dot(step, changed)
        is_convex = rose & (curvature > 1e-8)
        pairs.append((step, changed * is_convex, is_convex / np.where(is_convex, curvature, 1)))
        scale = np.where(is_convex, curvature / dot(changed, changed).clip(1e-300), np.where(rose, 2 * scale, scale))
        reach = np.where(rose, np.maximum(reach, 2 * np.minimum(reach, length)), np.minimum(reach, length) / 3)
        points, gradient = np.where(rose, points + step, points), np.where(rose, new_gradient, gradient)
        value = np.where(rose[..., 0], new_value, value)
    return value, points
