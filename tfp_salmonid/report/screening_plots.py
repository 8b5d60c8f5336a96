"""Figures of screening and of covariates' effects, which every model shares."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tfp_salmonid.report.plots import Plot, colour, legend, marker, panels, short
from tfp_salmonid.results.run import Results

_SETS, _TERMS, _CURVES = 12, 9, 12


def figures(run: Results) -> list[Plot]:
    drawn = []
    if run.screen is not None and "probability" in run.screen:
        fitted = run.screen.dropna(subset="elbo")
        leaders = fitted.loc[(fitted["elbo"] + fitted["log_prior"]).sort_values(ascending=False).index[:_SETS]]
        leaders = pd.concat([leaders, fitted[fitted["recommended"].astype(bool)]]).drop_duplicates("terms")
        drawn.append(_scores(leaders, len(fitted)))
        if "placebo" in run.tables:
            drawn.insert(0, _placebos(run.tables["placebo"]))
        if "set_effects" in run.tables:
            drawn += _effects(run.tables["set_effects"], leaders)
    return drawn


def marginal_effects(run: Results) -> list[Plot]:
    return [_curves(run.tables["effect_curves"])] if "effect_curves" in run.tables else []


def _placebos(table: pd.DataFrame) -> Plot:
    tests = list(table.groupby("terms", sort=False))[:_TERMS]
    figure, axes = panels(len(tests), 3, 2.1, "log evidence gained", "placebo screens", sharex=False)
    for (terms, rows), panel in zip(tests, axes, strict=True):
        gains, real = rows["placebo_gain"], rows["gain"].iloc[0]
        edges = np.linspace(min(gains.min(), real) - 0.1, max(gains.max(), real) + 0.1, 36).tolist()
        parts = [gains[gains < real], gains[gains >= real]]
        panel.hist(
            parts, edges, stacked=True, color=["0.72", colour(4)], label=["noise did worse", "noise did as well"]
        )
        panel.axvline(real, color=colour(0), linewidth=2, label="your covariates")
        name = "all recommended terms" if len(str(terms)) > 44 and " + " in str(terms) else short(str(terms), 44)
        panel.set_title(f"{name}\nnoise as good in {len(parts[1])} of {len(gains)}")
    figure.subplots_adjust(top=1 - 0.75 / figure.get_figheight(), hspace=0.45)
    legend(figure)
    caption = (
        "Each placebo screen replaces all candidates by noise that is shared between sites and persists between years "
        "as they do. Bars count what the best set of noise gained, and the line is what the real terms gained. A "
        "single term is tested with the other recommended terms in place. Gains are a quick approximation, the same "
        "for both."
    )
    return Plot("The placebo test", caption, figure)


def _scores(leaders: pd.DataFrame, fitted: int) -> Plot:
    labels = [textwrap.fill(f"{rank}. {short(terms, 130)}", 52) for rank, terms in enumerate(leaders["terms"], 1)]
    height = 1.0 + len(labels) * max(0.3, 0.16 * max(label.count("\n") + 1 for label in labels))
    figure = Figure(figsize=(10, height))
    figure.subplots_adjust(0.4, 0.55 / height, 0.985, 1 - 0.15 / height, wspace=0.08)
    loo, evidence = figure.subplots(1, 2, sharey=True)
    gap = leaders["elbo"] + leaders["log_prior"] - (leaders["elbo"] + leaders["log_prior"]).max()
    for row, (index, found) in enumerate(leaders.iterrows()):
        shade, shape = colour(found["recommended"]), marker(found["recommended"])
        loo.errorbar(found["elpd_diff"], row, xerr=2 * found["diff_se"], fmt=shape, color=shade, markersize=4)
        evidence.plot(gap[index], row, shape, color=shade, markersize=5)
    evidence.set_xscale("symlog", linthresh=5, linscale=1.5)
    evidence.set_xticks([tick for tick in (0, -2, -5, -20, -100, -1000) if tick >= min(2 * gap.min(), -2)])
    evidence.xaxis.set_major_formatter("{x:g}")
    for axes, name in ((loo, "LOO less the best"), (evidence, "log evidence less the best")):
        axes.axvline(0, color="0.6", linewidth=0.6, zorder=0)
        axes.set_xlabel(name)
    loo.set_yticks(range(len(labels)), labels)
    loo.set_ylim(len(labels) - 0.5, -0.5)
    caption = (
        f"The {len(leaders)} sets with most evidence, of {fitted} fitted; the square is the recommended one. Bars are "
        "two standard errors. A set over 4 behind, whose bar does not reach zero, predicts clearly worse."
    )
    return Plot("Scores of the leading sets", caption, figure)


def _effects(effects: pd.DataFrame, leaders: pd.DataFrame) -> list[Plot]:
    rows = leaders[["terms", "recommended"]].assign(rank=np.arange(len(leaders)) + 1).merge(effects)
    if rows.empty:
        return []
    terms = rows["term"].unique()[:_TERMS]
    figure, axes = panels(len(terms), 3, 1.7, "set, numbered as above", "effect per sd, on the link scale")
    for term, panel in zip(terms, axes, strict=True):
        for row in rows[rows["term"] == term].to_dict("records"):
            shade = colour(int(row["recommended"]))
            panel.errorbar(row["rank"], row["mean"], row["upper"] - row["mean"], fmt="o", color=shade, markersize=3)
        panel.axhline(0, color="0.6", linewidth=0.6)
        panel.set_title(short(term, 40))
        panel.locator_params(axis="x", integer=True, min_n_ticks=1)
    caption = "ADVI's estimates with 95% intervals. An effect that shifts depends on what else is in the set."
    return [Plot("Effects across the leading sets", caption, figure)]


def _curves(curves: pd.DataFrame) -> Plot:
    curves = curves.assign(series=curves["series"].fillna(""))
    every = list(curves.groupby(["rate", "covariate", "response"], sort=False))
    figure, axes = panels(min(len(every), _CURVES), 3, 2.3, "", "", sharex=False)
    figure.subplots_adjust(wspace=0.33, hspace=0.36)
    names = [name for name in curves["series"].unique() if name]
    for ((_, covariate, response), rows), panel in zip(every, axes, strict=False):
        for series, line in rows.groupby("series", sort=False):
            style: dict[str, Any] = {
                "color": colour(names.index(series)) if series else "0.25",
                "label": series or None,
            }
            if line["value"].notna().all():
                panel.fill_between(
                    line["value"], line["lower"], line["upper"], color=style["color"], alpha=0.2, linewidth=0
                )
                panel.plot(line["value"], line["mean"], **style)
            else:
                levels = [short(str(level), 10) for level in line["level"]]
                panel.vlines(levels, line["lower"], line["upper"], color=style["color"])
                panel.plot(levels, line["mean"], "o", **style)
                panel.set_xlim(-0.5, len(levels) - 0.5)
        scale = "".join(f" ({unit})" for unit in rows.get("covariate_unit", pd.Series()).dropna().unique() if unit)
        panel.set(xlabel=short(str(covariate), 28) + scale, ylabel=short(str(response), 34))
    legend(figure)
    caption = (
        "Over each covariate's observed range, with the others at their means and no random effects; 95% intervals."
    )
    caption += " effect_curves.csv has the rest." if len(every) > _CURVES else ""
    return Plot("Marginal effects", caption, figure)
