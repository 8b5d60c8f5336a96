"""The fish and surveys tables, checked and joined."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted, listing

FISH_COLUMNS = (
    *("site", "date", "length_mm", "pass", "weight_g", "species", "age"),
    *("tag", "cohort", "occasion", "season", "count"),
)
SURVEY_COLUMNS = ("site", "date", "passes", "area_m2", "occasion", "season", "proportion_sampled")
MAX_PASSES = 20
MAX_LENGTH_MM = 2000
MAX_AGE = 40
MAX_COUNT = 1_000_000
# Days of fishing further apart than this belong to different surveys.
SURVEY_GAP_DAYS = 30
_SURVEY_LEVEL = ("site", "date", "year", "season", "occasion")


def read_catches(
    all_fish: Table, surveys: Table | None, groups: Collection[str] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return fish, indexed by their row, and surveys. A fish's `survey` is a position in the surveys.

    With `groups`, the columns by which fish are counted, lengths are optional, and an empty area is the site's usual.
    """
    all_fish.require("site", "date", *(["length_mm"] if groups is None else groups))
    table = all_fish.select(all_fish.source.where)
    fish = _read_fish(table, groups or ())
    if surveys is None:
        fish["survey"], visits = _infer_surveys(fish, table, all_fish)
    else:
        surveys = _fished(surveys, table)
        visits = _read_surveys(surveys, fills_areas=groups is not None)
        fish["survey"] = _match(fish, table, visits, surveys)
        table.refuse(
            fish["pass"] > visits["passes"].to_numpy()[fish["survey"]],
            "pass",
            f"is more than the passes of its survey in {surveys.name}",
            "Correct one of the two.",
        )
        if not table.has("pass"):
            surveys.refuse(
                visits["passes"] > 1,
                "passes",
                f"is more than one, but {table.name} has no column 'pass'",
                "Add or map that column.",
            )
        visits["site"] = cells.spelt_as(visits["site"], fish["site"].unique())
        empty = ~np.isin(np.arange(len(visits)), fish["survey"])
        surveys.note(
            pd.Series(empty, index=visits.index),
            "no fish belong to these surveys, so they count as catching none. Remove any that were not made.",
        )
    visits = visits.assign(year=visits["date"].dt.year.astype(int), row=visits.index).reset_index(drop=True)
    return fish, visits


def _read_fish(table: Table, groups: Collection[str]) -> pd.DataFrame:
    fish = pd.DataFrame({"site": table.names("site"), "date": table.dates("date")})
    length = table.numbers(
        "length_mm", 0, MAX_LENGTH_MM, remedy="Give millimetres, or leave it empty if the fish was not measured."
    )
    fish["length_mm"] = length.where(length > 0)
    table.note(
        fish["length_mm"].isna() & table.has("length_mm"),
        "the length is empty or 0, so they count as caught but not measured.",
    )
    passes = table.numbers("pass", 1, MAX_PASSES, whole=True, remedy="Number the passes 1, 2, 3 and so on.")
    if table.has("pass"):
        table.refuse(passes.isna(), "pass", "is not a pass", "Fill it in, or leave the row out with `where`.")
    else:
        table.notes.append(f"{table.name} has no column 'pass', so every survey is taken as one pass.")
    fish["pass"] = passes.fillna(1).astype(int)
    count = table.numbers("count", 0, MAX_COUNT, whole=True, remedy="Give the number of fish in the row.")
    table.note(count.isna() & table.has("count"), "the count is empty and was taken as 1.")
    fish["count"] = count.fillna(1).astype(int)
    weight = table.numbers("weight_g")
    table.note(weight <= 0, "the weight is not above 0 and was not used.")
    fish["weight_g"] = weight.where(weight > 0)
    fish["age"] = _ages(table)
    fish["cohort"] = cells.to_numbers(table.text("cohort"))
    species = {fold(name) for name in table.text("species").unique()}
    if "species" in groups:
        fish["species"] = table.names("species")
    elif len(species) > 1:
        table.notes.append(
            f"{table.name} holds {len(species)} species ({listing(sorted(species))}), taken as one population. "
            'To keep one, add where = { species = "..." }.'
        )
    return fish


def _ages(table: Table) -> pd.Series:
    """Ages, which biologists often write as 0+ and 1+."""
    if table.has("age"):
        plain = table.text("age").str.replace(r"^(\d+)\+$", r"\1", regex=True)
        table = table.with_column("age", plain)
    return table.numbers("age", 0, MAX_AGE, whole=True, remedy="Give whole years, with 0 for young of the year.")


def _infer_surveys(fish: pd.DataFrame, table: Table, all_fish: Table) -> tuple[pd.Series, pd.DataFrame]:
    if table.has("occasion"):
        visit = table.names("occasion") + " " + _occasion_year(fish, table).astype(str)
    else:
        visit = _runs_of_days(fish, [fish["site"]])
    survey = fish.groupby([fish["site"], visit], sort=True).ngroup()
    groups = fish.assign(row=fish.index).groupby(survey)
    visits = pd.DataFrame(
        {
            "site": groups["site"].first(),
            "date": groups["date"].quantile(0.5, interpolation="lower"),
            "passes": groups["pass"].max(),
            "area_m2": np.nan,
            "proportion_sampled": 1.0,
        }
    )
    visits["passes"] = np.maximum(visits["passes"], _passes_of_other_species(survey, table, all_fish))
    table.notes.append(
        f"There is no surveys table: {counted(len(visits), 'survey')} and their passes were inferred from the "
        "fish. A survey or last pass that caught nothing is invisible, and numbers are per site, not per m2."
    )
    return survey, visits.set_axis(groups["row"].min().to_numpy())


