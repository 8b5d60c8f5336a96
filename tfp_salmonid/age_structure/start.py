"""Starting values from the length histograms.

A generic start can settle with every age shifted by one, with no sign of trouble. So each site's growth
rate comes from a grid search, and rival readings of the histograms are kept for ADVI to judge.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tfp_salmonid.age_structure.data import Design
from tfp_salmonid.age_structure.model import AgeStructured
from tfp_salmonid.age_structure.options import LABORATORY_EXPONENT, USUAL_CAPTURE
from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.inference.block_arrow import sums

_CV = 0.13
# Histograms alone favour slow growth, which puts more ages under the same fish. Pseudo-fish whose numbers
# fall with age by one of these ratios keep that in check, and each ratio may give its own reading.
_DECLINES, _PSEUDO_SHARE = (0.15, 0.35, 0.6), 0.5
# How far one survey's mean length may stray from its site's, as an sd of logs.
_STRAY = 0.08
_RIVAL_DISTANCE = 0.03
_SURVEYS_FOR_SHAPE = 120
# In log length, from one age to the next.
_LEAST_GAIN = 0.05
_RESIDENT, _TAGGED_SURVIVAL = 0.8, (0.15, 0.7)


@dataclass(frozen=True)
class Reading:
    """One assignment of ages to the histograms. `log_growth` is by site and year; the rest by yearly survey and age."""

    score: float
    shape: dict[str, float]
    shift: int
    decline: float
    log_growth: np.ndarray
    length: np.ndarray
    density: np.ndarray


def readings(design: Design, joint: AgeStructured, data: Mapping[str, np.ndarray]) -> list[Reading]:
    """Readings whose mean lengths differ from each other."""
    options = design.options
    shapes = _shapes(design)
    latest = np.median(design.survey_day) - options.emergence_day - 30
    shifts = [day for day in (-30, 0, 30, 60, 90) if abs(day) < options.emergence_width and day < max(latest, 1)]
    everything = np.flatnonzero(design.is_last)
    some = everything[design.site_of[everything] % int(np.ceil(len(everything) / _SURVEYS_FOR_SHAPE)) == 0]
    kept: list[Reading] = []
    for decline in _DECLINES:
        tried = [_read(design, joint, data, some, *pair, decline) for pair in itertools.product(shapes, shifts)]
        best = max(tried, key=lambda reading: reading.score)
        reading = _read(design, joint, data, everything, best.shape, best.shift, decline)
        if all(_distance(design, reading, other) > _RIVAL_DISTANCE for other in kept):
            kept.append(reading)
    return kept


def _shapes(design: Design) -> list[dict[str, float]]:
    """Values of the growth law's parameters to try. Those of a user's law are taken at their priors' medians."""
    usual = {each.name: design.parameters[each.name].quantile(0.5) for each in design.model.growth_parameters()}
    if "l_inf" in usual:
        return [usual | {"l_inf": factor * design.classes.centres[-1]} for factor in (1.0, 1.4, 2.0)]
    if "growth_exponent" in usual:
        exponents = [LABORATORY_EXPONENT] if design.options.holds_exponent else [0.35, 0.55, 0.75]
        return [usual | {"growth_exponent": exponent} for exponent in exponents]
    return [usual]


def _distance(design: Design, one: Reading, other: Reading) -> float:
    """The mean difference in log length, at the site where it is greatest."""
    apart = np.abs(np.log(one.length / other.length))[:, :3].mean(axis=1)
    site = design.site_of[design.is_last]
    return float(np.max(np.bincount(site, apart) / np.bincount(site)))


def _read(
    design: Design,
    joint: AgeStructured,
    data: Mapping[str, np.ndarray],
    surveys: np.ndarray,
    shape: dict[str, float],
    shift: int,
    decline: float,
) -> Reading:
    options, site, year = design.options, design.site_of[surveys], design.year_of[surveys]
    law = joint.law(as_tensors(shape), data, 0)
    fry = law.size(tf.constant(options.emergence_length_mm, tf.float64)).numpy()
    as_fry = data["thermal_as_fry"][:, options.emergence_width + shift, 0].reshape(design.surveyed.shape)
    clock = np.cumsum(data["thermal_before"] + data["thermal_after"], axis=1) - data["thermal_after"]
    hatched = year[:, None] - np.arange(options.groups)
    # The first survey's plus group hatched a year before the grid begins.
    early = (hatched < 0) * (data["thermal_before"] + data["thermal_after"])[site, :1]
    lived = clock[site, year][:, None] - (clock - as_fry)[site[:, None], hatched.clip(0)] + early

    # The grid spans lengths at age 1, which mean the same under every law.
    top = min(design.classes.centres[-1], 0.9 * shape.get("l_inf", np.inf))
    yearling = np.geomspace(1.6 * options.emergence_length_mm, max(top, 2 * options.emergence_length_mm), 28)
    rates = (law.size(tf.constant(yearling)).numpy() - fry) / np.median(lived[:, 1])
    expected = np.exp(law.log_length(tf.constant(fry + rates[:, None, None] * lived)).numpy())
    counts = design.catch[surveys, :, :-1].sum(axis=1)
    score, lengths, shares = _fit_mixtures(expected, counts, design.classes.centres, decline)

    by_site = np.stack([np.bincount(site, row, len(design.sites)) for row in score])
    chosen = by_site.argmax(axis=0)[site], np.arange(len(site))
    caught = design.catch.sum(axis=(1, 2)) / (1 - (1 - USUAL_CAPTURE) ** design.surveys["passes"].to_numpy())
    density = (caught[surveys, None] * shares[chosen] + decline ** np.arange(options.groups)) / data["area_fished"][
        surveys, None
    ]
    # Each year's growth leans toward what its young of the year show.
    log_growth = np.repeat(
        np.log(rates / np.asarray(law.gain))[by_site.argmax(axis=0), None], len(design.years), axis=1
    )
    gained = [
        law.size(tf.constant(np.minimum(mm[chosen][:, 0], top), tf.float64)).numpy() - fry for mm in (lengths, expected)
    ]
    log_growth[site, year] += 0.7 * np.log(np.clip(gained[0] / np.maximum(gained[1], 1e-9), 0.5, 2))
    return Reading(by_site.max(axis=0).sum(), shape, shift, decline, log_growth, lengths[chosen].astype(float), density)


