"""When each site was fished and how much of it: from the surveys table, the captures' labels, or their dates."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.marks.recaptures import day_numbers, note
from tfp_salmonid.data.marks.tags import labels
from tfp_salmonid.data.surveys.visits import has_any
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted, listing
from tfp_salmonid.models.tagging.options import Options
from tfp_salmonid.models.tagging.records.captures import MAX_SITES
from tfp_salmonid.models.tagging.records.encounters import MAX_OCCASIONS
from tfp_salmonid.models.tagging.records.seasons import YEAR, seasonal_cycle

_LONGEST_OCCASION = 120
# Captures without dates are put a year apart, from this day in the middle of 2001.
_FIRST_DAY = 11_504


@dataclass(frozen=True)
class Calendar:
    """`frame` has each occasion's label, season, year and growth year. `day` and `effort` are [occasion, site]."""

    frame: pd.DataFrame
    sites: list[str]
    seasons: list[str]
    day: np.ndarray
    effort: np.ndarray
    # Whether every year has each season once, so that the seasons add up to a year.
    is_cyclic: bool
    is_dated: bool
    # For each row of `table()`, the row of the surveys that lists it.
    listed: pd.Series | None = None

    @property
    def labels(self) -> list[str]:
        return self.frame["occasion"].tolist()

    @property
    def season_of(self) -> np.ndarray:
        return pd.Index(self.seasons).get_indexer(self.frame["season"])

    @property
    def ageing(self) -> np.ndarray:
        """Whether first-year fish turn older in each interval."""
        return np.diff(self.frame["growth_year"]) > 0

    def seasonal_mean(self, by_interval: np.ndarray) -> np.ndarray:
        """For each interval and site, the mean over that season's intervals."""
        return pd.DataFrame(by_interval).groupby(self.season_of[: len(by_interval)]).transform("mean").to_numpy()

    def table(self) -> pd.DataFrame:
        rows = self.frame[["occasion", "season", "year"]].merge(pd.DataFrame({"site": self.sites}), how="cross")
        dates = self.day.ravel().astype("datetime64[D]") if self.is_dated else pd.NaT
        return rows.assign(date=dates, proportion_sampled=self.effort.ravel())


def refuse(table: Table, rows: pd.DataFrame, column: str, problem: str, remedy: str) -> None:
    """`Table.refuse` for some rows of a frame in which a row of the file may come several times."""
    if len(rows):
        _fail(table, rows, column, problem, remedy)


def _fail(table: Table, rows: pd.DataFrame, column: str, problem: str, remedy: str) -> NoReturn:
    column = column if table.has(column) or not table.has("history") else "history"
    table.fail(pd.Series(True, np.unique(rows["row"])), column, problem, remedy)


def read_calendar(
    captures: pd.DataFrame, fish: Table, surveys: Table | None, options: Options
) -> tuple[Calendar, pd.DataFrame]:
    """The calendar, and the captures with `t` and `s`, their positions in it, and `day`."""
    sites = sorted(captures["site"].unique())
    if len(sites) > MAX_SITES:
        raise InputError(
            f"{fish.name}, column 'site': {len(sites)} sites are over the limit of {MAX_SITES}. Join them into reaches."
        )
    rows = captures.rename_axis("row").reset_index().assign(day=day_numbers(captures["date"]), is_capture=True)
    rows["effort"] = np.nan
    if surveys is not None:
        rows = pd.concat([rows, _visits(surveys, fish, sites)], ignore_index=True)
    is_dated = bool(rows["day"].notna().any())
    rows = _with_occasions(rows, fish, options)
    caught = rows[rows["is_capture"]]
    middle = caught.groupby("occasion")["day"].median().combine_first(rows.groupby("occasion")["day"].median())
    middle = middle[middle.between(*middle[caught["occasion"].unique()].agg(["min", "max"]))].sort_values()
    if surveys is not None:
        note(surveys, rows[~rows["occasion"].isin(middle.index)], "set aside, as outside the span of the captures.")
    rows = rows[rows["occasion"].isin(middle.index)]
    if not 2 <= len(middle) <= MAX_OCCASIONS:
        raise InputError(
            f"{fish.name}, column 'date': found {counted(len(middle), 'occasion')}, and the model takes 2 to "
            f"{MAX_OCCASIONS}. Add a column `occasion`, or change options.occasion_gap_days."
        )
    named = rows[rows["season"] != ""].groupby("occasion")["season"].agg(lambda names: names.mode().iloc[0])
    frame, seasons, is_cyclic = seasonal_cycle(middle, named, options.growth_year_day, fish.name, fish.notes)
    rows = rows.assign(
        t=pd.Index(frame["occasion"]).get_indexer(rows["occasion"]), s=pd.Index(sites).get_indexer(rows["site"])
    )
    day, effort = _days(rows, frame, len(sites)), _effort(rows, frame, sites, fish, surveys)
    caught = rows[rows["is_capture"]].astype({"dead": bool})
    caught["day"] = caught["day"].fillna(pd.Series(day[caught["t"], caught["s"]], caught.index))
    listed = rows[~rows["is_capture"]].groupby(["t", "s"])["row"].first()
    listed = listed.reindex(pd.MultiIndex.from_product(map(range, day.shape))).reset_index(drop=True)
    return Calendar(frame, sites, seasons, day, effort, is_cyclic, is_dated, listed), caught


