"""The biphasic model against direct integration of the paper's equations, and against simulated truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from test_biphasic_reading import design, scales

import tfp_salmonid
from tfp_salmonid.backend import tf
from tfp_salmonid.inference.target import Target, as_tensors
from tfp_salmonid.models import biphasic
from tfp_salmonid.models.biphasic import checks
from tfp_salmonid.models.biphasic.simulation import PAPER
from tfp_salmonid.models.biphasic.smoothing import smooth

PAIRS = pd.DataFrame({"phase": ["river", "lake"], "length_a_mm": [100, 500], "length_b_mm": [110, 470]})
CHECKS = pd.DataFrame({"phase": ["sea"], "scale_length_mm": [600], "measured_length_mm": [612]})
WHOLE, RIVERLESS, PARR, GAP, LATE, UNREAD = (f"NA 0{number}" for number in range(6))


def build(fish, config=None, **tables):
    model = biphasic.model(design(fish, config, **tables))
    rng, values = np.random.default_rng(1), {}
    for variable in model.joint.variables:
        sd = 2.0 if "river" in variable.name else 0.1
        values[variable.name] = np.asarray(PAPER.get(variable.name, rng.normal(0, sd, variable.shape)))
    return model, values, as_tensors(dict(model.problem.data))


@pytest.fixture(scope="module")
def small():
    fish = scales().drop(index=[7, 8, 9, 17, 18, 19, 20, 22, 28])
    fish.loc[39, "length_mm"] = np.nan
    return fish, *build(fish, scale_pairs=PAIRS, scale_checks=CHECKS)


def log_likelihood(joint, values, data):
    return joint.predictors(as_tensors(values), data).numpy()[..., 0]


def yearly_rates(model, values):
    river, lake = (model.years[phase] for phase in ("river", "lake"))
    h = values["typical_river"] + values["river_effect"] * (river - river.mean()) / river.std()
    k = values["typical_lake"] * np.exp(values["lake_by_year"])
    return dict(zip(river, h + values["river_by_year"], strict=True)), dict(zip(lake, k, strict=True))


def follow(life, model, values, effects, noise):
    """True lengths by the paper's equations, from standard normal effects (h, L_inf, smolt, log k) and errors."""
    v, (h, k), spawned, lengths = values, yearly_rates(model, values), 0, []
    length = v["hatching_length"]
    if life["phase"].iloc[0] == "lake":
        length = model.design.smolt_mean + model.design.smolt_sd * effects[2]
    for ring, error in zip(life.itertuples(), noise, strict=True):
        if ring.phase == "river":
            length = length + h[ring.year - 1] + v["river_sd_fish"] * effects[0]
        else:
            rate = k[ring.year - 1] * np.exp(v["lake_sd_fish"] * effects[3] + v["spawning_effect"] * spawned)
            length = length + (v["l_inf"] + v["l_inf_sd"] * effects[1] - length) * (1 - np.exp(-rate))
        length, spawned = length + v[f"{ring.phase}_process_sd"] * error, ring.spawning
        lengths.append(length)
    return np.array(lengths)


def true_life(fish, name):
    """Every year of the fish's record, with the lengths that were read."""
    life = scales().query("fish == @name").assign(length_mm=fish["length_mm"])
    return {RIVERLESS: life[3:], PARR: life[:3]}.get(name, life)


def by_integration(life, model, values):
    """Lengths are linear in all but the effect on log k, which adaptive quadrature integrates."""
    read = life["length_mm"].notna().to_numpy()
    error = np.diag([values[f"{phase}_measurement_sd"] ** 2 for phase in life["phase"][read]])
    sources = np.eye(len(life) + 4)[1:]

    def density(effect):
        lengths = follow(life, model, values, [*sources[:3], effect], sources[3:])[read]
        loadings = lengths[:, 1:] - lengths[:, :1]
        normal = stats.multivariate_normal(lengths[:, 0], loadings @ loadings.T + error)
        return normal.pdf(life["length_mm"][read]) * stats.norm.pdf(effect)

    return np.log(integrate.quad(density, -8, 8, epsabs=0, epsrel=1e-8)[0])


@pytest.mark.parametrize("name", [WHOLE, RIVERLESS, PARR, GAP, LATE, UNREAD])
def test_filter_equals_direct_integration(small, name):
    fish, model, values, data = small
    expected, place = by_integration(true_life(fish, name), model, values), model.design.fish.index(name)
    assert log_likelihood(model.joint, values, data)[place] == pytest.approx(expected, abs=2e-5)
    assert log_likelihood(replace(model.joint, nodes=15), values, data)[place] == pytest.approx(expected, abs=1e-8)


