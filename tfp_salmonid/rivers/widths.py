"""The width of every reach: as given, as a survey there measured it, or predicted with its error."""

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.rivers.river import River
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.errors import InputError

# On the log scale: the prior sd of a covariate's effect, and a prior on the error that is worth so many widths.
_EFFECT_SD, _USUAL_SD, _PRIOR_WIDTHS = 0.5, 0.35, 3


class Widths:
    """A linear regression of log width on the measures of the habitat. `known` is missing where it is needed."""

    def __init__(self, river: River, sources: Sources) -> None:
        assert river.reaches and river.habitat
        habitat, given = river.habitat, river.reaches.frame["width_m"].to_numpy()
        self.of_sites, reach = _of_sites(sources, river.sites.index), river.sites["reach"]
        self.known = np.where(np.isnan(given), self.of_sites.groupby(reach).mean().reindex(range(len(given))), given)
        is_used = np.array([True, *(name != "width_m" for name in habitat.measures)])
        self._x, self._x_of_sites = (
            np.column_stack([np.ones(len(own)), habitat.scaled(own)])[:, is_used]
            for own in (habitat.of_reaches, habitat.of_sites)
        )
        x = np.vstack([self._x, self._x_of_sites])
        y = np.log(np.append(given, self.of_sites.where(np.isnan(np.append(given, np.nan)[reach]))))
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        if not len(y):
            raise InputError(
                f"{river.reaches.table.name}: totals need the area of each reach. Add a column width_m or area_m2 "
                "here, or give the surveys their width_m or length_m, so that widths can be predicted."
            )
        ridge = np.diag(np.append(1e-6, np.full(x.shape[1] - 1, (_USUAL_SD / _EFFECT_SD) ** 2)))
        covariance = np.linalg.inv(x.T @ x + ridge)
        self._effects = covariance @ x.T @ y
        self._root = np.linalg.cholesky(covariance)
        self._freedom = len(y) - 1 + _PRIOR_WIDTHS
        self.count = len(y)
        self.sd = float(np.sqrt((y @ (y - x @ self._effects) + _PRIOR_WIDTHS * _USUAL_SD**2) / self._freedom))

    @property
    def usual(self) -> np.ndarray:
        """Known, or else the median."""
        return np.where(np.isnan(self.known), np.exp(self._x @ self._effects), self.known)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """[draw, reach]"""
        sd = self.sd * np.sqrt(self._freedom / rng.chisquare(self._freedom, (count, 1)))
        effects = self._effects + sd * rng.standard_normal((count, len(self._root))) @ self._root.T
        drawn = np.exp(effects @ self._x.T + sd * rng.standard_normal((count, len(self.known))))
        return np.where(np.isnan(self.known), drawn, self.known)

    def overstated(self) -> pd.Series:
        """By site, the width that would be predicted for it over its real one, as far as the river's are predicted."""
        ratio = np.exp(self._x_of_sites @ self._effects + self.sd**2 / 2) / self.of_sites
        return ratio.fillna(1) ** np.isnan(self.known).mean()


def _of_sites(sources: Sources, sites: pd.Index) -> pd.Series:
    found = pd.Series(np.nan, sites)
    for table in (sources.tables[kind].selected() for kind in ("surveys", "sites") if kind in sources.tables):
        area, length, width = (table.lenient_numbers(name) for name in ("area_m2", "length_m", "width_m"))
        width = (area.where(area > 0) / length.where(length > 0)).fillna(width.where(width > 0))
        found = found.fillna(width.groupby(cells.spelt_as(table.text("site"), sites)).median())
    return found
