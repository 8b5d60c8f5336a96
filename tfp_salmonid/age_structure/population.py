"""Each year every cohort survives, ages and grows; recruits come in, and the oldest join the plus group.

`yearly` holds arrays by [..., sites, years, 1 or ages]: the log rates, thermal time `before` and `after` the survey,
and with a plus group of one component a 1 in the year of the `first_survey`. Those that act through the population
itself, such as the slopes of rates in its density, have a colon in their names.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.options import Options
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components.growth import GrowthLaw

# Cohorts older than the grid are absent.
_LOG_ABSENT = -25.0


class Population(NamedTuple):
    """At each year's survey, [..., sites, years, ages]."""

    log_length: tf.Tensor
    log_density: tf.Tensor
    log_growth: tf.Tensor
    log_survival: tf.Tensor

    def by_group(self, groups: int) -> Population:
        """With the ages of the plus group as one."""
        length, log_density = pooled(tf.exp(self.log_length), self.log_density, groups)
        return Population(tf.math.log(length), log_density, *(rate[..., :groups] for rate in self[2:]))


class Cohorts(NamedTuple):
    """At each year's survey, [..., sites, years, ages]. `size` is on the growth law's own scale."""

    size: tf.Tensor
    log_density: tf.Tensor
    log_growth: tf.Tensor
    log_survival: tf.Tensor


class LifeCycle:
    """From a year's rates, `now`, to its survivors and recruits. Last year's fish are given if any rate needs them."""

    def log_survival(self, predictor: tf.Tensor, now: Tensors, log_length: tf.Tensor | None = None) -> tf.Tensor:
        return predictor

    def log_recruits(self, now: Tensors, log_length: tf.Tensor, log_density: tf.Tensor) -> tf.Tensor:
        return now["recruitment"]


def _moveaxis(array: tf.Tensor, source: int, destination: int) -> tf.Tensor:
    return tf.experimental.numpy.moveaxis(array, source, destination)


