"""The index, trends, impacts and classes, against known truths and direct calculation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from python_calamine import CalamineWorkbook
from scipy import stats

import tfp_salmonid
from tfp_salmonid import InputError, Study
from tfp_salmonid.core.quantities import change_row
from tfp_salmonid.prediction import scores
from tfp_salmonid.status import trends
from tfp_salmonid.status.findings import Findings
from tfp_salmonid.status.mixed_model import Layout, Normal, Variation, persistence

SITES = [f"S{number}" for number in range(8)]
WEIR = {"name": "weir", "sites": ["S0", "s5"], "from": 2007}


def programme(seed=0, slope=0.0, share=1.0, step=1.0):
    """Eight sites of 200 m2 for 12 years, with their true `number`."""
    rng = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([SITES, range(2001, 2013)], names=["site", "year"]).to_frame(index=False)
    level, time = np.repeat(np.linspace(-1, 1, 8), 12), rows["year"] - 2006.5
    mean = 100 * np.exp(level + slope * time + np.tile(rng.normal(0, 0.1, 12), 8) + rng.normal(0, 0.1, 96))
    mean *= np.where(rows["site"].isin(["S0", "S5"]) & (rows["year"] >= 2007), step, 1)
    rows = rows.assign(mean=mean, number=rng.poisson(mean), level=level, area_m2=200, passes=3)
    rows = rows.assign(date=rows["year"].astype(str) + "-09-01", river=np.where(rows["site"] < "S4", "007", "=Tweed"))
    return rows[rng.random(96) < share]


def study(rows, **status):
    fish = rows[["site", "date"]].assign(count=rows["number"], **{"pass": 1})
    surveys = rows[["site", "date", "area_m2", "river"]].assign(passes=1)
    return Study({"model": "removal", "options": {"groups": []}, "status": status}, fish=fish, surveys=surveys)


def found(rows, **status):
    """The tables, if every fish had been counted."""
    plan = study(rows, **status)._setup.status
    numbers = plan.abundances.surveys.merge(rows, on=["site", "year"])["number"].to_numpy(float)
    return Findings(
        plan, {"abundance": np.tile(numbers, (2, 300, 1))}, pd.DataFrame(columns=["quantity", "remark"]), 0
    ).tables


def trend(tables, name="trend", region="all"):
    return tables["trends"].query("quantity == @name and region == @region and period == 'all years'").iloc[0]


def test_the_mixed_model_is_its_dense_normal():
    plan = study(programme(share=0.5), by="river", impacts=[WEIR])._setup.status
    layout, sds, rng = Layout(plan, np.ones(len(plan.site), bool)), Variation(), np.random.default_rng(0)
    counting, seen = rng.uniform(0.01, 0.2, len(plan.site)), rng.normal(size=len(plan.site))
    site, time = np.divmod(np.arange(96), 12)
    river, named = (mask[site] for mask in (plan.regions["007"], plan.impacts[0].sites))
    after, apart, time = named & (time >= 6), np.abs(time - time[:, None]), time - plan.year.mean()
    same_river, same_site = river == river[:, None], site == site[:, None]
    prior = 100 + np.outer(time, time) * (0.15**2 + 0.05**2 * same_river) + 1.5**2 * np.outer(after, after)
    prior += 0.35**apart * (0.25**2 + 0.15**2 * (1.0 * same_river + np.outer(named, named))) + 0.49**2 * same_river
    prior += same_site * (0.7**2 + 0.25**2 * 0.6**apart + 0.25**2 * (apart == 0))
    covariance, normal = prior[np.ix_(layout.cell, layout.cell)] + np.diag(counting), Normal(layout, sds, counting)
    # The middle date's day of the year is one later in a leap year.
    season = layout.of_surveys[:, :3].toarray() * [0.7, 0.35, 0.2]
    covariance += season @ season.T
    assert normal.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])
    np.testing.assert_allclose(normal.solve(seen)[1], np.linalg.solve(covariance, seen), atol=1e-7)
    np.testing.assert_allclose(normal.left_out_variance, 1 / np.diag(np.linalg.inv(covariance)), rtol=1e-6)
    gain, cells = prior[:, layout.cell] @ np.linalg.inv(covariance), normal.draw(np.tile(seen, (20_000, 1)).T, rng)[0]
    np.testing.assert_allclose(cells.mean(axis=1), gain @ seen, atol=0.02)
    np.testing.assert_allclose(cells.var(axis=1), np.diag(prior - gain @ prior[layout.cell]), rtol=0.05)


def test_the_index_is_the_mean_density_and_its_slope_is_the_realised_trend():
    tables = found(rows := programme(slope=np.log(0.9)), by="river")
    index = tables["index"].set_index(["region", "year"])["median"]
    np.testing.assert_allclose(
        index["007"], rows.query("river == '007'").groupby("year")["number"].mean() / 200, rtol=0.12
    )
    realised, underlying = trend(tables, "realised_trend"), trend(tables)
    assert realised["median"] == pytest.approx(
        100 * np.expm1(np.polyfit(range(12), np.log(index["all"]), 1)[0]), abs=0.1
    )
    assert underlying["lower"] < min(-10, realised["lower"]) and max(-10, realised["upper"]) < underlying["upper"] < 0
    assert "it fell by" in tables["status"]["text"][0] and underlying["probability_of_decline"] > 0.99


def test_a_move_to_richer_sites_is_no_trend():
    rows = programme()
    moved = rows[(rows["level"] - (rows["year"] - 2006.5) / 7).abs() < 0.6]
    assert np.polyfit(moved["year"], np.log(moved["number"]), 1)[0] > 0.1
    ours = trend(found(moved), "realised_trend")
    assert ours["lower"] < trend(found(rows), "realised_trend")["median"] < ours["upper"] < 7


def test_a_move_to_a_later_month_is_no_trend():
    rows = programme()
    is_late = (rows["site"].str[1].astype(int) * 5 % 8) < rows["year"] - 2003
    rows = rows.assign(date=rows["date"].where(is_late, rows["year"].astype(str) + "-06-15"))
    rows = rows.assign(number=rows["number"].where(is_late, rows["number"] // 2))
    assert np.polyfit(rows["year"], np.log(rows["number"]), 1)[0] > 0.06
    assert (
        abs(trend(found(rows), "realised_trend")["median"] - trend(found(programme()), "realised_trend")["median"]) < 2
    )


def test_runs_of_good_years_are_seldom_a_clear_trend():
    rng = np.random.default_rng(0)
    series = 0.3 * np.linalg.cholesky(persistence(0.6, 20)) @ rng.normal(size=(20, 300))
    rising = (trends.underlying_slope(np.repeat(series, 200, axis=1), rng).reshape(300, -1) > 0).mean(axis=1)
    naive = np.mean([stats.linregress(range(20), own).pvalue < 0.05 for own in series.T])
    assert np.mean(np.abs(rising - 0.5) > 0.475) < 0.1 < 0.2 < naive


def test_an_impact_is_found_whatever_the_regions_and_says_what_it_lacks():
    rows = programme(step=0.5)
    plain, by_river = (found(rows, impacts=[WEIR], **by)["impacts"].iloc[0] for by in ({}, {"by": "river"}))
    assert -65 < plain["lower"] < -50 < plain["upper"] < -30 and plain["remark"] == ""
    assert plain["median"] == by_river["median"]
    alone = found(rows.query("site in ['S0', 'S5']"), impacts=[WEIR])["impacts"].iloc[0]
    late = found(rows.query("year >= 2007"), impacts=[WEIR])["impacts"].iloc[0]
    assert "no other site" in alone["remark"] and "not fished before" in late["remark"]
    assert all(each["lower"] < plain["lower"] and each["upper"] > plain["upper"] for each in (alone, late))


def test_classes_follow_the_density():
    rows = programme()
    classes = found(rows, benchmarks={"good": 0.8, "poor": 0.1, "fair": 0.35})["classes"]
    np.testing.assert_allclose(classes.groupby(["site", "year"], dropna=False)["probability"].sum(), 1)
    best = classes.dropna(subset="site").sort_values("probability").groupby("site")["class"].last()
    assert best[["S0", "S3", "S7"]].tolist() == ["poor", "fair", "good"]


@pytest.mark.parametrize(
    ("status", "message"),
    [
        ({"by": "rivre"}, "status.by.*river"),
        ({"impacts": [WEIR | {"sites": ["S9"]}]}, "'S9' is not a surveyed site"),
        ({"impacts": [WEIR | {"from": 2020}]}, "no survey from 2020"),
        ({"impacts": [WEIR | {"sites": SITES, "from": 2001}]}, "nothing to compare"),
        ({"impacts": [WEIR, WEIR]}, "a name of its own"),
        ({"benchmarks": {"fry": {"good": 1}}}, "status.benchmarks.fry"),
        ({"benchmarks": {"fair": 1, "good": 1}}, "a density of its own"),
    ],
)
def test_a_mistake_is_refused_before_the_fit(status, message):
    with pytest.raises(InputError, match=message):
        study(programme(), **status)


def test_stocked_fish_make_no_trend_in_the_wild_ones():
    rows = programme()
    wild = rows[["site", "date"]].assign(count=rows["number"], origin="wild", **{"pass": 1})
    fish = pd.concat([wild, wild.assign(origin="Hatchery", count=(rows["year"] > 2006) * 300)])
    assert 'add where.origin = { not = ["Hatchery"] }' in Study({"model": "removal"}, fish=fish).check()
    plan = Study({"model": "removal", "options": {"groups": ["origin"]}}, fish=fish)._setup.status
    numbers = np.tile(fish["count"].to_numpy(float).reshape(2, -1)[::-1].T, (2, 50, 1, 1))
    draws = {"abundance": numbers.sum(axis=-1), "group_abundance": numbers}
    row = trend(
        Findings(plan, draws, pd.DataFrame(columns=["quantity", "group", "remark"]), 0).tables, "realised_trend"
    )
    assert abs(row["median"]) < 2 and row["remark"] == "wild fish alone"


def test_a_site_has_one_region_or_none():
    rows = programme()
    with pytest.raises(InputError, match=r"column 'river'.*one region"):
        study(rows.assign(river=rows["river"].where(rows.index != 3, "Dee")), by="river")
    blank = study(rows.assign(river=rows["river"].where(rows["site"] != "S0", "")), by="river")
    assert "007 (3), =Tweed (4)" in blank.check() and "no region for S0" in " ".join(blank.notes)


def test_each_part_of_a_programme_takes_its_own_impacts_and_the_page_has_its_trend(tmp_path, no_figures):
    rows = programme(slope=np.log(0.85))
    fish = rows[["site", "date", "river"]].assign(count=rows["number"], **{"pass": 1})
    config = {"model": "removal", "options": {"groups": []}, "status": {"impacts": [WEIR | {"sites": ["s5"]}]}}
    tfp_salmonid.Programme(config, "river", fish=fish).fit(tmp_path, method="advi", progress=False)
    assert pd.read_csv(tmp_path / "estimates.csv").query("quantity == 'impact'")["part"].tolist() == ["'=Tweed"]
    assert (tmp_path / "index.html").read_text().count("From 2001 to 2012 it fell by") == 2
    with pytest.raises(InputError, match="'S9' is not a surveyed site"):
        tfp_salmonid.Programme(config | {"status": {"impacts": [WEIR | {"sites": ["S9"]}]}}, "river", fish=fish)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Fry fall by a tenth a year, and older fish hold steady."""
    rng, parts, folder = np.random.default_rng(0), [], tmp_path_factory.mktemp("status") / "run"
    for stage, rows in ("fry", programme(1, np.log(0.9), step=0.5)), ("older", programme(2, step=0.5)):
        left = rows["number"].to_numpy()
        for number in 1, 2, 3:
            parts.append(rows[["site", "date"]].assign(stage=stage, count=rng.binomial(left, 0.6), **{"pass": number}))
            left = left - parts[-1]["count"].to_numpy()
    status = {"by": "river", "impacts": [WEIR], "benchmarks": {"fry": {"good": 0.5}, "all": {"poor": 0, "good": 0.3}}}
    config = {"model": "removal", "options": {"groups": ["stage"]}, "status": status}
    tables = {"fish": pd.concat(parts), "surveys": rows[["site", "date", "area_m2", "passes"]]}
    Study(config, **tables, sites=rows[["site", "river"]].drop_duplicates()).fit(folder, method="advi", progress=False)
    return folder


