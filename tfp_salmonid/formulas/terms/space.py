"""`space(site)`: nearby sites are alike, with a correlation of exp(-distance / range).

`space(site, year)` has a new field in each year.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.config import ConfigError
from tfp_salmonid.formulas.grid import Grid, codes
from tfp_salmonid.formulas.nodes import prior_variable
from tfp_salmonid.formulas.priors import POSITIVE
from tfp_salmonid.formulas.terms.effect import Effect
from tfp_salmonid.formulas.terms.patterns import Patterns, Spectrum, patterns_of
from tfp_salmonid.formulas.terms.random import Arrays, Builder, NewCells, Place, Random
from tfp_salmonid.formulas.terms.term import Term

# The weights are shared variables, which are dear. All of a term's fields divide so many among them.
MOST_WEIGHTS, _FEWEST_PATTERNS, _FEWEST_PLACES = 100, 4, 3


def placed_sites(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The grid's sites, and each one's point, or -1."""
    sites = pd.unique(grid.frame["site"].to_numpy(object))
    return sites, grid.river.points(sites) if grid.river else np.full(len(sites), -1)


def patterns(grid: Grid) -> Patterns | None:
    """None if too few sites have positions of their own."""
    points = placed_sites(grid)[1]
    if not (grid.river and grid.river.distances and (points >= 0).sum() >= _FEWEST_PLACES):
        return None
    found = patterns_of(grid.river.distances, tuple(points[points >= 0].tolist()))
    return found if len(found.knots) >= _FEWEST_PLACES else None


@dataclass(frozen=True)
class Field(Effect):
    """The weights are by [year if it varies, pattern, stratum if there are any]."""

    def by_level(self, values: Tensors, data: Tensors) -> tf.Tensor:
        name = self.variable.name
        turned = tf.identity if self.variable.dims[-1] == f"{name}_pattern" else tf.linalg.matrix_transpose
        return turned(tf.tensordot(turned(values[name]), data[f"{name}_basis"], 1))


