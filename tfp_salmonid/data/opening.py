"""A file or DataFrame to a `Table`, with the package's column names, units and shape."""

import hashlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tfp_salmonid.config import ConfigError, Source
from tfp_salmonid.data import cells, classes, delimited, files, grid, keys, mark, mark_tallies, units, vocabulary, wide
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted, listing, suggest


class Contents(NamedTuple):
    name: str
    cells: pd.DataFrame
    sha256: str
    decimal: str = "."
    epoch: str | None = None
    remarks: mark.Remarks | None = None


def is_workbook(content: bytes) -> bool:
    return content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def open_table(
    kind: str, source: Source, frame: pd.DataFrame | None, folder: Path, known: Collection[str], notes: list[str]
) -> Table:
    if frame is None:
        mapped = [header for theirs in source.columns.values() for header in _listed(theirs)]
        contents = read_file(kind, source, folder, [*known, *mapped, *source.pass_columns, *source.ring_columns], notes)
    else:
        text = grid.from_frame(frame, name := f"the {kind} DataFrame")
        contents = Contents(name, text, hashlib.sha256(text.to_csv(index=False).encode()).hexdigest())
    return to_table(kind, source, contents, known, notes)


def read_file(kind: str, source: Source, folder: Path, expected: Collection[str], notes: list[str]) -> Contents:
    """The format is told from the content, since files are often misnamed."""
    if source.path is None:
        raise ConfigError(f'data.{kind} has no path. Add path = "{kind}.csv".')
    name, content = source.path, files.read_bytes(folder / source.path)
    digest = hashlib.sha256(content).hexdigest()
    if is_workbook(content):
        from tfp_salmonid.data.workbooks import Workbook

        book = Workbook(content, name)
        sheet = book.choose(kind, source.sheet, expected, notes)
        name = f"{name} [{sheet}]"
        table = book.read(sheet, name, expected, notes)
        return Contents(name, table, digest, delimited.decimal_mark(table), book.epoch)
    if source.sheet:
        raise ConfigError(f"data.{kind}.sheet is set, but {name} is not a workbook. Remove it.")
    if content.startswith(b"PAR1"):
        from tfp_salmonid.data import parquet

        return Contents(name, parquet.read(content, name), digest)
    text = files.decode(content, name, source.encoding, notes)
    del content
    if "history" in expected and name.casefold().endswith(".inp"):
        records, remarks = mark.split(text, name)
        return Contents(name, grid.from_frame(records, name).set_axis(records.index), digest, remarks=remarks)
    table, delimiter = delimited.split(text, name, expected, notes)
    return Contents(name, table, digest, "." if delimiter == "," else delimited.decimal_mark(table))


def to_table(kind: str, source: Source, contents: Contents, known: Collection[str], notes: list[str]) -> Table:
    name, text = contents.name, contents.cells
    if text.empty:
        raise InputError(f"{name}: there are no rows below the header. Add the data.")
    if source.skip_surveys and (kind != "fish" or "pass" not in known or "history" in known):
        raise ConfigError(
            f"data.{kind}.skip_surveys: this belongs under data.fish, and only in models of surveys with passes. "
            "Move it, or use `where`."
        )
    headers = _headers(kind, source, name, text.columns, known)
    decimal = source.decimal or contents.decimal
    table = Table(kind, name, text, headers, source, decimal, contents.sha256, notes, epoch=contents.epoch)
    table = _without_marks(
        _without_repeated_headers(replace(table, original=tuple(text.columns), remarks=contents.remarks))
    )
    for ours, theirs in source.columns.items():
        if len(parts := _listed(theirs)) > 1:
            filters, source = source.where, source.model_copy(update={"where": {}})
            table = keys.joined(replace(table, source=source), fold(ours), [headers[fold(part)] for part in parts])
            table = replace(table, source=(source := source.model_copy(update={"where": filters})))
    if kind == "surveys":
        table = _with_numeric_area(table)
    if "count" in known and "phase" not in known:
        table = classes.with_midpoints(table if "history" in known else classes.from_matrix(table))
    table = replace(table, conversions=_conversions(table, known))
    if source.ring_columns and "phase" not in known:
        raise ConfigError(f"data.{kind}.ring_columns: this table has no rings. Remove it.")
    if "capture_radius" in known:
        return wide.with_rings(table)
    if "history" in known:
        dated = keys.date_parts(table)
        table = keys.joined(table, "date", dated) if len(dated) > 1 else wide.as_histories(table)
    if "recaptured" in known and (tallies := mark_tallies.tally_columns(table)):
        return mark_tallies.lengthen(table, tallies)
    if "pass" in known and "count" in known:
        return wide.lengthen(table)
    if "passes" in known:
        return wide.as_surveys(table)
    if source.pass_columns:
        raise ConfigError(f"data.{kind}.pass_columns: this table has no passes. Remove it.")
    return table


def _listed(theirs: str | list[str]) -> list[str]:
    return [theirs] if isinstance(theirs, str) else theirs


