"""Which ages the cohort model resolves, its species presets, and programmes with gaps and repeats."""

import importlib.util
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tfp_salmonid import InputError, Study, init, load, predict
from tfp_salmonid.age_structure import life_span
from tfp_salmonid.age_structure.findings import counts, resolution
from tfp_salmonid.age_structure.species import PRESETS, recognised

COHORT = {"model": "cohort"}


def design_of(frames, **options):
    return Study(COHORT | {"options": options}, **frames)._design


def test_a_stunted_stream_with_no_temperatures_a_repeat_and_an_empty_site(tmp_path):
    """Its fish are simulated one by one, without the package. Ages of 2 and older share one mode."""
    spec = importlib.util.spec_from_file_location("unruly", Path(__file__).parents[2] / "benchmarks/unruly_fish.py")
    spec.loader.exec_module(unruly := importlib.util.module_from_spec(spec))
    tables, present = unruly.stream("stunted", 1)
    fish, surveys = tables["fish"], tables["surveys"]
    again = fish.query("site == 'S1' and date == '2005-09-20'").sample(frac=0.8, random_state=0)
    fish = pd.concat([fish, again.assign(date="2005-08-28", length_mm=again["length_mm"] - 3)])
    added = pd.DataFrame({"site": ["S1", "dry", "dry"], "date": ["2005-08-28", "2003-09-20", "2004-09-20"]})
    surveys = pd.concat([surveys, added.assign(passes=2, area_m2=1000.0)])
    run = Study(COHORT, fish=fish, surveys=surveys).fit(tmp_path, method="advi", progress=False)

    rows = run.estimates.query("quantity == 'mean_length' and site != 'dry'")
    assert run.passed
    assert rows["remark"].str.contains("unresolved").tolist() == (rows["age"] >= 2).tolist()
    crosses = run.plot("mean_length", site="S1").axes[0].lines[-1]
    assert crosses.get_ydata().tolist() == rows.query("site == 'S1' and age >= 2")["mean"].tolist()
    young = rows.query("age < 2").merge(present.groupby(["site", "year", "age"], as_index=False)["mm"].mean())
    assert len(young) == 48
    assert (young["mean"] - young["mm"]).abs().mean() < 2
    adults = run.estimates.query("quantity == 'adult_apparent_survival'").iloc[0]
    ratio = len(present.query("age >= 3 and year > 2001")) / len(present.query("age >= 2 and year < 2012"))
    assert adults["lower"] < ratio < adults["upper"] < adults["lower"] + 0.2
    assert run.estimates.query("quantity == 'density' and site == 'dry'")["remark"].str.contains("no fish").all()
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("age 2 and older", "Reading the ages of about", "calendar time", "came before another"):
        assert words in report
    assert "misread" not in report
    assert "unresolved too" not in report
    forecast = predict(tmp_path, years=1).table.query("quantity == 'mean_length' and site == 'S1'")
    assert forecast["remark"].str.contains("unresolved").tolist() == [False, False, True, True, True]


def judged(resolved, share_assigned):
    return pd.DataFrame({"site": None, "age": range(4), "resolved": np.arange(4) < resolved}).assign(
        share_assigned=share_assigned, fish=100
    )


@pytest.mark.parametrize(
    ("table", "survival", "words"),
    [
        (judged(2, [1, 0.9, 0.6, 0.4]), [0.5, 0.5, 0.5, 0.5], None),
        (judged(2, [1, 0.9, 0.6, 0.4]), [2.1, 0.5, 0.5, 0.5], "Fish move in"),
        (judged(1, [1, 0.1, 0.9, 0.4]), [0.008, 88.4, 0.58, 0.5], "probably misread"),
        (judged(1, [1, 0.6, 0.5, 0.4]), [0.5, 0.5, 0.5, 0.5], "Even age 1 is unresolved"),
    ],
)
def test_a_year_class_that_multiplies_is_misread_only_if_it_has_no_mode(table, survival, words):
    found = resolution.warnings(table, np.array([[survival]]))
    assert [words in text for text in found] == [True] * bool(words)


def test_a_site_whose_fry_are_as_long_as_yearlings_is_named():
    lengths = np.array([[58.0, 102], [76, 126], [49, 91], [101, 150]])
    assert not resolution.shifted_sites(lengths[:3], list("ABC"))
    assert not resolution.shifted_sites(lengths[3:], ["D"])
    assert "fry at D (101 mm) are" in resolution.shifted_sites(lengths, list("ABCD"))[0]


def test_growth_that_halts_at_age_2_is_warned_of(frames):
    """The last two are Burrishoole's trout, and its salmon given a plus group."""
    assert not life_span.halted_growth(np.array([0.7]))
    assert "smolt_age" in life_span.halted_growth(np.array([1.11]))[0]
    assert "smolt_age" in life_span.halted_growth(np.array([2.5]))[0]
    study = Study(COHORT, **frames)
    found = [life_span.from_fit(study._design, study._config, np.array([value])) for value in (1.11, 2.5)]
    assert found[0] is None
    assert found[1].options == {"smolt_age": 2}


def nursery(frames, sites, fish, older):
    """Every site has `fish` in each of three years: fry, half as many yearlings, and `older` as a share of all."""
    rng, shares = np.random.default_rng(0), [(1 - older) * 2 / 3, (1 - older) / 3, older]
    rows = pd.MultiIndex.from_product([range(sites), [f"{year}-09-20" for year in (2001, 2002, 2003)], range(fish)])
    table = rows.to_frame(index=False, name=["site", "date", "pass"]).assign(**{"pass": 1})
    table["length_mm"] = (rng.choice([65, 120, 170], len(table), p=shares) * rng.normal(1, 0.09, len(table))).round()
    return {"fish": table, "environment": frames["environment"]}


