"""Effects that persist from year to year, for all sites or for each: `s(year)` and `trend(year)`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tfp_salmonid.backend import Tensors, as_tensors, tf
from tfp_salmonid.formulas.grid import codes
from tfp_salmonid.formulas.priors import parse_prior
from tfp_salmonid.formulas.terms.effect import Effect
from tfp_salmonid.formulas.terms.random import Arrays, Builder, NewCells, Place, Random
from tfp_salmonid.formulas.terms.term import Term

# Faster waves than these are as good as independent between years, which (1 | year) covers.
MAX_WAVES = 12


def cosines(years: int, count: int | None = None) -> np.ndarray:
    """[wave, year], orthonormal. The first is the mean level."""
    wave = np.arange(count or years)[:, None]
    return np.cos(np.pi * wave * (np.arange(years) + 0.5) / years) * np.sqrt((1 + (wave > 0)) / years)


@dataclass(frozen=True)
class Yearly(Random):
    """A series for each level of the group, whose last name is the year. A kind gives `weights` and `persistence`."""

    call: ClassVar[str]

    @classmethod
    def called(cls, arguments: Sequence[Sequence[Term]]) -> list[Term]:
        plain = [terms[0].factors for terms in arguments if len(terms) == 1 and terms[0].is_fixed]
        names = [factors[0].variables[0] for factors in plain if len(factors) == 1 and factors[0].is_plain]
        if names[:1] != ["year"] or len(set(names)) < len(arguments):
            raise ValueError(f"write {cls.call}(year), or {cls.call}(year, site) for one at each site.")
        return [cls((), (*names[1:], "year"))]

    @property
    def label(self) -> str:
        return f"{self.call}({', '.join([self.group[-1], *self.group[:-1]])})"

    def weights(self, years: int) -> int:
        """How many each series has."""
        raise NotImplementedError

    def persistence(self, rate: Builder, effect: Effect, new: NewCells) -> np.ndarray | float:
        """Past the study's last year, the correlation of each year with the next; by [draw, 1] if it is estimated."""
        raise NotImplementedError

    @staticmethod
    def years(rate: Builder) -> int:
        return int(np.ptp(rate.grid.frame["year"].to_numpy())) + 1

    def owners(self, rate: Builder) -> list[str]:
        return list(self.group[:-1])

    def size(self, rate: Builder) -> int:
        return super().size(rate) * self.weights(self.years(rate))

    def adds_nothing(self, rate: Builder) -> bool:
        return not codes(rate.grid.frame, "year").any()

    def stands_for(self, other: Term, rate: Builder) -> bool:
        return type(other) is type(self) and self.has_series_of(other.group[:-1], rate)

    def has_series_of(self, owners: Sequence[str], rate: Builder) -> bool:
        return np.array_equal(codes(rate.grid.frame, *self.owners(rate)), codes(rate.grid.frame, *owners))

    def place(self, rate: Builder, name: str) -> Place:
        """Its levels are the series. The index is into their years, laid end to end."""
        grid, owners, year, years = (
            rate.grid,
            self.owners(rate),
            rate.grid.frame["year"].to_numpy(int),
            self.years(rate),
        )
        rate.coords[f"{name}_curve"] = list(range(1, self.weights(years) + 1))
        level, first = codes(grid.frame, *owners), dict([*grid.dims.items()][:1])
        dims = first if owners == list(first) else rate.labelled(owners, name) if owners else {}
        dims |= {f"{name}_curve": rate.coords[f"{name}_curve"]}
        if "year" in grid.dims and owners in ([], ["site"]):
            return Place(
                dims, tuple(len(labels) if dim in self.group else 1 for dim, labels in grid.dims.items()), level
            )
        rate.add_cells(f"{name}_index", level * years + year - year.min())
        return Place(dims, None, level)

    def anew(self, rate: Builder, effect: Effect, new: NewCells) -> tuple[Effect, Arrays]:
        """As fitted, or new for a new site; and carried on past the study's last year."""
        name, rng, sd = effect.variable.name, new.random(f"{rate.spec.name}:{self.label}"), new.draws[effect.sd.name]
        level, at = new.levels(rate.grid, self.owners(rate), rate.levels[name])
        weights = sd[:, None, None] * rng.standard_normal((new.count, len(at), effect.variable.shape[-1]))
        values = {variable.name: new.draws[variable.name] for variable in effect.prior_of}
        by_year = effect.of_independent(*as_tensors((values | {name: weights}, rate.arrays))).numpy()
        if name in new.draws:
            fitted = {name: new.draws[name].reshape(new.count, -1, weights.shape[-1])[:, at]}
            by_year = np.where(at[:, None] < 0, by_year, effect.by_level(*as_tensors((values | fitted, rate.arrays))))
        series = list(np.moveaxis(by_year, -1, 0))
        year = (new.cells["year"] - rate.grid.frame["year"].min()).clip(0).astype(int)
        persistence = self.persistence(rate, effect, new)
        for shock in np.moveaxis(
            rng.standard_normal((new.count, len(at), max(year.max() + 1 - len(series), 0))), -1, 0
        ):
            new.has_new_levels |= bool(np.any(persistence < 1))
            series.append(persistence * series[-1] + np.sqrt(1 - persistence**2) * sd[:, None] * shock)
        return new.looked_up(name, np.stack(series, -1).reshape(new.count, -1), level * len(series) + year)


