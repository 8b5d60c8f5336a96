"""The figures of forecasts, prior checks and survey designs."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import SymmetricalLogLocator

from tfp_salmonid.prediction.grid import PredictionGrid
from tfp_salmonid.prediction.summaries import PLACES
from tfp_salmonid.report.plots import colour, evenly, short

_SITES, _SERIES, _PANELS, _HISTORY = 4, 6, 12, 12


def _grid(rows: int, columns: int, title: str, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(3.0 * columns + 1.5, 8), 2.2 * rows + 0.7), layout="constrained")
    # Matplotlib's own wrapping would read a name with two dollar signs as mathematics.
    letters = int(12 * figure.get_figwidth())
    figure.suptitle("\n".join(textwrap.fill(line, letters, max_lines=3) for line in title.splitlines()), fontsize=10)
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def _strata(rows: pd.DataFrame) -> pd.Series:
    """Each row's keys other than place and time, as in 'age 1'."""
    keys = rows.loc[:, "quantity":"mean"].columns.drop(["quantity", "case", "mean", *PLACES], errors="ignore")
    words = [key + " " + rows[key].astype(str) for key in keys if rows[key].notna().any()]
    return pd.concat(words, axis=1).agg(", ".join, axis=1) if words else pd.Series("", rows.index)


def _bars(axes: Axes, x: np.ndarray, rows: pd.DataFrame, number: int, is_open: bool, label: str = "") -> None:
    axes.vlines(x, rows["lower"], rows["upper"], color=colour(number), alpha=0.35 if is_open else 0.9, linewidth=1.2)
    face = "white" if is_open else colour(number)
    axes.plot(x, rows["median"], "o", color=colour(number), markerfacecolor=face, markersize=3.5, label=label)


