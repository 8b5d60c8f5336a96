"""Density in every reach and year, and its sums, a few draws at a time.

    log density[reach, year] = the fitted pattern + the mixed model's level, years and regions + the reach's own effects

The mixed model is that of the status report, fitted to what the pattern leaves unexplained.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from tfp_salmonid.core.quantities import Values
from tfp_salmonid.rivers.water import Water
from tfp_salmonid.status.mixed_model import Layout, MixedModel, Normal
from tfp_salmonid.status.moments import LogMoments
from tfp_salmonid.status.series import VARIATIONS

ABUNDANCE, BIOMASS = "region_abundance", "region_biomass"
# A large river has as few draws as keep its work within so many densities.
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_DENSITIES, _AT_ONCE = 400, 2000, 300_000_000, 2_000_000
# No reach is given more than so many times the highest density that any survey had.
_CEILING = 3.0
# A site that has no close neighbour would otherwise be predicted too wildly to add up.
_MOST_LEVERAGE = 0.6


class Stock:
    """The numbers of one age or group, or its weight in fish of average size. `numbers` are by [survey, draw]."""

    def __init__(
        self, water: Water, numbers: np.ndarray, kept: np.ndarray, known: np.ndarray, covariates: np.ndarray, seed: int
    ) -> None:
        """`known` is the pattern by [site, year or 1, draw]. `covariates` may act otherwise on these fish than it says."""
        plan, self._water, self._known = water.plan, water, known
        # All stocks meet the same chance, so that the interval of their sum is not too narrow.
        self._rng, self._numbers = np.random.default_rng([seed, 10]), numbers[kept]
        self._area, sites = plan.abundances.surveys["area"].to_numpy()[kept], len(plan.sites)
        self.layout = layout = Layout(plan, kept, covariates[:sites], estimates_regions=True)
        self.model = MixedModel(layout, self._numbers.mean(axis=1, dtype=float), self._area, self._rng, known)
        self.variations = self.model.likely_variations(VARIATIONS, self._rng)
        of_reaches = np.hstack([water.regions.T, np.zeros((len(water.length), len(plan.impacts))), covariates[sites:]])
        self._features = of_reaches.astype(np.float32)
        self.ceiling = _CEILING * np.max((self._numbers.mean(axis=1) + 1) / self._area)
        self._fished = np.flatnonzero(water.is_fished)
        members = (self._fished[:, None] == water.reach) * 1.0
        self._of_sites = sparse.csr_matrix(members / members.sum(axis=1, keepdims=True).clip(1))
        # A site's surveys of one year are averaged.
        shares = 1 / np.bincount(layout.cell)[layout.cell]
        by_cell = sparse.csr_matrix(
            (shares, (layout.cell, np.arange(len(shares)))), (np.prod(layout.shape), len(shares))
        )
        self._of_surveys = sparse.kron(sparse.csr_matrix(members), sparse.eye(layout.shape[1]), "csr") @ by_cell
        # By [survey, draw], on the log scale: what an unfished reach would have had too, and the site's own effects.
        self._common, self._own = np.zeros((2, *self._numbers.shape))
        # Unfished water is estimated for the dates of each year's surveys. What they add is by [draw, year].
        self.season = np.zeros((numbers.shape[1], layout.shape[1]))
        self._of_years = np.eye(layout.shape[1])[:, layout.year] / np.bincount(layout.year)[layout.year]
        self._density = np.zeros((len(water.length), layout.shape[1]))
        self._sums = np.zeros((2, numbers.shape[1], len(water.regions), layout.shape[1]))

    def add(
        self, normal: Normal, some: np.ndarray, pattern: np.ndarray, area: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Density by [draw, reach, year], for `some` draws."""
        layout, water, (sites, years), numbers = self.layout, self._water, self.layout.shape, self._numbers[:, some]
        modelled, shared = self.model.draw(normal, numbers, self._rng, self._known[..., some])
        common = (layout.of_features @ shared).T.reshape(len(some), -1, years).astype(np.float32)
        level = np.float32(self.model.level + normal.visit / 2)
        at_sites = layout.at_surveys((layout.features @ common).transpose(1, 2, 0) + self._known[..., some]) + level
        self._common[:, some] = at_sites + layout.season(shared)
        self._own[:, some] = np.log(layout.at_surveys(modelled)) - at_sites
        density = noise @ np.linalg.cholesky(normal.of_site).T.astype(np.float32)
        density += self._features @ common
        self.season[some] = season = (self._of_years @ layout.season(shared)).T.astype(np.float32)
        density += pattern + level + season[:, None]
        density = np.exp(np.minimum(density, np.float32(np.log(self.ceiling)), out=density), out=density)
        # A fished reach has what was seen in the part that was fished, and its sites' modelled density in the rest.
        seen, covered = (
            (self._of_surveys @ own).T.reshape(own.shape[1], -1, years) for own in (numbers, self._area[:, None])
        )
        whole = np.maximum(area[:, self._fished, None], covered)
        rest = (self._of_sites @ modelled.reshape(sites, -1)).reshape(-1, years, len(some)).transpose(2, 0, 1)
        density[:, self._fished] = (seen + (whole - covered) * rest * np.exp(season[:, None])) / whole
        density[:, water.is_fishless] = 0
        for sums, reaches in zip(self._sums, (~water.is_fished, water.is_fished), strict=True):
            sums[some] = (water.regions * (area * reaches).astype(np.float32)[:, None]) @ density
        self._density += density.sum(axis=0)
        return density

    def calibrated(self) -> "Sums":
        """Real densities are seldom lognormal, so each fished site is also predicted as if it were unfished. The unfished
        water is scaled by what they held over that, as in a ratio estimator.
        """
        water, layout, count = self._water, self.layout, self._numbers.shape[1]
        sites = (
            pd.DataFrame({"held": self._numbers.mean(axis=1), "predicted": self._left_out()})
            .groupby(layout.site)
            .mean()
        )
        predicted = sites["predicted"].to_numpy() * water.widths.overstated()[water.plan.sites].to_numpy()[sites.index]
        held = sites["held"].to_numpy() + 0.5 / len(sites)
        factor = held.sum() / predicted.sum()
        # The ratio's error, beyond what the mixed model already allows for.
        error = np.sum((held / held.sum() - predicted / predicted.sum()) ** 2) - self.model.variation.site**2 / len(
            held
        )
        doubt = np.exp(np.sqrt(max(error, 0) + 1 / held.sum()) * self._rng.standard_normal((count, 1, 1)))
        mean = self._density / count * np.where(water.is_fished, 1, factor)[:, None]
        totals = self._sums[0] * factor * doubt + self._sums[1]
        return Sums(totals, totals / np.exp(self.season[:, None]), mean)

    def _left_out(self) -> np.ndarray:
        """The mean number at each survey, were its site left out. As in a regression, that follows from its leverage."""
        layout, sds = self.layout, self.model.variation
        common, own, surveys = (
            pd.DataFrame(each).groupby(layout.site).transform(how).to_numpy()
            for each, how in ((self._common, "mean"), (self._own.mean(axis=1), "mean"), (layout.site, "count"))
        )
        yearly = sds.site_year**2 + sds.noise**2
        leverage = (common.var(axis=1) / (sds.site**2 + yearly / surveys[:, 0])).clip(max=_MOST_LEVERAGE)
        mean = self._common.mean(axis=1) - own[:, 0] * leverage / (1 - leverage)
        sd = np.sqrt(self._common.var(axis=1) + common.var(axis=1) * leverage / (1 - leverage) + sds.site**2 + yearly)
        top = (np.log(self.ceiling) - mean) / sd
        return self._area * (np.exp(mean + sd**2 / 2 + special.log_ndtr(top - sd)) + self.ceiling * special.ndtr(-top))


