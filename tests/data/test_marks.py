"""Marking runs, recapture runs and effort as agencies record them: the right counts, or a refusal by name."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tfp_salmonid
from tfp_salmonid import InputError, Study
from tfp_salmonid.data.marks.counts import Marks
from tfp_salmonid.models.removal.predict import RemovalForecaster

# 100 fish are marked; then 90 are caught, and 30 of those have a mark.
KIND = np.repeat([0, 1, 2], [100, 60, 30])
DAYS = ("2021-08-01", "2021-08-03", "2021-08-03")
EVENTS = ("Mark", "Recap", "Recap")


def runs(date=DAYS, **columns):
    """Each column is given for the marked, the unmarked and the recaptured fish."""
    fish = pd.DataFrame({"site": "Ash", "length_mm": 70 + np.arange(190) * 37 % 90})
    return fish.assign(**{name: np.array(cells)[KIND] for name, cells in {"date": date, **columns}.items()})


def plain(**columns):
    return runs(event=EVENTS, recaptured=("", "N", "Y"), **columns)


def depleted(date="2021-08-20", **columns):
    passes = np.repeat([1, 2, 3], [50, 20, 8])
    fish = pd.DataFrame({"site": "Ash", "date": date, "pass": passes, "length_mm": 70 + np.arange(78) * 37 % 90})
    return fish.assign(**{name: np.array(cells)[passes - 1] for name, cells in columns.items()})


def study(fish, surveys=None, options=None, **source):
    config = {"model": "removal", "data": {"fish": source}, "options": options or {"groups": []}}
    return Study(config, fish=fish.reset_index(drop=True), **({} if surveys is None else {"surveys": surveys}))


def drafted(folder, **tables):
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    tfp_salmonid.init("removal", [folder / f"{name}.csv" for name in tables], folder / "study.toml")
    (folder / "study.toml").write_text(
        (folder / "study.toml").read_text().replace("[options]", "[options]\ngroups = []")
    )
    return Study(folder / "study.toml")


def counts(found):
    """Fish marked, examined and recaptured in each survey that had marks."""
    return found._design.classical().dropna(subset="marked")[["marked", "examined", "recaptured"]].to_numpy().tolist()


def reopened(found):
    config = found._config.model_copy(update={"data": type(found._config.data)()})
    return RemovalForecaster.restored(found._model, config, found._design.inputs(), {}).design


LAYOUTS = {
    "a run and a flag": runs(run=(1, 2, 2), recap=("N", "N", "Y")),
    "both runs on one day": runs(("2021-08-01",) * 3, run=(1, 2, 2), Recap=(0, 0, 1)),
    "runs in words": runs(Run=("Marking run", "Recapture run", "Recapture run"), Clipped=("", "", "x")),
    "words for passes": runs(**{"pass": EVENTS, "Recapture?": (False, False, True)}),
    "M, C and R": runs(type=("M", "C", "R")),
    "marked or unmarked": runs(trip=EVENTS, mark=("U", "U", "M")),
    "one column for both": runs(event=EVENTS, marked=("yes", "no", "yes")),
    "a tally": plain().groupby(["site", "date", "event", "recaptured"]).size().reset_index(name="count"),
    "areas in the rows": plain(area_m2=(300, 310, 310), passes=(2, 2, 2), **{"pass": (1, 2, 2)}),
    "three counts": pd.DataFrame({"site": ["Ash"], "year": 2021, "area_m2": 300, "M": 100, "C": 90, "R": 30}),
    "three counts by length": pd.DataFrame(
        {"length_mm": [100, 150], "Marked": [70, 30], "No. captured": [50, 40], "Recaptured": [20, 10]}
    ),
    "tags alone": runs(event=EVENTS).assign(tag=[f"A{n}" for n in [*range(160), *range(30)]]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_needs_no_edit(tmp_path, layout):
    found = drafted(tmp_path, fish=LAYOUTS[layout])
    assert counts(found) == [[100, 90, 30]]
    assert "Fish: 190 caught" in found.check() and "Surveys: 1 at" in found.check() and " 295 " in found.check()


@pytest.mark.parametrize("of_fish", [["event"], []])
def test_both_kinds_share_a_table_of_surveys(tmp_path, of_fish):
    fish = pd.concat([plain().drop(columns=list({"event"} - set(of_fish))), depleted("2021-08-05")])
    fish = fish if of_fish else fish.fillna({"pass": 1})
    days = ["2021-08-01", "2021-08-03", "2021-08-05", "2022-08-01", "2022-08-02"]
    surveys = pd.DataFrame({"site": "Ash", "date": days, "passes": [1, 2, 3, 1, 1], "area_m2": [None, 310, 300, 9, 9]})
    surveys = surveys.assign(method=["MR", "MR", "DEP", "MR", "MR"], event=["Mark", "Recap", "", "Mark", "Recap"])
    found = drafted(tmp_path, fish=fish, surveys=surveys)
    design = found._design
    assert counts(found) == [[100, 90, 30], [0, 0, 0]]
    assert design.catch.sum(axis=-1).tolist() == [[100, 0, 0], [50, 20, 8], [0, 0, 0]]
    assert design.surveys["area_m2"].tolist() == [310, 300, 9]
    assert reopened(found).classical().equals(design.classical())
    assert study(
        fish, surveys, where={"site": "Ash"}, skip_surveys=[{"site": "Ash", "date": days[0]}]
    )._design.labels == [
        "Ash 2021-08-05",
        "Ash 2022-08-01",
    ]


def test_a_recapture_run_that_caught_nothing_is_still_one():
    found = study(plain()[:100], pd.DataFrame({"site": "Ash", "date": DAYS[:2], "event": EVENTS[:2]}))
    assert counts(found) == [[100, 0, 0]] and reopened(found).marks.made.all()
    assert "Under 7 recaptures" in found.check()


def test_a_filter_can_still_keep_depletion_alone(field_data):
    files = {name: {"path": str(field_data / "lookout_creek" / f"{name}.csv")} for name in ("fish", "surveys")}
    files["surveys"]["where"] = {"method": "DEP"}
    design = Study({"model": "removal", "data": files, "options": {"groups": []}})._design
    assert (design.catch.sum(), len(design.surveys), design.marks) == (2363, 42, None)


def test_tags_from_earlier_surveys_are_not_marks():
    fish = depleted().assign(tag=[f"A{n}" for n in range(78)], recap=np.where(np.arange(78) % 3, "N", "Y"))
    assert study(fish)._design.marks is None
    assert study(fish.assign(event=fish.pop("recap").map({"N": "Mark", "Y": "Recapture"})))._design.marks is None
    with pytest.raises(InputError, match=r"column 'recap'.*add columns.recaptured.*ignore"):
        study(fish.assign(recap=np.where(fish.index // 10 == 5, "Y", "N")))

    # Ten fish of each run were tagged last year. Only those that the marking run saw are recaptures.
    fish = LAYOUTS["tags alone"].assign(recap=np.where((KIND == 2) | np.isin(np.arange(190) // 10, [5, 12]), "Y", "N"))
    found = study(fish)
    assert counts(found) == [[100, 90, 30]]
    assert "10 rows (120, 121, 122, 123 and 6 more): the tag was not seen" in found.check()


def test_a_flag_on_a_later_day_is_asked_about(tmp_path):
    fish = runs(recap=("N", "N", "Y"))
    with pytest.raises(InputError, match=r"fish.csv, column 'recap'.*add columns.recaptured = \"recap\""):
        drafted(tmp_path, fish=fish)
    assert counts(study(fish, columns={"recaptured": "recap"})) == [[100, 90, 30]]


def test_the_cohort_model_still_refuses_marks(frames):
    fish = LAYOUTS["a run and a flag"].rename(columns={"run": "pass"})
    with pytest.raises(InputError, match=r"'recap'.*Chapman's mark-recapture estimate would be 295.*removal model"):
        Study({"model": "cohort"}, fish=fish, environment=frames["environment"])


def changed(fish, rows, **cells):
    fish = fish.astype(object)
    fish.loc[rows, list(cells)] = list(cells.values())
    return fish


@pytest.mark.parametrize(
    ("fish", "message"),
    [
        (changed(plain(), [120], recaptured="maybe"), "row 122, column 'recaptured': 'maybe' is neither.*Write Y"),
        (changed(plain(), [3], event="Mrak"), "row 5, column 'event': 'Mrak' is not a run. Write mark"),
        (plain().replace("Mark", "Clipping"), "row 2, column 'event': 'Clipping' is not a run. Write mark"),
        (changed(plain(), [3], event=""), "row 2, column 'date'.*which survey.*`event`"),
        (changed(plain(), [3], recaptured="Y"), "row 5, column 'recaptured'.*in a marking run.*`tag`"),
        (changed(plain(), [189], date="2021-10-01"), "row 191, column 'event'.*follows no marking run.*Correct"),
        (plain()[80:], "row 102, column 'recaptured'.*more recaptures than.*Add the marking run's"),
        (LAYOUTS["three counts"].assign(C=20), "row 2, column 'R': '30' is more than were caught. 'C' must count"),
        (runs(event=EVENTS), "row 102: this is a recapture run.*Add a column `recaptured`"),
        (depleted(recap=("N", "N", "Y")), "row 72, column 'recap'.*more than two passes. Add a column `event`"),
        (changed(depleted(effort=(9, 5, 4)), [1], effort=8), "row 3, column 'effort': '8' differs.*ignore"),
        (changed(depleted(effort=(9, 5, 4)), [1], effort=-8), "row 3, column 'effort': '-8' is below 0. Give"),
    ],
)
def test_a_fault_is_refused_by_name(tmp_path, fish, message):
    with pytest.raises(InputError, match=f"fish.csv, {message}"):
        drafted(tmp_path, fish=fish)


def test_what_is_assumed_is_said():
    fish = changed(plain(marked=("Y", "", "")), [0, 1], marked="U")
    fish = changed(changed(changed(fish, [1], length_mm=40), [2], marked="dead"), [100], recaptured="U")
    found = study(changed(fish, [3], marked="N"))
    assert counts(found) == [[97, 90, 30]] and found._design.marks.unmarked.sum() == 2
    assert all(f"row {row}: it is not known" in found.check() for row in (0, 1, 100))
    lone = pd.concat([plain(), plain()[:100].assign(date="2022-08-01")])
    assert "no recapture run follows" in study(lone).check().partition("Warnings:")[2]
    fry = changed(plain(), range(40), length_mm=45)
    assert "no fish as small as these was recaptured" in study(fry).check().partition("Warnings:")[2]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4), st.booleans(), st.booleans()), min_size=1, max_size=25))
def test_no_length_makes_a_recapture_impossible_or_loses_one(histories):
    """A fish has a class in each run, where 4 is unmeasured; and may be marked, and caught again."""
    rows = [(0, "mark", "yes", "")]
    for first, second, is_marked, is_caught in histories:
        answer = "yes" if is_marked else "no"
        rows += [(first, "mark", answer, "")] + [(second, "recapture", "", answer)] * is_caught
    fish = pd.DataFrame(rows, columns=["size", "event", "marked", "recaptured"]).assign(survey=0, count=1)
    marks = Marks.count(fish, pd.DataFrame({"mark_recapture": [True]}), fish["size"].to_numpy(), 4, "fish.csv", [])
    assert (marks.recaptured >= 0).all() and (marks.recaptured <= marks.marked).all()
    found = [part.sum() for part in (marks.marked, marks.unmarked, marks.recaptured, marks.catch[:, 0])]
    assert found == [(fish[name] == word).sum() for name in ("marked", "recaptured") for word in ("yes", "no")]


SURVEY = pd.DataFrame({"site": ["Ash"], "date": "2021-08-20", "area_m2": 300})
BY_PASS = SURVEY.merge(pd.DataFrame({"pass": [1, 2, 3], "effort": [1200, 600, 300]}), how="cross")
EFFORTS = {
    "with each fish": {"fish": depleted(effort=(1200, 600, 300))},
    "as seconds": {"fish": depleted(**{"Shock seconds": (1200, 600, 300)})},
    "a row for each pass": {"fish": depleted(), "surveys": BY_PASS},
    "a column for each pass": {
        "fish": depleted(),
        "surveys": SURVEY.assign(passes=3, secs1=1200, secs2=600, secs3=300),
    },
    "beside the catches": {"fish": SURVEY.assign(pass1=50, pass2=20, pass3=8, effort1=20, effort2=10, effort3=5)},
}


@pytest.mark.parametrize("layout", EFFORTS)
def test_effort_needs_no_edit(tmp_path, layout):
    design = drafted(tmp_path, **EFFORTS[layout])._design
    assert design.effort.tolist() == [[1, 0.5, 0.25]]
    assert design.catch.sum(axis=-1).tolist() == [[50, 20, 8]]


def test_effort_that_is_missing_ignored_or_not_by_pass():
    found = study(depleted(effort=(1200, 600, np.nan)))
    assert found._design.effort.tolist() == [[1, 0.5, 0.75]] and "a pass has no effort in 1 survey" in found.check()
    assert study(depleted(effort=(1200, 600, 300)), ignore=["effort"])._design.effort is None
    assert study(depleted(effort=("high", "low", "low"), event=(7, 7, 7)))._design.effort is None
    assert study(depleted(), SURVEY.assign(passes=3, effort=2100))._design.effort is None
