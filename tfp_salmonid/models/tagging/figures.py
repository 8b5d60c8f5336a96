"""The tagging model's figures."""

import itertools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tfp_salmonid.models.tagging.findings.projection import PATHS
from tfp_salmonid.models.tagging.findings.weather_answers import STAGES
from tfp_salmonid.report.lookup import labelled
from tfp_salmonid.report.plots import Plot, colour, evenly, legend, marker, panels, selection, short
from tfp_salmonid.results.run import Results

_MOST_SITES = 7
_AXES = {"survival": "Survival per season", "growth": "Growth (mm per season)"}
_FLOWS = {-1: ("low flow (-1 sd)", 0), 0: ("usual flow", 2), 1: ("high flow (+1 sd)", 4)}
_STATISTICS = {"recaptures": "Recaptures", "mean_length": "Mean length (mm)", "site_share": "Share at the site"}


def figures(run: Results) -> list[Plot]:
    every = sorted(run.tables["fitted_recaptures"]["site"].astype(str).unique())
    sites = evenly(every, _MOST_SITES)
    seasonal = "by the season that starts the interval, for a fish of mean length in average weather"
    drawn = [
        _dots(run, "survival", "stage", "season", "site", sites, "Seasonal survival", f"Apparent survival {seasonal}."),
        _dots(run, "growth", "stage", "season", "site", sites, "Seasonal growth", f"Growth {seasonal}."),
        _dots(
            run,
            "annual_survival",
            "quantity",
            "stage",
            "site",
            sites,
            "Annual survival",
            "Survival through a year of average weather, by the site and stage at its start. Fish grow and move.",
        ),
        _dots(
            run, "movement", "site", "season", "to", sites, "Movement", "The chance of moving from each panel's site."
        ),
        _dots(
            run,
            "capture_probability",
            "site",
            "occasion",
            "stage",
            sites,
            "Capture probability",
            "For a fish of mean length, were the whole site fished.",
        ),
        *_sensitivities(run, sites),
        *_responses(run, sites),
        *_interactions(run, sites),
        _predictive_check(run.tables["fitted_recaptures"], sites),
    ]
    shown = selection(sites, every, "sites")
    return [plot._replace(caption=plot.caption + shown) for plot in drawn if plot is not None]


def _at(table: pd.DataFrame, sites: list[str]) -> pd.DataFrame:
    keys = [key for key in ("site", "season", "stage", "occasion", "to") if key in table]
    table = labelled(table).astype(dict.fromkeys(keys, str))
    return table[table["site"].isin(sites)]


def _key(name: str) -> str:
    """Matplotlib leaves out of a legend any label that starts with an underscore."""
    return f" {short(name)}"


