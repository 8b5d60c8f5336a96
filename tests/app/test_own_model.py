"""Models from outside the package: the tutorial's, and some that break the rules."""

import contextlib
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import tfp_salmonid
from tfp_salmonid import InputError, Model, ModelError, Parameter, Study, Submodel, check_model
from tfp_salmonid.backend import tf, tfd

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "notebooks" / "tag_growth.py"
TUTORIAL = (ROOT / "docs" / "own_model.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The names that the tutorial's code leaves, and the folder in which it ran."""
    folder, names = tmp_path_factory.mktemp("tutorial"), {}
    with pytest.MonkeyPatch.context() as patch, contextlib.chdir(folder):
        patch.syspath_prepend(SOURCE.parent)
        for block in re.findall(r"```python\n(.*?)```", TUTORIAL, re.DOTALL):
            exec(block, names)
    return names | {"folder": folder / "tag_growth_run"}


def test_the_tutorial_quotes_a_short_file():
    lines = [line.strip() for line in SOURCE.read_text().splitlines()]
    quoted = [
        line.strip() for block in re.findall(r"```py\n(.*?)```", TUTORIAL, re.DOTALL) for line in block.split("\n")
    ]
    redds = [line.strip() for line in SOURCE.with_name("redds.py").read_text().splitlines()]
    assert len(lines) < 50 and len(quoted) > 20 and set(quoted) <= {*lines, *redds}


def test_it_is_screened_fitted_saved_and_reported(tutorial):
    run, saved, folder = tutorial["run"], tutorial["saved"], tutorial["folder"]
    assert run.passed and run.info["method"] == "hmc" and len(run.screen) == 4
    assert run.info["screening"]["recommended"] == "k:flow"
    flow = tutorial["first"]["flow"].std(ddof=0)
    for quantity, truth in ("effect", 0.2 * flow), ("l_inf", 280), ("growth_sd", 6):
        assert saved.table(quantity)["lower"].item() < truth < saved.table(quantity)["upper"].item()
    gain = (run.draws("l_inf").iloc[:, 0] - 120) * (1 - np.exp(-run.draws("typical_k").iloc[:, 0]))
    assert saved.table("yearly_gain", length_mm=120)["mean"].item() == pytest.approx(gain.mean(), rel=1e-5)
    page = (folder / "report.html").read_text()
    assert "Diagnostics failed" not in page and "salmonid predict" not in page
    for words in "Von Bertalanffy growth from", "Effect of flow on k", "Fit to gain_mm: fine":
        assert words in page
    assert "hmc/max_r_hat" in str(EventAccumulator(str(folder / "tensorboard")).Reload().Tags())


def test_its_likelihood_is_the_one_that_it_states(tutorial):
    run, rows = tutorial["run"], tutorial["study"]._design.rows
    draw = {name: run.draws(name).iloc[7] for name in ("l_inf", "growth_sd", "measurement_sd", "typical_k", "effect")}
    flow = (rows["flow"] - rows["flow"].mean()) / rows["flow"].std(ddof=0)
    log_k = np.log(draw["typical_k"].item()) + draw["effect"].item() * flow.to_numpy()
    for name, dims in re.findall(r"(k_by_(site_year|site|year))'", str(list(run.data["posterior"].data_vars))):
        log_k += run.draws(name).iloc[7][rows[dims.split("_")].astype(str).agg(":".join, axis=1)].to_numpy()
    for name in "k_by_smooth_year", "k_by_trend_year":
        curves = tutorial["study"]._design.rates["k"].arrays[f"{name}_basis"]
        log_k += (run.draws(name).iloc[7].to_numpy() @ curves)[rows["year"] - 2010]
    mean = (draw["l_inf"].item() - rows["length_mm"]) * (1 - np.exp(-np.exp(log_k) * rows["years"]))
    sd = np.sqrt(draw["growth_sd"].item() ** 2 * rows["years"] + 2 * draw["measurement_sd"].item() ** 2)
    ours = run.data["log_likelihood"]["gain_mm"][0, 7]
    np.testing.assert_allclose(ours, stats.norm.logpdf(rows["gain_mm"], mean, sd), atol=1e-3)


def command(*arguments, path=None):
    code = f"import sys; sys.path += {[str(path)] if path else []}; from tfp_salmonid.app.cli import main; main()"
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)


def test_a_saved_run_needs_no_code(tutorial):
    assert command("report", tutorial["folder"]).returncode == 0
    assert "needs the code of the model 'tag_growth'" in command("predict", tutorial["folder"]).stderr


