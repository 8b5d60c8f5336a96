"""A rough assignment of ages to the length histograms. No TensorFlow, so that `check` can use it.

A generic start can settle with every age shifted by one, with no sign of trouble. So each site's growth rate comes from
a grid search, in which one rate must serve all ages.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfp_salmonid.age_structure.data import AgeDesign
from tfp_salmonid.age_structure.options import LABORATORY_EXPONENT, USUAL_CAPTURE
from tfp_salmonid.components.growth import EMERGENCE_SCALE_DAYS, PowerLaw
from tfp_salmonid.core.design import Revision

USUAL_CV = 0.13
# Histograms alone favour slow growth, which puts more ages under the same fish. Pseudo-fish whose numbers
# fall with age by one of these ratios keep that in check, and each ratio may give its own reading.
DECLINES, _PSEUDO_SHARE = (0.15, 0.35, 0.6), 0.5
# How far one survey's mean length may stray from its site's, as an sd of logs.
_STRAY = 0.08
_SURVEYS_FOR_SHAPE = 120
# A year class dwindles, so a gear that takes its fry finds more of them than of yearlings. This is ten times fewer.
_FEWEST_FRY, _USUAL_SURVIVAL = 0.25, 0.4
# In a day at the best temperature. Grayling in a chalk stream, which reach 128 mm by autumn, gain about this.
_FASTEST_FRY_MM = 0.65


class Law(NamedTuple):
    """A growth law at some values of its parameters, on NumPy arrays."""

    shape: dict[str, float]
    gain: float
    size: Callable[[np.ndarray], np.ndarray]
    log_length: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Reading:
    """One assignment of ages to the histograms. `log_growth` is by site and year; the rest by yearly survey and age.

    `shares` are of the catch, and `density` includes any fry that the gear missed.
    """

    score: float
    law: Law
    shift: int
    log_growth: np.ndarray
    length: np.ndarray
    shares: np.ndarray
    density: np.ndarray


def exponents(design: AgeDesign) -> list[float]:
    return [LABORATORY_EXPONENT] if design.options.holds_exponent else [0.35, 0.55, 0.75]


def rough_reading(design: AgeDesign, decline: float, may_miss: np.ndarray) -> Reading:
    """By the power law, whichever the model has."""

    def law(exponent: float) -> Law:
        power = PowerLaw(exponent, design.weight_a, design.weight_b)
        return Law({}, power.gain, power.size, lambda size: np.log(size) / (exponent * design.weight_b))

    return best_reading(design, [law(exponent) for exponent in exponents(design)], decline, may_miss)


def missed_fry(design: AgeDesign) -> Revision | None:
    """Whether the surveys that came early in the year caught their fry."""
    options, is_early = design.options, design.options.is_early(design.survey_day)
    early = is_early[design.site_of, design.year_of][design.is_last]
    if options.fry_missed is not None or not early.any():
        return None
    if design.survey_day[design.surveyed].min() > options.emergence_day:
        catch = design.catch[design.is_last].sum(axis=(1, 2)) * early
        fry, yearlings, *_ = catch @ rough_reading(design, DECLINES[1], is_early).shares
        if fry >= _FEWEST_FRY * yearlings:
            return None
    return Revision(
        f"{early.sum():,} of {len(early):,} yearly surveys came before their fry had emerged, or while these were too "
        "small to be caught well. Those surveys have no estimates at age 0, and their first mode is of age 1.",
        {"fry_missed": True},
        is_warning=False,
    )


def best_reading(design: AgeDesign, laws: Sequence[Law], decline: float, may_miss: np.ndarray) -> Reading:
    """`may_miss` says by [site, year] where the catch of fry tells nothing of their number."""
    options, everything = design.options, np.flatnonzero(design.is_last)
    latest = np.median(design.survey_day) - options.emergence_day - 30
    shifts = [day for day in (-30, 0, 30, 60, 90) if abs(day) < options.emergence_width and day < max(latest, 1)]
    some = everything[design.site_of[everything] % int(np.ceil(len(everything) / _SURVEYS_FOR_SHAPE)) == 0]
    tried = [_read(design, some, law, shift, decline, may_miss) for law, shift in itertools.product(laws, shifts)]
    best = max(tried, key=lambda reading: reading.score)
    return _read(design, everything, best.law, best.shift, decline, may_miss)


def _thermal_ages(design: AgeDesign, site: np.ndarray, year: np.ndarray, shift: int) -> np.ndarray:
    """[survey, age]: the thermal time from emergence to the survey."""
    daily, days = design.suitability, np.arange(1, design.suitability.shape[-1] + 1)
    whole, after = daily.sum(axis=-1), (daily * (days > design.survey_day[..., None])).sum(axis=-1)
    out = (1 + np.tanh((days - design.options.emergence_day - shift) / EMERGENCE_SCALE_DAYS / 2)) / 2
    ends, hatched = np.cumsum(whole, axis=1), year[:, None] - np.arange(design.options.groups)
    # The first survey's plus group hatched a year before the grid begins.
    early = (hatched < 0) * whole[site, :1]
    return ((ends - after)[site, year][:, None] - (ends - daily @ out)[site[:, None], hatched.clip(0)] + early).clip(0)


def _read(
    design: AgeDesign, surveys: np.ndarray, law: Law, shift: int, decline: float, may_miss: np.ndarray
) -> Reading:
    options, site, year = design.options, design.site_of[surveys], design.year_of[surveys]
    fry, lived = law.size(np.array(options.emergence_length_mm)), _thermal_ages(design, site, year, shift)

    # The grid spans lengths at age 1, which mean the same under every law.
    top = min(design.classes.centres[-1], 0.9 * law.shape.get("l_inf", np.inf))
    yearling = np.geomspace(1.6 * options.emergence_length_mm, max(top, 2 * options.emergence_length_mm), 28)
    rates = (law.size(yearling) - fry) / np.median(lived[:, 1])
    expected = np.exp(law.log_length(fry + rates[:, None, None] * lived))
    counts, is_missed = design.catch[surveys, :, :-1].sum(axis=1), may_miss[site, year]
    aged = options.by_group(design.aged[surveys]).swapaxes(1, 2)
    score, lengths, shares = _fit_mixtures(expected, counts, aged, design.classes.centres, decline, is_missed)

    # Free of their number, fry are known by their size alone.
    longest = (
        options.emergence_length_mm + _FASTEST_FRY_MM * _thermal_ages(design, site, year, min(shift, 0) // 2)[:, 0]
    )
    score -= is_missed * counts.sum(axis=-1) * (np.log(expected[..., 0] / longest).clip(0) / _STRAY) ** 2

    by_site = np.stack([np.bincount(site, row, len(design.sites)) for row in score])
    chosen = by_site.argmax(axis=0)[site], np.arange(len(site))
    caught = design.catch.sum(axis=(1, 2)) / (1 - (1 - USUAL_CAPTURE) ** design.surveys["passes"].to_numpy())
    area = design.area * design.surveys["proportion_sampled"].to_numpy()
    density = (caught[surveys, None] * shares[chosen] + decline ** np.arange(options.groups)) / area[surveys, None]
    density[is_missed, 0] = density[is_missed, 1] / _USUAL_SURVIVAL
    # Each year's growth leans toward what its young of the year show.
    log_growth = np.repeat(np.log(rates / law.gain)[by_site.argmax(axis=0), None], len(design.years), axis=1)
    gained = [law.size(np.minimum(mm[chosen][:, 0], top).astype(float)) - fry for mm in (lengths, expected)]
    log_growth[site, year] += 0.7 * np.log(np.clip(gained[0] / np.maximum(gained[1], 1e-9), 0.5, 2)) * ~is_missed
    length = lengths[chosen].astype(float)
    return Reading(by_site.max(axis=0).sum(), law, shift, log_growth, length, shares[chosen], density)


def _fit_mixtures(
    expected: np.ndarray,
    counts: np.ndarray,
    aged: np.ndarray,
    centres: np.ndarray,
    decline: float,
    is_missed: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """EM for each survey's mean lengths, near `expected` [grid, survey, age], and its age shares.

    `aged` [survey, age, class] are the fish of known age. Where fry may be missed, only older fish need fall with age.
    """
    expected, counts, centres = (array.astype(np.float32) for array in (expected, counts, centres))
    is_free = is_missed[:, None] & (np.arange(expected.shape[-1]) == 0)
    prior = np.float32(decline) ** np.arange(expected.shape[-1], dtype=np.float32) * ~is_free
    prior /= prior.sum(axis=-1, keepdims=True)
    pseudo = (_PSEUDO_SHARE * counts.sum(axis=-1, keepdims=True) + 1) * prior
    mean, shares = expected, np.broadcast_to(np.where(is_missed[:, None], (prior + is_free) / 2, prior), expected.shape)
    worth = (USUAL_CV / _STRAY) ** 2
    for _ in range(5):
        sd = np.hypot(USUAL_CV * mean, (centres[1] - centres[0]) / 3)[..., None]
        density = np.exp(-np.minimum(((centres - mean[..., None]) / sd) ** 2, 60) / 2) / sd
        mixture = (shares[..., None, :] @ density)[..., 0, :] + 0.02 / centres[-1]
        among_bound = shares / (shares * ~is_free).sum(axis=-1, keepdims=True)
        score = (counts * np.log(mixture)).sum(axis=-1) + (pseudo * np.log(among_bound)).sum(axis=-1)
        score -= ((np.log(mean / expected) / _STRAY) ** 2).sum(axis=-1) / 2
        weights, assigned = counts / mixture, shares
        fish, millimetres = np.moveaxis(density @ np.stack([weights, weights * centres], axis=-1), -1, 0) * shares
        mean = (millimetres + worth * expected) / (fish + worth)
        free = is_free * (fish + 0.1) / (fish.sum(axis=-1, keepdims=True) + 1)
        bound = (fish + pseudo) * ~is_free
        shares = free + (1 - free.sum(axis=-1, keepdims=True)) * bound / bound.sum(axis=-1, keepdims=True)
    if aged.any():
        # Counted as often as the unaged fish outnumber them, so that a few read scales overrule a mode.
        right = np.log(assigned[..., None] * density / mixture[..., None, :] + 1e-3)
        score += (aged * right).sum(axis=(-2, -1)) * max(_PSEUDO_SHARE * counts.sum() / aged.sum(), 1)
    return score, mean, (fish + 0.1 * prior) / (fish + 0.1 * prior).sum(axis=-1, keepdims=True)