@dataclass(frozen=True)
class Space(Random):
    word, is_stratified = "space", True

    @classmethod
    def called(cls, arguments: Sequence[Sequence[Term]]) -> list[Term]:
        names = tuple(" ".join(term.label.casefold() for term in terms) for terms in arguments)
        if names not in (("site",), ("site", "year")):
            raise ValueError("write space(site), or space(site, year) for a new pattern in each year.")
        return [cls((), names)]

    @property
    def label(self) -> str:
        return f"space({', '.join(self.group)})"

    def suffix(self, rate: Builder) -> str:
        return "_".join([self.word, *self.group[1:]])

    def owners(self, rate: Builder) -> list[str]:
        return [*self.group[1:], *self.strata(rate)]

    def size(self, rate: Builder) -> int:
        return super().size(rate) * self._count(rate)

    def default_sd(self, rate: Builder) -> str:
        return super().default_sd(rate) if self.group[1:] else rate.spec.sd

    def place(self, rate: Builder, name: str) -> Place:
        (sites, points), count, strata = placed_sites(rate.grid), self._count(rate), self.strata(rate)
        found, frame = self._patterns(rate), rate.grid.frame
        basis = np.zeros((count, len(sites)))
        basis[:, points >= 0] = found.at_sites[:, :count].T
        rate.arrays[f"{name}_basis"] = basis
        rate.coords[f"{name}_pattern"] = list(range(1, count + 1))
        year, each = self._years(rate), rate.grid.shape[-1] if strata else 1
        level = (year * len(sites) + pd.Index(sites).get_indexer(frame["site"])) * each + np.arange(len(frame)) % each
        rate.add_cells(f"{name}_index", level)
        years = rate.labelled(["year"], name) if self.group[1:] else {}
        return Place(years | {f"{name}_pattern": rate.coords[f"{name}_pattern"]} | strata, None, level)

    def effect(self, rate: Builder, plain: Effect) -> Effect:
        name = "_".join([rate.spec.name, "range_km", *self.group[1:]])
        found, count = self._patterns(rate), self._count(rate)
        prior = rate.priors.get(name, f"lognormal({found.usual_km:g}, 1)", POSITIVE)
        spectrum = Spectrum(
            name, found.usual_km, tuple(map(tuple, found.polynomials[:, :count].tolist())), bool(self.strata(rate))
        )
        variable, parameters = replace(plain.variable, multiples=spectrum), ((prior_variable(name, prior), prior),)
        return Field(**vars(replace(plain, variable=variable, parameters=parameters)))

    def anew(self, rate: Builder, effect: Effect, new: NewCells) -> tuple[Effect, Arrays]:
        name, rng, strata = effect.variable.name, new.random(effect.variable.name), self.strata(rate)
        year, years = new.levels(rate.grid, self.group[1:], self._years(rate))
        stratum, each = np.zeros((), int), rate.grid.shape[-1] if strata else 1
        if strata:
            stratum, at = new.levels(rate.grid, list(strata), np.arange(len(rate.grid.frame)) % each)
            stratum = at[stratum]
        sd = np.broadcast_to(new.draws[effect.sd.name].reshape(new.count, 1, 1, -1), (new.count, 1, len(years), each))
        spectrum = effect.variable.multiples
        assert spectrum
        multiples = spectrum(new.draws[spectrum.variable][:, None, None]).reshape(new.count, -1, 1, 1)
        weights = sd * multiples * rng.standard_normal((*multiples.shape[:2], len(years), each))
        if name in new.draws:
            new.has_new_levels |= bool((years < 0).any())
            fitted = new.draws[name].reshape(new.count, -1, weights.shape[1], each)[:, years].swapaxes(1, 2)
            weights = np.where(years[:, None] < 0, weights, fitted)
        weights, sd = (own.reshape(*own.shape[:2], -1) for own in (weights, sd))
        place, by_place = self._by_place(rate, effect, new, weights, sd, rng)
        return new.looked_up(name, by_place.reshape(new.count, -1), (place * len(years) + year) * each + stratum)

    def _by_place(
        self,
        rate: Builder,
        effect: Effect,
        new: NewCells,
        weights: np.ndarray,
        sd: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's place, and [draw, place, field]: as fitted at the study's sites, kriged at other known places,
        and drawn afresh at unknown ones."""
        sites, found, name = placed_sites(rate.grid)[0], self._patterns(rate), effect.parameters[0][0].name
        place, labels = pd.factorize(new.cells["site"].ravel())
        assert rate.grid.river
        site, point = pd.Index(sites).get_indexer(labels), rate.grid.river.points(labels)
        by_place = sd * rng.standard_normal((new.count, len(labels), weights.shape[-1]))
        by_place[:, site >= 0] = rate.arrays[f"{effect.variable.name}_basis"].T[site[site >= 0]] @ weights
        if (is_other := (site < 0) & (point >= 0)).any():
            by_place[:, is_other] = found.elsewhere(point[is_other], new.draws[name], weights, sd, rng)
        return place.reshape(new.cells["site"].shape), by_place

    def _years(self, rate: Builder) -> np.ndarray:
        return codes(rate.grid.frame, *self.group[1:])

    def _patterns(self, rate: Builder) -> Patterns:
        if (found := patterns(rate.grid)) is None:
            raise ConfigError(
                f"{rate.key(self)}: {self.label} needs the positions of at least {_FEWEST_PLACES} sites. Under "
                "data.sites, give their latitude and longitude, or each one's reach in a network."
            )
        return found

    def _count(self, rate: Builder) -> int:
        """Of the patterns in each field."""
        fields = Random.size(self, rate)
        return min(max(MOST_WEIGHTS // fields, _FEWEST_PATTERNS), len(self._patterns(rate).knots) - 1)
