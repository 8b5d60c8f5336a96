"""Survival apart from immigration, eggs by length, recruits from eggs, and angling."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfp_salmonid.age_structure.population import LifeCycle
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.models.integrated.inputs import IntegratedInputs
from tfp_salmonid.models.integrated.options import Options

# Survival has a log link, as in the cohort model, and is bent to stay under 1. At 0.6 the bend takes off 0.0004.
_SHARPNESS = 10
# A logistic curve rises from 5% to 95% in this many of its scales.
_RANGE_IN_SCALES = 2 * math.log(19)
# A site keeps this share of its usual eggs with no spawners, since some come from outside.
_STRAY_EGGS = 1e-3


def below_one(log_share: tf.Tensor) -> tf.Tensor:
    return -tf.math.softplus(-_SHARPNESS * log_share) / _SHARPNESS


def log_staying(log_apparent: tf.Tensor, immigration: tf.Tensor, data: IntegratedInputs) -> tf.Tensor:
    """Undo `Spawning.log_survival`. At an age without tags, the division rests on the prior of immigration."""
    staying = log_apparent - tf.math.softplus(immigration)
    is_bent = data["is_tagged_age"] * (1 - data["is_before_surveys"][..., None])
    return tf.where(is_bent > 0, staying, below_one(staying))


def maturity(options: Options, values: Mapping[str, Any], axes: int) -> Any:
    """The length at which half of the fish are mature, ready to broadcast over `axes` trailing axes."""
    return (
        values["maturity_length"][(..., *[None] * axes)] if "maturity_length" in values else options.maturity_length_mm
    )


def log_mature(options: Options, length: tf.Tensor, cv: tf.Tensor, half_at: Any) -> tf.Tensor:
    """The share of a cohort that is mature: a logistic curve in length, flattened by the cohort's spread."""
    scale = tf.sqrt((options.maturity_range_mm / _RANGE_IN_SCALES) ** 2 + math.pi / 8 * (cv * length) ** 2)
    return tf.math.log_sigmoid((length - half_at) / scale)


def log_eggs(options: Options, log_length: tf.Tensor, cv: tf.Tensor, half_at: Any) -> tf.Tensor:
    """For each fish of a cohort, of either sex, to second order in `cv`."""
    power = options.fecundity_exponent
    fecundity = math.log(options.female_share * options.eggs_at_200_mm) + power * (log_length - math.log(200))
    # The longer fish lay most, and more of them are mature.
    mature = log_mature(options, tf.exp(log_length) * (1 + power * cv**2), cv, half_at)
    return fecundity + power * (power - 1) / 2 * cv**2 + mature


def log_egg_density(
    options: Options, log_length: tf.Tensor, log_cv: tf.Tensor, log_density: tf.Tensor, half_at: Any
) -> tf.Tensor:
    """Summed over the last axis, of ages. Fry lay none."""
    return tf.reduce_logsumexp((log_density + log_eggs(options, log_length, tf.exp(log_cv), half_at))[..., 1:], -1)


@dataclass(frozen=True)
class Spawning(LifeCycle):
    options: Options
    values: Tensors
    data: IntegratedInputs

    def log_survival(self, predictor: tf.Tensor, now: Tensors, log_length: tf.Tensor | None = None) -> tf.Tensor:
        """At an age without tags, the rate `survival` is apparent survival, since nothing can divide it."""
        if "immigration" in now:
            # Before the surveys only recruitment times survival is seen, and HMC sticks at a bend in that ridge.
            staying = tf.where(now["is_before_surveys"] > 0, predictor, below_one(predictor))
            apparent = staying + tf.math.softplus(now["immigration"])
            predictor = tf.where(self.data["is_tagged_age"] > 0, apparent, predictor)
        if "survival:angling" in now:
            above = (1 - self.data["legal_length"] / tf.exp(log_length)) / tf.exp(now["log_cv"])
            predictor += tf.math.log1p(-now["survival:angling"] * tf.math.erfc(-above / np.sqrt(2)) / 2)
        return predictor

    def log_recruits(self, now: Tensors, log_length: tf.Tensor, log_density: tf.Tensor) -> tf.Tensor:
        """Each curve is 1 at the site's usual eggs, so that `recruitment` keeps its meaning."""
        if "recruitment:eggs" not in now:
            return now["recruitment"]
        log_laid = log_egg_density(
            self.options, log_length, now["log_cv"], log_density, maturity(self.options, self.values, 2)
        )
        if self.options.stock_recruitment == "none":
            # A forecast's hockey stick: below the fewest eggs that the study saw, recruits fall in proportion.
            change = tf.minimum(log_laid - self.data["least_eggs"], 0)
        else:
            eggs = tf.exp(log_laid) / self.data["usual_eggs"] + _STRAY_EGGS
            b = self.values["compensation"][..., None]
            is_ricker = self.options.stock_recruitment == "ricker"
            change = tf.math.log(eggs) - (b * (eggs - 1) if is_ricker else tf.math.log((1 + b * eggs) / (1 + b)))
        return now["recruitment"] + now["recruitment:eggs"] * change[..., None]
