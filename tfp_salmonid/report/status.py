"""The page for a manager: each region's status and trend, and each impact, in a sentence and a small plot."""

from collections.abc import Hashable

import pandas as pd

from tfp_salmonid.report import plots
from tfp_salmonid.report.lookup import labelled
from tfp_salmonid.report.text import Answer, Estimate, Table, chance, number
from tfp_salmonid.results.run import Results

ALL_YEARS, LAST_TEN = "all years", "last ten years"
_MOST_PANELS, _MOST_IMPACTS = 48, 9
METHOD = (
    "For status and trends, each posterior draw of the numbers in each survey was carried through a Poisson mixed "
    "model with effects of site, region and date, and with AR(1) years for all sites, for each region and for each "
    "site. That gave the density at every site in every year, whose mean was the index. Its trend was the slope of a "
    "line through its logarithm, with AR(1) and independent errors."
)


def answers(run: Results) -> list[Answer]:
    if "status" not in run.tables:
        return []
    status = labelled(run.tables["status"])
    status = status[(strata(status) == "") | (status["region"] == "all")]
    places = status["region"].replace("all", "all sites") + strata(status, ", ")
    found = [Answer(f"Trend: {place}", text) for place, text in zip(places, status["text"], strict=True)]
    impacts = labelled(run.tables.get("impacts", pd.DataFrame(columns=["term"])))
    return found + [Answer(f"Impact: {name}", _impact(rows)) for name, rows in impacts.groupby("term", sort=False)]


def tables(run: Results) -> list[Table]:
    found = []
    if "classes" in run.tables:
        sites = labelled(run.tables["classes"]).dropna(subset="site")
        sites = sites.assign(fish=strata(sites).replace("", "all"))
        best = sites.loc[sites.groupby(["region", "site", "fish"])["probability"].idxmax()]
        cells = (
            best[["region", "site", "fish", "year", "class"]].astype(str).assign(chance=best["probability"].map(chance))
        )
        found.append(
            Table("Each site's most probable class", cells, "tables/classes.csv has the chance of every class.")
        )
    if "detectable" in run.tables:
        table = run.tables["detectable"]
        text = [f"{number(row[0], 1)}% a year; {number(row[1], 0)}%" for row in table.filter(like="percent").to_numpy()]
        cells = table.assign(text=text).pivot(index="sites", columns="years", values="text").add_suffix(" years")
        note = (
            "Each cell has the least decline, and then the least loss from an impact, that would be found four times "
            "in five, if sites and years vary as they did here. Every site is fished each year. The impact falls "
            "midway on that many sites, and has as many controls."
        )
        found.append(Table("What so many sites and years could detect", cells.reset_index().astype(str), note))
    return found


def figures(run: Results) -> list[plots.Plot]:
    if "index" not in run.tables or run.tables["index"]["year"].nunique() < 2:
        return []
    unit = run.tables["status"]["unit"].iloc[0]
    return [_index(run, unit), *([_impacts(run, unit)] if "impact_series" in run.tables else [])]


def strata(table: pd.DataFrame, lead: str = "") -> pd.Series:
    if "age" in table:
        return table["age"].map(lambda age: f"{lead}age {age:.0f}", na_action="ignore").astype(object).fillna("")
    return (lead + table["group"].astype("string")).fillna("") if "group" in table else pd.Series("", table.index)


def trend_sentence(row: pd.Series) -> str:
    slope, span = Estimate.by_median(row), f"{row['first_year']} to {row['last_year']}"
    lead = f"From {span}" if row["period"] == ALL_YEARS else f"In the last ten years alone, {span},"
    if slope.sign:
        size = slope.times(slope.sign).text("%").replace("%", "% a year", 1)
        return f"{lead} it {'rose' if slope.sign > 0 else 'fell'} by {size}."
    size = slope.text("%", signed=True).replace("%", "% a year", 1)
    return (
        f"{lead} there is no clear trend: {size}, with a chance of {chance(row['probability_of_decline'])} that it is "
        "falling."
    )


