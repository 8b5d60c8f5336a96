"""ADVI with a Gaussian whose precision is block-arrow.

At the ELBO's maximum the precision equals the expected curvature, and the expected gradient is zero
(Opper and Archambeau 2009). Each step draws from the current Gaussian and moves toward both conditions.
Intervals therefore come from the curvature, and have none of mean-field's narrowness.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from tfp_salmonid.backend import tf
from tfp_salmonid.errors import FitError
from tfp_salmonid.inference.density.layout import NonCentring
from tfp_salmonid.inference.density.problem import MANY_VARIABLES
from tfp_salmonid.inference.density.shared_effects import SdStep
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg.block_arrow import BlockArrow, Whitener
from tfp_salmonid.inference.linalg.curvature import curvature, non_centring_at
from tfp_salmonid.inference.runtime.checkpoints import Arrays

MAX_STEPS = 50
# Stop when a step moves the averaged mean by less than these many posterior sds.
TOLERANCE_TYPICAL, TOLERANCE_SHARED = 0.05, 0.15
CURVATURE_FLOOR = 0.5
# The first curvature is from one point, and may be far too wide somewhere. The first draws stay nearer the mean.
_FIRST_REACH = 0.4
TEMPERING = (0.05, 0.25, 1.0)
# Precisions that hold the log sds at the start, and that keep any one step from moving them far.
_HELD, _WARY = 1e4, 2.0
# What the log sds' precision is taken to be before the first step.
_FIRST_SD_PRECISION = 50.0
# Annealing follows draws this much narrower than the fit, and this many.
_ANNEALING_REACH, _ANNEALING_DRAWS = 0.3, 4
# The most weight that a new curvature gets, in the first step and in later ones; and the shares of that to try.
_FIRST_WEIGHT, _LATER_WEIGHT, _CURVATURE_SHARES = 0.9, 0.6, (1.0, 0.3, 0.0)
# An ELBO is noisy by 1, and by 1 more for so many variables. A step that loses many times that is undone.
_VARIABLES_PER_NAT, _RUINOUS = 500, 10
# So many steps are averaged before a fit may stop.
_LEAST_AVERAGED = 4
# L-BFGS iterations: in a full step, once a large model's steps are averaged, and when refining a similar fit.
_ITERATIONS, _AVERAGED_ITERATIONS, _REFINING_ITERATIONS = 30, 14, 8
_GRADIENT_TOLERANCE = 0.03
# A gain in log density that float32 can barely show.
_ROUNDING = 0.01


class _Draws(NamedTuple):
    """How many draws estimate each thing."""

    gradient: int
    curvature: int
    elbo: int


def _draws(target: Target) -> _Draws:
    return _Draws(16, 4, 32) if target.is_small else _Draws(8, 2, 16)


class Gaussian(NamedTuple):
    mean: np.ndarray
    precision: BlockArrow
    whitener: Whitener
    centring: NonCentring

    def draw(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + self.whitener.colour(noise)


class State(NamedTuple):
    gaussian: Gaussian
    steps: int = 0
    # How many steps the mean and precision are an average of; 0 while the ELBO is still rising.
    averaged: int = 0
    elbo: float = -np.inf
    move: float = np.inf
    converged: bool = False
    # Of the ELBO in the whitened mean, before the last step.
    gradient_norm: float = np.nan

    def arrays(self) -> Arrays:
        return {str(place): np.asarray(part) for place, part in enumerate(tf.nest.flatten(self))}

    @staticmethod
    def of(arrays: Arrays) -> "State":
        blank = np.empty(0)
        kinds: list[Any] = [BlockArrow, Whitener, NonCentring]
        precision, whitener, centring = (kind._make([blank] * len(kind._fields)) for kind in kinds)

        def like(sds: int) -> State:
            return State(
                Gaussian(blank, precision, whitener, centring._replace(sd_steps=(SdStep(blank, blank),) * sds))
            )

        sds = (len(arrays) - len(tf.nest.flatten(like(0)))) // len(SdStep._fields)
        parts = (arrays[str(place)] for place in range(len(arrays)))
        return tf.nest.pack_sequence_as(like(sds), [part if part.ndim else part.item() for part in parts])


def antithetic_draws(seed: Sequence[int], count: int, size: int) -> np.ndarray:
    """Standard normal rows in opposite pairs, which cancel every odd-order error."""
    noise = np.random.default_rng(seed).standard_normal((count // 2, size))
    return np.stack([noise, -noise], axis=1).reshape(-1, size)


def gaussian(target: Target, mean: np.ndarray, precision: BlockArrow, centring: NonCentring) -> Gaussian:
    """From a mean and precision under `centring`, a Gaussian under the non-centring that suits them."""
    layout = target.layout
    if centring.weight.any():
        mean, precision = (
            layout.centre(mean, centring),
            precision.transformed(layout.non_centring_jacobian(mean, centring)),
        )
    precision = precision.repaired(layout.prior_sd(mean), CURVATURE_FLOOR)
    whitener = precision.whitener()
    return Gaussian(mean, precision, whitener, non_centring_at(layout, mean, precision, whitener))


def init(
    target: Target, start: np.ndarray, seed: int, powers: Sequence[float] = TEMPERING, guide: Whitener | None = None
) -> State:
    """`guide` is the whitener of a similar fit, if there is one."""
    near = anneal(target, start, target.layout.is_scale, seed, powers, guide)
    first = gaussian(
        target, near.mean, near.precision.detached(target.layout.is_scale, _FIRST_SD_PRECISION), target.layout.centred()
    )
    return State(first, elbo=estimate_elbo(target, first, seed, _FIRST_REACH))


def anneal(
    target: Target, mean: np.ndarray, held: np.ndarray, seed: int, powers: Sequence[float], guide: Whitener | None
) -> Gaussian:
    """Move all but the `held` coordinates toward a mode, while the data come in by degrees.

    With weak data the priors pull each effect toward the ordinary, and out of local optima that a rough start
    would otherwise fix for good.
    """
    layout = target.layout
    for number, power in enumerate(powers):
        tempered = target.tempered(power)
        precision = curvature(tempered, mean[None], layout.centred(), guide)
        if precision is None:
            raise FitError("The model has no finite density near its starting values. Check the priors and options.")
        near = gaussian(target, mean, precision.detached(held, _HELD), layout.centred())
        guide = near.whitener
        noise = _ANNEALING_REACH * antithetic_draws([seed, 0, 3 + number], _ANNEALING_DRAWS, layout.size)
        mean = layout.centre(near.draw(optimise(tempered, near, noise, held * _HELD)[None])[0], near.centring)
    return near._replace(mean=mean)


def step(target: Target, state: State, seed: int) -> State:
    """Steps are taken whole while the ELBO rises, and averaged after that, with most weight on the latest."""
    current, layout = state.gaussian, target.layout
    reach, before = (1.0, state.elbo) if state.steps else (_FIRST_REACH, -np.inf)
    noise = reach * antithetic_draws([seed, state.steps], _draws(target).gradient, layout.size)
    weight = 2 / (state.averaged + 2)
    # Averaging corrects an optimisation that stops short.
    most = _AVERAGED_ITERATIONS if state.averaged and not target.is_small else _ITERATIONS
    gradient = current.whitener.pull_back(
        target.density(current.draw(noise), current.centring).gradient.mean(axis=0)[None]
    )
    whitened = weight * optimise(target, current, noise, layout.is_scale * _WARY, most)
    shift = current.whitener.colour(whitened[None])[0]
    moved = current._replace(mean=current.mean + shift)
    some = moved.draw(noise[: _draws(target).curvature])
    fresh = curvature(target, some, current.centring, current.whitener) or current.precision

    # A few draws can give a wild curvature. Take less of it, or none, if the ELBO falls.
    slack = 1 + layout.size / _VARIABLES_PER_NAT
    for share in np.array(_CURVATURE_SHARES) * min(weight, _LATER_WEIGHT if state.steps else _FIRST_WEIGHT):
        updated = gaussian(target, moved.mean, current.precision.blend(fresh, share), current.centring)
        bound = estimate_elbo(target, updated, seed)
        if bound > before - slack:
            break
    if not bound > before - _RUINOUS * slack:
        updated, bound = current, before
    move = float(np.sqrt(np.mean(whitened**2)))
    largest = np.max((np.abs(shift) / np.sqrt(updated.whitener.variances()))[-layout.shared :])
    converged = state.averaged >= _LEAST_AVERAGED and move < TOLERANCE_TYPICAL and largest < TOLERANCE_SHARED
    averaged = state.averaged + bool(state.averaged or bound < before + slack)
    return State(
        updated,
        state.steps + 1,
        averaged,
        bound,
        move,
        bool(converged and np.isfinite(bound)),
        float(np.linalg.norm(gradient)),
    )


def estimate_elbo(target: Target, fit: Gaussian, seed: int, reach: float = 1.0) -> float:
    """The ELBO on the same draws every time, so that steps and starts can be compared."""
    return float(
        elbo(target, fit, reach * antithetic_draws([seed, 0, 1], _draws(target).elbo, target.layout.size)).mean()
    )


def run(target: Target, state: State, seed: int) -> State:
    while state.steps < MAX_STEPS and not state.converged:
        state = step(target, state, seed)
    return state


def refit(target: Target, start: np.ndarray, seed: int, guide: Whitener) -> State:
    """To convergence from a point near a solution, which needs no tempering."""
    return run(target, init(target, start, seed, [1.0], guide), seed)


def with_sds(target: Target, near: Gaussian, mean: np.ndarray) -> Gaussian:
    """Move to `mean` without a new curvature: the likelihood's stays, and the random effects' priors are renewed."""
    layout = target.layout
    change = (layout.prior_sd(mean) ** -2 - layout.prior_sd(near.mean) ** -2) * layout.is_random_effect
    return gaussian(target, mean, near.precision.plus_diagonal(change), layout.centred())


def refine(target: Target, near: Gaussian, seed: int) -> State:
    """From a fit of a similar model, by the same steps on the same draws whatever the model."""
    layout = target.layout
    noise = antithetic_draws([seed, 0, 2], _draws(target).gradient, layout.size)
    moved = near.draw(optimise(target, near, noise, layout.is_scale * _WARY, _REFINING_ITERATIONS)[None])[0]
    near = with_sds(target, near, layout.centre(moved, near.centring))
    if layout.size < MANY_VARIABLES:
        # Poorly informed sds move far when a term goes, and stopping short would favour the larger model.
        state = State(near, steps=1, elbo=estimate_elbo(target, near, seed))
        for averaged in (0, 0, 1, 2):
            state = step(target, state._replace(averaged=averaged), seed)
        return state
    fresh = curvature(target, near.draw(noise[:2]), near.centring, near.whitener) or near.precision
    # Two draws can give a wild curvature, so it is blended in, and only if that helps.
    fits = [near, gaussian(target, near.mean, near.precision.blend(fresh, _CURVATURE_SHARES[1]), near.centring)]
    near = max(fits, key=lambda fit: estimate_elbo(target, fit, seed))
    mean = near.draw(optimise(target, near, noise, layout.is_scale * _WARY, _REFINING_ITERATIONS)[None])[0]
    near = with_sds(target, near, layout.centre(mean, near.centring))
    return State(near, steps=1, elbo=estimate_elbo(target, near, seed))


def optimise(
    target: Target, around: Gaussian, noise: np.ndarray, stiffness: np.ndarray | float = 0.0, most: int = _ITERATIONS
) -> np.ndarray:
    """The whitened shift of the mean that maximises the mean log density of fixed draws.

    `stiffness` is the precision of a spring that holds each coordinate where it is.
    """
    points, whitener = around.draw(noise), around.whitener

    def loss(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        shift = whitener.colour(whitened[None])
        values, gradients = target.value_and_gradient(points + shift, around.centring)
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            return 1e30, whitened
        gradient = stiffness * shift - gradients.mean(axis=0)
        return np.sum(stiffness * shift**2) / 2 - values.mean(), whitener.pull_back(gradient)[0]

    losses = [np.inf]

    def stop_at_rounding(intermediate_result: OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if target.uses_float32 and losses[-2] - losses[-1] < _ROUNDING:
            raise StopIteration

    options = {"maxiter": most, "maxfun": 2 * most, "gtol": _GRADIENT_TOLERANCE, "ftol": 0.0}
    start = np.zeros(target.layout.size)
    return minimize(loss, start, jac=True, method="L-BFGS-B", callback=stop_at_rounding, options=options).x


def elbo(target: Target, fit: Gaussian, noise: np.ndarray) -> np.ndarray:
    """An estimate of the ELBO from each row of noise, less `Target.log_constant`."""
    values, _ = target.value_and_gradient(fit.draw(noise), fit.centring)
    # Each draw's own log density, rather than the exact entropy, cancels most of the noise.
    log_q = -fit.whitener.log_determinant() - (noise.shape[-1] * np.log(2 * np.pi) + np.sum(noise**2, axis=-1)) / 2
    return np.where(np.isfinite(values), values, -np.inf) - log_q
