"""The log probability of the observed histories, at a cost that follows the captures. It changes nothing in the model.

All that lies between two captures, or after the last, depends only on the occasions and the fish's age. So it is
summed once, in a scan backward through the years, and each capture looks it up. `arrays.packed` lays out the captures.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.components.lengths import box_cox
from tfp_salmonid.components.removal import quick_log
from tfp_salmonid.models.integrated.inputs import IntegratedInputs
from tfp_salmonid.models.integrated.options import FOLLOWED_AGES
from tfp_salmonid.models.integrated.tags import recaptures
from tfp_salmonid.models.integrated.tags.recaptures import Lengths, TagRates


def _later(rates: TagRates, seasons: int) -> tuple[tf.Tensor, tf.Tensor]:
    """From each occasion and age: the log chance of living unseen to the end; and log chi, of never being seen."""
    shape, moveaxis = rates.detection.shape, tf.experimental.numpy.moveaxis
    log_missed = recaptures.log_missed(rates.detection)
    steps = tf.stack([rates.log_survival + log_missed, -tf.math.expm1(rates.log_survival)])
    steps = moveaxis(tf.reshape(steps, [*steps.shape[:-2], -1, seasons, shape[-1]]), (-3, -2), (0, 1))

    def one_year(later: tuple[tf.Tensor, tf.Tensor], year: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        now, found = tf.concat([later[0][..., 1:], later[0][..., -1:]], -1), []
        for season in reversed(tf.unstack(year)):
            found.append(now)
            now = tf.stack([now[0] + season[0], season[1] + tf.exp(season[0]) * now[1]])
        return now, tf.stack(found[::-1])

    zeros = tf.zeros_like(steps[0, 0, 0])
    found = tf.scan(one_year, steps, (tf.stack([zeros, zeros + 1]), tf.zeros_like(steps[0])), reverse=True)[1]
    unseen, chi = tf.unstack(tf.reshape(moveaxis(found, (0, 1), (-3, -2)), [2, *shape]))
    return unseen, quick_log(chi)


def _stored(table: tf.Tensor) -> tf.Tensor:
    """The same table. Without this, XLA works out a row again each time that it is looked up."""
    return tf.math.unsorted_segment_sum(table, np.arange(table.shape[0]), table.shape[0])


def _aged(parts: list[tf.Tensor], row: tf.Tensor, ages: int) -> list[tf.Tensor]:
    """Each of `parts` [..., sites, occasions, `ages` or more] as [row, ..., age at tagging].

    A `row` counts through sites, occasions and the years since tagging, of which there are as many as followed ages.
    """
    (*batch, _, _, own), years = parts[0].shape, ages + FOLLOWED_AGES
    cells = tf.transpose(tf.reshape(tf.stack(parts, -1), [math.prod(batch), -1, len(parts)]), [1, 2, 0])
    place = (row // years * own)[:, None] + tf.minimum((row % years)[:, None] + np.arange(ages), own - 1)
    found = tf.transpose(tf.gather(_stored(cells), place), [2, 0, 3, 1])
    return tf.unstack(tf.reshape(found, [len(parts), -1, *batch, ages]))


def _looked_up(parts: list[tf.Tensor], row: tf.Tensor) -> list[tf.Tensor]:
    return [tf.gather(_stored(part), row) for part in parts]


def by_age(rates: TagRates, data: IntegratedInputs, seasons: int) -> tuple[tf.Tensor, tf.Tensor]:
    """By [history, ..., age at tagging]: the log weight of that age, and the log probability of all that follows."""
    unseen, log_chi = _later(rates, seasons)
    caught = quick_log(rates.detection + 1e-30) - recaptures.log_missed(rates.detection)
    lengths, followed = (recaptures.cohort_lengths(rates, own) for own in (rates.log_length, rates.log_followed))
    aged = partial(_aged, ages=caught.shape[-1])
    power, single = recaptures.power_of(rates)[..., 0], recaptures.Ranks(*(part[..., None] for part in rates.ranks))

    def column(rows: tf.Tensor) -> tf.Tensor:
        """Rows come first here, which is what gathers and sums by segment are quick at."""
        return tf.reshape(rows, [rows.shape[0], *[1] * rates.skew.shape.rank, -1])

    # Releases of one kind differ only in their lengths.
    mean, inverse_sd, log_density, *ends = aged([*lengths[:2], rates.log_density, unseen, log_chi], data["start_row"])
    after = tf.where(column(data["start_is_recaptured"]) > 0, *ends)
    parts = [inverse_sd, mean * inverse_sd, log_density + quick_log(inverse_sd), after]
    slope, offset, peak, after = _looked_up(parts, data["history_start"])
    rank = slope * box_cox(column(data["history_log_length"]), power) - offset
    weight = peak - rank * rank / 2 + column(data["history_age"])

    # So do recaptures of one kind, whose standardised change in rank is linear in the two lengths.
    before, now = (Lengths(*aged(list(followed), row)) for row in (data["step_from"], data["step_to"]))
    caught, unseen, log_chi = aged([caught, unseen, log_chi], data["step_to"])
    is_measured = column(data["step_is_measured"])
    correlation, variance = single.next(1.0, now.log_length - before.log_length, column(data["step_years"]))
    scale = is_measured * tf.math.rsqrt(variance * single.tails)
    later, earlier = scale * now.inverse_sd, scale * correlation * before.inverse_sd
    level = caught - column(data["step_is_last"]) * (unseen - column(data["step_lives"]) * log_chi)
    level += is_measured * single.peak_log_prob(variance, now.inverse_sd)
    parts = [later, earlier, later * now.mean - earlier * before.mean, level]
    later, earlier, offset, level = _looked_up(parts, data["recapture_step"])
    second, first = (box_cox(column(own), power) for own in (data["recapture_to"], data["recapture_from"]))
    off = later * second - earlier * first - offset
    each = level - (single.tails + 3) / 2 * quick_log(1 + off * off)
    return weight, after + tf.math.unsorted_segment_sum(each, data["recapture_history"], after.shape[0])


def by_survey(rates: TagRates, data: IntegratedInputs, seasons: int) -> tf.Tensor:
    """[..., surveys]: the sum over the histories that began at each."""
    each = _mixed(*by_age(rates, data, seasons))
    each *= tf.reshape(data["history_count"], [-1, *[1] * (each.shape.rank - 1)])
    sums = tf.math.unsorted_segment_sum(each, data["history_survey"], data["cell"].shape[0])
    jacobians = recaptures.power_of(rates)[..., 0] * data["recaptured_log_ratios"] - data["recaptured_log_lengths"]
    return tf.experimental.numpy.moveaxis(sums, 0, -1) + jacobians


@tf.custom_gradient
def _mixed(weight: tf.Tensor, log_prob: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """The log of the mean of `exp(log_prob)` along the last axis, with weights of `exp(weight)`."""

    def shares(logs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        most = tf.reduce_max(logs, -1)
        amounts = tf.exp(logs - most[..., None])
        return most, amounts, tf.reduce_sum(amounts, -1)

    (low, before, total_before), (high, after, total_after) = shares(weight), shares(weight + log_prob)

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        posterior = after * (upstream / total_after)[..., None]
        return posterior - before * (upstream / total_before)[..., None], posterior

    return high - low + quick_log(total_after / total_before), gradient
