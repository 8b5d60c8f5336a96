"""Every covariate on one grid of site by year, from the tables that give them and from daily records."""

from collections.abc import Sequence

import pandas as pd

from tfp_salmonid.config import ConfigError, Window
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.records import Records
from tfp_salmonid.errors import counted, listing, suggest

# Q90 is the flow that is exceeded on 90% of days.
_QUANTILES = {"days_below_q90": 0.1, "days_above_q10": 0.9}


def covariate_grid(
    tables: Records,
    windows: dict[str, Window],
    sites: Sequence[str],
    years: Sequence[int],
    notes: list[str],
    altered: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """A row for each site and year, in that order, or for each year if there are no sites. Unknowns are missing.

    `altered` holds a scenario's readings for the rows of the environment. Q90 and Q10 stay those of the real ones.
    """
    axes: dict[str, Sequence] = {"site": sites, "year": years} if len(sites) else {"year": years}
    grid = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    if tables.covariates is not None:
        if "site" in tables.covariates and "site" not in grid:
            if tables.covariates["site"].nunique() > 1 or "year" not in tables.covariates:
                raise ConfigError("data.covariates: this model has no sites. Give a row a year, or use `where`.")
            grid = _join(grid, tables.covariates.drop(columns="site"))
        else:
            grid = _join(grid, tables.covariates)
    if tables.sites is not None:
        if "site" not in grid:
            raise ConfigError("data.sites: this model has no sites. Remove it.")
        grid = _join(grid, tables.sites)
    if (own := tables.of_surveys) is not None:
        summaries = {name: "mean" if pd.api.types.is_numeric_dtype(own[name]) else "last" for name in own.columns[2:]}
        grid = _join(grid, own.groupby(["site", "year"], as_index=False).agg(summaries))
    for name, window in windows.items():
        if fold(name) in (*tables.covariate_columns, *grid.columns, "site", "age"):
            raise ConfigError(f"covariates.{name}: that name is already a column. Choose another.")
        if tables.environment is None:
            raise ConfigError(f"covariates.{name} needs daily records. Add data.environment.")
        records = _readings(tables.environment, name, window, sites)
        records["real"] = records["value"]
        if altered is not None:
            records["value"] = altered[fold(window.series)]
        cells = grid[[key for key in ("site", "year") if key == "year" or key in records]].drop_duplicates()
        grid = _join(grid, _summarise(records, name, window, cells, notes))
    return grid


def _join(grid: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    keys = [key for key in ("site", "year") if key in source]
    return grid.merge(source.astype({key: grid[key].dtype for key in keys}), how="left", on=keys)


def _readings(records: pd.DataFrame, name: str, window: Window, sites: Sequence[str]) -> pd.DataFrame:
    """The date and value of each reading, with its site unless one record stands for all."""
    series = fold(window.series)
    if series not in records:
        raise ConfigError(
            f"covariates.{name}.series: the environment table has no column '{window.series}'. Rename one, or map "
            f'it under data.environment: columns = {{ {series} = "your name" }}.'
        )
    records = records.filter(["site", "date"]).assign(value=records[series])
    places = list(records["site"].unique()) if "site" in records else []
    if window.site is not None:
        chosen = [site for site in places if fold(site) == fold(window.site)]
        if not chosen:
            raise ConfigError(
                f"covariates.{name}.site: the environment table has no site '{window.site}'. "
                f"{suggest(window.site, places) or 'Remove that key.'}"
            )
        records = records[records["site"] == chosen[0]].drop(columns="site")
    elif places and not len(sites):
        if len(places) > 1:
            raise ConfigError(f"covariates.{name} needs `site`, to choose among the records of {listing(places)}.")
        records = records.drop(columns="site")
    return records.dropna(subset="value")


def _summarise(records: pd.DataFrame, name: str, window: Window, cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """A window that crosses New Year belongs to the year in which it ends."""
    daily, remarks = _daily(records, window)
    day = records["date"].dt.month * 100 + records["date"].dt.day
    start, end = (int(text.replace("-", "")) for text in (window.start, window.end))
    crosses = start > end
    inside = (day >= start) | (day <= end) if crosses else day.between(start, end)
    records = records.assign(value=daily, year=records["date"].dt.year + (crosses & (day >= start)) + window.lag)
    is_total = window.statistic not in ("mean", "min", "max")
    groups = records[inside].groupby(list(cells.columns))["value"]
    found = _join(cells, groups.agg(value="mean" if is_total else window.statistic, days="count").reset_index())
    last = found["year"] - window.lag
    first_day = pd.to_datetime((last - crosses).astype(str) + f"-{window.start}")
    length = (pd.to_datetime(last.astype(str) + f"-{window.end}") - first_day).dt.days + 1
    coverage = found["days"].fillna(0) / length
    is_seasonal = window.gaps == "seasonal" and window.statistic not in ("min", "max") and (coverage < 1).any()
    if is_seasonal:
        found["value"] += _gaps_by_season(records, inside, found, length)
    usable = coverage >= window.min_coverage

    sentences = []
    if not usable.all():
        labels = found.loc[~usable, list(cells.columns)].astype(str).agg(" ".join, axis="columns")
        sentences.append(
            f"{len(labels)} of {len(found)} windows have readings on under {window.min_coverage:.0%} of their days, "
            f"and count as missing ({listing(labels, 4)})."
        )
    if gaps := int((usable & (coverage < 1)).sum()):
        treatment = "scaled up to the whole window" if is_total else "taken over the days that were read"
        treatment = "completed from the same days of other years" if is_seasonal else treatment
        sentences.append(
            f"Of {counted(usable.sum(), 'window')} used, {gaps} lack some days (least coverage "
            f"{coverage[usable].min():.1%}); their values are {treatment}."
        )
    elif usable.any():
        sentences.append(f"Coverage is 100% in {counted(usable.sum(), 'window')}.")
    notes.append(f"Covariate '{name}': {' '.join(sentences + remarks)}")
    values = (found["value"] * (length if is_total else 1)).where(usable)
    return found[list(cells.columns)].assign(**{fold(name): values})


def _gaps_by_season(records: pd.DataFrame, inside: pd.Series, found: pd.DataFrame, length: pd.Series) -> pd.Series:
    """What each window's mean gains if a missing day is as that day of the year usually is, and not as the others."""
    keys = [key for key in ("site", "year") if key in found]
    days = records[inside].assign(place=records.get("site", ""), day=records["date"].dt.strftime("%m-%d"))
    days["usual"] = days.groupby(["place", "day"])["value"].transform("mean")
    whole = (
        days[days["day"] != "02-29"].drop_duplicates(["place", "day"]).groupby("place")["usual"].agg(["sum", "count"])
    )
    read = (
        days[days["day"] != "02-29"]
        .groupby(keys)
        .agg(place=("place", "first"), usual=("usual", "sum"), seen=("usual", "count"))
    )
    unread = _join(found[keys], read.join(whole, on="place").reset_index())
    # A day that was read in no year is left to be like the window's others.
    gain = (unread["sum"] - unread["usual"] - (unread["count"] - unread["seen"]) * found["value"]) / length
    return gain.where(unread["count"] > unread["seen"], 0.0)


def _daily(records: pd.DataFrame, window: Window) -> tuple[pd.Series, list[str]]:
    """What each day adds to the statistic, and any sentence on how that was found."""
    value, threshold = records["value"], window.threshold or 0.0
    if window.statistic in _QUANTILES and len(value):
        place = records["site"] if "site" in records else pd.Series("", records.index)
        limits = records["real"].groupby(place).quantile(_QUANTILES[window.statistic])
        beyond = value <= place.map(limits) if window.statistic == "days_below_q90" else value >= place.map(limits)
        levels = listing((f"{limit:.4g}" + (f" at {site}" if site else "") for site, limit in limits.items()), 4)
        years = records["date"].dt.year
        return beyond.astype(float), [f"{window.statistic[-3:].upper()} of {years.min()}-{years.max()} is {levels}."]
    contributions = {
        "degree_days": (value - threshold).clip(lower=0),
        "days_above": value > threshold,
        "days_below": value < threshold,
    }
    return contributions.get(window.statistic, value).astype(float), []
