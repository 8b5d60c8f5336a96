import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tfp_salmonid
from tfp_salmonid import Study
from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.models.tagging.analysis import TaggingAnalysis
from tfp_salmonid.models.tagging.findings.forward import recaptures
from tfp_salmonid.models.tagging.likelihood.vital import mapped

BRUTE_FORCE = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "tagging_reference.py")["history_likelihood"]
SMALL = {"model": "tagging", "simulate": {"sites": 3, "years": 3, "fish": 150}}


def some_values(model, seed):
    rng, values = np.random.default_rng(seed), dict(model.starts[0])
    for variable in model.joint.variables:
        if variable.scale or variable.name.endswith("_effect"):
            values[variable.name] = values[variable.name] + rng.normal(0, 0.2, variable.shape)
    return values


def by_fish(model, values, dtype=tf.float64):
    values, data = as_tensors((values, dict(model.problem.data)), dtype)
    result = model.joint.log_likelihood(model.joint.predictors(values, data), data)
    return pd.Series(result.numpy()).groupby(model.segments["fish"]).sum()


def rates_of(model, values):
    return mapped(model.joint.predictors(as_tensors(values), as_tensors(dict(model.problem.data))), np.asarray)


def awkward_study(**options):
    """Missing lengths, deaths, emigrants, a greatest age, uneven dates, and visits fished in part or not at all."""
    tables, rng = tfp_salmonid.simulate(SMALL, seed=1), np.random.default_rng(0)
    fish, surveys = tables["fish"], tables["surveys"].assign(proportion_sampled=1.0)
    surveys.loc[surveys["occasion"] == 7, "proportion_sampled"] = 0.4
    surveys.loc[(surveys["occasion"] == 5) & (surveys["site"] == "S1"), "proportion_sampled"] = 0.0
    fish = fish[(fish["occasion"] != 5) | (fish["site"] != "S1")].copy()
    fish["date"] += pd.to_timedelta(rng.integers(-8, 9, len(fish)), "D")
    fish["length_mm"] = fish["length_mm"].mask(fish["tag"].duplicated() & (rng.random(len(fish)) < 0.25))
    last = ~fish["tag"].duplicated(keep="last")
    fish["dead"] = last & (rng.random(len(fish)) < 0.15)
    left = fish[last].sample(50, random_state=1)
    left = left[["tag"]].assign(date=left["date"] + pd.to_timedelta(rng.integers(0, 400, 50), "D"))
    config = {"model": "tagging", "options": {"max_age": 3} | options}
    return TaggingAnalysis(
        Study(config, fish=fish, surveys=surveys, environment=tables["environment"], emigration=left)._design
    )


@pytest.fixture(scope="module")
def awkward():
    return awkward_study(emigrants_alive=False)


def test_an_emigrant_was_alive_until_it_left(awkward):
    model = awkward_study()
    values, fish = some_values(model, 0), model.design.captures.groupby("fish").last()
    ours, vital = by_fish(model, values), rates_of(model, values)
    known = fish["known_alive"][ours.index]
    assert known.sum() > 15 and fish.loc[fish["known_alive"], "horizon"].max() < model.design.shape[0]
    exact = [BRUTE_FORCE(model.design, vital, number, mesh_mm=2.0) for number in ours.index[known]]
    assert np.abs(ours[known] - exact).mean() < 0.005
    plain = by_fish(awkward, values)
    assert (ours[known] < plain[known]).all()
    np.testing.assert_allclose(ours[~known], plain[~known])


def test_the_likelihood_equals_brute_force(awkward):
    values = some_values(awkward, 0)
    ours, vital = by_fish(awkward, values), rates_of(awkward, values)
    _, recaptured, _, steps = awkward.problem.data["segments"]
    assert len(recaptured.direct_move) and len(steps.arrivals.to) and len(steps.unmeasured_end)
    exact = [BRUTE_FORCE(awkward.design, vital, fish, mesh_mm=2.0) for fish in ours.index]
    assert np.abs(ours - exact).mean() < 0.002
    assert np.abs(ours - exact).max() < 0.15
    np.testing.assert_allclose(by_fish(awkward, values, tf.float32), ours, atol=2e-3)


