"""Totals, their trends and the maps' tables, added to a fit's status."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from tfp_salmonid.core.quantities import Values
from tfp_salmonid.rivers.next_sites import next_sites
from tfp_salmonid.rivers.places import places
from tfp_salmonid.rivers.totals import ABUNDANCE, Totals
from tfp_salmonid.rivers.water import Water
from tfp_salmonid.status.findings import Findings, joined, summary
from tfp_salmonid.status.plan import Plan

ASSUMES_FISH = "every survey caught fish, so this assumes fish in all the listed water"
_UNFISHED_YEAR, _UNFISHED_REGION = "no site here was fished that year", "no site here was ever fished"
# A reach has fish if there is one in so many metres.
_PRESENCE_M = 100


def add_sites(findings: Findings, plan: Plan) -> None:
    """Where there are positions and no reaches."""
    assert plan.abundances.river
    figures = {label: series.of_sites.quantiles() for label, series in findings.series.items()}
    findings.tables["site_densities"] = _by_place("site", np.array(plan.sites, object), plan, figures)
    findings.tables["map"] = places(plan.abundances.river, plan.sites)


def add_totals(
    findings: Findings, water: Water, draws: Values, values: Values, chosen: Collection[str], seed: int
) -> None:
    """`values` are the `draws` with their chains joined."""
    totals, plan, found = Totals(water, draws, values, chosen, seed), water.plan, water.plan.abundances
    area, every = water.length * water.widths.usual, len(next(iter(values.values())))
    for (name, label), sums in totals.sums.items():
        stratum = {found.stratum: label} if found.strata else {}
        whole, unlike = (water.regions * area * own @ sums.mean for own in (True, water.unlike != ""))
        # Where fewer draws were summed than the fit has, each stands for its neighbours.
        by_region, on_one_date = (
            own[np.arange(every) * len(own) // every].transpose(1, 2, 0).astype(np.float32) for own in sums[:2]
        )
        doubts = findings.remarks.get(label, [])
        for at in np.flatnonzero(water.regions.any(axis=1)):
            region, sites = list(plan.regions.items())[at]
            keys, fished = (
                {"region": region} | stratum,
                np.isin(np.arange(len(plan.years)), plan.year[sites[plan.site]]),
            )
            for year, own, share in zip(plan.years, by_region[at], unlike[at] / whole[at].clip(1e-12), strict=True):
                gap = "" if fished[year - plan.years[0]] else _UNFISHED_YEAR if fished.any() else _UNFISHED_REGION
                beyond = f"{share:.0%} of it is in water unlike any that was fished" if share >= 0.005 else ""
                is_assumed = (
                    water.caught_everywhere and (water.regions[at] & ~water.is_fished & ~water.is_fishless).any()
                )
                row = keys | {"year": year, "remark": joined(*doubts, gap, beyond, ASSUMES_FISH if is_assumed else "")}
                findings.add_row(name, row, own, unit := "fish" if name == ABUNDANCE else "kg")
                size = {"length_km": water.length[water.regions[at]].sum() / 1000, "share_unlike": share}
                findings.add_record("totals", {"quantity": name} | row | summary(own) | {"unit": unit} | size)
            if name == ABUNDANCE and whole[at].any():
                years = fished if fished.any() else np.isin(np.arange(len(plan.years)), plan.year)
                remark = joined(
                    *(text for text in doubts if "prior" not in text), "" if fished.any() else _UNFISHED_REGION
                )
                findings.add_trends(keys, np.log(on_one_date[at] + 0.5), years, remark, "abundance_trend")
    least = (1 / _PRESENCE_M / water.widths.usual)[:, None]
    figures = {
        label: {"mean": totals.sums[ABUNDANCE, label].mean}
        | own.quantiles(totals.ceiling(label))
        | {"probability_of_fish": own.chance_above(least).round(2)}
        for label, own in totals.moments.items()
    }
    names = water.reaches.frame["reach"].to_numpy()
    table = _by_place("reach", names, plan, figures)
    findings.tables["reaches"] = table.assign(remark=np.tile(_remarks(water).ravel(), len(figures)))
    sizes = pd.DataFrame(
        {"reach": names, "length_m": water.length, "width_m": water.widths.usual, "unlike": water.unlike}
    )
    shapes = places(water.river, plan.sites)
    findings.tables["map"] = shapes.iloc[:, :2].join(sizes.iloc[:, 1:]).join(shapes.iloc[:, 2:])
    findings.tables["next_sites"] = next_sites(water, totals).merge(sizes[["reach", "unlike"]])
    findings.finish()


def _remarks(water: Water) -> np.ndarray:
    """[reach, year]"""
    plan, unlike = water.plan, pd.Series(water.unlike)
    own = ("outside the fished sites' " + unlike).where(unlike != "", "").mask(water.is_fishless, "marked as fishless")
    remarks = np.repeat(np.append(own.to_numpy(object), "")[:, None], len(plan.years), axis=1)
    is_open = ~water.is_barren[plan.site]
    remarks[water.reach[plan.site][is_open], plan.year[is_open]] = "fished"
    return remarks[:-1]


def _by_place(
    key: str, names: np.ndarray, plan: Plan, figures: Mapping[object, Mapping[str, np.ndarray]]
) -> pd.DataFrame:
    """`figures` are by stratum, and then by [place, year]."""
    found, cells = plan.abundances, len(names) * len(plan.years)
    table = pd.DataFrame(
        {
            key: np.tile(names.repeat(len(plan.years)), len(figures)),
            "year": np.tile(plan.years, len(names) * len(figures)),
        }
    )
    if found.strata:
        table[found.stratum] = pd.array(list(figures), "Int64" if found.stratum == "age" else object).repeat(cells)
    for column in figures[None]:
        values = np.concatenate([own[column].ravel() for own in figures.values()])
        # Four figures are more than the draws can give, and make a long table quick to write.
        scale = 10.0 ** (3 - np.floor(np.log10(values.clip(1e-12))))
        table[column] = np.round(values * scale) / scale
    return table