WIDE = {"typical_survival": "lognormal(0.2, 2)"}


@pytest.mark.parametrize(
    ("sites", "fish", "older", "settings", "expected"),
    [
        (2, 200, 0.25, {}, None),
        (8, 12, 0.3, {}, None),
        (2, 200, 0.03, {}, WIDE),
        (2, 40, 0.03, {}, WIDE),
        (8, 300, 0.03, {}, WIDE),
        (8, 40, 0.03, {}, {"smolt_age": 2}),
        (8, 40, 0.03, {"options": {"ages": 3}}, WIDE),
        (2, 200, 0.03, {"priors": {"typical_survival": "lognormal(0.5, 0.3)"}}, None),
        (8, 40, 0.03, {"options": {"plus_group_ages": 1}}, None),
    ],
)
def test_lengths_that_show_a_short_life_revise_only_what_the_user_left_open(
    frames, sites, fish, older, settings, expected
):
    study = Study(COHORT | settings, **nursery(frames, sites, fish, older))
    setup = study._setup
    assert [{**found.options, **found.priors} for found in setup.revisions] == [expected] * bool(expected)
    for found in setup.revisions:
        assert found.reason in (setup.cautions if found.options else setup.notes) and found.reason in study.check()
        assert study.initial_values()["typical_survival"].shape == (
            1 if found.options else setup.design.options.groups,
        )


def test_the_integrated_model_judges_life_span_as_the_cohort_model_does(frames):
    study = Study({"model": "integrated"}, **nursery(frames, 2, 200, 0.03))
    assert study._setup.revisions[0].priors == WIDE


def test_a_wide_prior_frees_survival_from_age_2_but_keeps_older_ages_alike(frames):
    def sds_of_steps(priors):
        joint = Study(COHORT | {"priors": priors}, **frames)._design.joint()
        _, root = joint.predictor("survival").typical_prior.of_logs()
        return np.linalg.norm(np.diff(root, axis=0), axis=1)

    assert sds_of_steps(WIDE) / sds_of_steps({"typical_survival": "lognormal(0.4, 0.8)"}) == pytest.approx(
        [2.5, 2.5, 1, 1]
    )


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_growth_that_halts_is_fitted_again_with_two_ages_unless_the_user_chose_them(frames, tmp_path, monkeypatch):
    monkeypatch.setattr(life_span, "_MOST_SLOWING", -np.inf)
    chosen = Study(COHORT | {"options": {"ages": 4}}, **frames)
    assert chosen._analysis.revision(chosen._config, {}) is None
    Study(COHORT, **frames).fit(tmp_path, method="advi", progress=False)
    for table in (load(tmp_path).estimates, predict(tmp_path, years=1).table):
        assert set(table.query("quantity == 'mean_length'")["age"]) == {0, 1}
    assert "cannot show fish of age 2" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_adult_survival_counts_only_surveys_a_year_apart(frames):
    design = design_of(frames)
    present = np.zeros((1, 5, 8))
    present[0, :, 2], present[0, :, 5] = 60_000, [40_000, 50_000, 30_000, 999_999, 999_999]
    ratio = counts.adult_survival(design, present, np.ones((1, *design.surveyed.shape, 6)))
    before, after = 100 * 305 / 300 + 110 * 300 / 310, 50 * 305 / 310 + 30 * 300 / 290
    assert ratio == pytest.approx(after / before, rel=1e-4)


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("Salmo trutta", "brown_trout"),
        ("Ørret", "brown_trout"),
        ("BKT", "brook_trout"),
        ("Oncorhynchus clarkii", "cutthroat_trout"),
        ("Atlantic salmon", "atlantic_salmon"),
        ("chinook salmon", None),
        ("Arctic grayling", None),
        ("rainbow x cutthroat", None),
        *((name, name) for name in PRESETS),
    ],
)
def test_species_are_recognised_as_crews_name_them(label, name):
    assert recognised(label) == name


def test_a_preset_yields_to_any_option_and_estimates_what_has_no_source(frames):
    salmon = design_of(frames, species="atlantic_salmon", temperature_opt=16).options
    assert (salmon.groups, salmon.temperature_min, salmon.temperature_opt) == (2, 0, 16)
    assert not salmon.estimate_temperatures
    assert {"emergence_length", "temperature_opt"} <= design_of(frames, species="marble trout").parameters.keys()
    given = design_of(frames, species="brook_trout", temperature_min=2, emergence_length_mm=24)
    assert not {"emergence_length", "temperature_opt"} & given.parameters.keys()
    with pytest.raises(InputError, match="brown_trout"):
        design_of(frames, species="pike")


def test_init_chooses_the_species_that_it_keeps(frames, tmp_path):
    frames["fish"]["species"] = np.where(frames["fish"].index % 5, "Salmo salar", "eel")
    for name in ("fish", "surveys"):
        frames[name].to_csv(tmp_path / f"{name}.csv", index=False)
    init("cohort", [tmp_path / "fish.csv", tmp_path / "surveys.csv"], tmp_path / "study.toml")
    assert "Species: atlantic_salmon" in Study(tmp_path / "study.toml").check()


def test_many_repeat_surveys_are_warned_of(frames):
    for name in ("fish", "surveys"):
        frames[name] = pd.concat([frames[name], frames[name].assign(date=frames[name]["date"].str[:4] + "-06-15")])
    assert any("too narrow" in note for note in Study(COHORT, **frames).notes)


def test_temperatures_cannot_be_estimated_without_a_record(frames):
    with pytest.raises(InputError, match="estimate_temperatures needs"):
        design_of(frames | {"environment": None}, estimate_temperatures=True)
