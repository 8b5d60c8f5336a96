import numpy as np
import pandas as pd
import pytest

from tfp_salmonid import InputError, Study
from tfp_salmonid.environment.temperature import daily_temperature


def cycle(days):
    return 10 + 6 * np.sin(2 * np.pi * days.day_of_year.to_numpy() / 365.25)


def test_gaps_follow_the_seasonal_cycle_and_readings_stay():
    days = pd.date_range("2001-01-01", "2002-12-31")
    records = pd.DataFrame({"date": days, "temperature_c": cycle(days)}).drop(range(100, 220))
    records.loc[400, "temperature_c"] += 3
    found = daily_temperature(records, ["A"], [2000, 2001, 2002], "t.csv")
    assert found.filled.sum(axis=-1).tolist() == [[366, 120, 0]]
    assert found.celsius[0, 2, 35] == pytest.approx(records.loc[400, "temperature_c"])
    np.testing.assert_allclose(found.celsius[0, 1, :365], cycle(days[:365]), atol=0.05)
    np.testing.assert_allclose(found.celsius[0, 0], cycle(pd.date_range("2000-01-01", "2000-12-31")), atol=0.05)


def test_filled_days_are_reported(frames):
    frames["environment"] = frames["environment"].query("date >= '2001'")
    assert any("were filled" in note and "A 50.0%" in note for note in Study({"model": "cohort"}, **frames).notes)


def test_a_summer_logger_is_not_enough(frames):
    frames["environment"] = frames["environment"][frames["environment"]["date"].str[5:7].isin(["07", "08"])]
    with pytest.raises(InputError, match="cover 2 calendar months"):
        Study({"model": "cohort"}, **frames)


def test_a_site_without_temperature_is_named(frames):
    frames["environment"]["site"] = "A"
    with pytest.raises(InputError, match="no readings for site 'B'"):
        Study({"model": "cohort"}, **frames)


def window_values(frames, **window):
    config = {"model": "cohort", "covariates": {"w": {"series": "temperature_c", **window}}}
    study = Study(config, **frames)
    return study._design.rates["recruitment"].grid.frame.query("site == 'A'").set_index("year")["w"], study.notes


def test_a_window_across_new_year_belongs_to_the_year_it_ends_in(frames):
    winter = frames["environment"].query("'2001-12-01' <= date <= '2002-02-28'")["temperature_c"]
    assert window_values(frames, start="12-01", end="02-28")[0][2002] == pytest.approx(winter.mean())
    assert window_values(frames, start="12-01", end="02-28", statistic="min")[0][2002] == winter.min()


def test_a_sparse_window_is_missing_and_reported(frames):
    frames["environment"] = frames["environment"].query("not '2002-06-01' <= date <= '2002-07-15'")
    values, notes = window_values(frames, start="06-01", end="08-31")
    assert values.isna().tolist() == (values.index == 2002).tolist()
    assert any("'w': 1 of 6 windows" in note for note in notes)
