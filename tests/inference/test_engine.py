"""The engine on a model with no fish in it, whose posterior can be had exactly."""

import subprocess
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from matrices import dense
from scipy import linalg, special, stats

from tfp_salmonid.backend import as_tensors, tf, tfd, tfp
from tfp_salmonid.config import Hmc
from tfp_salmonid.formulas.priors import POSITIVE, REAL
from tfp_salmonid.inference.density.layout import Layout
from tfp_salmonid.inference.density.problem import Joint, Problem, Variable
from tfp_salmonid.inference.density.target import Target, _in_batches
from tfp_salmonid.inference.linalg.curvature import curvature, non_centring_at, zero_curvature
from tfp_salmonid.inference.mcmc import diagnostics, hmc
from tfp_salmonid.inference.vi import advi
from tfp_salmonid.screening.scores import integrated_scores

BLOCKS, WIDTH = 5, 6
RNG = np.random.default_rng(2)
X = RNG.normal(size=BLOCKS * WIDTH)
# Some effects are well measured and some hardly at all, as in a real study.
NOISE = np.tile([0.1, 0.2, 0.5, 1, 2, 5], BLOCKS)
MIXING = linalg.block_diag(*[np.eye(WIDTH) + 0.5 * np.eye(WIDTH, k=-1)] * BLOCKS)
Y = 1 + 0.5 * X + MIXING @ RNG.normal(0, 0.7, len(X)) + RNG.normal(0, NOISE)
DESIGN = np.column_stack([np.ones_like(X), X])


@dataclass(frozen=True)
class Regression(Joint):
    variables = (
        Variable("line", ("term",), (2,), REAL, (2.0,)),
        Variable("sd", (), (), POSITIVE, (0.7,)),
        Variable("effect", ("block", "cell"), (BLOCKS, WIDTH), REAL, scale="sd", local=True),
    )

    def priors(self, dtype):
        line = yield tfd.Independent(tfd.Normal(tf.zeros(2, dtype), 2), 1, name="line")
        sd = yield tfd.LogNormal(tf.zeros([], dtype), 0.7, name="sd")
        effect = tfd.Normal(tf.zeros((BLOCKS, WIDTH), dtype), sd[..., None, None])
        return {"line": line, "effect": (yield tfd.Independent(effect, 2, name="effect"))}

    def predictors(self, values, data):
        effect = tf.reshape(values["effect"], [*values["effect"].shape[:-2], -1])
        design, mixing = as_tensors((DESIGN, MIXING), effect.dtype)
        return (tf.linalg.matvec(design, values["line"]) + tf.linalg.matvec(mixing, effect))[..., None]

    def observations(self, predictors, data):
        return {"y": tfd.Normal(predictors[..., 0], as_tensors(NOISE, predictors.dtype))}


def covariance(sd, line_sd=2):
    return line_sd**2 * DESIGN @ DESIGN.T + sd**2 * MIXING @ MIXING.T + np.diag(NOISE**2)


@pytest.fixture(scope="module")
def exact():
    """The evidence, and the mean and sd of log sd and of the slope, by quadrature over sd."""
    grid = np.linspace(-4, 2, 601)
    log_joint = stats.norm.logpdf(grid, 0, 0.7) + [
        stats.multivariate_normal.logpdf(Y, cov=covariance(np.exp(g))) for g in grid
    ]
    weights = special.softmax(log_joint)
    gains = np.array([4 * np.linalg.solve(covariance(np.exp(g)), X) for g in grid])
    slope, variance = gains @ Y, 4 - 4 * gains @ X
    return {
        "evidence": special.logsumexp(log_joint) + np.log(0.01),
        "log_sd": (weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)),
        "slope": (weights @ slope, np.sqrt(weights @ (variance + slope**2) - (weights @ slope) ** 2)),
    }


@pytest.fixture(scope="module")
def target():
    return Target(Problem(Regression(), {"y": Y}, np.repeat(np.arange(BLOCKS), WIDTH)))


@pytest.fixture(scope="module")
def approximation(target):
    return advi.run(target, advi.init(target, np.zeros(target.layout.size), seed=0), seed=0)


def test_a_share_that_peaks_at_zero_keeps_its_prior():
    layout = Layout((Variable("share", (), (), (0.0, 1.0), peaks_at_zero=True),))
    x = np.linspace(-8, 14, 4001)[:, None]
    values, log_jacobians = layout.constrain(tf.constant(x), layout.centred())
    share = values["share"].numpy()
    assert np.exp(log_jacobians[2].numpy().ravel())[1:-1] == pytest.approx(
        np.gradient(share, x.ravel())[1:-1], rel=0.2, abs=1e-9
    )
    assert np.trapezoid(
        stats.beta.pdf(share, 0.6, 2.5) * np.exp(log_jacobians[2].numpy().ravel()), x.ravel()
    ) == pytest.approx(1)
    assert layout.flatten({"share": share[900]}) == pytest.approx(x[900])


