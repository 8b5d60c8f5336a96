"""Blocks nested in clusters and crossed with years, on a model whose posterior can be had exactly."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matrices import dense, dense_triangle
from scipy import special, stats

from tfp_salmonid.backend import as_tensors, tf, tfd
from tfp_salmonid.config import Hmc
from tfp_salmonid.formulas.priors import POSITIVE, REAL
from tfp_salmonid.inference.density.layout import Layout
from tfp_salmonid.inference.density.problem import Joint, Problem, Variable
from tfp_salmonid.inference.density.shared_effects import steps_at
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg.block_arrow import BlockArrow, Triangular
from tfp_salmonid.inference.linalg.curvature import curvature, directional_derivatives
from tfp_salmonid.inference.mcmc import diagnostics, hmc
from tfp_salmonid.inference.vi import advi
from tfp_salmonid.screening.scores import integrated_scores

RNG = np.random.default_rng(5)
# Sites have from one to five surveys, in no order, and each survey has two observations.
SITE = RNG.permutation(np.repeat(np.arange(7), [1, 2, 5, 3, 1, 4, 2]))
SURVEY, YEAR = np.repeat(np.arange(len(SITE)), 2), np.repeat(RNG.integers(3, size=len(SITE)), 2)
X, NOISE = RNG.normal(size=len(SURVEY)), RNG.choice([0.2, 0.5, 2], len(SURVEY))
BY_SURVEY, BY_YEAR, ONE = np.eye(len(SITE))[SURVEY], np.eye(3)[YEAR], np.ones((len(SURVEY), 1))
BY_SITE = (np.eye(7)[SITE[SURVEY], :, None] * np.column_stack([ONE, X])[:, None]).reshape(len(SURVEY), -1)


def covariance(survey_sd, site_sd):
    effects = survey_sd**2 * BY_SURVEY @ BY_SURVEY.T + site_sd**2 * (BY_SITE @ BY_SITE.T + BY_YEAR @ BY_YEAR.T)
    return 4 + effects + np.diag(NOISE**2)


Y = RNG.multivariate_normal(np.zeros(len(SURVEY)), covariance(0.6, 0.9))


@dataclass(frozen=True)
class Nested(Joint):
    variables = (
        Variable("mean", (), (), REAL, (2.0,)),
        Variable("survey_sd", (), (), POSITIVE, (0.6,)),
        Variable("site_sd", (), (), POSITIVE, (0.6,)),
        Variable("by_survey", ("survey",), (len(SITE),), REAL, scale="survey_sd", local=True),
        Variable("by_site", ("site", "term"), (7, 2), REAL, scale="site_sd", clustered=True),
        Variable("by_year", ("year",), (3,), REAL, scale="site_sd"),
    )

    def priors(self, dtype):
        values = {"mean": (yield tfd.Normal(tf.zeros([], dtype), 2, name="mean"))}
        for v in self.variables[1:3]:
            values[v.name] = yield tfd.LogNormal(tf.zeros([], dtype), 0.6, name=v.name)
        for v in self.variables[3:]:
            normal = tfd.Normal(tf.zeros(v.shape, dtype), values[v.scale][(..., *[None] * len(v.shape))])
            values[v.name] = yield tfd.Independent(normal, len(v.shape), name=v.name)
        return values

    def predictors(self, values, data):
        parts = [tf.reshape(values[name], [*values["mean"].shape, -1]) for name in ("by_survey", "by_site", "by_year")]
        return (values["mean"][..., None] + tf.linalg.matvec(data["design"], tf.concat(parts, -1)))[..., None]

    def observations(self, predictors, data):
        return {"y": tfd.Normal(predictors[..., 0], data["noise"])}


@pytest.fixture(scope="module")
def target():
    data = {"y": Y, "noise": NOISE, "design": np.hstack([BY_SURVEY, BY_SITE, BY_YEAR])}
    return Target(Problem(Nested(), data, SURVEY, block_cluster=SITE))


@pytest.fixture(scope="module")
def fit(target):
    state = advi.run(target, advi.init(target, np.zeros(target.layout.size), seed=0), seed=0)
    assert state.converged
    return state.gaussian


@pytest.fixture(scope="module")
def exact():
    """The mean and sd of both log sds and of the first site's effect, by quadrature."""
    logs = np.stack(np.meshgrid(*[np.linspace(-3, 2, 51)] * 2), -1).reshape(-1, 2)
    covariances = np.stack([covariance(*sds) for sds in np.exp(logs)])
    log_likelihood = [stats.multivariate_normal.logpdf(Y, cov=cov) for cov in covariances]
    weights = special.softmax(stats.norm.logpdf(logs, 0, 0.6).sum(axis=1) + log_likelihood)
    prior = np.exp(2 * logs[:, 1])
    gain = prior[:, None] * (np.linalg.inv(covariances) @ BY_SITE[:, 0])
    means = np.column_stack([logs, gain @ Y])
    squares = means**2 + np.outer(prior * (1 - gain @ BY_SITE[:, 0]), [0, 0, 1])
    return weights @ means, np.sqrt(weights @ squares - (weights @ means) ** 2)


