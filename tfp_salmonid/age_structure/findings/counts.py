"""The counts that the likelihood sums out, recovered from their exact distribution given the catch."""

from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.age_structure.data import AgeDesign
from tfp_salmonid.age_structure.inputs import AgeInputs
from tfp_salmonid.age_structure.model import AgeStructured
from tfp_salmonid.backend import tf
from tfp_salmonid.components.removal import pass_shares
from tfp_salmonid.core.analysis import compiled_for
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.runtime.threads import pool


class Expectations(NamedTuple):
    """By draw and survey: `fish` [age, class] in the area fished, the share `caught` [pass, class], and the share
    [class] that any recapture run catches.
    """

    fish: np.ndarray
    caught: np.ndarray
    dispersion: np.ndarray
    recaptured: np.ndarray


def _expectations(joint: AgeStructured, predictors: tf.Tensor, data: AgeInputs) -> Expectations:
    survey = joint.unpack(predictors)
    logit = joint.capture_logit(survey, data)
    caught = pass_shares(logit, data["fished"], *joint.passes(survey, data["fished"], data.get("effort")))
    recaptured = tf.sigmoid(logit + survey.recapture_shift) * data.get("recapture_made", 0.0)
    return Expectations(joint.fish_by_age(survey, data), caught, tf.exp(survey.log_dispersion), recaptured)


def catch_expectations(target: Target, predictors: np.ndarray) -> Expectations:
    return target.map(compiled_for(_expectations, target.problem.joint), predictors)


def realised_abundance(design: AgeDesign, expected: Expectations, rng: np.random.Generator) -> np.ndarray:
    """[draw, survey, age]: the fish caught, each given an age, plus those that were missed."""
    measured, unmeasured = design.catch[..., :-1].sum(axis=1), design.catch[..., -1].astype(int)
    unaged = (measured - design.aged.sum(axis=-1)).astype(int)
    survey, size = np.nonzero(unaged)
    error = design.options.ageing_error
    known, (read_in, read_size, read) = design.aged.sum(axis=1) * (not error), np.nonzero(design.aged * error)
    # Unaged fish are allotted by length, and so are aged ones if their ages may be wrong.
    unaged = np.append(unaged[survey, size], design.aged[read_in, read_size, read]).astype(int)
    likelihood = np.vstack([np.ones((len(survey), known.shape[1])), design.options.misreading().T[read]])
    survey, size = np.append(survey, read_in), np.append(size, read_size)
    proportion = design.surveys["proportion_sampled"].to_numpy()[:, None]

    def one_draw(fish: np.ndarray, caught: np.ndarray, k: np.ndarray, again: np.ndarray, rng: Any) -> np.ndarray:
        escaped, total = 1 - caught[:, 0], known.copy()
        new = design.marks.newly_caught((fish.sum(axis=1) * escaped)[None], again[None], rng)[0] if design.marks else 0
        if design.options.counts == "negative_binomial":
            mean = fish.sum(axis=1) * ((caught * design.measured_share[..., None]).sum(axis=1) + escaped * again)
            fish = fish * rng.gamma(k + measured + new, 1 / (k + mean))[:, None]
        missed = 1 / proportion - caught.sum(axis=1) - escaped * again
        total += rng.poisson(np.einsum("sal,sl->sa", fish, missed).clip(0, 1e15))
        if design.marks:
            total += rng.multinomial(new, _shares(fish.transpose(0, 2, 1))).sum(axis=1)
        ages = rng.multinomial(unaged, _shares(fish[survey, :, size] * likelihood))
        total += np.stack([np.bincount(survey, column, len(total)) for column in ages.T], axis=-1)
        if unmeasured.any():
            total += rng.multinomial(unmeasured, _shares(caught @ fish.transpose(0, 2, 1))).sum(axis=1)
        return total

    return np.stack(list(pool().map(one_draw, *expected, rng.spawn(len(expected.fish)))))


def adult_survival(design: AgeDesign, present: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Fish of 3 and older over those of 2 and older a year before, as if each pair of surveys had the same area.

    `present` is [draw, survey, age]. The expected `density` [draw, site, year, age - 2] counts as one more fish, which
    decides the ratio only where no adults were there, or no site was fished two years running.
    """
    first, second = design.pairs_of_years()
    area = (design.area[first] + design.area[second]) / 2
    before = present[:, first, 2:].sum(axis=-1) @ (area / design.area[first])
    after = present[:, second, 3:].sum(axis=-1) @ (area / design.area[second])
    seen = design.surveyed[:, 1:]
    expected = density[:, :, 1:, 1:][:, seen].sum(axis=(1, 2)) / density[:, :, :-1][:, seen].sum(axis=(1, 2))
    return (after + expected) / (before + 1)


def _shares(amounts: np.ndarray) -> np.ndarray:
    amounts = amounts + 1e-300
    return amounts / amounts.sum(axis=-1, keepdims=True)
