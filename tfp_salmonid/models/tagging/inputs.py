"""The arrays that the tagging model reads by name. Each rate and source of data adds its own."""

from __future__ import annotations

from typing import TypedDict

from tfp_salmonid.backend import tf
from tfp_salmonid.models.tagging.likelihood.packed import Segments


class TaggingInputs(TypedDict, total=False):
    # By release: the histories, and the occasion, site and length of the next capture.
    segments: Segments
    next_capture: tf.Tensor
    # By interval, and for effort and conditions by site too.
    ageing: tf.Tensor
    effort: tf.Tensor
    usual_conditions: tf.Tensor
    # The moves that fish may make, by [site, to] and by [site, link, to].
    allowed: tf.Tensor
    destinations: tf.Tensor
    # The sd of length in mm, and the polynomials in length of `segments.length_nodes`.
    length_sd: tf.Tensor
    nodes: tf.Tensor
    node_frame: tf.Tensor
    to_powers: tf.Tensor
