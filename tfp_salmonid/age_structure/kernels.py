"""What makes a model of cohorts quick to fit. None of it changes the model."""

from __future__ import annotations

from typing import Any

from tfp_salmonid.age_structure.options import USUAL_CAPTURE
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components import growth


def reparameterise(model: Any, values: Tensors, data: Tensors) -> Tensors:
    """Sample each site's recruits as fish caught. One-pass surveys fix that well, and density only by the prior."""
    recruitment = model.predictor("recruitment")
    by_site = [
        part.variable
        for part in recruitment.random
        if part.variable.local and not (part.has_slope or part.switch or part.basis)
    ]
    if not by_site:
        return values
    base, slope = (tf.reduce_mean(model.rate(name, values, data), [-2, -1]) for name in ("capture", "capture_slope"))
    missed = tf.sigmoid(-base - slope * (data["site_length"] - 100) / 1000)
    caught = (1 - missed ** data["site_passes"]) / (1 - (1 - USUAL_CAPTURE) ** data["site_passes"])
    name, shift = by_site[0].name, tf.math.log(caught)[(..., *[None] * (len(by_site[0].shape) - 1))]
    return {**values, name: values[name] - shift}


def thermal_time(model: Any, values: Tensors, data: Tensors) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Sums of X(T): from emergence to the survey, from New Year to the survey, and after the survey.

    While the temperature limits are fixed, the sums are taken ahead, and only the day of emergence is interpolated.
    """
    emergence = model.emergence_day(values, data)
    if not model.options.estimate_temperatures:
        position = emergence - (model.options.emergence_day - model.options.emergence_width)
        flat = tf.reshape(position, [*position.shape[:-2], -1])
        as_fry = tf.reshape(growth.interpolate(data["thermal_as_fry"], flat), position.shape)
        return as_fry, data["thermal_before"], data["thermal_after"]
    daily, day = model.suitability(values, data), tf.range(1, 367, dtype=emergence.dtype)
    before = daily * tf.cast(day <= data["survey_day"][..., None], day.dtype)
    as_fry = before * growth.emerged(day, emergence[..., None])
    return tf.reduce_sum(as_fry, -1), tf.reduce_sum(before, -1), tf.reduce_sum(daily - before, -1)


def to_age(by_age: tf.Tensor, ages: int) -> tf.Tensor:
    """Lengthened to so many ages, of which the further ones are like the last."""
    return tf.concat([by_age, *[by_age[..., -1:]] * (ages - by_age.shape[-1])], -1)


def at_surveys(cells: tf.Tensor, data: Tensors) -> tf.Tensor:
    """From [..., sites, years, any] to [..., surveys, any]."""
    return tf.gather(tf.reshape(cells, [*cells.shape[:-3], -1, cells.shape[-1]]), data["cell"], axis=-2)
