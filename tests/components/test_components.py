"""Each piece against a calculation that shares no code with it."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from tfp_salmonid.backend import tf
from tfp_salmonid.components import growth
from tfp_salmonid.components.lengths import class_shares, class_totals, normals
from tfp_salmonid.components.removal import RemovalCatch

EDGES = np.arange(39.5, 250, 10)


def f64(value):
    return None if value is None else tf.constant(value, tf.float64)


def removal_by_summing(catches, mean, p, k=None):
    """The paper's model: a number of fish, then a binomial removal on each pass."""
    number = np.arange(2000)
    chance = stats.poisson.pmf(number, mean) if k is None else stats.nbinom.pmf(number, k, k / (k + mean))
    for caught, own in zip(catches, np.broadcast_to(p, len(catches)), strict=True):
        chance = chance * stats.binom.pmf(caught, np.maximum(number, 0), own) * (number >= caught)
        number = number - caught
    return np.log(chance.sum())


@given(
    st.lists(st.tuples(st.floats(0.1, 60), st.floats(0.05, 0.95)), min_size=1, max_size=3),
    st.integers(1, 4),
    st.sampled_from([None, 1.5, 30.0]),
    st.integers(0, 1000),
)
def test_the_catch_likelihood_is_the_sum_over_n(classes, passes, k, seed):
    mean, p = np.array(classes).T
    catch = np.zeros((4, len(mean) + 1))
    catch[:passes, :-1] = np.random.default_rng(seed).integers(0, 12, (passes, len(mean)))
    node = RemovalCatch(f64(mean), f64(special.logit(p)), f64(1.0 * (np.arange(4) < passes)), None, f64(k and [k]))
    summed = sum(removal_by_summing(catch[:passes, c], mean[c], p[c], k) for c in range(len(mean)))
    assert node.log_prob(f64(catch)).numpy() == pytest.approx(summed, abs=1e-8)


def test_unmeasured_fish_are_summed_over_their_classes():
    mean, p, measured = np.array([6.0, 2.0]), np.array([0.4, 0.7]), np.array([0.8, 0.5])
    seen, unmeasured = np.array([[3, 1], [1, 0]]), np.array([2, 1])
    total = 0
    for first in itertools.product(*(range(count + 1) for count in unmeasured)):
        catch = seen + np.column_stack([first, unmeasured - first])
        removal = sum(removal_by_summing(catch[:, c], mean[c], p[c]) for c in range(2))
        total += np.exp(removal) * stats.binom.pmf(seen, catch, measured[:, None]).prod()
    node = RemovalCatch(f64(mean), f64(special.logit(p)), f64([1, 1]), f64(measured))
    assert node.log_prob(f64(np.column_stack([seen, unmeasured]))).numpy() == pytest.approx(np.log(total))


@pytest.mark.parametrize("k", [None, 2.0])
def test_simulated_catches_have_the_likelihood_s_frequencies(k):
    node = RemovalCatch(f64([3.0]), f64([0.2]), f64([1, 1, 0]), None, f64(k and [k]))
    draws = node.sample(20000, seed=(1, 2)).numpy()
    for catch in ([[0, 0], [0, 0], [0, 0]], [[2, 0], [1, 0], [0, 0]]):
        assert (draws == catch).all(axis=(1, 2)).mean() == pytest.approx(node.prob(f64(catch)).numpy(), abs=0.008)


@given(st.floats(20, 400), st.floats(0.01, 0.5))
def test_class_shares_are_normal_integrals(mean, cv):
    shares = class_shares(normals(f64(np.log([mean])), f64(np.log([cv])), f64(EDGES)))[0]
    np.testing.assert_allclose(shares, np.diff(stats.norm.cdf([-np.inf, *EDGES, np.inf], mean, cv * mean)), atol=1e-9)


@pytest.mark.parametrize("count", [1, 7, 8, 9, 16])
@pytest.mark.parametrize("skew", [None, 1.5])
def test_class_totals_keep_their_digits_whatever_the_padding(count, skew):
    amount, mean, edges = np.array([1e4, 1e-2, 3]), np.array([35.0, 110, 400]), EDGES[:count]
    wide = class_shares(normals(f64(np.log(mean)), f64(np.full(3, -2)), f64(edges), f64(skew and [skew])))
    arguments = [
        None if x is None else tf.constant(x, tf.float32) for x in (np.log(mean), [-2] * 3, edges, skew and [skew])
    ]
    np.testing.assert_allclose(
        class_totals(tf.constant(amount, tf.float32), normals(*arguments)), amount @ wide.numpy(), rtol=1e-3
    )


