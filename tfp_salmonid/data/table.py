"""One input table as text, with typed columns and errors that name file, row and column."""

import datetime
import hashlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError, Source
from tfp_salmonid.data import cells, files
from tfp_salmonid.data.files import fold, tidy
from tfp_salmonid.errors import InputError, counted, listing, suggest


@dataclass(frozen=True)
class Table:
    """`cells` is indexed by row: as a spreadsheet numbers a file's, or by position in a DataFrame."""

    kind: str
    name: str
    cells: pd.DataFrame
    headers: dict[str, str]
    source: Source
    decimal: str
    sha256: str
    notes: list[str]

    def has(self, column: str) -> bool:
        return column in self.headers

    def require(self, *columns: str) -> None:
        for column in columns:
            if not self.has(column):
                raise InputError(
                    f"{self.name}: no column '{column}' among {listing(self.cells.columns, 20)}. Rename one, "
                    f'or map it under data.{self.kind}: columns = {{ {column} = "your name" }}.'
                )

    def fail(self, bad: pd.Series, column: str, problem: str, remedy: str) -> NoReturn:
        rows = bad.index[bad.to_numpy()]
        value = self.text(column)[rows[0]][:60] if self.has(column) else ""
        others = f" The same holds for {self.rows(bad)}." if len(rows) > 1 else ""
        raise InputError(
            f"{self.name}, row {rows[0]}, column '{self.headers.get(column, column)}': "
            f"{repr(value) if value else 'an empty cell'} {problem}. {remedy}{others}"
        )

    def refuse(self, bad: pd.Series, column: str, problem: str, remedy: str) -> None:
        if bad.any():
            self.fail(bad, column, problem, remedy)

    def note(self, which: pd.Series, message: str) -> None:
        if which.any():
            self.notes.append(f"{self.name}, {self.rows(which)}: {message}")

    @staticmethod
    def rows(which: pd.Series) -> str:
        rows = which.index[which.to_numpy()]
        return f"row {rows[0]}" if len(rows) == 1 else f"{len(rows):,} rows ({listing(rows, 4)})"

    def keep(self, which: pd.Series) -> "Table":
        return replace(self, cells=self.cells[which])

    def with_column(self, column: str, text: pd.Series) -> "Table":
        header = self.headers.get(column, column)
        return replace(self, cells=self.cells.assign(**{header: text}), headers={column: header} | self.headers)

    def text(self, column: str) -> pd.Series:
        if not self.has(column):
            return pd.Series("", index=self.cells.index, dtype=object)
        raw = self.cells[self.headers[column]]
        if isinstance(raw, pd.DataFrame):
            raise InputError(f"{self.name}: two columns are named '{self.headers[column]}'. Rename one.")
        return cells.each(raw, tidy)

    def names(self, column: str) -> pd.Series:
        """Labels. Spellings that differ only in case become the commonest one."""
        text = self.text(column)
        self.refuse(text == "", column, "is not a name", "Fill it in, or leave the row out with `where`.")
        usual: dict[str, str] = {}
        for spelling in text.value_counts().index:
            usual.setdefault(fold(spelling), spelling)
        merged = cells.each(text, lambda value: usual[fold(value)])
        self.note(merged != text, f"a {column} that differs from another only in case was taken as the same.")
        return merged

    def numbers(
        self,
        column: str,
        low: float = -np.inf,
        high: float = np.inf,
        *,
        whole: bool = False,
        required: bool = False,
        remedy: str = "Correct it.",
    ) -> pd.Series:
        text = self.text(column)
        values = cells.to_numbers(text, self.decimal)
        unread = values.isna()
        if not required:
            unread[unread] = ~cells.is_missing(text[unread])
        self.refuse(
            unread,
            column,
            "is not a number",
            f"Write digits with '{self.decimal}' as the decimal mark (or set `decimal`), and no unit.",
        )
        self.refuse(values < low, column, f"is below {low:g}", remedy)
        self.refuse(values > high, column, f"is above {high:g}", remedy)
        if whole:
            self.refuse(values % 1 > 0, column, "is not a whole number", remedy)
        return values

    def dates(self, column: str) -> pd.Series:
        remedy = 'Write dates as 2020-09-30, or set `date_format`, such as "%d/%m/%Y".'
        text = self.text(column)
        try:
            dates = cells.to_dates(text, self.source.date_format)
        except cells.AmbiguousDates as error:
            self.fail(text == str(error), column, "could be day/month or month/day", remedy)
        except ValueError as error:
            raise ConfigError(f"data.{self.kind}.date_format cannot be used: {error}.") from None
        self.refuse(dates.isna(), column, "is not a date", remedy)
        return dates

    def matches(self, column: str, condition: Any) -> pd.Series:
        """Which rows meet one `where` condition."""
        if not isinstance(condition, dict):
            wanted = condition if isinstance(condition, list) else [condition]
            text = self.text(column)
            labels = {fold(value) for value in wanted}
            figures = [value for value in wanted if isinstance(value, int | float)]
            same_text = cells.each(text, lambda value: fold(value) in labels, bool)
            return same_text | cells.to_numbers(text, self.decimal).isin(figures)
        if any(isinstance(bound, str | datetime.date) for bound in condition.values()):
            bounds = cells.to_dates(pd.Series({key: str(bound) for key, bound in condition.items()}))
            if bounds.isna().any():
                raise ConfigError(f"data.{self.kind}.where.{column}: min and max need numbers or ISO dates.")
            dated = self.keep(~cells.is_missing(self.text(column)))
            values, condition = dated.dates(column).reindex(self.cells.index), bounds.to_dict()
        else:
            values = self.numbers(column)
        return (values >= condition.get("min", values.min())) & (values <= condition.get("max", values.max()))

    def select(self, where: dict[str, Any]) -> "Table":
        """Keep the rows that meet every condition, and say how many went."""
        table = self
        for key, condition in where.items():
            if not self.has(fold(key)):
                raise InputError(
                    f"{self.name}: `where` names '{key}', which is not a column. {suggest(key, self.headers)}"
                )
            met = table.matches(fold(key), condition)
            if not met.any():
                raise InputError(
                    f"{self.name}, column '{self.headers[fold(key)]}': no row is left by where.{key} = "
                    f"{condition!r}. Use its values: {listing(sorted(table.text(fold(key)).unique()), 12)}."
                )
            table = table.keep(met)
        if left_out := len(self.cells) - len(table.cells):
            self.notes.append(f"{self.name}: {counted(left_out, 'row')} set aside by `where` ({listing(where)}).")
        return table


