"""The config's [status], checked against the data: each site's region, the impacts, and the benchmarks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError, Impact, Status
from tfp_salmonid.core.design import Abundances, Design
from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.rivers.river import River
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import listing, suggest

ALL, MAX_REGIONS = "all", 300
NO_CONTROLS = "no other site was fished both before and after, so this is a change in time alone"
NO_YEARS_BEFORE = "these sites were not fished before it, so this is a difference between sites alone"


class Affected(NamedTuple):
    """`sites` is a mask, and `start` the position of the first year affected."""

    name: str
    sites: np.ndarray
    start: int
    remark: str


@dataclass(frozen=True)
class Plan:
    """`site` and `year` are each survey's positions. `regions` are masks of sites, and begin with all of them.

    `benchmarks` give the least density of each class, by stratum, or under None for all fish together.
    """

    abundances: Abundances
    sites: list[str]
    years: np.ndarray
    site: np.ndarray
    year: np.ndarray
    regions: dict[str, np.ndarray]
    impacts: list[Affected]
    benchmarks: dict[object, dict[str, float]]

    @classmethod
    def of(cls, design: Design, status: Status, sources: Sources) -> "Plan | None":
        """None if there is nothing to say: the model counts no fish, or it has one year and nothing was asked."""
        if (abundances := design.abundances()) is None:
            if status != Status():
                raise ConfigError(
                    "status: this model does not estimate numbers of fish. Use removal, or remove [status]."
                )
            return None
        surveys = abundances.surveys
        if surveys["year"].nunique() < 2 and status == Status() and not abundances.river:
            return None
        site, sites = pd.factorize(surveys["site"])
        years = np.arange(surveys["year"].min(), surveys["year"].max() + 1)
        regions = {ALL: np.ones(len(sites), bool)} | (
            _regions(status.by, list(sites), sources, abundances.river, design.notes) if status.by else {}
        )
        impacts = [_affected(impact, list(sites), surveys) for impact in status.impacts]
        year = surveys["year"].to_numpy() - years[0]
        return cls(abundances, list(sites), years, site, year, regions, impacts, _benchmarks(status, abundances))

    def summary(self) -> list[str]:
        regions = [f"{name} ({own.sum()})" for name, own in list(self.regions.items())[1:]]
        lines = [f"Regions, with their numbers of sites: {listing(regions, 12)}"] if regions else []
        return lines + [
            f"Impact '{each.name}': {listing(np.array(self.sites)[each.sites])}, from {self.years[0] + each.start}"
            + (f"; {each.remark}" if each.remark else "")
            for each in self.impacts
        ]


def region_labels(table: Table, column: str) -> pd.Series:
    """Of the rows that have one."""
    table = table.keep(~cells.is_missing(table.text(column)))
    region = table.names(column)
    table.refuse(region.map(fold) == ALL, column, "is the name for all sites together", "Rename that region.")
    return region


def _regions(
    column: str, sites: list[str], sources: Sources, river: River | None, notes: list[str]
) -> dict[str, np.ndarray]:
    tables = [sources.tables[kind] for kind in ("sites", "surveys", "covariates", "fish") if kind in sources.tables]
    tables += [river.reaches.table] if river and river.reaches else []
    holders = [table for table in tables if table.has(fold(column)) and (table.has("site") or table.kind == "reaches")]
    if not holders:
        headers = [header for table in tables for header in table.headers.values()]
        raise ConfigError(
            f"status.by: no table of sites, surveys, reaches or fish has a column '{column}'. "
            f"{suggest(column, headers)}"
        )
    if (table := holders[0]).kind == "reaches" and river:
        region = region_labels(table, fold(column)).reindex(table.cells.index).reset_index(drop=True)
        of_site = river.sites["reach"][sites].map(region)
    else:
        table = table.selected()
        site = cells.spelt_as(table.names("site"), sites)
        region = region_labels(table.keep(site.isin(sites)), fold(column))
        by_site = region.groupby(site[region.index])
        table.refuse(
            region != by_site.transform("first"),
            fold(column),
            "is not the region in this site's first row",
            "Give each site one region.",
        )
        of_site = by_site.first().reindex(sites)
    if of_site.isna().any():
        notes.append(
            f"{table.name}, column '{column}': there is no region for {listing(of_site.index[of_site.isna()])}. Such a "
            "site counts only toward the trend of all sites."
        )
    return region_masks(of_site.fillna(""))


def region_masks(labels: pd.Series) -> dict[str, np.ndarray]:
    """An empty label is in no region."""
    if len(names := sorted(set(labels) - {""})) > MAX_REGIONS:
        raise ConfigError(f"status.by: {len(names):,} regions are over the limit of {MAX_REGIONS}. Use larger ones.")
    return {name: (labels == name).to_numpy() for name in names}


def _affected(impact: Impact, sites: list[str], surveys: pd.DataFrame) -> Affected:
    named = cells.spelt_as(pd.Series([" ".join(name.split()) for name in impact.sites], dtype=object), sites)
    for name in named[~named.isin(sites)]:
        raise ConfigError(f"status.impacts, '{impact.name}': '{name}' is not a surveyed site. {suggest(name, sites)}")
    is_named, is_after = surveys["site"].isin(named), surveys["year"] >= impact.start
    if not (is_named & is_after).any():
        raise ConfigError(
            f"status.impacts, '{impact.name}': its sites have no survey from {impact.start}. Check the year."
        )
    has_controls = bool(set(surveys["site"][~is_named & is_after]) & set(surveys["site"][~is_named & ~is_after]))
    if (is_named & ~is_after).any():
        remark = "" if has_controls else NO_CONTROLS
    elif (~is_named).any():
        remark = NO_YEARS_BEFORE
    else:
        raise ConfigError(
            f"status.impacts, '{impact.name}': with no years before it and no other sites, there is nothing to "
            "compare. Add such surveys, or remove the impact."
        )
    return Affected(impact.name, np.isin(sites, named), impact.start - int(surveys["year"].min()), remark)


def _benchmarks(status: Status, abundances: Abundances) -> dict[object, dict[str, float]]:
    given: dict = status.benchmarks
    if given and not abundances.has_area:
        raise ConfigError("status.benchmarks are in fish/m2, and these surveys have no areas. Give them area_m2.")
    if not any(isinstance(limits, dict) for limits in given.values()):
        given = {ALL: given} if given else {}
    known, found = {ALL: None} | {fold(str(label)): label for label in abundances.strata}, {}
    for name, limits in given.items():
        if fold(name) not in known or not isinstance(limits, dict):
            raise ConfigError(
                f"status.benchmarks.{name}: give each of {listing(known, 12)} its own table of classes, or give one "
                "table for all fish."
            )
        if len(set(limits.values())) < len(limits) or not limits:
            raise ConfigError("status.benchmarks: each class must begin at a density of its own. Correct them.")
        found[known[fold(name)]] = dict(sorted(limits.items(), key=lambda limit: limit[1]))
    return found
