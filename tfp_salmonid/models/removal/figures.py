"""The removal model's figures."""

import numpy as np
import pandas as pd

from tfp_salmonid.report import catch_plots, lookup
from tfp_salmonid.report.plots import (
    Plot,
    band,
    colour,
    evenly,
    legend,
    panels,
    selection,
    short,
    site_panels,
    sites_by_years,
)
from tfp_salmonid.results.run import Results

_SURVEY_ROWS, _SITE_ROWS, _PANELS, _SITE_PANELS = 30, 100, 16, 12


def figures(run: Results) -> list[Plot]:
    passes = run.tables["fitted_passes"]
    surveys = list(passes.groupby(["site", "date"]).groups)
    stratum = "component" if "by_length" in run.tables else "group"
    drawn = [_by_survey(run, surveys, stratum)]
    if passes["year"].nunique() > 2:
        amounts = [name for name in ("density", "biomass") if len(lookup.rows(run, name))]
        drawn += [_by_year(run, name, stratum) for name in amounts]
        drawn += [_by_site_and_year(run)] if passes["site"].nunique() > 1 else []
    if stratum == "component":
        drawn += [_histograms(run, surveys), _biomass_by_length(run, surveys)]
    checks = catch_plots.predictive_checks(run.tables["fitted_catch"], passes, run.info["options"]["class_width_mm"])
    marks = run.tables.get("fitted_recaptures")
    if marks is None or passes["pass"].max() > 1:
        drawn.append(_passes(run, surveys))
    if marks is not None and marks["marked"].any():
        drawn.append(_recaptures(run, marks))
    return [*drawn, checks]


def _title(survey: tuple[str, str]) -> str:
    return f"{short(str(survey[0]), 17)} {survey[1]}"


def _label(stratum: str, name: object) -> str:
    return f"component {name}" if stratum == "component" else short(str(name), 30)


def _by_survey(run: Results, surveys: list, stratum: str) -> Plot:
    names = [name for name in ("abundance", "density", "biomass", "capture_probability") if len(lookup.rows(run, name))]
    latest = list(dict(surveys).items())
    # Of a long series at a few sites, the figures by year say more than these rows could.
    every = surveys if len(surveys) <= _SURVEY_ROWS else latest
    shown = evenly(every, _SITE_ROWS)
    strata = (
        list(dict.fromkeys(lookup.rows(run, f"{stratum}_abundance").get(stratum, [])))[:6] if len(shown) <= 8 else []
    )
    height = 1 + len(shown) * (0.16 + 0.12 * len(strata))
    figure, axes = panels(len(names), 4, height, "", "", sharex=False, sharey=True)
    figure.subplots_adjust(left=0.23, wspace=0.15)
    for name, panel in zip(names, axes, strict=True):
        parts = lookup.rows(run, f"{stratum}_{name}")
        series = [("all fish", "black", lookup.rows(run, name))]
        series += [(_label(stratum, key), colour(n), parts[parts[stratum] == key]) for n, key in enumerate(strata)]
        for number, (label, shade, rows) in enumerate(series):
            rows = rows.set_index(["site", "date"]).reindex(shown)
            place = np.arange(len(shown)) + 0.8 * number / len(series)
            panel.hlines(place, rows["lower"], rows["upper"], color=shade, linewidth=1.2)
            panel.plot(rows["mean"], place, ".", color=shade, label=label if strata else None)
        unit = lookup.rows(run, name)["unit"].iloc[0]
        panel.set(title=name.replace("_", " "), xlabel=unit, xlim=(0, 1 if name == "capture_probability" else None))
        panel.set_yticks(range(len(shown)), [_title(survey) for survey in shown])
        panel.set_ylim(len(shown) - 0.1, -0.5)
        panel.locator_params(axis="x", nbins=4)
        panel.grid(color="0.92")
        panel.tick_params(labeltop=len(shown) > _SURVEY_ROWS)
    legend(figure)
    caption = "Posterior means with 95% intervals. Abundance counts the fish caught and the fish missed."
    if len(every) < len(surveys):
        return Plot("Each site's latest survey", caption + selection(shown, every, "sites"), figure)
    return Plot("Estimates by survey", caption, figure)


def _by_year(run: Results, name: str, stratum: str) -> Plot:
    total, parts = lookup.rows(run, f"stream_{name}"), lookup.rows(run, f"stream_{stratum}_{name}")
    figure, (panel,) = panels(1, 1, 2.8, "year", total["unit"].iloc[0])
    band(panel, total, 6, "all fish")
    for number, (key, rows) in enumerate(list(parts.groupby(stratum))[:6] if len(parts) else []):
        band(panel, rows, number, _label(stratum, key))
    panel.set_ylim(0)
    legend(figure)
    caption = (
        "Each year's surveys, weighted by area, with 95% intervals. A change of sites between years also shows here."
    )
    return Plot(f"{name.capitalize()} by year", caption, figure)


