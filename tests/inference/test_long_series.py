"""The whitener of a site with many years, in its two small factors."""

from dataclasses import dataclass

import numpy as np
import pytest

from tfp_salmonid.backend import as_tensors, tf, tfd
from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.density.layout import Layout
from tfp_salmonid.inference.density.problem import Joint, Problem, Variable
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg import segmented
from tfp_salmonid.inference.linalg.products import times_rows
from tfp_salmonid.inference.mcmc import hmc
from tfp_salmonid.inference.vi import advi

REAL, NOISE = (-np.inf, np.inf), 0.2


@dataclass(frozen=True)
class Walks(Joint):
    """Each site's level takes two steps a year, and is seen once a year."""

    years: int

    @property
    def variables(self):
        return (
            Variable("mean", (), (), REAL),
            Variable("spring", ("site", "year"), (2, self.years), REAL, local=True),
            Variable("level", ("site",), (2,), REAL, local=True),
            Variable("autumn", ("site", "year"), (2, self.years), REAL, local=True),
        )

    def priors(self, dtype):
        values = {}
        for v in self.variables:
            values[v.name] = yield tfd.Independent(tfd.Normal(tf.zeros(v.shape, dtype), 1), len(v.shape), name=v.name)
        return values

    def predictors(self, values, data):
        start = values["mean"][..., None, None] + values["level"][..., None]
        seen = start + tf.cumsum(values["spring"] + values["autumn"], -1)
        return tf.reshape(seen, [*seen.shape[:-2], -1, 1])

    def observations(self, predictors, data):
        return {"y": tfd.Normal(predictors[..., 0], tf.constant(NOISE, predictors.dtype))}


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(segmented, "_MANY_ENTRIES", 0)


def exact_root(years):
    steps = np.tri(years)
    design = np.column_stack([steps, np.ones(years), steps]) / NOISE
    return np.tile(np.linalg.cholesky(np.linalg.inv(np.eye(2 * years + 1) + design.T @ design)), (2, 1, 1))


@pytest.mark.parametrize("years", [33, 47, 50, 64, 130])
def test_the_factors_keep_the_covariance_however_the_years_divide(years):
    root = exact_root(years)
    factors = segmented.segmented(Layout(Walks(years).variables), root)
    assert np.linalg.svd(np.linalg.solve(factors.dense(), root), compute_uv=False) == pytest.approx(1, abs=1e-6)


def test_years_that_are_all_linked_keep_a_dense_root():
    root = np.random.default_rng(0).normal(size=(2, 95, 95))
    assert segmented.segmented(Layout(Walks(47).variables), root) is None


def test_ten_times_the_years_take_under_25_times_the_entries_where_a_dense_root_takes_100():
    short, long = (segmented.blank(Layout(Walks(years).variables)) for years in (40, 400))
    assert long.segments.size + long.coupling.size < 25 * (short.segments.size + short.coupling.size)
    assert segmented.blank(Layout(Walks(5).variables)) is None


def test_the_sampler_sees_the_same_points_and_gradients_through_the_factors():
    rng, settings = np.random.default_rng(0), Hmc(sampler="nuts", precision="float64")
    target = Target(Problem(Walks(33), {"y": rng.normal(size=66)}, np.repeat([0, 1], 33)))
    start = advi.init(target, np.zeros(target.layout.size), 0, [1.0]).gaussian
    state = hmc.init(target, start, settings, 0)
    geometry, data = hmc._common(target, state, settings, np.zeros(2))
    assert geometry.segmented is not None
    points = state.geometry.draw(state.whitened)
    gradients = state.geometry.whitener.pull_back(target.density(points, start.centring).gradient)
    # Lockstep moves many chains at once, and the other samplers one.
    for chains in (0, slice(None)):
        whitened = as_tensors(state.whitened[chains])
        assert geometry.point(whitened).numpy() == pytest.approx(points[chains], abs=1e-4)
        found = geometry.terms(target.graphs, whitened, data).gradient
        assert found.numpy() == pytest.approx(gradients[chains], abs=2e-3)


@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 3)])
@pytest.mark.parametrize("shape", [(4, 2, 7), (4, 7, 2), (4, 6, 7), (1, 6, 7)])
def test_each_form_of_a_product_is_the_plain_one(batch, shape):
    rng = np.random.default_rng(0)
    matrices, rows = rng.normal(size=shape), rng.normal(size=(*batch, shape[0], shape[2]))
    assert times_rows(*as_tensors((matrices, rows))).numpy() == pytest.approx((matrices @ rows[..., None])[..., 0])