def pooled(length: tf.Tensor, log_density: tf.Tensor, groups: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Mean length and log density, with all from the last of `groups` onward as one."""
    last, old = groups - 1, log_density[..., groups - 1 :]
    mean = tf.reduce_sum(tf.nn.softmax(old) * length[..., last:], -1, keepdims=True)
    total = tf.reduce_logsumexp(old, -1, keepdims=True)
    return tf.concat([length[..., :last], mean], -1), tf.concat([log_density[..., :last], total], -1)


def with_earlier_years(yearly: dict[str, tf.Tensor], count: int, like: int) -> dict[str, tf.Tensor]:
    """The old fish of the first survey hatched before the grid begins, in years with the mean rates of its first."""

    def extended(name: str, cells: tf.Tensor) -> tf.Tensor:
        # Slopes in the model's own quantities act only from the first survey.
        usual = tf.reduce_mean(cells[..., :like, :], -2, keepdims=True) * float(":" not in name)
        return tf.concat([*[usual] * count, cells], -2)

    return {name: extended(name, cells) for name, cells in yearly.items()} if count else yearly


def by_ages(yearly: Tensors, gain: tf.Tensor, fry: tf.Tensor, ages: int) -> Cohorts:
    """Where no rate depends on the population, all years advance together, in far fewer steps than `by_years` takes.

    `gain` and `fry` broadcast over sites and years.
    """
    zeros = tf.zeros_like(yearly["before"] + yearly["growth"])
    log_growth, log_survival = yearly["growth"] + zeros, yearly["survival"] + zeros
    rate = gain[..., None] * tf.exp(log_growth)
    before, after = rate * yearly["before"], rate * yearly["after"]
    first = zeros[..., :1, 0]

    def last_year(size: tf.Tensor, log_density: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.concat([first + fry, size[..., :-1]], -1), tf.concat([first + _LOG_ABSENT, log_density[..., :-1]], -1)

    def one_age(younger: tf.Tensor, now: tf.Tensor) -> tf.Tensor:
        return tf.concat([absent, younger[..., :-1]], -1) + now

    # Size and log density go through the scan as one array, which halves its operations.
    grown, absent = before + after, tf.stack([first + fry, first + _LOG_ABSENT])
    youngest = tf.stack([fry + grown[..., 0], yearly["recruitment"][..., 0] + zeros[..., 0]])
    steps = _moveaxis(tf.stack([grown[..., 1:ages], log_survival[..., : ages - 1]]), -1, 0)
    groups = [tf.unstack(group) for group in (youngest, *tf.unstack(tf.scan(one_age, steps, youngest)))]
    if ages < zeros.shape[-1]:
        entering, oldest = last_year(*groups[-1])
        joining = oldest + log_survival[..., -2]
        if "first_survey" in yearly:
            # A plus group of one component starts as a cohort like the oldest, one year on.
            (younger_size, younger), is_first = last_year(*groups[-2]), yearly["first_survey"][..., 0]
            joining += is_first * (younger + log_survival[..., -3] - oldest)
            entering += is_first * (younger_size - entering)
        groups.append(_plus_group(entering, joining, grown[..., -1], log_survival[..., -1]))
    size, log_density = (tf.stack(parts, -1) for parts in zip(*groups, strict=True))
    return Cohorts(size - after, log_density, log_growth, log_survival)


def _plus_group(
    entering: tf.Tensor, joining: tf.Tensor, grown: tf.Tensor, log_survival: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Its size at the year's end and its log density, as sums over the years in which its fish joined."""
    has_joined = np.tri(joining.shape[-1], dtype=joining.dtype.as_numpy_dtype)
    survived, gained = (tf.tensordot(yearly, has_joined.T, 1) for yearly in (log_survival, grown))
    log_numbers = (joining - survived)[..., None, :] - 1e9 * (1 - has_joined)
    most = tf.stop_gradient(tf.reduce_max(log_numbers, -1))
    numbers = tf.exp(log_numbers - most[..., None])
    sums = numbers @ tf.stack([tf.ones_like(grown), entering + grown - gained], -1)
    return gained + sums[..., 1] / sums[..., 0], survived + most + tf.math.log(sums[..., 0])


def by_years(
    yearly: Tensors, law: GrowthLaw, fry: tf.Tensor, options: Options, data: AgeInputs, life: LifeCycle
) -> Cohorts:
    """`law` and `fry` broadcast over sites and ages."""
    ages, group = options.components - options.plus_group, np.arange(options.components).clip(max=options.groups - 1)

    def crowding(log_density: tf.Tensor) -> tf.Tensor:
        total = tf.reduce_logsumexp(log_density, -1, keepdims=True)
        return (total - data["density_centre"]) / data["density_sd"]

    def length(size: tf.Tensor, log_density: tf.Tensor) -> tf.Tensor:
        mean, _ = pooled(tf.exp(law.log_length(size)), log_density, options.groups)
        return tf.gather((mean - data["length_centre"]) / data["length_sd"], group, axis=-1)

    def one_year(last: tuple[tf.Tensor, ...], now: Tensors) -> tuple[tf.Tensor, ...]:
        size, _, log_density = last[:3]
        log_survival, log_growth = now["survival"], now["growth"]
        if "survival:density" in now:
            log_survival += now["survival:density"] * crowding(log_density)
        if "survival:mean_length" in now:
            log_survival += now["survival:mean_length"] * length(*last[1:3])
        if "survival:density:mean_length" in now:
            log_survival += now["survival:density:mean_length"] * length(*last[1:3]) * crowding(log_density)
        log_length = law.log_length(last[1])
        log_survival = life.log_survival(log_survival, now, log_length)
        survivors = log_density + log_survival
        densities = [life.log_recruits(now, log_length, log_density), survivors[..., : ages - 1]]
        sizes = [fry + tf.zeros_like(size[..., :1]), size[..., : ages - 1]]
        if options.plus_group:
            is_first = now.get("first_survey", 0.0)
            younger = is_first * (survivors[..., -3:-2] - log_density[..., -2:-1])
            joining, staying = survivors[..., -2:-1] + younger, survivors[..., -1:]
            densities.append(joining + tf.math.softplus(staying - joining))
            entering = size[..., -2:-1] + is_first * (size[..., -3:-2] - size[..., -2:-1])
            sizes.append(entering + tf.sigmoid(staying - joining) * (size[..., -1:] - entering))
        log_density = tf.concat(densities, -1)
        if "growth:density" in now:
            log_growth += now["growth:density"] * crowding(log_density)
        gain = law.gain * tf.exp(log_growth)
        size_at_survey = tf.concat(sizes, -1) + gain * now["before"]
        rates = log_growth + tf.zeros_like(size), log_survival + tf.zeros_like(size)
        return size_at_survey + gain * now["after"], size_at_survey, log_density, *rates

    empty = tf.zeros_like(yearly["before"][..., 0, :])
    first = (empty + fry, empty + fry, empty + _LOG_ABSENT, empty, empty)
    years_first = {name: _moveaxis(cells, -2, 0) for name, cells in yearly.items()}
    return Cohorts(*(_moveaxis(cells, 0, -2) for cells in tf.scan(one_year, years_first, first)[1:]))


def year_before(cells: tf.Tensor, axis: int = -2) -> tf.Tensor:
    """The grid's first year, which has no survey, stands for its own."""
    after = (slice(None),) * (-1 - axis)
    return tf.concat([cells[..., :1, *after], cells[..., :-1, *after]], axis)


def to_age(by_age: tf.Tensor, ages: int) -> tf.Tensor:
    """Lengthened to so many ages, of which the further ones are like the last."""
    return tf.concat([by_age, *[by_age[..., -1:]] * (ages - by_age.shape[-1])], -1)


def at_surveys(cells: tf.Tensor, data: AgeInputs) -> tf.Tensor:
    """From [..., sites, years, any] to [..., surveys, any]."""
    return tf.gather(tf.reshape(cells, [*cells.shape[:-3], -1, cells.shape[-1]]), data["cell"], axis=-2)