def _impact(rows: pd.DataFrame) -> str:
    row, remark = rows.iloc[0], rows["remark"].fillna("").iloc[0]
    changes = [Estimate.by_median(own) for _, own in rows.iterrows()]
    change = changes[0]
    against = "than the years before would suggest" if "no other" in remark else "against the other sites"
    if change.sign:
        text = f"was {change.times(change.sign).text('%')} {'higher' if change.sign > 0 else 'lower'} {against}"
    else:
        text = f"shows no clear change{'' if remark else ' ' + against}: {change.text('%', signed=True)}"
    parts = [f"{name} {own.text('%', signed=True)}" for name, own in zip(strata(rows)[1:], changes[1:], strict=True)]
    text = f"From {row['from']}, density at its sites {text}." + (f" Of these, {'; '.join(parts)}." if parts else "")
    return text + (f" But {remark}, and other causes may explain it." if remark else "")


def regional_series(table: pd.DataFrame, whole: str) -> list[tuple[Hashable, pd.DataFrame]]:
    """By title: each age or group of the `whole`, and then all fish in each region."""
    table = pd.concat([table[table["region"] == "all"], table[(table["region"] != "all") & (strata(table) == "")]])
    return list(table.groupby(table["region"].replace("all", whole) + strata(table, ", "), sort=False))


def median_band(axes: plots.Axes, rows: pd.DataFrame, colour: int, label: str = "") -> None:
    plots.band(axes, rows.assign(mean=rows["median"]), colour, label)


def top_of(rows: pd.DataFrame) -> float:
    """The long intervals of unfished years must not flatten the medians."""
    return 1.05 * min(rows["upper"].max(), 2 * rows["median"].max())


def _index(run: Results, unit: str) -> plots.Plot:
    every, classes = regional_series(labelled(run.tables["index"]), "all sites"), run.tables.get("classes")
    shown = every[:_MOST_PANELS]
    figure, panels = plots.panels(len(shown), 3, 1.3 if len(shown) > 3 else 2.4, "year", unit)
    for (name, rows), axes in zip(shown, panels, strict=True):
        median_band(axes, rows, 0)
        unfished = rows[rows["sites_fished"] == 0]
        axes.plot(
            unfished["year"], unfished["median"], "o", color=plots.colour(0), markerfacecolor="white", markersize=3.5
        )
        axes.set_title(f"{plots.short(str(name), 30)} ({rows['sites'].iloc[0]})")
        axes.set_ylim(0, top := top_of(rows))
        if classes is not None:
            own = classes[
                (strata(labelled(classes)) == strata(rows).iloc[0]) & classes["from"].between(top / 12, 0.92 * top)
            ]
            for label, least in own[["class", "from"]].drop_duplicates().to_numpy():
                axes.axhline(least, color="grey", linewidth=0.6, linestyle=":")
                beside = axes.get_yaxis_transform()
                axes.text(1.01, least, plots.short(label, 7), size=6.5, color="grey", va="center", transform=beside)
    figure.subplots_adjust(right=0.955, wspace=0.33)
    caption = (
        "Medians and 95% intervals of the mean density over all of a region's sites, whose number is in its title. An "
        "open circle is a year in which none was fished."
        + (" Each class begins at its dotted line." if classes is not None else "")
    )
    return plots.Plot("Density by year", caption + plots.selection(shown, every, "series"), figure)


def _impacts(run: Results, unit: str) -> plots.Plot:
    every = list(run.tables["impact_series"].groupby("term", sort=False))
    starts = run.tables["impacts"].groupby("term")["from"].first()
    shown = every[:_MOST_IMPACTS]
    figure, panels = plots.panels(len(shown), 3, 2.4, "year", unit)
    for (name, rows), axes in zip(shown, panels, strict=True):
        for sites, own in rows.groupby("sites"):
            median_band(axes, own, 4 * (sites == "named"), f"{sites} sites")
        axes.axvline(starts[name] - 0.5, color="black", linewidth=0.8)
        axes.set(title=plots.short(str(name), 36), ylim=(0, top_of(rows)))
    plots.legend(figure)
    caption = "Mean density at the named sites and at the others, with 95% intervals. The impact begins at the line."
    return plots.Plot("Before and after each impact", caption + plots.selection(shown, every, "impacts"), figure)
