"""A table with the columns of another, looked up by a key."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.data.io import grid
from tfp_salmonid.data.io.contents import Contents, aligned
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.errors import InputError, listing, suggest


def key_of(table: Contents, names: list[str]) -> pd.Series:
    headers = {grid.header_key(header): position for position, header in enumerate(table.cells)}
    key = pd.Series("", table.cells.index, object)
    for name in names:
        if grid.header_key(name) not in headers:
            raise InputError(f"{table.name}: no column '{name}' to join on. {suggest(name, table.cells.columns)}")
        column = table.cells.iloc[:, headers[grid.header_key(name)]]
        key += np.array([fold(cell).removesuffix(".0") + "\n" for cell in column.cat.categories], object)[
            column.cat.codes
        ]
    return key.str.strip()


def joined(table: Contents, other: Contents, on: Mapping[str, str], notes: list[str]) -> Contents:
    """Of a column that both have, the other's fills only the empty cells. A row with an empty key gains nothing."""
    other = replace(other, cells=other.cells.drop_duplicates())
    ours, theirs = key_of(table, list(on)), key_of(other, list(on.values()))
    if (again := theirs.duplicated() & (theirs != "")).any():
        raise InputError(
            f"{at(other.name, again)}, column '{listing(on.values())}': the key is that of an earlier row, so it "
            "cannot be joined on. Keep one row for each, or join on several columns."
        )
    row = ours.map(pd.Series(theirs.index, theirs)[theirs.to_numpy() != ""])
    if (lost := row.isna() & (ours != "")).any():
        raise InputError(
            f"{at(table.name, lost)}, column '{listing(on)}': {ours[lost].iloc[0]!r} is not in {other.name}. Add it "
            "there, or remove the row."
        )
    headers = {grid.header_key(header): header for header in table.cells}
    theirs_all, cells = aligned(other, headers, table.decimal), table.cells.copy(deep=False)
    grid.check_size(table.name, len(cells), len(headers))
    position, origins = theirs_all.index.get_indexer(row), dict(table.joined)
    for header, column in theirs_all.items():
        codes, values = np.append(column.cat.codes, -1)[position], [*column.cat.categories, ""]
        if header not in cells:
            origins[header] = other.name, row
        elif isinstance(own := cells[header], pd.Series):
            is_empty = np.array([not cell.strip() for cell in own.cat.categories])[own.cat.codes]
            codes = np.where(is_empty, codes, own.cat.codes.astype(int) - 1 - len(own.cat.categories))
            values = [*values[:-1], *own.cat.categories, ""]
        cells[header] = grid.column(codes, values)
    notes.append(f"{table.name}: joined to {other.name} on {listing(on)}.")
    digest = hashlib.sha256((table.sha256 + other.sha256).encode()).hexdigest()
    return replace(table, cells=cells, sha256=digest, units={**other.units, **table.units}, joined=origins)
