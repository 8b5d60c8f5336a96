"""Surveys in any month, and the species that the data name."""

import numpy as np
import pandas as pd
import pytest

import tfp_salmonid
from tfp_salmonid import InputError, Study

YEARS = range(2011, 2017)


def stream(day, modes, numbers, species="brown trout"):
    """The last of `modes` is of age 3."""
    rng = np.random.default_rng(0)
    age = np.repeat(np.arange(4)[-len(modes) :], numbers)
    mean = np.repeat(modes, numbers)
    years = [
        pd.DataFrame({"date": f"{year}-{day}", "length_mm": rng.normal(mean, 0.08 * mean).round(), "age": age})
        for year in YEARS
    ]
    fish = pd.concat(years, ignore_index=True).assign(site="A", species=species)
    return fish.assign(**{"pass": rng.geometric(0.7, len(fish))}).query("`pass` < 3")


@pytest.mark.parametrize(
    ("day", "modes", "numbers", "is_missed"),
    [
        ("03-10", [80, 135, 175], [90, 40, 15], True),
        ("06-10", [105, 150, 190], [90, 40, 15], True),
        ("06-10", [45, 105, 150, 190], [2, 90, 40, 15], True),
        ("06-10", [48, 105, 150, 190], [150, 90, 40, 15], None),
        ("09-20", [78, 130, 170, 200], [20, 90, 40, 15], None),
    ],
)
def test_fry_count_as_missed_only_where_an_early_survey_lacks_them(day, modes, numbers, is_missed):
    study = Study({"model": "cohort"}, fish=stream(day, modes, numbers).drop(columns="age"))
    assert study._design.options.fry_missed == is_missed
    assert f"Ages: {int(bool(is_missed))} to 3" in study.check()


def test_aged_fish_overrule_a_mode():
    """Slow yearlings are as short as fast fry."""
    fish = stream("07-05", [66, 105, 135], [90, 40, 15])
    assert not Study({"model": "cohort"}, fish=fish.drop(columns="age"))._design.options.fry_missed
    some = fish.assign(age=fish["age"].where(fish.index % 20 == 0))
    assert Study({"model": "cohort"}, fish=some)._design.options.fry_missed


def test_a_march_stream_has_no_age_0_and_its_first_mode_is_age_1(tmp_path):
    fish = stream("03-10", [80, 135, 175], [90, 40, 15]).drop(columns="age")
    run = Study({"model": "cohort", "options": {"ages": 3}}, fish=fish).fit(tmp_path, method="advi", progress=False)
    assert run.passed and run.table("mean_length", age=1)["mean"].between(77, 83).all()
    assert not run.table("mean_length", age=1).get("remark", pd.Series()).any()
    assert all(run.table(name)["age"].min() == 1 for name in ("density", "abundance", "survival", "typical_survival"))
    assert run.table("total_abundance")["mean"].between(130, 175).all()
    assert "before the fry could be caught" in run.report()
    forecast = tfp_salmonid.predict(tmp_path, years=1).table.query("quantity == 'mean_length'")
    assert forecast["age"].min() == 1 and forecast["mean"].iloc[0] == pytest.approx(80, abs=6)


def test_the_species_comes_from_its_column_and_otherwise_the_priors_are_wide():
    fish = stream("09-20", [78, 130, 170, 200], [150, 90, 40, 15], "BKT").drop(columns="age")
    days = pd.date_range("2007-01-01", "2016-12-31")
    environment = pd.DataFrame({"date": days, "temperature_c": 9 - 6 * np.cos(days.day_of_year / 58)})
    named = Study({"model": "cohort"}, fish=fish, environment=environment)._design
    assert (named.options.species, named.options.emergence_day, named.options.temperature_opt) == (
        "brook_trout",
        80,
        13.9,
    )
    unnamed = Study({"model": "cohort"}, fish=fish.drop(columns="species"), environment=environment)._design
    optimum = unnamed.parameters["temperature_opt"]
    assert (
        optimum.quantile(0.025) < 13.1 and optimum.quantile(0.975) > 18.5 and "emergence_length" in unnamed.parameters
    )


@pytest.mark.parametrize("model", ["cohort", "removal", "length_at_age"])
def test_mixed_species_are_pooled_only_when_asked(model):
    fish = stream("09-20", [78, 130, 170, 200], [150, 90, 40, 15])
    fish.loc[fish.index % 5 == 0, "species"] = "grayling"
    with pytest.raises(InputError, match=r"column 'species'.*2 species.*where = \{ species"):
        Study({"model": model}, fish=fish)
    config = {"model": model, "data": {"fish": {"where": {"species": ["brown trout", "grayling"]}}}}
    assert any("taken as one population" in note for note in Study(config, fish=fish).notes)
