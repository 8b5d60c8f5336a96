"""The report page."""

import math

import matplotlib
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from tfp_salmonid.models import model_package
from tfp_salmonid.report import plots, screening_plots
from tfp_salmonid.results.run import Run

_TRACES = 6


def render(run: Run) -> str:
    with matplotlib.rc_context(plots.STYLE):  # type: ignore[arg-type]
        figures, effect_figures = (
            [(plot, plots.as_data_uri(plot.figure, not run.passed)) for plot in drawn]
            for drawn in (model_package(run.info["model"]).plots(run), screening_plots.figures(run))
        )
        traces = plots.as_data_uri(_traces(run), not run.passed) if run.info["method"] == "hmc" else None
    pages = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    pages.filters["number"] = _number
    keys = run.estimates.loc[:, "site":"mean"].iloc[:, :-1]
    overall = run.estimates[keys.filter(["site", "year", "date", "occasion"]).isna().all(axis="columns")]
    overall = overall.assign(
        keys=[
            "".join(f", {key} {value}" for key, value in row.items() if value is not None)
            for row in _records(keys.loc[overall.index])
        ]
    )
    is_effect = overall["quantity"] == "effect"
    return pages.get_template("page.html").render(
        info=run.info,
        passed=run.passed,
        figures=effect_figures + figures,
        support=_records(run.tables.get("term_support", pd.DataFrame())),
        traces=traces,
        effects=_records(overall[is_effect]),
        overall=_records(overall[~is_effect]),
        screen=None if run.screen is None else _records(run.screen),
    )


def _records(table: pd.DataFrame) -> list[dict]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _number(value: float | None, decimals: int | None = None) -> str:
    """Three significant figures, unless `decimals` says otherwise."""
    if value is None or not math.isfinite(value):
        return ""
    if decimals is None:
        decimals = min(max(2 - math.floor(math.log10(abs(value))), 0), 6) if value else 0
    return f"{value:,.{decimals}f}"


def _traces(run: Run) -> plots.Figure:
    """The single-valued parameters that mixed worst."""
    posterior = run.data["posterior"]
    single = run.estimates[run.estimates["quantity"].map(lambda name: posterior[name].ndim == 2)]
    names = single.dropna(subset="ess").nsmallest(_TRACES, "ess")["quantity"].to_list()
    figure, axes = plots.panels(len(names), 3, 1.7, "draw", "")
    for name, panel in zip(names, axes, strict=True):
        for chain, draws in enumerate(posterior[name].to_numpy()):
            panel.plot(draws, color=plots.colour(chain), linewidth=0.3, alpha=0.7)
        panel.set_title(name)
    return figure
