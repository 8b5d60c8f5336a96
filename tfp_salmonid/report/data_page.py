"""The page of `salmonid check --out`: what was read, in words and pictures. It needs no TensorFlow."""

from collections.abc import Iterator, Mapping

import matplotlib
import numpy as np
import pandas as pd

from tfp_salmonid.report import plots
from tfp_salmonid.report.plots import Plot, colour, evenly, legend, panels, selection, short
from tfp_salmonid.report.ranges import Ranges
from tfp_salmonid.report.templates import filled

_HISTOGRAMS, _SITES, _RECORDS = 48, 80, 12


def render(text: str, inputs: Mapping[str, pd.DataFrame], classical: pd.DataFrame | None, ranges: Ranges) -> str:
    with matplotlib.rc_context(plots.STYLE):  # type: ignore[arg-type]
        pictures = [
            (plot.title, plot.caption, plots.as_image(plot.figure, False).uri)
            for plot in (*_figures(inputs["fish"], inputs.get("surveys")), *_series(ranges), *_covariates(ranges))
        ]
    table = None if classical is None else classical.astype(object).where(classical.notna(), "")
    return filled("data_page.html", text=text, pictures=pictures, table=table)


def _figures(fish: pd.DataFrame, surveys: pd.DataFrame | None) -> Iterator[Plot]:
    if surveys is None:
        yield _rings(fish)
        return
    if "survey" not in fish:
        surveys = surveys[surveys["proportion_sampled"] > 0].reset_index(drop=True)
        position = pd.MultiIndex.from_frame(surveys[["site", "occasion"]])
        fish = fish.assign(survey=position.get_indexer(pd.MultiIndex.from_frame(fish[["site", "occasion"]])), count=1)
    when = surveys["date"].astype(str).str[:10] if surveys["date"].notna().all() else surveys["occasion"]
    caught = fish.groupby("survey")["count"].sum().reindex(surveys.index, fill_value=0)
    surveys = surveys.assign(label=surveys["site"].map(lambda site: short(site, 14)) + "\n" + when, caught=caught)
    if surveys["date"].notna().all():
        yield _calendar(surveys)
    if "pass" in fish:
        yield _by_pass(fish, surveys)
    if fish["length_mm"].notna().any():
        yield _histograms(fish.dropna(subset="length_mm"), surveys)


def _calendar(surveys: pd.DataFrame) -> Plot:
    every = sorted(surveys["site"].unique())
    sites = evenly(every, _SITES)
    figure, (panel,) = panels(1, 1, 0.6 + 0.17 * len(sites), "date", "")
    figure.subplots_adjust(left=0.19)
    shown = surveys[surveys["site"].isin(sites)]
    for is_empty, part in shown.groupby(shown["caught"] == 0):
        size = 30 if is_empty else 8 + 90 * np.sqrt(part["caught"] / shown["caught"].max())
        label, shape = ("caught nothing", "x") if is_empty else ("a survey; larger for more fish", "o")
        place = pd.Index(sites).get_indexer(part["site"])
        panel.scatter(
            pd.to_datetime(part["date"]), place, size, colour(4 * int(is_empty)), marker=shape, alpha=0.6, label=label
        )
    panel.set_yticks(range(len(sites)), [short(site) for site in sites], fontsize=8)
    panel.set_ylim(len(sites) - 0.5, -0.5)
    legend(figure)
    caption = "Look for a survey that is missing, one that was never made, or one site under two names."
    return Plot("Calendar of surveys", caption + selection(sites, every, "sites"), figure)


def _by_pass(fish: pd.DataFrame, surveys: pd.DataFrame) -> Plot:
    shown = evenly(surveys.index, _HISTOGRAMS)
    is_marked = surveys.get("mark_recapture", surveys["passes"] < 0)
    if is_marked.any():
        fish = fish.assign(**{"pass": fish["pass"].mask(fish["event"] == "recapture", 2)})
        surveys = surveys.assign(passes=surveys["passes"].mask(is_marked, 2))
        again = fish["count"].where(fish["recaptured"] == "yes", 0).groupby(fish["survey"]).sum()
    catch = fish.groupby(["survey", "pass"])["count"].sum()
    figure, axes = panels(len(shown), 6, 1.25, "pass", "fish caught")
    figure.subplots_adjust(hspace=0.75, wspace=0.4)
    for survey, panel in zip(shown, axes, strict=True):
        passes = range(1, surveys.loc[survey, "passes"] + 1)
        shade = "0.7" if is_marked[survey] else colour(0)
        panel.bar(passes, [catch.get((survey, number), 0) for number in passes], color=shade)
        if is_marked[survey]:
            panel.bar(2, again.get(survey, 0), color=colour(1))
        panel.set_title(surveys.loc[survey, "label"], fontsize=8)
        panel.set(
            xticks=range(1, surveys["passes"].max() + 1), xlim=(0.4, surveys["passes"].max() + 0.6), ylim=(0, None)
        )
    caption = "Catches should fall from pass to pass. Compare a few with your field sheets."
    if is_marked.any():
        caption += " Grey bars are a marking run and a recapture run, and the coloured part had a mark."
    return Plot("Catch by pass", caption + selection(shown, surveys.index, "surveys"), figure)


