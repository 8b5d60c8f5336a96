"""The fish table, as a row for each capture or as capture histories, to one frame of captures."""

import pandas as pd

from tfp_salmonid.data.marks.tags import deaths, labels, tags, usual_tagging_length
from tfp_salmonid.data.species import refuse_mixed_species
from tfp_salmonid.data.surveys.catches import FISH_COLUMNS, MAX_LENGTH_MM, read_ages
from tfp_salmonid.data.table import Table, read_columns
from tfp_salmonid.errors import InputError
from tfp_salmonid.models.tagging.options import Options
from tfp_salmonid.models.tagging.records.encounters import MAX_CAPTURES, ONE_SITE, from_histories

CAPTURE_COLUMNS = (*FISH_COLUMNS, "dead", "comments", "history", "frequency")
MAX_SITES = 100


def read_captures(table: Table, options: Options) -> pd.DataFrame:
    """Indexed by row. Text that is not given is empty, and an untagged fish has an empty tag."""
    if table.has("history") and not (table.has("tag") and (table.has("date") or table.has("occasion"))):
        return from_histories(table, options)
    table.require("tag", "occasion" if table.has("occasion") else "date")
    if len(table.cells) > MAX_CAPTURES:
        raise InputError(f"{table.name}: over the limit of {MAX_CAPTURES:,} rows. Keep fewer with `where`.")
    readers = {
        "tag": lambda: tags(table),
        "site": lambda: table.names("site") if table.has("site") else ONE_SITE,
        "date": lambda: table.dates("date") if table.has("date") else pd.NaT,
        "length_mm": lambda: table.numbers(
            "length_mm", 0, MAX_LENGTH_MM, remedy="Give millimetres, or leave it empty."
        ),
        "cohort": lambda: table.numbers("cohort", 1800, 2200, whole=True, remedy="Give the year of age 0."),
        "age": lambda: read_ages(table),
        "dead": lambda: deaths(table, options.death_words),
    }
    captures = read_columns(readers)
    for column in ("occasion", "season", "species"):
        captures[column] = labels(table, column)
    captures["length_mm"] = captures["length_mm"].where(captures["length_mm"] > 0)
    captures["tag"] = _of_taggable_fish(captures, table, options)
    captures["dead"] &= captures["tag"] != ""
    table.refuse(
        (table.numbers("count") != 1) & table.numbers("count").notna() & (captures["tag"] != ""),
        "count",
        "is not 1, but the row has a tag",
        "Give each tagged fish its own row; batch marks cannot be used.",
    )
    refuse_mixed_species(table.keep(captures["tag"] != ""))
    return captures


def _of_taggable_fish(captures: pd.DataFrame, table: Table, options: Options) -> pd.Series:
    tag, length = captures["tag"], captures["length_mm"]
    if options.min_tag_length_mm is not None:
        small = (length < options.min_tag_length_mm) & (tag != "")
        table.note(small, f"the fish is under min_tag_length_mm = {options.min_tag_length_mm:g}, so it has no tag.")
        return tag.mask(small, "")
    if least := usual_tagging_length(length, tag != ""):
        table.caution(
            f"{table.name}: nearly every fish from {least:g} mm has a tag, but only some below. If those smaller fish "
            f"were named afterwards, or did not carry a tag, set options.min_tag_length_mm = {least:g}. If they "
            "did, set it to 0."
        )
    return tag
