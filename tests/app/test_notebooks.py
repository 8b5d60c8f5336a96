"""The notebooks of simulated fish, at reduced size; and the reports of their fits, which cover every model."""

import html
import json
import os
import re
import signal
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from notebook_folder import work_in
from scipy import special
from tensorboard import manager

import tfp_salmonid
from tfp_salmonid.age_structure.findings.growth_figures import site_growth
from tfp_salmonid.app.registry import model_named
from tfp_salmonid.report.page import report_text
from tfp_salmonid.report.text import Estimate
from tfp_salmonid.results.run import save

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
# Screening and length_at_age share a study, so that it compiles once.
SIZES = {
    "biphasic": {"fish": 250, "years": 16},
    "length_at_age": {"sites": 4, "years": 10, "fish": 3000},
    "screening": {"sites": 4, "years": 10, "fish": 3000},
    "cohort": {"sites": 3, "years": 8},
    "plain_tfp": {"sites": 2, "years": 6},
    "removal": {"sites": 3, "years": 1},
    "tagging": {"sites": 2, "years": 4, "fish": 900},
    "integrated": {"sites": 1, "years": 6, "area_m2": 600},
}
FIGURES = {
    "cohort": [
        "Cohort decline",
        "How the model divides variation in growth",
        "Growth rate against site covariates",
        "Each fish's age",
    ],
    "removal": ["Estimates by survey", "Biomass by length", "Depletion", "Predictive checks"],
    "length_at_age": ["Length at age by year", "Fit against data", "Effects by life stage", "Marginal effects"],
    "biphasic": ["Growth by year", "Variation between fish and between years", "Residuals"],
    "tagging": ["Movement", "What survival responds to", "Sensitivity of annual survival to flow", "Predictive check"],
    "integrated": ["Immigration by year", "Growth through the seasons", "What each source contributes"],
}
NAMES = {"S1": r"<b>$\x$", "S2": "=1+1"}


def cells(name):
    folder = NOTEBOOKS if name == "plain_tfp" else NOTEBOOKS / "simulated"
    return json.loads((folder / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]


def served_tags(port):
    """What the notebook's TensorBoard shows, once it has read the run."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(60):
        with direct.open(f"http://127.0.0.1:{port}/data/plugin/scalars/tags", timeout=30) as answer:
            if tags := json.load(answer).get("tensorboard"):
                return set(tags)
        time.sleep(0.5)
    return set()


def execute(name, folder):
    """Run the code cells, with awkward names for the simulated sites and fish. Returns the notebook's variables."""
    simulate, names = tfp_salmonid.simulate, {key: NAMES for key in ("site", "to")} | {"fish": {"F001": "=1+1"}}

    def renamed(*arguments, **settings):
        return {kind: table.replace(names) for kind, table in simulate(*arguments, **settings).items()}

    def boards():
        return [board for board in manager.get_all() if board.logdir == str(folder)]

    variables = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tfp_salmonid, "simulate", renamed)
        work_in(folder, patch)
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        patch.setenv("MPLBACKEND", "agg")
        try:
            for cell in cells(name):
                if cell["cell_type"] == "code":
                    exec(compile("".join(cell["source"]), f"{name}.ipynb, {cell['id']}", "exec"), variables)
                if "parameters" in cell["metadata"].get("tags", []):
                    variables |= {"SIZE": SIZES[name], "QUICK": True}
            variables["served"] = [served_tags(board.port) for board in boards()]
        finally:
            for board in boards():
                os.kill(board.pid, signal.SIGTERM)
    return variables


@pytest.fixture(scope="module")
def notebook(tmp_path_factory):
    done = {}

    def once(name):
        if name not in done:
            done[name] = execute(name, tmp_path_factory.mktemp(name))
        return done[name]

    return once


def test_every_notebook_is_run_and_none_stores_output():
    assert {path.stem for path in NOTEBOOKS.glob("simulated/*.ipynb")} == set(SIZES) - {"plain_tfp"}
    assert not any(cell.get("outputs") or cell.get("execution_count") for name in SIZES for cell in cells(name))


@pytest.mark.parametrize("name", SIZES)
def test_a_notebook_recovers_its_truth(notebook, name):
    run, compared = notebook(name)["run"], notebook(name)["compared"]
    assert run.passed and len(compared) >= 2
    assert ((compared["mean"] - compared["value"]).abs() < 4 * compared["sd"]).all()


def test_plain_tfp_agrees_with_our_fit(notebook):
    found = notebook("plain_tfp")["agreement"]
    assert ((found["tfp.mcmc"] - found["package"]).abs() < 0.15 * found["posterior sd"]).all()
    assert ((found["tfp.vi"] - found["package"]).abs() < 0.4 * found["posterior sd"]).all()


def test_a_changed_growth_law_is_short_and_never_passes_for_ours(notebook, tmp_path):
    (law,) = (cell["source"] for cell in cells("plain_tfp") if cell["source"][0].startswith("class Logistic"))
    run, model = notebook("plain_tfp")["run"], notebook("plain_tfp")["LogisticCohort"]
    assert len(law) < 20 and "growth_exponent" not in run.data["posterior"]
    save(run, tmp_path)
    assert "We used LogisticCohort, which changes part of it" in tfp_salmonid.load(tmp_path).report()
    with pytest.raises(tfp_salmonid.InputError, match="needs the code of the model 'LogisticCohort'"):
        tfp_salmonid.predict(tmp_path)
    again = tfp_salmonid.predict(tfp_salmonid.load(tmp_path, model=model), years=1).summary
    np.testing.assert_allclose(again["median"], notebook("plain_tfp")["forecast"].summary["median"], rtol=1e-3)


