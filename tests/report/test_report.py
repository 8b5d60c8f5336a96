"""The report's own arithmetic and phrasing, and the report of a run that the first release saved."""

import html
import json
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tfp_salmonid
from tfp_salmonid.age_structure.findings import variance
from tfp_salmonid.age_structure.report import report_text
from tfp_salmonid.app import cli
from tfp_salmonid.models.removal import report as removal
from tfp_salmonid.report import catch_plots, drivers, methods, plots, trust
from tfp_salmonid.report.text import Estimate
from tfp_salmonid.results.curves import round_step

SAVED = Path(__file__).parents[1] / "saved_runs" / "format_1"


@pytest.fixture(scope="module")
def saved():
    return tfp_salmonid.load(SAVED)


def test_the_first_releases_failed_run_gets_a_whole_report_that_says_so(tmp_path, monkeypatch):
    folder = shutil.copytree(SAVED, tmp_path / "run")
    (folder / "report_figures").mkdir()
    for name in ("99_of_an_earlier_report.png", "01_mine.png"):
        (folder / "report_figures" / name).touch()
    (folder / "report.html").write_text(
        '<code>report_figures/99_of_an_earlier_report.png</code><p class="caption">tfp-salmonid 0.1.0</p>'
    )
    monkeypatch.setattr(sys, "argv", ["salmonid", "report", str(folder)])
    with pytest.raises(SystemExit) as ended:
        cli.main()
    page = (folder / "report.html").read_text(encoding="utf-8")
    sections = dict(re.findall(r"<h2>(.*?)</h2>(.*?)(?=<h2>|$)", page, re.DOTALL))
    assert ended.value.code == 3
    assert [*list(sections)[:3], list(sections)[-1]] == [
        "Answers",
        "Can they be trusted?",
        "Figures and checks",
        "Methods",
    ]
    assert all(
        re.search("diagnostics failed|failed its diagnostics", text, re.IGNORECASE) for text in sections.values()
    )
    assert "hmc.max_draws" in sections["Can they be trusted?"]
    named = set(re.findall(r"report_figures/(\w+\.png)", page))
    assert {path.name for path in (folder / "report_figures").iterdir()} == named | {"01_mine.png"}
    assert len(named) == page.count("<img") == page.count("<strong>Diagnostics failed.</strong>")
    assert "lognormal(0.4, 0.8) for typical_survival" in html.unescape(sections["Methods"])


def test_a_failed_fit_marks_the_figure_itself():
    clean, marked = (plots.as_png(plots.panels(1, 1, 1, "", "")[0], failed) for failed in (False, True))
    assert len(marked) > len(clean) + 5000


def test_cohort_answers_are_those_of_the_draws(saved):
    found = dict(report_text(saved).answers)
    density = saved.data["posterior"]["density"].sel(site="S1")
    total, fry = density.sum("age"), np.log(density.sel(age=0))
    relative = np.exp(fry - fry.mean("year"))
    best = relative.mean(["chain", "draw"]).idxmax().item()
    length = saved.data["posterior"]["mean_length"].sel(age=1).mean(["site", "year"])
    for topic, draws, unit in [
        ("Numbers", total.sel(year=2004), "fish/m2"),
        ("Numbers", 100 * total.sel(year=2004) / total.mean("year"), "%"),
        ("Recruitment", relative.sel(year=best), "times"),
        ("Survival", 100 * saved.data["posterior"]["typical_survival"][..., 1], "%"),
        ("Growth", length, "mm"),
    ]:
        assert Estimate(draws.mean().item(), *np.percentile(draws, [2.5, 97.5])).text(unit) in found[topic]
    assert f"strongest year class was {best:.0f}" in found["Recruitment"]


def test_a_removal_answer_counts_the_surveys_that_borrow():
    run = tfp_salmonid.load(SAVED.parent / "removal")
    remark = np.where(run.estimates["year"].isin([2002]), "one pass: rests on the prior for capture", "")
    found = dict(removal.report_text(replace(run, estimates=run.estimates.assign(remark=remark))).answers)
    assert found["Density"].endswith("Note that in 3 of the surveys, this rests on the prior for capture.")


def test_methods_give_no_prior_of_a_term_that_was_left_out(saved):
    info = json.loads(json.dumps(saved.info))
    info["priors"] |= {"growth:flow_max": "normal(0, 9)", "growth_sd_year": "lognormal(9, 9)"}
    paragraphs, references = methods.methods(replace(saved, info=info), report_text(saved))
    assert "normal(0, 0.25) for growth:flow;" in paragraphs[1] and ", 9)" not in paragraphs[1]
    cited = set(re.findall(r"(\w+)(?: et al\.| and \w+) \(?(\d{4})", " ".join(paragraphs)))
    assert cited == {re.match(r"(\w+),.*?\((\d{4})\)", reference).groups() for reference in references}


@pytest.mark.parametrize(("sampler", "is_nested"), [("nuts", False), ("blocks", False), ("lockstep", True)])
def test_methods_say_when_r_hat_is_nested(saved, sampler, is_nested):
    paragraphs, _ = methods.methods(replace(saved, info=saved.info | {"sampler": sampler}), report_text(saved))
    assert ("nested" in paragraphs[2]) == is_nested


