"""The removal model's figures."""

import numpy as np
import pandas as pd

from tfp_salmonid.report.plots import Plot, band, colour, evenly, legend, panels, short
from tfp_salmonid.results.run import Run

_ROWS, _PANELS = 30, 16


def figures(run: Run) -> list[Plot]:
    surveys = list(run.tables["fitted_passes"].groupby(["site", "date"]).groups)
    stratum = "component" if "by_length" in run.tables else "group"
    drawn = [_by_survey(run, surveys, stratum)]
    if run.tables["fitted_passes"]["year"].nunique() > 2:
        drawn += [_by_year(run, name, stratum) for name in ("density", "biomass") if len(_rows(run, f"stream_{name}"))]
    if stratum == "component":
        drawn += [_histograms(run, surveys), _biomass_by_length(run, surveys)]
    return [*drawn, _passes(run, surveys), _predictive_check(run)]


def _rows(run: Run, quantity: str) -> pd.DataFrame:
    return run.estimates[run.estimates["quantity"] == quantity]


def _selection(shown: list, every: list) -> str:
    return f" {len(shown)} of the {len(every)} surveys are shown." if len(shown) < len(every) else ""


def _title(survey: tuple[str, str]) -> str:
    return f"{short(str(survey[0]), 14)} {survey[1]}"


def _label(stratum: str, name: object) -> str:
    return f"component {int(float(str(name)))}" if stratum == "component" else short(str(name), 30)


def _by_survey(run: Run, surveys: list, stratum: str) -> Plot:
    names = [name for name in ("abundance", "density", "biomass", "capture_probability") if len(_rows(run, name))]
    shown = evenly(surveys, _ROWS if len(surveys) > 1 else 1)
    strata = list(dict.fromkeys(_rows(run, f"{stratum}_abundance").get(stratum, [])))[:6] if len(shown) <= 8 else []
    height = 1 + len(shown) * (0.2 + 0.12 * len(strata))
    figure, axes = panels(len(names), 4, height, "", "", sharex=False, sharey=True)
    figure.subplots_adjust(left=0.19, wspace=0.12)
    for name, panel in zip(names, axes, strict=True):
        parts = _rows(run, f"{stratum}_{name}")
        series = [("all fish", "black", _rows(run, name))]
        series += [(_label(stratum, key), colour(n), parts[parts[stratum] == key]) for n, key in enumerate(strata)]
        for number, (label, shade, rows) in enumerate(series):
            rows = rows.set_index(["site", "date"]).reindex(shown)
            place = np.arange(len(shown)) + 0.8 * number / len(series)
            panel.hlines(place, rows["lower"], rows["upper"], color=shade, linewidth=1.2)
            panel.plot(rows["mean"], place, ".", color=shade, label=label if strata else None)
        unit = _rows(run, name)["unit"].iloc[0]
        panel.set(title=name.replace("_", " "), xlabel=unit, xlim=(0, 1 if name == "capture_probability" else None))
        panel.set_yticks(range(len(shown)), [_title(survey) for survey in shown])
        panel.set_ylim(len(shown) - 0.1, -0.5)
        panel.locator_params(axis="x", nbins=4)
    legend(figure)
    caption = "Posterior means with 95% intervals. Abundance counts the fish caught and the fish missed."
    if len(surveys) == 1:
        rows = pd.concat([_rows(run, name) for name in names[:-1]])
        caption += "".join(
            f" {row.quantity.capitalize()}: {row.mean:,.6g} ({row.lower:,.6g} to {row.upper:,.6g}) {row.unit}."
            for row in rows.round(0 if rows["mean"].min() > 50 else 3).itertuples()
        )
    return Plot("Estimates by survey", caption + _selection(shown, surveys), figure)


def _by_year(run: Run, name: str, stratum: str) -> Plot:
    total, parts = _rows(run, f"stream_{name}"), _rows(run, f"stream_{stratum}_{name}")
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


def _survey_panels(table: pd.DataFrame, surveys: list, x: str, y: str) -> tuple:
    shown, groups = evenly(surveys, _PANELS), table.groupby(["site", "date"])
    figure, axes = panels(len(shown), 4, 1.5 if len(shown) > 4 else 2.6, x, y)
    for survey, panel in zip(shown, axes, strict=True):
        panel.set_title(_title(survey), pad=2)
        panel.locator_params(nbins=4, integer=x == "pass")
    pairs = [(panel, groups.get_group(survey)) for survey, panel in zip(shown, axes, strict=True)]
    return figure, pairs, _selection(shown, surveys)


