"""The report page, and its figures as files."""

import re
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pandas as pd

from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import part
from tfp_salmonid.report import default, maps, plots, screening_plots, status, totals, trust
from tfp_salmonid.report.lookup import labelled
from tfp_salmonid.report.methods import methods
from tfp_salmonid.report.templates import filled
from tfp_salmonid.report.text import ReportText, Table
from tfp_salmonid.results.folder import REPORT_ENTRIES, RUN, write_files
from tfp_salmonid.results.run import Results

FIGURES = "report_figures"
_TRACES = 6


class _Picture(NamedTuple):
    title: str
    caption: str
    table: Table | None
    stem: str
    image: plots.Image


def report_text(run: Results, model: type[Model] | None) -> ReportText:
    return (part(model, "report") or default).report_text(run)


def model_plots(run: Results, model: type[Model] | None) -> list[plots.Plot]:
    return (part(model, "figures") or default).figures(run)


def sections(run: Results, model: type[Model] | None) -> dict[str, list[plots.Plot]]:
    """Every figure, by section of the page. Call it within the style of `plots`."""
    return {
        "status": status.figures(run),
        "river": totals.figures(run) + maps.figures(run),
        "model": screening_plots.marginal_effects(run) + model_plots(run, model),
        "screening": screening_plots.figures(run),
        "computation": _traces(run),
    }


def render(run: Results, model: type[Model] | None, folder: Path | None = None) -> str:
    """The page. With a `folder`, it and its figures are also written there."""
    pictures, text = _pictures(run, model), report_text(run, model)
    keys = run.estimates.loc[:, "site":"mean"].iloc[:, :-1]
    overall = run.estimates[keys.filter(["site", "year", "date", "occasion"]).isna().all(axis="columns")]
    overall = overall[~overall["quantity"].isin(["trend", "realised_trend", "abundance_trend", "impact"])]
    overall = overall.assign(
        keys=[
            "".join(f", {key} {value}" for key, value in row.items() if value is not None)
            for row in _records(labelled(keys.loc[overall.index]))
        ]
    )
    is_effect = overall["quantity"] == "effect"
    page = filled(
        "page.html",
        info=run.info,
        passed=run.passed,
        can_predict=bool(model and model.package),
        text=text,
        status=status.answers(run),
        status_tables=status.tables(run),
        totals=totals.answers(run),
        river_tables=totals.tables(run),
        map=maps.viewer(run),
        verdict=trust.verdict(run, text.checks),
        computation_failures=trust.computation_failures(run),
        cautions=trust.cautions(run),
        methods=methods(run, text),
        pictures=pictures,
        figure_folder=FIGURES if folder else None,
        support=_records(run.tables.get("term_support", pd.DataFrame())),
        effects=_records(overall[is_effect]),
        overall=_records(overall[~is_effect]),
        screen=None if run.screen is None else _records(run.screen),
    )
    if folder:
        _write(folder, page, [picture for section in pictures.values() for picture in section])
    return page


def _pictures(run: Results, model: type[Model] | None) -> dict[str, list[_Picture]]:
    """By section of the page, and numbered through it."""
    pictures: dict[str, list[_Picture]] = {}
    with matplotlib.rc_context(plots.STYLE):  # type: ignore[arg-type]
        position = 0
        for section, drawn in sections(run, model).items():
            pictures[section] = []
            for plot in drawn:
                position += 1
                # A title may hold a user's words, which must not steer the path.
                words = "_".join(re.findall(r"[a-z0-9]+", plot.title.lower().replace("'", "")))[:60]
                image = plots.as_image(plot.figure, not run.passed)
                pictures[section].append(
                    _Picture(plot.title, plot.caption, plot.table, f"{position:02}_{words}", image)
                )
    return pictures


def _write(folder: Path, page: str, pictures: list[_Picture]) -> None:
    figures = {
        f"{FIGURES}/{picture.stem}.{suffix}": content
        for picture in pictures
        for suffix, content in picture.image.files.items()
    }
    write_files(folder, figures | {"report.html": page.encode()}, REPORT_ENTRIES, RUN)


def _records(table: pd.DataFrame) -> list[dict]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _traces(run: Results) -> list[plots.Plot]:
    posterior = run.data["posterior"]
    single = run.estimates[run.estimates["quantity"].isin([name for name in posterior if posterior[name].ndim == 2])]
    names = single.dropna(subset="ess").nsmallest(_TRACES, "ess")["quantity"].to_list()
    if not names:
        return []
    figure, axes = plots.panels(len(names), 3, 1.7, "draw", "")
    for name, panel in zip(names, axes, strict=True):
        for chain, draws in enumerate(posterior[name].to_numpy()):
            panel.plot(draws, color=plots.colour(chain), linewidth=0.3, alpha=0.7)
        panel.set_title(name)
    caption = "The single-valued parameters that mixed most slowly. The chains should overlap, with no drift."
    return [plots.Plot("Traces of the chains", caption, figure)]