@dataclass(frozen=True)
class Curves(Effect):
    """The weights' last axis runs over fixed curves."""

    def by_level(self, values: Tensors, data: Tensors) -> tf.Tensor:
        return tf.tensordot(values[self.variable.name], data[f"{self.variable.name}_basis"], 1)


@dataclass(frozen=True)
class Swings(Yearly):
    """The slowest principal components of a random walk. They go on as an AR(1) of the same persistence."""

    word, call = "smooth", "s"

    def weights(self, years: int) -> int:
        return len(self.basis(years))

    def basis(self, years: int) -> np.ndarray:
        """[curve, year]. With weights of sd 1, their sum has a variance of 1 in the average year."""
        waves = np.arange(1, min(max(years // 2, 1), MAX_WAVES) + 1)[:, None]
        curves = cosines(years, len(waves) + 1)[1:] / np.sin(np.pi * waves / (2 * years))
        return curves / np.sqrt(np.sum(curves**2) / years)

    def effect(self, rate: Builder, plain: Effect) -> Effect:
        rate.arrays[f"{plain.variable.name}_basis"] = self.basis(self.years(rate))
        return Curves(**vars(plain))

    def persistence(self, rate: Builder, effect: Effect, new: NewCells) -> float:
        curves = self.basis(self.years(rate))
        return max(1 - np.sum(np.diff(curves) ** 2) / (2 * curves.shape[1]), 0.0)


@dataclass(frozen=True)
class Trend(Swings):
    """A straight line, which is not extrapolated: it stays where it ended."""

    word, call, takes_general_sd = "trend", "trend", False

    def basis(self, years: int) -> np.ndarray:
        time = (np.arange(years) + 0.5) / years
        return ((time - 0.5) / time.std())[None]

    def persistence(self, rate: Builder, effect: Effect, new: NewCells) -> float:
        return 1.0

    def default_sd(self, rate: Builder) -> str:
        # As wide as a covariate's effect, so that one which merely drifts has no advantage over the trend.
        return f"lognormal({parse_prior(rate.spec.effect, '').arguments[1]:g}, 0.3)"

    def adds_nothing(self, rate: Builder) -> bool:
        has_own_trend = self.group == ("year",) and any(column.term.label == "year" for column in rate.columns)
        return has_own_trend or super().adds_nothing(rate)

    def reported_sd(self, effect: Effect, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """One slope says little of a trend's sd, and is itself what matters."""
        return np.sqrt(np.mean(values[effect.variable.name].reshape(len(values[effect.sd.name]), -1) ** 2, axis=1))