def test_the_filter_is_all_but_exact_when_fish_cannot_move(awkward):
    """Its only real approximation is to merge paths that reach one site with different growth."""
    values, rows = some_values(awkward, 0) | {"typical_movement": np.array(1e-7)}, awkward.design.captures
    ours, vital = by_fish(awkward, values), rates_of(awkward, values)
    ours = ours[rows.groupby("fish")["s"].nunique()[ours.index] == 1]
    exact = [BRUTE_FORCE(awkward.design, vital, fish, mesh_mm=2.0) for fish in ours.index]
    np.testing.assert_allclose(ours, exact, atol=5e-3)


def test_the_gradient_equals_differences(awkward):
    values, direction = some_values(awkward, 1), some_values(awkward, 2)
    tensors = as_tensors(values)
    with tf.GradientTape() as tape:
        tape.watch(tensors)
        data = as_tensors(dict(awkward.problem.data))
        total = tf.reduce_sum(awkward.joint.log_likelihood(awkward.joint.predictors(tensors, data), data))
    gradient = tape.gradient(total, tensors, unconnected_gradients="zero")
    up, down = (by_fish(awkward, {k: v + h * direction[k] for k, v in values.items()}).sum() for h in (1e-6, -1e-6))
    assert sum(np.sum(tf.convert_to_tensor(gradient[k]) * direction[k]) for k in values) == pytest.approx(
        (up - down) / 2e-6, rel=1e-5
    )


def test_the_joint_samples_next_captures(awkward):
    data = as_tensors(dict(awkward.problem.data))
    joint = awkward.joint.distribution(data)
    drawn = joint.sample(**as_tensors(some_values(awkward, 0)), seed=(1, 2))
    occasion, releases = drawn.next_capture.numpy()[:, 0], awkward.problem.data["segments"].releases.state
    assert np.all((occasion == -1) | ((occasion > releases[:, 0]) & (occasion <= releases[:, 3])))
    assert 0.3 < np.mean(occasion > 0) < 0.8
    assert np.isfinite(joint.log_prob(drawn._replace(next_capture=data["next_capture"])))
    assert np.isfinite(joint.log_prob(drawn))


def test_any_outcome_is_scored_as_the_real_ones_are():
    """With every capture on its occasion's one date, the two filters must agree on a study's own captures."""
    tables = tfp_salmonid.simulate(SMALL, seed=2)
    surveys = tables["surveys"]
    one_date = dict(zip(surveys["date"], surveys.groupby("occasion")["date"].transform("first"), strict=True))
    tables |= {name: tables[name].assign(date=tables[name]["date"].map(one_date)) for name in ("fish", "surveys")}
    model = Study({"model": "tagging"}, **{name: tables[name] for name in ("fish", "surveys", "environment")})._analysis
    values, data = as_tensors((some_values(model, 0), dict(model.problem.data)))
    node, real = (
        model.joint.observations(model.joint.predictors(values, data), data)["next_capture"],
        data["next_capture"],
    )
    ours, general, is_caught = node.log_prob(real).numpy(), node.on_median_dates(real).numpy(), real.numpy()[:, 0] > 0
    assert (model.segments["steps"] > 0).sum() > 20
    np.testing.assert_allclose(general[is_caught], ours[is_caught], atol=1e-4)
    np.testing.assert_allclose(np.exp(general[~is_caught]), np.exp(ours[~is_caught]), atol=0.002)
    never = np.exp(node.log_prob(0 * real - 1))
    assert (node.sample(300, seed=(1, 2)).numpy()[..., 0] < 0).mean() == pytest.approx(never.mean(), abs=0.006)


