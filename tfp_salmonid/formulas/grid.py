"""The cells in which a rate has a value."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError
from tfp_salmonid.data.rivers.river import River
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.errors import suggest
from tfp_salmonid.formulas.terms.term import Term


@dataclass(frozen=True)
class Grid:
    """`frame` has a row for each, in C order of `dims`."""

    dims: dict[str, list]
    frame: pd.DataFrame
    # Covariates are standardised over the cells that have data.
    observed: np.ndarray
    source: str
    other_columns: tuple[str, ...] = ()
    # Whether the first dimension runs over blocks, which are independent given the shared variables.
    has_blocks: bool = True
    noun: str = "survey"
    # Names, beside the dimensions, that describe the fish and not their surroundings.
    structure: tuple[str, ...] = ()
    # The last dimension, if it tells apart the ages, stages or groups of one survey.
    stratum: str | None = None
    # A column whose values gather the blocks into clusters, as sites gather surveys.
    cluster: str | None = None
    river: River | None = None

    @classmethod
    def of(cls, tables: Tables, dims: dict[str, list], frame: pd.DataFrame, observed: np.ndarray) -> "Grid":
        return cls(dims, frame, observed, tables.covariate_source, tables.covariate_columns, river=tables.river)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.dims.values())

    def cross(self, dim: str, labels: Sequence) -> "Grid":
        """Add a last dimension, which formulas see as a factor."""
        frame = self.frame.merge(pd.DataFrame({dim: [str(label) for label in labels]}), how="cross")
        observed = np.repeat(self.observed, len(labels))
        return replace(self, dims=self.dims | {dim: list(labels)}, frame=frame, observed=observed, stratum=dim)

    def name_cells(self, which: np.ndarray) -> list[str]:
        if not which.any():
            return []
        keys = self.frame.loc[which, list(self.dims)[:2]].drop_duplicates()
        return [" ".join(map(str, row)) for row in keys.itertuples(index=False)]

    def require(self, term: Term, state: Collection[str], key: str) -> None:
        for name, source in zip(term.variables, term.sources, strict=True):
            if name != source and name not in self.frame and (source in self.frame or source in state):
                raise ConfigError(f"{key}: '{source}' is not a yearly covariate, so it has no earlier value here.")
            if name not in self.frame and name not in state:
                choices = dict.fromkeys([*self.frame.columns, *self.other_columns, *state])
                raise ConfigError(
                    f"{key}: '{source}' is not a column of {self.source} or declared under [covariates]. "
                    f"{suggest(source, choices)}"
                )


def codes(cells: pd.DataFrame, *keys: str) -> np.ndarray:
    """Numbers the combinations of those `keys` that the cells have, in order of appearance."""
    combined = np.zeros(len(cells), np.int64)
    for key in filter(cells.columns.__contains__, keys):
        own, labels = pd.factorize(cells[key], use_na_sentinel=False)
        combined = pd.factorize(combined * len(labels) + own)[0]
    return combined
