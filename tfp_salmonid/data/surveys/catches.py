"""The fish and surveys tables, checked and joined."""

import functools
from collections.abc import Collection

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells, wide
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.species import says_no_fish
from tfp_salmonid.data.surveys import visits
from tfp_salmonid.data.surveys.doubtful_surveys import are_kept, without_skipped
from tfp_salmonid.data.surveys.visits import MAX_PASSES, SURVEY_GAP_DAYS
from tfp_salmonid.data.table import Table, read_columns
from tfp_salmonid.errors import all_of, counted, listing

FISH_COLUMNS = (
    *("site", "date", "length_mm", "pass", "weight_g", "species", "age"),
    *("tag", "cohort", "occasion", "season", "count"),
)
SURVEY_COLUMNS = (
    "site",
    "date",
    "passes",
    "area_m2",
    "length_m",
    "width_m",
    "occasion",
    "season",
    "proportion_sampled",
)
MAX_LENGTH_MM = 2000
MAX_AGE = 40
MAX_COUNT = 1_000_000
_UNREAD_AGE = r"(?i)unread\w*|unk\w*|regen\w*|illegible|no ?scales?|[ru]"


def read_catches(
    all_fish: Table, surveys: Table | None, groups: Collection[str] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return fish, indexed by their row, and surveys. A fish's `survey` is a position in the surveys.

    With `groups`, the columns by which fish are counted, lengths are optional, and a site's surveys may be days apart.
    """
    needs = [(all_fish, ["length_mm"] if groups is None else list(groups))]
    if surveys is not None:
        needs.append((surveys, []))
    all_of(*(functools.partial(table.require, "site", "date", *columns) for table, columns in needs))
    table = all_fish.filtered()
    if surveys is None:
        fish = read_fish(table, groups or ())
        fish["survey"], found = _infer_surveys(fish, table, all_fish, groups is not None)
    else:
        fish, found = _with_surveys(table, all_fish, surveys, groups)
    found = found.assign(year=found["date"].dt.year.astype(int), row=found.index).reset_index(drop=True)
    return without_skipped(fish, found, all_fish)


def _with_surveys(
    table: Table, all_fish: Table, listed: Table, groups: Collection[str] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    is_one_file = visits.is_same_file(all_fish, listed)

    def read_surveys() -> tuple[Table, pd.DataFrame]:
        surveys = listed.filtered()
        if is_one_file and wide.CATCH not in all_fish.roles.values():
            surveys = visits.from_long_table(surveys, all_fish, groups is not None)
        elif surveys.has("pass") and not surveys.has("passes"):
            surveys = visits.from_long_table(surveys, surveys, True)
        found = visits.read_surveys(surveys := visits.fished(surveys), is_one_file or surveys.has("pass"))
        return surveys.keep_rows(found.index), found

    fish, (surveys, found) = all_of(lambda: read_fish(table, groups or ()), read_surveys)
    if not is_one_file:
        elsewhere = visits.of_other_surveys(table, listed)
        table.note(elsewhere, f"set aside with their surveys, which the `where` of {listed.name} leaves out.")
        fish, table = fish[~elsewhere].copy(), table.keep(~elsewhere)
    fish["survey"] = _match(fish, table, found, surveys)
    if not surveys.has("passes"):
        most = np.maximum(fish["pass"], _most_passes(_of_any_species(table, all_fish))[fish.index])
        made = most.groupby(fish["survey"]).max().reindex(range(len(found)))
        found["passes"] = made.fillna(made.min()).fillna(1).to_numpy(int)
        table.notes.append(
            f"{surveys.name} has no column 'passes', so they were inferred from the fish. A last pass that caught "
            "nothing is invisible."
        )
    late = (fish["pass"] > found["passes"].to_numpy()[fish["survey"]]) & are_kept(found, all_fish)[fish["survey"]]
    table.note(unmade := late & (fish["count"] == 0), "a 0 after the survey's last pass is a pass not made.")
    fish, table = fish[~unmade].copy(), table.keep(~unmade)
    remedy = "Correct one of the two, or name the survey in data.fish.skip_surveys."
    table.refuse(late[~unmade], "pass", f"is more than the passes of its survey in {surveys.name}", remedy)
    if not table.has("pass"):
        problem = f"is more than one, but {table.name} has no column 'pass'"
        surveys.refuse(found["passes"] > 1, "passes", problem, "Add or map that column.")
    if not is_one_file:
        visits.doubt_restarts(fish, table)
    found["site"] = cells.spelt_as(found["site"], fish["site"].unique())
    surveys.note(
        pd.Series(~np.isin(np.arange(len(found)), fish["survey"]), index=found.index),
        "no fish belong to these surveys, so they count as catching none. Remove any that were not made.",
    )
    return fish, found


def read_fish(table: Table, groups: Collection[str]) -> pd.DataFrame:
    def passes() -> pd.Series:
        numbers = table.numbers("pass", 1, MAX_PASSES, whole=True, remedy="Number the passes 1, 2, 3 and so on.")
        table.refuse(
            numbers.isna() & table.has("pass"),
            "pass",
            "is not a pass",
            "Fill it in, or leave the row out with `where`.",
        )
        return numbers.fillna(1).astype(int)

    unmeasured = "Give millimetres, or leave it empty if the fish was not measured."
    readers = {
        "site": lambda: table.names("site"),
        "date": lambda: table.dates("date"),
        "length_mm": lambda: table.numbers("length_mm", 0, MAX_LENGTH_MM, remedy=unmeasured),
        "pass": passes,
        "count": lambda: table.numbers("count", 0, MAX_COUNT, whole=True, remedy="Give the number of fish in the row."),
        "weight_g": lambda: table.numbers("weight_g"),
        "age": lambda: read_ages(table),
        "cohort": lambda: cells.to_numbers(table.text("cohort")),
    }
    fish = read_columns(readers)
    is_empty = says_no_fish(table.text("species")) & ~(fish["length_mm"] > 0) & ~(fish["count"] > 1)
    table.note(is_empty, "the row says that no fish was caught, and counts as 0.")
    fish["count"] = fish["count"].mask(is_empty, 0)
    fish["length_mm"] = fish["length_mm"].where(fish["length_mm"] > 0)
    table.note(
        fish["length_mm"].isna() & table.has("length_mm") & (fish["count"] != 0),
        "the length is empty or 0, so they count as caught but not measured.",
    )
    if not table.has("pass"):
        table.notes.append(f"{table.name} has no column 'pass', so every survey is taken as one pass.")
    table.note(fish["count"].isna() & table.has("count"), "the count is empty and was taken as 1.")
    fish["count"] = fish["count"].fillna(1).astype(int)
    table.note(fish["weight_g"] <= 0, "the weight is not above 0 and was not used.")
    fish["weight_g"] = fish["weight_g"].where(fish["weight_g"] > 0)
    for column in (name for name in groups if name != "age"):
        is_labelled = (fish["count"] > 0) | ~cells.is_missing(table.text(column))
        labels = table.keep(is_labelled & ~is_empty).names(column)
        fish[column] = labels.reindex(fish.index).fillna(labels.mode().iloc[0] if len(labels) else "all")
    return fish


def read_ages(table: Table) -> pd.Series:
    """Ages, which biologists often write as 0+ and 1+; or as 2.1, for two years in the river and one at sea."""
    if table.has("age"):
        text = table.text("age")
        codes, values = cells.distinct(text)
        labels = pd.Series(values, dtype=object).str.replace(r"^(\d+)\+$", r"\1", regex=True)
        labels = labels.mask(labels.str.fullmatch("(?i)yoy|fry"), "0")
        if labels.str.fullmatch(r"\d\.[1-7]\+?").any():
            remedy = "If it is river age and sea age, give their sum, or use the biphasic model."
            table.refuse(text.str.fullmatch(r"\d\.[1-7]\+?").astype(bool), "age", "is not a whole number", remedy)
        unread = labels.str.fullmatch(_UNREAD_AGE).astype(bool)
        table.note(pd.Series(unread.to_numpy()[codes], text.index), "the age could not be read, so it is unknown.")
        table = table.with_column("age", pd.Series(labels.mask(unread, "").to_numpy(object)[codes], text.index, object))
    remedy = "Give whole years, with 0 for young of the year. A column of life stages goes in options.groups."
    return table.numbers("age", 0, MAX_AGE, whole=True, remedy=remedy)


def _of_any_species(table: Table, all_fish: Table) -> Table:
    for key, condition in table.source.where.items():
        if all_fish.headers[fold(key)] != all_fish.headers.get("species"):
            all_fish = all_fish.keep(all_fish.matches(fold(key), condition))
    return all_fish


def _lenient_passes(table: Table) -> pd.Series:
    passes = cells.to_numbers(table.text("pass"), table.decimal)
    return passes.where(passes.isin(range(1, MAX_PASSES + 1)), 1)


def _most_passes(table: Table) -> pd.Series:
    return _lenient_passes(table).groupby(table.groups("site", "date")).transform("max")


def _infer_surveys(
    fish: pd.DataFrame, table: Table, all_fish: Table, may_repeat: bool
) -> tuple[pd.Series, pd.DataFrame]:
    """A survey or pass that caught only other species was still made."""
    everyone = _of_any_species(table, all_fish)
    passes, most = _lenient_passes(everyone), _most_passes(everyone)
    others = _without_the_species(fish, table, everyone).assign(**{"pass": lambda rows: passes[rows.index]})
    rows = pd.concat([fish[others.columns], others]) if len(others) else fish
    theirs = everyone.keep_rows(rows.index)
    survey = visits.number_surveys(rows, theirs, may_repeat, theirs.is_tally)
    groups = rows.assign(row=rows.index, passes=np.maximum(rows["pass"], most[rows.index])).groupby(survey)
    found = pd.DataFrame(
        {
            "site": groups["site"].first(),
            "date": groups["date"].quantile(0.5, interpolation="lower"),
            "passes": groups["passes"].max().astype(int),
            "area_m2": np.nan,
            "proportion_sampled": 1.0,
        }
    )
    table.notes.append(
        f"There is no surveys table: {counted(len(found), 'survey')} and their passes were inferred from the "
        "fish. A survey or last pass that caught nothing is invisible, and numbers are per site, not per m2."
    )
    everyone.note(
        everyone.cells.index.to_series().isin(others.index),
        "these surveys caught only other species, so they count as catching none. Name any that did not record "
        "yours in data.fish.skip_surveys.",
    )
    return survey[fish.index], found.set_axis(groups["row"].min().to_numpy())


def _without_the_species(fish: pd.DataFrame, table: Table, everyone: Table) -> pd.DataFrame:
    """The site and date of other species' rows, at the sites of `fish`, that are near none of its days."""
    others = everyone.keep_rows(everyone.cells.index.difference(fish.index))
    is_at_site = others.folded("site").isin(list(map(fold, table.text("site").unique())))
    others = others.keep(is_at_site & ~cells.is_missing(others.text("date")))
    if others.cells.empty:
        return fish[["site", "date"]][:0]
    rows = pd.DataFrame(
        {"site": cells.spelt_as(others.names("site"), fish["site"].unique()), "date": others.dates("date")}
    )
    return rows[visits.nearest(rows, others, fish, table)[0].isna()]


def _match(fish: pd.DataFrame, table: Table, found: pd.DataFrame, surveys: Table) -> pd.Series:
    known = {fold(site) for site in found["site"]}
    is_strange = cells.each(fish["site"], lambda site: fold(site) not in known, bool)
    survey, reach = visits.nearest(fish, table, found, surveys)
    occasion = " and occasion" if reach > SURVEY_GAP_DAYS else ""
    all_of(
        lambda: table.refuse(
            is_strange,
            "site",
            f"is not a site in {surveys.name}",
            f"Add its surveys, or use one of: {listing(found['site'].unique())}.",
        ),
        lambda: table.refuse(
            survey.isna() & ~is_strange,
            "date",
            f"has no survey of its site{occasion} within {reach} days in {surveys.name}",
            "Add the survey, correct the date, or leave the row out with `where`.",
        ),
    )
    return survey.astype(int)
