"""What a source of data must say of itself. The defaults serve a table by site and year, as a user would add."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.backend import Tensors, tf, tfd
from tfp_salmonid.core.model import Parameter
from tfp_salmonid.core.row_design import READERS
from tfp_salmonid.data.records import site_names
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, ModelError, listing
from tfp_salmonid.formulas.submodel import Submodel

# Arrays whose last axes are the surveys and then those that are labelled, by name.
Labelled = dict[str, tuple[dict[str, list], np.ndarray]]


class Fish(NamedTuple):
    """The population at a row's site, in its year's last season. All but `eggs` have a last axis of ages."""

    density: tf.Tensor
    mean_length: tf.Tensor
    mature: tf.Tensor
    eggs: tf.Tensor


@dataclass(frozen=True)
class Observation:
    """Subclass this to give the integrated model a further source of data, with rows by site and year.

    Attributes:
        name: the name of its table under [data], and of the column that was observed.
        columns: the kind of each column beside `site` and `year`: "count" or "number".

    Example:
        >>> class Snorkel(Observation):
        ...     name, columns = "seen", {"seen": "count", "area_m2": "number"}
        ...     def parameters(self):
        ...         return [Parameter("visibility", "beta(4, 4)")]
        ...     def likelihood(self, fish, values, data):
        ...         older = tf.reduce_sum(fish.density[..., 1:], -1) * data["area_m2"]
        ...         return tfd.Poisson(values["visibility"] * older)
        >>> class WithSnorkel(Integrated):
        ...     sources = (*Integrated.sources, Snorkel())
        >>> WithSnorkel.tables["seen"]
        ('site', 'year', 'seen', 'area_m2')
    """

    name: ClassVar[str]
    columns: ClassVar[Mapping[str, str]] = {}

    def parameters(self) -> Sequence[Parameter]:
        """The single numbers that only this source needs."""
        return ()

    def submodels(self) -> Sequence[Submodel]:
        """Its own rates by site and year, which take formulas."""
        return ()

    def likelihood(self, fish: Fish, values: Tensors, data: Tensors) -> Any:
        """A TFP distribution of the observed column, with a value for each row.

        Args:
            fish: `density`, `mean_length` and the share that is `mature`, each with a last axis of ages; and `eggs`.
            values: its parameters and submodels, on their own scales.
            data: its columns.
        """
        raise NotImplementedError(f"The source {self.name} needs a method `likelihood`.")

    # The package's own sources, whose rows are in the fish table, override the rest.

    @property
    def nodes(self) -> tuple[str, ...]:
        """Its names in the joint distribution, and in the data."""
        return (self.name,)

    def read(self, table: Table, sites: Sequence[str], years: range) -> pd.DataFrame:
        table = table.filtered()
        table.require("site", "year", *self.columns)
        year = table.years()
        rows = pd.DataFrame({"site": site_names(table, sites), "year": year})
        rows = rows.assign(**{name: READERS[kind](table, name) for name, kind in self.columns.items()})
        table.note(~year.isin(years), f"the year is outside the surveys' {years[0]}-{years[-1]}, so it was not used.")
        if (rows := rows[rows["site"].isin(sites) & year.isin(years)]).empty:
            raise InputError(f"{table.name}: no row is of a surveyed site in {years[0]}-{years[-1]}. Check the years.")
        return rows

    def arrays(self, design: Any) -> dict[str, np.ndarray]:
        """By [survey, slot]. Fits and scores go survey by survey, so a row goes with its site's nearest in time."""
        rows = design.rows_of[self.name]
        site, year = pd.Index(design.sites).get_indexer(rows["site"]), rows["year"].to_numpy() - design.years[0]
        survey = np.zeros(len(rows), int)
        for own in np.unique(site):
            surveys = np.flatnonzero(design.is_last & (design.site_of == own))
            apart = np.abs(year[site == own, None] - design.year_of[surveys])
            survey[site == own] = surveys[apart.argmin(axis=1)]
        slot = pd.Series(survey).groupby(survey).cumcount().to_numpy()
        # A spare slot repeats a real row, so that its distribution is proper.
        row = np.zeros((len(design.surveys), slot.max() + 1), int)
        is_real = np.zeros(row.shape)
        row[survey, slot], is_real[survey, slot] = np.arange(len(rows)), 1
        found = {self._key(name): rows[name].to_numpy(float)[row] for name in self.columns}
        return found | {f"{self.name}:cell": (site * len(design.years) + year)[row], f"{self.name}:is_real": is_real}

    def distributions(self, expected: Any, data: Tensors) -> dict[str, Any]:
        """By its `nodes`, with batch shape [..., surveys]. `expected` is what the population implies."""
        cell = tf.cast(data[f"{self.name}:cell"], tf.int32)

        def at_rows(cells: tf.Tensor) -> tf.Tensor:
            return tf.gather(tf.reshape(cells, [*cells.shape[:-3], -1, cells.shape[-1]]), cell, axis=-2)

        fish = Fish(*map(at_rows, expected.fish))
        fish = fish._replace(eggs=fish.eggs[..., 0])
        names = [each.name for each in self.parameters()] + [rate.name for rate in self.submodels()]
        values = {name: at_rows(expected.values[name])[..., 0] for name in names}
        node = self.likelihood(fish, values, {name: data[self._key(name)] for name in self.columns})
        if not isinstance(node, tfd.Distribution) or (node.batch_shape, node.event_shape) != (fish.eggs.shape, ()):
            raise ModelError(
                f"{type(self).__name__}.likelihood must return a distribution with one number for each row. Sum over "
                "ages with axis=-1, and index them as [..., 1:]."
            )
        return {self.name: tfd.Independent(tfd.Masked(node, data[f"{self.name}:is_real"] > 0), 1)}

    def log_kernel(self, name: str, node: Any, data: Tensors) -> tf.Tensor | None:
        """A quicker log density than the node's own, if it has one."""
        return None

    def labelled(self, design: Any, observed: Mapping[str, np.ndarray]) -> Labelled:
        """The real observations, or draws of them, for ArviZ and the verdict."""
        is_real = self.arrays(design)[f"{self.name}:is_real"] > 0
        slots = {f"{self.name}_row": list(range(1, is_real.shape[1] + 1))}
        return {self.name: (slots, np.where(is_real, observed[self.name], np.nan))}

    def table_columns(self) -> tuple[str, ...]:
        is_word = all(name.isidentifier() and name == name.casefold() for name in self.columns)
        if not is_word or self.name not in self.columns or set(self.columns.values()) - {"count", "number"}:
            raise ModelError(
                f"{type(self).__name__}.columns must hold its name, '{self.name}'. Give each a word in small letters, "
                f'and the kind "count" or "number". It has {listing(self.columns)}.'
            )
        return ("site", "year", *self.columns)

    def _key(self, column: str) -> str:
        return column if column == self.name else f"{self.name}:column:{column}"