def assert_matches(values, exact, mean_within, sd_within):
    for draws, (mean, sd) in ((np.log(values["sd"]), exact["log_sd"]), (values["line"][:, 1], exact["slope"])):
        assert draws.mean() == pytest.approx(mean, abs=mean_within * sd)
        assert draws.std() == pytest.approx(sd, rel=sd_within)


def test_advi_finds_the_posterior_and_the_evidence(target, approximation, exact):
    fit, noise = approximation.gaussian, advi.antithetic_draws([1], 4000, target.layout.size)
    assert approximation.converged
    assert_matches(target.values(fit.draw(noise), fit.centring), exact, 0.25, 0.2)
    bound = advi.elbo(target, fit, noise).mean() + target.log_constant(fit.mean, fit.centring)
    assert exact["evidence"] - 0.6 < bound < exact["evidence"]


def test_advi_agrees_with_tfps_full_rank_gaussian(target, approximation):
    """Both maximise the ELBO over all Gaussians, here in the same coordinates."""
    import tf_keras

    fit, size = approximation.gaussian, target.layout.size
    centring = as_tensors(fit.centring)

    @tf.custom_gradient
    def log_density(x):
        value, _, gradient = target.graphs.parts(x, centring, target.data).total()
        return value, lambda upstream: upstream[:, None] * gradient

    loc = tf.Variable(np.zeros(size))
    root = tfp.util.TransformedVariable(0.3 * np.eye(size), tfp.bijectors.FillScaleTriL(diag_shift=None))
    theirs, steps = tfd.MultivariateNormalTriL(loc, root), 4000
    optimizer = tf_keras.optimizers.Adam(tf_keras.optimizers.schedules.CosineDecay(0.03, steps))
    tfp.vi.fit_surrogate_posterior(log_density, theirs, optimizer, steps, sample_size=16, jit_compile=True, seed=(1, 2))
    sd, noise = np.sqrt(fit.whitener.variances()), advi.antithetic_draws([1], 4000, size)
    assert np.abs((fit.mean - loc.numpy()) / sd).max() < 0.2
    np.testing.assert_allclose(sd, theirs.stddev(), rtol=0.12)
    draws = theirs.sample(4000, seed=(3, 4)).numpy()
    bound = np.mean(target.density(draws, fit.centring).value - theirs.log_prob(draws))
    assert advi.elbo(target, fit, noise).mean() == pytest.approx(bound, abs=0.15)


@pytest.mark.parametrize(
    ("sampler", "precision"),
    [("static", "float64"), ("nuts", "float64"), ("blocks", "float32"), ("lockstep", "float32")],
)
def test_hmc_finds_the_posterior_and_repeats_itself(target, approximation, exact, sampler, precision):
    settings = Hmc(warmup=200, chains=4, sampler=sampler, precision=precision)

    def sample(chunks):
        state = hmc.warm_up(
            target, hmc.init(target, approximation.gaussian, settings, 0), settings, 0, lambda trace: None
        )
        return hmc.advance(target, state, settings, 0, chunks, lambda trace: None)

    state, trace = sample(100)
    assert_matches(target.values(np.concatenate(trace["point"]), state.geometry.centring), exact, 0.08, 0.06)
    assert diagnostics.mixing(trace["point"]).r_hat.max() < 1.01
    # Tuning counts a near divergence as several rejections, and stops at a step of 1.
    accepted = trace["acceptance_rate"].mean()
    assert accepted > settings.target_accept - 0.05 and (accepted < 0.96 or np.median(state.steps.size) > 0.9)
    points = trace["point"][0, :5]
    np.testing.assert_allclose(trace["lp"][0, :5], target.density(points, state.geometry.centring).value, atol=1e-3)
    np.testing.assert_array_equal(sample(2)[1]["point"], trace["point"][:, :20])


