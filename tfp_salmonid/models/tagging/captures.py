"""The fish table, as a row for each capture or as capture histories, to one frame of captures."""

import re

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.catches import FISH_COLUMNS, MAX_AGE, MAX_LENGTH_MM
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted, listing
from tfp_salmonid.models.tagging.options import Options

CAPTURE_COLUMNS = (*FISH_COLUMNS, "dead", "comments", "history", "frequency")
MAX_CAPTURES, MAX_SITES, MAX_OCCASIONS = 1_000_000, 30, 400
ONE_SITE = "all"
_DEAD, _ALIVE = ("1", "true", "t", "yes", "y", "dead"), ("0", "false", "f", "no", "n", "alive")


def read_captures(table: Table, options: Options) -> pd.DataFrame:
    """Indexed by row. Text that is not given is empty, and an untagged fish has an empty tag."""
    if table.has("history") and not table.has("tag"):
        return _from_histories(table, options)
    table.require("tag", "occasion" if table.has("occasion") else "date")
    if len(table.cells) > MAX_CAPTURES:
        raise InputError(f"{table.name}: over the limit of {MAX_CAPTURES:,} rows. Keep fewer with `where`.")
    captures = pd.DataFrame({"tag": tags(table), "site": table.names("site") if table.has("site") else ONE_SITE})
    captures["date"] = table.dates("date") if table.has("date") else pd.NaT
    for column in ("occasion", "season", "species"):
        captures[column] = labels(table, column)
    length = table.numbers("length_mm", 0, MAX_LENGTH_MM, remedy="Give millimetres, or leave it empty.")
    captures["length_mm"] = length.where(length > 0)
    captures["cohort"] = table.numbers("cohort", 1800, 2200, whole=True, remedy="Give the year of age 0.")
    ages = table.with_column("age", table.text("age").str.removesuffix("+"))
    captures["age"] = ages.numbers("age", 0, MAX_AGE, whole=True, remedy="Give whole years, from 0.")
    captures["dead"] = _deaths(table, options) & (captures["tag"] != "")
    table.refuse(
        (table.numbers("count") != 1) & table.numbers("count").notna() & (captures["tag"] != ""),
        "count",
        "is not 1, but the row has a tag",
        "Give each tagged fish its own row; batch marks cannot be used.",
    )
    if len(species := sorted(set(captures["species"]) - {""})) > 1:
        table.notes.append(
            f"{table.name} holds {len(species)} species ({listing(species)}), taken as one population. "
            'To keep one, add where = { species = "..." }.'
        )
    return captures


def labels(table: Table, column: str) -> pd.Series:
    given = ~cells.is_missing(table.text(column))
    return table.keep(given).names(column).reindex(table.cells.index, fill_value="").astype(object)


def tags(table: Table) -> pd.Series:
    text = labels(table, "tag")
    table.refuse(
        text.str.fullmatch(r"\d[.,]\d+[eE]\+\d+").astype(bool),
        "tag",
        "is a tag that a spreadsheet has rounded",
        "Export the column again as text.",
    )
    placeholder = cells.each(text, lambda tag: fold(tag) in ("0", "none", "untagged", "no tag", "notag", "nt"), bool)
    table.note(placeholder, f"the tag ({listing(text[placeholder].unique(), 3)}) was taken to mean no tag.")
    return text.mask(placeholder, "")


def _deaths(table: Table, options: Options) -> pd.Series:
    if table.has("dead"):
        text = cells.each(table.text("dead"), fold)
        unread = ~(text.isin([*_DEAD, *_ALIVE]) | cells.is_missing(text))
        table.refuse(unread, "dead", "is neither yes nor no", "Write yes, no, 1 or 0, or leave it empty.")
        return text.isin(_DEAD)
    words = "|".join(re.escape(fold(word)) for word in options.death_words) or "(?!)"
    pattern = re.compile(rf"(?<!\w)(?<!\bno )(?<!\bnot )(?:{words})(?!\w)")
    return cells.each(table.text("comments"), lambda text: bool(pattern.search(fold(text))), bool)


def _from_histories(table: Table, options: Options) -> pd.DataFrame:
    """0 is a miss, and any other letter or digit a site. A negative frequency is a loss on the last capture."""
    history = table.text("history")
    width = int(history.str.len().mode().iloc[0])
    table.refuse(history.str.len() != width, "history", f"does not have {width} occasions", "Correct it.")
    table.refuse(
        ~history.str.fullmatch(r"[0-9A-Za-z.]+").astype(bool) | (width > MAX_OCCASIONS),
        "history",
        f"is not a history of up to {MAX_OCCASIONS} occasions",
        "Write 0 for a miss, and 1 or a site's letter for a capture.",
    )
    marks = np.array([list(text) for text in history])
    skipped = (marks == ".").all(axis=0)
    table.refuse(
        pd.Series((marks[:, ~skipped] == ".").any(axis=1), history.index),
        "history",
        "has a dot on an occasion when other fish were looked for",
        "Use dots only for an occasion that was not fished at all.",
    )
    caught, frequency = (marks != "0") & (marks != "."), _frequencies(table, options)
    table.note(pd.Series(~caught.any(axis=1), history.index), "the history has no capture, and was set aside.")
    if np.abs(frequency).sum(axis=1) @ caught.sum(axis=1) > MAX_CAPTURES:
        raise InputError(f"{table.name}, column 'frequency': over the limit of {MAX_CAPTURES:,} captures. Use fewer.")
    frequency = frequency * caught.any(axis=1, keepdims=True)
    group = np.repeat(np.arange(frequency.size), np.abs(frequency).ravel())
    record, lost = group // frequency.shape[1], frequency.ravel()[group] < 0
    fish, occasion = np.nonzero(caught[record])
    site, is_last = marks[record[fish], occasion], np.diff(fish, append=-1) != 0
    captures = pd.DataFrame(
        {
            "tag": pd.Series(fish + 1).astype(str).str.zfill(len(str(len(record)))).to_numpy(),
            "site": site if set(site) != {"1"} else ONE_SITE,
            "occasion": (occasion + 1).astype(str),
            "dead": lost[fish] & is_last,
        },
        history.index[record[fish]],
    )
    return captures.assign(date=pd.NaT, season="", species="", length_mm=np.nan, cohort=np.nan, age=np.nan)


def _frequencies(table: Table, options: Options) -> np.ndarray:
    """[record, group]. The file does not say where the groups end and the fish's covariates begin."""
    columns = [name for name in table.headers if name == "frequency" or re.fullmatch(r"number_\d+", name)]
    if not columns:
        return np.ones((len(table.cells), 1), int)
    numbers = np.column_stack([table.numbers(name, required=True) for name in columns])
    whole = max(int(np.cumprod((numbers % 1 == 0).all(axis=0)).sum()), 1)
    # With a record for each fish, its groups hold a single 1; what follows them are covariates.
    single = [count for count in range(1, whole + 1) if (np.abs(numbers[:, :count]).sum(axis=1) == 1).all()]
    groups = options.mark_groups or (single[0] if single else whole)
    if groups > len(columns):
        raise InputError(f"{table.name}: options.mark_groups is {groups}, above its count of numbers. Lower it.")
    if len(columns) > 1:
        table.notes.append(
            f"{table.name}: the numbers after each history were read as {counted(groups, 'group')}, pooled, and "
            f"{counted(len(columns) - groups, 'covariate')}, not used. If that is wrong, set options.mark_groups."
        )
    limits = -MAX_CAPTURES, MAX_CAPTURES
    return np.column_stack([table.numbers(name, *limits, whole=True) for name in columns[:groups]]).astype(int)
