"""Normal lengths integrated over classes. The first and last classes are open."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from tfp_salmonid.backend import tf

# XLA works on a row in vectors of this many numbers, and on any remainder singly, so rows are padded.
_VECTOR = 8
# Where the padding's edges lie.
_FAR = 1e6


@functools.cache
def _mills(degree: int) -> list[float]:
    """Mills' ratio as a polynomial in 1 / (1 + |z| / 4): to 1e-10 at degree 13, and to 1e-6 at degree 8."""
    fitted = Chebyshev.interpolate(
        lambda t: np.sqrt(np.pi / 2) * erfcx(4 * (1 / t - 1) / np.sqrt(2)), degree, [0.25, 1]
    )
    return fitted.convert(kind=Polynomial).coef.astype(float).tolist()


def _tail_and_density(z: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The standard normal's integral to `z`, less `_step(z)`; and its density.

    Tails are differenced apart from the step at the mean, so that a small share keeps its digits in float32.
    XLA evaluates erf one element at a time. The density times a polynomial vectorises, and serves the gradient too.
    """
    t, (*coefficients, ratio) = 1 / (1 + tf.abs(z) / 4), _mills(13 if z.dtype == tf.float64 else 8)
    for coefficient in reversed(coefficients):
        ratio = ratio * t + coefficient
    density = tf.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return (1 - 2 * _step(z)) * density * ratio, density


def _step(z: tf.Tensor) -> tf.Tensor:
    return tf.cast(z > 0, z.dtype)


def differences(below: tf.Tensor, top: float) -> tf.Tensor:
    outer = [[0, 0]] * (below.shape.rank - 1)
    return tf.pad(below, [*outer, [0, 1]], constant_values=top) - tf.pad(below, [*outer, [1, 0]])


@tf.custom_gradient
def _shares(z: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    tail, density = _tail_and_density(z)
    shares = tf.maximum(differences(tail, 0) + differences(_step(z), 1), 0)
    return shares, lambda upstream: (upstream[..., :-1] - upstream[..., 1:]) * density


class Normals(NamedTuple):
    """Components [..., components] and the classes' inner edges [..., classes - 1], on one scale."""

    mean: tf.Tensor
    sd: tf.Tensor
    edges: tf.Tensor


def normals(log_mean: tf.Tensor, log_cv: tf.Tensor, edges: tf.Tensor, skew: tf.Tensor | None = None) -> Normals:
    """Lengths on the scale on which they are normal: length to the power 1 - `skew` (Box and Cox 1964).

    A skew of 0 or None is the normal distribution, and 1 the lognormal. Mean and cv hold to second order in cv.
    """
    if skew is None:
        return Normals(tf.exp(log_mean), tf.exp(log_mean + log_cv), edges + tf.zeros_like(log_mean[..., :1]))
    cv = tf.exp(log_cv)
    log_median, power = log_mean - skew * cv**2 / 2, 1 - skew
    sd = cv * tf.exp(power * (log_median - math.log(100)))
    return Normals(box_cox(log_median, power), sd, box_cox(tf.math.log(edges), power))


def box_cox(log_length: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
    """Of length over 100 mm. Near a power of 0, which is the lognormal, only a series keeps the gradient's digits."""
    x = log_length - math.log(100)
    is_small, terms = tf.abs(u := power * x) < 0.25, 11 if x.dtype == tf.float64 else 6
    series = tf.math.polyval([tf.constant(1 / math.factorial(n), x.dtype) for n in range(terms, 0, -1)], u)
    u = tf.where(is_small, tf.ones_like(u), u)
    return x * tf.where(is_small, series, (tf.exp(u) - 1) / u)


def class_shares(lengths: Normals) -> tf.Tensor:
    """[..., components, classes]: the share of each component in each class."""
    return _shares((lengths.edges[..., None, :] - lengths.mean[..., None]) / lengths.sd[..., None])


def class_totals(amount: tf.Tensor, lengths: Normals) -> tf.Tensor:
    """`amount` times `class_shares`, summed over components."""
    return _totals(amount, *lengths)


@tf.custom_gradient
def _totals(amount: tf.Tensor, mean: tf.Tensor, sd: tf.Tensor, edges: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """This is most of a model's arithmetic, and XLA does better with the sums and the gradient as matrix products."""
    inner, times = edges.shape[-1], tf.linalg.matvec
    place = np.arange((inner // _VECTOR + 1) * _VECTOR)

    def padded(row: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
        """XLA would not vectorise anything that it fused with a `tf.pad`, or with a mask."""
        return tf.tensordot(row, tf.constant(matrix, row.dtype), 1)

    upper = padded(edges, np.eye(inner, len(place))) + _FAR * (place >= inner)
    lower = padded(edges, np.eye(inner, len(place), 1)) + _FAR * (place > inner) - _FAR * (place == 0)
    above, below = (edge[..., None, :] - mean[..., None] for edge in (upper, lower))
    (tail, density), holds_mean = _tail_and_density(above * (1 / sd)[..., None]), _step(above) - _step(below)

    def gradient(by_class: tf.Tensor) -> tuple[tf.Tensor, ...]:
        same = np.eye(inner + 1, len(place))
        across = (same - np.eye(inner + 1, len(place), -1)) * (place < inner)
        within, upstream = padded(by_class, same), padded(by_class, across)
        plain, by_edge = times(density, upstream), times(density, upstream * upper)
        return (
            times(tail, upstream) + times(holds_mean, within),
            -amount * plain / sd,
            amount * (mean * plain - by_edge) / sd**2,
            (upstream * times(density, amount / sd, transpose_a=True))[..., :inner],
        )

    tails, steps = (times(part, amount, transpose_a=True) for part in (tail, holds_mean))
    return tf.maximum(differences(tails[..., :inner], 0) + steps[..., : inner + 1], 0), gradient
