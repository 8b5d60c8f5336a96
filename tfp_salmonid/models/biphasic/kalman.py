"""A Kalman filter for one phase of growth. Its state is a fish's true length and one lasting effect of that fish."""

import math
from typing import NamedTuple

from tfp_salmonid.backend import tf


class Year(NamedTuple):
    """Each is [steps, ...]. The length becomes `keep * length + gain * (target + effect)` plus process error.

    Where `fresh` is 1, a new fish takes over the lane, at a length of `start_mean` with `start_variance`.
    """

    keep: tf.Tensor
    gain: tf.Tensor
    target: tf.Tensor
    process_variance: tf.Tensor
    fresh: tf.Tensor
    start_mean: tf.Tensor
    start_variance: tf.Tensor


class Belief(NamedTuple):
    """What a fish's rings so far say of it, and their log likelihood."""

    length: tf.Tensor
    effect: tf.Tensor
    length_variance: tf.Tensor
    covariance: tf.Tensor
    effect_variance: tf.Tensor
    log_likelihood: tf.Tensor


def run_filter(
    years: Year, rings: tf.Tensor, read: tf.Tensor, effect_variance: tf.Tensor, error_variance: tf.Tensor
) -> Belief:
    """The belief after each step. `read` is 1 where `rings` holds a length, and 0 where it does not."""

    def step(last: Belief, now: tuple[Year, tf.Tensor, tf.Tensor]) -> Belief:
        year, ring, seen = now
        keep, gain, same = year.keep, year.gain, 1 - year.fresh
        effect, covariance = same * last.effect, same * last.covariance
        spread = same * last.effect_variance + year.fresh * effect_variance
        length = keep * (same * last.length + year.fresh * year.start_mean) + gain * (year.target + effect)
        variance = same * last.length_variance + year.fresh * year.start_variance
        variance = keep * (keep * variance + 2 * gain * covariance) + gain * gain * spread + year.process_variance
        covariance = keep * covariance + gain * spread

        surprise, total = ring - length, variance + error_variance
        weight = seen / total
        log_density = -(seen * tf.math.log(2 * math.pi * total) + weight * surprise * surprise) / 2
        left = 1 - seen + weight * error_variance
        return Belief(
            length + variance * weight * surprise,
            effect + covariance * weight * surprise,
            variance * left,
            covariance * left,
            spread - covariance * covariance * weight,
            same * last.log_likelihood + log_density,
        )

    return tf.scan(step, (years, rings, read), Belief(*[_blank(years)] * 6))


def draw_lengths(years: Year, effect: tf.Tensor, start_noise: tf.Tensor, process_noise: tf.Tensor) -> tf.Tensor:
    """True lengths after each step, from the fish's effects and standard normal noise."""
    start = years.start_mean + tf.sqrt(years.start_variance) * start_noise
    growth = years.gain * (years.target + effect) + tf.sqrt(years.process_variance) * process_noise
    steps = years.keep * (1 - years.fresh), years.keep * years.fresh * start + growth
    return tf.scan(lambda length, now: now[0] * length + now[1], steps, _blank(years))


def _blank(years: Year) -> tf.Tensor:
    shape = tf.TensorShape([])
    for part in years:
        shape = tf.broadcast_static_shape(shape, part.shape[1:])
    return tf.zeros(shape, years.keep.dtype)
