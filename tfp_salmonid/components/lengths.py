"""Normal lengths integrated over classes. The first and last classes are open."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from tfp_salmonid.backend import tf


@functools.cache
def _mills(degree: int) -> list[float]:
    """Mills' ratio as a polynomial in 1 / (1 + |z| / 4): to 1e-10 at degree 13, and to 1e-6 at degree 8."""
    fitted = Chebyshev.interpolate(
        lambda t: np.sqrt(np.pi / 2) * erfcx(4 * (1 / t - 1) / np.sqrt(2)), degree, [0.25, 1]
    )
    return fitted.convert(kind=Polynomial).coef.astype(float).tolist()


def _shares_and_density(z: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The standard normal's share in each class, and its density at the inner edges `z`.

    XLA evaluates erf one element at a time. The density times a polynomial vectorises, and serves the gradient too.
    """
    t, (*coefficients, ratio) = 1 / (1 + tf.abs(z) / 4), _mills(13 if z.dtype == tf.float64 else 8)
    for coefficient in reversed(coefficients):
        ratio = ratio * t + coefficient
    density = tf.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    # Tails are differenced apart from the step at the mean, so that a small share keeps its digits in float32.
    step = tf.cast(z > 0, z.dtype)
    return tf.maximum(differences((1 - 2 * step) * density * ratio, 0) + differences(step, 1), 0), density


def differences(below: tf.Tensor, top: float) -> tf.Tensor:
    outer = [[0, 0]] * (below.shape.rank - 1)
    return tf.pad(below, [*outer, [0, 1]], constant_values=top) - tf.pad(below, [*outer, [1, 0]])


@tf.custom_gradient
def _shares(z: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    shares, density = _shares_and_density(z)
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
    # The limit at a power of 0 exists, but the arithmetic does not.
    power = tf.where(tf.abs(1 - skew) < 1e-3, tf.ones_like(skew) * 1e-3, 1 - skew)
    median = tf.exp(power * (log_mean - skew * cv**2 / 2))
    return Normals(median, power * cv * median, tf.exp(power * tf.math.log(edges)))


def class_shares(lengths: Normals) -> tf.Tensor:
    """[..., components, classes]: the share of each component in each class."""
    return _shares((lengths.edges[..., None, :] - lengths.mean[..., None]) / lengths.sd[..., None])


def class_totals(amount: tf.Tensor, lengths: Normals) -> tf.Tensor:
    """`amount` times `class_shares`, summed over components."""
    return _totals(amount, *lengths)


@tf.custom_gradient
def _totals(amount: tf.Tensor, mean: tf.Tensor, sd: tf.Tensor, edges: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """This is most of a model's arithmetic, and XLA does better with the gradient as matrix products."""
    shares, density = _shares_and_density((edges[..., None, :] - mean[..., None]) * (1 / sd)[..., None])

    def gradient(by_class: tf.Tensor) -> tuple[tf.Tensor, ...]:
        upstream = by_class[..., :-1] - by_class[..., 1:]
        plain, by_edge = tf.linalg.matvec(density, upstream), tf.linalg.matvec(density, upstream * edges)
        return (
            tf.linalg.matvec(shares, by_class),
            -amount * plain / sd,
            amount * (mean * plain - by_edge) / sd**2,
            upstream * tf.linalg.matvec(density, amount / sd, transpose_a=True),
        )

    return tf.linalg.matvec(shares, amount, transpose_a=True), gradient
