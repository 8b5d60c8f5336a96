"""The arrays that the integrated model reads by name. Each rate and source of data adds its own."""

from __future__ import annotations

from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.backend import tf


class IntegratedInputs(AgeInputs, total=False):
    # By [site, year, season]. `growth_time` is by stage too.
    intervals: tf.Tensor
    growth_time: tf.Tensor
    log_emerged: tf.Tensor
    is_marking: tf.Tensor
    reported_season: tf.Tensor
    # By [site, year], by year, by site, and by age.
    is_before_surveys: tf.Tensor
    follows_eggs: tf.Tensor
    shows_availability: tf.Tensor
    usual_eggs: tf.Tensor
    is_tagged_age: tf.Tensor
    # By [site, occasion], and for passes and effort by pass too.
    passes_by_occasion: tf.Tensor
    effort_by_occasion: tf.Tensor
    sampled_by_occasion: tf.Tensor
    time_by_occasion: tf.Tensor
    # By tagged fish; and the least length that is tagged.
    recaptures: tf.Tensor
    release_site: tf.Tensor
    release_occasion: tf.Tensor
    release_horizon: tf.Tensor
    release_log_length: tf.Tensor
    release_age: tf.Tensor
    least_tagged: tf.Tensor
    # The same histories, without repeats. See `arrays.packed`.
    history_count: tf.Tensor
    history_start: tf.Tensor
    history_survey: tf.Tensor
    history_age: tf.Tensor
    history_log_length: tf.Tensor
    recapture_history: tf.Tensor
    recapture_step: tf.Tensor
    recapture_from: tf.Tensor
    recapture_to: tf.Tensor
    recaptured_log_lengths: tf.Tensor
    recaptured_log_ratios: tf.Tensor
    start_row: tf.Tensor
    start_is_recaptured: tf.Tensor
    step_from: tf.Tensor
    step_to: tf.Tensor
    step_years: tf.Tensor
    step_is_measured: tf.Tensor
    step_is_last: tf.Tensor
    step_lives: tf.Tensor
    # The power of each source's likelihood.
    source_weight: tf.Tensor
    # Only in a forecast.
    angling: tf.Tensor
    legal_length: tf.Tensor
    least_eggs: tf.Tensor
