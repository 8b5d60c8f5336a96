"""The candidate terms, the masks that switch them, and the level at which they vary."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError
from tfp_salmonid.formulas.rate import Rate

MAX_CANDIDATES = 40
# With fewer groups than this, a standard error of their summed scores means little.
MIN_GROUPS = 6

TermSet = frozenset[str]


class Candidates:
    def __init__(self, rates: Mapping[str, Rate]) -> None:
        self.rates = rates
        self.names = [rate.full_name(term.label) for rate in rates.values() for term in rate.candidates]
        if len(self.names) > MAX_CANDIDATES:
            raise ConfigError(f"[screen] has {len(self.names)} terms, over the limit of {MAX_CANDIDATES}. List fewer.")
        self._needs = {
            rate.full_name(term.label): {
                rate.full_name(other.label) for other in rate.candidates if other.key[0] < term.key[0]
            }
            for rate in rates.values()
            for term in rate.candidates
        }

    def allows(self, terms: Collection[str]) -> bool:
        """An interaction comes only with those of its main effects that are candidates too."""
        return all(self._needs[term] <= set(terms) for term in terms)

    def label(self, terms: Collection[str]) -> str:
        return " + ".join(name for name in self.names if name in terms) or "none"

    def masks(self, terms: Collection[str]) -> dict[str, np.ndarray]:
        return {name: array for rate in self.rates.values() for name, array in rate.switches(terms).items()}

    def leave_out_by(self, units: pd.DataFrame) -> str | None:
        """The column of `units` along which alone some candidate varies; None if single units will do."""
        levels = set()
        for rate in self.rates.values():
            cells = rate.grid.frame[rate.grid.observed]
            for column in rate.columns:
                if column.term in rate.candidates and column.state is None:
                    values = pd.Series(column.values[rate.grid.observed].round(9), index=cells.index)
                    levels |= {key for key in units if values.groupby(cells[key]).nunique().max() == 1}
        usable = [key for key in levels if MIN_GROUPS <= units[key].nunique() < len(units)]
        return max(sorted(usable), key=lambda key: units[key].nunique(), default=None)