@pytest.mark.parametrize("skew", [-0.5, 0.0, 0.5, 1.0, 1.5])
def test_skewed_lengths_keep_their_mean_and_cv(skew):
    edges = np.arange(1, 400, 0.1)
    shares = class_shares(normals(f64(np.log([100])), f64(np.log([0.12])), f64(edges), f64([skew])))[0].numpy()
    lengths = stats.rv_discrete(values=(np.append(edges, 400) - 0.05, shares / shares.sum()))
    assert lengths.mean() == pytest.approx(100, abs=0.03)
    assert lengths.std() == pytest.approx(12, rel=0.02)
    assert lengths.stats(moments="s") == pytest.approx(3 * 0.12 * skew, abs=0.05)


@pytest.mark.parametrize("count", [7, 8, 22, 70])
@pytest.mark.parametrize(("dtype", "tolerance"), [(tf.float64, 1e-8), (tf.float32, 2e-3)])
def test_the_hand_written_gradient_is_right(dtype, tolerance, count):
    edges = np.linspace(39.5, 249.5, count)
    weights = np.random.default_rng(0).normal(size=len(edges) + 1)
    point = np.array([5, 2, np.log(70), np.log(140), -2, -2.2, 0.4])

    def reference(x):
        power, cv = 1 - x[6], np.exp(x[4:6, None])
        median = np.exp(x[2:4, None] - x[6] * cv**2 / 2)
        below = stats.norm.cdf(((edges / median) ** power - 1) / (power * cv))
        return x[:2] @ np.diff(below, prepend=0, append=1) @ weights

    x = tf.constant(point, dtype)
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = tf.reduce_sum(class_totals(x[:2], normals(x[2:4], x[4:6], tf.constant(edges, dtype), x[6:])) * weights)
    slopes = [(reference(point + step) - reference(point - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    assert value.numpy() == pytest.approx(reference(point), abs=tolerance)
    np.testing.assert_allclose(tape.gradient(value, x), slopes, atol=max(tolerance, 1e-7))


@pytest.mark.parametrize(
    ("law", "slope"),
    [
        (growth.PowerLaw(f64(0.5), f64(1e-5), f64(3.0)), lambda mm: mm ** (1 - 1.5) / (100 * 3 * 1e-5**0.5)),
        (growth.VonBertalanffy(f64(400)), lambda mm: (400 - mm) / 1000),
        (growth.Gompertz(f64(400)), lambda mm: mm * np.log(400 / mm) / 1000),
    ],
)
def test_each_law_solves_its_differential_equation(law, slope):
    solved = integrate.solve_ivp(lambda day, mm: 2 * slope(mm), (0, 300), [30.0], rtol=1e-9).y[0, -1]
    assert growth.grow_daily(law, f64(30), f64(np.full(300, 2.0)))[-1].numpy() == pytest.approx(solved, rel=1e-6)


def test_suitability_peaks_at_the_optimum_and_ends_at_the_limits():
    found = growth.suitability(f64([-5, 3.56, 8, 13.11, 19.48, 25]), 3.56, 13.11, 19.48)
    n = (8 - 3.56) * (8 - 19.48)
    np.testing.assert_allclose(found, [0, 0, n / (n - (8 - 13.11) ** 2), 1, 0, 0])


@pytest.mark.parametrize("skew", [-0.7, 0.9, 0.998, 1.0, 1.0005, 1.3])
def test_the_gradient_in_skew_keeps_its_digits_near_the_lognormal(skew):
    edges, weights = np.arange(40.0, 300, 10), np.sin(np.arange(27))

    def value(skew, dtype):
        log_mean, log_cv, amount = (tf.constant(x, dtype) for x in (np.log([70, 190]), [-2.2, -2], [300, 80]))
        lengths = normals(log_mean, log_cv, tf.constant(edges, dtype), skew)
        return tf.reduce_sum(class_totals(amount, lengths) * tf.constant(weights, dtype))

    with tf.GradientTape() as tape:
        tape.watch(single := tf.constant([skew], tf.float32))
        found = value(single, tf.float32)
    above, below = (value(f64([skew + step]), tf.float64).numpy() for step in (1e-4, -1e-4))
    assert tape.gradient(found, single).numpy()[0] == pytest.approx((above - below) / 2e-4, rel=2e-3)
