"""One kind of fish in every reach and year, a few draws at a time.

    log density[reach, year] = the fitted pattern + the mixed model's level, years and regions + the reach's own effects

The mixed model is that of the status report, fitted to what the pattern leaves unexplained.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from tfp_salmonid.rivers.water import Water
from tfp_salmonid.status.mixed_model import Layout, MixedModel, Normal
from tfp_salmonid.status.series import VARIATIONS

# No reach is given more than so many times the highest density that any survey had.
_CEILING = 3.0
# A site that has no close neighbour would otherwise be predicted too wildly to add up.
_MOST_LEVERAGE = 0.6


class Counts(NamedTuple):
    """`numbers` are by [survey, draw]. A biomass is counted in fish of average size, each of which is a `unit`."""

    numbers: np.ndarray
    # The surveys that could have seen these fish, and the position of their stratum in the pattern.
    kept: np.ndarray
    stratum: int
    unit: float = 1.0


class Sums(NamedTuple):
    """`totals` are by [draw, region, year], and `mean` is the density by [reach, year]."""

    totals: np.ndarray
    # The same, were every year's surveys on the usual date.
    on_one_date: np.ndarray
    mean: np.ndarray


class Stock:
    """`pattern` is by [draw, site, year or 1, stratum or 1].

    `covariates` [site and then reach, column] are those that may act otherwise on these fish than the pattern says.
    """

    def __init__(self, water: Water, counts: Counts, pattern: np.ndarray, covariates: np.ndarray, seed: int) -> None:
        plan, self._water, self._unit = water.plan, water, counts.unit
        self._stratum = min(counts.stratum, pattern.shape[-1] - 1)
        self._known = pattern[..., self._stratum].transpose(1, 2, 0)
        self._numbers = counts.numbers[counts.kept]
        self._area = plan.abundances.surveys["area"].to_numpy()[counts.kept]
        # All stocks meet the same chance, so that the interval of their sum is not too narrow.
        self._rng = np.random.default_rng([seed, 10])
        of_sites, of_reaches = np.split(covariates, [len(plan.sites)])
        self._layout = layout = Layout(plan, counts.kept, of_sites, estimates_regions=True)
        self.model = MixedModel(layout, self._numbers.mean(axis=1), self._area, self._rng, self._known)
        self.variations = self.model.likely_variations(VARIATIONS, self._rng)
        self.ceiling = _CEILING * np.max((self._numbers.mean(axis=1) + 1) / self._area)
        unaffected = np.zeros((len(water.length), len(plan.impacts)))
        self._features = np.hstack([water.regions.T, unaffected, of_reaches]).astype(np.float32)
        # Means over a fished reach's sites, over a site's surveys of one year, and over all surveys of a year.
        years, members = layout.shape[1], np.flatnonzero(water.is_fished)[:, None] == water.reach
        self._of_sites = sparse.csr_matrix(members / members.sum(axis=1, keepdims=True))
        of_cells = _averaging(layout.cell, len(plan.sites) * years)
        self._of_surveys = sparse.kron(sparse.csr_matrix(members * 1.0), sparse.eye(years), "csr") @ of_cells
        self._of_years = _averaging(layout.year, years)
        # By [survey, draw], on the log scale: what an unfished reach would have had too, and the site's own effects.
        self._common, self._own = np.zeros((2, *self._numbers.shape))
        self._season = np.zeros((len(pattern), 1, years), np.float32)
        self._unfished, self._fished = np.zeros((2, len(pattern), len(water.regions), years), np.float32)
        self._density = np.zeros((len(water.length), years))

    def add(
        self, normal: Normal, some: np.ndarray, pattern: np.ndarray, area: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Density by [draw, reach, year] for `some` draws, from the reaches' pattern, area and normal noise."""
        layout, water, known = self._layout, self._water, self._known[..., some]
        modelled, shared = self.model.draw(normal, self._numbers[:, some], self._rng, known)
        common = (layout.of_features @ shared).T.reshape(len(some), -1, layout.shape[1]).astype(np.float32)
        level = np.float32(self.model.level + normal.visit / 2)
        at_surveys = layout.at_surveys((layout.features @ common).transpose(1, 2, 0) + known) + level
        self._common[:, some] = at_surveys + layout.season(shared)
        self._own[:, some] = np.log(layout.at_surveys(modelled)) - at_surveys
        self._season[some] = (self._of_years @ layout.season(shared)).T[:, None]
        density = noise @ np.linalg.cholesky(normal.of_site).T.astype(np.float32)
        density += self._features @ common
        density += pattern[..., self._stratum] + level + self._season[some]
        density = np.exp(np.minimum(density, np.float32(np.log(self.ceiling)), out=density), out=density)
        density[:, water.is_fished] = self._in_fished_reaches(some, modelled, area[:, water.is_fished, None])
        density[:, water.is_fishless] = 0
        for sums, reaches in (self._unfished, ~water.is_fished), (self._fished, water.is_fished):
            sums[some] = (water.regions * (area * reaches).astype(np.float32)[:, None]) @ density
        self._density += density.sum(axis=0)
        return density

    def sums(self) -> Sums:
        """Of all the draws, once they have been added.

        Real densities are seldom lognormal, so each fished site is also predicted as if it were unfished. The
        unfished water is scaled by what they held over that, as in a ratio estimator.
        """
        water, count = self._water, self._numbers.shape[1]
        by_survey = pd.DataFrame({"held": self._numbers.mean(axis=1), "predicted": self._left_out()})
        sites = by_survey.groupby(self._layout.site).mean()
        predicted = sites["predicted"].to_numpy() * water.widths.overstated()[water.plan.sites].to_numpy()[sites.index]
        held = sites["held"].to_numpy() + 0.5 / len(sites)
        factor, error = held.sum() / predicted.sum(), np.sum((held / held.sum() - predicted / predicted.sum()) ** 2)
        # The mixed model already allows for part of the ratio's error.
        variance = max(error - self.model.variation.site**2 / len(held), 0) + 1 / held.sum()
        totals = self._unfished * factor * self._rng.lognormal(0, np.sqrt(variance), (count, 1, 1)) + self._fished
        mean = self._density / count * np.where(water.is_fished, 1, factor)[:, None]
        return Sums(self._unit * totals, self._unit * totals / np.exp(self._season), self._unit * mean)

    def _in_fished_reaches(self, some: np.ndarray, modelled: np.ndarray, area: np.ndarray) -> np.ndarray:
        """What was seen in the part that was fished, and the sites' `modelled` density in the rest."""
        sites, years = self._layout.shape
        seen = (self._of_surveys @ self._numbers[:, some]).T.reshape(len(some), -1, years)
        covered = (self._of_surveys @ self._area).reshape(-1, years)
        rest = (self._of_sites @ modelled.reshape(sites, -1)).reshape(-1, years, len(some)).transpose(2, 0, 1)
        whole = np.maximum(area, covered)
        return (seen + (whole - covered) * rest * np.exp(self._season[some])) / whole

    def _left_out(self) -> np.ndarray:
        """The mean number at each survey, were its site left out. As in a regression, that follows from leverage."""
        site, sds = self._layout.site, self.model.variation
        of_site, yearly = _averaging(site, self._layout.shape[0]), sds.site_year**2 + sds.noise**2
        variance, own = (of_site @ self._common).var(axis=1)[site], (of_site @ self._own.mean(axis=1))[site]
        leverage = (variance / (sds.site**2 + yearly / np.bincount(site)[site])).clip(max=_MOST_LEVERAGE)
        odds = leverage / (1 - leverage)
        mean = self._common.mean(axis=1) - own * odds
        sd = np.sqrt(self._common.var(axis=1) + variance * odds + sds.site**2 + yearly)
        top = (np.log(self.ceiling) - mean) / sd
        return self._area * (np.exp(mean + sd**2 / 2 + special.log_ndtr(top - sd)) + self.ceiling * special.ndtr(-top))


def _averaging(groups: np.ndarray, count: int) -> sparse.csr_matrix:
    """[group, member]"""
    return sparse.csr_matrix((1 / np.bincount(groups)[groups], (groups, np.arange(len(groups)))), (count, len(groups)))