def test_it_predicts_its_own_equation(tutorial):
    run, rows = tutorial["run"], tutorial["study"]._design.rows
    table = tfp_salmonid.predict(run, changes={"flow": "+1"}).table.query("site == 'B' and year == 2012")
    table = table.set_index(["quantity", "case"])
    fitted = run.tables["fitted"][(rows["site"] == "B") & (rows["year"] == 2012)]
    assert table.loc[("mean_gain_mm", "baseline"), "mean"] == pytest.approx(fitted["median"].mean(), rel=0.02)
    ratio = table.loc[("k", "scenario"), "median"] / table.loc[("k", "baseline"), "median"]
    assert np.log(ratio) == pytest.approx(run.table("effect")["mean"].item() / rows["flow"].std(ddof=0), abs=0.01)


def test_its_saved_run_forecasts_with_more_doubt_at_a_new_site(tutorial, tmp_path):
    saved = tfp_salmonid.load(tutorial["folder"], model=tutorial["TagGrowth"])
    ours, theirs = (tfp_salmonid.predict(run, years=2, new_sites="F").table for run in (saved, tutorial["run"]))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)
    assert set(ours["year"]) == {2018, 2019} and set(ours["site"]) == set("ABCDEF")
    k = ours.query("quantity == 'k'")
    assert ((k["lower"] < 0.3) & (k["upper"] > 0.42)).all()

    class Changed(tutorial["TagGrowth"]):
        name = "tag_growth"

        def prepare(self, tables):
            return super().prepare(tables).eval("gain_mm = gain_mm / 10")

    with pytest.raises(InputError, match="do not give the gain_mm that was fitted"):
        tfp_salmonid.predict(tfp_salmonid.load(tutorial["folder"], model=Changed))


def test_its_priors_are_checked_against_its_data(tutorial):
    assert tutorial["priors"].warnings == []
    tables = {name: tutorial[name] for name in ("fish", "covariates")}
    narrow = Study({"priors": {"l_inf": "lognormal(30, 0.1)"}}, model=tutorial["TagGrowth"], **tables).check_priors()
    assert "hardly allow the mean_gain_mm" in narrow.warnings[0]


def test_its_simulation_is_fitted_back_from_its_files(tutorial, tmp_path):
    model, tables = tutorial["TagGrowth"], {name: tutorial[name] for name in ("fish", "covariates")}
    made = tfp_salmonid.simulate(tutorial["planned"], tmp_path, model=model, seed=1, **tables)
    study = Study(tmp_path / "config.toml", model=model)
    np.testing.assert_allclose(study._design.rows["gain_mm"], made["fish"]["gain_mm"], rtol=1e-4)
    run = study.fit(method="advi", progress=False)
    for quantity, truth in ("l_inf", 350), ("effect", 0.3):
        assert abs(run.table(quantity)["mean"].item() - truth) < 3 * run.table(quantity)["sd"].item() < truth


def test_an_installed_model_is_found_by_its_name(tutorial, tmp_path):
    (tmp_path / "tag_growth.py").write_text(SOURCE.read_text())
    (record := tmp_path / "mine-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[tfp_salmonid.models]\ntag_growth = tag_growth:TagGrowth\n")
    tutorial["fish"].rename(columns={"site": "River"}).to_csv(tmp_path / "fish.csv", index=False)
    config = tmp_path / "study.toml"
    drafted = command("init", "tag_growth", tmp_path / "fish.csv", "--out", config, path=tmp_path)
    assert drafted.returncode == 0 and "needs an edit" not in drafted.stdout, drafted
    assert 'columns.site = "River"' in config.read_text()
    assert "there is no model 'tag_growth'" in command("check", config).stderr


def test_a_run_resumes_only_under_the_same_code(tutorial, tmp_path):
    model, tables = tutorial["TagGrowth"], {name: tutorial[name] for name in ("fish", "covariates")}

    class Edited(model):
        name = model.name

        def likelihood(self, values, data):
            return super().likelihood(values | {"k": 2 * values["k"]}, data)

    before = (tutorial["folder"] / "estimates.csv").read_bytes()
    with pytest.raises(InputError, match="code has changed"):
        Study({"screen": {"k": ["flow", "cover"]}}, model=Edited, **tables).run(tutorial["folder"], resume=True)
    assert json.loads((tutorial["folder"] / "run.json").read_text())["status"] == "ok"
    tutorial["study"].run(tutorial["folder"], resume=True, progress=False)
    assert (tutorial["folder"] / "estimates.csv").read_bytes() == before


RNG = np.random.default_rng(0)
REDDS = pd.DataFrame({"site": np.repeat(list("ABCDEFGH"), 5), "gravel": RNG.normal(size=40)})
REDDS["redds"] = RNG.poisson(np.exp(2 + 0.5 * REDDS["gravel"] + RNG.normal(0, 0.4, 8).repeat(5)))


