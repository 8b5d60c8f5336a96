"""Captures to each fish's history: one capture an occasion, with its stage and the last occasion it could be caught."""

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError
from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.marks.recaptures import day_numbers, note, once_an_occasion, one_fish_a_tag
from tfp_salmonid.data.marks.tags import tag_key, tags
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing, suggest
from tfp_salmonid.models.tagging.options import Options
from tfp_salmonid.models.tagging.records.occasions import Calendar

# With fewer lengths than this share, the growth model would rest on guesses.
_LEAST_MEASURED = 0.25
LEFT = "the fish cannot be caught after this date."


def read_histories(
    captures: pd.DataFrame, calendar: Calendar, table: Table, emigration: Table | None, options: Options
) -> pd.DataFrame:
    """Sorted by `fish` and occasion. `stage` is -1 if the study has no stages; `horizon` is an occasion's position.

    A fish is `known_alive` at its horizon if it left soon after, and options.emigrants_alive says to use that.
    """
    note(table, captures[captures["tag"] == ""], "no tag, so set aside.")
    rows = captures[captures["tag"] != ""].sort_values(["tag", "t", "day", "row"])
    if rows.empty:
        raise InputError(f"{table.name}, column 'tag': no fish has a tag. Map the right column.")
    rows = one_fish_a_tag(once_an_occasion(rows, table), table, options)
    rows["cohort"] = _cohorts(rows, calendar, table)
    rows["horizon"] = len(calendar.frame) - 1
    if options.max_age is not None:
        if rows["cohort"].isna().all():
            raise ConfigError(f"options.max_age needs a column `cohort` or `age` in {table.name}. Add one.")
        last_year = rows["cohort"].fillna(np.inf) + options.max_age
        rows["horizon"] = np.searchsorted(calendar.frame["year"], last_year, "right") - 1
        note(table, rows[rows["t"] > rows["horizon"]], f"older than max_age = {options.max_age}, so set aside.")
        rows = rows[rows["t"] <= rows["horizon"]].copy()
    if "last_sought" in rows:
        positions = pd.Index(calendar.labels).get_indexer(rows["last_sought"].astype(int).astype(str))
        is_cut = (rows["last_sought"] < rows["last_sought"].max()) & (positions >= 0)
        rows["horizon"] = rows["horizon"].mask(is_cut, np.minimum(rows["horizon"], positions))
    last = rows.groupby("fish").tail(1).set_index("fish")
    horizon = last["horizon"].mask(last["dead"], last["t"])
    note(table, last[last["dead"]], "the fish died at capture, so its history ends there.")
    rows["known_alive"] = False
    if emigration is not None:
        leaving = _last_before_leaving(last, calendar, emigration)
        # To use a later departure would favour survivors: nothing is known of the fish that stayed.
        known_alive = (leaving < horizon) & (leaving > last["t"]) & options.emigrants_alive
        rows["known_alive"], horizon = rows["fish"].map(known_alive), np.minimum(horizon, leaving)
    rows["horizon"] = rows["fish"].map(horizon)
    _report_lengths(rows, table)
    rows["stage"] = _stages(rows, calendar, table, options)
    return rows.reset_index(drop=True)


def _cohorts(rows: pd.DataFrame, calendar: Calendar, table: Table) -> pd.Series:
    year = calendar.frame["year"].to_numpy()[rows["t"]]
    given = rows["cohort"].fillna(year - rows["age"])
    note(table, rows[given > year], "the cohort is later than the capture, and was not used.")
    given = given.mask(given > year)
    cohort = given.groupby(rows["fish"]).transform("first")
    note(table, rows[given.notna() & (given != cohort)], "the cohort or age disagrees with the first, which was used.")
    return cohort


