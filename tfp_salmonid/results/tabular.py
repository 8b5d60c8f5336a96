"""CSV files in which users' text stays text when a spreadsheet opens them."""

from pathlib import Path

import pandas as pd

# A spreadsheet would run a cell that starts with one of these. An apostrophe in front stops that.
_GUARDED = r"^(?='*[=+\-@\t\r])"
_TEXT_COLUMNS = ("quantity", "term", "terms", "site", "unit", "remark", "diagnostics")


def write_csv(table: pd.DataFrame, path: Path, digits: int | None = 7) -> None:
    safe = table.copy()
    for name in table.select_dtypes(include=["object", "string"]):
        distinct = pd.Series(table[name].dropna().unique(), dtype=object)
        guarded = distinct.astype(str).str.replace(_GUARDED, "'", regex=True)
        safe[name] = table[name].map(dict(zip(distinct, guarded, strict=True)))
    safe.columns = safe.columns.str.replace(_GUARDED, "'", regex=True)
    safe.to_csv(path, index=False, float_format=f"%.{digits}g" if digits else None, lineterminator="\n")


def read_csv(path: Path) -> pd.DataFrame:
    """Undo `write_csv`. A site called NA or 007 keeps its name."""
    table = pd.read_csv(path, dtype=dict.fromkeys(_TEXT_COLUMNS, object), keep_default_na=False, na_values=[""])
    for name in table.select_dtypes(include=["object", "string"]):
        table[name] = table[name].str.replace("^'" + _GUARDED[1:], "", regex=True)
    return table
