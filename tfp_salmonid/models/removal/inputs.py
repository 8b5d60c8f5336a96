"""The arrays that the removal model reads by name. Each rate and source of data adds its own."""

from __future__ import annotations

from typing import TypedDict

from tfp_salmonid.backend import tf


class RemovalInputs(TypedDict, total=False):
    # By [survey, pass], and for the catch by group or length class too.
    catch: tf.Tensor
    recorded: tf.Tensor
    effort: tf.Tensor
    measured: tf.Tensor
    # By survey.
    area_fished: tf.Tensor
    is_timed: tf.Tensor
    log_minutes_by_area: tf.Tensor
    recapture_made: tf.Tensor
    unshown_capture: tf.Tensor
    # Of the length classes and the components.
    edges: tf.Tensor
    lengths: tf.Tensor
    bounds: tf.Tensor
    within_bounds: tf.Tensor
    log_least_width: tf.Tensor
    # The regression of log weight on log length, by survey.
    weighed: tf.Tensor
    weights: tf.Tensor
    # Rough values, which shape only the start and the sampler's coordinates.
    first_capture: tf.Tensor
    mean_length: tf.Tensor
