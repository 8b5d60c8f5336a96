"""Which draws of a long run are kept, and what is said of them."""

from types import SimpleNamespace

import numpy as np
import pytest

from tfp_salmonid.config import Hmc
from tfp_salmonid.fitting.kept_draws import KeptDraws, thinning
from tfp_salmonid.inference.runtime.checkpoints import Checkpoints


@pytest.mark.parametrize(
    ("made", "settings", "every"),
    [
        (1490, {}, 1),
        (1500, {}, 2),
        (10_000, {}, 8),
        (1000, {"draws": 20}, 1),
        (5000, {"draws": 3000}, 1),
        (100, {"sampler": "lockstep", "chains": 64, "draws": 50}, 2),
    ],
)
def test_thinning_leaves_the_draws_that_were_asked_for_and_enough_to_diagnose(made, settings, every):
    assert thinning(made, Hmc(**settings)) == every


@pytest.mark.parametrize("seed", range(5))
def test_the_kept_draws_are_evenly_spaced_however_the_rounds_fall(seed):
    """The first coordinate numbers the draws, and so never mixes. The last is shared."""
    rng, summarised = np.random.default_rng(seed), []

    def describe(target, points, centring, stream):
        summarised.append(points.shape[1])
        return {"number": points[..., 0]}, {"number": None}, points[..., :1]

    fitter = SimpleNamespace(checkpoints=Checkpoints(), describe=describe)
    target = SimpleNamespace(layout=SimpleNamespace(shared=1))
    draws, ends = KeptDraws(fitter, target, None, Hmc()), np.cumsum([500, *10 * rng.integers(2, 150, 6)])
    diverging = rng.random((4, ends[-1])) < 0.01
    for first, end in zip([0, *ends], ends, strict=False):
        point = np.stack(np.broadcast_arrays(np.arange(first, end) + 1, rng.normal(size=(4, end - first))), -1)
        stats = {"n_steps": np.full(point.shape[:2], 3), "diverging": diverging[:, first:end], "lp": point[..., 0]}
        draws.add({"point": point} | stats)
        assert draws.worst(0, is_last=end == ends[-1]).draws_needed > 1
    every, stats = draws.fit.facts["thinning"], draws.fit.sample_stats
    assert every > 1 and sum(summarised) < ends[-1]
    for numbers in (draws.fit.draws["number"], draws.fit.log_likelihood[..., 0], stats["lp"]):
        assert (numbers == np.arange(every, ends[-1] + 1, every)).all()
    chain, draw = np.nonzero(diverging)
    assert stats["diverging"][chain, np.minimum(draw // every, stats["lp"].shape[1] - 1)].all()
    assert stats["diverging"].sum() <= diverging.sum() and stats["n_steps"].sum() == 3 * diverging.size