def _visits(surveys: Table, fish: Table, sites: list[str]) -> pd.DataFrame:
    surveys.require("date", *(["site"] if len(sites) > 1 else []))
    surveys = surveys.filtered()
    # A survey whose fish `where` left out did not catch nothing.
    for key, condition in fish.source.where.items():
        if surveys.has(fold(key)):
            is_time = fold(key) in ("occasion", "season", "year", "date")
            if is_time or has_any(surveys, fold(key), condition):
                surveys = surveys.keep(surveys.matches(fold(key), condition))
    site = cells.spelt_as(surveys.names("site"), sites) if surveys.has("site") and sites != ["all"] else sites[0]
    effort = surveys.numbers("proportion_sampled", 0, 1, remedy="Give a share from 0 to 1.")
    visits = pd.DataFrame({"site": site, "effort": effort.mask(surveys.numbers("passes") == 0, 0.0)})
    known = visits["site"].isin(sites)
    if not known.any():
        raise InputError(f"{surveys.name}, column 'site': no survey is of the captures' sites ({listing(sites)}).")
    surveys.note(~known, "set aside, since the site has no captures.")
    dated = surveys.keep((visits["effort"] != 0) | ~cells.is_missing(surveys.text("date")))
    visits["day"] = pd.Series(day_numbers(dated.dates("date")), dated.cells.index)
    surveys.note(known & effort.isna() & surveys.has("proportion_sampled"), "an empty proportion was taken as 1.")
    visits = visits.assign(occasion=labels(surveys, "occasion"), season=labels(surveys, "season"), is_capture=False)
    return visits[known].fillna({"effort": 1.0}).rename_axis("row").reset_index()


def _with_occasions(rows: pd.DataFrame, fish: Table, options: Options) -> pd.DataFrame:
    caught, labelled = rows["is_capture"], rows["occasion"] != ""
    if rows.loc[caught, "day"].isna().all():
        return _dated_by_occasion(rows, fish)
    if (caught & labelled).any():
        refuse(fish, rows[caught & ~labelled], "occasion", "is not an occasion", "Fill it in.")
        middle = rows[caught].groupby("occasion")["day"].median()
        stray = caught & ((rows["day"] - rows["occasion"].map(middle)).abs() > _LONGEST_OCCASION)
        if stray.sum() < 0.2 * caught.sum():
            refuse(fish, rows[stray], "date", "is months from the rest of its occasion", "Correct one of the two.")
            rows = rows[labelled | rows["day"].notna()].copy()
            for position in rows.index[rows["occasion"] == ""]:
                apart = (middle - rows.loc[position, "day"]).abs()
                if apart.min() <= min(_LONGEST_OCCASION, np.diff(np.sort(middle), append=np.inf).min()) / 2:
                    rows.loc[position, "occasion"] = apart.idxmin()
            loose = rows["occasion"] == ""
            return pd.concat([rows[~loose], _by_dates(rows[loose], options, "survey ")]) if loose.any() else rows
        fish.notes.append(f"{fish.name}: the labels in `occasion` come back in other years, so they were not used.")
    rows = _by_dates(rows[rows["day"].notna()], options)
    span = rows.groupby(["occasion", "site"])["day"].transform(lambda days: days.max() - days.min())
    refuse(
        fish,
        rows[rows["is_capture"] & (span > _LONGEST_OCCASION)],
        "date",
        f"is in a run of fishing over {_LONGEST_OCCASION} days long",
        "Add a column `occasion`, or lower options.occasion_gap_days.",
    )
    fish.notes.append(
        f"{fish.name}: {counted(rows['occasion'].nunique(), 'occasion')} were inferred from the dates; a pause of over "
        f"{options.occasion_gap_days} days at a site ends one (options.occasion_gap_days)."
    )
    return rows


