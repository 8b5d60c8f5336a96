import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tfp_salmonid import InputError, Study
from tfp_salmonid.models.tagging.findings.cells import Cells
from tfp_salmonid.models.tagging.likelihood import segments

DATES = ["2001-04-10", "2001-09-20", "2002-04-14", "2002-09-18", "2003-04-08"]


def study(extra=(), config=None, **tables):
    rows = [("007", "A", date, 80 + 15 * number, "") for number, date in enumerate(DATES)]
    rows += [("7", "B", date, 100 + 10 * number, "") for number, date in enumerate(DATES)]
    fish = pd.DataFrame([*rows, *extra], columns=["tag", "site", "date", "length_mm", "comments"])
    return Study({"model": "tagging"} | (config or {}), fish=fish, **tables)


def history(found, tag):
    return found._design.captures.query("tag == @tag")


def test_occasions_and_seasons_come_from_dates_and_tags_are_text():
    design = study()._design
    assert design.calendar.frame["season"].tolist() == list("12121")
    assert design.captures["fish"].nunique() == 2
    assert design.stages == ["all"]
    assert "flow" not in design.rates["survival"].formula()


def test_occasion_3_point_0_is_occasion_3():
    fish = pd.DataFrame({"tag": "a", "date": DATES, "occasion": [f"{n}.0" for n in range(1, 6)], "site": "A"})
    surveys = pd.DataFrame(
        {"site": "A", "date": DATES, "occasion": range(1, 6), "season": ["1.0", "2", "1", "2.0", "1"]}
    )
    frame = Study({"model": "tagging"}, fish=fish, surveys=surveys)._design.calendar.frame
    assert ("".join(frame["occasion"]), "".join(frame["season"])) == ("12345", "12121")


@pytest.mark.parametrize(
    ("lengths", "fish", "words"),
    [([100, 40, 120], [0, 0], "misread"), ([200, 70, 85], [0, 1, 1], "reused"), ([100, 95, 110], [0, 0, 0], "shorter")],
)
def test_odd_growth_is_handled_and_reported(lengths, fish, words):
    found = study([("x", "A", date, mm, "") for date, mm in zip(DATES, lengths, strict=False)])
    assert pd.factorize(history(found, "x")["fish"])[0].tolist() == fish
    assert any(words in note for note in found.notes)


def test_untagged_repeated_dead_and_emigrant_fish():
    extra = [("", "A", DATES[0], 50, ""), ("x", "A", DATES[1], None, ""), ("x", "A", "2001-09-21", 90, "shock mort")]
    extra += [("y", "B", DATES[0], 90, "not dead")]
    found = study(extra, emigration=pd.DataFrame({"tag": ["Y"], "date": ["2002-05-01"]}))
    assert history(found, "x")[["length_mm", "t", "horizon"]].to_numpy().tolist() == [[90, 1, 1]]
    assert history(found, "y")["horizon"].tolist() == [2]
    assert all(any(words in note for note in found.notes) for words in ("no tag", "already", "died", "after this date"))


def test_a_skipped_season_becomes_an_unfished_occasion():
    fish = pd.DataFrame({"tag": "a", "date": [f"{year}-09-01" for year in (2001, 2002, 2004, 2005)]})
    assert Study({"model": "tagging"}, fish=fish)._design.calendar.effort.ravel().tolist() == [1, 1, 0, 1, 1]


@pytest.mark.parametrize(
    ("extra", "config", "words"),
    [
        ([("1.2E+14", "A", DATES[0], 80, "")], {}, "row 10, column 'tag'"),
        (
            [("x", "A", DATES[0], 80, ""), ("x", "B", DATES[1], 90, "")],
            {"options": {"barriers": [["A", "B"]]}},
            "row 11",
        ),
        ([("x", "A", "2091-04-10", 80, "")], {}, "nothing was caught"),
        ([], {"options": {"max_age": 3}}, "cohort"),
        ([], {"screen": {"survival": ["flow"]}}, "'flow' is not a column"),
    ],
)
def test_bad_input_is_refused(extra, config, words):
    with pytest.raises(InputError, match=words):
        study(extra, config)


def test_a_candidate_leaves_the_default_formula_with_its_slope():
    rate = study(config={"screen": {"survival": ["length"]}})._design.rates["survival"]
    assert "length" not in rate.formula()
    assert "(length | season:site:stage)" in rate.formula(["survival:length"])


def test_mark_files(tmp_path):
    path, config = tmp_path / "birds.inp", {"model": "tagging", "data": {"fish": str(tmp_path / "birds.inp")}}
    path.write_text("/* two groups;\n and a loss */\n1011 2 1;\n/* b */ 0110 0 -1 ;\n")
    rows = Study(config)._design.captures.groupby("fish")
    assert sorted(zip(rows.size(), rows["horizon"].first(), strict=True)) == [(2, 2), (3, 3), (3, 3), (3, 3)]
    path.write_text("A0B 1 12.5;\nBB0 1 11.0;\n")
    assert Study(config)._design.sites == ["A", "B"]
    path.write_text("101 1;\n110 1;\n1101 1;\n")
    with pytest.raises(InputError, match="row 3, column 'history'"):
        Study(config)