def test_tensorboard_shows_the_fit(notebook):
    (tags,) = notebook("cohort")["served"]
    assert "advi/elbo" in tags


def account(run):
    return report_text(run, model_named(run.info["model"]))


def told(draws, unit, centre=np.mean):
    return Estimate(centre(draws).item(), *np.percentile(draws, [2.5, 97.5])).text(unit)


@pytest.mark.parametrize("name", FIGURES)
def test_a_report_has_its_figures_and_keeps_names_as_text(notebook, name, tmp_path):
    run, folder = notebook(name)["run"], notebook(name)["out"]
    pages = (folder / "report.html").read_text(encoding="utf-8"), tfp_salmonid.load(folder).report(tmp_path)
    for page, place in zip(pages, (folder, tmp_path), strict=True):
        assert set(FIGURES[name]) <= set(re.findall(r"<h3>(.*?)</h3>", html.unescape(page)))
        assert page.count("<img") == len(list((place / "report_figures").glob("*.png")))
        assert "<b>" not in page and not re.search(
            r"\b(nan|None|season \d\.0)\b", re.sub(r'src=".*?"|<code>.*?</code>', "", page)
        )
    for path in folder.rglob("*.csv"):
        assert not re.search(r'(^|,)"?=', path.read_text(encoding="utf-8"), re.MULTILINE), path
    assert all(check.passed for check in account(run).checks) and account(run).checks


def test_cohort_effects_and_site_means(notebook):
    run, tables = notebook("cohort")["run"], notebook("cohort")["tables"]
    posterior, change = run.data["posterior"], run.tables["effect_changes"].set_index("covariate").loc["flow"]
    flow = tables["covariates"].merge(run.tables["fitted_catch"][["site", "year"]].drop_duplicates())
    sds = (change["end"] - change["start"]) / flow["flow"].std(ddof=0)
    percent = 100 * np.expm1(sds * posterior["effect"].sel(term="growth:flow"))
    assert (
        f"rises by {told(percent, '%', np.median)}" in dict(account(run).answers)["Effect of flow on the growth rate"]
    )
    means = run.tables["site_covariates"].query("covariate == 'flow'").set_index("site")["site_mean"]
    np.testing.assert_allclose(means, flow.groupby("site")["flow"].mean()[means.index])
    yearly = run.estimates.query("quantity == 'growth_rate'").groupby("site")["mean"].mean()
    np.testing.assert_allclose(site_growth(run)["mean"][yearly.index], yearly, rtol=1e-5)


def test_a_driver_of_length_is_told_in_mm(notebook):
    run, tables = notebook("length_at_age")["run"], notebook("length_at_age")["tables"]
    posterior, change = run.data["posterior"], run.tables["effect_changes"].set_index("rate").loc["adult"]
    flow = tables["covariates"].merge(run.tables["fitted_lengths"][["site", "year"]].drop_duplicates())["flow"]
    sds = (change[["start", "end"]].to_numpy(float) - flow.mean()) / flow.std(ddof=0)
    increment = posterior["typical_length"].sel(age=2) - posterior["typical_length"].sel(age=1)
    before, after = (increment * np.exp(posterior["effect"].sel(term="adult:flow") * sd) for sd in sds)
    assert told(after - before, "mm") in dict(account(run).answers)["Effect of flow on length at age 2"]


def test_biphasic_answers(notebook):
    run = notebook("biphasic")["run"]
    posterior, found = run.data["posterior"], dict(account(run).answers)
    for spawning in (0, 1):
        power, share = posterior["lake_shape"], 1 - np.exp(-posterior["lake_k"].sel(spawning=spawning))
        growth = (400**power + (posterior["l_inf"] ** power - 400**power) * share) ** (1 / power) - 400
        assert told(growth, "mm") in found["Lake or sea"]
    males = 100 * np.expm1(posterior["effect"].sel(term="lake:sex[male]"))
    assert told(males, "%", np.median) in found["Effect of sex on the lake's growth rate k"]
    assert "The line is the trend" in (notebook("biphasic")["out"] / "report.html").read_text(encoding="utf-8")


def test_the_removal_table_has_each_surveys_catch_and_abundance(notebook):
    run, fish = notebook("removal")["run"], notebook("removal")["tables"]["fish"]
    table, classical = account(run).tables
    assert "Carle" in " ".join(classical.cells.columns)
    shown, numbers = table.cells.set_index("site"), run.estimates.query("quantity == 'abundance'").set_index("site")
    assert shown["caught"].astype(int).to_dict() == fish.groupby("site").size().to_dict()
    for site, row in numbers.iterrows():
        assert shown.loc[site, "fish present"] == f"{row['mean']:,.0f} ({row['lower']:,.0f} to {row['upper']:,.0f})"


def test_tagging_answers(notebook):
    run = notebook("tagging")["run"]
    posterior, changes = run.data["posterior"], run.tables["effect_changes"].set_index(["covariate", "series"])
    season = account(run).tables[0].cells.set_index(["stage", "season"]).loc[("older fish", "2")]
    assert season["survival (%)"] == told(100 * posterior["survival"].sel(stage="older")[:, :, 1].mean("site"), "")
    # These changes are from a part of the draws.
    effect = posterior["effect"].mean(["chain", "draw"])
    assert changes.loc[("temperature", "season 2"), "mean"] == pytest.approx(
        effect.sel(term="growth:temperature").item(), rel=0.03
    )
    odds = special.logit(changes.loc[("flow", "season 2"), ["before", "after"]].astype(float))
    assert odds["after"] - odds["before"] == pytest.approx(effect.sel(term="survival:flow").item(), rel=0.05)
