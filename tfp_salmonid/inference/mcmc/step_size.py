"""Step sizes, tuned by the rejections that have been seen since the metric last changed."""

from typing import NamedTuple

import numpy as np

from tfp_salmonid.inference.density.layout import Layout
from tfp_salmonid.inference.mcmc.schedule import Move, levels

# Rejections grow as the square of the step in a normal distribution, and faster where there is a narrow tail.
_POWER = 3
# The first guess counts for half a chunk, and no chunk for more than two, so that a bad start is soon forgotten.
_FIRST_WEIGHT, _MOST_WEIGHT = 0.5, 2


class Steps(NamedTuple):
    """One `size` in all, or one for each row. `weight` is how many chunks' worth of rejections each rests on."""

    size: np.ndarray
    target_accept: float
    weight: np.ndarray | float = _FIRST_WEIGHT

    @staticmethod
    def first(layout: Layout, takes_turns: bool, target_accept: float) -> "Steps":
        sizes = np.array([layout.shared, layout.cluster_width, layout.width])[levels(layout) - Move.SHARED]
        return Steps(0.8 * (sizes if takes_turns else np.array([layout.size])) ** -0.25, target_accept)

    def afresh(self) -> "Steps":
        return self._replace(weight=_FIRST_WEIGHT)

    def tuned(self, acceptance: np.ndarray) -> "Steps":
        """From that of each [chunk, row] at these sizes. Pooled with all before, one bad chunk does little harm."""
        expected, seen = len(acceptance), np.sum(1 - acceptance, axis=0) / (1 - self.target_accept)
        size = self.size * ((self.weight + expected) / (self.weight + seen)) ** (1 / _POWER)
        return Steps(size.clip(1e-5, 1), self.target_accept, self.weight + np.minimum(seen, _MOST_WEIGHT * expected))
