"""A whole run of the cohort model, against its truth. The tests share one study, so that its model compiles once."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tfp_salmonid
from tfp_salmonid import Study

SETTINGS = {
    "model": "cohort",
    "options": {"ages": 3},
    "screen": {"growth": ["flow"], "recruitment": ["noise"]},
    "simulate": {
        "sites": 3,
        "years": 8,
        "passes": 3,
        "effects": {"growth:flow": 0.2},
        "truth": {"typical_recruitment": 0.2, "growth_sd_site_year": 0.06, "recruitment_sd_site_year": 0.5},
    },
}
NAMES = {"S1": "<script>alert(1)</script>", "S2": "=1+1", "S3": r"NA $\x$ å"}


@pytest.fixture(scope="module")
def study_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    for name, table in tfp_salmonid.simulate(SETTINGS, folder, seed=7).items():
        table.assign(site=table["site"].map(NAMES)).to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def finished(study_folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tfp_salmonid.app.workflow._PREVIEW_SECONDS", 0)
        return Study(study_folder / "config.toml").run(study_folder / "run", seed=1, progress=False)


def test_the_run_passes_and_screening_finds_the_real_effect(finished):
    assert finished.passed
    assert finished.estimates["r_hat"].max() <= finished.info["max_r_hat"] <= 1.01
    assert finished.estimates["ess"].min() >= finished.info["min_ess"] >= 400
    screen = finished.screen.set_index("terms")
    assert len(screen) == 4
    assert screen.index[screen["recommended"]].tolist() == ["growth:flow"]
    # Later surveys also show a year's growth, so LOO gains far less from its covariate than the evidence does.
    assert screen.loc["none", "elpd_diff"] < -4
    assert screen.loc["none", "elbo"] < screen.loc["growth:flow", "elbo"] - 15
    np.testing.assert_allclose(screen["elpd_waic"], screen["elpd_loo"], atol=3)
    assert finished.estimates["term"].dropna().tolist() == ["growth:flow"]


def test_the_truth_is_recovered(finished, study_folder):
    truth = pd.read_csv(study_folder / "truth.csv").astype({"year": "Int64", "age": "Int64", "term": object})
    both = finished.estimates.merge(truth, on=["quantity", "term", "site", "year", "age"])
    covered = both["value"].between(both["lower"], both["upper"]).groupby(both["quantity"]).agg(["mean", "size"])
    for quantity in ("mean_length", "density", "abundance"):
        assert covered.loc[quantity, "size"] == 3 * 8 * 4
        assert covered.loc[quantity, "mean"] > 0.85
    young = both.query("quantity == 'mean_length' and age == 0")
    assert (young["mean"] - young["value"]).abs().mean() < 1.5
    assert both.query("quantity == 'effect'")["mean"].item() == pytest.approx(0.2, abs=0.05)


def test_abundance_is_never_below_the_catch(finished):
    total = finished.data["posterior"]["total_abundance"].min(["chain", "draw"]).to_numpy().ravel()
    caught = finished.tables["fitted_catch"].groupby(["site", "year"])["catch"].sum()
    assert (total >= caught.to_numpy()).all()


def test_predictive_p_values_are_uniform_when_the_model_is_true(finished):
    p = finished.tables["fitted_catch"].query("expected > 0.5")["p_value_randomised"]
    assert p.mean() == pytest.approx(0.5, abs=0.05)
    assert 0.02 < ((p < 0.05) | (p > 0.95)).mean() < 0.13
    np.testing.assert_allclose(finished.tables["fish_ages"].filter(like="age_").sum(axis="columns"), 1, atol=1e-3)


def test_the_folder_has_the_public_format(finished, study_folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    folder = study_folder / "run"
    info = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    assert (info["format_version"], info["status"], info["method"], info["seed"]) == (2, "ok", "hmc", 1)
    assert set(info["inputs"]) == {"fish", "surveys", "environment", "covariates"}
    estimates = pd.read_csv(folder / "estimates.csv")
    assert " ".join(estimates).startswith("quantity term site year age region mean median sd lower upper ess r_hat")
    wanted = "effect mean_length density abundance typical_survival survival_sd typical_recruitment recruitment_sd"
    assert {*wanted.split(), "growth_exponent"} <= set(estimates["quantity"])
    tags = EventAccumulator(str(folder / "tensorboard")).Reload().Tags()["tensors"]
    assert {"advi/elbo", "screen/elpd_loo", "warmup/step_size", "hmc/max_r_hat", "posterior/skew"} <= set(tags)
    assert {"hmc/running_r_hat", *(f"report/{path.stem}" for path in folder.glob("report_figures/*"))} <= set(tags)
    assert any(tag.startswith("fit_by_advi/") for tag in tags)


@pytest.mark.filterwarnings("ignore")
def test_arviz_reads_the_posterior(finished, study_folder):
    import arviz

    for data in (arviz.from_netcdf(study_folder / "run" / "posterior.nc"), finished.to_arviz()):
        assert data.posterior["mean_length"].dims == ("chain", "draw", "site", "year", "age")
        assert data.log_likelihood["catch"].sizes["survey"] == data.observed_data["catch"].sizes["survey"] == 24
        assert arviz.rhat(data, var_names=["growth_exponent"])["growth_exponent"].item() <= 1.01


def test_site_names_stay_text(finished, study_folder):
    page = (study_folder / "run" / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    for path in (study_folder / "run").rglob("*.csv"):
        assert not re.search(r"(^|,)=", path.read_text(encoding="utf-8"), re.MULTILINE), path


def test_a_moved_run_opens_whole(finished, study_folder, tmp_path):
    loaded = tfp_salmonid.load(shutil.copytree(study_folder / "run", tmp_path / "moved"))
    assert set(loaded.estimates["site"].dropna()) == set(NAMES.values())
    np.testing.assert_allclose(loaded.estimates["mean"], finished.estimates["mean"], rtol=1e-6)
    assert loaded.data.equals(finished.data)
    figures = list((tmp_path / "moved" / "report_figures").iterdir())
    assert loaded.report().count("<img") == finished.report().count("<img") == len(figures) > 9


@pytest.mark.usefixtures("no_figures")
def test_advi_is_close_to_hmc_and_says_that_it_is_approximate(finished, study_folder, salmonid, tmp_path):
    status, output = salmonid("screen", study_folder / "config.toml", "--out", tmp_path, "--seed", 1)
    quick, exact = tfp_salmonid.load(tmp_path), finished.estimates
    assert status == 0
    assert "approximate" in output
    assert set(quick.estimates["diagnostics"]) == {"approximate"}
    np.testing.assert_allclose(quick.screen["elbo"], finished.screen["elbo"], rtol=1e-8)
    lengths = exact["quantity"] == "mean_length"
    assert ((quick.estimates["mean"] - exact["mean"]).abs() / exact["sd"])[lengths].median() < 0.25
    assert (quick.estimates["sd"] / exact["sd"])[lengths].median() == pytest.approx(1, abs=0.2)


def test_the_effect_curve_is_in_natural_units(finished, study_folder):
    curve = finished.tables["effect_curves"]
    flow = pd.read_csv(study_folder / "covariates.csv").query("year >= 2001")["flow"]
    assert curve["value"].iloc[[0, -1]].tolist() == pytest.approx([flow.min(), flow.max()])
    slope = np.polyfit(curve["value"], np.log(curve["mean"]), 1)[0] * flow.std(ddof=0)
    assert slope == pytest.approx(finished.estimates.query("quantity == 'effect'")["mean"].item(), abs=0.01)


def test_an_awkward_study_fits_from_dataframes():
    """One site, no areas, a missing year, one-pass years, unmeasured fish, some ages, a temperature gap, clumping."""
    options = {"ages": 3, "counts": "negative_binomial"}
    plan = SETTINGS["simulate"] | {"sites": 1, "years": 10, "aged_share": 0.1, "effects": {}}
    made = tfp_salmonid.simulate({"model": "cohort", "options": options, "simulate": plan}, seed=3)
    fish, year = made["fish"].astype({"length_mm": float}), made["fish"]["date"].dt.year
    fish.loc[fish.index % 7 == 0, "length_mm"] = np.nan
    fish = fish[(year != 2005) & ~(year.isin([2002, 2008]) & (fish["pass"] > 1))]
    environment = made["environment"].drop(columns="site").query("date >= '2001' and not '2003-05' < date < '2003-08'")
    run = Study({"model": "cohort", "options": options}, fish=fish, environment=environment).fit(
        method="advi", progress=False
    )
    both = run.estimates.merge(made["truth"], on=["quantity", "site", "year", "age"], suffixes=("", "_true"))
    assert run.passed
    assert set(both.query("quantity == 'density' and year == 2005")["remark"].str[:12]) == {"not surveyed"}
    for quantity, count in (("mean_length", 40), ("abundance", 36)):
        rows = both[both["quantity"] == quantity]
        assert len(rows) == count
        # One site's errors move together, so their sizes say more than the share of intervals that hold.
        errors = (rows["mean"] - rows["value"]).abs() / rows["sd"]
        assert errors.median() < 1.3
        assert errors.max() < 4


def test_simulate_is_quiet_and_seeded(study_folder, tmp_path):
    command = [
        sys.executable,
        "-m",
        "tfp_salmonid",
        "simulate",
        study_folder / "config.toml",
        "--out",
        tmp_path,
        "--seed",
        "7",
    ]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stderr == ""
    ours, theirs = (pd.read_csv(folder / "fish.csv").drop(columns="site") for folder in (study_folder, tmp_path))
    pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parents[1].glob("saved_runs/format_*")), ids=lambda path: path.name
)
def test_a_run_saved_by_a_release_still_opens(folder):
    run = tfp_salmonid.load(folder)
    saved = run.estimates.query("quantity == 'growth_exponent'")["mean"].item()
    assert run.data["posterior"]["growth_exponent"].mean().item() == pytest.approx(saved, rel=1e-5)
    assert run.screen["recommended"].sum() == 1
    assert "Length histograms" in run.report()


@pytest.mark.slow
def test_a_cohort_that_is_read_as_too_old_is_marked_unresolved():
    """At this seed ADVI reads a strong cohort from before the first survey as a year too old."""
    plan = {"sites": 3, "years": 12, "effects": {"growth:density": -0.15}}
    config = {"model": "cohort", "screen": {"growth": ["density"], "survival": ["density", "mean_length"]}}
    tables = tfp_salmonid.simulate(config | {"simulate": plan}, seed=2)
    truth = tables.pop("truth").query("quantity == 'mean_length'")
    run = Study(config, **tables).screen(progress=False)
    keys = ["quantity", "site", "year", "age"]
    both = run.estimates.merge(truth[[*keys, "value"]], on=keys)
    resolved = both[~both["remark"].fillna("").str.contains("unresolved")]
    assert {0, 1} <= set(resolved["age"])
    assert ((resolved["mean"] - resolved["value"]).abs() / resolved["sd"]).max() < 3.5
    assert run.info["screening"]["recommended"] == "growth:density"