def test_rates_differ_by_occasion_unless_the_config_decides():
    def formula(rate, **config):
        return study(config=config)._design.rates[rate].formula()

    assert formula("survival").endswith("(1 | occasion) + (1 | site:occasion)")
    assert "(1 | occasion)" in formula("movement")
    assert "occasion" not in formula("survival", formulas={"survival": "1 + season"})
    assert "occasion" not in formula("survival", screen={"survival": ["(1 | year)"]})


def spaced(tmp_path, line, **options):
    (tmp_path / "spaced.inp").write_text(f"{line}\n1011 2;\n0110 3;\n1101 1;\n")
    return Study({"model": "tagging", "data": {"fish": str(tmp_path / "spaced.inp")}, "options": options})._design


@pytest.mark.parametrize(
    ("line", "options", "days"),
    [
        ("time intervals 0.5 0.5 1;", {}, [183, 182, 365]),
        ("time interval=6,6,12; /* months */", {}, [183, 182, 365]),
        ("/* The intervals are in days */\nproc chmatrix occasions=4 time intervals=30 45 30;", {}, [30, 45, 30]),
        ("/* age in years */\ntime intervals 4 8 4;", {"mark_interval_unit": "weeks"}, [28, 56, 28]),
        ("", {"mark_interval_unit": "weeks"}, [7, 7, 7]),
    ],
)
def test_marks_intervals_have_a_unit(tmp_path, line, options, days):
    assert np.diff(np.unique(spaced(tmp_path, line, **options).captures["day"])).tolist() == days


@pytest.mark.parametrize(
    ("line", "words"), [("time intervals 1 2;", "2 time intervals"), ("time intervals 6 6 12;", "mark_interval_unit")]
)
def test_intervals_that_cannot_be_used_are_refused(tmp_path, line, words):
    with pytest.raises(InputError, match=words):
        spaced(tmp_path, line)


@given(st.lists(st.text("0AB", min_size=7, max_size=7), max_size=12))
def test_segments_cover_every_interval_once(histories):
    design = Study({"model": "tagging"}, fish=pd.DataFrame({"history": ["A00B00A", *histories]}))._design
    cut = segments.cut(design)
    data, fish = segments.pack(design, cut), design.captures.groupby("fish")["t"]
    assert (cut["steps"] + 1)[cut["ends"]].sum() == (fish.max() - fish.min()).sum()
    assert (~cut["ends"]).sum() == (fish.max() < 6).sum()
    trellis = data["segments"].trellis
    assert np.unique(trellis.arrivals.to).tolist() == list(range((cut["ends"] & (cut["steps"] > 0)).sum()))
    assert cut["steps"].sum() <= np.count_nonzero(trellis.conditions[0]) <= 2 * cut["steps"].sum()


def test_west_brook_gives_the_papers_captures_and_its_occasions_from_dates(field_data):
    text = (Path(__file__).parents[2] / "configs" / "tagging_westbrook.toml").read_text()
    design = Study(tomllib.loads(text.replace("../tfp_salmonid/datasets", field_data.as_posix())))._design
    assert (len(design.captures), design.shape) == (20_089, (42, 4, 2))
    assert not Cells(design, segments.cut(design)).catchable[design.calendar.season_of[1:] == 1, :, 0].any()
    rows = design.captures
    inferred = Study({"model": "tagging"}, fish=rows[["tag", "site", "date"]])._design
    assert np.array_equal(inferred.captures["t"], rows["t"])
    assert np.array_equal(inferred.calendar.season_of, design.calendar.season_of)


@pytest.mark.parametrize(("has_floor", "least", "most"), [(True, 1, 6), (False, 100, np.inf)])
def test_years_that_are_alike_by_chance_do_not_put_a_late_fish_hundreds_of_sds_away(has_floor, least, most):
    days, dates = pd.date_range("2000-10-01", "2003-12-31"), [f"{y}-{m}-10" for y in (2001, 2002) for m in ("04", "09")]
    celsius = 9 - 6 * np.cos(2 * np.pi * days.day_of_year / 365) + 0.002 * (days.year == 2002)
    rows = [(tag, date, 80 + 15 * number) for tag in "abc" for number, date in enumerate(dates)]
    fish = pd.DataFrame([*rows, ("late", "2001-04-20", 90)], columns=["tag", "date", "length_mm"])
    config = {"model": "tagging", "options": {"series_sd_floor": has_floor}}
    design = Study(config, fish=fish, environment=pd.DataFrame({"date": days, "temperature_c": celsius}))._design
    temperature = segments.pack(design, segments.cut(design))["segments"].releases.conditions[1]
    assert least < np.abs(temperature).max() < most
    summer = celsius[(days >= dates[0]) & (days < dates[1])].to_numpy()
    assert design.series["temperature"].scale[0, 0] == pytest.approx(
        summer.std() / np.sqrt(len(summer)) if has_floor else 0.001, rel=1e-3
    )
