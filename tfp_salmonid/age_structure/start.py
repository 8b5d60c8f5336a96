"""Starting values from the length histograms. Rival readings of them are kept, for ADVI to judge."""

from typing import Any

import numpy as np

from tfp_salmonid.age_structure.data import AgeDesign
from tfp_salmonid.age_structure.model import AgeStructured
from tfp_salmonid.age_structure.options import USUAL_CAPTURE
from tfp_salmonid.age_structure.reading import DECLINES, USUAL_CV, Law, Reading, best_reading, exponents
from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.inference.linalg.block_arrow import sums

_RIVAL_DISTANCE = 0.03
# In log length, from one age to the next.
_LEAST_GAIN = 0.05
_FRY_SEEN = 0.05
_RESIDENT, _TAGGED_SURVIVAL = 0.8, (0.15, 0.7)


def readings(design: AgeDesign, joint: AgeStructured, data: Any) -> list[Reading]:
    """Readings whose mean lengths differ from each other."""

    def law(shape: dict[str, float]) -> Law:
        own = joint.law(as_tensors(shape), data, 0)
        size, log_length = ((lambda x, f=f: f(tf.constant(x, tf.float64)).numpy()) for f in (own.size, own.log_length))
        return Law(shape, float(own.gain), size, log_length)

    kept: list[Reading] = []
    for decline in DECLINES:
        reading = best_reading(design, [law(shape) for shape in _shapes(design)], decline, design.misses_fry)
        if all(_distance(design, reading, other) > _RIVAL_DISTANCE for other in kept):
            kept.append(reading)
    return kept


def _shapes(design: AgeDesign) -> list[dict[str, float]]:
    """Values of the growth law's parameters to try. Those of a user's law are taken at their priors' medians."""
    usual = {each.name: design.parameters[each.name].quantile(0.5) for each in design.model.growth_parameters()}
    if "l_inf" in usual:
        return [usual | {"l_inf": factor * design.classes.centres[-1]} for factor in (1.0, 1.4, 2.0)]
    if "growth_exponent" in usual:
        return [usual | {"growth_exponent": exponent} for exponent in exponents(design)]
    return [usual]


def _distance(design: AgeDesign, one: Reading, other: Reading) -> float:
    """The mean difference in log length, at the site where it is greatest."""
    apart = np.abs(np.log(one.length / other.length))[:, :3].mean(axis=1)
    site = design.site_of[design.is_last]
    return float(np.max(np.bincount(site, apart) / np.bincount(site)))


def start_values(design: AgeDesign, reading: Reading, first_tagged_age: int = 99) -> dict[str, np.ndarray]:
    """From `first_tagged_age`, survival leaves out immigrants."""
    options, rates = design.options, design.rates
    values = {name: np.asarray(prior.quantile(0.5)) for name, prior in design.parameters.items()}
    values |= {name: np.asarray(value) for name, value in reading.law.shape.items()}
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
        "spread": np.log(USUAL_CV),
        "capture": np.log(USUAL_CAPTURE / (1 - USUAL_CAPTURE)),
        "fry_seen": np.log(_FRY_SEEN),
    }
    for name, rate in rates.items():
        values |= rate.start(cells.get(name, 0.0))
    return values


def site_lengths(design: AgeDesign, found: list[Reading]) -> np.ndarray:
    """Rough mean lengths by [site, age], which rise with age."""
    log_length = np.mean([np.log(reading.length[:, : design.options.ages]) for reading in found], axis=0)
    by_site = sums(log_length, site := design.site_of[design.is_last], len(design.sites)) / np.bincount(site)[:, None]
    return np.exp(np.diff(by_site, prepend=0).clip(_LEAST_GAIN).cumsum(axis=1))


def younger_first_cohorts(design: AgeDesign) -> dict[str, np.ndarray]:
    """A restart for cohorts that hatched before the first survey.

    No survey saw them as fry, so a strong one that grew well is easily read as a year too old. This makes them all
    ordinary in number, and a little fast in growth.
    """
    restart, year = {}, np.array(design.years)
    for name, value in (("growth", 0.15), ("recruitment", 0.0), ("survival", 0.0), ("emergence", 0.0)):
        for term, part in design.rates[name].random.items():
            variable = part.variable
            if variable.dims[:2] == ("site", "year") and term.is_intercept and term.is_stratified:
                hatched = year.reshape(-1, *[1] * (len(variable.shape) - 2))
                if name == "survival":
                    hatched = hatched - 1 - np.arange(variable.shape[-1])
                own = 0.0 if name == "growth" and len(variable.dims) > 2 else value
                restart[variable.name] = np.where(hatched < design.first_survey_year, own, np.nan)
    return restart
