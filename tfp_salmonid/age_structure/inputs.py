"""The arrays that the models of cohorts read by name. Each rate and source of data adds its own."""

from __future__ import annotations

from typing import TypedDict

from tfp_salmonid.backend import tf


class AgeInputs(TypedDict, total=False):
    # By survey: the area, the place in the flattened grid of sites by years, and which passes were made.
    area_fished: tf.Tensor
    cell: tf.Tensor
    fished: tf.Tensor
    effort: tf.Tensor
    recapture_made: tf.Tensor
    # Of the length classes, in mm; and W = a L^b.
    edges: tf.Tensor
    centres: tf.Tensor
    weight_a: tf.Tensor
    weight_b: tf.Tensor
    # By [site, year], and for temperature by day too.
    survey_day: tf.Tensor
    celsius: tf.Tensor
    # By year: 1 from the first survey, and 1 after it.
    complete_year: tf.Tensor
    complete_last_year: tf.Tensor
    # Sums of X(T) at the options' limits, and of each term of its cosine series. See `thermal.tables`.
    thermal_as_fry: tf.Tensor
    thermal_before: tf.Tensor
    thermal_after: tf.Tensor
    series_as_fry: tf.Tensor
    series_before: tf.Tensor
    series_after: tf.Tensor
    series_celsius: tf.Tensor
    series_by_calendar_year: tf.Tensor
    # What standardises the terms `density` and `mean_length`.
    density_centre: tf.Tensor
    density_sd: tf.Tensor
    length_centre: tf.Tensor
    length_sd: tf.Tensor
    # Rough values, mostly by site, which shape only the sampler's coordinates.
    site_length: tf.Tensor
    site_lengths: tf.Tensor
    site_passes: tf.Tensor
    steady_capture: tf.Tensor
    # By survey, where a year has several: its number, its day, and the days and warmth until the last.
    visit: tf.Tensor
    day: tf.Tensor
    days_early: tf.Tensor
    thermal_since: tf.Tensor
