"""A Kalman filter for one phase of growth. Its state is a fish's true length and one lasting effect of that fish."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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


class Outcome(NamedTuple):
    """The parts of a belief that outlast the phase."""

    length: tf.Tensor
    length_variance: tf.Tensor
    log_likelihood: tf.Tensor


def run_filter(
    years: Year, rings: tf.Tensor, read: tf.Tensor, effect_variance: tf.Tensor, error_variance: tf.Tensor
) -> Outcome:
    """The outcome after each step. `read` is 1 where `rings` holds a length, and 0 where it does not."""

    @tf.custom_gradient
    def filtered(effect_variance: tf.Tensor, error_variance: tf.Tensor, *parts: tf.Tensor) -> tuple[list, Callable]:
        years = Year(*parts)

        def step(last: Belief, now: tuple[Year, tf.Tensor, tf.Tensor]) -> Belief:
            year, ring, seen = now
            return _observe(_grow(_begin(last, year, effect_variance), year), ring, seen, error_variance)

        beliefs = tf.scan(step, (years, rings, read), Belief(*[_blank(years)] * 6))

        def gradient(*upstream: tf.Tensor) -> list[tf.Tensor]:
            last = Belief(*(tf.concat([tf.zeros_like(part[:1]), part[:-1]], 0) for part in beliefs))
            start = _begin(last, years, effect_variance)
            slopes = _slopes(years, start, rings, read, error_variance, Outcome(*upstream))
            return list(map(_summed_to, slopes, (effect_variance, error_variance, *parts)))

        return [beliefs.length, beliefs.length_variance, beliefs.log_likelihood], gradient

    return Outcome(*filtered(effect_variance, error_variance, *years))


def _begin(last: Belief, year: Year, effect_variance: tf.Tensor) -> Belief:
    new_fish = Belief(year.start_mean, 0.0, year.start_variance, 0.0, effect_variance, 0.0)
    return Belief(*((1 - year.fresh) * old + year.fresh * new for old, new in zip(last, new_fish, strict=True)))


def _grow(start: Belief, year: Year) -> Belief:
    keep, gain = year.keep, year.gain
    covariance = keep * start.covariance + gain * start.effect_variance
    variance = keep * (keep * start.length_variance + gain * start.covariance) + gain * covariance
    return start._replace(
        length=keep * start.length + gain * (year.target + start.effect),
        length_variance=variance + year.process_variance,
        covariance=covariance,
    )


def _observe(forecast: Belief, ring: tf.Tensor, seen: tf.Tensor, error_variance: tf.Tensor) -> Belief:
    length, effect, variance, covariance, effect_variance, log_likelihood = forecast
    surprise, total = ring - length, variance + error_variance
    weight = seen / total
    left = 1 - seen + weight * error_variance
    return Belief(
        length + variance * weight * surprise,
        effect + covariance * weight * surprise,
        variance * left,
        covariance * left,
        effect_variance - covariance * covariance * weight,
        log_likelihood - (seen * tf.math.log(2 * math.pi * total) + weight * surprise * surprise) / 2,
    )


def _slopes(
    years: Year, start: Belief, rings: tf.Tensor, read: tf.Tensor, error_variance: tf.Tensor, upstream: Outcome
) -> list[tf.Tensor]:
    """The chain rule, run backward through the filter: slopes in the two variances, then in each part of `years`.

    TensorFlow's own gradient of the scan stores every intermediate result, and takes several times as long.
    """
    forecast = _grow(start, years)
    weights = read / (forecast.length_variance + error_variance)

    def step(later: tuple[Belief, Any], now: tuple) -> tuple[Belief, tuple[tf.Tensor, ...]]:
        (keep, gain, fresh), variance, covariance, surprise, weight, direct = now
        d = Belief(*later[0])
        d_length, d_variance = d.length + direct.length, d.length_variance + direct.length_variance
        d_log = d.log_likelihood + direct.log_likelihood
        # Through the ring.
        pull = d_length * variance + d.effect * covariance
        shrink = (d_variance * variance + d.covariance * covariance) * variance + d.effect_variance * covariance**2
        d_total = weight * (weight * (shrink - surprise * (pull - d_log * surprise / 2)) - d_log / 2)
        d_variance += d_total + weight * (d_length * surprise - 2 * d_variance * variance - d.covariance * covariance)
        d_covariance = d.covariance + weight * (
            d.effect * surprise - d.covariance * variance - 2 * d.effect_variance * covariance
        )
        d_length -= weight * (pull - d_log * surprise)
        # Through the year's growth.
        d_start = Belief(
            keep * d_length,
            d.effect + gain * d_length,
            keep * keep * d_variance,
            keep * (2 * gain * d_variance + d_covariance),
            d.effect_variance + gain * (gain * d_variance + d_covariance),
            d_log,
        )
        kept = d_length, d_variance, d_covariance, d_total, d_start.effect_variance
        return Belief(*((1 - fresh) * part for part in d_start)), kept

    zeros, law = _blank(years), (years.keep, years.gain, years.fresh)
    steps = law, forecast.length_variance, forecast.covariance, rings - forecast.length, weights, upstream
    _, kept = tf.scan(step, steps, (Belief(*[zeros] * 6), (zeros,) * 5), reverse=True)
    d_length, d_variance, d_covariance, d_total, d_effect_variance = kept
    crossed = years.keep * start.length_variance + years.gain * start.covariance
    by_year = Year(
        keep=d_length * start.length + 2 * d_variance * crossed + d_covariance * start.covariance,
        gain=d_length * (years.target + start.effect)
        + 2 * d_variance * forecast.covariance
        + d_covariance * start.effect_variance,
        target=years.gain * d_length,
        process_variance=d_variance,
        fresh=tf.zeros_like(d_length),
        start_mean=years.fresh * years.keep * d_length,
        start_variance=years.fresh * years.keep**2 * d_variance,
    )
    return [years.fresh * d_effect_variance, d_total, *by_year]


def _summed_to(slope: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Undo broadcasting."""
    shape = [1] * (len(slope.shape) - len(like.shape)) + list(like.shape)
    if shape[1] < slope.shape[1]:
        # Plain addition over this short axis fuses with the work before it, as a reduction does not.
        slope = functools.reduce(tf.add, tf.split(slope, slope.shape[1], 1))
    axes = [axis for axis, size in enumerate(shape) if size < slope.shape[axis]]
    return tf.reshape(tf.reduce_sum(slope, axes), like.shape)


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