def _last_before_leaving(last: pd.DataFrame, calendar: Calendar, table: Table) -> pd.Series:
    table.require("tag", "date")
    table = table.filtered()
    records = pd.DataFrame({"tag": cells.each(tags(table), tag_key), "day": day_numbers(table.dates("date"))})
    tag = cells.each(last["tag"], tag_key)
    known = records["tag"].isin(tag)
    if not known.any():
        table.fail(~known, "tag", "is not among the captures", "Write tags as the fish table does.")
    table.note(~known, "the tag is not among the captures used.")
    table.note(known & records.duplicated("tag"), "the tag comes again; its latest date was used.")
    left = tag.map(records.groupby("tag")["day"].max()).mask(tag.duplicated(keep="last"))
    returned = left < last["day"]
    table.note(records["tag"].isin(tag[returned]), "the fish was caught after this date, so it had not left for good.")
    table.note(records["tag"].isin(tag[left >= last["day"]]), LEFT)
    within = (calendar.day[:, last["s"]] <= left.mask(returned).fillna(np.inf).to_numpy()).sum(axis=0) - 1
    return np.maximum(last["t"], within)


def _report_lengths(rows: pd.DataFrame, table: Table) -> None:
    missing = rows["length_mm"].isna()
    if 1 - missing.mean() < _LEAST_MEASURED or rows["length_mm"].nunique() < 2:
        note(table, rows[~missing], "too few captures have a length to model growth, so lengths were not used.")
        rows["length_mm"] = np.nan
        return
    if rows["length_mm"].median() < 35:
        raise InputError(
            f"{table.name}, column 'length_mm': the median is {rows['length_mm'].median():g}, too small for a tagged "
            'fish. If they are centimetres or inches, say so under data.fish, as in units = { length_mm = "cm" }.'
        )
    note(table, rows[missing], "no length, so the capture counts and its length is integrated out.")
    shrunk = rows[~missing].groupby("fish")["length_mm"].diff() < 0
    note(table, rows[~missing][shrunk], "the fish is shorter than before; kept, as ordinary error in growth.")


def _stages(rows: pd.DataFrame, calendar: Calendar, table: Table, options: Options) -> np.ndarray:
    growth_year = pd.Series(calendar.frame["growth_year"].to_numpy()[rows["t"]], rows.index)
    season = pd.Series(calendar.frame["season"].to_numpy()[rows["t"]], rows.index)
    cohort, unknown = rows["cohort"], rows["cohort"].isna()
    if unknown.all() and options.first_year_max_mm is None:
        return np.full(len(rows), -1)
    if unknown.any():
        if options.first_year_max_mm is not None and rows["length_mm"].isna().all():
            raise ConfigError(f"options.first_year_max_mm needs lengths, and {table.name} has none. Remove it.")
        known = rows.assign(season=season, young=growth_year <= cohort).dropna(subset=["cohort", "length_mm"])
        cut = _cut_offs(known, calendar.seasons, options)
        by_size = (growth_year - ~(rows["length_mm"] <= season.map(cut))).where(rows["length_mm"].notna())
        cohort = cohort.fillna(by_size.groupby(rows["fish"]).transform("first")).fillna(-np.inf)
        limits = listing((f"{limit:g} mm in season {name}" for name, limit in cut.items()), 12) or "no length"
        note(table, rows[unknown], f"no cohort, so a fish is first-year if first measured at up to {limits}.")
    stage = growth_year > np.minimum(cohort, growth_year.groupby(rows["fish"]).transform("first"))
    # One stage is no stages, unless first-year fish can grow out of it.
    return np.full(len(rows), -1) if stage.all() or not (stage.any() or calendar.ageing.any()) else stage.to_numpy(int)


def _cut_offs(known: pd.DataFrame, seasons: list[str], options: Options) -> dict[str, float]:
    """The user's; or the length that leaves as many fish below it as are known to be in their first year."""
    given = options.first_year_max_mm
    if given is None:
        groups = [(str(name), part) for name, part in known.groupby("season") if part["young"].any()]
        return {name: float(np.sort(part["length_mm"])[part["young"].sum() - 1]) for name, part in groups}
    if not isinstance(given, dict):
        return dict.fromkeys(seasons, given)
    spelling = {fold(season): season for season in seasons}
    for name in given:
        if fold(name) not in spelling:
            raise ConfigError(f"options.first_year_max_mm: there is no season '{name}'. {suggest(name, seasons)}")
    return {spelling[fold(name)]: limit for name, limit in given.items()}