def _occasion_year(fish: pd.DataFrame, table: Table) -> pd.Series:
    """Keeps apart occasions whose labels repeat every year, such as 'autumn'."""
    return _runs_of_days(fish, [fish["site"], cells.each(table.text("occasion"), fold)], gap=180)


def _runs_of_days(fish: pd.DataFrame, keys: list[pd.Series], gap: int = SURVEY_GAP_DAYS) -> pd.Series:
    dates = fish["date"].sort_values()
    keys = [key[dates.index] for key in keys]
    starts = dates.groupby(keys).diff() > pd.Timedelta(days=gap)
    return starts.groupby(keys).cumsum().reindex(fish.index)


def _passes_of_other_species(survey: pd.Series, table: Table, all_fish: Table) -> pd.Series:
    """A pass that caught only other species was still made."""
    everyone = all_fish
    for key, condition in table.source.where.items():
        if everyone.headers[fold(key)] != everyone.headers.get("species"):
            everyone = everyone.keep(everyone.matches(fold(key), condition))
    day = cells.each(everyone.text("site"), fold) + " " + everyone.text("date")
    passes = cells.to_numbers(everyone.text("pass"), everyone.decimal)
    passes = passes.where(passes.isin(range(1, MAX_PASSES + 1)), 1)
    return passes.groupby(day).transform("max")[survey.index].groupby(survey).max().astype(int)


def _fished(surveys: Table, fish: Table) -> Table:
    """Drop surveys that were not made, or that lie outside the fish table's `where`."""
    surveys.require("site", "date", "passes")
    surveys = surveys.select(surveys.source.where)
    unfished = (surveys.numbers("passes") == 0) | (surveys.numbers("proportion_sampled") == 0)
    surveys.note(unfished, "set aside as not fished (no passes, or nothing sampled).")
    surveys = surveys.keep(~unfished)
    if not surveys.has("year"):
        surveys = surveys.with_column("year", surveys.dates("date").dt.year.astype(str))
    # Otherwise a survey whose fish were filtered out would look like one that caught nothing.
    inherited = {
        column: condition
        for key, condition in fish.source.where.items()
        for column in _SURVEY_LEVEL
        if surveys.has(column) and fish.headers.get(column) == fish.headers[fold(key)]
    }
    return surveys.select(inherited)


def _read_surveys(table: Table, fills_areas: bool) -> pd.DataFrame:
    if table.cells.empty:
        raise InputError(f"{table.name}, column 'passes': no survey was fished. Correct the table.")
    visits = pd.DataFrame({"site": table.names("site"), "date": table.dates("date")})
    table.refuse(visits.duplicated(), "date", "repeats a survey of this site", "Keep one row for each survey.")
    visits["passes"] = table.numbers("passes", 1, MAX_PASSES, whole=True, required=True).astype(int)
    area = table.numbers("area_m2")
    table.refuse(area <= 0, "area_m2", "is not above 0", "Give the area fished in square metres.")
    if area.isna().all():
        table.notes.append(f"{table.name} gives no area_m2, so numbers are per site, not per m2.")
    else:
        if fills_areas:
            usual = area.groupby(visits["site"]).transform("median")
            table.note(
                area.isna() & usual.notna(), "area_m2 is empty; the median of the site's other surveys was used."
            )
            area = area.fillna(usual)
        table.refuse(area.isna(), "area_m2", "is not an area", "Give every survey an area, or none of them.")
    visits["area_m2"] = area
    proportion = table.numbers("proportion_sampled", 0, 1, remedy="Give a share from 0 to 1.")
    table.note(proportion.isna() & table.has("proportion_sampled"), "proportion_sampled is empty; 1 was used.")
    visits["proportion_sampled"] = proportion.fillna(1.0)
    return visits


def _match(fish: pd.DataFrame, table: Table, visits: pd.DataFrame, surveys: Table) -> pd.Series:
    """Give each fish the nearest survey at its site, and on its occasion where both tables have one."""
    by_occasion = table.has("occasion") and surveys.has("occasion")

    def keyed(frame: pd.DataFrame, source: Table) -> pd.DataFrame:
        key = frame["site"] + ("\n" + source.text("occasion") if by_occasion else "")
        return pd.DataFrame({"key": cells.each(key, fold), "date": frame["date"], "position": np.arange(len(frame))})

    known = {fold(site) for site in visits["site"]}
    table.refuse(
        cells.each(fish["site"], lambda site: fold(site) not in known, bool),
        "site",
        f"is not a site in {surveys.name}",
        f"Add its surveys, or use one of: {listing(visits['site'].unique())}.",
    )
    reach = 180 if by_occasion else SURVEY_GAP_DAYS
    joined = pd.merge_asof(
        keyed(fish, table).sort_values("date"),
        keyed(visits, surveys).sort_values("date"),
        on="date",
        by="key",
        direction="nearest",
        tolerance=pd.Timedelta(days=reach),
        suffixes=("", "_of_survey"),
    )
    survey = joined.sort_values("position")["position_of_survey"].set_axis(fish.index)
    table.refuse(
        survey.isna(),
        "date",
        f"has no survey of its site{' and occasion' * by_occasion} within {reach} days in {surveys.name}",
        "Add the survey, correct the date, or leave the row out with `where`.",
    )
    return survey.astype(int)