def _dated_by_occasion(rows: pd.DataFrame, fish: Table) -> pd.DataFrame:
    caught = rows["is_capture"]
    if not caught.all():
        undated = rows["occasion"].map(rows.groupby("occasion")["day"].median()).isna() | (rows["occasion"] == "")
        refuse(fish, rows[caught & undated], "occasion", "has no dated survey", "List its occasion in the surveys.")
        return rows
    number = cells.to_numbers(rows["occasion"])
    unusable = ~(number % 1 == 0) | (number - number.min() >= MAX_OCCASIONS)
    refuse(fish, rows[unusable], "occasion", "is not an occasion's number", "Number them from 1, or add dates.")
    fish.notes.append(
        f"{fish.name} has no dates, so occasions are taken as a year apart. For other intervals, add a surveys table "
        "with `occasion` and `date`."
    )
    first = 2001 if 1800 < number.min() < 2200 else number.min()
    return rows.assign(day=np.round(_FIRST_DAY + YEAR * (number - first)))


def _by_dates(rows: pd.DataFrame, options: Options, prefix: str = "") -> pd.DataFrame:
    """A visit is a run of days at one site. An occasion holds neighbouring visits, at most one to each site."""
    rows = rows.sort_values(["site", "day"])
    visit = (~(rows.groupby("site")["day"].diff() <= options.occasion_gap_days)).cumsum().rename("visit")
    visits = rows.groupby(visit).agg(site=("site", "first"), day=("day", "median")).sort_values("day")
    # With June and September surveys, it is the shorter of the two intervals that must not be bridged.
    reach = np.nan_to_num(visits.groupby("site")["day"].diff().quantile(0.25) / 2, nan=options.occasion_gap_days)
    number, start, fished, numbers = 0, -np.inf, set[str](), {}
    for key, site, day in visits.itertuples():
        if site in fished or day - start > reach:
            number, start, fished = number + 1, day, set()
        fished.add(site)
        numbers[key] = f"{prefix}{number}"
    return rows.assign(occasion=visit.map(numbers)).sort_index()


def _days(rows: pd.DataFrame, frame: pd.DataFrame, sites: int) -> np.ndarray:
    """Each visit's median day; where there was none, the day on which it would usually have been."""
    day = np.full((len(frame), sites), np.nan)
    for part in (rows[~rows["is_capture"]], rows[rows["is_capture"]]):
        medians = part.groupby(["t", "s"])["day"].median().dropna().reset_index()
        day[medians["t"], medians["s"]] = medians["day"]
    middle = frame[["day"]].to_numpy()
    usual = pd.DataFrame(day - middle).groupby(frame["season"].to_numpy()).transform("mean").fillna(0).to_numpy()
    return np.floor(np.where(np.isnan(day), middle + usual, day))


def _effort(
    rows: pd.DataFrame, frame: pd.DataFrame, sites: list[str], fish: Table, surveys: Table | None
) -> np.ndarray:
    caught, visits = rows[rows["is_capture"]], rows[~rows["is_capture"]]
    effort, has_catch = np.full((len(frame), len(sites)), np.nan), np.zeros((len(frame), len(sites)), bool)
    has_catch[caught["t"], caught["s"]] = True
    effort[visits["t"], visits["s"]] = visits.groupby(["t", "s"])["effort"].transform("max")

    def tell(which: np.ndarray, message: str) -> None:
        if names := [f"{sites[s]} at {frame['occasion'].iloc[t]}" for t, s in np.argwhere(which)]:
            fish.notes.append(f"{counted(len(names), 'visit')} ({listing(names, 4)}): {message}")

    if surveys is None:
        tell(~has_catch, "no capture, so taken as not fished. A surveys table can say otherwise.")
    else:
        unfished = caught[effort[caught["t"], caught["s"]] == 0]
        refuse(fish, unfished, "date", f"is on a visit that {surveys.name} says was not fished", "Correct one of them.")
        note(surveys, visits[visits.duplicated(["t", "s"])], "a second row for one visit; the larger share was used.")
        tell(has_catch & np.isnan(effort), f"not in {surveys.name}, but with captures, so taken as fished in full.")
        tell(~has_catch & (effort > 0), "fished without a capture. Remove any that were not made.")
        tell(~has_catch & ~(effort > 0), "not fished.")
        tell((effort > 0) & (effort < 1), "fished in part, which scales the chance of capture.")
    return np.where(np.isnan(effort), has_catch, effort)
