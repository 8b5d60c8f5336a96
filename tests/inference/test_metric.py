"""The metric that warm-up learns from the draws and their gradients, and the moves of each draw."""

import numpy as np
import pytest
from test_engine import BLOCKS, WIDTH, Regression

from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.density.layout import Layout
from tfp_salmonid.inference.mcmc import metric
from tfp_salmonid.inference.mcmc.schedule import Move, Plan, schedule
from tfp_salmonid.inference.mcmc.step_size import Steps


def test_a_wide_and_a_narrow_direction_are_found_from_few_draws():
    rng, sd = np.random.default_rng(0), np.append([8.0, 0.1], np.ones(198))
    axes = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    noise = rng.normal(size=(200, 400))
    root = metric._root(axes * sd @ noise, -axes / sd @ noise)
    left = np.linalg.svd(np.linalg.solve(root, axes * sd), compute_uv=False)
    assert left.min() > 0.5 and left.max() < 2


def test_a_right_metric_is_left_alone_however_few_the_draws():
    draws = np.random.default_rng(0).normal(size=(3, 50, 20))
    root = metric._root(draws, -draws)
    np.testing.assert_allclose(root @ root.mT, np.broadcast_to(np.eye(50), root.shape), atol=1e-9)


@pytest.mark.parametrize("takes_turns", [False, True])
def test_a_wide_shared_direction_lengthens_only_the_paths_that_move_it(takes_turns):
    layout = Layout(Regression().variables)
    assert (layout.blocks, layout.width) == (BLOCKS, WIDTH)
    plan = Plan(Steps.first(layout, takes_turns, 0.85).size, 4.0, 2, jumps=(Move.JUMP,))
    found = schedule(layout, plan, Hmc(), np.random.default_rng(0))
    paths = found.longest_step * found.leapfrogs
    assert paths[np.isin(found.move, [Move.ALL, Move.SHARED])].mean() > 3
    assert paths[found.move == Move.BLOCKS].max(initial=0) < 2.5
    assert not paths[np.isin(found.move, [Move.EVALUATE, Move.JUMP])].any()
