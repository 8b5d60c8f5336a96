"""Tuning the step size, and the leapfrog's exactness on a standard normal."""

import numpy as np
import pytest

from tfp_salmonid.backend import tf
from tfp_salmonid.inference.mcmc.step_size import Steps
from tfp_salmonid.inference.mcmc.transitions import _force


@pytest.mark.parametrize("first", [0.01, 0.3, 1.0])
def test_a_step_is_found_from_far_off_within_a_warm_up(first):
    rng, steps = np.random.default_rng(0), Steps(np.full(50, first), 0.85)
    for chunks in (12, 12, 6):
        steps = steps.afresh()
        for _ in range(chunks):
            rejected = rng.binomial(40, np.minimum(0.15 * (steps.size / 0.3) ** 2, 1)) / 40
            steps = steps.tuned(1 - rejected[None])
    assert steps.size == pytest.approx(0.3, rel=0.3)


def test_a_whole_round_moves_the_step_toward_the_target():
    steps = Steps(np.array([0.2, 0.2, 0.2]), 0.85, 6.0).tuned(np.tile([0.97, 0.85, 0.6], (50, 1)))
    assert steps.size[0] > 0.28 and steps.size[1] == pytest.approx(0.2) and steps.size[2] < 0.16


@pytest.mark.parametrize("step", [0.1, 0.6, 1.0])
def test_a_leapfrog_step_turns_a_standard_normal_exactly(step):
    force, angle, (x, p) = float(_force(tf.constant(step, tf.float64))), np.arcsin(step), (0.7, -1.3)
    half = p - step / 2 * force * x
    moved = x + step * half
    turned = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ [x, p]
    assert [moved, half - step / 2 * force * moved] == pytest.approx(turned)
