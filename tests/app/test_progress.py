"""What follows a round of HMC."""

import numpy as np
import pytest

from tfp_salmonid.fitting.progress import Progress, Retunings
from tfp_salmonid.inference.mcmc.diagnostics import Mixing


@pytest.mark.parametrize(
    ("r_hat", "ess", "diverging", "done", "tried", "outcome"),
    [
        (1.005, 500, 0.004, 50, (0, 0), "stop"),
        (1.005, 320, 0.0, 50, (0, 0), 63),
        (1.005, 399, 0.0, 60, (0, 0), 66),
        (1.050, 100, 0.0, 50, (0, 0), 75),
        (1.012, 500, 0.0, 190, (0, 0), 200),
        # Chains that are far apart begin again, but only twice, and never once all the draws are made.
        (1.2, 20, 0.0, 50, (1, 0), "retune"),
        (1.2, 20, 0.0, 50, (2, 0), 75),
        (1.2, 20, 0.0, 200, (0, 0), "stop"),
        # Slightly too many divergences are borne only while a little more sampling is due.
        (1.005, 320, 0.006, 50, (0, 0), 63),
        (1.005, 320, 0.008, 50, (0, 0), "retune"),
        (1.005, 500, 0.006, 50, (0, 0), "retune"),
        (1.005, 100, 0.006, 50, (0, 0), "retune"),
        (1.005, 500, 0.006, 50, (3, 1), "retune"),
        (1.005, 500, 0.006, 50, (2, 2), "stop"),
    ],
)
def test_a_round_ends_the_fit_or_is_extended_or_discarded(r_hat, ess, diverging, done, tried, outcome):
    progress = Progress(Mixing(np.array(r_hat), np.array(ess)), diverging, done, 200)
    retunes = progress.calls_for_retuning(Retunings(*tried))
    assert ("retune" if retunes else "stop" if progress.is_last else progress.goal) == outcome
