"""The biphasic model's figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from tfp_salmonid.models.biphasic.correlations import TRAITS
from tfp_salmonid.models.biphasic.growth_curves import YEARLY
from tfp_salmonid.models.biphasic.likelihood.curve import grown
from tfp_salmonid.models.biphasic.options import PHASES
from tfp_salmonid.models.biphasic.report import lake_length, lake_shape, life_history
from tfp_salmonid.report import lookup
from tfp_salmonid.report.plots import Plot, band, colour, evenly, legend, panels, short
from tfp_salmonid.results.run import Results

_TITLES = {"river": "river", "lake": "lake or sea"}
_OUTLINES: tuple[dict[str, Any], ...] = ({"color": "0.75"}, {"color": "black", "histtype": "step"})
_TRAJECTORIES, _MOST_POINTS, _ROW_GAP = 8, 6000, 0.4


def figures(run: Results) -> list[Plot]:
    phases = [phase for phase in PHASES if (run.tables["rings"]["phase"] == phase).any()]
    return [
        _by_year(run, phases),
        _length_at_age(run),
        _variation(run, phases),
        _trajectories(run),
        _fish_effects(run),
        *([_correlations(run.tables["fish_correlations"])] if "fish_correlations" in run.tables else []),
        _residuals(run, phases),
    ]


def _dots(axes: Axes, x: pd.Series | np.ndarray, y: pd.Series | np.ndarray, shade: str = "0.45") -> None:
    shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
    axes.plot(np.asarray(x, float)[shown], np.asarray(y, float)[shown], ".", color=shade, markersize=2, alpha=0.3)


def _by_year(run: Results, phases: list[str]) -> Plot:
    figure, axes = panels(len(phases), 2, 2.6, "year of growth", "")
    caption = "Growth of each year's average fish, with 95% intervals. The lake's k is for a year without spawning."
    if {"river:age", "lake:spawned_before"} & set(lookup.rows(run, "effect")["term"]):
        caption += " Every year is given the same mix of ages, and of fish that have yet to spawn."
    for phase, panel in zip(phases, axes, strict=True):
        rows = run.estimates[run.estimates["quantity"] == YEARLY[phase]]
        band(panel, rows, PHASES.index(phase), "")
        panel.set(title=_TITLES[phase], ylabel="growth (mm a year)" if phase == "river" else "k (per year)")
        for trend in lookup.rows(run, "river_growth_trend").itertuples() if phase == "river" else ():
            years = rows["year"].to_numpy(float)
            panel.plot(years, rows["mean"].mean() + trend.mean * (years - years.mean()), color="0.2", linewidth=1)
            caption += (
                f" The line is the trend: {trend.mean:+.2f} mm a year ({trend.lower:+.2f} to {trend.upper:+.2f})."
            )
    return Plot("Growth by year", caption, figure)


def _length_at_age(run: Results) -> Plot:
    table, rings = run.tables["length_at_age"], run.tables["rings"].dropna(subset=["age", "length_mm"])
    figure, (panel,) = panels(1, 1, 3.2, "age", "length (mm)")
    rings = rings[rings["age"].astype(float) <= table["age"].max()]
    _dots(
        panel,
        rings["age"].to_numpy(float) + np.random.default_rng(0).uniform(-0.2, 0.2, len(rings)),
        rings["length_mm"],
    )
    ages = table["age"].to_numpy(float)
    panel.fill_between(ages, table["lower"], table["upper"], color=colour(0), alpha=0.3, linewidth=0)
    panel.plot(ages, table["mean"], color=colour(0), label="typical fish")
    panel.plot(ages, table[["reading_lower", "reading_upper"]], "--", color=colour(0), label="95% of readings")
    if (spawns := table["after_spawning"].astype(bool).shift(-1, fill_value=False).to_numpy()).any():
        panel.plot(ages[spawns], table["mean"][spawns], "o", color=colour(4), label="spawns")
    panel.locator_params(axis="x", integer=True)
    legend(figure)
    caption = f"{life_history(run)}. The dots are rings of fish with known ages and any life history."
    return Plot("Length at age", caption, figure)


def _variation(run: Results, phases: list[str]) -> Plot:
    table, rng = run.tables["variation"].set_index(["phase", "source"]), np.random.default_rng(0)
    figure, axes = panels(2 * len(phases), 2, 2.2, "", "", sharex=False)
    figure.subplots_adjust(hspace=_ROW_GAP)
    for phase, increments, sds in zip(phases, axes[::2], axes[1::2], strict=True):
        sources = table.loc[phase]
        for number, source in enumerate(name for name in ("fish", "years") if name in sources.index):
            effect = sources.loc[source, "sd"] * stats.norm.ppf(np.linspace(0.0005, 0.9995, 2000))
            if phase == "river":
                growth, title = lookup.draws(run, "mean_river_growth").mean() + effect, "a year in the river (mm)"
            else:
                start = lake_length(run)
                l_inf, k = lookup.draws(run, "l_inf").mean(), lookup.draws(run, "lake_k")[:, 0].mean()
                if source == "fish" and "l_inf_sd" in run.data["posterior"]:
                    l_inf = rng.normal(l_inf, lookup.draws(run, "l_inf_sd").mean(), len(effect))
                shape = None if (shapes := lake_shape(run)) is None else shapes.mean()
                growth = grown(start, l_inf, k * np.exp(effect), shape) - start
                title = f"a lake year from {start:g} mm (mm)"
            increments.hist(growth, 40, density=True, label=f"between {source}", **_OUTLINES[number])
            increments.set(title=f"growth in {title}", yticks=[])
        places = -np.arange(len(sources))
        sds.hlines(places, sources["sd_lower"], sources["sd_upper"], color="0.2")
        sds.plot(sources["sd"], places, "o", color="0.2", markersize=4)
        shares = sources["share_of_years"].map(lambda share: "" if pd.isna(share) else f": {share:.0%}")
        for place, name, end, share in zip(places, sources.index, sources["sd_upper"], shares, strict=True):
            sds.annotate(f"  {short(name.removeprefix(f'{phase}:'))}{share}", (end, place), va="center")
        sds.set(title="sd of river growth (mm)" if phase == "river" else "sd of log k", yticks=[])
        sds.set(xlim=(0, 1.6 * sources["sd_upper"].max()), ylim=(places[-1] - 0.6, 0.6))
    legend(figure)
    caption = (
        "Left: growth if only fish differed (in the lake, in both k and asymptotic length), or only years. Right: each "
        "source's sd with its 95% interval, and each yearly source's share of the variance between years."
    )
    return Plot("Variation between fish and between years", caption, figure)


def _trajectories(run: Results) -> Plot:
    rings = run.tables["rings"]
    shown = evenly(rings.groupby("fish").size().sort_values(kind="stable").index, _TRAJECTORIES)
    figure, axes = panels(len(shown), 4, 1.9, "year of ring", "length (mm)", sharex=False, sharey=True)
    figure.subplots_adjust(hspace=_ROW_GAP)
    for fish, panel in zip(shown, axes, strict=True):
        life = rings[rings["fish"] == fish]
        year, mean, margin = life["year"].to_numpy(int), life["smoothed_mm"], 1.96 * life["smoothed_sd_mm"]
        panel.fill_between(year, mean - margin, mean + margin, color="0.8", linewidth=0)
        panel.plot(year, mean, color="0.3", linewidth=1, label="smoothed")
        for phase, part in life.groupby("phase"):
            shade, label = colour(PHASES.index(phase)), _TITLES[phase]
            panel.plot(part["year"].to_numpy(int), part["length_mm"], "o", markersize=3, color=shade, label=label)
        panel.set(title=short(str(fish)), xlim=(year[0] - 1, year[-1] + 1))
        panel.locator_params(axis="x", integer=True, nbins=4)
    legend(figure)
    caption = "Rings, and true length with its 95% interval, from the shortest record to the longest."
    return Plot("Single fish", f"{caption} tables/rings.csv has every fish.", figure)


def _fish_effects(run: Results) -> Plot:
    fish = run.tables["fish_effects"]
    kinds = {
        "river_effect_mm": ("river", "effect on river growth (mm)"),
        "log_k_effect": ("lake", "effect on log k"),
        "l_inf_mm": ("lake", "asymptotic length (mm)"),
    }
    kinds = {name: kind for name, kind in kinds.items() if name in fish}
    figure, axes = panels(len(kinds), 3, 2.0, "", "fish", sharex=False)
    for (name, (phase, title)), panel in zip(kinds.items(), axes, strict=True):
        panel.hist(fish.loc[fish[f"{phase}_rings"] > 0, name], 30, color=colour(PHASES.index(phase)))
        panel.set_title(title)
    caption = "Each fish's posterior mean. Few rings leave a fish near the average, so these vary less than fish do."
    return Plot("Each fish's growth effects", caption, figure)


def _correlations(table: pd.DataFrame) -> Plot:
    across, down = ([name for name in TRAITS if name in set(table[key])] for key in ("trait", "other"))
    figure, (panel,) = panels(1, 1, 0.5 + 0.4 * len(down), "", "")
    figure.subplots_adjust(left=0.16)
    cells = table.pivot(index="other", columns="trait", values="correlation").reindex(index=down, columns=across)
    panel.imshow(cells, "RdBu_r", vmin=-1.3, vmax=1.3, aspect="auto")
    for row in table.to_dict("records"):
        is_built_in = isinstance(row["remark"], str) and bool(row["remark"])
        text = f"{row['correlation']:+.2f}" + ("*" if is_built_in else "")
        panel.text(across.index(row["trait"]), down.index(row["other"]), text, ha="center", va="center")
    panel.set_xticks(range(len(across)), [TRAITS[name] for name in across])
    panel.set_yticks(range(len(down)), [TRAITS[name] for name in down])
    caption = (
        "Correlations between fish, from each one's posterior mean effects. A star marks a pair from the same "
        "rings, where some correlation is built in. tables/fish_correlations.csv has the intervals."
    )
    return Plot("Growth and life history", caption, figure)


def _residuals(run: Results, phases: list[str]) -> Plot:
    rings, checks = run.tables["rings"].dropna(subset="residual"), run.tables["residual_checks"].set_index("phase")
    figure, axes = panels(3 * len(phases), 3, 2.2, "", "residual (sds)", sharex=False)
    figure.subplots_adjust(hspace=_ROW_GAP)
    caption = (
        "Each ring against its forecast from the fish's earlier rings; the lines are means. Expect sd 1, no pattern."
    )
    for row, phase in enumerate(phases):
        part = rings[rings["phase"] == phase]
        shade = colour(PHASES.index(phase))
        normal, *others = axes[3 * row :][:3]
        quantiles = stats.norm.ppf((np.arange(len(part)) + 0.5) / len(part))
        normal.plot(quantiles, np.sort(part["residual"]), ".", color=shade, markersize=2)
        normal.axline((0, 0), slope=1, color="0.2", linewidth=0.8)
        normal.set_title(f"{_TITLES[phase]}: against normal quantiles")
        for panel, column, title in zip(others, ("expected_mm", "year"), ("forecast length (mm)", "year"), strict=True):
            x = part[column].astype(float)
            _dots(panel, x, part["residual"], shade)
            means = part.assign(x=x).groupby(pd.qcut(x, 12, labels=False, duplicates="drop"))[["x", "residual"]].mean()
            panel.plot(means["x"], means["residual"], color="0.1", linewidth=1)
            panel.axhline(0, color="0.4", linestyle=":", linewidth=1)
            panel.set_title(f"by {title}")
        found = checks.loc[phase]
        caption += f" In the {_TITLES[phase]}: sd {found['sd']:.2f}, autocorrelation {found['autocorrelation']:+.2f}."
    return Plot("Residuals", caption, figure)