def _intervals(axes: Axes, rows: pd.DataFrame, x: str, labels: list[str], by: str, groups: list[str]) -> None:
    for number, group in enumerate(groups):
        if (part := rows[rows[by] == group]).empty:
            continue
        at = pd.Index(labels).get_indexer(part[x]) + 0.6 * ((number + 0.5) / len(groups) - 0.5)
        axes.vlines(at, part["lower"], part["upper"], color=colour(number), linewidth=1)
        axes.plot(
            at,
            part["mean"],
            marker(number),
            color=colour(number),
            markersize=3,
            label=_key(("to " if by == "to" else "") + group),
        )
    axes.set_xlim(-0.5, len(labels) - 0.5)
    ticks = list(range(0, len(labels), -(-len(labels) // 12)))
    axes.set_xticks(ticks, [short(labels[tick], 12) for tick in ticks])


def _dots(
    run: Results, name: str, panel: str, x: str, by: str, sites: list[str], title: str, caption: str
) -> Plot | None:
    rows = run.estimates[run.estimates["quantity"] == name]
    if rows.empty:
        return None
    rows = _at(rows, sites)
    rows = rows[(rows["to"] != rows["site"]) & rows["to"].isin(sites)] if by == "to" else rows
    parts, labels, groups = list(rows.groupby(panel)), list(rows[x].unique()), sorted(rows[by].unique())
    if not parts:
        return None
    figure, axes = panels(len(parts), 2, 2.2, x.capitalize(), _AXES.get(name, title), sharey=True)
    for one, (label, part) in zip(axes, parts, strict=True):
        _intervals(one, part, x, labels, by, groups)
        one.set_title("" if panel == "quantity" else short(str(label)))
    if name != "growth":
        axes[0].set_ylim(0, None if name == "movement" else 1)
    legend(figure)
    return Plot(title, f"{caption} Lines are 95% intervals; cells without data are left out.", figure)


def _sensitivities(run: Results, sites: list[str]) -> list[Plot]:
    rows = run.estimates[run.estimates["quantity"] == "sensitivity"]
    if rows.empty:
        return []
    plots, rows = [], _at(rows, sites)
    for covariate, table in rows[rows["sd"] > 0].groupby("covariate"):
        parts = list(table.groupby(["stage", "site"]))
        columns = min(table["site"].nunique(), 4)
        figure, axes = panels(len(parts), columns, 1.9, "Season", "Change in annual survival", sharey=True)
        figure.subplots_adjust(left=0.11)
        for one, ((stage, site), part) in zip(axes, parts, strict=True):
            one.axhline(0, color="grey", linewidth=0.6)
            _intervals(one, part, "season", list(rows["season"].unique()), "path", list(PATHS))
            one.set_title(f"{short(site, 16)}, {stage}")
        legend(figure)
        caption = f"The effect of one sd more {covariate} in one season, through survival and through growth (95%)."
        plots.append(Plot(f"Sensitivity of annual survival to {covariate}", caption, figure))
    return plots


def _responses(run: Results, sites: list[str]) -> list[Plot]:
    plots = []
    for rate, table in _at(run.tables["responses"], sites).groupby("rate", sort=False):
        covariates, seasons = list(table["covariate"].unique()), evenly(table["season"].unique(), 4)
        x = "Length (mm), or sds from the season's mean"
        count = len(covariates) * len(seasons)
        figure, axes = panels(count, len(seasons), 1.9, x, _AXES[str(rate)], sharex=False, sharey=rate == "survival")
        figure.subplots_adjust(hspace=0.45)
        curves = table[table["season"].isin(seasons)].groupby(["covariate", "season", "site", "stage"])
        for (covariate, season, site, stage), part in curves:
            one = axes[covariates.index(covariate) * len(seasons) + seasons.index(season)]
            hue = colour(sites.index(site))
            young = stage == "first_year"
            one.fill_between(part["value"], part["lower"], part["upper"], color=hue, alpha=0.08, linewidth=0)
            one.plot(part["value"], part["mean"], "--" if young else "-", color=hue, label="" if young else _key(site))
            one.set_title(f"{short(covariate)}, season {short(season, 10)}")
        legend(figure)
        caption = "One covariate varies while the rest stay at their means; 95% bands. First-year fish are dashed."
        plots.append(Plot(f"What {rate} responds to", caption, figure))
    return plots


def _interactions(run: Results, sites: list[str]) -> list[Plot]:
    """Figures 4 to 7 of Letcher et al. (2015), with a row for each season."""
    if "flow_by_temperature" not in run.tables:
        return []
    plots, curves = [], _at(run.tables["flow_by_temperature"], sites)
    seasons = evenly(curves["season"].unique(), 4)
    for (rate, stage), table in curves[curves["season"].isin(seasons)].groupby(["rate", "stage"], sort=False):
        x, count = "Temperature (sds from the season's mean at that site)", len(seasons) * len(sites)
        figure, axes = panels(count, len(sites), 1.5, x, _AXES[str(rate)], sharey=rate == "survival")
        for one, (season, site) in zip(axes, itertools.product(seasons, sites), strict=True):
            cell = table[(table["season"] == season) & (table["site"] == site)]
            one.set_title(f"{short(site, 14)}, season {short(season, 8)}" + (": no fish" if cell.empty else ""))
            for flow, part in cell.groupby("flow"):
                (label, hue), at = _FLOWS[flow], part["temperature"]
                one.fill_between(at, part["lower"], part["upper"], color=colour(hue), alpha=0.12, linewidth=0)
                one.plot(at, part["mean"], linestyle=("-", "-.", "--")[flow], color=colour(hue), label=label)
        legend(figure)
        caption = (
            "For a fish of mean length, with 95% bands. Where the lines are not parallel, the effect of flow depends "
            "on temperature. A corner such as warm and wet may have been rare in the study."
        )
        plots.append(Plot(f"Flow, temperature and {rate}: {STAGES[str(stage)]}", caption, figure))
    return plots


def _predictive_check(fitted: pd.DataFrame, sites: list[str]) -> Plot:
    parts = list(fitted.groupby("statistic", sort=False))
    figure, axes = panels(len(parts), 3, 3.0, "Observed", "Simulated", sharex=False)
    for one, (name, every) in zip(axes, parts, strict=True):
        for site, part in _at(every, sites).groupby("site"):
            hue = colour(sites.index(site))
            one.vlines(part["observed"], part["lower"], part["upper"], color=hue, linewidth=0.6, alpha=0.4)
            one.plot(
                part["observed"], part["mean"], marker(sites.index(site)), color=hue, markersize=2.5, label=_key(site)
            )
        one.axline((every["observed"].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
        inside = np.mean(every["observed"].between(every["lower"], every["upper"]))
        one.set_title(f"{_STATISTICS[str(name)]}: {inside:.0%} inside, P = {every['p_above'].mean():.2f}")
    legend(figure)
    caption = (
        "Each point is one visit. Fish are simulated forward from their first capture. About 95% of the intervals "
        "should cross the line, and P, the share of simulations above the observation, should be near 0.5."
    )
    return Plot("Predictive check", caption, figure)
