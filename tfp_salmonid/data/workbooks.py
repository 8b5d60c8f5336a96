"""One sheet of a workbook to a grid."""

import contextlib
import io
import itertools
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from tfp_salmonid.data import grid, xlsx
from tfp_salmonid.data.files import fold
from tfp_salmonid.errors import InputError, counted, listing, suggest

MAX_UNPACKED_BYTES = 500_000_000


class Workbook:
    def __init__(self, content: bytes, name: str) -> None:
        self.name, self._parts = name, None
        with self._explained():
            if content.startswith(b"PK"):
                archive = zipfile.ZipFile(io.BytesIO(content))
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise InputError(f"{name}: unpacked, it is over the limit of 500 MB. Save the table as CSV.")
                # A part that is larger than it claims fails its checksum.
                if damaged := archive.testzip():
                    raise ValueError(f"{damaged} is damaged")
                self._parts = xlsx.Parts(archive) if xlsx.WORKBOOK in archive.namelist() else None
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        self.epoch = self._parts.epoch if self._parts else None

    def sheets(self) -> list[str]:
        """Those that a user sees, and that hold something."""
        with self._explained():
            return [
                sheet.name
                for sheet in self._book.sheets_metadata
                if (sheet.typ, sheet.visible) == (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
                and (
                    self._parts.is_filled(sheet.name) if self._parts else self._book.get_sheet_by_name(sheet.name).start
                )
            ]

    def choose(self, kind: str, sheet: str | None, expected: Collection[str], notes: list[str]) -> str:
        """The one asked for; or else the only one, the one named as the table is, or the only one that fits."""
        names = self._book.sheet_names if sheet else self.sheets()
        found = [name for name in names if fold(name) == fold(sheet or kind) or (len(names) == 1 and not sheet)]
        if not (found or sheet):
            fitting = [name for name in names if self._has_columns(name, expected)]
            found = fitting if len(fitting) == 1 else []
        if found:
            if not sheet and (others := [name for name in names if name != found[0]]):
                notes.append(f"{self.name}: the {kind} table is sheet '{found[0]}', not {listing(others)}.")
            return found[0]
        if sheet:
            raise InputError(f"{self.name}: no sheet '{sheet}', which data.{kind} names. {suggest(sheet, names)}")
        if not names:
            raise InputError(f"{self.name}: the workbook is empty. It needs a header and rows below it.")
        raise InputError(
            f"{self.name}: there are {len(names)} sheets ({listing(names, 12)}). Choose one under data.{kind}, as "
            f'in {{ path = "{self.name}", sheet = "{names[0]}" }}.'
        )

    def _has_columns(self, sheet: str, expected: Collection[str]) -> bool:
        with self._explained():
            if self._parts:
                self._parts.inspect(sheet, f"{self.name} [{sheet}]")
            top = self._book.get_sheet_by_name(sheet).to_python(nrows=grid.HEADER_WITHIN)
        return grid.header_score([list(map(grid.spell, row)) for row in top], expected)[0][0] > 1

    def read(self, sheet: str, name: str, expected: Collection[str], notes: list[str]) -> pd.DataFrame:
        with self._explained():
            unusable = self._parts.inspect(sheet, name) if self._parts else {}
            cells = self._book.get_sheet_by_name(sheet)
            if cells.start is None or cells.end is None:
                raise InputError(f"{name}: the sheet is empty. It needs a header and rows below it.")
            width = max([cells.end[1], *(max(row) for row in unusable.values())]) + 1
            grid.check_size(name, cells.end[0], width)
            merged = [(start, end[0]) for start, end in cells.merged_cell_ranges or [] if end[0] > start[0]]
            filled: list[int] = []
            rows = _rows(cells, width, unusable, dict(merged), filled)
            top = list(itertools.islice(rows, cells.start[0] + grid.HEADER_WITHIN))
            header_row = cells.start[0] + grid.header_score(top[cells.start[0] :], expected)[1]
            if any(map(any, top[:header_row])):
                notes.append(f"{name}: the header is row {header_row + 1}; the text above it was skipped.")
            blocks = grid.in_blocks(itertools.chain(top[header_row + 1 :], rows), width)
            table = grid.gather(name, top[header_row], blocks, header_row + 2)
        if below := sum(row > header_row for row in filled):
            notes.append(f"{name}: names and dates in {counted(below, 'merged cell')} apply to each row spanned.")
        return table

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (InputError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in the Rust reader is not an Exception.
            raise InputError(
                f"{self.name}: cannot read this as a workbook ({error}). Save the table as CSV, or as xlsx "
                "without a password."
            ) from None


def _rows(
    cells: Any, width: int, unusable: dict[int, dict[int, str]], merged: dict[tuple[int, int], int], filled: list[int]
) -> Iterator[list[str]]:
    """Every row from the sheet's first, as text. `merged` gives last rows; `filled` gains the first of each used."""
    starts: dict[int, list[int]] = {}
    for row, column in merged:
        starts.setdefault(row, []).append(column)
    spans: dict[int, tuple[int, str]] = {}
    for number, values in enumerate(cells.iter_rows()):
        # The reader leaves out empty columns on the left.
        values = [""] * (cells.end[1] + 1 - len(values)) + values + [""] * (width - 1 - cells.end[1])
        text = list(map(grid.spell, values))
        for column, content in unusable.get(number, {}).items():
            text[column] = content
        for column, (last, content) in spans.items():
            if number <= last:
                text[column] = content
        for column in starts.get(number, ()):
            # A merged number may be a total, which must not be counted once for each row.
            if column < width and text[column] and not isinstance(values[column], int | float):
                spans[column] = merged[number, column], text[column]
                filled.append(number)
        yield text
