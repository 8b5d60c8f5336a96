"""How many fish the whole river holds, in sentences, a figure and tables."""

import pandas as pd
from matplotlib.ticker import EngFormatter

from tfp_salmonid.report import plots
from tfp_salmonid.report.lookup import labelled
from tfp_salmonid.report.status import median_band, regional_series, strata, top_of, trend_sentence
from tfp_salmonid.report.text import Answer, Estimate, Table, number
from tfp_salmonid.results.run import Results

_MOST_PANELS = 24
METHOD = (
    "For each reach and posterior draw, the fitted effects of its covariates were added to the spatial field, which "
    "was simulated there given its values at the sites. The mixed model was fitted to what those left unexplained, and "
    "gave the effects of years and regions and a new effect for each reach. Unfished reaches were scaled so that the "
    "fished sites, predicted in the same way, added up to what they held. Totals were summed draw by draw."
)


def answers(run: Results) -> list[Answer]:
    if "totals" not in run.tables:
        return []
    totals = labelled(run.tables["totals"])
    trends = labelled(run.tables.get("trends", pd.DataFrame(columns=["quantity", "region"])))
    found = []
    totals = totals.assign(remark=totals["remark"].fillna(""), fish=strata(totals))
    trends = trends[(trends["quantity"] == "abundance_trend") & (strata(trends) == "")]
    for region, rows in totals.groupby("region", sort=False):
        fished = rows[~rows["remark"].str.contains("that year")]
        last = rows[rows["year"] == fished["year"].max()]
        numbers, weights = (last[last["unit"] == unit] for unit in ("fish", "kg"))
        whole, parts = numbers.iloc[0], [f"{row['fish']}: {_rounded(row, '')}" for _, row in numbers[1:].iterrows()]
        text = f"In {whole['year']} its {number(whole['length_km'])} km held {_rounded(whole, 'fish')}"
        text += f", weighing {_rounded(weights.iloc[0], 'kg')}." if len(weights) else "."
        text += f" Of these, {'; '.join(parts)}." if parts else ""
        text += "".join(f" {trend_sentence(row)}" for _, row in trends[trends["region"] == region][:1].iterrows())
        text += f" Note: {whole['remark']}." if whole["remark"] else ""
        found.append(Answer(f"Total: {'the whole river' if region == 'all' else region}", text))
    return found


def _rounded(row: pd.Series, unit: str) -> str:
    """To three figures."""
    median, lower, upper = (
        number(float(f"{value:.3g}"), None if unit == "kg" else 0) for value in Estimate.by_median(row)
    )
    return f"{median} {unit}".strip() + f" ({lower} to {upper})"


def tables(run: Results) -> list[Table]:
    found = []
    if len(table := run.tables.get("next_sites", pd.DataFrame())):
        cells = table[["rank", "reach"]].astype(str)
        cells["interval narrower by about"] = table["narrower_percent"].map("{:.0f}%".format)
        cells["outside the fished sites'"] = table["unlike"].fillna("")
        note = (
            "Each is the best next survey, given those above it. The gain is for them all together, in the total of "
            "an average year."
        )
        found.append(Table("Where to fish next", cells, note))
    if "moved_m" in (table := run.tables.get("map", pd.DataFrame())) and len(table := table.dropna(subset="moved_m")):
        table = table.sort_values("moved_m", ascending=False)
        cells = table[["site", "reach"]].assign(metres=table["moved_m"].map("{:,.0f}".format))
        found.append(Table("How far each site moved onto the river", cells))
    return found


def figures(run: Results) -> list[plots.Plot]:
    if "totals" not in run.tables or run.tables["totals"]["year"].nunique() < 2:
        return []
    every = regional_series(labelled(run.tables["totals"]).query("unit == 'fish'"), "the whole river")
    figure, panels = plots.panels(len(shown := every[:_MOST_PANELS]), 3, 1.5 if len(every) > 3 else 2.4, "year", "fish")
    for (name, rows), axes in zip(shown, panels, strict=False):
        median_band(axes, rows, 2)
        axes.set(title=plots.short(str(name), 36), ylim=(0, max(top_of(rows), 1.05)))
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    caption = (
        "Medians and 95% intervals of the number of fish in all the listed reaches; k is thousands, and M millions."
    )
    return [plots.Plot("Totals by year", caption + plots.selection(shown, every, "series"), figure)]
