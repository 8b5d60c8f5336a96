"""What could make the fish table's lengths, counts or deaths mean something else."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells, vocabulary
from tfp_salmonid.data.checks.batches import passes_of
from tfp_salmonid.data.column import Column
from tfp_salmonid.data.io.rows import Files
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting import values
from tfp_salmonid.drafting.clues.clue import MOST_LABELS, NAME_SITES, Clue, mapping, question
from tfp_salmonid.drafting.lines import setting
from tfp_salmonid.errors import listing

_SMALL_MM, _TOO_SMALL_MM = 60, 20
_KIND_OF_LENGTH = re.compile(
    r"(?:(f)(?:l|ork|ourche)?|(t)(?:l|otale?)?|(s)(?:l|tandard)?)(?:[ _]?length)?|l([fts])|longueur (?:a la )?([ft]).*"
)
_DEATH = re.compile(r"\b(mort(ality)?|dead|died|killed|sacrificed|harvest(ed)?|recovery)\b")
UNMEASURED = re.compile(r"bulk|unmeas|not ?meas|uncount|extra|plus|addition|remain")


def about_lengths(table: Table, headers: list[str]) -> Iterator[Clue]:
    header, length = table.headers["length_mm"], table.lenient_numbers("length_mm")
    for column in (Column(table, name) for name in headers):
        found = [_KIND_OF_LENGTH.fullmatch(label) for label in column.labels[:6] if label]
        is_named = {"length", "len", "measure", "measurement"} & set(vocabulary.words(column.header))
        if (
            all(found)
            and len({"".join(each.groups("")) for each in found if each}) > 1
            and (is_named or min(map(len, column.given)) > 1)
        ):
            line = setting(
                "factors", [{"column": "length_mm", "where": {column.header: column.given[-1]}, "times": 1.0}]
            )
            finding = f"shows several kinds of length ({listing(column.given)}), whose difference would pass for growth"
            yield Clue(
                column.header, "length_type", finding, "warn", advice=f"convert one kind, with your own ratio in {line}"
            )
    length = length[(length > 0) & (table.lenient_numbers("count") != 0)]
    if "length_mm" in table.conversions or length.empty or header not in table.original:
        return
    is_stated = "mm" in vocabulary.words(header)
    if not is_stated and table.has("pass") and len(length) > 5 and values.is_of_survey(Column(table, header)):
        finding = "is the same for every fish of a survey, as the length of a reach would be"
        otherwise = 'If these are fish, add units.length_mm = "mm".'
        yield question(header, "units", finding, "remove columns.length_mm", otherwise)
    # A fish of 100 mm weighs about 11 g.
    heaviness = (table.lenient_numbers("weight_g") / (11 * (length / 100) ** 3)).median()
    if length.quantile(0.9) < _SMALL_MM and not heaviness < 30:
        is_sure = heaviness >= 30 or (length < _TOO_SMALL_MM).mean() > 0.03
        finding = f"has lengths from {length.min():g} to {length.max():g}, which look like centimetres or inches"
        advice = 'set units.length_mm = "cm" or "in"; or "mm" if these are all fry'
        yield Clue(
            header, "units", finding, "ask" if is_sure and not is_stated else "doubt", advice=advice, otherwise=""
        )


def about_deaths(table: Table, headers: list[str]) -> Iterator[Clue]:
    if table.has("dead"):
        return
    for column in (Column(table, header) for header in headers):
        said = [label for label in column.labels[: 10 * MOST_LABELS] if _DEATH.search(label)]
        if said and len(column.labels) > 1:
            finding = f"tells of deaths ({listing(said, 3)}), which would count as fish released alive"
            both = [table.headers["comments"], column.header] if table.has("comments") else column.header
            clue = Clue(column.header, "dead", finding, "ask", {"columns.comments": both})
            yield clue._replace(advice=f"{clue.remedy}, and see that options.death_words has the word")
        elif "death" in column.hints and 1 < len(column.labels) <= 6:
            yield mapping(column.header, "dead", "may say which fish died")


def about_totals(table: Table) -> Iterator[Clue]:
    """Beside measured fish that have no count, a count may be of the other fish, or of all."""
    count, is_measured = table.lenient_numbers("count"), table.lenient_numbers("length_mm") > 0
    if not table.source.count_per and values.is_same_for_each_pass(table):
        finding = "is the same on every pass, as a whole survey's total would be"
        otherwise = 'If not, add count_per = "row".'
        yield question(table.headers["count"], "count_per", finding, "map each pass's own count", otherwise)
    if table.source.count_per or not (is_measured & count.isna()).any() or not (count > 1).any():
        return
    by_pass = (
        pd.DataFrame({"count": count, "measured": is_measured, "on_fish": is_measured & (count > 1)})
        .groupby(passes_of(table))
        .sum()
    )
    both = by_pass[(by_pass["count"] > 0) & (by_pass["measured"] > 1)]
    header, files = table.headers["count"], table.name.names if isinstance(table.name, Files) else []
    if not (both["count"] >= both["measured"]).mean() >= 0.9 or UNMEASURED.search(
        " ".join([header, *files]).casefold()
    ):
        return
    is_total = (both["count"] == both["measured"]).mean() > 0.3 and len(both) > 2
    if is_total or files or (both["on_fish"] == 1).all():
        finding = "is never less than the fish measured in its pass, so it may be a total that includes them"
        otherwise = 'If it counts only further fish, add count_per = "row".'
        yield Clue(
            header, "count_per", finding, "sure" if is_total else "ask", {"count_per": "pass"}, otherwise=otherwise
        )


def about_files(table: Table) -> Iterator[Clue]:
    """Files that may be of different sites, or two copies of one survey."""
    if not isinstance(name := table.name, Files) or not table.has("date"):
        return
    part = pd.Series(table.cells.index // name.step).astype(int)
    if table.headers.get("site") not in table.original and not isinstance(table.source.path, dict):
        year = cells.each(table.text("date"), lambda day: "".join(re.findall(r"\d{4}", day)[:1]))
        if "site" not in table.source.columns and (part.groupby(year.to_numpy()).nunique() > 1).any():
            finding = "has the same years in several files, and no column gives their sites"
            otherwise = "If they are one site, list them all under one name."
            yield question(table.headers["date"], "path", finding, NAME_SITES, otherwise)
        return
    if table.source.repeats is None:
        rows = pd.DataFrame(
            {"part": part, "row": table.groups_by(list(table.cells.columns)), "visit": table.groups("site", "date")}
        )
        shared = rows[rows.groupby("visit")["part"].transform("nunique") > 1].drop_duplicates()
        is_copy = shared.duplicated("row", keep=False)
        copied = is_copy.groupby(shared["visit"]).agg(["mean", "sum"])
        if np.any((copied["mean"] > 0.85) & (copied["sum"] >= 30)):
            finding = "has surveys that stand, nearly row for row, in two files"
            otherwise = 'If they are different fish, add repeats = "keep".'
            yield question(table.headers["date"], "repeats", finding, "keep one of the two", otherwise)
