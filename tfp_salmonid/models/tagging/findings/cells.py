"""What the data hold in each season, site and stage: which cells they inform, and the fish's lengths there."""

import numpy as np
import pandas as pd

from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.likelihood.segments import standard_lengths
from tfp_salmonid.models.tagging.likelihood.trellis import stage_at

FEW_FISH, _SHARES = 10, (np.arange(15) + 0.5) / 15


class Cells:
    """Counts are by [interval, site, stage], and lengths (in sds) by [season, site, stage]."""

    def __init__(self, design: TaggingDesign, segments: pd.DataFrame) -> None:
        rows, calendar = design.captures, design.calendar
        self._shape, self.season_of = design.shape, calendar.season_of[:-1]
        self.in_season = self.season_of == np.arange(len(calendar.seasons))[:, None]
        free = rows[rows["t"] < rows["horizon"]]
        self.released = self._count(free["t"], free["s"], free["g"])
        ended = segments[segments["ends"]]
        self.measured_again = self._count(ended["t"], ended["s"], ended["g"])
        # Fish that are known to have been alive through an unfished occasion inform its rates too.
        each = np.repeat(np.arange(len(ended)), ended["steps"])
        t, s, g = (ended[key].to_numpy()[each] for key in ("t", "s", "g"))
        passed = t + 1 + pd.Series(each).groupby(each).cumcount().to_numpy()
        self.passed = self._count(passed, s, stage_at(design, g, t, passed))
        t, s, g = (free[key].to_numpy() for key in ("t", "s", "g"))
        again = rows[rows["fish"].duplicated()]
        self.catchable = self._count(t, s, stage_at(design, g, t, t + 1))
        self.catchable += self._count(again["t"] - 1, again["s"], again["g"])
        self.catchable[:-1] += self.passed[1:]
        self.catchable *= calendar.effort[1:, :, None] > 0

        length = pd.Series(standard_lengths(design)[0])
        shape = (len(calendar.seasons), *design.shape[1:])
        self.lengths = np.tile(np.quantile(length, _SHARES), (*shape, 1))
        self.mean_length = np.zeros(shape)
        season = calendar.season_of[rows["t"]]
        for (stage,), part in length.groupby([rows["g"]]):
            self.lengths[:, :, stage], self.mean_length[:, :, stage] = np.quantile(part, _SHARES), part.mean()
        for cell, part in length.groupby([season, rows["s"], rows["g"]]):
            self.lengths[cell], self.mean_length[cell] = np.quantile(part, _SHARES), part.mean()

    def by_season(self, counts: np.ndarray) -> np.ndarray:
        return np.tensordot(self.in_season.astype(int), counts, 1)

    def seasonal_mean(self, values: np.ndarray) -> np.ndarray:
        """[draws, interval, ...] to [draws, season, ...]."""
        shares = self.in_season / np.maximum(self.in_season.sum(axis=1, keepdims=True), 1)
        return np.moveaxis(np.tensordot(shares, values, (1, 1)), 0, 1)

    def _count(self, t: np.ndarray, s: np.ndarray, g: np.ndarray) -> np.ndarray:
        cell = np.ravel_multi_index(tuple(np.asarray(index, int) for index in (t, s, g)), self._shape)
        return np.bincount(cell, minlength=np.prod(self._shape)).reshape(self._shape)


def few(counts: np.ndarray) -> np.ndarray:
    return np.where(counts < FEW_FISH, f"under {FEW_FISH} fish; rests mostly on other cells", "")