def test_nodes_follow_a_fish_whose_rings_pin_its_effect(small):
    fish, model, values, data = small
    sharp = {"lake_sd_fish": 0.4, "l_inf_sd": 5.0, "lake_process_sd": 8.0, "lake_measurement_sd": 8.0}
    values = values | {name: np.asarray(value) for name, value in sharp.items()}
    expected = by_integration(true_life(fish, WHOLE), model, values)
    assert log_likelihood(model.joint, values, data)[0] == pytest.approx(expected, abs=1e-3)


def test_likelihood_and_smoother_equal_brute_force_sampling(small):
    fish, model, values, data = small
    life, noise = true_life(fish, RIVERLESS), np.random.default_rng(0).standard_normal((8, 1_000_000))
    lengths = follow(life, model, values, noise[:4], noise[4:])
    weight = stats.norm.pdf(life[["length_mm"]].to_numpy(), lengths, values["lake_measurement_sd"]).prod(axis=0)
    assert log_likelihood(model.joint, values, data)[1] == pytest.approx(np.log(weight.mean()), abs=0.03)
    rings, effects = smooth(model.design, as_numpy(model.joint.parameters(as_tensors(values), data)))
    rings, mean = rings[rings["fish"] == RIVERLESS], np.average(lengths, 1, weight)
    np.testing.assert_allclose(rings["smoothed_mm"], mean, atol=0.5)
    np.testing.assert_allclose(rings["smoothed_sd_mm"] ** 2, np.average(lengths**2, 1, weight) - mean**2, rtol=0.05)
    assert effects["l_inf_mm"][1] == pytest.approx(1145.8 + 90.2 * np.average(noise[1], weights=weight), abs=2)
    assert effects["log_k_effect"][1] == pytest.approx(0.12 * np.average(noise[3], weights=weight), abs=0.003)


def as_numpy(tensors):
    return {name: tensor.numpy() for name, tensor in tensors.items()}


@settings(max_examples=8)
@given(st.sets(st.integers(0, 27), max_size=12), st.integers(0, 99), st.sampled_from(["river", "lake", None, None]))
def test_filter_and_smoother_agree_whatever_is_missing(dropped, seed, left_out):
    fish = scales().drop(index=list(dropped)).query("phase != @left_out")
    model, values, data = build(fish, {"options": {"smolt_length_mm": 200, "smolt_sd_mm": 20}})
    rng = np.random.default_rng(seed)
    values = {name: value * rng.lognormal(0, 0.3 if "_sd" in name else 0.05) for name, value in values.items()}
    _, effects = smooth(model.design, as_numpy(model.joint.parameters(as_tensors(values), data)))
    np.testing.assert_allclose(log_likelihood(model.joint, values, data), effects["log_likelihood"], atol=2e-3)


def test_gradient_equals_finite_differences(small):
    _, model, values, data = small
    joint, tensors = replace(model.joint, nodes=11), as_tensors(values)
    weights = np.linspace(0.5, 1.5, len(model.design.fish))
    with tf.GradientTape() as tape:
        tape.watch(tensors)
        total = tf.reduce_sum(joint.predictors(tensors, data)[:, 0] * weights)
    for name, slope in tape.gradient(total, tensors, unconnected_gradients="zero").items():
        step = 1e-5 * values[name]
        both = {key: np.stack([value, value]) for key, value in values.items()}
        low, high = log_likelihood(joint, both | {name: np.stack([values[name] - step, values[name] + step])}, data)
        assert np.sum(slope * step) == pytest.approx((high - low) @ weights / 2, rel=1e-4, abs=1e-11), name


def test_float32_agrees(small):
    _, model, values, data = small
    narrow = model.joint.predictors(as_tensors(values, tf.float32), as_tensors(dict(model.problem.data), tf.float32))
    np.testing.assert_allclose(narrow[:, 0], log_likelihood(model.joint, values, data), atol=1e-3)


