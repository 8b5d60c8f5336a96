"""The arrays that the length-at-age model reads by name. Each rate and source of data adds its own."""

from __future__ import annotations

from typing import TypedDict

from tfp_salmonid.backend import tf


class LengthInputs(TypedDict, total=False):
    # By survey: each age's count and moments of length, and the place in the flattened grid of sites by years.
    lengths: tf.Tensor
    cell: tf.Tensor
    # On that grid.
    surveyed: tf.Tensor
    lateness: tf.Tensor
    competitor_mean: tf.Tensor
    competitor_sd: tf.Tensor
    # Rough values of L_inf, k and t0, which shape only the sampler's coordinates.
    start: tf.Tensor