def test_blocks_that_depend_on_each_other_are_sampled_exactly_when_tied():
    class Chained(Regression):
        def predictors(self, values, data):
            effect = values["effect"]
            shared = tf.concat([effect[..., :1, :], effect[..., 1:2, :] + effect[..., :1, :], effect[..., 2:, :]], -2)
            return super().predictors({**values, "effect": shared}, data)

    problem = Problem(Chained(), {"y": Y}, np.repeat(np.arange(BLOCKS), WIDTH), block_ties=np.int32([0, 0, 1, 2, 3]))
    target, settings = Target(problem), Hmc(warmup=200, sampler="blocks")
    fit = advi.run(target, advi.init(target, np.zeros(target.layout.size), seed=0), seed=0).gaussian
    state = hmc.warm_up(target, hmc.init(target, fit, settings, 0), settings, 0, lambda trace: None)
    state, trace = hmc.advance(target, state, settings, 0, 200, lambda trace: None)
    values = target.values(np.concatenate(trace["point"]), state.geometry.centring)
    # Given each draw's sd, its effects are Gaussian; standardised, they must be standard normal.
    design = (
        np.hstack([MIXING @ (np.eye(30) + np.eye(30, k=-WIDTH) * (np.arange(30) < WIDTH)), DESIGN]) / NOISE[:, None]
    )
    precision = (
        design.T @ design + np.eye(32) * np.where(np.arange(32) < 30, values["sd"][:, None] ** -2, 0.25)[:, None]
    )
    draws = np.hstack([values["effect"].reshape(-1, 30), values["line"]])[..., None]
    mean = np.linalg.solve(precision, (design.T @ (Y / NOISE))[:, None])
    standard = (np.linalg.cholesky(precision).mT @ (draws - mean))[..., 0]
    np.testing.assert_allclose(standard.T @ standard / len(standard), np.eye(32), atol=0.12)


