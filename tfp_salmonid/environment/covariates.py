"""Every covariate on one grid of site by year, from the covariates table and from daily records."""

from collections.abc import Sequence

import pandas as pd

from tfp_salmonid.config import ConfigError, Window
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.errors import suggest


def covariate_grid(
    tables: Tables, windows: dict[str, Window], sites: Sequence[str], years: Sequence[int], notes: list[str]
) -> pd.DataFrame:
    """A row for each site and year, in that order. Values that are not known are missing."""
    grid = pd.MultiIndex.from_product([sites, years], names=["site", "year"]).to_frame(index=False)
    sources = [] if tables.covariates is None else [tables.covariates]
    for name, window in windows.items():
        if fold(name) in (*tables.covariate_columns, "site", "year", "age"):
            raise ConfigError(f"covariates.{name}: that name is already a column. Choose another.")
        if tables.environment is None:
            raise ConfigError(f"covariates.{name} needs daily records. Add data.environment.")
        sources.append(_summarise(tables.environment, name, window, years, notes))
    for source in sources:
        keys = [key for key in ("site", "year") if key in source]
        grid = grid.merge(source.astype({key: grid[key].dtype for key in keys}), how="left", on=keys)
    return grid


def _summarise(
    records: pd.DataFrame, name: str, window: Window, years: Sequence[int], notes: list[str]
) -> pd.DataFrame:
    """A window that crosses New Year belongs to the year in which it ends."""
    if window.site is not None:
        sites = list(records["site"].unique()) if "site" in records else []
        chosen = [site for site in sites if fold(site) == fold(window.site)]
        if not chosen:
            raise ConfigError(
                f"covariates.{name}.site: the environment table has no site '{window.site}'. "
                f"{suggest(window.site, sites) or 'Remove that key.'}"
            )
        records = records[records["site"] == chosen[0]].drop(columns="site")
    day = records["date"].dt.month * 100 + records["date"].dt.day
    start, end = (int(text.replace("-", "")) for text in (window.start, window.end))
    crosses = start > end
    inside = (day >= start) | (day <= end) if crosses else day.between(start, end)
    records = records.assign(year=records["date"].dt.year + (crosses & (day >= start)))
    records = records[inside & records["year"].isin(years)]
    groups = records.groupby([key for key in ("site", "year") if key in records])[fold(window.series)]
    length = len(pd.date_range(f"2001-{window.start}", f"{2001 + crosses}-{window.end}"))
    coverage = groups.count() / length
    if sparse := int(((coverage > 0) & (coverage < window.min_coverage)).sum()):
        notes.append(
            f"Covariate '{name}': {sparse} of {len(coverage)} windows have readings on under "
            f"{window.min_coverage:.0%} of their days, and count as missing."
        )
    values = groups.agg(window.statistic).where(coverage >= window.min_coverage)
    return values.rename(fold(name)).reset_index()
