"""The verdict: conflict with a prior, pooled misfit and impossible values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

from tfp_salmonid import Model, Parameter, Study, load
from tfp_salmonid.app.cli import app
from tfp_salmonid.backend import tfd
from tfp_salmonid.formulas.priors import parse_prior
from tfp_salmonid.guard import limits, misfit
from tfp_salmonid.guard.sensitivity import Sensitivity

PEERS = {
    "normal(2, 3)": stats.norm(2, 3),
    "lognormal(2, 0.5)": stats.lognorm(0.5, scale=2),
    "halfnormal(3)": stats.halfnorm(scale=3),
    "gamma(0.6, 3.5)": stats.gamma(0.6, scale=1 / 3.5),
    "beta(7, 4)": stats.beta(7, 4),
    "uniform(1, 5)": stats.uniform(1, 4),
}


@given(st.sampled_from(list(PEERS)), st.floats(-4, 4))
def test_a_prior_scores_its_values_as_a_standard_normal(text, z):
    value = PEERS[text].ppf(stats.norm.cdf(z))
    assert parse_prior(text, "").scores(np.array([[value]])).item() == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize(("datum", "sd"), [(1.0, 1.0), (-8.0, 0.5), (4.0, 0.05)])
def test_power_scaling_matches_the_exact_posterior(datum, sd):
    def posterior(power):
        precision = power + sd**-2
        return datum * sd**-2 / precision, precision**-0.5

    (mean, spread), (moved, narrower) = posterior(1), posterior(1.001)
    draws = (mean + spread * stats.norm.ppf((np.arange(4000) + 0.5) / 4000))[:, None]
    shift, share = Sensitivity({"x": (parse_prior("normal(0, 1)", ""), draws)}).of(draws - 100, np.arange(1))
    assert shift.item() == pytest.approx((moved - mean) / spread / 0.001, rel=0.01)
    assert share.item() == pytest.approx((1 - (narrower / spread) ** 2) / 0.001, rel=0.01)


@pytest.mark.parametrize(
    ("excess", "surveys", "is_found", "matters"), [(0, 400, 0, 0), (0.05, 4000, 1, 0), (0.6, 40, 1, 1)]
)
def test_a_misfit_in_every_survey_adds_up_and_counts_only_if_it_is_large(excess, surveys, is_found, matters):
    rng, expected = np.random.default_rng(0), np.array([60.0, 24, 10])
    units, passes = pd.DataFrame({"site": np.arange(surveys) % 20}), {"pass": [1, 2, 3]}
    observed = rng.poisson(expected + excess * np.array([0, -10, 10]), (surveys, 3))
    table = misfit.pooled_checks(
        units, {"catch": (passes, observed)}, {"catch": (passes, rng.poisson(expected, (100, surveys, 3)))}
    )
    assert set(table.loc[table["beyond_chance"], "pooled_by"]) == ({"pass"} if is_found else set())
    (finding,) = misfit.findings(table, {"abundance": 0.08}, {}, "")
    assert finding.affected == ("abundance",) * matters


@pytest.mark.parametrize(
    ("quantity", "unit", "interval", "is_possible"),
    [
        ("emergence_length", "mm", (80, 98), False),
        ("emergence_length", "mm", (40, 60), True),
        ("density", "fish/m2", (300, 500), False),
        ("density", "fish per site", (300, 500), True),
        ("anything", "", (np.nan, np.nan), False),
    ],
)
def test_a_value_is_impossible_if_all_of_its_interval_is(quantity, unit, interval, is_possible):
    row = {"quantity": quantity, "term": None, "site": "A", "mean": np.mean(interval), "unit": unit}
    (finding,) = limits.findings(pd.DataFrame([row | dict(zip(("lower", "upper"), interval, strict=True))]), ("a",), "")
    assert finding.affected == ("a",) * (not is_possible)


def test_a_prior_that_the_passes_contradict_gives_no_and_exit_3(tmp_path, no_figures):
    catch = pd.DataFrame({"site": "A", "date": "2020-09-01", "pass": [1, 2, 3], "count": [400, 80, 16]})
    catch.to_csv(tmp_path / "fish.csv", index=False)
    config = 'model = "removal"\n[data]\nfish = "fish.csv"\n[priors]\ntypical_capture = "beta(200, 600)"\n'
    (tmp_path / "study.toml").write_text(config + "[options]\ncapture_decline = false\n")
    arguments = ["fit", tmp_path / "study.toml", "--method", "advi", "--out", tmp_path / "out", "--quiet"]
    result, run = CliRunner().invoke(app, list(map(str, arguments))), load(tmp_path / "out")
    assert result.exit_code == 3 and set(run.estimates["diagnostics"]) == {"FAILED"}
    assert any("typical_capture comes out" in text and "abundance" in text for text in run.info["failures"])
    page = run.report()
    assert "No. The model does not suit these data" in page and "Computation: failed" not in page


def test_passes_in_the_wrong_order_get_no():
    surveys = [(site, f"{year}-09-01") for site in "ABCD" for year in range(2015, 2020)]
    fish = pd.DataFrame(
        [(*survey, number, count) for survey in surveys for number, count in enumerate((180, 29, 72), 1)],
        columns=["site", "date", "pass", "count"],
    )
    run = Study({"model": "removal"}, fish=fish).fit(method="advi", progress=False)
    assert any("by pass" in text and "abundance" in text for text in run.info["failures"])


class Weights(Model):
    """One mean for every year."""

    tables = {"fish": {"year": "count", "weight_g": "number"}}  # noqa: RUF012

    def parameters(self):
        return [Parameter("usual", "lognormal(50, 1)"), Parameter("sd", "lognormal(10, 1)")]

    def likelihood(self, values, data):
        return {"weight_g": tfd.Normal(values["usual"], values["sd"])}


@pytest.mark.parametrize("swing", [0, 15])
def test_a_users_model_that_ignores_good_and_bad_years_gets_no(swing):
    year = np.repeat(np.arange(2001, 2007), 100)
    fish = pd.DataFrame({"year": year, "weight_g": np.random.default_rng(0).normal(60 + swing * (-1) ** year, 8)})
    run = Study({}, model=Weights, fish=fish).fit(method="advi", progress=False)
    assert run.passed == (not swing)
    assert all("by year" in text for text in run.info["failures"])
