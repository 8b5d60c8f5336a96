"""The removal model against the paper's equations, written again as plain sums; and on simulated and real fish."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tfp_salmonid import Study, simulate
from tfp_salmonid.app.competitors import abundance_draws
from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.components.length_kernels import kernel_shares
from tfp_salmonid.components.weights import WeightRegression
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.inference.density.target import Target

BOUNDS = np.array([0, 100, 150, 250])
POWERS = {"epanechnikov": 1, "biweight": 2, "triweight": 3}


def kernel_cdf(kernel, length, centre, sd):
    if kernel == "gaussian":
        return stats.norm.cdf(length, centre, sd)
    unit = stats.beta(POWERS[kernel] + 1, POWERS[kernel] + 1)
    return unit.cdf(0.5 + (length - centre) / sd * unit.std())


def summed_over_n(catches, mean, chances):
    number = np.arange(400)
    chance = stats.poisson.pmf(number, mean)
    for caught, p in zip(catches, chances, strict=True):
        chance, number = chance * stats.binom.pmf(caught, number.clip(0), p) * (number >= caught), number - caught
    return np.log(chance.sum())


def build(frames, **options):
    rng = np.random.default_rng(1)
    fish = frames["fish"]
    fish["weight_g"] = (1e-5 * fish["length_mm"] ** 3 * rng.lognormal(0, 0.08, len(fish))).where(fish.index % 3 > 0)
    config = {"model": "removal", "options": options}
    model = analyse(Study(config, fish=fish, surveys=frames["surveys"])._design)
    values = dict(model.starts[0])
    values |= {v.name: rng.normal(0, 0.2, v.shape) for v in model.joint.variables if v.scale}
    return model, values | ({"typical_capture_slope": np.array(4.0)} if "typical_capture_slope" in values else {})


def log_likelihood(model, values, dtype=tf.float64):
    data = as_tensors(dict(model.problem.data), dtype)
    nodes = model.joint.observations(model.joint.predictors(as_tensors(values, dtype), data), data)
    return {name: node.log_prob(data[name]).numpy() for name, node in nodes.items()}


@given(st.sampled_from(["gaussian", *POWERS]), st.floats(10, 300), st.floats(1, 60))
def test_a_kernel_is_integrated_over_classes(kernel, centre, sd):
    edges = np.arange(20.0, 250, 10)
    shares = kernel_shares(kernel, *as_tensors((np.array([centre]), np.array([sd]), edges))).numpy()[0]
    assert shares == pytest.approx(np.diff(kernel_cdf(kernel, edges, centre, sd), prepend=0, append=1), abs=1e-9)


@pytest.mark.parametrize(("kernel", "decline"), [("gaussian", False), ("gaussian", True), ("triweight", True)])
def test_the_likelihood_is_the_papers(frames, kernel, decline):
    model, v = build(
        frames,
        kernel=kernel,
        capture_decline=decline,
        decline_shape=1,
        capture_from_catch=True,
        bounds_mm=BOUNDS.tolist(),
    )
    found, lower = log_likelihood(model, v), model.design.classes.lower
    for s, survey in frames["surveys"].iterrows():
        fish, site = frames["fish"].query("date == @survey.date"), "AB".index(survey["site"])

        def varied(rate, s=s, site=site):
            return v[f"{rate}_by_survey"][s] + v.get(f"{rate}_by_site", [0, 0])[site]

        share = v["typical_share"] * np.exp(varied("share"))
        centre = BOUNDS[:-1] + np.diff(BOUNDS) * special.expit(special.logit(v["typical_centre"]) + varied("centre"))
        below = kernel_cdf(kernel, lower[1:, None] - 0.5, centre, v["typical_width"] * np.exp(varied("width")))
        mixture = np.diff(below @ share / share.sum(), prepend=0, append=1)
        mean = survey["area_m2"] * v["typical_density"] * np.exp(varied("density"))
        mean *= (1 - v["outlier_share"]) * mixture + v["outlier_share"] / len(lower)
        first = special.expit(special.logit(v["typical_capture"]) + varied("capture") + 0.004 * (lower + 4.5 - 100))
        size, passes, total = fish["length_mm"].clip(lower[0], lower[-1]) // 10 * 10, range(survey["passes"]), 0
        for low, expected, p in zip(lower, mean, first, strict=True):
            catches = [((size == low) & (fish["pass"] == j + 1)).sum() for j in passes]
            total += summed_over_n(catches, expected, [p / (1 + j * v.get("capture_decline", 0)) for j in passes])
        assert found["catch"][s] == pytest.approx(total, abs=1e-6)
        fish = fish.dropna()
        line = np.log(v["typical_condition"] * (fish["length_mm"] / 100) ** v["typical_weight_exponent"])
        density = stats.norm.logpdf(np.log(fish["weight_g"]), line + varied("condition"), v["typical_weight_spread"])
        assert found["weights"][s] == pytest.approx(density.sum())
    assert log_likelihood(model, v, tf.float32)["catch"] == pytest.approx(found["catch"], abs=0.01)


@pytest.mark.parametrize(("model", "options"), [("removal", {}), ("removal", {"components": 0}), ("cohort", {})])
def test_an_empty_site_cannot_be_put_down_to_poor_capture(frames, model, options):
    frames["fish"] = frames["fish"].query("site == 'A'")
    tables = frames if model == "cohort" else {name: frames[name] for name in ("fish", "surveys")}
    found = analyse(Study({"model": model, "options": options}, **tables)._design)
    usual = log_likelihood(found, found.starts[0])["catch"].sum()
    for site, matters in enumerate([True, False]):
        effects = found.starts[0]["capture_by_site"].copy()
        effects[site] -= 4
        assert (
            log_likelihood(found, found.starts[0] | {"capture_by_site": effects})["catch"].sum() != usual
        ) == matters


def test_only_passes_with_fish_bear_on_capture(frames):
    frames["surveys"] = frames["surveys"].assign(site=list("AABCD"))
    frames["covariates"] = pd.DataFrame({"site": list("ABCD"), "river": ["Wye", "Wye", "Usk", "Usk"]})
    frames["fish"] = frames["fish"].query("date < '2003' and site == 'A'")
    config = {"model": "removal", "formulas": {"capture": "1 + (1 | river) + (1 | site) + (1 | survey)"}}
    found = analyse(Study(config, **frames)._design)
    applies = {name: mask.tolist() for name, mask in found.problem.data.items() if name.endswith("_applies")}
    assert applies == {
        "capture_by_river_applies": [1, 1, 1, 0, 0],
        "capture_by_site_applies": [1, 1, 0, 0, 0],
        "capture_by_survey_applies": [1, 1, 0, 0, 0],
    }


def test_plain_depletion_is_the_sum_over_n(frames):
    frames["fish"]["age"] = (frames["fish"]["length_mm"] > 100).astype(int)
    model, v = build(frames, components=0)
    found = log_likelihood(model, v)["catch"]
    for s, survey in frames["surveys"].iterrows():
        fish, site = frames["fish"].query("date == @survey.date"), "AB".index(survey["site"])
        mean = survey["area_m2"] * v["typical_density"] * np.exp(v["density_by_survey"][s] + v["density_by_site"][site])
        own = v["capture_by_survey"][s] * (survey.passes > 1)
        p = special.expit(special.logit(v["typical_capture"]) + own + v["capture_by_site"][site])
        p = p[:, None] / (1 + v["capture_decline"] * np.arange(survey.passes) ** v["decline_shape"])
        catch = pd.crosstab(fish["age"], fish["pass"]).to_numpy()
        assert found[s] == pytest.approx(sum(summed_over_n(catch[a], mean[a], p[a]) for a in (0, 1)))

    # Fish of a group weigh what its weighed fish do.
    draws, _ = derive(model, v, 400)
    weight = frames["fish"].groupby("age")["weight_g"].mean().to_numpy()
    grams = draws["group_biomass"] * frames["surveys"]["area_m2"].to_numpy()[:, None]
    assert grams.sum(axis=(0, 1)) / draws["group_abundance"].sum(axis=(0, 1)) == pytest.approx(weight, rel=0.05)


@pytest.mark.parametrize(("bounds", "shape"), [([0, 100, 250], ()), ([0, 100, 150, 250], (3,))])
def test_two_shares_have_one_sd_between_them(frames, bounds, shape):
    design = Study({"model": "removal", "options": {"bounds_mm": bounds}}, fish=frames["fish"])._design
    assert analyse(design).starts[0]["share_sd_survey"].shape == shape


def derive(model, values, count):
    repeated = {name: np.repeat(np.asarray(value)[None], count, axis=0) for name, value in values.items()}
    draws = model.derive(Target(model.problem), repeated, np.random.default_rng(0))
    return draws, model.state(Target(model.problem), {name: value[:1] for name, value in repeated.items()})


def test_abundance_and_biomass_add_the_missed_fish_to_the_catch(frames):
    frames["surveys"]["proportion_sampled"] = [1, 1, 0.5, 1, 1]
    model, values = build(frames, bounds_mm=BOUNDS.tolist())
    draws, state = derive(model, values, 1500)
    surveys, lengths = frames["surveys"], model.design.classes.centres
    for s, survey in surveys.iterrows():
        caught = frames["fish"].query("date == @survey.date")["length_mm"]
        declines = values["capture_decline"] * np.arange(survey["passes"])[:, None] ** values["decline_shape"]
        escaping = (1 - state["first_pass"][0, s] / (1 + declines)).prod(axis=0) + 1 / survey["proportion_sampled"] - 1
        missed = state["fish"][0, s].sum(axis=0) * escaping
        assert draws["abundance"][:, s].min() >= len(caught)
        assert draws["abundance"][:, s].mean() == pytest.approx(len(caught) + missed.sum(), rel=0.01)
        d, spread = values["typical_weight_exponent"], values["typical_weight_spread"]
        cubes = ((caught / 100) ** d).sum() + missed @ (lengths / 100) ** d
        grams = np.exp(state["condition"][0, s, 0] + spread**2 / 2) * cubes
        assert draws["biomass"][:, s].mean() == pytest.approx(grams / survey["area_m2"], rel=0.02)
    assert draws["component_abundance"].sum(axis=-1) == pytest.approx(draws["abundance"])
    assert draws["stream_density"][:, 0] == pytest.approx(draws["abundance"][:, [0, 3]].sum(axis=1) / 450.5)


def test_sampled_weight_statistics_have_the_moments_of_a_regression():
    node = WeightRegression(*as_tensors((2.0, 3.0, np.log(0.1), np.array([[12, 0.2, 0.5], [0, 0, 0]]))))
    draws = node.sample(4000, seed=(1, 2)).numpy()
    assert draws[:, 0].mean(axis=0) == pytest.approx([2.6, 3, 0.1], rel=0.02)
    assert draws[:, 0, :2].std(axis=0) == pytest.approx(0.1 / np.sqrt([12, 0.5]), rel=0.05)
    assert not draws[:, 1].any()


def test_a_simulation_is_recovered_though_most_later_fish_were_only_counted(tmp_path):
    config = {"model": "removal", "simulate": {"sites": 3, "years": 1, "passes": 3}}
    tables = simulate(config, seed=3)
    truth, fish = tables.pop("truth"), tables["fish"]
    fish.loc[(fish["pass"] > 1) & (fish.index % 4 > 0), ["length_mm", "weight_g"]] = np.nan
    run = Study(config, **tables).fit(tmp_path / "run", method="advi", progress=False)
    keys = ["quantity", "site", "component"]
    rows = run.estimates.merge(truth[[*keys, "value"]], on=keys).query("quantity != 'outlier_share'")
    assert rows["value"].between(rows["lower"], rows["upper"]).mean() > 0.85
    totals = rows[rows["quantity"].isin(["abundance", "density", "biomass", "component_centre"])]
    assert totals["mean"].to_numpy() == pytest.approx(totals["value"].to_numpy(), rel=0.12)
    assert set(totals["date"]) == set(tables["surveys"]["date"].dt.strftime("%Y-%m-%d"))
    by_length = run.tables["by_length"].groupby("site")["biomass"].sum()
    assert by_length.to_numpy() == pytest.approx(rows.query("quantity == 'biomass'")["mean"].to_numpy(), rel=0.02)
    assert "Biomass by length" in (tmp_path / "run" / "report.html").read_text()


def test_depletion_of_mack_creek_agrees_with_the_two_pass_formula(field_data):
    design = Study({"model": "removal", "data": {"fish": str(field_data / "mack_creek" / "fish.csv")}})._design
    catch = design.catch.sum(axis=-1, keepdims=True)[:20]
    draws = abundance_draws(design.surveys[:20], catch, 0)
    first, second = catch[..., 0].T
    assert draws.shape == (1000, 20, 1)
    assert (draws >= catch.sum(axis=1)).all()
    # The formula takes capture as steady, and so is the least that the fish can be.
    ratios = np.median(np.quantile(draws[..., 0], [0.1, 0.5], axis=0) / (first**2 / (first - second)), axis=1)
    assert ratios[0] < 1 < ratios[1] < 1.1


def test_wide_classes_give_a_component_a_least_width(frames):
    model, values = build(frames, class_width_mm=25, bounds_mm=BOUNDS.tolist())
    values |= {
        "typical_width": np.resize([1.0, 30.0], len(BOUNDS) - 1),
        "width_by_survey": 0 * values["width_by_survey"],
    }
    survey = model.joint.by_survey(as_tensors(values), as_tensors(dict(model.problem.data)))
    assert np.exp(survey["log_width"][0]) == pytest.approx(np.resize([5, 30], len(BOUNDS) - 1), rel=0.001)
