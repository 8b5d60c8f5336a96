"""`salmonid init` writes a config that reads the files as a careful user's would."""

import re
import tomllib

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from tfp_salmonid import InputError, Study, init, simulate
from tfp_salmonid.app.cli import app
from tfp_salmonid.app.registry import MODELS, model_named
from tfp_salmonid.core.parts import part
from tfp_salmonid.drafting import lines


def test_a_crews_workbook(tmp_path, frames):
    fish, daily = frames["fish"], frames["environment"]
    sheets = {
        "Read me": pd.DataFrame({"Notes": ["Ask before sharing"]}),
        "Logger": pd.DataFrame({"Date Time": daily["date"], "Temp": daily["temperature_c"] * 1.8 + 32}),
        "Visits": frames["surveys"].set_axis(["Stream", "Survey date", "Runs", "Area (m²)"], axis="columns"),
        "Catch": pd.concat([fish.assign(spp="Brown trout"), *[fish.assign(spp="Bullhead")] * 2])
        .assign(length_mm=lambda fish: fish["length_mm"] / 10)
        .set_axis(["River", "Sample Date", "Run #", "FL (cm)", "Spp"], axis="columns"),
    }
    with pd.ExcelWriter(tmp_path / "field.xlsx") as book:
        for name, sheet in sheets.items():
            sheet.to_excel(book, sheet_name=name, index=False, startrow=2)
    text = init("cohort", tmp_path / "field.xlsx", tmp_path / "configs" / "study.toml")
    assert 'path = "../field.xlsx"' in text and "[Read me] is not used" in text
    ours, clean = Study(tmp_path / "configs" / "study.toml")._design, Study({"model": "cohort"}, **frames)._design
    assert (ours.catch == clean.catch).all() and (ours.area == clean.area).all()
    assert ours.temperature.celsius == pytest.approx(clean.temperature.celsius, nan_ok=True)


@pytest.mark.parametrize("model", MODELS)
def test_each_models_own_files(tmp_path, model):
    demo = part(model_named(model), "simulate").DEMO
    tables = simulate(demo, tmp_path)
    files = [tmp_path / f"{name}.csv" for name in tables if name != "truth"]
    text = init(model, files[::-1], tmp_path / "first.toml")
    data = tomllib.loads(text)["data"]
    assert {kind: table["path"] for kind, table in data.items()} == {path.stem: path.name for path in files}
    before = Study(tmp_path / "first.toml")._design.summary()
    # Every setting that is offered can be turned on, and changes nothing that was read.
    (tmp_path / "first.toml").write_text(re.sub(r"(?m)^# ", "", text), encoding="utf-8")
    assert Study(tmp_path / "first.toml")._design.summary()[0] == before[0]


def test_one_sheet_of_catches_and_areas(tmp_path):
    (tmp_path / "c.csv").write_text("Reach;Day;Area;C1;C2;C3\nA;14.09.2020;300,5;38;26;12\nB;15.09.2020;200;20;7;\n")
    init("removal", tmp_path / "c.csv", tmp_path / "study.toml")
    surveys = Study(tmp_path / "study.toml")._design.tables.surveys
    assert surveys[["passes", "area_m2"]].to_numpy().tolist() == [[3, 300.5], [2, 200]]


def test_the_order_of_dates_is_left_to_the_user(tmp_path):
    (tmp_path / "c.csv").write_text("site,date,pass1,pass2\nA,03/09/2020,38,16\n")
    text = init("removal", tmp_path / "c.csv", config := tmp_path / "study.toml")
    with pytest.raises(InputError, match="day/month or month/day"):
        Study(config)
    config.write_text(text.replace('# date_format = "%d', 'date_format = "%d'))
    assert "2020-09-03" in Study(config).check()


def test_a_column_of_cohorts_is_pointed_out(write_study, frames):
    for is_there in (False, True):
        files = [write_study().parent / name for name in ("fish.csv", "environment.csv")]
        frames["fish"].assign(**{"Year class" if is_there else "crew": 2000}).to_csv(files[0], index=False)
        assert ("Check options.known_ages" in init("cohort", files)) == is_there


def test_the_command_overwrites_nothing_unasked(write_study, monkeypatch):
    monkeypatch.chdir(folder := write_study().parent)
    command = ["init", "cohort", "fish.csv", "environment.csv"]
    printed = CliRunner().invoke(app, [*command, "--out", "-"]).output
    said = CliRunner().invoke(app, command).output
    assert "needs an edit" not in said and "Check options.species" in said
    assert (folder / "config.toml").read_text() == printed
    assert "this file exists" in str(CliRunner().invoke(app, command).exception)
    assert "data files" in str(CliRunner().invoke(app, [*command, "--out", "fish.csv", "--overwrite"]).exception)
    assert CliRunner().invoke(app, [*command[:3], "--overwrite"]).exit_code == 0
    assert "environment" not in tomllib.loads((folder / "config.toml").read_text())["data"]


@given(st.text(), st.text())
def test_users_text_stays_text(name, value):
    text = "\n".join([*lines.comment(value), lines.setting(f"where.{name}", [value]), lines.setting("x", value, False)])
    assert tomllib.loads(text) == {"where": {name: [value]}}


@pytest.mark.parametrize(
    ("model", "folder", "understood"),
    [
        ("cohort", "westbrook", "Fish: 16,110 caught"),
        ("cohort", "mack_creek", "Surveys: 198 at 6 sites"),
        ("removal", "neon_trout", "Surveys: 436 at 92 sites"),
        ("biphasic", "hunder", "2,723"),
    ],
)
def test_field_data_need_no_edit(tmp_path, field_data, model, folder, understood):
    init(model, sorted((field_data / folder).glob("*.csv")), tmp_path / "study.toml")
    assert understood in Study(tmp_path / "study.toml").check()
