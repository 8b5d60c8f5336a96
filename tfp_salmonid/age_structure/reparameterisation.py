"""What makes a model of cohorts quick to fit. None of it changes the model."""

from __future__ import annotations

from typing import Any

from tfp_salmonid.age_structure import thermal
from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.options import USUAL_CAPTURE
from tfp_salmonid.age_structure.population import year_before
from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.components import growth
from tfp_salmonid.components.capture import capture_given_decline
from tfp_salmonid.formulas.priors import POSITIVE, REAL, UNIT
from tfp_salmonid.formulas.submodel import Link, from_link, to_link
from tfp_salmonid.inference.linalg.products import times_rows

_GROWTH = "typical_growth", "growth_by_site_age"
_LINKS: dict[tuple[float, float], Link] = {POSITIVE: "log", UNIT: "logit", REAL: "identity"}


def reparameterise(model: Any, values: Tensors, data: AgeInputs) -> Tensors:
    if "capture_decline" in values and model.predictor("capture").typical.support == UNIT:
        capture = capture_given_decline(values["typical_capture"], values["capture_decline"], data["steady_capture"])
        values = {**values, "typical_capture": capture}
    shifts = _recruits_from_catch, _growth_from_lengths, _growth_from_warmth
    return {**values, **{name: new for shift in shifts for name, new in shift(model, values, data).items()}}


def sampled_start(model: Any, values: Tensors, data: AgeInputs) -> Tensors:
    """Undo `reparameterise`. Capture moves recruitment, and nothing moves capture back, so two rounds are exact."""
    sampled, supports = dict(values), {variable.name: variable.support for variable in model.variables}
    for _ in range(2):
        given = as_tensors(sampled)
        for name, shifted in reparameterise(model, given, data).items():
            if shifted is not given[name]:
                link = _LINKS[supports[name]]
                miss = to_link(link, shifted.numpy()) - to_link(link, values[name])
                sampled[name] = from_link(link, to_link(link, sampled[name]) - miss)
    return sampled


def _growth_from_lengths(model: Any, values: Tensors, data: AgeInputs) -> Tensors:
    """Sample the first two years' growth relative to what each site's rough mean lengths need, which the data fix.

    The growth exponent, the temperature limits and emergence can otherwise move only along a narrow, bent ridge.
    Non-centring draws an effect toward zero, so the shift must stay small: it leaves out the site's own level, and
    the older ages, whose rough lengths are poor.
    """
    law, typical = model.law(values, data, 2), model.predictor("growth").typical
    has_variables = _GROWTH[1] in values and typical and typical.support == POSITIVE
    if not ("site_lengths" in data and has_variables and isinstance(law, growth.PowerLaw)):
        return {}
    if model.options.fry_missed:
        return _growth_without_fry(model, law, values, data)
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


def _growth_from_warmth(model: Any, values: Tensors, data: AgeInputs) -> Tensors:
    """Lengths fix the growth from each survey to the next. So the years' effects make up for what other temperature
    limits would change in it.
    """
    if "series_before" not in data or "growth_by_site_year" not in values:
        return {}
    ours, usual = (thermal.thermal_time(model, values, data, at_options) for at_options in (False, True))

    def change(time: tf.Tensor, usual: tf.Tensor) -> tf.Tensor:
        by_year = tf.math.log((time + 1) / (usual + 1))
        return by_year - tf.reduce_mean(by_year, -1, keepdims=True)

    between = change(*(before + year_before(after, -1) for _, before, after in (ours, usual)))
    yearly = times_rows(data["series_by_calendar_year"], between)
    shifted = {"growth_by_site_year": values["growth_by_site_year"] - yearly}
    if (by_age := values.get("growth_by_site_year_age")) is not None and not model.options.fry_missed:
        fry = change(ours[0], usual[0]) - yearly
        # Part of a yearling's gain was made as a fry.
        yearlings = -year_before(fry * usual[2], -1) / (usual[1] + year_before(usual[2], -1) + 1)
        both = tf.tensordot(tf.stack([fry, yearlings], -1), tf.eye(2, by_age.shape[-1], dtype=by_age.dtype), 1)
        shifted["growth_by_site_year_age"] = by_age - both
    return shifted


def _growth_without_fry(model: Any, law: Any, values: Tensors, data: AgeInputs) -> Tensors:
    """As `_growth_from_lengths`, from the length of yearlings alone."""
    lived = sum(tf.reduce_mean(time, -1) for time in thermal.thermal_time(model, values, data))
    gained = law.size(data["site_lengths"][:, 1:2]) - law.size(model.emergence_length(values, data, 2))
    usual = tf.reduce_mean(tf.math.log(tf.math.softplus(gained / law.gain))[..., 0] - tf.math.log(lived), -1)
    return {_GROWTH[0]: values[_GROWTH[0]] * tf.exp(usual)}


def _recruits_from_catch(model: Any, values: Tensors, data: AgeInputs) -> Tensors:
    """Sample each site's recruits as fish caught. One-pass surveys fix that well, and density only by the prior."""
    recruitment = model.predictor("recruitment")
    by_site = [
        part.variable for part in recruitment.random if part.variable.local and part.is_intercept and not part.switch
    ]

    def log_caught(logit: tf.Tensor, slope: tf.Tensor, length: tf.Tensor, passes: tf.Tensor) -> tf.Tensor:
        first = tf.sigmoid(logit + slope * (length - 100) / 1000)
        later = first / (1 + values["capture_decline"][..., None]) if "capture_decline" in values else first
        return tf.math.log((1 - (1 - first) * (1 - later) ** (passes - 1)) / (1 - (1 - USUAL_CAPTURE) ** passes))

    usual, changed, length, passes = 0.0, {}, data["site_length"], data["site_passes"]
    if recruitment.typical.support == POSITIVE:
        capture, slope = (values[f"typical_{name}"][..., None] for name in ("capture", "capture_slope"))
        usual = log_caught(tf.math.log(capture / (1 - capture)), slope, tf.reduce_mean(length), tf.reduce_mean(passes))
        changed["typical_recruitment"] = values["typical_recruitment"] * tf.exp(-tf.squeeze(usual, -1))
    for variable in by_site[:1]:
        logit, slope = (
            tf.reduce_mean(model.rate(name, values, data), [-2, -1]) for name in ("capture", "capture_slope")
        )
        shift = log_caught(logit, slope, length, passes) - usual
        changed[variable.name] = values[variable.name] - shift[(..., *[None] * (len(variable.shape) - 1))]
    return changed
