"""What makes a model of cohorts quick to fit. None of it changes the model."""

from __future__ import annotations

from typing import Any

from tfp_salmonid.age_structure import thermal
from tfp_salmonid.age_structure.options import USUAL_CAPTURE
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.components import growth
from tfp_salmonid.formulas.priors import POSITIVE

_GROWTH = "typical_growth", "growth_by_site_age"


def reparameterise(model: Any, values: Tensors, data: Tensors) -> Tensors:
    return {**values, **_recruits_from_catch(model, values, data), **_growth_from_lengths(model, values, data)}


def sampled_start(model: Any, values: Tensors, data: Tensors) -> Tensors:
    """The sampler's version of starting values. They have the usual capture, so only growth is shifted."""
    if not (shifted := _growth_from_lengths(model, as_tensors(values), data)):
        return values
    typical, by_age = (values[name] for name in _GROWTH)
    undone = typical**2 / shifted[_GROWTH[0]].numpy(), 2 * by_age - shifted[_GROWTH[1]].numpy()
    return {**values, **dict(zip(_GROWTH, undone, strict=True))}


def _growth_from_lengths(model: Any, values: Tensors, data: Tensors) -> Tensors:
    """Sample the first two years' growth relative to what each site's rough mean lengths need, which the data fix.

    The growth exponent, the temperature limits and emergence can otherwise move only along a narrow, bent ridge.
    Non-centring draws an effect toward zero, so the shift must stay small: it leaves out the site's own level, and
    the older ages, whose rough lengths are poor.
    """
    law, typical = model.law(values, data, 2), model.predictor("growth").typical
    has_variables = _GROWTH[1] in values and typical and typical.support == POSITIVE
    if not ("site_lengths" in data and has_variables and isinstance(law, growth.PowerLaw)):
        return {}
    # The extra day keeps the logarithms finite where fry emerge after the survey.
    as_fry, before, after = (
        tf.reduce_mean(time, -1, keepdims=True) + 1 for time in thermal.thermal_time(model, values, data)
    )
    size, at_emergence = law.size(data["site_lengths"]), law.size(model.emergence_length(values, data, 2))
    least = 0.2 * size[..., :1]
    fry = tf.math.log(least * tf.math.softplus((size[..., :1] - at_emergence) / least) / as_fry)
    yearly = tf.math.log((size[..., 1:2] - size[..., :1]) / (before + after))
    # Part of a yearling's gain was made as a fry, after the survey.
    young = tf.concat([fry - yearly, (yearly - fry) * after / (before + after)], -1)
    young += (model.slowing(values) + tf.zeros([1, 1, model.options.components], size.dtype))[..., 0, :2]
    by_age = tf.pad(young, [[0, 0]] * (young.shape.rank - 1) + [[0, model.options.ages - 2]])
    usual = tf.reduce_mean(yearly, -2, keepdims=True)
    shifted = values[_GROWTH[0]] * (tf.exp(usual) / law.gain)[..., 0, 0], values[_GROWTH[1]] + by_age
    return dict(zip(_GROWTH, shifted, strict=True))


def _recruits_from_catch(model: Any, values: Tensors, data: Tensors) -> Tensors:
    """Sample each site's recruits as fish caught. One-pass surveys fix that well, and density only by the prior."""
    recruitment = model.predictor("recruitment")
    by_site = [
        part.variable
        for part in recruitment.random
        if part.variable.local and not (part.has_slope or part.switch or part.basis)
    ]
    if not by_site:
        return {}
    base, slope = (tf.reduce_mean(model.rate(name, values, data), [-2, -1]) for name in ("capture", "capture_slope"))
    missed = tf.sigmoid(-base - slope * (data["site_length"] - 100) / 1000)
    caught = (1 - missed ** data["site_passes"]) / (1 - (1 - USUAL_CAPTURE) ** data["site_passes"])
    name, shift = by_site[0].name, tf.math.log(caught)[(..., *[None] * (len(by_site[0].shape) - 1))]
    return {name: values[name] - shift}


def to_age(by_age: tf.Tensor, ages: int) -> tf.Tensor:
    """Lengthened to so many ages, of which the further ones are like the last."""
    return tf.concat([by_age, *[by_age[..., -1:]] * (ages - by_age.shape[-1])], -1)


def at_surveys(cells: tf.Tensor, data: Tensors) -> tf.Tensor:
    """From [..., sites, years, any] to [..., surveys, any]."""
    return tf.gather(tf.reshape(cells, [*cells.shape[:-3], -1, cells.shape[-1]]), data["cell"], axis=-2)