def _fit_mixtures(
    expected: np.ndarray, counts: np.ndarray, centres: np.ndarray, decline: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """EM for each survey's mean lengths, near `expected` [grid, survey, age], and its age shares."""
    expected, counts, centres = (array.astype(np.float32) for array in (expected, counts, centres))
    prior = np.float32(decline) ** np.arange(expected.shape[-1], dtype=np.float32)
    pseudo = (_PSEUDO_SHARE * counts.sum(axis=-1, keepdims=True) + 1) * prior / prior.sum()
    mean, shares = expected, np.broadcast_to(prior / prior.sum(), expected.shape)
    worth = (_CV / _STRAY) ** 2
    for _ in range(5):
        sd = np.hypot(_CV * mean, (centres[1] - centres[0]) / 3)[..., None]
        density = np.exp(-np.minimum(((centres - mean[..., None]) / sd) ** 2, 60) / 2) / sd
        mixture = (shares[..., None, :] @ density)[..., 0, :] + 0.02 / centres[-1]
        score = (counts * np.log(mixture)).sum(axis=-1) + (pseudo * np.log(shares)).sum(axis=-1)
        score -= ((np.log(mean / expected) / _STRAY) ** 2).sum(axis=-1) / 2
        weights = counts / mixture
        fish, millimetres = np.moveaxis(density @ np.stack([weights, weights * centres], axis=-1), -1, 0) * shares
        mean = (millimetres + worth * expected) / (fish + worth)
        shares = (fish + pseudo) / (fish + pseudo).sum(axis=-1, keepdims=True)
    return score, mean, (fish + 0.1 * prior) / (fish + 0.1 * prior).sum(axis=-1, keepdims=True)


def start_values(design: Design, reading: Reading, first_tagged_age: int = 99) -> dict[str, np.ndarray]:
    """From `first_tagged_age`, survival leaves out immigrants."""
    options, rates = design.options, design.rates
    values = {name: np.asarray(prior.quantile(0.5)) for name, prior in design.parameters.items()}
    values |= {name: np.asarray(value) for name, value in reading.shape.items()}
    seen, site, year = np.log(reading.density), design.site_of[design.is_last], design.year_of[design.is_last]
    typical = np.stack([seen[site == own].mean(axis=0) for own in range(len(design.sites))])
    log_density = np.repeat(typical[:, None], len(design.years), axis=1)
    log_density[site, year] = seen
    log_survival = log_density[..., 1:] - np.roll(log_density, 1, axis=1)[..., :-1]
    if options.has_old_ages:
        log_survival = np.concatenate([log_survival[..., :-1], log_survival[..., [-1, -1]] - np.log(1.5)], axis=-1)
    is_tagged = np.arange(log_survival.shape[-1]) >= first_tagged_age
    log_survival = np.where(is_tagged, (log_survival + np.log(_RESIDENT)).clip(*np.log(_TAGGED_SURVIVAL)), log_survival)
    width = options.emergence_width
    cells = {
        "growth": reading.log_growth[..., None],
        "recruitment": log_density[..., 0],
        "survival": log_survival,
        "emergence": width * np.arctanh(reading.shift / width),
        "spread": np.log(_CV),
        "capture": np.log(USUAL_CAPTURE / (1 - USUAL_CAPTURE)),
        "capture_slope": 0.0,
        "fry_length": 0.0,
    }
    for name, cell in cells.items():
        values |= rates[name].start(cell) if name in rates else {}
    return values


def site_lengths(design: Design, found: list[Reading]) -> np.ndarray:
    """Rough mean lengths by [site, age], which rise with age."""
    log_length = np.mean([np.log(reading.length[:, : design.options.ages]) for reading in found], axis=0)
    by_site = sums(log_length, site := design.site_of[design.is_last], len(design.sites)) / np.bincount(site)[:, None]
    return np.exp(np.diff(by_site, prepend=0).clip(_LEAST_GAIN).cumsum(axis=1))


def younger_first_cohorts(design: Design) -> dict[str, np.ndarray]:
    """A restart for cohorts that hatched before the first survey.

    No survey saw them as fry, so a strong one that grew well is easily read as a year too old. This makes them all
    ordinary in number, and a little fast in growth.
    """
    restart, year = {}, np.array(design.years)
    for name, value in (("growth", 0.15), ("recruitment", 0.0), ("survival", 0.0), ("emergence", 0.0)):
        for term, part in design.rates[name].random.items():
            variable = part.variable
            if variable.dims[:2] == ("site", "year") and not (part.has_slope or term.kind):
                hatched = year.reshape(-1, *[1] * (len(variable.shape) - 2))
                if name == "survival":
                    hatched = hatched - 1 - np.arange(variable.shape[-1])
                own = 0.0 if name == "growth" and len(variable.dims) > 2 else value
                restart[variable.name] = np.where(hatched < design.first_survey_year, own, np.nan)
    return restart
