"""Population growth, and how it answers to each vital rate, from a site's mean Leslie matrix."""

from typing import NamedTuple

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.core.quantities import Values
from tfp_salmonid.models.integrated import life_cycle
from tfp_salmonid.models.integrated.data import IntegratedDesign

# A short study cannot show how much years differ, so it starts from this sd of log growth, worth this many years.
_USUAL_SD, _USUAL_YEARS = 0.3, 2
_FURTHEST_T = 6


class Leslie(NamedTuple):
    """By [draw, site, age], from one year's last survey to the next. The last age's survivors stay in it."""

    fertility: np.ndarray
    survival: np.ndarray

    def growth(self) -> np.ndarray:
        """The dominant eigenvalue: the root of the Euler-Lotka equation, by bisection."""
        low, high = np.full((2, *self.survival.shape[:-1]), [[[-25.0]], [[6.0]]])
        for _ in range(45):
            middle = (low + high) / 2
            is_above = self.reproductive_value(self.survival[..., -1] + np.exp(middle))[..., 0] > 1
            low, high = np.where(is_above, middle, low), np.where(is_above, high, middle)
        return self.survival[..., -1] + np.exp(high)

    def reproductive_value(self, growth: np.ndarray) -> np.ndarray:
        """In recruits."""
        values = [self.fertility[..., -1] / (growth - self.survival[..., -1])]
        for age in reversed(range(self.survival.shape[-1] - 1)):
            values.append((self.fertility[..., age] + self.survival[..., age] * values[-1]) / growth)
        return np.stack(values[::-1], -1)

    def elasticities(self) -> "Leslie":
        """The change in log growth for a change in each log rate. All together add up to 1."""
        growth = self.growth()
        value, stable = self.reproductive_value(growth), np.ones_like(self.survival)
        stable[..., 1:] = np.cumprod(self.survival[..., :-1] / growth[..., None], -1)
        stable[..., -1] /= 1 - self.survival[..., -1] / growth
        stable /= (growth * (value * stable).sum(axis=-1))[..., None]
        next_value = np.concatenate([value[..., 1:], value[..., -1:]], -1)
        return Leslie(value[..., :1] * self.fertility * stable, next_value * self.survival * stable)


class Lives:
    """Draws of the cohorts at each year's last season, by [draw, site, year, age]. Survival is to that year."""

    def __init__(self, design: IntegratedDesign, state: Values) -> None:
        self.options, self.steps = design.options, study_steps(design)
        self.density, self.length = np.exp(state["last_log_density"]), np.exp(state["last_log_length"])
        self.cv, self.maturity = np.exp(state["log_cv"]), state["maturity"]
        self.apparent, self.staying = np.exp(state["log_apparent"]), np.exp(state["log_staying"])
        self.weight = design.weight_a * self.length**design.weight_b
        self.weight *= 1 + design.weight_b * (design.weight_b - 1) / 2 * self.cv**2
        self.fry_weight = design.weight_a * design.options.emergence_length_mm**design.weight_b
        self.eggs = self.eggs_at(self.length)

    def eggs_at(self, length: np.ndarray) -> np.ndarray:
        eggs = np.exp(
            life_cycle.log_eggs(self.options, tf.constant(np.log(length)), tf.constant(self.cv), self.maturity)
        )
        return eggs * (np.arange(eggs.shape[-1]) > 0)

    def at_start(self, cells: np.ndarray) -> np.ndarray:
        """Summed over the years from which the study's steps start."""
        return np.einsum("dsy...,sy->ds...", cells[:, :, :-1], self.steps[:, 1:])

    def mean(self, rate: np.ndarray) -> np.ndarray:
        """[draw, site, age]: of a rate that is to each year, over the fish that it acted on."""
        return self.at_start(self.density * np.roll(rate, -1, 2)) / self.at_start(self.density)

    def leslie(self, survival: np.ndarray | None = None) -> Leslie:
        eggs, recruits = self.at_start(self.density * self.eggs), self.at_start(np.roll(self.density[..., 0], -1, 2))
        fertility = eggs / self.at_start(self.density) * (recruits / eggs.sum(axis=-1))[..., None]
        survival = self.mean(self.apparent if survival is None else survival)
        survival[..., -1] *= self.options.plus_group
        return Leslie(fertility, survival)

    def growth(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The mean yearly change in total reproductive value, which the age structure's swings do not bias.

        The study's years are a sample of all years, and the long-run rate carries the error of that mean.
        Where the spawners are never seen, every fish has the same value.
        """
        value = np.ones_like(self.density)
        if self.options.has_spawners:
            matrix = self.leslie()
            value = value * matrix.reproductive_value(matrix.growth())[:, :, None]
        change, steps = np.diff(np.log((value * self.density).sum(axis=-1))), self.steps[:, 1:]
        years = steps.sum(axis=-1)
        mean = (change * steps).sum(axis=-1) / years
        squares = ((change - mean[..., None]) ** 2 * steps).sum(axis=-1) + _USUAL_YEARS * _USUAL_SD**2
        freedom = years - 1 + _USUAL_YEARS
        error = rng.standard_t(freedom, mean.shape).clip(-_FURTHEST_T, _FURTHEST_T) * np.sqrt(squares / freedom / years)
        return {"population_growth": np.exp(mean + error), "realised_growth": np.exp(mean)}

    def production(self) -> np.ndarray:
        """[draw, site, year]: each cohort's gain in mean weight, times its mean number over the year."""
        weight, density = (np.roll(cells, 1, 2)[..., :-1] for cells in (self.weight, self.density))
        gain, survivors = self.weight[..., 1:] - weight, self.density[..., 1:].copy()
        if self.options.plus_group:
            # The open age gains as the one before it does, and those already in it are at the start too.
            gain[..., -1], density[..., -1] = gain[..., -2], density[..., -1] + np.roll(self.density[..., -1], 1, 2)
        older = (gain * (density + survivors) / 2).sum(axis=-1)
        return older + self.density[..., 0] * (self.weight[..., 0] - self.fry_weight)


def study_steps(design: IntegratedDesign) -> np.ndarray:
    """By [site, year], 1 where the year and the one before lie within the site's surveys.

    A site with one year has the step to it, which the model fills in from the ages present.
    """
    surveyed = design.surveyed
    within = (surveyed.cumsum(axis=1) > 0) & (surveyed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    steps = within & (within.cumsum(axis=1) > 1)
    return np.where(steps.any(axis=1, keepdims=True), steps, surveyed) * 1.0
