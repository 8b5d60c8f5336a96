"""How far each headline number moves when a prior is power-scaled (Kallioinen et al. 2024).

Each prior is scaled where it is a standard normal, z, so that the result does not depend on a parameter's units. To
first order, raising it to the power 1 + e moves a number's mean by -e cov(number, z^2 / 2), and takes
e cov(number, z)^2 from its variance. Both come from the draws at hand.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tfp_salmonid.errors import listing
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.guard.finding import Finding

# In prior sds. One prior in a thousand is this far out by chance.
_CONFLICT = 3.3
# In posterior sds. With a bias of one, a 95% interval holds the truth 83% of the time.
_MOVED = 1.0
# A quantity has moved if a tenth of its rows have. A row rests on a prior that accounts for a quarter of its variance.
_SOME_ROWS, _RESTS = 0.9, 0.25
_MOST_DRAWS, _AT_ONCE = 2000, 2000


def thinned(draws: np.ndarray) -> np.ndarray:
    """From [chain, draw, ...] to [draw, cell], as a view where it can be."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    return flat[:: -(-len(flat) // _MOST_DRAWS)]


class Sensitivity:
    """`priors` has each prior with its draws, [draw, value]."""

    def __init__(self, priors: Mapping[str, tuple[Prior, np.ndarray]]) -> None:
        self._priors, self.names = priors, list(priors)
        scores = [prior.scores(draws.astype(float)) for prior, draws in priors.values()]
        self.distance = np.array([np.abs(np.median(own, axis=0)).max() for own in scores])
        self._scores = np.hstack(scores)
        self._owner = np.repeat(np.eye(len(scores)), [own.shape[1] for own in scores], axis=0)

    def of(self, draws: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By [cell, prior]: the shift in posterior sds if that prior counted twice, and its share of the variance."""
        shifts, shares = [], []
        for first in range(0, len(cells), _AT_ONCE):
            values = np.asarray(draws[:, cells[first : first + _AT_ONCE]], float)
            # Numbers of fish have long upper tails, which would swamp a covariance.
            is_amount = (values >= 0).all(axis=0)
            values = np.where(is_amount, np.log(np.abs(values) + 0.01 * np.abs(values).mean(axis=0) + 1e-30), values)
            standard = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-9) / len(values)
            shifts.append(-standard.T @ (self._scores**2 / 2 @ self._owner))
            shares.append((standard.T @ self._scores) ** 2 @ self._owner)
        return np.vstack(shifts), np.vstack(shares)

    def remarks(self, shares: np.ndarray) -> list[str]:
        return [f"rests on the prior {self.names[row.argmax()]}" if row.max() > _RESTS else "" for row in shares]

    def table(self, quantity: str, shifts: np.ndarray, shares: np.ndarray) -> pd.DataFrame:
        columns = {"shift_in_sds": np.quantile(np.abs(shifts), _SOME_ROWS, axis=0), "share": np.median(shares, axis=0)}
        return pd.DataFrame({"quantity": quantity, "prior": self.names, "prior_sds_away": self.distance, **columns})

    def findings(self, table: pd.DataFrame, remedy: str) -> list[Finding]:
        """A prior that the data contradict does no harm while they overwhelm it."""
        found, title = [], "Priors against the data"
        moved = table[(table["prior_sds_away"] > _CONFLICT) & (table["shift_in_sds"] > _MOVED)]
        for name, own in moved.groupby("prior", sort=False):
            prior, draws = self._priors[str(name)]
            value = listing((f"{median:.3g}" for median in np.median(draws, axis=0)), 6)
            text = (
                f"{name} comes out at {value}, which is {own['prior_sds_away'].iloc[0]:.1f} sds from its prior "
                f"{prior}. That prior still moves the answers by up to {own['shift_in_sds'].max():.1f} of their sds."
            )
            advice = f"Check the data's units and labels. If they are right, give {name} a prior that suits these fish."
            found.append(Finding(title, text, tuple(own["quantity"]), f"{advice} {remedy}"))
        text = "No prior that the data contradict has a hold on the main estimates."
        if len(resting := table[table["share"] > _RESTS]):
            pairs = (f"{listing(own['quantity'], 4)} on {name}" for name, own in resting.groupby("prior", sort=False))
            text += f" Some rest on a prior, as their remarks say: {'; '.join(pairs)}."
        return found or [Finding(title, text)]