def _with_numeric_area(table: Table) -> Table:
    """An 'area' that holds only words is a district. The area fished may be beside it."""
    text = table.text("area_m2")
    if cells.is_missing(text).all() or text.str.contains(r"\d").any():
        return table
    others = [
        name
        for name in table.original
        if "area" in vocabulary.hints(name) and table.lenient_numbers(fold(name)).notna().any()
    ]
    others = [name for name in others if "fish" in fold(name)] or others
    if len(others) != 1:
        return table
    table.caution(
        f"{table.name}, column '{table.headers['area_m2']}': it holds words, so the area fished was taken from "
        f"'{others[0]}'. To confirm that, set columns.area_m2 = \"{others[0]}\" under data.surveys."
    )
    return replace(table, headers=table.headers | {"area_m2": others[0]})


def _headers(kind: str, source: Source, name: str, given: Collection[str], known: Collection[str]) -> dict[str, str]:
    """The file's header for each name by which a column can be asked for."""
    headers: dict[str, str] = {}
    for header in given:
        if header and headers.setdefault(fold(header), header) != header:
            raise InputError(f"{name}: columns '{headers[fold(header)]}' and '{header}' clash. Rename one.")
    spelt = {ours.replace("_", ""): ours for ours in known}
    for header in list(headers.values()):
        # 'Fish #' and 'Age %' are not `fish` and `age`.
        if (ours := spelt.get(grid.plain(header).replace("_", ""))) and not set(header) & set("#%"):
            headers.setdefault(ours, header)
    mapped = {}
    for ours, listed in source.columns.items():
        for theirs in _listed(listed):
            if fold(theirs) not in headers:
                raise InputError(
                    f"{name}: no column '{theirs}', which data.{kind}.columns maps to '{ours}'. "
                    f"{suggest(theirs, given)}"
                )
        if kind in ("fish", "surveys") and ours not in known and not (kind == "fish" and ours in wide.OF_SURVEYS):
            raise ConfigError(f"data.{kind}.columns: unknown column '{ours}'. {suggest(ours, known)}")
        if len(_listed(listed)) == 1:
            mapped[fold(ours)] = headers[fold(_listed(listed)[0])]
        elif ours not in ("site", "date", "occasion", "tag", "fish", "effort") or (ours == "date" and len(listed) > 3):
            raise ConfigError(
                f"data.{kind}.columns.{ours}: only a name can come from several columns, or a date from its year, "
                "month and day. Give one column."
            )
    return headers | mapped


def _without_repeated_headers(table: Table) -> Table:
    """Files that were joined end to end keep their headers."""
    repeated = pd.Series(table.cells.shape[1] > 1, table.cells.index)
    for header, column in table.cells.items():
        if repeated.any():
            repeated &= column.isin([value for value in column.cat.categories if files.tidy(value) == header])
    table.note(repeated, "set aside as a repeat of the header.")
    return table.keep(~repeated) if repeated.any() else table


def _without_marks(table: Table) -> Table:
    """Empty the cells that the config lists under `missing`."""
    if not (marks := table.source.missing):
        return table
    words, figures = {fold(mark) for mark in marks}, [mark for mark in marks if not isinstance(mark, str)]
    columns, found = [], []
    for header, column in table.cells.items():
        values = pd.Series(column.cat.categories, dtype=object)
        marked = values.map(fold).isin(words) | cells.to_numbers(values, table.decimal).isin(figures)
        codes = column.cat.codes.to_numpy()
        if number := marked.to_numpy()[codes].sum():
            found.append(f"{counted(number, 'cell')} of '{header}'")
        columns.append(grid.column(codes, values.mask(marked, "")))
    if found:
        table.notes.append(f"{table.name}: `missing` emptied {listing(found, 20)}.")
    emptied = pd.DataFrame(dict(enumerate(columns)), table.cells.index)
    return replace(table, cells=emptied.set_axis(table.cells.columns, axis="columns"))


def _conversions(table: Table, known: Collection[str]) -> dict[str, units.Conversion]:
    ours = [name for name in dict.fromkeys([*known, *map(fold, table.source.columns)]) if table.has(name)]
    conversions = {}
    for key, unit in table.source.units.items():
        if not table.has(fold(key)):
            raise InputError(
                f"{table.name}: `units` names '{key}', which is not a column. {suggest(key, table.headers)}"
            )
        header = table.headers[fold(key)]
        for column in [name for name in ours if table.headers[name] == header] or [fold(key)]:
            found = units.conversion(column, unit)
            if found is None or (column in known and not units.target_of(column)):
                remedy = f"Use one of: {listing(units.choices(column), 20)}." if found is None else "Remove it."
                raise ConfigError(f"data.{table.kind}.units.{key}: '{unit}' is not a unit of {column}. {remedy}")
            conversions[column] = found
            if found.unit != found.target:
                table.notes.append(f"{table.name}, column '{header}': converted from {found.unit} to {found.target}.")
    for column in ours:
        said = units.in_header(table.headers[column], column)
        if said and said.unit != said.target and column not in conversions:
            raise InputError(
                f"{table.name}, column '{table.headers[column]}': the header says {said.unit}, but {column} is in "
                f'{said.target}. Under data.{table.kind}, add units = {{ {column} = "{said.unit}" }}, or '
                f'"{said.target}" if the header is wrong.'
            )
    return conversions
