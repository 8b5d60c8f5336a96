"""The cells of one table: from a DataFrame, a file, or several files or sheets end to end."""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from tfp_salmonid.config import ConfigError, Names, Source, listed
from tfp_salmonid.data.io import confined, delimited, files, gis, grid, mark
from tfp_salmonid.data.io.rows import Files
from tfp_salmonid.errors import InputError

# In a table of daily records, the site whose readings all sites share.
ALL_SITES = "all"
MAX_FILES = 2000


@dataclass(frozen=True)
class Contents:
    """`units` has, by header, the cells of any rows of words between it and the data."""

    name: str
    cells: pd.DataFrame
    sha256: str
    decimal: str = "."
    epoch: str | None = None
    remarks: mark.Remarks | None = None
    units: Mapping[str, list[str]] = field(default_factory=dict)
    # By header: the file that the column was joined from, and each row's row there.
    joined: Mapping[str, tuple[str, pd.Series]] = field(default_factory=dict)


def is_workbook(content: bytes) -> bool:
    return content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def from_frame(kind: str, frame: pd.DataFrame) -> Contents:
    text = grid.from_frame(frame, name := f"the {kind} DataFrame")
    return Contents(name, text, hashlib.sha256(text.to_csv(index=False).encode()).hexdigest())


def paths(source: Source, folder: Path) -> list[Path]:
    """Every file that the source reads."""
    patterns = [*listed(source.path), *(path for join in source.join for path in listed(join.path))]
    return [folder / path for pattern in patterns for path in files.matching(pattern, folder) or [pattern]]


def read(kind: str, source: Source, folder: Path, expected: Collection[str], notes: list[str]) -> Contents:
    if source.path is None:
        raise ConfigError(f'data.{kind} has no path. Add path = "{kind}.csv".')
    wanted = {
        ((folder / path).resolve(), sheet, site or other): path
        for site, pattern in _by_site(source.path)
        for path in files.matching(pattern, folder) or [pattern]
        for other, sheet in _by_site(source.sheet or "")
    }
    if len(wanted) > MAX_FILES:
        raise ConfigError(f"data.{kind}: {len(wanted):,} files or sheets are over the limit of {MAX_FILES:,}.")
    parts, rows = [], 0
    for (_, sheet, site), path in wanted.items():
        part = read_file(kind, path, sheet, source.encoding, folder, expected, notes)
        grid.check_size(part.name, rows := rows + len(part.cells), part.cells.shape[1])
        if part.cells.empty:
            raise InputError(f"{part.name}: there are no rows below the header. Add the data, or leave it out.")
        parts.append(with_site(part, site) if site else part)
    return stacked(parts)


def _by_site(names: Names | Mapping[str, Names]) -> Iterator[tuple[str, str]]:
    return (
        (site, name)
        for site, own in (names if isinstance(names, Mapping) else {"": names}).items()
        for name in listed(own)
    )


def with_site(part: Contents, site: str) -> Contents:
    cells = part.cells.loc[:, [files.fold(header) != "site" for header in part.cells]].copy(deep=False)
    cells["site"] = grid.column(np.zeros(len(cells), int), [site])
    return replace(part, cells=cells)


def read_file(
    kind: str, name: str, sheet: str, encoding: str | None, folder: Path, expected: Collection[str], notes: list[str]
) -> Contents:
    """The format is told from the content, since files are often misnamed."""
    content, epoch, delimiter = files.read_bytes(folder / name), None, ""
    digest = hashlib.sha256(content).hexdigest()
    if "wkt" in expected and gis.is_gis(content):
        # A shapefile keeps its attributes in another file.
        table = grid.from_frame(gis.read(content, folder / name, name, sheet), name, 1)
        return Contents(name, table, hashlib.sha256(table.to_csv().encode()).hexdigest())
    if is_workbook(content):
        from tfp_salmonid.data.io.workbooks import Workbook

        book = Workbook(content, name)
        sheet = book.choose(kind, sheet, expected, notes)
        name, epoch = f"{name} [{sheet}]", book.epoch
        table = book.read(sheet, name, expected, notes)
    elif sheet:
        raise ConfigError(f"data.{kind}.sheet is set, but {name} is not a workbook. Remove it.")
    elif content.startswith(b"PAR1"):
        return Contents(name, _parquet(content, name), digest)
    else:
        text = files.decode(content, name, encoding, notes)
        del content
        if "history" in expected and name.casefold().endswith(".inp"):
            records, remarks = mark.split(text, name)
            return Contents(name, grid.from_frame(records, name).set_axis(records.index), digest, remarks=remarks)
        table, delimiter = delimited.split(text, name, expected, notes)
    table, units = grid.without_notices(grid.with_second_header(table), name, notes) if len(table) else (table, {})
    return Contents(name, table, digest, "." if delimiter == "," else delimited.decimal_mark(table), epoch, units=units)


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    """Rows are numbered by position, from 0, as in the DataFrame that they would make."""
    blocks = confined.unpacked("parquet", content, name, 2 * len(content))
    try:
        return grid.gather(name, next(blocks), ([np.array(own, object) for own in block] for block in blocks), 0)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{name}: cannot read this Parquet file ({error}). Write it again, or as CSV.") from None


def stacked(parts: Sequence[Contents]) -> Contents:
    """Columns are matched by their headers, and are empty where a part lacks one."""
    if len(parts) == 1:
        return parts[0]
    name = Files([part.name for part in parts], max(part.cells.index.to_numpy().max(initial=0) for part in parts))
    decimal = "," if all(part.decimal == "," for part in parts) else "."
    headers: dict[str, str] = {}
    tables = [aligned(part, headers, decimal) for part in parts]
    grid.check_size(name, sum(map(len, tables)), len(headers))
    empty = [grid.column(np.zeros(len(table), int), [""]) for table in tables]
    columns = {
        header: union_categoricals(
            [table[header].array if header in table else none for table, none in zip(tables, empty, strict=True)]
        )
        for header in headers.values()
    }
    index = np.concatenate([table.index + number * name.step for number, table in enumerate(tables)])
    digest = hashlib.sha256("".join(part.sha256 for part in parts).encode()).hexdigest()
    epochs, units = {part.epoch for part in parts}, dict[str, list[str]]()
    for header, said in (pair for part in parts for pair in part.units.items() if pair[0]):
        units.setdefault(headers[grid.header_key(header)], []).extend(said)
    epoch = epochs.pop() if len(epochs) == 1 else None
    return Contents(name, pd.DataFrame(columns, index), digest, decimal, epoch, parts[0].remarks, units)


def aligned(part: Contents, headers: dict[str, str], decimal: str) -> pd.DataFrame:
    """Its cells with that decimal mark, under the spellings in `headers`, which gains any that are new."""
    table = part.cells.loc[:, part.cells.columns != ""]
    table = table.set_axis([headers.setdefault(grid.header_key(header), header) for header in table], axis="columns")
    if table.columns.has_duplicates:
        raise InputError(
            f"{part.name}: two columns are named '{table.columns[table.columns.duplicated()][0]}'. Rename one."
        )
    if part.decimal == decimal:
        return table
    spelt = {
        header: grid.column(
            own.cat.codes.to_numpy(), (delimited.with_decimal(cell, decimal) for cell in own.cat.categories)
        )
        for header, own in table.items()
    }
    return pd.DataFrame(spelt, table.index)
