import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from test_engine import BLOCKS, WIDTH, Regression, Y

from tfp_salmonid.backend import compiled, tf
from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.density.problem import Problem
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc import hmc
from tfp_salmonid.inference.runtime import devices
from tfp_salmonid.inference.runtime.reproducible_sums import reproducible_sums, segment_sum

_summed = compiled(lambda terms, segments: segment_sum(terms, segments, 6))


@given(st.integers(0, 10**6))
def test_sums_are_accurate_at_any_scale_and_the_same_in_any_order(seed):
    rng = np.random.default_rng(seed)
    segments, order = rng.integers(5, size=400), rng.permutation(400)
    terms = np.float32(rng.normal(size=(400, 3)) * 10 ** rng.uniform(-15, 25, (5, 3))[segments])
    found = _summed(terms, segments).numpy()
    np.testing.assert_array_equal(found, _summed(terms[order], segments[order]))
    np.testing.assert_allclose(found, np.eye(6)[segments].T @ terms.astype(float), rtol=1e-3)


def test_a_term_that_has_diverged_spoils_only_its_own_sum():
    found = _summed(np.float32([np.inf, 1, np.nan, 2, 0.5, 0.25]), np.array([0, 0, 1, 1, 2, 2])).numpy()
    assert not np.isfinite(found[:2]).any() and found[2:].tolist() == [0.75, 0, 0, 0]


def test_gradients_through_lookups_and_scans_keep_their_values_and_add_no_floats_by_segment():
    places = np.array([0, 2, 2, 1, 0, 2])

    def gradient(table):
        with tf.GradientTape() as tape:
            tape.watch(table)
            rows = tf.scan(lambda last, row: tf.sin(tf.gather(row, places, axis=-1) + last), table, tf.zeros([2, 6]))
            total = tf.reduce_sum(tf.math.unsorted_segment_sum(tf.transpose(rows), places, 3) ** 2)
        return tape.gradient(total, table)

    def reproducible(table):
        with reproducible_sums():
            return gradient(table)

    def float_sums(function):
        text = compiled(function).experimental_get_compiler_ir(table)(stage="stablehlo")
        return len(re.findall(r"stablehlo.scatter.*\n.*\n.*stablehlo.add.*f32", text))

    table = tf.constant(np.random.default_rng(0).normal(size=(4, 2, 3)), tf.float32)
    np.testing.assert_allclose(compiled(reproducible)(table), gradient(table), atol=1e-4)
    assert float_sums(reproducible) == 0 < float_sums(gradient)


def test_a_gpu_is_chosen_only_for_a_study_that_repays_compiling_for_it(monkeypatch):
    monkeypatch.setattr(devices, "count", lambda kind: int(kind != "tpu"))
    units = np.repeat(np.arange(BLOCKS), WIDTH)
    small, large = (Target(Problem(Regression(), {"y": Y}, units, uses_float32=own)) for own in (False, True))

    def chosen(target, **given):
        settings = hmc.resolved(Hmc(**given), target)
        assert hmc.resolved(settings, target) == settings
        return settings.device, settings.sampler

    assert chosen(small) == chosen(large, sampler="static") == chosen(large, device="cpu") == ("cpu", "static")
    assert chosen(large) == chosen(small, device="gpu") == chosen(small, sampler="lockstep") == ("gpu", "lockstep")
