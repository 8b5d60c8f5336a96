from dataclasses import dataclass

import numpy as np
import pytest
from test_engine import BLOCKS, WIDTH, Regression, Y

from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.vi import multistart


@dataclass(frozen=True)
class EitherSign(Regression):
    """The intercept enters as its square, so there are two solutions."""

    def predictors(self, values, data):
        return super().predictors({**values, "line": values["line"] ** np.array([2, 1]) - np.array([4, 0])}, data)


@pytest.fixture(scope="module")
def target():
    return Target(Problem(EitherSign(), {"y": Y}, np.repeat(np.arange(BLOCKS), WIDTH)))


def ended(target, intercepts, is_for_hmc=False):
    starts = [{"line": np.array([x, 0.0]), "sd": 1.0, "effect": np.zeros((BLOCKS, WIDTH))} for x in intercepts]
    search = multistart.Multistart()
    while following := multistart.step(target, search, starts, [], 0, lambda state: None, is_for_hmc):
        search = following
    return search.states


def test_starts_that_meet_are_merged_and_other_solutions_are_kept(target):
    states = ended(target, [1.5, -2.0, 3.0, -2.5])
    intercepts = sorted(state.gaussian.mean[target.layout.index["line"][0]] for state in states)
    assert intercepts == pytest.approx([-(5**0.5), 5**0.5], abs=0.15)


def test_hmc_begins_from_a_fit_that_has_levelled_off(target):
    (early,), (whole,) = ended(target, [2.0], is_for_hmc=True), ended(target, [2.0])
    assert early.steps < whole.steps and whole.converged
    assert np.all(
        np.abs(early.gaussian.mean - whole.gaussian.mean) < 0.3 * np.sqrt(whole.gaussian.whitener.variances())
    )
