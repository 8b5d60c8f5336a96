"""What every kind of term but the fixed one must say of itself."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.formulas.columns import Cells, Column
from tfp_salmonid.formulas.grid import Grid, codes
from tfp_salmonid.formulas.nodes import prior_variable
from tfp_salmonid.formulas.priors import POSITIVE, REAL, Priors, parse_prior
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.formulas.terms.effect import Effect
from tfp_salmonid.formulas.terms.term import Term
from tfp_salmonid.inference.density.problem import Variable

Arrays = dict[str, np.ndarray]


class Place(NamedTuple):
    """The dimensions of a term's weights; the shape that broadcasts its effects over the grid, if one does; and
    each cell's level."""

    dims: dict[str, list]
    view: tuple[int, ...] | None
    level: np.ndarray


@dataclass(eq=False)
class Builder:
    """A rate as its terms see it. Each adds its `arrays`, its `coords`, its cells' `levels` and any `slopes`."""

    spec: Submodel
    grid: Grid
    priors: Priors
    notes: list[str]
    # Where in the config each term is written.
    key: Callable[[Term], str]
    columns: list[Column] = field(default_factory=list)
    arrays: Arrays = field(default_factory=dict)
    coords: dict[str, list] = field(default_factory=dict)
    levels: Arrays = field(default_factory=dict)
    slopes: dict[Term, Column] = field(default_factory=dict)

    @property
    def strata(self) -> dict[str, list]:
        """The ages or groups that each have their own intercept and random effects."""
        return dict([*self.grid.dims.items()][-1:]) if self.spec.stratified else {}

    def add_cells(self, name: str, values: np.ndarray) -> None:
        """An array with a row for each cell, cut to length 1 along each axis of the grid where nothing changes."""
        array = values.reshape(*self.grid.shape, *values.shape[1:])
        for axis in range(len(self.grid.shape)):
            first = array.take([0], axis=axis)
            array = first if (array == first).all() else array
        self.arrays[name] = array

    def labelled(self, group: Sequence[str], name: str) -> dict[str, list]:
        labels = self.grid.frame[list(group)].drop_duplicates().itertuples(index=False)
        self.coords[f"{name}_level"] = [":".join(map(str, row)) for row in labels]
        return {f"{name}_level": self.coords[f"{name}_level"]}

    def place(self, group: Sequence[str], strata: Mapping[str, list], name: str) -> Place:
        """A weight for each level of the group, in each of these `strata`."""
        grid = self.grid
        if set(group) <= set(grid.dims):
            dims = {dim: labels for dim, labels in grid.dims.items() if dim in group or dim in strata}
            view = tuple(len(dims.get(dim, [0])) for dim in grid.dims)
            return Place(dims, view, np.broadcast_to(np.arange(np.prod(view)).reshape(view), grid.shape).ravel())
        level, count = codes(grid.frame, *group), grid.shape[-1] if strata else 1
        level = level * count + np.arange(len(level)) % count
        self.add_cells(f"{name}_index", level)
        return Place(self.labelled(group, name) | dict(strata), None, level)


