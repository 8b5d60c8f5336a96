"""Tags and deaths, as crews write them."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import listing

_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_PLACEHOLDER = re.compile(r"0+|-\d+|x{2,}|\?+|none|untagged|no[ _-]?tag|nt")
_NUMBERED = re.compile(r"0*(\d+)(?:[.,]0)?")
# No one fish is caught so often in a day.
_MOST_A_DAY = 3
_DENIED = r"\b(?:no|not|non|never|0|zero|without|near|nearly|almost|by|under|beside)[ -]"
_OF_A_THING = r"(?:[ :=]+(?:0|no|none|tree|wood|log|branch|fall|battery|tag|end|water|zone)s?\b|fall|wood)"


def labels(table: Table, column: str) -> pd.Series:
    given = ~cells.is_missing(table.text(column))
    return table.keep(given).names(column).reindex(table.cells.index, fill_value="").astype(object)


def tag_key(tag: str) -> str:
    """The same for a numbered tag, whether or not a spreadsheet has taken its leading zeros."""
    return found[1] if (found := _NUMBERED.fullmatch(tag)) else fold(tag)


def tags(table: Table) -> pd.Series:
    """Empty for a fish without one."""
    text = labels(table, "tag")
    table.refuse(
        text.str.fullmatch(r"\d[.,]\d+[eE]\+\d+").astype(bool),
        "tag",
        "is a tag that a spreadsheet has rounded",
        "Export the column again as text.",
    )
    day = table.groups("date", "occasion")
    placeholder = cells.each(text, lambda tag: bool(_PLACEHOLDER.fullmatch(fold(tag))), bool) | _are_words(text)
    if table.kind == "fish":
        crowded = (text.groupby([text, day]).transform("size") > _MOST_A_DAY) & _differ(table, text, day)
        placeholder |= text.isin(text[crowded & (text != "")].unique())
    table.note(placeholder, f"the tag ({listing(text[placeholder].unique(), 5)}) was taken to mean no tag.")
    return _with_leading_zeros(text.mask(placeholder, ""), table, day)


def _are_words(text: pd.Series) -> pd.Series:
    """Among tags that nearly all have digits, a word such as 'lost' is a remark."""
    distinct = pd.Series(text[text != ""].unique(), dtype=object)
    is_word = distinct.str.fullmatch(r"\D{3,}").astype(bool) & ~distinct.str.fullmatch("[A-Fa-f]{6,}").astype(bool)
    return text.isin(distinct[is_word] if is_word.mean() < 0.2 else [])


def _differ(table: Table, text: pd.Series, day: np.ndarray) -> pd.Series | bool:
    """One fish may pass an antenna many times in a day, but keeps its length."""
    if not table.has("length_mm"):
        return cells.each(text, lambda tag: bool(re.fullmatch("9{3,}", tag)), bool)
    lengths = table.lenient_numbers("length_mm").groupby([text, day])
    return lengths.transform("max") - lengths.transform("min") > 10


def _with_leading_zeros(text: pd.Series, table: Table, day: np.ndarray) -> pd.Series:
    distinct = pd.Series(text.unique(), dtype=object)
    key = distinct.map(tag_key)
    if not key.duplicated().any():
        return text
    keys = text.map(dict(zip(distinct, key, strict=True)))
    # Two spellings on one day are two fish.
    apart = keys.isin(keys[text.groupby([keys, day]).transform("nunique") > 1])
    longest = distinct.sort_values(key=lambda tags: tags.str.len()).groupby(key).last()
    merged = keys.map(longest).where(~apart, text)
    if (changed := merged != text).any():
        example = f"'{text[changed].iloc[0]}' and '{merged[changed].iloc[0]}'"
        table.note(changed, f"tags that differ only by leading zeros, as {example} do, were taken as one fish.")
    table.note(apart, "tags that differ only by leading zeros were caught on the same day, so they are two fish.")
    return merged


def yes_or_no(table: Table, column: str, yes: str, no: str) -> pd.Series:
    """`yes` and `no` are the column's own words for them. An empty cell is no."""
    text = table.folded(column)
    unread = ~(text.isin([*_YES, yes, *_NO, no]) | cells.is_missing(text))
    table.refuse(unread, column, "is neither yes nor no", "Write yes, no, 1 or 0, or leave it empty.")
    return text.isin([*_YES, yes])


def deaths(table: Table, death_words: Collection[str]) -> pd.Series:
    """A doubtful remark counts as a death: to end a living fish's history loses a little, but biases nothing."""
    if table.has("dead"):
        return yes_or_no(table, "dead", "dead", "alive")
    words = "|".join(re.escape(fold(word)) for word in death_words) or "(?!)"
    said, denied = (
        re.compile(form) for form in (rf"(?<!\w)(?:{words})(?!\w)", rf"{_DENIED}(?:{words})|(?:{words}){_OF_A_THING}")
    )
    comments = table.text("comments")
    died = cells.each(comments, lambda text: bool(said.search(denied.sub(" ", fold(text)))), bool)
    table.note(died, f"the comment ({listing(map(repr, comments[died].unique()), 5)}) was taken to mean a death.")
    return died


def usual_tagging_length(length: pd.Series, is_tagged: pd.Series) -> float | None:
    """The length from which nearly all fish have a tag, if many below it have one too, and many do not."""
    shares = is_tagged.groupby(length // 5 * 5).agg(["mean", "size"]).query("size >= 10")["mean"]
    partly = shares.index[shares < 0.9]
    if not len(partly) or partly.max() == shares.index.max():
        return None
    least = float(partly.max() + 5)
    below = is_tagged[length < least]
    return (
        least
        if 0.2 < below.mean() < 0.8 and below.sum() > 0.03 * is_tagged.sum() and len(below) < len(length) / 2
        else None
    )
