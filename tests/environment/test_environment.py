import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tfp_salmonid import InputError, Study
from tfp_salmonid.config import Window
from tfp_salmonid.data.records import Records
from tfp_salmonid.environment.covariates import covariate_grid
from tfp_salmonid.environment.kriging import LAPSE, krige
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


DAYS = pd.date_range("1999-01-01", "2005-12-31")
FLOW = pd.Series(np.random.default_rng(1).gamma(2, 3, len(DAYS)).round(1), DAYS)
STATISTICS = {
    "mean": np.mean,
    "max": np.max,
    "sum": np.sum,
    "degree_days": lambda flow: sum(day - 5 for day in flow if day > 5),
    "days_above": lambda flow: sum(flow > 5),
    "days_below": lambda flow: sum(flow < 5),
    "days_below_q90": lambda flow: sum(flow <= np.percentile(FLOW, 10)),
    "days_above_q10": lambda flow: sum(flow >= np.percentile(FLOW, 90)),
}
month_and_day = st.dates(pd.Timestamp("2001-01-01").date(), pd.Timestamp("2001-12-31").date()).map(
    lambda day: f"{day:%m-%d}"
)


def yearly(flow, **window):
    notes, records = [], Records(environment=flow.rename("flow").rename_axis("date").reset_index())
    return covariate_grid(records, {"w": Window(series="flow", **window)}, (), [2004], notes)["w"].item(), notes[0]


@pytest.mark.parametrize("statistic", STATISTICS)
@given(month_and_day, month_and_day, st.integers(0, 3))
def test_windows_match_a_count_by_hand(statistic, start, end, lag):
    threshold = 5 if statistic in ("degree_days", "days_above", "days_below") else None
    inside = FLOW[f"{2004 - lag - (start > end)}-{start}" : f"{2004 - lag}-{end}"]
    value, note = yearly(FLOW, start=start, end=end, lag=lag, statistic=statistic, threshold=threshold)
    assert value == pytest.approx(STATISTICS[statistic](inside)) and "Coverage is 100%" in note


def test_counts_are_completed_for_missing_days_and_say_so():
    flow = pd.Series(9.0, DAYS).drop(pd.date_range("2004-06-01", "2004-06-03"))
    value, note = yearly(flow, start="06-01", end="06-30", statistic="days_above", threshold=5)
    assert value == 30 and "90.0%" in note and "other years" in note


def test_a_missing_summer_is_not_taken_to_be_like_the_rest_of_the_year():
    warm = pd.Series(np.where(DAYS.month == 7, 20.0, 5.0), DAYS).drop(pd.date_range("2004-07-01", "2004-07-31"))
    assert yearly(warm, statistic="days_above", threshold=18)[0] == pytest.approx(31)
    assert yearly(warm)[0] == pytest.approx(5 + 15 * 31 / 366)
    assert yearly(warm, statistic="days_above", threshold=18, gaps="scaled")[0] == 0


def test_a_few_hours_do_not_stand_for_a_day(frames):
    hours = pd.date_range("2002-06-01", "2002-06-30 23:00", freq="h")
    logger = pd.DataFrame({"date": hours.astype(str), "temperature_c": 10 + 5 * np.cos(hours.hour * np.pi / 12)})
    others = frames["environment"].query("not '2002-06-01' <= date <= '2002-06-30'")
    frames["environment"] = pd.concat([others, logger.drop(range(26, 48))])
    values, notes = window_values(frames, start="06-01", end="06-30", gaps="scaled")
    assert values[2002] == pytest.approx(10) and any("1 day with under half" in note for note in notes)


@pytest.mark.parametrize(
    ("window", "message"),
    [({"statistic": "days_above"}, "needs a threshold"), ({"threshold": 3}, "goes only with"), ({"lag": -1}, "lag")],
)
def test_windows_that_make_no_sense_are_refused(frames, window, message):
    with pytest.raises(InputError, match=message):
        window_values(frames, **window)


def test_the_cohort_model_asks_for_temperature(frames):
    frames["environment"] = frames["environment"].rename(columns={"temperature_c": "flow"})
    with pytest.raises(InputError, match="no column 'temperature_c'"):
        Study({"model": "cohort"}, **frames)