def test_advi_finds_what_it_does_with_the_sites_among_the_shared_variables(target, fit, exact):
    class Flat(Nested):
        variables = tuple(replace(variable, clustered=False) for variable in Nested.variables)

    flat = Target(replace(target.problem, joint=Flat(), block_cluster=None))
    other = advi.run(flat, advi.init(flat, np.zeros(flat.layout.size), seed=0), seed=0).gaussian
    noise = advi.antithetic_draws([1], 4000, flat.layout.size)
    ours, theirs = (each.values(found.draw(noise), found.centring) for each, found in ((target, fit), (flat, other)))
    # The two are Gaussian in different coordinates, so they need not be the same. Ours must be no worse.
    assert advi.estimate_elbo(target, fit, 0) > advi.estimate_elbo(flat, other, 0) - 0.1
    for name in ("mean", "by_survey", "by_site", "by_year"):
        draws = theirs[name]
        np.testing.assert_allclose((ours[name].mean(axis=0) - draws.mean(axis=0)) / draws.std(axis=0), 0, atol=0.25)
        np.testing.assert_allclose(ours[name].std(axis=0), draws.std(axis=0), rtol=0.12)
    # A site's effect that stretches with the surveys' sd leaves that sd more of its true spread.
    assert 1.1 * np.log(theirs["survey_sd"]).std() < np.log(ours["survey_sd"]).std() < exact[1][0]


def test_the_blockwise_sampler_finds_the_posterior(target, fit, exact):
    settings = Hmc(warmup=200, sampler="blocks")
    state = hmc.warm_up(target, hmc.init(target, fit, settings, 0), settings, 0, lambda trace: None)
    state, trace = hmc.advance(target, state, settings, 0, 150, lambda trace: None)
    assert len(state.steps.size) == len(SITE) + 7 + 1
    values = target.values(np.concatenate(trace["point"]), state.geometry.centring)
    draws = np.column_stack([np.log(values["survey_sd"]), np.log(values["site_sd"]), values["by_site"][:, 0, 0]])
    np.testing.assert_allclose((draws.mean(axis=0) - exact[0]) / exact[1], 0, atol=0.08)
    np.testing.assert_allclose(draws.std(axis=0), exact[1], rtol=0.06)
    assert diagnostics.mixing(trace["point"]).r_hat.max() < 1.01
    points = trace["point"][0, :10]
    np.testing.assert_allclose(trace["lp"][0, :10], target.density(points, state.geometry.centring).value, atol=1e-3)


def test_a_few_directions_give_the_whole_hessian(target, fit):
    steps = 1e-5 * np.eye(target.layout.size)
    above, below = (target.density(fit.mean + sign * steps, fit.centring).gradient for sign in (1, -1))
    np.testing.assert_allclose(
        dense(curvature(target, fit.mean[None], fit.centring)), (below - above) / 2e-5, atol=1e-3
    )


def test_a_direction_is_traced_to_the_coordinate_that_moved(target, fit):
    layout = target.layout
    slopes = directional_derivatives(lambda x: layout.centre(x, fit.centring), fit.mean + 0.3, layout)
    direction, coordinate = np.nonzero(slopes)
    found = np.zeros((layout.size, layout.size))
    found[layout.moved(direction, coordinate), coordinate] = slopes[direction, coordinate]
    points = fit.mean + 0.3 + 1e-6 * np.eye(layout.size + 1, layout.size, -1)
    centred = layout.centre(points, fit.centring)
    np.testing.assert_allclose(found, (centred[1:] - centred[0]) / 1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "groups", [np.arange(len(Y)), SURVEY, SITE[SURVEY], YEAR], ids=["unit", "survey", "site", "year"]
)
def test_integrated_scores_are_exact(target, fit, groups):
    cov = covariance(*(np.exp(fit.mean[target.layout.index[name]]) for name in ("survey_sd", "site_sd")))
    density = stats.multivariate_normal.logpdf
    kept = [groups != group for group in np.unique(groups)]
    expected = [density(Y, cov=cov) - density(Y[rest], cov=cov[np.ix_(rest, rest)]) for rest in kept]
    np.testing.assert_allclose(integrated_scores(target, fit, groups).loo, expected, atol=2e-3)


