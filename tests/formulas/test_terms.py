"""Each kind of term against a calculation by hand, in the fit and in new years and places."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import tfp_salmonid
from tfp_salmonid import InputError, Study, check_model
from tfp_salmonid.backend import as_tensors, uncompiled
from tfp_salmonid.formulas.grid import Grid
from tfp_salmonid.formulas.parse import parse_formula
from tfp_salmonid.formulas.priors import Priors
from tfp_salmonid.formulas.rate import Rate
from tfp_salmonid.formulas.submodel import Submodel
from tfp_salmonid.formulas.terms.random import NewCells

SITES, YEARS = list("ABCD"), list(range(2001, 2011))
RNG = np.random.default_rng(0)
CELLS = pd.MultiIndex.from_product([SITES, YEARS], names=["site", "year"]).to_frame(index=False)
CELLS = CELLS.assign(x=RNG.normal(10, 2, 40), z=RNG.uniform(0, 5, 40), x_sd=RNG.uniform(0.5, 1.5, 40))
CELLS["gappy"] = CELLS["x"].mask(CELLS.index % 9 == 4)
CELLS["yearly"] = CELLS["year"].map(dict(zip(YEARS, RNG.normal(size=10), strict=True))).mask(CELLS["year"] == 2004)


def rate_of(formula, candidates=(), **more):
    grid = Grid({"site": SITES, "year": YEARS}, CELLS, np.ones(40, bool), "cells")
    return Rate(Submodel("r", "1", "identity", "normal(0, 1)"), formula, candidates, grid, Priors({}), [], **more)


def drawn(rate, count=3, **given):
    rng = np.random.default_rng(1)
    found = {
        v.name: rng.uniform(0.2, 0.9, (count, *v.shape))
        if np.isfinite(v.support[0])
        else rng.normal(size=(count, *v.shape))
        for v in rate.predictor.variables
    }
    return found | {name: np.broadcast_to(value, found[name].shape).astype(float) for name, value in given.items()}


def fitted(rate, values):
    return np.broadcast_to(rate.predictor.value(*as_tensors((values, rate.arrays))), (len(values["typical_r"]), 4, 10))


def anew(rate, values, cells):
    new = NewCells(cells, values, len(values["typical_r"]), lambda purpose: np.random.default_rng(len(purpose)))
    return rate.anew((), new)[None]


OWN = {name: CELLS[name].to_numpy(object if name == "site" else None).reshape(1, 4, 10) for name in CELLS}
TERMS = [
    *("x", "poly(z, 2)", "(x | site)", "(1 | site:year)", "s(year)", "trend(year, site)", "ar1(year)"),
    *("ar1(year, site)", "s(z)", "s(log(x))", "me(x, x_sd) * z", "gappy", "yearly:z"),
]


@settings(max_examples=25)
@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True))
def test_a_prediction_of_the_studys_own_cells_is_the_fit(terms):
    rate = rate_of(" + ".join(terms))
    np.testing.assert_allclose(anew(rate, values := drawn(rate), OWN), fitted(rate, values), atol=1e-9)
    assert rate_of(rate.formula().replace("(x |", "(0 + x |")).formula() == rate.formula()


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.85])
def test_ar1_is_its_recursion(correlation):
    rate = rate_of("ar1(year, site)")
    values = drawn(rate, typical_r=0, r_correlation_year_site=correlation)
    by_hand = values["r_by_ar1_site_year"].copy()
    for year in range(1, 10):
        by_hand[..., year] = correlation * by_hand[..., year - 1] + np.sqrt(1 - correlation**2) * by_hand[..., year]
    np.testing.assert_allclose(fitted(rate, values), by_hand, atol=1e-5)


def test_ar1_fades_in_a_forecast_and_starts_afresh_at_a_new_site():
    rate = rate_of("ar1(year, site)")
    values = drawn(rate, 6000, typical_r=0, r_correlation_year_site=0.7, r_sd_ar1_site_year=0.5, r_by_ar1_site_year=1)
    found = anew(
        rate, values, {"site": np.array([[["A"], ["new"]]], object), "year": np.arange(2010, 2040)[None, None]}
    )
    assert found[:, 0, :4].mean(axis=0) == pytest.approx(found[0, 0, 0] * 0.7 ** np.arange(4), abs=0.03)
    assert found[:, 0, 1].std() == pytest.approx(0.5 * np.sqrt(1 - 0.49), rel=0.05)
    assert found[:, :, -1].std(axis=0) == pytest.approx(0.5, rel=0.05)
    assert np.corrcoef(found[:, 1, :2].T)[0, 1] == pytest.approx(0.7, abs=0.03)


def test_a_splines_weights_measure_its_roughness():
    rate, z = rate_of("s(z)"), np.linspace(-3, 8, 4401)
    values = drawn(rate, 4, typical_r=0, r_effect=0)
    curve = anew(rate, values, {"z": z[None], "year": np.array([[2001]])})
    bend = np.diff(curve, 2) / np.diff(z)[0] ** 2
    ratio = integrate.trapezoid(bend**2, z[1:-1]) / np.sum(values["r_by_spline_z"] ** 2, axis=1)
    assert ratio == pytest.approx(ratio[0], rel=1e-3)
    assert np.abs(bend[:, (z[1:-1] < -0.1) | (z[1:-1] > 5.1)]).max() < 1e-6
    assert np.polyfit(CELLS["z"], fitted(rate, values).reshape(4, -1).T, 1) == pytest.approx(0, abs=1e-9)


def test_true_values_follow_from_bayes_rule():
    rate, scale = rate_of("me(x, x_sd)"), CELLS["x"].std(ddof=0)
    noise = np.random.default_rng(0).normal(0, 0.8, (20_000, 4, 10))
    values = drawn(rate, 20_000, typical_r=0, r_effect=1, r_sd_true_x=0.8, r_by_true_x=noise)
    true, x, error = np.linspace(-5, 5, 2001), (CELLS["x"][7] - CELLS["x"].mean()) / scale, CELLS["x_sd"][7] / scale
    weights = stats.norm.pdf(true, 0, 0.8) * stats.norm.pdf(x, true, error)
    mean, found = np.average(true, weights=weights), fitted(rate, values)[:, 0, 7]
    assert (found.mean(), found.var()) == pytest.approx(
        (mean, np.average((true - mean) ** 2, weights=weights)), abs=0.01
    )


def test_a_gap_has_one_unknown_value_for_all_who_share_it():
    rate = rate_of("yearly")
    values = drawn(rate, typical_r=0, r_effect=2)
    assert rate.random.popitem()[1].variable.shape == (1,)
    np.testing.assert_allclose(fitted(rate, values)[:, :, 3], 2 * values["r_by_true_yearly"].repeat(4, 1), rtol=1e-6)
    assert not rate_of("yearly", imputes=False).random and not rate_of("x").random


def test_a_candidates_smooth_and_gaps_leave_with_it():
    rate = rate_of("1", ["s(z)", "gappy"])
    assert not rate.effects_on(()) and not rate.effects_on({"r:s(z)"})
    assert rate.formula({"r:z", "r:s(z)", "r:gappy"}) == "1 + z + gappy + s(z)"
    np.testing.assert_allclose(fitted(rate, drawn(rate, typical_r=0)), 0)


@pytest.mark.parametrize(
    "text",
    [
        "s(x, z)",
        "s(x):z",
        "s(factor(x))",
        "s()",
        "ar1(site)",
        "ar1(year, year)",
        "me(x)",
        "me(x, -1)",
        "log(me(x, 1))",
        "lag(x, 0)",
        "lag(x, -1)",
        "lag(log(x), 1)",
        "(s(x) | site)",
    ],
)
def test_other_forms_are_refused(text):
    with pytest.raises(InputError, match=r"formulas\.r: cannot"):
        parse_formula(text, "formulas.r")


def counts():
    rng, rain = np.random.default_rng(2), np.random.default_rng(3).normal(size=13).round(2)
    yearly = pd.DataFrame({"year": range(1999, 2012), "rain": rain})
    surveys = CELLS[["site", "year", "z"]].assign(date=CELLS["year"].astype(str) + "-09-14", passes=3, area_m2=300)
    number = 200 * np.exp(0.4 * rain[CELLS["year"] - 2000] - 0.25 * (CELLS["z"] - 2.5) ** 2)
    fish = pd.concat(
        surveys[["site", "date"]].assign(**{"pass": n + 1}, count=rng.poisson(number * 0.6 * 0.4**n)) for n in range(3)
    )
    return {"fish": fish, "surveys": surveys, "covariates": yearly}


def test_a_lag_and_a_smooth_are_found_drawn_and_predicted(tmp_path):
    config = {"model": "removal", "formulas": {"density": "lag(rain, 1) + s(z) + ar1(year)", "capture": "1"}}
    tables = counts()
    run = Study(config, **tables).fit(tmp_path, method="advi", progress=False)
    scale = tables["covariates"]["rain"][1:11].std(ddof=0)
    assert run.table("effect").set_index("term")["mean"]["density:lag(rain, 1)"] / scale == pytest.approx(0.4, abs=0.06)
    curve = run.tables["effect_curves"].query("covariate == 'z'")
    off = np.log(curve["mean"]) + 0.25 * (curve["value"] - 2.5) ** 2
    assert np.ptp(off) < 0.2 and "density_correlation_year" in set(run.estimates["quantity"])
    found = tfp_salmonid.predict(tmp_path, years=2, changes={"rain": 1}).table.query("quantity == 'expected_density'")
    means = found.groupby(["year", "case"])["mean"].mean().unstack()
    assert np.log(means["scenario"] / means["baseline"]).tolist() == pytest.approx([0, 0.4], abs=0.07)


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        pytest.param("cohort", "survival", marks=pytest.mark.slow),
        pytest.param("integrated", "recruitment", marks=pytest.mark.slow),
        ("length_at_age", "juvenile"),
        pytest.param("tagging", "survival", marks=pytest.mark.slow),
        ("biphasic", "river"),
    ],
)
def test_every_model_takes_the_terms(model, rate):
    config = {
        "model": model,
        "formulas": {rate: "a + b + c"},
        "simulate": {"sites": 3, "years": 8, "fish": 150, "seasons": 1},
    }
    tables = tfp_salmonid.simulate(config)
    del tables["truth"]
    tables["covariates"] = tables["covariates"].assign(a=lambda table: table["a"].mask(table["year"] == 2005))
    config["formulas"][rate] = f"a + me(b, 0.5) + s(c) + lag(c, 1) + ar1(year{', site' * (model != 'biphasic')})"
    study = Study(config, **tables)
    assert len(study._design.rates[rate].random) >= 4
    with uncompiled():
        assert "blocks" in check_model(study)["test"].tolist()
    assert np.isfinite(study.check_priors().table["mean"]).any()


def test_years_that_do_not_differ_need_no_restart():
    """Their correlation can then be anything, and their sd near zero."""
    rng = np.random.default_rng(0)
    surveys = pd.MultiIndex.from_product([list("ABCD"), [f"{year}-08-15" for year in range(2000, 2020)]])
    surveys = surveys.to_frame(index=False, name=["site", "date"]).assign(passes=2, area_m2=100)
    present = rng.poisson(50 * rng.lognormal(0, 0.3, len(surveys)))
    first = rng.binomial(present, 0.6)
    catches = enumerate([first, rng.binomial(present - first, 0.6)], 1)
    fish = pd.concat(surveys[["site", "date"]].assign(count=catch, **{"pass": number}) for number, catch in catches)
    info = Study({"model": "removal"}, fish=fish, surveys=surveys).fit(progress=False).info
    assert "ar1(year)" in info["formulas"]["density"]
    assert (info["failures"], info["remedies"]) == ([], []) and info["transitions"] < 8000
