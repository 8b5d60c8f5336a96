"""The numbers and biomass of each age or group, and of all together, summed over the reaches draw by draw."""

from collections.abc import Collection

import numpy as np

from tfp_salmonid.core.quantities import Values
from tfp_salmonid.rivers.stock import Counts, Stock, Sums
from tfp_salmonid.rivers.water import Water
from tfp_salmonid.status.mixed_model import Normal
from tfp_salmonid.status.moments import LogMoments
from tfp_salmonid.status.series import VARIATIONS

ABUNDANCE, BIOMASS = "region_abundance", "region_biomass"
# A large river has as few draws as keep its work within so many densities.
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_DENSITIES, _AT_ONCE = 400, 2000, 300_000_000, 2_000_000
# A quantity, and an age or group or else None for all fish.
Key = tuple[str, object]


class Totals:
    """`values` are a fit's draws with the chains joined. `moments` are of each reach's density, by age or group."""

    def __init__(self, water: Water, values: Values, chosen: Collection[str], seed: int) -> None:
        self._water, found = water, water.plan.abundances
        cells, every = (len(water.plan.sites) + len(water.length)) * len(water.plan.years), len(values[found.total])
        affordable = int(np.clip(_MOST_DENSITIES / cells / max(len(found.strata), 1), _FEWEST_DRAWS, _MOST_DRAWS))
        count = min(every, affordable)
        picked = np.arange(count) * every // count
        variables = {name: own[picked].astype(float) for name, own in water.pattern.variables(values).items()}
        pattern = water.pattern.at_sites(chosen, variables, seed)
        self.covariates, self.field = water.pattern.covariates(chosen), water.pattern.field(chosen, variables)
        # The rate was fitted to the numbers of all fish together, so those need no second look at its covariates.
        self.stocks = {
            key: Stock(water, counts, pattern, self.covariates[:, : 0 if key == (ABUNDANCE, None) else None], seed)
            for key, counts in _counts(water, values, picked).items()
        }
        labels = [None, *(label for name, label in self.stocks if name == ABUNDANCE)]
        self.moments = {label: LogMoments() for label in labels}
        rng, step = np.random.default_rng([seed, 11]), max(_AT_ONCE // cells, 1)
        for first in range(min(VARIATIONS, count)):
            normals = {key: stock.model.given(stock.variations[first]) for key, stock in self.stocks.items()}
            draws = np.arange(first, count, VARIATIONS)
            for some in np.split(draws, range(step, len(draws), step)):
                own = {name: variable[some] for name, variable in variables.items()}
                self._add(normals, some, water.pattern.at_reaches(chosen, own, [seed, some[0]]), rng)
        self.sums: dict[Key, Sums] = {}
        for name in dict.fromkeys(name for name, _ in self.stocks):
            parts = {key: stock.sums() for key, stock in self.stocks.items() if key[0] == name}
            wild = [part for (_, label), part in parts.items() if label not in found.stocked]
            self.sums |= {(name, None): Sums(*(np.sum(each, axis=0) for each in zip(*wild, strict=True)))} | parts

    def ceiling(self, label: object) -> float:
        stocks = self.stocks.items()
        return sum(stock.ceiling for (name, own), stock in stocks if name == ABUNDANCE and label in (None, own))

    def _add(self, normals: dict[Key, Normal], some: np.ndarray, pattern: np.ndarray, rng: np.random.Generator) -> None:
        water = self._water
        area = water.widths.draw(len(some), rng) * water.length
        noise = rng.standard_normal((*area.shape, len(water.plan.years)), np.float32)
        together = np.zeros_like(noise)
        for (name, label), stock in self.stocks.items():
            density = stock.add(normals[name, label], some, pattern, area, noise)
            if name == ABUNDANCE and label not in water.plan.abundances.stocked:
                together += density
            if name == ABUNDANCE and label is not None:
                self.moments[label].add(density)
        self.moments[None].add(together)


def _counts(water: Water, values: Values, picked: np.ndarray) -> dict[Key, Counts]:
    """By age or group where the model has them, and otherwise of all fish."""
    found, is_open = water.plan.abundances, ~water.is_barren[water.plan.site]

    def at_surveys(name: str, *stratum: int) -> np.ndarray:
        return values[name][picked][:, *found.cells, *stratum].T.astype(float)

    def weighed(counts: Counts, name: str, *stratum: int) -> Counts:
        grams = at_surveys(name, *stratum) * found.surveys[["area"]].to_numpy()
        each = max(grams.sum(), 1e-9) / max(counts.numbers.sum(), 1)
        return counts._replace(numbers=grams / each, unit=each / 1000)

    whole = Counts(at_surveys(found.total), is_open, 0)
    strata = {
        label: Counts(at_surveys(found.by_stratum, at), kept & is_open, at)
        for at, (label, kept) in enumerate(found.strata.items())
        if kept.any()
    }
    counts: dict[Key, Counts] = {(ABUNDANCE, label): own for label, own in (strata or {None: whole}).items()}
    if strata and len(found.biomass) > 1:
        return counts | {(BIOMASS, label): weighed(own, found.biomass[1], own.stratum) for label, own in strata.items()}
    return counts | ({(BIOMASS, None): weighed(whole, found.biomass[0])} if found.biomass else {})
