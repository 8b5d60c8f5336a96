"""What makes the length-at-age model quick to sample. It does not change the model."""

from typing import Any

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.models.length_at_age.inputs import LengthInputs


def reparameterise(model: Any, values: Tensors, data: LengthInputs) -> Tensors:
    """Data fix the length at age 0, near l_inf k (1 - t0), far better than any of its three parts."""
    l_inf, k, t0 = tf.unstack(data["start"])
    return {**values, "t0": values["t0"] + (1 - t0) * (1 - l_inf * k / (values["l_inf"] * values["k"]))}
