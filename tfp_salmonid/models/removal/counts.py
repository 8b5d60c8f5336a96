"""The numbers that the likelihood sums out, from their exact distribution given the catch; and their weight."""

import numpy as np

from tfp_salmonid.core.quantities import Values
from tfp_salmonid.models.removal.data import RemovalDesign


def realised_fish(design: RemovalDesign, state: Values, rng: np.random.Generator) -> np.ndarray:
    """[draw, survey, stratum, class]: the fish caught and the fish missed, each given a class and a stratum."""
    expected, caught = state["fish"].sum(axis=2), state["caught"]
    missed = 1 / design.surveys["proportion_sampled"].to_numpy()[:, None] - caught.sum(axis=2)
    number = design.catch[..., :-1].sum(axis=1).astype(int)
    if design.marks:
        escaped = 1 - caught[:, :, 0]
        missed = missed - escaped * state["recaptured"]
        number = number + design.marks.newly_caught(expected * escaped, state["recaptured"], rng)
    number = number + rng.poisson((expected * missed).clip(0, 1e15))
    for survey, done in np.argwhere(design.catch[..., -1]):
        chances = _shares(expected[:, survey] * caught[:, survey, done])
        number[:, survey] += rng.multinomial(int(design.catch[survey, done, -1]), chances)
    fish, present = np.zeros((*number.shape, state["fish"].shape[2])), number > 0
    fish[present] = rng.multinomial(number[present], _shares(state["fish"].swapaxes(2, 3)[present]))
    return fish.swapaxes(2, 3)


def _shares(amounts: np.ndarray) -> np.ndarray:
    amounts = amounts + 1e-300
    return amounts / amounts.sum(axis=-1, keepdims=True)


def mean_weights(design: RemovalDesign, state: Values, number: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Grams a fish, for the `number` [draw, survey, class] that are present."""
    if design.is_plain:
        return _group_totals(design, number, rng) / np.maximum(number, 1)
    intercept = state["condition"] + np.exp(2 * state["weight_spread"]) / 2
    measured, others = (
        np.exp(intercept + state["weight_exponent"] * np.log(np.maximum(length, 0.1) / 100))
        for length in (design.caught_length, design.classes.centres)
    )
    return others + (measured - others) * design.catch[..., :-1].sum(axis=1) / np.maximum(number, 1)


def _group_totals(design: RemovalDesign, number: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Known weights, plus the rest at their survey's mean, which leans on the whole group's as on one more fish."""
    count, total, _ = design.weight_sums
    fish, grams, squares = design.weight_sums.sum(axis=1)
    pooled = grams / fish
    # One imagined fish with a cv of 50% keeps the variance of a tiny sample from being 0.
    square_cv = (squares / pooled**2 - fish + 0.25) / fish
    rest = number - count
    shape = 1 / (square_cv * (1 / np.maximum(rest, 1) + 1 / (count + 1) + (count == 0) / fish))
    return total + rest * (total + pooled) / (count + 1) * rng.gamma(shape, 1 / shape)