class Redds(Model):
    tables = {"fish": {"site": "text", "redds": "count"}}  # noqa: RUF012
    block = "site"

    def submodels(self):
        return [Submodel("rate", "1 + gravel + (1 | site)", "log", "lognormal(5, 2)")]

    def likelihood(self, values, data):
        return {"redds": tfd.Poisson(self.mean(values["rate"]))}

    def mean(self, rate):
        return rate


def redds(**changes):
    return Study({}, model=type("Changed", (Redds,), changes), fish=REDDS)


def test_blocks_change_no_result():
    apart, together = (redds(block=block) for block in ("site", None))
    assert apart._analysis.problem.unit_block.max() == 7 and together._analysis.problem.unit_block.max() == 0
    ours, theirs = (study.fit(method="advi", progress=False).table("effect") for study in (apart, together))
    np.testing.assert_allclose(ours[["mean", "sd"]], theirs[["mean", "sd"]], atol=0.01)
    assert ours["lower"].item() < 0.5 * REDDS["gravel"].std() < ours["upper"].item()


@pytest.mark.parametrize(
    ("changes", "failed"),
    [
        ({"mean": lambda _, rate: rate + tf.roll(rate, 1, -1)}, {"blocks", "units"}),
        ({"mean": lambda _, rate: rate + tf.roll(rate, 1, -1), "block": None, "has_unit_predictors": False}, set()),
        ({"mean": lambda _, rate: rate * tf.stop_gradient(rate)}, {"gradients"}),
        ({"mean": lambda _, rate: rate + tf.constant(1, tf.float64)}, {"float32"}),
        ({"mean": lambda _, rate: rate + tf.reduce_mean(rate), "block": None}, {"draws", "samples"}),
    ],
    ids=["neighbours", "declared neighbours", "gradient", "float64", "mixed draws"],
)
def test_check_model_names_each_breach(changes, failed):
    try:
        assert len(check_model(redds(**changes))) == 6 and not failed
    except ModelError as error:
        assert failed and set(re.findall(r"fails the test '(\w+)'", str(error))) == failed


def test_a_breach_stops_a_fit():
    with pytest.raises(ModelError, match="'blocks'"):
        redds(mean=lambda _, rate: rate + tf.roll(rate, 1, -1)).fit(progress=False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "cohort"}, "one of the package's own"),
        ({"tables": {"fish": ["site"]}}, "give each column its kind"),
        ({"tables": {"redds": {"site": "text"}}}, "needs 'fish'"),
        ({"tables": {"fish": {"redds": "date"}}}, "row 0, column 'redds'.*is not a date"),
        ({"block": "river"}, "'river' is not a column"),
        ({"parameters": lambda _: [Parameter("rate", "normal(0, 1)")]}, "'rate' is taken"),
        ({"parameters": lambda _: [Parameter("a", "cauchy(0, 1)")]}, "unknown distribution"),
        ({"prepare": lambda _, tables: tables["fish"][:0]}, "finds 0 observations"),
        ({"likelihood": lambda _, values, data: tfd.Poisson(values["rate"])}, "must return a dict"),
        ({"likelihood": lambda _, values, data: {"nests": tfd.Poisson(values["rate"])}}, "'nests' must be a numeric"),
        ({"mean": lambda _, rate: rate[0]}, r"has batch shape \(40,\)"),
        ({"mean": lambda _, rate: 0 * rate}, "'redds' is impossible or missing in 40 observations"),
        ({"derived": lambda _, draws: {"mean": draws["typical_rate"].mean()}}, "one value for each draw"),
    ],
)
def test_mistakes_get_plain_errors(changes, message):
    with pytest.raises(InputError, match=message):
        redds(**changes)._analysis.quantities  # noqa: B018


def test_a_config_cannot_name_one_model_and_fit_another():
    with pytest.raises(InputError, match="'model' is 'removal', but the class given is Redds"):
        Study({"model": "removal"}, model=Redds, fish=REDDS)


def test_rows_without_years_give_a_new_site_new_effects_throughout(tmp_path):
    config = {"formulas": {"rate": "1 + gravel + (1 | site) + (1 | observation)"}}
    config["priors"] = {"rate_sd_observation": "lognormal(0.5, 0.01)"}
    run = Study(config, model=Redds, fish=REDDS).fit(method="advi", progress=False)
    found = tfp_salmonid.predict(run, tmp_path, new_sites="Z", changes={"gravel": "=0"})
    rate = found.table.query("quantity == 'mean_redds' and case == 'scenario'").set_index("site")
    assert "year" not in found.table and rate.loc["Z", "sd"] > 1.3 * rate["sd"].drop("Z").median()
    assert rate.loc["Z", "lower"] < np.exp(2) < rate.loc["Z", "upper"]
    with pytest.raises(InputError, match="no `year` or `date`"):
        tfp_salmonid.predict(run, years=1)
