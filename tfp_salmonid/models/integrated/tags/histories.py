"""The tags in the catch, as each fish's history at one site."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.marks.recaptures import day_numbers, note, once_an_occasion, one_fish_a_tag
from tfp_salmonid.data.marks.tags import deaths, tags, usual_tagging_length, yes_or_no
from tfp_salmonid.data.surveys.doubtful_surveys import labels
from tfp_salmonid.data.table import Table
from tfp_salmonid.data.tables import Tables
from tfp_salmonid.errors import counted, listing
from tfp_salmonid.models.integrated.options import Options

TAG_COLUMNS = ("dead", "comments", "tag_lost")
_ENOUGH_TO_SHOW_A_TAG = 8


def with_tags(tables: Tables, table: Table, options: Options) -> Tables:
    """The fish gain `tag`, `dead` and, if `table` has it, `tag_lost`. `table` holds their rows of the file."""
    if not table.has("tag"):
        return tables
    fish = tables.fish.assign(tag=tags(table).where(tables.fish["count"] > 0, ""))
    table.refuse(
        (fish["count"] > 1) & (fish["tag"] != ""),
        "count",
        "is not 1, but the row has a tag",
        "Give each tagged fish its own row.",
    )
    fish["dead"] = deaths(table, options.death_words) & (fish["tag"] != "")
    if table.has("tag_lost"):
        fish["tag_lost"] = yes_or_no(table, "tag_lost", "lost", "kept")
    return replace(tables, fish=fish)


def least_tagged_length(fish: pd.DataFrame, table: Table, options: Options) -> float:
    """Small fish that were named afterwards would bias survival. To begin their histories later biases nothing."""
    if options.min_tag_length_mm is not None:
        return options.min_tag_length_mm
    if not (least := usual_tagging_length(fish["length_mm"], fish["tag"] != "")):
        return 0.0
    table.caution(
        f"{table.name}: nearly every fish from {least:g} mm has a tag, but only some below, so histories begin at "
        "that length. Set options.min_tag_length_mm to the length from which fish really carried tags."
    )
    return least


def read_histories(fish: pd.DataFrame, table: Table, options: Options) -> pd.DataFrame:
    """A row for each capture, sorted by `fish` and occasion. `fish` has the columns `s` and `t` of its survey."""
    rows = fish[fish["tag"] != ""].rename_axis("row").reset_index()
    species = cells.each(table.text("species"), fold).reindex(rows["row"]).to_numpy()
    rows = rows.assign(day=day_numbers(rows["date"]), species=species).sort_values(["tag", "t", "day", "pass", "row"])
    rows = one_fish_a_tag(once_an_occasion(rows, table), table, options)
    moved = rows["s"] != rows.groupby("fish")["s"].transform("first")
    note(table, rows[moved], "the fish was tagged at another site. It counts as leaving that one, and arriving here.")
    # Its death elsewhere is news of a fish that had left, and so is not used at its first site.
    rows["fish"] = rows.groupby(["fish", "s"]).ngroup()
    has_begun = (rows["length_mm"] >= options.min_tag_length_mm).groupby(rows["fish"]).cummax()
    under = f", or is under {options.min_tag_length_mm:g} mm" if options.min_tag_length_mm else ""
    note(table, rows[~has_begun], f"the fish has no length{under}. It counts in the catch, but its tag not yet.")
    rows = rows[has_begun].sort_values(["fish", "t"])
    note(table, rows[rows["dead"]], "the fish died at capture, so its history ends there.")
    return rows.assign(fish=pd.factorize(rows["fish"])[0]).reset_index(drop=True)


def tags_were_read(fish: pd.DataFrame, histories: pd.DataFrame, surveys: pd.DataFrame, table: Table) -> np.ndarray:
    """By survey. Many fish of tagging size with no tag at all would otherwise mean that the tagged ones had died."""
    is_large = fish["length_mm"] >= histories["length_mm"].quantile(0.1)
    large, tagged = (
        np.bincount(fish["survey"], own, len(surveys)) for own in (fish["count"] * is_large, fish["tag"] != "")
    )
    unread = (large >= _ENOUGH_TO_SHOW_A_TAG) & (tagged == 0)
    has_begun = pd.Series(tagged > 0, surveys.index).groupby(surveys["site"]).cummax()
    if len(named := surveys[unread & has_begun]):
        table.caution(
            f"{table.name}, column 'tag': no fish has a tag in {counted(len(named), 'survey')} "
            f"({listing(labels(named), 4)}), so nobody is taken to have looked for tags then. The catches are used."
        )
    return ~unread


def releases(histories: pd.DataFrame, seasons: int, occasions: int) -> pd.DataFrame:
    """A row for each fish at its first capture, with its `age` then, if known, and the `horizon` of its history."""
    by_fish = histories.groupby("fish")
    first, last = by_fish.head(1).set_index("fish"), by_fish.tail(1).set_index("fish")
    years = histories["t"] // seasons - by_fish["t"].transform("first") // seasons
    age = (histories["known_age"] - years).where(lambda age: age >= 0).groupby(histories["fish"]).first()
    horizon = np.where(last["dead"], last["t"], occasions - 1)
    return first[["survey", "s", "t", "length_mm"]].assign(age=age, horizon=horizon, dead=last["dead"])