def open_table(
    kind: str, source: Source, frame: pd.DataFrame | None, folder: Path, known: Collection[str], notes: list[str]
) -> Table:
    """Read a file or DataFrame, and give its columns the package's names."""
    decimal: str
    if frame is not None:
        name, decimal = f"the {kind} DataFrame", source.decimal or "."
        grid = _as_text(frame, name)
        content = grid.to_csv(index=False).encode()
    elif source.path is None:
        raise ConfigError(f'data.{kind} has no path. Add path = "{kind}.csv".')
    else:
        name = source.path
        content = files.read_bytes(folder / name)
        text = files.decode(content, name, source.encoding, notes)
        grid, delimiter = files.split(text, name, [*known, *source.columns.values()], notes)
        decimal = source.decimal or _decimal_mark(grid, delimiter)
    if grid.empty:
        raise InputError(f"{name}: there are no rows below the header. Add the data.")
    headers: dict[str, str] = {}
    for header in grid.columns:
        if header and headers.setdefault(fold(header), header) != header:
            raise InputError(f"{name}: columns '{headers[fold(header)]}' and '{header}' clash. Rename one.")
    headers = {
        name.replace(" ", "_"): header for name, header in headers.items() if name.replace(" ", "_") in known
    } | headers
    mapped = {}
    for ours, theirs in source.columns.items():
        if fold(theirs) not in headers:
            raise InputError(
                f"{name}: no column '{theirs}', which data.{kind}.columns maps to '{ours}'. "
                f"{suggest(theirs, grid.columns)}"
            )
        if kind in ("fish", "surveys") and ours not in known:
            raise ConfigError(f"data.{kind}.columns: unknown column '{ours}'. {suggest(ours, known)}")
        mapped[fold(ours)] = headers[fold(theirs)]
    return Table(kind, name, grid, headers | mapped, source, decimal, hashlib.sha256(content).hexdigest(), notes)


def _as_text(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} is a {type(frame).__name__}. Pass a pandas DataFrame, or a path under [data].")

    def spell(value: object) -> str:
        # A column of whole numbers with one gap is stored as floats; site 3.0 is site 3.
        return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)

    columns = []
    for position in range(frame.shape[1]):
        codes, values = pd.factorize(frame.iloc[:, position])
        columns.append(np.array([*map(spell, values), ""], dtype=object)[codes])
    grid = pd.DataFrame(dict(enumerate(columns)), dtype=object)
    return grid.set_axis([str(column).strip() for column in frame.columns], axis="columns")


def _decimal_mark(grid: pd.DataFrame, delimiter: str) -> str:
    """A comma only where it cannot be the delimiter, and no number in the file uses a point."""
    if delimiter == ",":
        return "."
    values = pd.Series(pd.unique(grid.to_numpy().ravel()), dtype=object).str.strip()
    commas = values[values.str.fullmatch(r"[-+\u2212]?\d+,\d+")]
    if commas.empty or values.str.fullmatch(r"[-+]?\d+\.\d+").any():
        return "."
    # 1,250 alone could be a thousands mark.
    return "." if commas.str.fullmatch(r"-?[1-9]\d{0,2},\d{3}").all() else ","