def _histograms(fish: pd.DataFrame, surveys: pd.DataFrame) -> Plot:
    every = sorted(set(fish["survey"]))
    shown, values = evenly(every, _HISTOGRAMS), np.unique(fish["length_mm"])
    width = max(
        np.median(np.diff(values)) if len(values) > 1 else 0, 5 * np.ceil(fish["length_mm"].quantile(0.999) / 300)
    )
    edges = np.arange(values[0] - width / 2, fish["length_mm"].quantile(0.999) + 2 * width, width)
    figure, axes = panels(len(shown), 4, 1.25, "length (mm)", "fish")
    figure.subplots_adjust(hspace=0.75)
    for survey, panel in zip(shown, axes, strict=True):
        own = fish[fish["survey"] == survey]
        heights = np.histogram(own["length_mm"].clip(upper=edges[-1]), edges, weights=own["count"])[0]
        panel.stairs(heights, edges, fill=True, color=colour(0))
        panel.set_title(surveys.loc[survey, "label"], fontsize=8)
    caption = "A survey whose lengths lie far from the others' may be in another unit, or of another species."
    return Plot("Lengths by survey", caption + selection(shown, every, "surveys"), figure)


def _series(ranges: Ranges) -> Iterator[Plot]:
    for name, record in ranges.series.items():
        every = list(record["site"].unique())
        shown, is_marked = evenly(every, _RECORDS), False
        figure, axes = panels(len(shown), 1, 1.5, "date", ranges.labelled(name))
        for site, panel in zip(shown, axes, strict=True):
            own = record[record["site"] == site].set_index("date")
            daily = own["value"].asfreq("D")
            panel.plot(
                daily, color=colour(0), linewidth=0.6, marker="." if daily.isna().mean() > 0.5 else "", markersize=2
            )
            if len(doubted := own["doubted"].dropna()):
                panel.plot(doubted, ".", color=colour(4), markersize=4, label="doubted")
                is_marked = True
            panel.set_title(short(site) or "all sites", fontsize=8)
        if is_marked:
            legend(figure)
        caption = (
            "Look for a step, a flat stretch or a spike. Doubted days are marked, and the notes say what became of "
            "them."
        )
        yield Plot(f"Daily {name}", caption + selection(shown, every, "sites"), figure)


def _covariates(ranges: Ranges) -> Iterator[Plot]:
    every = [name for name, own in ranges.covariates.items() if pd.api.types.is_numeric_dtype(own["value"])]
    if shown := every[:_RECORDS]:
        figure, axes = panels(len(shown), 3, 1.9, "", "")
        figure.subplots_adjust(hspace=0.6, wspace=0.35)
        for name, panel in zip(shown, axes, strict=True):
            own = ranges.covariates[name]
            is_yearly = "year" in own and (own.groupby("site")["value"].nunique().max() > 1 if "site" in own else True)
            values = (
                own["value"]
                if is_yearly
                else own.drop_duplicates(own.columns.drop("year", errors="ignore"))["value"].sort_values()
            )
            panel.plot(
                own["year"] if is_yearly else np.arange(len(values)) + 1, values, ".", color=colour(0), alpha=0.7
            )
            panel.locator_params(axis="x", integer=True, nbins=4)
            panel.set_title(short(ranges.labelled(name), 32), fontsize=9)
            panel.set_xlabel("year" if is_yearly else "in order of value")
        caption = "One value far from the rest would decide its covariate's effect alone."
        yield Plot("Covariates", caption + selection(shown, every, "covariates"), figure)


def _rings(rings: pd.DataFrame) -> Plot:
    every = rings["fish"].unique()
    shown = evenly(every, 200)
    figure, (panel,) = panels(1, 1, 3.5, "year of ring", "length (mm)")
    rings = rings[rings["fish"].isin(shown)]
    for _, life in rings.groupby("fish"):
        panel.plot(life["year"], life["length_mm"], color="0.75", linewidth=0.5)
    for number, (phase, part) in enumerate(rings.groupby("phase")):
        panel.plot(part["year"], part["length_mm"], ".", color=colour(number), markersize=3, label=phase)
    panel.locator_params(axis="x", integer=True)
    legend(figure)
    return Plot(
        "Each fish's rings",
        "Lengths should rise, and steepen in the lake or sea." + selection(shown, every, "fish"),
        figure,
    )