class Multiples:
    variable = "survey_sd"

    def __call__(self, value):
        return 1 / (1 + value * np.arange(YEAR.max() + 1) / 5)

    of_tensor = __call__


@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_non_centring_inverts_and_has_the_stated_jacobian(seed, is_nested, follows):
    leader = Variable("leader", ("survey",), (len(SITE),), REAL, scale="survey_sd", local=True, leads=True)
    second = replace(leader, name="second", scale="site_sd", follows=follows)
    variables = [v for v in (*Nested.variables, leader, second) if is_nested or not v.clustered]
    variables = [replace(v, multiples=Multiples()) if v.name == "by_year" else v for v in variables]
    layout, rng = Layout(tuple(variables), SITE if is_nested else None), np.random.default_rng(seed)
    point, reference = rng.normal(size=(2, layout.size))
    centring = layout.centred()._replace(
        reference=reference,
        weight=rng.random(layout.size) * layout.is_random_effect,
        precision_share=rng.random(layout.centred().precision_share.shape) * layout.is_scale[-layout.shared :] / 2,
        follow=rng.normal(size=layout.centred().follow.shape) * [[1], [0], [0]],
        follow_shared=rng.normal(size=layout.centred().follow_shared.shape),
        sd_steps=steps_at(layout, reference, rng.normal(size=(layout.shared,) * 2) + 4 * np.eye(layout.shared))[0],
    )
    centring.follow[:, 2, 0] = follows * rng.normal(size=layout.blocks)
    centred = layout.centre(point, centring)
    np.testing.assert_allclose(layout.non_centre(centred, centring), point, atol=1e-9)
    steps = 1e-6 * np.eye(layout.size)
    jacobian = (layout.non_centre(centred + steps, centring) - layout.non_centre(centred - steps, centring)).T / 2e-6
    np.testing.assert_allclose(jacobian, dense_triangle(layout.non_centring_jacobian(point, centring)), atol=1e-4)
    values, log_jacobians = layout.constrain(tf.constant(point), as_tensors(centring))
    for variable in variables[3:]:
        np.testing.assert_allclose(values[variable.name], centred[layout.index[variable.name]], atol=1e-10)
    expected = point[layout.is_scale].sum() - np.linalg.slogdet(jacobian)[1]
    assert np.concatenate(log_jacobians).sum() == pytest.approx(expected, abs=1e-5)


@given(
    st.integers(1, 5),
    st.sampled_from([0, 1, 2, 8, 30]),
    st.sampled_from([0, 1, 3, 8]),
    st.sampled_from([1, 3, 25]),
    st.integers(0, 1000),
)
def test_block_arrow_algebra_matches_dense(blocks, width, cluster_width, shared, seed):
    rng = np.random.default_rng(seed)
    rows = (blocks, width, width + cluster_width + shared), (3, cluster_width, cluster_width + shared), (shared, shared)
    triangle, other = (
        kind.of_rows(*(rng.normal(size=shape) for shape in rows), np.random.default_rng(seed).integers(3, size=blocks))
        for kind in (Triangular, BlockArrow)
    )
    squares = {name: getattr(other, name) + getattr(other, name).mT for name in ("local", "cluster", "shared")}
    size = blocks * width + 3 * cluster_width + shared
    prior_sd, vector, change = rng.uniform(0.5, 2, size), rng.normal(size=size), dense_triangle(triangle)
    matrix = other._replace(**squares).repaired(prior_sd, 0.5)
    np.testing.assert_allclose(dense(matrix.repaired(prior_sd, 0.4)), dense(matrix), atol=1e-7)
    whitener = matrix.whitener()
    root = whitener.colour(np.eye(size)).T
    np.testing.assert_allclose(root.T @ dense(matrix) @ root, np.eye(size), atol=1e-7)
    np.testing.assert_allclose(whitener.pull_back(np.eye(size)), root, atol=1e-10)
    np.testing.assert_allclose(whitener.whiten(root.T), np.eye(size), atol=1e-8)
    np.testing.assert_allclose(dense_triangle(whitener.inverse()) @ root, np.eye(size), atol=1e-8)
    np.testing.assert_allclose(whitener.variances(), np.diag(root @ root.T))
    assert whitener.log_determinant() == pytest.approx(np.linalg.slogdet(root)[1])
    np.testing.assert_allclose(dense(matrix.transformed(triangle)), change.T @ dense(matrix) @ change, atol=1e-7)
    np.testing.assert_allclose(matrix.times(vector), dense(matrix) @ vector, atol=1e-8)
