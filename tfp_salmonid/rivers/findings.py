"""Totals, their trends and the maps' tables, added to a fit's status."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from tfp_salmonid.core.quantities import Values
from tfp_salmonid.rivers.next_sites import next_sites
from tfp_salmonid.rivers.places import places
from tfp_salmonid.rivers.stock import Sums
from tfp_salmonid.rivers.totals import ABUNDANCE, Key, Totals
from tfp_salmonid.rivers.water import Water
from tfp_salmonid.status.findings import UNFISHED_YEAR, Findings, joined, summary
from tfp_salmonid.status.plan import Plan

_ASSUMES_FISH = "every survey caught fish, so this assumes fish in all the listed water"
_UNFISHED_REGION = "no site here was ever fished"
# A reach has fish if there is one in so many metres.
_PRESENCE_M = 100


def add_sites(findings: Findings, plan: Plan) -> None:
    """Where there are positions and no reaches."""
    assert plan.abundances.river
    figures = {label: series.of_sites.quantiles() for label, series in findings.series.items()}
    findings.tables["site_densities"] = _by_place("site", np.array(plan.sites, object), plan, figures)
    findings.tables["map"] = places(plan.abundances.river, plan.sites)


def add_totals(findings: Findings, water: Water, values: Values, chosen: Collection[str], seed: int) -> None:
    """`values` are the fit's draws, with the chains joined."""
    totals, plan = Totals(water, values, chosen, seed), water.plan
    for key, sums in totals.sums.items():
        # Where fewer draws were summed than the fit has, each stands for its neighbours.
        every = len(values[plan.abundances.total])
        repeated = np.arange(every) * len(sums.totals) // every
        for at in np.flatnonzero(water.regions.any(axis=1)):
            own = Sums(sums.totals[repeated, at], sums.on_one_date[repeated, at], sums.mean)
            _add_region(findings, water, key, int(at), own)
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


def _add_region(findings: Findings, water: Water, key: Key, at: int, sums: Sums) -> None:
    """The region's totals are by [draw, year]."""
    (name, label), plan, reaches = key, water.plan, water.regions[at]
    (region, sites), found = list(plan.regions.items())[at], plan.abundances
    keys = {"region": region} | ({found.stratum: label} if found.strata else {})
    doubts, unit = findings.remarks.get(label, []), "fish" if name == ABUNDANCE else "kg"
    area = water.length * water.widths.usual * reaches
    shares = area * (water.unlike != "") @ sums.mean / (area @ sums.mean).clip(1e-12)
    fished = np.isin(np.arange(len(plan.years)), plan.year[sites[plan.site]])
    never = "" if fished.any() else _UNFISHED_REGION
    is_assumed = water.caught_everywhere and (reaches & ~water.is_fished & ~water.is_fishless).any()
    for year, draws, share, is_fished in zip(plan.years, sums.totals.T.astype(np.float32), shares, fished, strict=True):
        beyond = f"{share:.0%} of it is in water unlike any that was fished" if share >= 0.005 else ""
        gap = "" if is_fished else never or UNFISHED_YEAR
        row = keys | {"year": year, "remark": joined(*doubts, gap, beyond, _ASSUMES_FISH if is_assumed else "")}
        findings.add_row(name, row, draws, unit)
        size = {"length_km": water.length[reaches].sum() / 1000, "share_unlike": share}
        findings.add_record("totals", {"quantity": name} | row | summary(draws) | {"unit": unit} | size)
    if name == ABUNDANCE and sums.totals.any():
        years = np.isin(np.arange(len(plan.years)), plan.year) if never else fished
        remark = joined(*(text for text in doubts if "prior" not in text), never)
        findings.add_trends(keys, np.log(sums.on_one_date.T + 0.5), years, remark, "abundance_trend")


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
