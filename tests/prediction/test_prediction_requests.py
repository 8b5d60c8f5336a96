"""What `predict` is asked, what it refuses, and what it writes."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from tfp_salmonid import InputError, Study, load, predict
from tfp_salmonid.app.cli import app
from tfp_salmonid.data import units
from tfp_salmonid.models.tagging.predict import TaggingForecaster
from tfp_salmonid.prediction.scenario import parse_change
from tfp_salmonid.results.tabular import read_csv, write_csv

SAVED = Path(__file__).parents[1] / "saved_runs"


@pytest.fixture(scope="module")
def run():
    return load(SAVED / "length_at_age")


@pytest.mark.parametrize(
    ("text", "result"), [(2, 12), ("+2", 12), ("-2.5", 7.5), ("-10%", 9), ("=5", 5), ("=-1", -1), ("+1e1 %", 11)]
)
def test_changes(text, result):
    assert parse_change("flow", text)(pd.Series([10.0]).to_numpy()) == pytest.approx([result])


def test_a_change_is_in_the_units_of_the_users_file():
    fahrenheit, values = units.conversion("air", "F"), pd.Series([10.0]).to_numpy()
    assert parse_change("air", "+9", fahrenheit)(values) == pytest.approx([15])
    assert parse_change("air", "=212", fahrenheit)(values) == pytest.approx([100])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"years": 51}, "from 1 to 50"),
        ({"years": -1}, "from 1 to 50"),
        ({"years": 1.5}, "from 1 to 50"),
        ({"years": 50, "new_sites": [f"N{number}" for number in range(200)]}, "limit of 10,000"),
        ({"new_sites": " s1"}, "no other site has"),
        ({"changes": {"temperatur": 2}}, "Did you mean 'temperature'"),
        ({"changes": {"temperature": "2"}}, "is unclear"),
        ({"changes": {"temperature": "warm"}}, "holds numbers"),
        ({"changes": {"temperature": float("nan")}}, "cannot be read"),
        ({"changes": {"temperature": 1e6}}, "overflow"),
        ({"changes": {"trout": 2}}, "by a percentage"),
        ({"covariates": pd.DataFrame({"site": ["S9"], "temperature": [9]})}, "column 'site'.*--new-site"),
        ({"covariates": pd.DataFrame({"year": [2030], "temperature": [9]})}, "column 'year'.*--years"),
        ({"covariates": pd.DataFrame({"year": [2002], "temperature": ["hot"]})}, "column 'temperature'"),
        ({"covariates": pd.DataFrame({"year": [2002], "depth": [9]})}, "any of temperature"),
        ({"covariates": "absent.csv"}, "absent.csv"),
    ],
)
def test_refusals(run, tmp_path, asked, message):
    with pytest.raises(InputError, match=message):
        predict(run, tmp_path / "out", **asked)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["format_1", "biphasic", "tagging"])
def test_a_new_site_needs_a_model_of_how_sites_differ(name):
    with pytest.raises(InputError, match="cannot predict a new site"):
        predict(SAVED / name, new_sites="New")


def test_only_values_beyond_the_data_are_flagged(run):
    inside, outside = (predict(run, changes={"temperature": f"={level}"}) for level in (10, 20))
    assert "utside" not in repr(inside)
    assert "temperature reaches 20, against 5.383 to 14.04" in repr(outside)
    assert set(outside.table.query("case == 'scenario'")["remark"]) == {"outside the data"}
    assert set(outside.table.query("case == 'baseline'")["remark"]) == {""}


def test_a_folder_that_was_changed_opens_but_does_not_predict(tmp_path):
    folder = shutil.copytree(SAVED / "length_at_age", tmp_path / "run")
    table = pd.read_csv(folder / "inputs/covariates.csv")
    table.assign(temperature=table["temperature"].to_numpy()[::-1]).to_csv(
        folder / "inputs/covariates.csv", index=False
    )
    with pytest.raises(InputError, match="do not give back its own mean_length"):
        predict(folder)
    shutil.rmtree(folder / "inputs")
    with pytest.raises(InputError, match="inputs/ is missing"):
        predict(load(folder))


def test_folders_without_the_tables_that_predictions_read():
    """Release 0.1.0 wrote neither. The cohort model's can be found again, and the competitors' cannot."""
    cohort, lengths = load(SAVED / "cohort"), load(SAVED / "length_at_age")
    with_table = predict(cohort).summary["median"]
    del cohort.tables["term_scales"], lengths.tables["competitor_covariates"]
    assert predict(cohort).summary["median"].tolist() == pytest.approx(with_table.tolist(), 1e-3)
    with pytest.raises(InputError, match="Fit it again"):
        predict(lengths)


def test_the_command(tmp_path):
    command = ["predict", str(SAVED / "length_at_age"), "--out", str(tmp_path), "--new-site", "=SUM(A1) $x^$"]
    (tmp_path / "notes.txt").write_text("mine")
    first = CliRunner().invoke(app, [*command, "--change", "temperature=+1"])
    assert first.exit_code == 0 and "difference" in first.output
    written = (tmp_path / "predictions.csv").read_text()
    assert ",'=SUM(A1) $x^$," in written and (tmp_path / "predictions.png").stat().st_size
    assert "--overwrite" in str(CliRunner().invoke(app, command).exception)
    assert CliRunner().invoke(app, [*command, "--change", "temperature=+1", "--overwrite"]).exit_code == 0
    assert (tmp_path / "predictions.csv").read_text() == written and (tmp_path / "notes.txt").read_text() == "mine"
    assert CliRunner().invoke(app, ["predict", str(SAVED / "format_1")]).exit_code == 3


@pytest.mark.parametrize("is_dated", [True, False])
def test_tagged_fish_that_were_set_aside_still_shape_the_calendar(tmp_path, is_dated):
    fish = pd.read_csv(SAVED / "tagging/inputs/fish.csv")[["tag", "site", "date", "occasion", "length_mm", "cohort"]]
    fish["tag"] = fish["tag"].mask((fish["occasion"] == 1) | (pd.to_datetime(fish["date"]).dt.day % 3 == 0))
    fish["dead"] = (~fish["tag"].duplicated(keep="last") & (fish.index % 5 == 0)).astype(int)
    study = Study({"model": "tagging"}, fish=fish if is_dated else fish[["tag", "site", "occasion", "dead"]])
    inputs, design = {}, study._design
    for name, table in design.inputs().items():
        write_csv(table, tmp_path / name, None)
        inputs[name] = read_csv(tmp_path / name, as_text=True)
    again = TaggingForecaster.restored(study._model, study._config, inputs, {}).design
    assert again.calendar.table().equals(design.calendar.table()) and again.shape[0] == 9
    columns = ["name", "t", "s", "g", "horizon"]
    assert again.captures[columns].equals(design.captures[columns])
