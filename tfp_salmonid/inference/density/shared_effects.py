"""Non-centring of the shared random effects, whose terms overlap: (1 | year), (1 | occasion) and a season's own mean.

Data fix such terms' sum, and leave each to its prior. So when one sd changes, its effects must stretch, and all else
give way. If the posterior given the sds were normal with covariance S, this would carry it exactly to that of a new sd:

    y = A'x,  for the axes A along which the term's effects are independent, in both prior and posterior
    x <- x + B' ((y - r w c) / sqrt(1 - w + w exp(-2 c)) - y),  where B = (A'S A)^-1 A'S

r, w and c are as in `layout.NonCentring`, but by axis. The sds take their turns, so the Jacobian is a product.
"""

from typing import NamedTuple

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.inference.density.flat_index import FlatIndex


class SdStep(NamedTuple):
    """For one sd: A as `axes` [its effects, axis], and B as `regression` [axis, shared]."""

    axes: np.ndarray
    regression: np.ndarray


def blank_steps(index: FlatIndex) -> tuple[SdStep, ...]:
    return tuple(SdStep(np.zeros((len(own),) * 2), np.zeros((len(own), index.shared))) for own in index.shared_effects)


def steps_at(index: FlatIndex, mean: np.ndarray, root: np.ndarray) -> tuple[tuple[SdStep, ...], np.ndarray, np.ndarray]:
    """From a root of the shared variables' covariance. With r and w, each axis in the place of one of its effects."""
    shared = slice(-index.shared, None)
    is_held, prior_sd, covariance = index.sets_an_sd[shared], index.prior_sd(mean)[shared], root @ root.T
    covariance -= covariance[:, is_held] @ np.linalg.solve(covariance[is_held][:, is_held], covariance[is_held])
    covariance *= np.outer(~is_held, ~is_held)
    steps, reference, weight = [], mean[shared].copy(), np.zeros(index.shared)
    for own in index.shared_effects:
        axes, within = np.diag(1 / prior_sd[own]), covariance[np.ix_(own, own)]
        # Effects with multiples of their own do not stretch alike, and so cannot be mixed.
        if not index.has_multiple[shared][own].any():
            axes = axes @ np.linalg.eigh(axes @ within @ axes)[1]
        within = axes.T @ within @ axes
        steps.append(SdStep(axes, np.linalg.solve(within, axes.T @ covariance[own])))
        reference[own], weight[own] = mean[shared][own] @ axes, np.diag(within).clip(0, 1)
    return tuple(steps), reference, weight


def stretched(
    index: FlatIndex, steps: tuple[SdStep, ...], x: tf.Tensor, factor: tf.Tensor, offset: tf.Tensor
) -> tf.Tensor:
    """The shared coordinates, after each y has become y * factor + offset."""
    rows, growth, offset = (tf.reshape(part, [-1, index.shared]) for part in (x, factor - 1, offset))
    for own, (axes, regression) in zip(index.shared_effects, steps, strict=True):
        rows += (columns(rows, own) @ axes * columns(growth, own) + columns(offset, own)) @ regression
    return tf.reshape(rows, x.shape)


def stretched_array(
    index: FlatIndex, steps: tuple[SdStep, ...], x: np.ndarray, factor: np.ndarray, offset: np.ndarray, order: int = 1
) -> np.ndarray:
    """An `order` of -1 takes the sds in reverse, as undoing it must."""
    for own, (axes, regression) in list(zip(index.shared_effects, steps, strict=True))[::order]:
        x = x + (x[..., own] @ axes * (factor[..., own] - 1) + offset[..., own]) @ regression
    return x


def columns(rows: tf.Tensor, places: np.ndarray) -> tf.Tensor:
    is_run = np.array_equal(places, places[0] + np.arange(len(places)))
    return rows[..., places[0] : places[-1] + 1] if is_run else tf.gather(rows, places, axis=-1)
