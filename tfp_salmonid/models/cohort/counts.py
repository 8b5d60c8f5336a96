"""The counts that the likelihood sums out, recovered from their exact distribution given the catch."""

import functools
from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.backend import compiled, tf
from tfp_salmonid.components.linear import Tensors
from tfp_salmonid.components.removal import pass_shares
from tfp_salmonid.inference.target import Target, pool
from tfp_salmonid.models.cohort.joint import CohortJoint
from tfp_salmonid.models.cohort.survey_design import Design


class Expectations(NamedTuple):
    """By draw and survey: `fish` [age, class] in the area fished, and the share `caught` [pass, class]."""

    fish: np.ndarray
    caught: np.ndarray
    dispersion: np.ndarray


@functools.lru_cache(maxsize=8)
def _expectations(joint: CohortJoint) -> Any:
    def expectations(predictors: tf.Tensor, data: Tensors) -> Expectations:
        survey = joint.survey(predictors)
        caught = pass_shares(joint.capture_logit(survey, data), data["fished"])
        return Expectations(joint.fish_by_age(survey, data), caught, tf.exp(survey.log_dispersion))

    return compiled(expectations)


def catch_expectations(target: Target, predictors: np.ndarray) -> Expectations:
    return target.map(_expectations(target.problem.joint), predictors)


def realised_abundance(design: Design, expected: Expectations, rng: np.random.Generator) -> np.ndarray:
    """[draw, survey, age]: the fish caught, each given an age, plus those that were missed."""
    measured, unmeasured = design.catch[..., :-1].sum(axis=1), design.catch[..., -1].astype(int)
    unaged = (measured - design.aged.sum(axis=-1)).astype(int)
    survey, size = np.nonzero(unaged)
    known = design.aged.sum(axis=1)
    proportion = design.surveys["proportion_sampled"].to_numpy()[:, None]

    def one_draw(fish: np.ndarray, caught: np.ndarray, k: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if design.options.counts == "negative_binomial":
            mean = fish.sum(axis=1) * (caught * design.measured_share[..., None]).sum(axis=1)
            fish = fish * rng.gamma(k + measured, 1 / (k + mean))[:, None]
        total = known + rng.poisson(np.einsum("sal,sl->sa", fish, 1 / proportion - caught.sum(axis=1)).clip(0, 1e15))
        ages = rng.multinomial(unaged[survey, size], _shares(fish[survey, :, size]))
        total += np.stack([np.bincount(survey, column, len(total)) for column in ages.T], axis=-1)
        if unmeasured.any():
            total += rng.multinomial(unmeasured, _shares(caught @ fish.transpose(0, 2, 1))).sum(axis=1)
        return total

    return np.stack(list(pool().map(one_draw, *expected, rng.spawn(len(expected.fish)))))


def _shares(amounts: np.ndarray) -> np.ndarray:
    amounts = amounts + 1e-300
    return amounts / amounts.sum(axis=-1, keepdims=True)
