"""The counts that the likelihood sums out, recovered from their exact distribution given the catch."""

from typing import NamedTuple

import numpy as np

from tfp_salmonid.age_structure.data import Design
from tfp_salmonid.age_structure.model import AgeStructured
from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.components.removal import pass_shares
from tfp_salmonid.core.analysis import compiled_for
from tfp_salmonid.inference.target import Target, pool


class Expectations(NamedTuple):
    """By draw and survey: `fish` [age, class] in the area fished, and the share `caught` [pass, class]."""

    fish: np.ndarray
    caught: np.ndarray
    dispersion: np.ndarray


def _expectations(joint: AgeStructured, predictors: tf.Tensor, data: Tensors) -> Expectations:
    survey = joint.unpack(predictors)
    caught = pass_shares(joint.capture_logit(survey, data), data["fished"])
    return Expectations(joint.fish_by_age(survey, data), caught, tf.exp(survey.log_dispersion))


def catch_expectations(target: Target, predictors: np.ndarray) -> Expectations:
    return target.map(compiled_for(_expectations, target.problem.joint), predictors)


def realised_abundance(design: Design, expected: Expectations, rng: np.random.Generator) -> np.ndarray:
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

    def one_draw(fish: np.ndarray, caught: np.ndarray, k: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if design.options.counts == "negative_binomial":
            mean = fish.sum(axis=1) * (caught * design.measured_share[..., None]).sum(axis=1)
            fish = fish * rng.gamma(k + measured, 1 / (k + mean))[:, None]
        total = known + rng.poisson(np.einsum("sal,sl->sa", fish, 1 / proportion - caught.sum(axis=1)).clip(0, 1e15))
        ages = rng.multinomial(unaged, _shares(fish[survey, :, size] * likelihood))
        total += np.stack([np.bincount(survey, column, len(total)) for column in ages.T], axis=-1)
        if unmeasured.any():
            total += rng.multinomial(unmeasured, _shares(caught @ fish.transpose(0, 2, 1))).sum(axis=1)
        return total

    return np.stack(list(pool().map(one_draw, *expected, rng.spawn(len(expected.fish)))))


def adult_survival(design: Design, present: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Fish of 3 and older over those of 2 and older a year before, as if each pair of surveys had the same area.

    `present` is [draw, survey, age]. The expected `density` [draw, site, year, age - 2] counts as one more fish, which
    decides the ratio only where no adults were there, or no site was fished two years running.
    """
    survey = design.on_grid(np.arange(len(design.surveys))[None])[0]
    paired = design.surveyed[:, :-1] & design.surveyed[:, 1:]
    first, second = survey[:, :-1][paired].astype(int), survey[:, 1:][paired].astype(int)
    area = (design.area[first] + design.area[second]) / 2
    before = present[:, first, 2:].sum(axis=-1) @ (area / design.area[first])
    after = present[:, second, 3:].sum(axis=-1) @ (area / design.area[second])
    seen = design.surveyed[:, 1:]
    expected = density[:, :, 1:, 1:][:, seen].sum(axis=(1, 2)) / density[:, :, :-1][:, seen].sum(axis=(1, 2))
    return (after + expected) / (before + 1)


def _shares(amounts: np.ndarray) -> np.ndarray:
    amounts = amounts + 1e-300
    return amounts / amounts.sum(axis=-1, keepdims=True)
