"""Delimited text, however it was saved, to a grid of strings."""

import codecs
import csv
import io
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from tfp_salmonid.errors import InputError

MAX_BYTES = 1_000_000_000
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 30
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def tidy(text: str) -> str:
    """Without stray spaces, and with one spelling of each accented letter."""
    return unicodedata.normalize("NFC", " ".join(text.split()))


def fold(name: object) -> str:
    """The form in which names are compared."""
    return tidy(str(name)).casefold()


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file. Give the path of a CSV file.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: the file is over the limit of 1 GB. Keep only the rows that you need.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the file ({error.strerror}). Paths under [data] are relative to the config."
        ) from None


def decode(raw: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    if raw[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1") or raw[:2] == b"\x1f\x8b":
        raise InputError(f"{name}: this is a workbook or another binary file. Save the table as CSV.")
    encoding = encoding or next((code for mark, code in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise InputError(f"{name}: unknown encoding '{encoding}'. Use a name such as 'cp1252'.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{name}: not {encoding} text ({error}). Save it as CSV UTF-8.") from None
    from charset_normalizer import from_bytes

    # A few accented letters fit many code pages, so the commonest one wins when it fits.
    match = from_bytes(raw, cp_isolation=["cp1252"]).best() or from_bytes(raw).best()
    if match is None:
        raise InputError(f"{name}: this is not text in a known encoding. Save it as CSV UTF-8.")
    notes.append(f"{name} is not UTF-8 and was read as {match.encoding}. If names look wrong, set `encoding`.")
    return str(match)


def split(text: str, name: str, expected: Collection[str], notes: list[str]) -> tuple[pd.DataFrame, str]:
    """Return the cells below the header, indexed by spreadsheet row, and the delimiter."""
    delimiter, header_row = _find_header(text, {fold(column) for column in expected})
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    # Tuples of strings, unlike lists, are soon ignored by the garbage collector; that halves the time.
    rows: list[tuple[str, ...]] = []
    try:
        rows.extend(map(tuple, reader))
    except csv.Error as error:
        raise InputError(f"{name}, row {len(rows) + 1}: {error}. Check the quotation marks there.") from None
    if not any(map(any, rows)):
        raise InputError(f"{name}: the file is empty. It needs a header and rows below it.")
    if any(map(any, rows[:header_row])):
        notes.append(f"{name}: the header is row {header_row + 1}; the text above it was skipped.")
    header = [cell.strip() for cell in rows[header_row]]
    width = len(header)
    kept = [number for number in range(header_row + 1, len(rows)) if "".join(rows[number]).strip()]
    for number in [number for number in kept if len(rows[number]) != width]:
        if "".join(rows[number][width:]).strip():
            raise InputError(
                f"{name}, row {number + 1}: {len(rows[number])} cells under {width} column names. "
                f"Remove the extra cells, or put quotes around a value that holds {delimiter!r}."
            )
        rows[number] = (rows[number] + ("",) * width)[:width]
    grid = np.array([rows[number] for number in kept], object).reshape(len(kept), width)
    return pd.DataFrame(grid, np.array(kept, int) + 1, header, dtype=object, copy=False), delimiter


def _find_header(text: str, expected: set[str]) -> tuple[str, int]:
    """The delimiter and row that show most expected names; failing that, the commonest shape."""
    lines = io.StringIO(text[:100_000], newline="").readlines()[:_HEADER_WITHIN]
    best, found = (-1, 0, False), (",", 0)
    for delimiter in _DELIMITERS:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if any(row))
        for number, row in enumerate(rows):
            usual = bool(widths) and len(row) == widths.most_common(1)[0][0]
            score = (len({fold(cell) for cell in row} & expected), len(row) * usual, any(row))
            if score[0] > best[0] or (score[0] == 0 and score > best):
                best, found = score, (delimiter, number)
    return found