def test_a_fit_saves_and_reports_them(saved):
    run = tfp_salmonid.load(saved)
    table = run.table("trend")
    assert table["region"].unique().tolist() == ["all", "007", "=Tweed"] and table["group"][:3].isna().all()
    fry, older = (run.table("trend", region="all", group=group).iloc[0] for group in ("fry", "older"))
    assert fry["upper"] < 0 < older["upper"] and run.table("impact")["upper"].item() < -30
    answers = run.answers().set_index("topic")["text"]
    assert (
        "lower against the other sites" in answers["Impact: weir"]
        and "most probably good" in answers["Trend: all sites"]
    )
    page = (saved / "report.html").read_text()
    assert page.index("Status and trends") < page.index("Before and after each impact") < page.index("<h2>Answers")
    sheet = CalamineWorkbook.from_path(saved / "results.xlsx").get_sheet_by_name("status").to_python()
    assert answers["Trend: all sites"] in sheet[1] and "=Tweed" in [row[0] for row in sheet]
    assert run.info["config"]["status"]["impacts"] == [WEIR]


def test_validation_scores_the_last_years_beside_simple_rules(saved, tmp_path):
    result = tfp_salmonid.validate(saved, tmp_path, progress=False)
    assert (
        set(result.table["date"].str[:4]) == {"2009", "2010", "2011", "2012"}
        and (result.summary["surveys"] == 32).all()
    )
    crps = result.summary.set_index("rule")["crps"]
    # The last year knows of the decline, and the default formula does not.
    assert crps["the site's last year"] < crps["model"] and "no better than a simple rule" in result.warnings[0]
    assert (tmp_path / "validation.png").exists()