def forecast_figure(
    table: pd.DataFrame, estimates: pd.DataFrame, shown: Sequence[str], grid: PredictionGrid, title: str
) -> Figure:
    """A column for each of a few sites; a row for each quantity, and one for its difference."""
    has_years, table = "year" in table, table if "year" in table else table.assign(year=0)
    has_scenario, is_forecast = (table["case"] == "scenario").any(), grid.is_future.any()
    quantities = [name for name in shown if (table["quantity"] == name).any()]
    present = table["site"].unique().tolist() if "site" in table else [""]
    new = [site for site in grid.sites[grid.fitted[0] :] if site in present][:_SITES]
    old = [site for site in present if site not in grid.sites[grid.fitted[0] :]]
    sites = (evenly(old, _SITES - len(new)) if old else []) + new
    key = "Medians and 95% intervals" + ("; open: baseline; filled: scenario" if has_scenario else "")
    key += "; lines: the fit" if is_forecast and estimates["quantity"].isin(quantities).any() else ""
    key += f"; {len(sites)} of {len(present)} sites" if len(sites) < len(present) else ""
    moved = set(table.loc[(table["case"] == "difference") & (table["sd"] > 0), "quantity"])
    panels = [(name, is_change) for name in quantities for is_change in (False, True)[: 1 + (name in moved)]]
    figure, subplots = _grid(len(panels), len(sites), f"{title}\n{key}", sharex=True, sharey="row")
    for (quantity, is_change), row in zip(panels, subplots, strict=True):
        ours = table[(table["quantity"] == quantity) & ((table["case"] == "difference") == is_change)]
        past = estimates[(estimates["quantity"] == quantity) & (estimates["year"] > grid.setting.years[-1] - _HISTORY)]
        past = past[: len(past) * int(is_forecast and not is_change)].sort_values("year")
        strata, past_strata = _strata(ours), _strata(past)
        series = evenly(strata.unique().tolist(), _SERIES)
        for site, axes in zip(sites, row, strict=True):
            for number, name in enumerate(series):
                before = past[(past_strata == name) & ((past["site"] == site) | (not site))]
                axes.plot(before["year"].to_numpy(float), before["mean"], color=colour(number), linewidth=1)
                for case, rows in ours[(strata == name) & (ours.get("site", "") == site)].groupby("case"):
                    is_open = has_scenario and case == "baseline"
                    slot = number + 0.5 + (-0.2 if is_open else 0.2 * (case == "scenario"))
                    shift = 0.7 * (slot / len(series) - 0.5)
                    _bars(axes, rows["year"].to_numpy(float) + shift, rows, number, is_open, "" if is_open else name)
            if is_change:
                axes.axhline(0, color="grey", linewidth=0.6)
            axes.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1, steps=[1, 2, 3, 4, 5, 10])
            axes.xaxis.set_visible(has_years)
        unit = f"\n({ours['unit'].iloc[0]})" if ours["unit"].iloc[0] else ""
        row[0].set_ylabel(f"{'change in ' if is_change else ''}{quantity.replace('_', ' ')}{unit}")
        found = {label: line for axes in row for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        if len(series) > 1 and not is_change:
            row[-1].legend(found.values(), found, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    for site, axes in zip(sites, subplots[0], strict=True):
        axes.set_title(short(site) + (" (new)" if site in new else ""))
    return figure


def _wrapped(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure, subplots = _grid(-(-count // 3), min(count, 3), title)
    for axes in subplots.ravel()[count:]:
        axes.set_visible(False)
    return figure, list(subplots.ravel()[:count])


def prior_figure(summary: pd.DataFrame) -> Figure:
    groups = summary.groupby("quantity", sort=False)
    figure, panels = _wrapped(len(groups), "What the priors imply (medians and 95% intervals), and the data (crosses)")
    for (quantity, rows), axes in zip(groups, panels, strict=True):
        rows = rows.iloc[evenly(range(len(rows)), _PANELS)]
        y = np.arange(len(rows))
        axes.hlines(y, rows["lower"], rows["upper"], color=colour(0))
        axes.plot(rows["median"], y, "o", color=colour(0), markersize=4)
        axes.plot(rows["observed"], y, "x", color=colour(4), markersize=8, markeredgewidth=2)
        axes.set_yticks(y, [short(name, 30) for name in _strata(rows)])
        if 0 < 100 * rows["lower"].min() < rows["upper"].max():
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
        axes.set(title=str(quantity).replace("_", " "), xlabel=rows["unit"].iloc[0], ylim=(len(y) - 0.5, -0.5))
    return figure


def validation_figure(table: pd.DataFrame) -> Figure:
    groups, kinds = table.groupby(["held_out", "rule"], sort=False), table["held_out"].nunique()
    figure, panels = _grid(
        kinds,
        len(groups) // kinds,
        "Held-out catches against their predictions: medians and 95% intervals",
        sharex=True,
        sharey=True,
    )
    figure.set_figheight(0.6 + 3.2 * kinds)
    for ((kind, rule), rows), axes in zip(groups, panels.ravel(), strict=True):
        _bars(axes, rows["catch"].to_numpy(), rows, 0, True)
        axes.plot(*[[0, table["catch"].max()]] * 2, color="black", linewidth=0.7)
        axes.set(
            title=f"{rule}\n{kind} held out: CRPS {rows['crps'].mean():.3g}",
            xlabel="catch",
            xscale="symlog",
            yscale="symlog",
        )
        axes.set(
            xlim=(0.5 * table["catch"].min(), 2 * table["catch"].max() + 1),
            ylim=(0.8 * table["lower"].min(), 1.2 * table["upper"].max() + 1),
        )
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(SymmetricalLogLocator(subs=(1, 3), linthresh=2, base=10))
            axis.set_major_formatter("{x:g}")
    panels[0, 0].set_ylabel("predicted catch")
    return figure


def design_figure(summary: pd.DataFrame, sizes: list[str]) -> Figure:
    """The first quantities, which are the effects that are not 0 and the model's main results."""
    summary = summary[summary["term"].isna() | summary["margin_percent"].notna()]
    varied = [name for name in sizes if summary[name].nunique() > 1] or sizes
    labels = pd.concat([summary[name].astype(str) + f" {name}" for name in varied], axis=1).agg(", ".join, axis=1)
    groups = list(summary.groupby(summary["term"].astype(object).fillna(summary["quantity"]), sort=False))[:_PANELS]
    figure, panels = _wrapped(len(groups), "Median half-width of the 95% intervals; shorter is more precise")
    for (name, rows), axes in zip(groups, panels, strict=True):
        axes.barh(labels[rows.index], rows["margin"], 0.6, color=colour(0))
        axes.set(title=short(str(name), 34), xlabel=rows["unit"].iloc[0])
        axes.invert_yaxis()
    return figure
