"""Catches in which some surveys are a marking run and a recapture run, and the others depletion."""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.marks.columns import MARKING, NEITHER, RECAPTURE, MarkColumns, mark_columns
from tfp_salmonid.data.marks.runs import Runs, paired_runs
from tfp_salmonid.data.marks.status import mark_status
from tfp_salmonid.data.surveys import visits
from tfp_salmonid.data.surveys.catches import read_catches, read_fish
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import counted


def read_marked_catches(
    all_fish: Table, surveys: Table | None, groups: Collection[str] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As `read_catches`. A pair of runs is one survey, of one pass, on the date of its marking run.

    Only if there is such a pair, the surveys gain `mark_recapture`, and the fish `event`, `marked` and `recaptured`.
    """
    if not all(table.has("site") and table.has("date") for table in (all_fish, surveys) if table):
        return read_catches(all_fish, surveys, groups)
    is_one_file = surveys is not None and visits.is_same_file(all_fish, surveys)
    table, listed = all_fish.selected(), surveys and surveys.selected()
    columns = mark_columns(table, None if is_one_file else listed)
    if not any(columns) and not (listed and listed.has("mark_recapture")):
        return read_catches(all_fish, surveys, groups)
    if surveys and listed:
        table = table if is_one_file else table.keep(~visits.of_other_surveys(table, surveys))
        listed = replace(visits.fished(replace(listed, notes=[])), notes=listed.notes)
    runs = paired_runs(table, listed, columns, is_one_file)
    if runs.fish.empty and runs.surveys.empty:
        return read_catches(all_fish, surveys, groups)

    # The marking run stands for its survey, and the recapture run joins it afterwards.
    second = runs.fish.index[runs.fish["event"] == RECAPTURE]
    first_runs = _without(_as_one_pass(all_fish, "pass", runs.fish.index), second)
    fish, found = read_catches(first_runs, surveys and _first_rows(surveys, runs, is_one_file), groups)
    survey_of_pair = _surveys_of_pairs(fish, found, runs, table)
    later = _recapture_runs(_as_one_pass(table, "pass", runs.fish.index), second, fish, groups)
    later["survey"] = runs.fish["pair"].reindex(later.index).map(survey_of_pair)
    table.note(later["survey"].isna(), "set aside with their marking run.")
    fish = pd.concat([fish, later.dropna(subset="survey")]).astype({"survey": int}).sort_index()
    found["mark_recapture"] = found.index.isin(survey_of_pair)
    found["passes"] = found["passes"].mask(found["mark_recapture"], 1)
    fish["event"] = runs.fish["event"].reindex(fish.index, fill_value=NEITHER)
    _say_how(table, columns, found, fish)
    table = _without(table, table.cells.index.difference(fish.index))
    return fish.join(mark_status(fish, table, columns)), found


def _without(table: Table, rows: pd.Index) -> Table:
    return table.keep(pd.Series(~table.cells.index.isin(rows), table.cells.index))


def _as_one_pass(table: Table, column: str, rows: pd.Index) -> Table:
    """A run's passes are added together. A filter on the column still sees the file's own numbers."""
    if not table.has(column):
        return table
    text = table.text(column).mask(table.cells.index.isin(rows), "1")
    if column in map(fold, table.source.where):
        return table.with_derived(column, text, [table.headers[column]])
    return table.with_column(column, text)


def _first_rows(surveys: Table, runs: Runs, is_one_file: bool) -> Table:
    """The table of surveys without its rows for recapture runs."""
    rows = runs.surveys.sort_values(["date", "event"], kind="stable")
    if is_one_file:
        is_later = rows["date"] > rows.groupby("pair")["date"].transform("min")
        is_later |= rows.index.isin(runs.fish.index[runs.fish["event"] == RECAPTURE])
    else:
        is_later = rows.duplicated("pair")
    if surveys.has("area_m2"):
        area = surveys.lenient_numbers("area_m2")[rows.index]
        source = rows.index.to_series().where(area > 0).groupby(rows["pair"]).transform("first").dropna()
        first = pd.Series(area[source].to_numpy(), source.index).reindex(rows.index)
        surveys.note((area > 0) & (area != first), "the area differs from that of the marking run, which is used.")
        text = surveys.text("area_m2")
        empty = source[cells.is_missing(text[source.index])]
        text[empty.index] = text[empty].to_numpy()
        surveys = surveys.with_column("area_m2", text)
    if not surveys.has("passes") and len(rows) == len(surveys.selected().cells):
        surveys = surveys.with_column("passes", pd.Series("1", surveys.cells.index, object))
    return _without(_as_one_pass(surveys, "passes", rows.index), rows.index[is_later])


def _surveys_of_pairs(fish: pd.DataFrame, found: pd.DataFrame, runs: Runs, table: Table) -> pd.Series:
    """Each pair's position in the surveys. One that is skipped has none."""
    pair = runs.fish["pair"].reindex(fish.index, fill_value=-1)
    listed = found["row"].map(runs.surveys["pair"]).dropna().astype(int)
    links = pd.concat([fish[["survey"]].assign(pair=pair), pd.DataFrame({"survey": listed.index, "pair": listed})])
    links = links.drop_duplicates()
    paired = links[links["pair"] >= 0]
    shared, split = links["survey"][links.duplicated("survey")], paired["pair"][paired.duplicated("pair")]
    table.refuse(
        fish["survey"].isin(shared) | pair.isin(split),
        "date",
        "is too close to a marking run to tell which survey the row belongs to",
        "Give each survey its own `occasion`, or its own row in a table of surveys; or fill in the row's `event`.",
    )
    return paired.set_index("pair")["survey"]


def _recapture_runs(table: Table, rows: pd.Index, first: pd.DataFrame, groups: Collection[str] | None) -> pd.DataFrame:
    if rows.empty:
        return first[:0].copy()
    notes: list[str] = []
    fish = read_fish(replace(_without(table, table.cells.index.difference(rows)), notes=notes), groups or ())
    table.notes.extend(note for note in notes if note not in table.notes)
    for column in {"site", *(groups or ())} - {"age"}:
        fish[column] = cells.spelt_as(fish[column], first[column].unique())
    return fish


def _say_how(table: Table, columns: MarkColumns, found: pd.DataFrame, fish: pd.DataFrame) -> None:
    text = f"{table.name}: {counted(found['mark_recapture'].sum(), 'survey')} of a marking run and a recapture run"
    if not (columns.event or columns.survey_event):
        text += f", as column '{columns.recaptured or columns.marked}' shows by fish that were caught again"
    passes = table.lenient_numbers("pass").reindex(fish.index).where(fish["event"].isin([MARKING, RECAPTURE]))
    is_pooled = (passes.groupby([fish["survey"], fish["event"]]).nunique() > 1).any()
    table.notes.append(
        f"{text}. Each is dated by its marking run." + (" The passes of a run are added together." if is_pooled else "")
    )