@pytest.mark.parametrize(
    ("numbers", "unit", "text"),
    [
        ((64.43, 62.08, 66.71), "mm", "64.4 mm (62.1 to 66.7)"),
        ((1234.4, 1230.0, 1239.0), "fish", "1,234 fish (1,230 to 1,239)"),
        ((12.0, -0.04, 24.0), "%", "12% (-0.04 to 24)"),
        ((0.0, 0.0, 0.0), "", "0 (0 to 0)"),
    ],
)
def test_an_estimate_is_rounded_to_its_precision(numbers, unit, text):
    assert Estimate(*numbers).text(unit) == text


@pytest.mark.parametrize(
    ("lower", "upper", "level", "words"),
    [
        (-9.0, -5.0, "", "As flow goes from 2 to 2.5, length falls by 7.0 mm (5.0 to 9.0), from 100.0 to 93.0."),
        (-15.0, 1.0, "", "As flow goes from 2 to 2.5, length shows no clear change: -7 mm (-15 to +1)."),
        (-9.0, -5.0, "low rather than high", "With flow low rather than high, length falls by 7.0 mm"),
    ],
)
def test_an_effect_is_told_with_its_direction(saved, lower, upper, level, words):
    row = {"rate": "growth", "covariate": "flow", "response": "length (mm)", "series": "", "covariate_unit": ""}
    row |= {"start": 2.0, "end": 2.5, "level": level, "before": 100.0, "after": 93.0, "percent": np.nan}
    changes = pd.DataFrame([row | {"mean": -7.0, "median": -7.0, "lower": lower, "upper": upper}])
    (answer,) = drivers.answers(replace(saved, tables={"effect_changes": changes}), {})
    assert answer.text.startswith(words)


@pytest.mark.parametrize(
    "seen", [[0.011, 0.013, 0.019], [0, 1], [0, 0, 0, 1, 2], [-2300.5, -1200, 40], [1990, 1991, 2020]]
)
def test_a_step_stays_within_the_data(seen):
    start, end = round_step(pd.Series(seen))
    assert min(seen) <= start < end <= max(seen)


def test_a_check_fails_on_a_poor_site_among_good_ones():
    sites = pd.Series(np.repeat([f"S{number}" for number in range(48)], 100))
    outside = pd.Series(np.tile(np.arange(100) < 5, 48))
    assert trust.coverage("", outside, "", "", sites)[0].passed
    # The least count that one of 48 sites would reach by chance less than one time in a hundred.
    least = int(stats.binom.isf(0.01 / 48, 100, 0.05)) + 1
    for count in (least - 1, least):
        outside[700 : 700 + count] = True
        (check,) = trust.coverage("", outside, "", "", sites)
        assert check.passed == (count < least) == (f"S7 ({count}%)" not in check.finding)


def test_length_quantiles_are_those_of_the_fish():
    lengths = np.random.default_rng(0).lognormal(4.6, 0.3, 50_000)
    counts, edges = np.histogram(lengths, np.arange(0, 600, 5))
    found = catch_plots.length_quantiles(pd.DataFrame({"length_mm": edges[:-1], "catch": counts}), "catch", 5)
    np.testing.assert_allclose(found, np.percentile(lengths, range(5, 100, 5)), atol=0.3)


def test_the_split_of_variance_is_that_of_nested_regressions():
    """With a survey missing, a leap year, and days too cold for growth."""
    rng, years = np.random.default_rng(1), [2003, 2004, 2005]
    season = np.sin(np.arange(366) / 116) * rng.uniform(0.5, 1, (3, 3, 1))
    suitability, log_growth = (season + rng.normal(0, 0.1, season.shape)).clip(0), rng.normal(0, 0.3, (1, 3, 3))
    surveyed = np.arange(9).reshape(3, 3) != 5
    days = pd.DataFrame(
        (site, year, day.month, suitability[site, year, day.day_of_year - 1], log_growth[0, site, year])
        for site, year in np.argwhere(surveyed)
        for day in pd.date_range(f"{years[year]}-01-01", f"{years[year]}-12-31")
    ).set_axis(["site", "year", "month", "x", "g"], axis="columns")
    found = variance.growth_variance(suitability, log_growth, surveyed, years).set_index(["part", "source"])
    assert found.loc[("days", "without_growth"), "percent"] == pytest.approx(100 * (days["x"] == 0).mean())

    def shares(table, values, terms):
        left, design = [values.var(ddof=0)], np.ones((len(table), 1))
        for term in terms:
            design = np.hstack([design, pd.get_dummies(table.groupby(term.split(":")).ngroup())])
            left.append(np.var(values - design @ np.linalg.lstsq(design, values)[0]))
        return 100 * -np.diff([*left, 0]) / left[0]

    cells, days = days.drop_duplicates(["site", "year"]), days[days["x"] > 0]
    log_x, percent = np.log(days["x"]), found["percent"].groupby("part").agg(list)
    terms = ["site", "year", "month", "site:year", "site:month"]
    np.testing.assert_allclose(percent["temperature"], shares(days, log_x, terms), atol=1e-4)
    np.testing.assert_allclose(percent["growth_rate"], shares(cells, cells["g"], terms[:2]), atol=1e-4)
    (of_x, both), (_, of_g) = np.cov(log_x, days["g"], ddof=0)
    np.testing.assert_allclose(
        percent["daily_growth"], 100 * np.array([of_x, of_g, 2 * both]) / np.var(log_x + days["g"])
    )
