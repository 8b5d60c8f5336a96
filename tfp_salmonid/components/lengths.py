"""Normal lengths integrated over classes. The first and last classes are open."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from tfp_salmonid.backend import tf

# XLA evaluates a float64 erf one element at a time. The tail is the density times Mills' ratio, which is
# a polynomial in 1 / (1 + |z| / 4) to 1e-10; that vectorises, and shares its exp with the gradient.
_MILLS = (
    Chebyshev.interpolate(lambda t: np.sqrt(np.pi / 2) * erfcx(4 * (1 / t - 1) / np.sqrt(2)), 13, domain=[0.25, 1])
    .convert(kind=Polynomial)
    .coef
)


def _cdf_and_density(z: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    t = 1 / (1 + tf.abs(z) / 4)
    ratio = float(_MILLS[-1])
    for coefficient in _MILLS[-2::-1]:
        ratio = ratio * t + float(coefficient)
    density = tf.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return tf.where(z > 0, 1 - density * ratio, density * ratio), density


def _between(below: tf.Tensor, total: tf.Tensor) -> tf.Tensor:
    """Amounts in classes, from the amount below each inner edge."""
    return tf.maximum(tf.concat([below, total], -1) - tf.concat([tf.zeros_like(total), below], -1), 0)


@tf.custom_gradient
def _normal_cdf(z: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    cdf, density = _cdf_and_density(z)
    return cdf, lambda upstream: upstream * density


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
    below = _normal_cdf((lengths.edges[..., None, :] - lengths.mean[..., None]) / lengths.sd[..., None])
    return _between(below, tf.ones_like(below[..., :1]))


def class_totals(amount: tf.Tensor, lengths: Normals) -> tf.Tensor:
    """`amount` times `class_shares`, summed over components."""
    return _between(_amount_below(amount, *lengths), tf.reduce_sum(amount, -1, keepdims=True))


@tf.custom_gradient
def _amount_below(amount: tf.Tensor, mean: tf.Tensor, sd: tf.Tensor, edges: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """This is most of a model's arithmetic, and XLA does better with the gradient as matrix products."""
    cdf, density = _cdf_and_density((edges[..., None, :] - mean[..., None]) * (1 / sd)[..., None])

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, ...]:
        plain, by_edge = tf.linalg.matvec(density, upstream), tf.linalg.matvec(density, upstream * edges)
        return (
            tf.linalg.matvec(cdf, upstream),
            -amount * plain / sd,
            amount * (mean * plain - by_edge) / sd**2,
            upstream * tf.linalg.matvec(density, amount / sd, transpose_a=True),
        )

    return tf.linalg.matvec(cdf, amount, transpose_a=True), gradient