@dataclass
class NewCells:
    """Cells in which to predict, as [draw, ...], with the fit's `draws` and a stream of chance for each purpose.

    A term whose weights are not in `draws` has new ones everywhere. `has_new_levels` is for the terms to set.
    """

    cells: Cells
    draws: Mapping[str, np.ndarray]
    count: int
    random: Callable[[str], np.random.Generator]
    has_new_levels: bool = False

    def levels(self, grid: Grid, names: Sequence[str], position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's level among the combinations of `names`, and each level's `position` in the fit, or else -1."""
        fitted, wanted = np.zeros(len(position), np.int64), np.zeros([1] * self.cells["year"].ndim, np.int64)
        for name in names:
            both = np.concatenate([grid.frame[name].to_numpy(object), self.cells[name].ravel().astype(object)])
            numbers, labels = pd.factorize(both, use_na_sentinel=False)
            fitted = fitted * len(labels) + numbers[: len(fitted)]
            wanted = wanted * len(labels) + numbers[len(fitted) :].reshape(self.cells[name].shape)
        level, keys = pd.factorize(wanted.ravel())
        at = pd.Series(position).groupby(fitted).first().reindex(keys, fill_value=-1).to_numpy()
        return level.reshape(wanted.shape), at

    def looked_up(self, name: str, by_level: np.ndarray, index: np.ndarray, **fields: Any) -> tuple[Effect, Arrays]:
        """An effect that takes each cell's value from `by_level` [draw, level]."""
        arrays = {name: by_level, f"{name}_index": index[0] if len(index) == 1 else index}
        return Effect.known(name, by_level.shape[1:], **fields), arrays


@dataclass(frozen=True)
class Random(Term):
    """A term whose effect comes from independent normal weights with an estimated sd.

    A kind gives `label`, `place` and `anew`, and its own `Effect` if the weights are not the effects themselves.
    """

    is_fixed = False
    # Whether the formula shows it, and whether each stratum of a stratified rate has its own.
    is_written: ClassVar[bool] = True
    is_stratified: ClassVar[bool] = False
    # Whether the sd that a config gives for all of a rate's random effects is its own too.
    takes_general_sd: ClassVar[bool] = True

    def place(self, rate: Builder, name: str) -> Place:
        raise NotImplementedError

    def anew(self, rate: Builder, effect: Effect, new: NewCells) -> tuple[Effect, Arrays]:
        """An effect for the new cells, with its values and arrays. The one linear predictor evaluates it."""
        raise NotImplementedError

    def effect(self, rate: Builder, plain: Effect) -> Effect:
        """Its own kind of effect, from one that has its variables."""
        return plain

    def default_sd(self, rate: Builder) -> str:
        """Most kinds take a part of what another random effect would otherwise hold."""
        return f"lognormal({parse_prior(rate.spec.sd, '').quantile(0.5) / 2:g}, 0.7)"

    def owners(self, rate: Builder) -> list[str]:
        """The columns that tell its levels apart."""
        return list(dict.fromkeys([*self.group, *self.strata(rate)]))

    def strata(self, rate: Builder) -> dict[str, list]:
        return rate.strata if self.is_stratified else {}

    def size(self, rate: Builder) -> int:
        return int(codes(rate.grid.frame, *self.owners(rate)).max()) + 1

    def adds_nothing(self, rate: Builder) -> bool:
        return False

    def stands_for(self, other: Term, rate: Builder) -> bool:
        """Whether the other term would only repeat this one."""
        return self == other

    def allows_for(self, other: Term, rate: Builder) -> bool:
        """Whether it holds the variation that a covariate would otherwise need the other term for."""
        return self.stands_for(other, rate)

    def reported_sd(self, effect: Effect, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return values[effect.sd.name]

    def along(
        self, rate: Builder, effect: Effect, values: Mapping[str, np.ndarray], probes: pd.DataFrame
    ) -> np.ndarray | float:
        """[draw, probe]: what it adds to the curve of a covariate, in a typical site and year."""
        return 0.0

    def suffix(self, rate: Builder) -> str:
        group = [name for name in self.group if name not in self.strata(rate)]
        words = [self.word, *group, *(factor.label for factor in self.factors)]
        return re.sub(r"\W+", "_", "_".join(words), flags=re.ASCII).strip("_")

    def build(self, rate: Builder, is_switched: bool) -> Effect:
        spec, grid, suffix, strata = rate.spec, rate.grid, self.suffix(rate), self.strata(rate)
        name, sd_name = f"{spec.name}_by_{suffix}", f"{spec.name}_sd_{suffix}"
        dims, view, level = self.place(rate, name)
        general = (
            [f"{spec.name}_sd_{suffix.removeprefix('shared_')}", f"{spec.name}_sd"] if self.takes_general_sd else []
        )
        prior = rate.priors.get(sd_name, self.default_sd(rate), POSITIVE, *general)
        sd = prior_variable(sd_name, prior, {} if spec.relative and grid.shape[-1] == 2 else strata)
        owners = [owner for owner in self.owners(rate) if owner not in strata]
        local = grid.has_blocks and next(iter(dims)) == next(iter(grid.dims))
        is_coarse = bool(self.word) or any(dim not in dims for dim in list(grid.dims)[1:2] if dim not in strata)
        clustered = not local and set(owners) - {grid.stratum} == {grid.cluster}
        variable = Variable(
            *(name, tuple(dims), tuple(map(len, dims.values())), REAL),
            scale=sd_name,
            local=local,
            clustered=clustered,
            leads=spec.leads or is_coarse,
            # A block's effect for each stratum gives way to its effect for all.
            follows=local
            and is_coarse
            and owners[1:] == [grid.stratum]
            and f"{spec.name}_by_{owners[0]}" in rate.levels
            and self.is_intercept,
        )
        rate.levels[name] = level
        return self.effect(
            rate, Effect(variable, sd, prior, view, bool(self.factors), switch=f"{name}_on" if is_switched else None)
        )