@pytest.mark.parametrize("kind", ["cpu", "gpu"])
def test_chains_spread_over_logical_devices(exact, tmp_path, kind):
    """Devices must be set up before TensorFlow starts, and so in a process of their own.

    tf.distribute calls a compiled function in another way when it takes its devices for GPUs.
    """
    script = """
import sys
import numpy as np, tensorflow as tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 3)
from tensorflow.python.distribute import mirrored_run
assert mirrored_run._is_gpu_device("/device:GPU:0")
mirrored_run._is_gpu_device = lambda device: sys.argv[2] == "gpu"
from test_engine import *
target = Target(Problem(Regression(), {"y": Y}, np.repeat(np.arange(BLOCKS), WIDTH)))
fit = advi.run(target, advi.init(target, np.zeros(target.layout.size), 0), 0).gaussian
settings = hmc.resolved(Hmc(warmup=100, sampler="lockstep"), target)
state = hmc.warm_up(target, hmc.init(target, fit, settings, 0), settings, 0, lambda trace: None)
state, trace = hmc.advance(target, state, settings, 0, 5, lambda trace: None)
assert not tf.config.experimental.tensor_float_32_execution_enabled()
np.savez(sys.argv[1], points=trace["point"], **target.values(np.concatenate(trace["point"]), state.geometry.centring))
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "draws.npz", kind], cwd=Path(__file__).parent, check=True)
    found = np.load(tmp_path / "draws.npz")
    assert found["points"].shape[:2] == (72, 50)
    assert len(np.unique(found["points"][:, -1, 0])) == 72
    assert diagnostics.mixing(found["points"], 4).r_hat.max() < 1.01
    assert_matches(found, exact, 0.1, 0.08)


def test_a_nested_r_hat_passes_short_chains_and_fails_groups_that_stay_apart():
    draws = np.random.default_rng(0).normal(size=(64, 1)) + np.random.default_rng(1).normal(0, 2, size=(64, 20))
    assert diagnostics.mixing(draws).r_hat > 1.05 > diagnostics.mixing(draws, 4).r_hat
    assert diagnostics.mixing(draws + np.repeat([0, 0, 0, 3], 16)[:, None], 4).r_hat > 1.05


@pytest.mark.parametrize(
    "groups", [np.arange(30), np.arange(30) // WIDTH, np.arange(30) % WIDTH], ids=["unit", "block", "across"]
)
def test_integrated_scores_are_exact_for_a_gaussian(target, approximation, groups):
    fit = approximation.gaussian
    sd = np.exp(fit.mean[target.layout.index["sd"]])
    scores = integrated_scores(target, fit, groups)

    def left_out(residual, cov, kept):
        density = stats.multivariate_normal.logpdf
        return density(residual, cov=cov) - density(residual[..., kept], cov=cov[np.ix_(kept, kept)])

    gain = 4 * np.linalg.solve(covariance(sd), DESIGN).T
    lines = np.random.default_rng(0).multivariate_normal(gain @ Y, 4 * np.eye(2) - 4 * gain @ DESIGN, 20000)
    for group in np.unique(groups):
        assert scores.loo[group] == pytest.approx(left_out(Y, covariance(sd), groups != group), abs=1e-3)
        pointwise = left_out(Y - lines @ DESIGN.T, covariance(sd, 0), groups != group)
        waic = special.logsumexp(pointwise) - np.log(len(lines)) - pointwise.var()
        assert scores.waic[group] == pytest.approx(waic, abs=0.05)


def test_the_curvature_is_the_hessian(target):
    point = np.zeros(target.layout.size)
    found = dense(curvature(target, point[None], target.layout.centred()))
    jacobian = np.column_stack([MIXING, DESIGN]) / NOISE[:, None]
    np.testing.assert_allclose(found[:-1, :-1], jacobian.T @ jacobian + np.diag([1] * 30 + [0.25] * 2), atol=1e-4)
    assert found[-1, -1] == pytest.approx(1 / 0.7**2, abs=1e-4)


def test_in_float32_advi_finds_the_same_fit(target, approximation):
    rounded, fit = Target(replace(target.problem, uses_float32=True)), approximation.gaussian
    ours, exact = (dense(curvature(each, fit.mean[None], fit.centring, fit.whitener)) for each in (rounded, target))
    np.testing.assert_allclose(linalg.eigvalsh(ours, exact), 1, atol=0.06)
    found = advi.run(rounded, advi.init(rounded, np.zeros(target.layout.size), seed=0), seed=0)
    assert (found.converged, found.elbo) == (True, pytest.approx(approximation.elbo, abs=0.1))
    assert np.abs(fit.whitener.whiten(found.gaussian.mean[None] - fit.mean)).max() < 0.1
    np.testing.assert_allclose(found.gaussian.whitener.variances(), fit.whitener.variances(), rtol=0.1)


@pytest.mark.parametrize("kind", ["independent", "sticky", "antithetic", "apart", "counts"])
def test_diagnostics_agree_with_arviz(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    from scipy.signal import lfilter

    noise = np.random.default_rng(3).normal(size=(4, 500))
    draws = {
        "independent": noise,
        "sticky": lfilter([1], [1, -0.9], noise),
        "antithetic": lfilter([1], [1, 0.4], noise),
        "apart": noise + np.array([[0], [0], [0], [0.3]]),
        "counts": np.round(3 * noise),
    }[kind]
    found = diagnostics.mixing(draws)
    tail = min(arviz.ess(draws, method="quantile", prob=prob) for prob in (0.05, 0.95))
    assert found.r_hat == pytest.approx(float(arviz.rhat(draws)), abs=1e-5)
    assert found.ess == pytest.approx(float(min(arviz.ess(draws, method="bulk"), tail)), rel=0.02)


@pytest.mark.parametrize("changed", ["year_sd", "visit_sd"])
def test_overlapping_effects_are_carried_exactly_to_their_posterior_at_another_sd(changed):
    """Each visit's mean is known closely, and is the sum of a typical value and of a year's, a visit's and a site's."""
    effects = [Variable(name, (name,), (n,), REAL, scale=f"{name}_sd") for name, n in (("year", 3), ("visit", 6))]
    site = Variable("site", ("site",), (1,), REAL, scale="site_sd", local=True)
    sds = [Variable(f"{name}_sd", (), (), POSITIVE) for name in ("year", "visit", "site")]
    layout = Layout((Variable("typical", (), (), REAL), *sds, *effects, site))
    design, at, free = np.zeros((6, layout.size)), layout.index, ~layout.is_scale
    design[:, at["typical"]] = design[:, at["site"]] = design[range(6), at["visit"]] = 1
    design[range(6), at["year"].repeat(2)] = 1

    def precision_at(point):
        return 50 * design.T @ design + np.diag(layout.prior_sd(point) ** -2)

    whole, zeros = precision_at(np.zeros(layout.size)), np.zeros(layout.size)
    parts = {"local": whole[None, :1, :1], "border": whole[None, :1, 1:], "shared": whole[1:, 1:]}
    precision = zero_curvature(layout)._replace(**parts)
    centring, moved = non_centring_at(layout, zeros, precision, precision.whitener()), -1.5 * layout.mask([changed])
    root = layout.centre(moved + precision.whitener().colour(np.eye(layout.size)) * free, centring) - moved
    np.testing.assert_allclose(
        (root.T @ root)[free][:, free], np.linalg.inv(precision_at(moved))[free][:, free], atol=1e-9
    )


def test_batches_come_back_whole_and_in_order():
    rows = np.arange(22.0).reshape(11, 2)
    found = _in_batches(lambda batch: {"twice": 2 * batch, "sums": (tf.reduce_sum(batch, 1),)}, rows, 4, tf.float64)
    assert found["twice"].tolist() == (2 * rows).tolist() and found["sums"][0].tolist() == rows.sum(axis=1).tolist()
