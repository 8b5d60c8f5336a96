"""One input table as text, with typed columns and errors that name file, row and column."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError, Source
from tfp_salmonid.data import cells, days
from tfp_salmonid.data.io import grid
from tfp_salmonid.data.io.files import fold, tidy
from tfp_salmonid.data.io.mark import Remarks
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.io.unpack import spell
from tfp_salmonid.data.units import Conversion
from tfp_salmonid.errors import Caution, InputError, all_of, counted, listing, suggest


def _tidier(column: str) -> Callable[[str], str]:
    """Software writes a numbered occasion or season as 3.0 once its column has an empty cell."""
    if column in ("occasion", "season"):
        return lambda cell: re.sub(r"^(\d+)[.,]0+$", r"\1", tidy(cell))
    return tidy


@dataclass(frozen=True)
class Table:
    """`cells` is indexed by row: as a spreadsheet numbers a file's, or by position in a DataFrame.

    A row that held several passes has become several, numbered 5.01, 5.02 and so on.
    """

    kind: str
    name: str
    cells: pd.DataFrame
    headers: dict[str, str]
    source: Source
    decimal: str
    sha256: str
    notes: list[str]
    conversions: dict[str, Conversion] = field(default_factory=dict)
    # The day from which a workbook counts its dates, where the file says so.
    epoch: str | None = None
    # The file's own headers; and what some were used for, where `headers` does not show it.
    original: tuple[str, ...] = ()
    roles: dict[str, str] = field(default_factory=dict)
    # What a MARK file says beside its records.
    remarks: Remarks | None = None
    # By header: the words between it and the data; and the file that it was joined from, with each row's row there.
    unit_rows: Mapping[str, list[str]] = field(default_factory=dict)
    joined: Mapping[str, tuple[str, pd.Series]] = field(default_factory=dict)

    def has(self, column: str) -> bool:
        return column in self.headers

    @property
    def is_tally(self) -> bool:
        """Whether a row usually stands for several fish."""
        count = self.lenient_numbers("count").fillna(1)
        return bool((count[count > 0] > 1).mean() >= 0.5)

    def require(self, *columns: str) -> None:
        lines = [
            f"{self.name}: no column '{column}' among {listing(self.original or self.cells.columns, 20)}. Rename one, "
            f'or map it under data.{self.kind}: columns = {{ {column} = "your name" }}.'
            for column in columns
            if not self.has(column)
        ]
        if lines:
            raise InputError("\n".join(lines))

    def fail(self, bad: pd.Series, column: str, problem: str, remedy: str) -> NoReturn:
        rows = bad.index[bad.to_numpy()]
        value = tidy(self._raw(column).loc[rows[0]])[:60] if self.has(column) else ""
        name, theirs = self.joined.get(self.headers.get(column, column), (self.name, None))
        if theirs is not None and theirs.reindex(rows.astype(int)).notna().all():
            rows = pd.Index(theirs[rows.astype(int)])
        else:
            name = self.name
        if rows.astype(int).nunique() > 1:
            remedy += f" The same holds for {at(name, rows).removeprefix(f'{name}, ')}."
        raise InputError(
            f"{at(name, rows[0])}, column '{self.headers.get(column, column)}': "
            f"{repr(value) if value else 'an empty cell'} {problem}. {remedy}"
        )

    def refuse(self, bad: pd.Series, column: str, problem: str, remedy: str) -> None:
        if bad.any():
            self.fail(bad, column, problem, remedy)

    def note(self, which: pd.Series, message: str) -> None:
        if which.any():
            self.notes.append(f"{at(self.name, which)}: {message}")

    def caution(self, message: str) -> None:
        self.notes.append(Caution(message))

    def keep(self, which: pd.Series) -> "Table":
        return replace(self, cells=self.cells[which])

    def keep_rows(self, rows: pd.Index) -> "Table":
        return self.keep(self.cells.index.to_series().isin(rows))

    def with_column(self, column: str, text: pd.Series) -> "Table":
        header = self.headers.get(column, column)
        changed = self.cells.copy(deep=False)
        changed[header] = pd.Series(grid.column(*cells.distinct(text)), text.index)
        return replace(self, cells=changed, headers={column: header} | self.headers)

    def with_numbers(self, column: str, values: pd.Series) -> "Table":
        """Those cells replaced for which there is a value, which is in the package's unit."""
        values, unit = values.reindex(self.cells.index), self.conversions.get(column)
        codes, distinct = pd.factorize((values / unit.factor + unit.zero if unit else values).round(12))
        spelt = np.array([*(spell(value).replace(".", self.decimal) for value in distinct.tolist()), ""], object)
        return self.with_column(column, self.text(column).mask(values.notna(), spelt[codes]))

    def with_source(self, **changes: object) -> "Table":
        return replace(self, source=self.source.model_copy(update=changes))

    def with_derived(self, column: str, text: pd.Series, parts: Sequence[str]) -> "Table":
        """A new column from the headers `parts`. A filter on the old one still applies to the old one."""
        header, table = " + ".join(parts) if len(parts) > 1 else f"{column} ({''.join(parts) or 'none'})", self
        if self.has(column) and column in map(fold, self.source.where):
            old = f"{column} as given"
            where = {old if fold(key) == column else key: value for key, value in self.source.where.items()}
            table = replace(self.with_source(where=where), headers=self.headers | {old: self.headers[column]})
        roles = self.roles | dict.fromkeys(parts, f"part of {column}" if len(parts) > 1 else column)
        headers = table.headers | {column: header, fold(header): header}
        return replace(table, headers=headers, roles=roles).with_column(column, text)

    def groups(self, *columns: str) -> np.ndarray:
        """Numbers the combinations of those columns that the table has."""
        return self.groups_by([self.headers[column] for column in columns if self.has(column)])

    def groups_by(self, headers: Sequence[str]) -> np.ndarray:
        combined = np.zeros(len(self.cells), np.int64)
        for _, column in self.cells.loc[:, self.cells.columns.isin(headers)].items():
            codes, values = cells.distinct(column)
            if len(values) < 20_000:
                codes = pd.factorize(np.array([fold(value) for value in values], object))[0][codes]
            combined = pd.factorize(combined * len(values) + codes)[0]
        return combined

    def text(self, column: str) -> pd.Series:
        return cells.each(self._raw(column), _tidier(column))

    def folded(self, column: str) -> pd.Series:
        return cells.each(self.text(column), fold)

    def _raw(self, column: str) -> pd.Series:
        if not self.has(column):
            return pd.Series(grid.column(np.zeros(len(self.cells), np.int8), [""]), self.cells.index)
        raw = self.cells[self.headers[column]]
        if isinstance(raw, pd.DataFrame):
            raise InputError(f"{self.name}: two columns are named '{self.headers[column]}'. Rename one.")
        return raw

    def names(self, column: str) -> pd.Series:
        """Labels. Spellings that differ only in case become the commonest one."""
        text = pd.Series(self._tidied(column), self.cells.index)
        self.refuse(text == "", column, "is not a name", "Fill it in, or leave the row out with `where`.")
        codes, spellings = cells.distinct(text)
        usual: dict[str, str] = {}
        for spelling in spellings[np.argsort(-np.bincount(codes), kind="stable")]:
            usual.setdefault(fold(spelling), spelling)
        merged = np.array([usual[fold(spelling)] for spelling in spellings], object)
        self.note(
            pd.Series((merged != spellings)[codes], text.index),
            f"a {column} that differs from another only in case was taken as the same.",
        )
        return pd.Series(merged[codes], text.index, object)

    def _tidied(self, column: str) -> pd.Categorical:
        codes, values = cells.distinct(self._raw(column))
        return grid.column(codes, map(_tidier(column), values))

    def lenient_numbers(self, column: str) -> pd.Series:
        """In the package's units, and missing wherever a cell is not a number."""
        values = cells.to_numbers(self._raw(column), self.decimal)
        return self.conversions[column].apply(values) if column in self.conversions else values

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
        values = self.lenient_numbers(column)
        unread = values.isna()
        if not required and unread.any():
            unread[unread] = ~cells.is_missing(self._raw(column)[unread]).to_numpy(bool)
        self.refuse(
            unread,
            column,
            "is not a number",
            f"Write digits with '{self.decimal}' as the decimal mark (or set `decimal`), and no "
            "thousands mark. List any mark for no value under `missing`.",
        )
        after = f" once converted to {self.conversions[column].target}" if column in self.conversions else ""
        for bad, problem in ((values < low, f"is below {low:g}"), (values > high, f"is above {high:g}")):
            self.refuse(bad, column, problem + after, remedy)
        if whole:
            self.refuse(values % 1 > 0, column, "is not a whole number", remedy)
        return values

    def years(self) -> pd.Series:
        return self.numbers("year", 1800, 2200, whole=True, required=True).astype(int)

    def dates(self, column: str) -> pd.Series:
        remedy = 'Write dates as 2020-09-30, or set `date_format`, such as "%d/%m/%Y".'
        codes, values = cells.distinct(self._raw(column))
        written, layout = [tidy(value) for value in values], self.source.date_format

        def rows_of(which: object) -> pd.Series:
            return pd.Series(np.asarray(which)[codes], self.cells.index)

        try:
            try:
                read = days.parse(written, layout, self.epoch)
            except days.AmbiguousDates:
                # Rows that `where` set aside may settle the order.
                others = [tidy(value) for value in self._raw(column).cat.categories]
                read = days.parse(written + others, layout, self.epoch)[: len(written)]
        except days.AmbiguousDates as error:
            bad = rows_of([value == error.example for value in written])
            self.fail(bad if bad.any() else rows_of([True] * len(written)), column, error.problem, remedy)
        except ValueError as error:
            raise ConfigError(f"data.{self.kind}.date_format cannot be used: {error}.") from None
        dates = rows_of(read)
        self.refuse(dates.isna(), column, "is not a date", remedy)
        if not (layout or self.epoch) and any(serial := list(map(days.is_serial, written))):
            self._vouch_for_serials(column, dates, rows_of(serial))
        return dates

    def _vouch_for_serials(self, column: str, dates: pd.Series, serial: pd.Series) -> None:
        """A bare day number does not say which of Excel's two calendars it is from."""
        remedy = 'If it is from a workbook that counts from 1904, set date_format = "excel1904".'
        early = serial & (self.lenient_numbers("year") - dates.dt.year == 4)
        self.refuse(early, column, "is an Excel day number four years before the row's year", remedy)
        message = f"{self.name}, column '{self.headers[column]}': numbers were read as Excel dates"
        if not any(note.startswith(message) for note in self.notes):
            self.notes.append(f"{message}, the first as {dates[serial].iloc[0]:%Y-%m-%d}. {remedy}")

    def matches(self, column: str, condition: Any) -> pd.Series:
        """Which rows meet one `where` condition."""
        if isinstance(condition, dict) and "not" in condition:
            return ~self.matches(column, condition["not"])
        if not isinstance(condition, dict):
            wanted = condition if isinstance(condition, list) else [condition]
            text = self._raw(column)
            labels = {fold(value) for value in wanted}
            figures = [value for value in wanted if isinstance(value, int | float)]
            same_text = cells.each(text, lambda value: fold(value) in labels, bool)
            return same_text | self.lenient_numbers(column).isin(figures)
        if any(isinstance(bound, str | datetime.date) for bound in condition.values()):
            bounds = pd.Series(days.parse([str(bound) for bound in condition.values()]), list(condition))
            if bounds.isna().any():
                raise ConfigError(f"data.{self.kind}.where.{column}: min and max need numbers or ISO dates.")
            dated = self.keep(~cells.is_missing(self._raw(column)))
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
        if left_out := self._rows_in_file() - table._rows_in_file():
            self.notes.append(f"{self.name}: {counted(left_out, 'row')} set aside by `where` ({listing(where)}).")
        return table

    def filtered(self) -> "Table":
        """The rows that its own `where` keeps."""
        return self.select(self.source.where)

    def selected(self) -> "Table":
        """As `filtered`, but without a note. The model's reader says how many went."""
        return replace(replace(self, notes=[]).filtered(), notes=self.notes)

    def _rows_in_file(self) -> int:
        index = self.cells.index
        return index.astype(int).nunique() if index.dtype.kind == "f" else len(index)


def read_columns(readers: Mapping[str, Callable[[], object]]) -> pd.DataFrame:
    """One error names the problems of all the columns."""
    return pd.DataFrame(dict(zip(readers, all_of(*readers.values()), strict=True)))
