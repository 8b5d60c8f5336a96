"""CSV files in which users' text stays text when a spreadsheet opens them."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd

# A spreadsheet would run a cell that starts with one of these. An apostrophe in front stops that.
_GUARDED = r"^(?='*[=+\-@\t\r])"
_TEXT_COLUMNS = (
    "quantity",
    "term",
    "terms",
    "site",
    "region",
    "reach",
    "unlike",
    "wkt",
    "class",
    "unit",
    "remark",
    "diagnostics",
    "to",
    "tag",
    "species",
    "stream",
    "level",
    "series",
    "part",
)
# In these tables `fish` is a name. In others it is a count.
_OF_SINGLE_FISH = ("rings", "fish_effects")


def write_csv(table: pd.DataFrame, path: Path, digits: int | None = 7) -> None:
    def spell(value: object) -> str:
        if isinstance(value, str):
            return re.sub(_GUARDED, "'", value)
        if isinstance(value, pd.Timestamp):
            return f"{value:%Y-%m-%d}"
        return f"{value:.{digits}g}" if digits and isinstance(value, float) else str(value)

    # Long tables repeat their values, so spelling each distinct one once is much the fastest.
    columns = []
    for name in table:
        codes, values = pd.factorize(table[name])
        columns.append(np.array([*map(spell, values.tolist()), ""], object)[codes])
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(spell, table.columns))
        writer.writerows(zip(*columns, strict=True))


def read_csv(path: Path, as_text: bool = False) -> pd.DataFrame:
    """Undo `write_csv`. A site called NA or 007 keeps its name."""
    texts = (*_TEXT_COLUMNS, "fish") if path.stem in _OF_SINGLE_FISH else _TEXT_COLUMNS
    types = object if as_text else dict.fromkeys(texts, object)
    table = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""])
    for name in table.select_dtypes(include=["object", "string"]):
        guarded = [text for text in table[name].dropna().unique() if re.match("'" + _GUARDED[1:], str(text))]
        table[name] = table[name].replace({text: text[1:] for text in guarded})
    return table