class Sums(NamedTuple):
    """`totals` are by [draw, region, year], in fish or kg, and `mean` by [reach, year], for each square metre."""

    totals: np.ndarray
    # The same, were every year's surveys on the usual date.
    on_one_date: np.ndarray
    mean: np.ndarray


class Totals:
    """`sums` are by quantity and stratum, with None for all fish. `draws` are by [chain, draw, ...]."""

    def __init__(self, water: Water, draws: Values, values: Values, chosen: Collection[str], seed: int) -> None:
        self._water, found, every = water, water.plan.abundances, len(next(iter(values.values())))
        cells = (len(water.plan.sites) + len(water.length)) * len(water.plan.years)
        count = min(
            every, int(np.clip(_MOST_DENSITIES / cells / max(len(found.strata), 1), _FEWEST_DRAWS, _MOST_DRAWS))
        )
        picked = np.arange(count) * every // count
        values = {name: own[picked].astype(float) for name, own in water.pattern.variables(values).items()}
        known, self.covariates = water.pattern.at_sites(chosen, values, seed), water.pattern.covariates(chosen)
        self.field, self.stocks, units, columns = water.pattern.field(chosen, values), {}, {}, {}
        for key, column, numbers, kept, unit in self._kinds(draws, picked):
            # Only the rate that was fitted to these very fish needs no second look at its covariates.
            own = self.covariates[:, :0] if key == (ABUNDANCE, None) else self.covariates
            units[key], columns[key] = unit, min(column, known.shape[-1] - 1)
            self.stocks[key] = Stock(water, numbers, kept, known[..., columns[key]].transpose(1, 2, 0), own, seed)
        self.moments = {
            label: LogMoments() for label in (None, *(label for name, label in self.stocks if name == ABUNDANCE))
        }
        rng, step = np.random.default_rng([seed, 11]), max(_AT_ONCE // cells, 1)
        for first in range(min(VARIATIONS, count)):
            normals, own = (
                {key: stock.model.given(stock.variations[first]) for key, stock in self.stocks.items()},
                np.arange(first, count, VARIATIONS),
            )
            for some in np.split(own, range(step, len(own), step)):
                pattern = water.pattern.at_reaches(
                    chosen, {name: own[some] for name, own in values.items()}, [seed, some[0]]
                )
                area = water.widths.draw(len(some), rng) * water.length
                noise, together = (
                    rng.standard_normal((*pattern.shape[:2], len(water.plan.years)), np.float32),
                    np.float32(0),
                )
                for (name, label), stock in self.stocks.items():
                    density = stock.add(normals[name, label], some, pattern[..., columns[name, label]], area, noise)
                    together = together + density if name == ABUNDANCE and label not in found.stocked else together
                    if name == ABUNDANCE and label is not None:
                        self.moments[label].add(density)
                self.moments[None].add(together)
        parts = {key: Sums(*(units[key] * own for own in stock.calibrated())) for key, stock in self.stocks.items()}
        self.sums: dict[tuple[str, object], Sums] = {}
        for name in dict.fromkeys(name for name, _ in parts):
            own = {key: part for key, part in parts.items() if key[0] == name}
            wild = [part for (_, label), part in own.items() if label not in found.stocked]
            self.sums |= {(name, None): Sums(*map(sum, zip(*wild, strict=True)))} | own

    def ceiling(self, label: object) -> float:
        return sum(
            stock.ceiling for key, stock in self.stocks.items() if key[0] == ABUNDANCE and label in (None, key[1])
        )

    def _kinds(
        self, draws: Values, picked: np.ndarray
    ) -> Iterator[tuple[tuple[str, object], int, np.ndarray, np.ndarray, float]]:
        """Each stock's key, its stratum's position, its numbers, the surveys that could see it, and what one stands for."""
        plan, found = self._water.plan, self._water.plan.abundances
        is_open, area = ~self._water.is_barren[plan.site], found.surveys["area"].to_numpy()[:, None]

        def of(name: str, *stratum: int) -> np.ndarray:
            return draws[name].reshape(-1, *draws[name].shape[2:])[picked][:, *found.cells, *stratum].T.astype(float)

        strata = [(at, label, kept & is_open) for at, (label, kept) in enumerate(found.strata.items()) if kept.any()]
        for at, label, kept in strata or [(0, None, is_open)]:
            yield (ABUNDANCE, label), at, of(found.by_stratum, at) if strata else of(found.total), kept, 1.0
        has_strata = bool(strata) and len(found.biomass) > 1
        for at, label, kept in (strata if has_strata else [(0, None, is_open)]) if found.biomass else ():
            grams, numbers = (
                (of(found.biomass[1], at), of(found.by_stratum, at))
                if has_strata
                else (of(found.biomass[0]), of(found.total))
            )
            each = max((grams * area).sum(), 1e-9) / max(numbers.sum(), 1)
            yield (BIOMASS, label), at, grams * area / each, kept, each / 1000