def test_a_pair_holds_two_errors_and_a_check_one(small):
    _, model, values, data = small
    observed = {name: data[name] for name in ("rings", "scale_pairs", "scale_checks")}
    parts = model.joint.distribution(data).log_prob_parts(**as_tensors(values), **observed)
    assert float(parts.scale_pairs) == pytest.approx(
        stats.norm.logpdf([10, 30], 0, np.sqrt(2) * np.array([7.6, 21.5])).sum()
    )
    assert float(parts.scale_checks) == pytest.approx(stats.norm.logpdf(12, 0, 21.5))


def test_a_poor_quadrature_and_a_wild_ring_are_warned_of(small):
    _, model, values, _ = small
    draws = {name: np.stack([value, value]) for name, value in values.items()}
    rings = pd.DataFrame({"fish": "A", "year": 2000, "file_row": [7, 8], "residual": [0.1, 0.2]})
    errors = checks.quadrature_error(model.joint, Target(model.problem), draws)
    assert not checks.table_warnings({"rings": rings, "quadrature": errors})
    errors = checks.quadrature_error(model.joint, Target(model.problem), draws | {"lake_sd_fish": np.array([0.1, 9.0])})
    found = checks.table_warnings({"rings": rings.assign(residual=[0.1, -9]), "quadrature": errors})
    assert "options.nodes" in found[0] and "row 8" in found[1]


@pytest.mark.parametrize(
    ("median", "log_sd", "phrase"), [(90, 0.1, ""), (70, 0.7, "hardly"), (18, 0.35, "upper limit")]
)
def test_an_unidentified_sd_is_warned_of(small, median, log_sd, phrase):
    draws = {"l_inf_sd": np.random.default_rng(0).lognormal(np.log(median), log_sd, (4, 200))}
    found = checks.identification_warnings(small[1].design, draws)
    assert len(found) == bool(phrase) and phrase in "".join(found)


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    config = {
        "model": "biphasic",
        "formulas": {"lake": "1 + sex + (1 | year)"},
        "screen": {"river": ["temperature", "noise"]},
        "simulate": {"fish": 250, "years": 16, "effects": {"river:temperature": 4.0, "lake:sex[male]": 0.1}},
    }
    tables, folder = tfp_salmonid.simulate(config, seed=3), tmp_path_factory.mktemp("biphasic")
    truth = tables.pop("truth")
    tfp_salmonid.Study(config, **tables).screen(folder, progress=False)
    return tfp_salmonid.load(folder), truth


def test_screening_finds_temperature_and_not_noise(screened):
    run, _ = screened
    assert run.screen.loc[run.screen["recommended"], "terms"].tolist() == ["river:temperature"]
    shares = run.tables["variation"].query("phase == 'river'").set_index("source")["share_of_years"]
    assert shares.sum() == pytest.approx(1, abs=1e-3) and shares.idxmax() == "river:temperature"


def test_simulated_truth_is_recovered(screened):
    run, truth = screened
    keys = ["quantity", "term", "year", "age", "spawning"]
    tables = (table.astype({"spawning": float, "term": object}) for table in (run.estimates, truth[[*keys, "value"]]))
    rows = pd.merge(*tables, on=keys)
    assert {"river_growth", "river_growth_trend", "lake_k", "l_inf", "effect"} <= set(rows["quantity"])
    assert rows["value"].between(rows["lower"], rows["upper"]).mean() > 0.85
    assert ((rows["mean"] - rows["value"]).abs() < 4 * rows["sd"]).all()
    assert rows.query("quantity == 'river_growth_trend'")["value"].item() == pytest.approx(-0.26)
    residuals = run.tables["residual_checks"]
    assert (residuals[["mean", "autocorrelation"]].abs() < 0.1).all(axis=None)
    assert residuals["sd"].between(0.93, 1.07).all()


def test_a_saved_run_predicts_any_life_history(screened):
    run, _ = screened
    table = biphasic.length_at_age(run, smolt_age=2, spawning_ages=[3], last_age=4)
    mean = run.estimates.groupby("quantity")["mean"].apply(list)
    lengths = [mean["hatching_length"][0] + age * mean["mean_river_growth"][0] for age in (1, 2)]
    for k in mean["lake_k"]:
        lengths.append(lengths[-1] + (mean["l_inf"][0] - lengths[-1]) * (1 - np.exp(-k)))
    np.testing.assert_allclose(table["mean"], lengths, rtol=0.005)
    assert (table["reading_lower"] < table["lower"]).all() and (table["upper"] < table["reading_upper"]).all()
    np.testing.assert_allclose(biphasic.length_at_age(run)["mean"], mean["length_at_age"], rtol=1e-4)