@given(st.lists(st.floats(0, 8), min_size=1, max_size=20), st.floats(0, 8))
def test_the_crps_is_its_definition(draws, seen):
    draws = np.array(draws)
    direct = np.abs(draws - seen).mean() - np.abs(draws - draws[:, None]).mean() / 2
    assert scores.scored(draws, seen)["crps"] == pytest.approx(direct, abs=1e-9)


@given(st.integers(0, 1000))
def test_a_change_agrees_with_its_row(seed):
    before, after = np.random.default_rng(seed).lognormal(0, 1.5, (2, 101))
    row = change_row({}, before, after, True)
    assert row["after"] == pytest.approx(row["before"] * (1 + row["percent"] / 100))
    assert row["median"] == pytest.approx(row["after"] - row["before"])


def test_the_answers_give_an_interaction():
    rows = programme(step=0.5)
    rows = rows.assign(
        felled=np.where(rows["site"].isin(["S0", "S5"]), "yes", "no"),
        period=np.where(rows["year"] >= 2007, "later", "early"),
    )
    fish = pd.concat(
        rows[["site", "date"]].assign(count=(rows["number"] * 0.8 * 0.2**n).round(), **{"pass": n + 1})
        for n in range(2)
    )
    config = {"model": "removal", "options": {"groups": []}, "formulas": {"density": ". + felled * period"}}
    run = Study(config, fish=fish, covariates=rows[["site", "year", "felled", "period"]]).fit(
        method="advi", progress=False
    )
    text = run.answers().set_index("topic")["text"]["Effect of felled and period together on density"]
    assert (
        text.startswith("With felled yes and period later together")
        and -56 < float(text.split("further ")[1].split("%")[0]) < -44
    )
