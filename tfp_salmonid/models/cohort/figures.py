"""The cohort model's figures."""

import numpy as np
import pandas as pd

from tfp_salmonid.report.plots import Plot, band, colour, evenly, legend, log_scale, panels, short
from tfp_salmonid.results.run import Run

_HISTOGRAM_SITES, _HISTOGRAM_YEARS, _SERIES_SITES = 6, 6, 12


def figures(run: Run) -> list[Plot]:
    fitted = run.tables["fitted_catch"]
    sites = sorted(fitted["site"].unique())
    drawn = [
        _by_year(
            run,
            "density",
            sites,
            "Density by year",
            "Expected density of each age at the survey, with 95% intervals, on a log scale.",
        ),
        _by_year(
            run,
            "survival",
            sites,
            "Apparent survival by year",
            "Survival from the previous year's survey, by age at the start, with 95% intervals. Immigration can "
            "take it above the dotted line at 1.",
        ),
        _growth_curves(run, sites),
        _histograms(run, fitted, sites),
        _predictive_check(fitted),
    ]
    return [plot for plot in drawn if plot is not None]


def _age_label(run: Run, age: int) -> str:
    return f"age {age} and older" if age >= run.info["options"]["ages"] else f"age {age}"


def _selection(shown: list, every: list, noun: str) -> str:
    return f" {len(shown)} of the {len(every)} {noun} are shown." if len(shown) < len(every) else ""


def _by_year(run: Run, quantity: str, sites: list[str], title: str, caption: str) -> Plot | None:
    rows, shown = run.estimates[run.estimates["quantity"] == quantity], evenly(sites, _SERIES_SITES)
    if rows.empty:
        return None
    if quantity == "survival":
        rows = rows[rows["age"] < max(run.info["options"]["ages"] - 1, 1)]
    unit = rows["unit"].fillna("").iloc[0] or quantity
    figure, axes = panels(len(shown), 2 if len(shown) == 4 else 3, 2.2, "year", unit, sharey=True)
    for site, panel in zip(shown, axes, strict=True):
        for age, series in rows[rows["site"] == site].groupby("age"):
            band(panel, series, age, _age_label(run, age))
        if quantity == "survival":
            panel.axhline(1, color="0.4", linestyle=":", linewidth=1)
        panel.set_title(short(site))
        log_scale(panel)
    legend(figure)
    return Plot(title, caption + _selection(shown, sites, "sites"), figure)


def _growth_curves(run: Run, sites: list[str]) -> Plot:
    curves, shown = run.tables["growth_curves"], evenly(sites, _HISTOGRAM_SITES)
    lengths, options = run.estimates[run.estimates["quantity"] == "mean_length"], run.info["options"]
    day = run.data["constant_data"]["survey_day"].to_series()
    figure, axes = panels(len(shown), 2, 2.3, "year", "mean length (mm)", sharey=True)
    for site, panel in zip(shown, axes, strict=True):
        for _, life in curves[curves["site"] == site].groupby("cohort"):
            panel.plot(life["year"] + life["day"] / 365, life["length_mm"], color="0.45", linewidth=0.8)
        seen = lengths[(lengths["site"] == site) & (lengths["age"] < options["ages"])]
        seen = seen.assign(day=[day.get(f"{site} {year}", np.nan) for year in seen["year"]]).dropna(subset="day")
        for age, rows in seen.groupby("age"):
            when = rows["year"].to_numpy(int) + rows["day"] / 365
            panel.vlines(when, rows["lower"], rows["upper"], color=colour(age), linewidth=1.2)
            panel.plot(when, rows["mean"], ".", color=colour(age), label=_age_label(run, age))
        panel.set_title(short(site))
        panel.locator_params(axis="x", integer=True, nbins=7)
    legend(figure)
    caption = "Each line follows one cohort from emergence. Points are mean lengths at the surveys, with 95% intervals."
    return Plot("Growth curves", caption + _selection(shown, sites, "sites"), figure)


def _histograms(run: Run, fitted: pd.DataFrame, sites: list[str]) -> Plot:
    shown = evenly(sites, _HISTOGRAM_SITES)
    columns = max(len(shown), 4)
    surveys = fitted[["site", "year"]].drop_duplicates()
    years = {site: sorted(surveys.loc[surveys["site"] == site, "year"]) for site in shown}
    each = max(_HISTOGRAM_YEARS, 24 // len(shown))
    chosen = sorted(
        ((site, year) for site in shown for year in evenly(years[site], each)),
        key=lambda survey: (evenly(years[survey[0]], each).index(survey[1]), survey[0]),
    )
    figure, axes = panels(len(chosen), columns, 1.45, "length (mm)", "fish caught")
    width, groups = run.info["options"]["class_width_mm"], fitted.groupby(["site", "year"])
    for (site, year), panel in zip(chosen, axes, strict=True):
        rows = groups.get_group((site, year))
        edges = np.append(rows["length_mm"], rows["length_mm"].iloc[-1] + width)
        panel.stairs(rows["catch"], edges, fill=True, color="0.86", label="later passes" * ("catch_pass_2" in rows))
        panel.stairs(rows["catch_pass_1"], edges, fill=True, color="0.7", label="pass 1")
        for age, name in enumerate(rows.filter(like="expected_age_")):
            panel.plot(edges[:-1] + width / 2, rows[name], color=colour(age), linewidth=1.2, label=_age_label(run, age))
        panel.plot(edges[:-1] + width / 2, rows["expected"], ":", color="black", linewidth=0.9, label="all ages")
        panel.set_title(f"{short(site, 14)} {year}", pad=2)
        panel.locator_params(nbins=3)
    legend(figure)
    caption = (
        "Bars are the catch, and lines the expected catch of each age. Check that the first mode is the young of the "
        "year. tables/fitted_catch.csv has every survey."
    )
    return Plot(
        "Length histograms and fitted ages", caption + _selection(chosen, list(surveys.index), "surveys"), figure
    )


def _predictive_check(fitted: pd.DataFrame) -> Plot:
    figure, (left, right) = panels(2, 2, 3.4, "", "", sharex=False)
    for _, rows in fitted[fitted["expected"] > 0.5].groupby("site"):
        uniform = (np.arange(len(rows)) + 0.5) / len(rows)
        left.plot(uniform, np.sort(rows["p_value_randomised"]), color=colour(0), linewidth=0.8, alpha=0.6)
    left.set(
        xlabel="uniform quantile", ylabel="Pr(replicate ≥ catch)", title="Predictive p-values, a line for each site"
    )
    right.plot(fitted["expected"], fitted["catch"], ".", color=colour(0), markersize=3, alpha=0.4)
    right.set(xlabel="expected catch", ylabel="catch", title="Each length class of each survey")
    for panel in (left, right):
        panel.axline((0, 0), slope=1, color="black", linewidth=0.8, linestyle="--")
    caption = (
        "Where the model fits, both follow the diagonal. A line on the left that is steeper than the diagonal in "
        'the middle means that catches vary more than expected: try counts = "negative_binomial".'
    )
    return Plot("Does the model fit?", caption, figure)