def _by_site_and_year(run: Results) -> Plot:
    density = lookup.rows(run, "density")
    sites, unit = sorted(density["site"].unique()), density["unit"].iloc[0]
    if len(sites) > _SITE_PANELS:
        caption = "Posterior means on a log scale, averaged where a site has several surveys in a year."
        return Plot("Density at each site", caption, sites_by_years(density, unit))
    figure, axes = site_panels(sites, _SITE_PANELS, "year", unit)
    for site, panel in axes.items():
        own = density[density["site"] == site]
        dates = pd.to_datetime(own["date"])
        when = dates.dt.year + dates.dt.day_of_year / 366
        panel.vlines(when, own["lower"], own["upper"], color=colour(0), linewidth=1.2)
        panel.plot(when, own["mean"], ".-", color=colour(0), linewidth=0.6)
        panel.locator_params(axis="x", integer=True, nbins=5)
    axes[sites[0]].set_ylim(0)
    return Plot("Density at each site", "Every survey, with its 95% interval.", figure)


def _survey_panels(table: pd.DataFrame, surveys: list, x: str, y: str) -> tuple:
    shown, groups = evenly(surveys, _PANELS), table.groupby(["site", "date"])
    figure, axes = panels(len(shown), 4, 1.5 if len(shown) > 4 else 2.6, x, y)
    for survey, panel in zip(shown, axes, strict=True):
        panel.set_title(_title(survey), pad=2)
        panel.locator_params(nbins=4, integer=x == "pass")
    pairs = [(panel, groups.get_group(survey)) for survey, panel in zip(shown, axes, strict=True)]
    return figure, pairs, selection(shown, surveys, "surveys")


def _histograms(run: Results, surveys: list) -> Plot:
    figure, pairs, shown = _survey_panels(run.tables["fitted_catch"], surveys, "length (mm)", "fish measured")
    width = run.info["options"]["class_width_mm"]
    columns = run.tables["fitted_catch"].filter(like="expected_component_")
    parts = {name: f"component {number}" for number, name in enumerate(columns, 1)}
    for panel, rows in pairs:
        catch_plots.histogram(panel, rows, width, parts)
    legend(figure)
    caption = (
        "Bars are the catch, and lines the expected catch of each component. A component is an age class only where "
        f"it follows one mode: check this, and set components or bounds_mm if it does not. {catch_plots.MARKS}"
    )
    if "fitted_recaptures" in run.tables:
        caption += " A marking run is shown as pass 1, without its recapture run."
    return Plot("Length histograms and fitted components", caption + shown, figure)


def _biomass_by_length(run: Results, surveys: list) -> Plot:
    unit, width = lookup.rows(run, "biomass")["unit"].iloc[0], run.info["options"]["class_width_mm"]
    figure, pairs, _ = _survey_panels(run.tables["by_length"], evenly(surveys, 4), "length (mm)", unit)
    shown = selection(pairs, surveys, "surveys")
    for panel, rows in pairs:
        edges = catch_plots.class_edges(rows, width)
        panel.stairs(rows["biomass"], edges, fill=True, color="0.8")
        panel.vlines(edges[:-1] + width / 2, rows["biomass_lower"], rows["biomass_upper"], color=colour(0))
    caption = "Biomass in each length class, with 95% intervals. tables/by_length.csv has every survey."
    return Plot("Biomass by length", caption + shown, figure)


def _recaptures(run: Results, table: pd.DataFrame) -> Plot:
    surveys = [survey for survey, rows in table.groupby(["site", "date"]) if rows["marked"].any()]
    by_length, width = "length_mm" in table, run.info["options"]["class_width_mm"]
    figure, pairs, shown = _survey_panels(table, surveys, "length (mm)" if by_length else "", "fish")
    for panel, rows in pairs:
        place = rows["length_mm"] + width / 2 if by_length else [short(str(name), 12) for name in rows["group"]]
        for column, shade in ("marked", "0.86"), ("recaptured", "0.6"):
            panel.bar(place, rows[column], width if by_length else 0.8, color=shade, label=column)
        panel.plot(place, rows["expected"], ".-" if by_length else ".", color=colour(0), ms=3, label="expected")
    legend(figure)
    caption = (
        "Pale bars are the fish released with a mark, and dark bars those caught again. Points are the recaptures "
        "that the model expects. If they miss the dark bars at one end, capture depends on size in another way."
    )
    return Plot("Recaptures", caption + shown, figure)


def _passes(run: Results, surveys: list) -> Plot:
    table = run.tables["fitted_passes"]
    repeated = [survey for survey, rows in table.groupby(["site", "date"]) if len(rows) > 1]
    figure, pairs, _ = _survey_panels(table, evenly(repeated or surveys, 8), "pass", "fish caught")
    for panel, rows in pairs:
        panel.bar(rows["pass"], rows["catch"], color="0.8")
        panel.vlines(rows["pass"], rows["lower"], rows["upper"], color=colour(0))
        panel.plot(rows["pass"], rows["expected"], ".", color=colour(0))
    caption = "Bars are the catch. Points are the expected catch, with 95% intervals for a repeat of the survey."
    return Plot("Depletion", caption + selection(pairs, surveys, "surveys"), figure)
