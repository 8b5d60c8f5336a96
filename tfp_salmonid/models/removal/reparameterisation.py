"""What makes the removal model quick to sample. It does not change the model."""

from typing import Any

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components.capture import PASS_PRIORS, capture_given_decline, later_passes, linked
from tfp_salmonid.formulas.priors import POSITIVE, UNIT
from tfp_salmonid.models.removal.inputs import RemovalInputs

_FEW_FISH = 3


def reparameterise(model: Any, values: Tensors, data: RemovalInputs) -> Tensors:
    """Sample densities as fish caught, which the data fix however little they say about capture."""
    from tfp_salmonid.components.removal import pass_shares

    density, rough = model.predictor("density"), data["first_capture"]
    shared = {name: linked(name, values[name])[..., None, None] for name in PASS_PRIORS if name in values}
    if "capture_decline" in values and model.predictor("capture").typical.support == UNIT:
        decline = values["capture_decline"] if model.kernel else values["capture_decline"][..., None]
        steady = rough[0, 0] if model.kernel else rough[0]
        values = {**values, "typical_capture": capture_given_decline(values["typical_capture"], decline, steady)}

    def change(logit: Any, recorded: Any, effort: Any) -> Any:
        start = tf.reduce_sum(pass_shares(rough, recorded, None, effort), -2)
        passes = later_passes(model.options, shared, recorded.shape[-1], effort)
        return tf.math.log(tf.reduce_sum(pass_shares(logit, recorded, *passes), -2)) - tf.math.log(start)

    usual, typical, changed = 0.0, values["typical_density"], {}
    if density.typical and density.typical.support == POSITIVE:
        capture = values["typical_capture"]
        capture = capture[..., None, None] if model.kernel else capture[..., None, :]
        logit = tf.math.log(capture / (1 - capture))
        if "typical_capture_slope" in values:
            logit += values["typical_capture_slope"][..., None, None] * tf.reduce_mean(data["mean_length"])
        effort = tf.reduce_mean(data["effort"], 0, keepdims=True) if "effort" in data else None
        usual = change(logit, tf.reduce_mean(data["recorded"], 0, keepdims=True), effort)
        changed["typical_density"] = typical * tf.exp(-tf.reshape(usual, typical.shape))
    for part in [part for part in density.random if part.variable.local and part.is_intercept][:1]:
        logit, effect = model.rate("capture", values, data), values[part.variable.name]
        if "typical_capture_slope" in values:
            logit += model.rate("capture_slope", values, data) * data["mean_length"]
        if "typical_marking_shift" in values:
            logit += model.rate("marking_shift", values, data) * data["recapture_made"]
        # Where few fish were caught it is the prior that fixes the effect, and a shift would tie that to capture.
        caught = tf.reduce_sum(data["catch"], -2)
        caught = tf.reduce_sum(caught, -1, keepdims=True) if model.kernel else caught[..., :-1]
        shift = (change(logit, data["recorded"], data.get("effort")) - usual) * caught / (caught + _FEW_FISH)
        shift *= data[part.switch] if part.switch else 1  # type: ignore[literal-required]
        changed[part.variable.name] = effect - tf.reshape(shift, effect.shape)
    return {**values, **changed}
