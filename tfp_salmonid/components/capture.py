"""What is known of capture before a study begins, and how it changes from pass to pass."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from pydantic import Field

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.config import Section

# From five programmes of several passes, by benchmarks/capture_prior.py. Single passes have nothing else to go on.
TYPICAL_CAPTURE, CAPTURE_SD = "beta(6.9, 4.3)", "lognormal(0.31, 0.34)"
# Each has its default prior, no unit, and the values that any prior may allow.
PASS_PRIORS = {
    # Densest at no decline, which is where the data can then leave it.
    "capture_decline": ("beta(0.6, 2.5)", "", (0.0, math.inf)),
    "decline_shape": ("beta(2, 1)", "", (0.0, math.inf)),
    # Later passes are quicker when a crew tries less hard (1), and also when there are fewer fish to net (0).
    "effort_exponent": ("normal(0.5, 0.5)", "", (-math.inf, math.inf)),
}


class PassOptions(Section):
    """None leaves a number to be estimated."""

    capture_decline: bool = True
    decline_shape: float | None = Field(default=None, gt=0, le=2)
    effort_exponent: float | None = Field(default=None, ge=0, le=2)

    def estimated(self, passes: int, has_effort: bool) -> tuple[str, ...]:
        """Those of `PASS_PRIORS` that bear on surveys of up to so many passes."""
        is_used = {
            "capture_decline": self.capture_decline and passes > 1,
            "decline_shape": self.capture_decline and passes > 2 and self.decline_shape is None,
            "effort_exponent": has_effort and self.effort_exponent is None,
        }
        return tuple(name for name in PASS_PRIORS if is_used[name])


class Passes(NamedTuple):
    """By [..., passes]: pass j catches 1 - (1 - p / (1 + decline[j]))^effort[j] of the fish left. None is 0, or 1."""

    decline: tf.Tensor | None
    effort: tf.Tensor | None


def linked(name: str, value: tf.Tensor) -> tf.Tensor:
    """One of `PASS_PRIORS` as a predictor, which must have no bounds."""
    return value if name == "effort_exponent" else tf.math.log(value)


def later_passes(options: PassOptions, predictors: Tensors, count: int, effort: tf.Tensor | None) -> Passes:
    """`predictors` has, as [..., 1], those that are estimated and `linked`.

    The decline on pass j is capture_decline (j - 1)^decline_shape. A shape of 1 is for fish that differ in how easy
    they are to catch (Mäntyniemi et al. 2005), and one near 0 for fish that all grow wary after the first pass.
    """
    decline, earlier = None, np.arange(count, dtype=float)
    if "capture_decline" in predictors:
        shape = tf.exp(predictors["decline_shape"]) if "decline_shape" in predictors else options.decline_shape or 1.0
        decline = tf.exp(predictors["capture_decline"] + shape * np.log(earlier.clip(1))) * earlier.clip(max=1)
    if effort is not None:
        effort = tf.exp(predictors.get("effort_exponent", options.effort_exponent) * tf.math.log(effort))
    return Passes(decline, effort)


def capture_given_decline(capture: tf.Tensor, decline: tf.Tensor, steady: tf.Tensor) -> tf.Tensor:
    """For the sampler. Catches fix (1 - p) / (1 + decline), so p must fall as the decline grows.

    `capture` is what p would be with no decline, and `steady` is a rough logit of that.
    """
    odds = capture / (1 - capture) / (1 + decline) ** (1 + tf.exp(-tf.maximum(steady, -1)))
    return odds / (1 + odds)