def test_one_site_without_lengths_is_cormack_jolly_seber(tmp_path):
    histories = [f"{number:05b}" for number in range(2, 32)]
    (tmp_path / "all.inp").write_text("".join(f"{history} 1;\n" for history in histories))
    formulas = {"survival": "1 + occasion", "capture": "1 + occasion"}
    model = TaggingAnalysis(
        Study({"model": "tagging", "data": {"fish": str(tmp_path / "all.inp")}, "formulas": formulas})._design
    )
    values = some_values(model, 3)
    vital, seasons = rates_of(model, values), model.problem.data["usual_conditions"][0, :, 0]
    phi, p = (1 / (1 + np.exp(-rate[""].ravel())) for rate in (vital.survival, vital.capture))
    phi, never = phi**seasons, np.ones(5)
    for t in range(3, -1, -1):
        never[t] = 1 - phi[t] + phi[t] * (1 - p[t]) * never[t + 1]
    textbook = [
        never[h.rindex("1")]
        * np.prod([phi[t] * (p[t] if h[t + 1] == "1" else 1 - p[t]) for t in range(h.index("1"), h.rindex("1"))])
        for h in histories
    ]
    np.testing.assert_allclose(by_fish(model, values), np.log(textbook), atol=1e-8)


def test_annual_survival_and_sensitivity_equal_simulation(awkward):
    data, cells, rng = awkward.problem.data, awkward.cells, np.random.default_rng(0)
    vital = rates_of(awkward, some_values(awkward, 4))
    seasonal = mapped(vital, lambda array: cells.seasonal_mean(array[None])[0][cells.season_of])
    derived = awkward.from_rates(mapped(vital, lambda array: array[None]))
    (season, _), *_ = awkward._years[0]
    start, lengths = list(cells.season_of).index(season), np.tile(cells.lengths[season, 1, 0], 20_000)
    releases = np.tile([start, 1, 0, start + 4], (len(lengths), 1))

    def alive_after_a_year(flow):
        conditions = np.zeros_like(data["usual_conditions"])
        conditions[0], conditions[1, start + 1] = 1, flow
        certain = seasonal._replace(capture={"": 50 + 0 * vital.spread})
        fixed = {**data, "usual_conditions": conditions, "effort": np.ones_like(data["effort"])}
        return np.sum(recaptures(certain, fixed, awkward.joint.series, releases, lengths, rng)[1] == start + 4) / len(
            lengths
        )

    assert derived["annual_survival"][0, 1, 0] == pytest.approx(alive_after_a_year(0), abs=0.003)
    slope = derived["sensitivity"][0, (season + 1) % 4, 1, 0, 0].sum()
    assert slope == pytest.approx((alive_after_a_year(0.5) - alive_after_a_year(-0.5)), abs=0.004)


def test_good_and_bad_years_are_told_apart():
    broken = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "broken_tags.py")
    truth = np.resize([0.75, 0.35, 0.55], broken["OCCASIONS"] - 1)
    fish = broken["histories"](truth, np.random.default_rng(0))
    found = Study({"model": "tagging"}, fish=fish).fit(method="advi", progress=False).table("interval_survival")
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.8
    assert np.corrcoef(found["mean"], truth)[0, 1] > 0.85


@pytest.mark.slow
def test_simulated_truth_is_recovered_and_reported(tmp_path):
    config = {
        "model": "tagging",
        "formulas": {
            "survival": "1 + length + flow",
            "growth": "1 + stage + temperature",
            "spread": "1",
            "capture": "1",
            "movement": "1",
        },
        "simulate": {
            "sites": 2,
            "years": 4,
            "fish": 900,
            "effects": {"survival:flow": 0.5, "growth:temperature": -2.0},
        },
    }
    tfp_salmonid.simulate(config, tmp_path / "study", seed=2)
    run = Study(tmp_path / "study" / "config.toml").fit(tmp_path / "run", method="advi", progress=False)
    truth, found = (pd.read_csv(tmp_path / name) for name in ("study/truth.csv", "run/estimates.csv"))
    both = truth.merge(found, on=[key for key in truth if key not in ("value", "unit", "remark")])
    assert {"survival", "growth", "annual_survival", "capture_probability", "movement", "effect"} <= set(
        both["quantity"]
    )
    assert len(both) == len(truth)
    assert ((both["mean"] - both["value"]).abs() <= 3.5 * both["sd"] + 1e-6).all()
    assert both.set_index("term").loc["survival:flow", "lower"] > 0
    fitted = run.tables["fitted_recaptures"]
    assert fitted["observed"].between(fitted["lower"], fitted["upper"]).mean() > 0.85
    assert "Sensitivity of annual survival to flow" in (tmp_path / "run" / "report.html").read_text()