def _histograms(run: Run, surveys: list) -> Plot:
    figure, pairs, selection = _survey_panels(run.tables["fitted_catch"], surveys, "length (mm)", "fish measured")
    width = run.info["options"]["class_width_mm"]
    for panel, rows in pairs:
        edges = np.append(rows["length_mm"], rows["length_mm"].iloc[-1] + width)
        panel.stairs(rows["catch"], edges, fill=True, color="0.86", label="later passes" * ("catch_pass_2" in rows))
        panel.stairs(rows["catch_pass_1"], edges, fill=True, color="0.7", label="pass 1")
        for number, name in enumerate(rows.filter(like="expected_component_")):
            panel.plot(edges[:-1] + width / 2, rows[name], color=colour(number), label=f"component {number + 1}")
        panel.plot(edges[:-1] + width / 2, rows["expected"], ":", color="black", linewidth=0.9, label="all")
    legend(figure)
    caption = (
        "Bars are the catch, and lines the expected catch of each component. A component is an age class only where "
        "it follows one mode: check this, and set components or bounds_mm if it does not."
    )
    return Plot("Length histograms and fitted components", caption + selection, figure)


def _biomass_by_length(run: Run, surveys: list) -> Plot:
    unit, width = _rows(run, "biomass")["unit"].iloc[0], run.info["options"]["class_width_mm"]
    figure, pairs, selection = _survey_panels(run.tables["by_length"], evenly(surveys, 4), "length (mm)", unit)
    for panel, rows in pairs:
        edges = np.append(rows["length_mm"], rows["length_mm"].iloc[-1] + width)
        panel.stairs(rows["biomass"], edges, fill=True, color="0.8")
        panel.vlines(edges[:-1] + width / 2, rows["biomass_lower"], rows["biomass_upper"], color=colour(0))
    caption = "Biomass in each length class, with 95% intervals. tables/by_length.csv has every survey."
    return Plot("Biomass by length", caption + selection, figure)


def _passes(run: Run, surveys: list) -> Plot:
    table = run.tables["fitted_passes"]
    repeated = [survey for survey, rows in table.groupby(["site", "date"]) if len(rows) > 1]
    figure, pairs, _ = _survey_panels(table, evenly(repeated or surveys, 8), "pass", "fish caught")
    for panel, rows in pairs:
        panel.bar(rows["pass"], rows["catch"], color="0.8")
        panel.vlines(rows["pass"], rows["lower"], rows["upper"], color=colour(0))
        panel.plot(rows["pass"], rows["expected"], ".", color=colour(0))
    caption = "Bars are the catch. Points are the expected catch, with 95% intervals for a repeat of the survey."
    return Plot("Depletion", caption + _selection(pairs, surveys), figure)


def _predictive_check(run: Run) -> Plot:
    fitted, passes = run.tables["fitted_catch"], run.tables["fitted_passes"]
    figure, (left, right) = panels(2, 2, 3.4, "", "", sharex=False)
    chances = np.sort(fitted.loc[fitted["expected"] > 0.5, "p_value_randomised"])
    left.plot((np.arange(len(chances)) + 0.5) / max(len(chances), 1), chances, ".", color=colour(0), markersize=3)
    left.set(xlabel="uniform quantile", ylabel="Pr(replicate ≥ catch)", title="Each class of each survey")
    for number, rows in passes.groupby("pass"):
        right.plot(rows["expected"], rows["catch"], ".", color=colour(number - 1), alpha=0.6, label=f"pass {number}")
    right.set(xlabel="expected catch", ylabel="catch", title="Each pass of each survey")
    for panel in (left, right):
        panel.axline((0, 0), slope=1, color="black", linewidth=0.8, linestyle="--")
    legend(figure)
    caption = (
        "Where the model fits, both follow the diagonal. If third passes lie above it and second passes below, try "
        "capture_decline = true."
    )
    return Plot("Does the model fit?", caption, figure)