@pytest.fixture
def region(frames):
    """Twelve stations, three gauges and two ungauged sites, under a lapse rate that changes by the day."""
    rng, days = np.random.default_rng(2), pd.date_range("1997-01-01", "2003-12-31")
    stations = [f"air {number}" for number in range(12)]
    places = pd.DataFrame(
        {"x": rng.uniform(0, 6e4, 17), "y": rng.uniform(0, 6e4, 17), "elevation_m": rng.uniform(100, 1300, 17)},
        [*stations, "A", "B", "near A", "near B", "far"],
    )
    places.loc[["A", "B", "far"], ["x", "y"]] = [[1e4, 1e4], [5e4, 5e4], [5e4, 1e4]]
    places.loc[["near A", "near B"], ["x", "y"]] = places.loc[["A", "B"], ["x", "y"]].to_numpy() + 3000
    apart = np.linalg.norm(places[["x", "y"]].to_numpy()[:, None] - places[["x", "y"]].to_numpy(), axis=-1)
    weather = rng.multivariate_normal(np.zeros(17), 0.5 * np.exp(-apart / 4e4), len(days))
    lapse = rng.normal(-4.5, 2, (len(days), 1))
    air = pd.DataFrame(cycle(days)[:, None] + 6 + lapse * places["elevation_m"].to_numpy() / 1000 + weather)
    air = air.set_axis(days).set_axis(places.index, axis="columns")
    lines = {"A": (2, 0.7), "near A": (2, 0.7), "B": (4, 0.5), "near B": (4, 0.5), "far": (3, 0.6)}
    water = pd.DataFrame({place: a + b * air[place] for place, (a, b) in lines.items()})

    def long(table, key):
        return table.rename_axis(index="date", columns=key).stack().round(2).rename("temperature_c").reset_index()

    frames["air"] = long(air[stations], "station").sample(frac=0.97, random_state=1)
    frames["environment"] = long(water.loc["2001":"2002", ["near A", "near B", "far"]], "site")
    frames["locations"] = places.rename_axis("site").reset_index()
    return frames, water


def test_water_at_ungauged_sites_is_recovered_from_the_air(region):
    frames, water = region
    study = Study({"model": "cohort"}, **frames)
    found = study._design.temperature
    assert not found.filled.any()
    for position, site in enumerate("AB"):
        celsius = found.celsius[position][np.isfinite(found.celsius[position])]
        error = celsius - water.loc["1998":, site]
        assert abs(error.mean()) < 0.1 and error.std() < 0.45
    notes = " ".join(study.notes)
    assert "kriged from 12 stations" in notes and "A 100% (by near A)" in notes and "unknown" not in notes


def test_a_site_keeps_its_readings_and_one_station_needs_no_locations(region):
    frames, _ = region
    del frames["locations"]
    frames["air"] = frames["air"].query("station == 'air 0'").drop(columns="station")
    frames["environment"] = frames["environment"].query("site == 'near A'").assign(site="a")
    records = Study({"model": "cohort"}, **frames)._design.tables.environment
    own = records[~records["from_air"]]
    assert own["temperature_c"].tolist() == frames["environment"]["temperature_c"].tolist()
    assert set(own["site"]) == {"A"} and records.groupby("site").size().min() > 2400


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("locations", lambda table: None, "Add data.locations"),
        ("locations", lambda table: table.query("site != 'B'"), "no row for 'B'"),
        ("locations", lambda table: pd.concat([table, table.tail(1)]), "row 17.*listed twice"),
        ("environment", lambda table: table.query("date < '2001-04-01'"), "no gauge has 6 months"),
        ("environment", lambda table: None, "calibrated against"),
    ],
)
def test_air_without_what_it_needs_is_refused(region, table, change, message):
    frames, _ = region
    frames[table] = change(frames[table])
    with pytest.raises(InputError, match=message):
        Study({"model": "cohort"}, **frames)


def test_errors_left_out_are_those_of_kriging_without_the_station():
    rng = np.random.default_rng(3)
    # The first two stations span the region, and three are too few to fit a covariance, so both calls share one.
    stations, readings = np.array([[0, 0, 0.2], [30, 40, 1.1], [10, 25, 0.6]]), rng.normal(10, 2, (5, 3))
    without = krige(readings[:, :2], stations[:2], stations[2:]).celsius[:, 0]
    np.testing.assert_allclose(krige(readings, stations, stations).left_out[:, 2], readings[:, 2] - without)


def test_kriging_follows_each_days_lapse_rate_and_falls_back_on_the_usual_one():
    rng = np.random.default_rng(4)
    stations, target = rng.uniform(0, [50, 50, 1.5], (8, 3)), np.array([[20, 20, 2.0]])
    level, lapse = rng.normal(12, 4, (50, 1)), rng.normal(-3, 4, (50, 1))
    readings = level + lapse * stations[:, 2]
    readings[0, 1:] = np.nan
    found = krige(readings, stations, target).celsius
    np.testing.assert_allclose(found[1:], (level + 2 * lapse)[1:], atol=0.02)
    assert found[0, 0] == pytest.approx(readings[0, 0] + LAPSE * (2 - stations[0, 2]))
