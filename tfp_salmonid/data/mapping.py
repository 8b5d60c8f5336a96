"""What the config says of a table's columns: which is which, their units, and their marks for no value."""

import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError, Marks, Names, Source, listed
from tfp_salmonid.data import cells, keys, units, wide
from tfp_salmonid.data.checks.codes import codes
from tfp_salmonid.data.io import grid
from tfp_salmonid.data.io.contents import Contents
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted, listing, suggest

# Without spaces or separators. Above whole numbers these can mean nothing else, so they need no line in the config.
SYNONYMS = {
    "count": "tally qty quantity nfish numfish nooffish numberoffish fishcount individualcount effectif antal antall "
    "anzahl aantal cantidad",
    "pass": "run runno runnumber passno passnumber sweep passage durchgang omgang pasada",
    "passes": "npasses numpasses numberofpasses noofpasses totalpasses passcount nruns noofruns numberofruns",
}
_NAMES = ("site", "occasion", "tag", "fish", "comments")


def headers(kind: str, source: Source, contents: Contents, known: Collection[str]) -> dict[str, str]:
    """The file's header for each name by which a column can be asked for."""
    name, given, found = contents.name, contents.cells.columns, dict[str, str]()
    for header in given:
        if header and found.setdefault(fold(header), header) != header:
            raise InputError(f"{name}: columns '{found[fold(header)]}' and '{header}' clash. Rename one.")
    spelt = {ours.replace("_", ""): ours for ours in (*known, "zero_catch")}
    for header in list(found.values()):
        found.setdefault(fold(grid.without_serial(header)), header)
        if ours := spelt.get(grid.header_key(header)):
            found.setdefault(ours, header)
    is_long = not (source.pass_columns or wide.numbered(given)) and "history" not in known
    taken = set(map(fold, [*source.ignore, *listed(source.columns)]))  # type: ignore[arg-type]
    wanted = ["passes", *(key for key in ("count", "pass") if is_long and key in known)]
    for ours in wanted if kind in ("fish", "surveys") else ():
        free = [header for header in given if fold(header) not in taken]
        alike = [header for header in free if grid.header_key(header) in SYNONYMS[ours].split()]
        if len(alike) == 1 and cells.to_numbers(contents.cells[alike[0]], contents.decimal).notna().any():
            found.setdefault(ours, alike[0])
    mapped, allowed = {}, [*known, *wide.OF_SURVEYS, "pass", *(["unmeasured"] if "count" in known else [])]
    for ours, theirs in source.columns.items():
        for header in listed(theirs):
            if fold(header) not in found:
                raise InputError(
                    f"{name}: no column '{header}', which data.{kind}.columns maps to '{ours}'. "
                    f"{suggest(header, given)}"
                )
        if kind in ("fish", "surveys") and ours not in allowed:
            raise ConfigError(f"data.{kind}.columns: unknown column '{ours}'. {suggest(ours, known)}")
        if isinstance(theirs, dict) and kind not in ("environment", "air") and ours != "count":
            raise ConfigError(
                f"data.{kind}.columns.{ours}: give a name or a list. A table is for counts and daily records."
            )
        if not isinstance(theirs, dict) and len(listed(theirs)) == 1:
            mapped[fold(ours)] = found[fold(listed(theirs)[0])]
    return found | mapped


def _header(table: Table, name: str, key: str) -> str:
    """The header of a column that the config's `key` names, by our name or by the file's."""
    if not table.has(fold(name)):
        raise InputError(f"{table.name}: `{key}` names '{name}', which is not a column. {suggest(name, table.headers)}")
    return table.headers[fold(name)]


def without_missing(table: Table) -> Table:
    """Empties the cells that the config lists under `missing`, for all columns or for each."""
    missing, found, emptied = table.source.missing, [], table.cells.copy(deep=False)
    own: dict[str, Marks] = {}
    for name, marks in missing.items() if isinstance(missing, dict) else ():
        own |= {_header(table, header, "missing"): marks for header in listed(table.source.columns.get(name, name))}
    for position, (header, column) in enumerate(table.cells.items()):
        if marks := own.get(header, []) if isinstance(missing, dict) else missing:
            values, codes = pd.Series(column.cat.categories, dtype=object), column.cat.codes.to_numpy()
            figures = [mark for mark in marks if not isinstance(mark, str)]
            marked = values.map(fold).isin(list(map(fold, marks)))
            marked |= cells.to_numbers(values, table.decimal).isin(figures)
            emptied.isetitem(position, grid.column(codes, values.mask(marked, "")))
            found += [f"{counted(number, 'cell')} of '{header}'"] if (number := marked.to_numpy()[codes].sum()) else []
    if found:
        table.notes.append(f"{table.name}: `missing` emptied {listing(found, 20)}.")
    return replace(table, cells=emptied)


def filled_down(table: Table) -> Table:
    for name in table.source.fill_down:
        text = table.text(column := fold(_header(table, name, "fill_down")))
        table = table.with_column(column, text.mask(text == "").ffill().fillna(""))
    return table


def gathered(table: Table) -> Table:
    """Each of our columns that the config draws from several of the file's."""
    where, by_site = table.source.where, {}
    table = table.with_source(where={})
    for name, theirs in table.source.columns.items():
        ours, parts = fold(name), [table.headers[fold(header)] for header in listed(theirs)]
        if isinstance(theirs, dict):
            by_site[ours] = theirs
        elif len(parts) > 1:
            filled = sum(~cells.is_missing(table.text(fold(part))) for part in parts)
            if ours == "date" and len(parts) > 3 and np.max(filled) > 1:
                raise ConfigError(f"data.{table.kind}.columns.date: give one column, or the year, month and day.")
            if ours == "effort" or (ours in (*_NAMES, "date") and np.max(filled) > 1):
                table = keys.joined(table, ours, parts)
            else:
                table = _as_one(table, ours, parts, _first_filled(table, ours, parts))
    return (_by_site(table, by_site) if by_site else table).with_source(where=where)


def _first_filled(table: Table, ours: str, parts: list[str]) -> pd.Series:
    """In our unit, since each part may have its own."""
    text = pd.Series("", table.cells.index, object)
    for part in parts:
        own = replace(table, headers=table.headers | {ours: part})
        if conversion := _conversion(own, ours):
            values = own.lenient_numbers(ours)
            # A code for no reading must still be known for one.
            own = own.with_numbers(ours, conversion.apply(values.mask(values.isin(codes(own, ours)))))
        text = text.mask(cells.is_missing(text), own.text(ours))
    return text


def _as_one(table: Table, ours: str, parts: list[str], text: pd.Series) -> Table:
    stated = {name: unit for name, unit in table.source.units.items() if fold(name) not in (ours, *map(fold, parts))}
    table = table.with_source(units=stated).with_derived(ours, text, ())
    return replace(table, roles=table.roles | dict.fromkeys(parts, ours))


def _by_site(table: Table, columns: Mapping[str, Mapping[str, Names]]) -> Table:
    """A row for each site, or for each stage of a count, numbered 5.0001, 5.0002 and so on."""
    sites = list(dict.fromkeys(site for own in columns.values() for site in own))
    grid.check_size(table.name, len(table.cells) * len(sites), len(columns) + 2)
    parts = {ours: [table.headers[fold(header)] for header in listed(own)] for ours, own in columns.items()}
    rest = table.cells.drop(columns=[header for own in parts.values() for header in own])
    row, place = np.indices((len(rest), len(sites))).reshape(2, -1)
    long = replace(table, cells=rest.iloc[row].set_axis(rest.index[row] + (place + 1) / 10_000))
    for ours, own in columns.items():
        text = [
            _first_filled(table, ours, [table.headers[fold(name)] for name in listed(own.get(site))]) for site in sites
        ]
        values = pd.Series(np.column_stack(text).ravel(), long.cells.index, object)
        long = _as_one(
            long, ours, parts[ours], values.mask(cells.is_missing(values), "0") if ours == "count" else values
        )
    names = pd.Series(np.array(sites, object)[place], long.cells.index, object)
    long = long.with_derived({"air": "station", "fish": "stage"}.get(table.kind, "site"), names, ())
    return replace(long, headers={name: header for name, header in long.headers.items() if header in long.cells})


def converted(table: Table, known: Collection[str]) -> Table:
    ours = [name for name in dict.fromkeys([*known, "flow_m3s", *map(fold, table.source.columns)]) if table.has(name)]
    for name in table.source.units:
        header = _header(table, name, "units")
        if fold(name) in known and not units.target_of(fold(name)):
            raise ConfigError(f"data.{table.kind}.units.{name}: {name} has no unit. Remove it.")
        ours += [fold(name)] if header not in map(table.headers.get, ours) else []
    table = replace(table, conversions={name: found for name in ours if (found := _conversion(table, name))})
    for name in filter(units.target_of, ours):
        values = cells.each(table.text(name), functools.partial(_with_its_unit, name, table.decimal), float)
        table = table.with_numbers(name, values) if values.notna().any() else table
    return table


def _with_its_unit(column: str, decimal: str, cell: str) -> float:
    """A cell such as '12.5 cm', in our unit."""
    found = re.fullmatch(rf"(-?\d+(?:[{decimal}]\d+)?) ?(\D.*)", cell)
    unit = found and units.conversion(column, found[2])
    return (float(found[1].replace(",", ".")) - unit.zero) * unit.factor if found and unit else np.nan


def _conversion(table: Table, column: str) -> units.Conversion | None:
    """By the config. A file that names another unit than ours is refused until the config confirms it."""
    header, given = table.headers[column], {fold(name): unit for name, unit in table.source.units.items()}
    unit = next(
        (given[name] for name in (fold(header), column, *given) if name in given and table.headers.get(name) == header),
        None,
    )
    if unit is None:
        said = units.stated(header, table.unit_rows.get(header, ()), column)
        if said and said.unit != said.target:
            raise InputError(
                f"{table.name}, column '{header}': the header says {said.unit}, but {column} is in {said.target}. "
                f'Under data.{table.kind}, add units = {{ {column} = "{said.unit}" }}, or "{said.target}" if the '
                "header is wrong."
            )
        return None
    if (found := units.conversion(column, unit)) is None:
        raise ConfigError(
            f"data.{table.kind}.units: '{unit}' is not a unit of {column}. Use one of: "
            f"{listing(units.choices(column), 20)}."
        )
    if found.unit != found.target:
        table.notes.append(f"{table.name}, column '{header}': converted from {found.unit} to {found.target}.")
    return found


def scaled(table: Table) -> Table:
    for factor in table.source.factors:
        header, rows = _header(table, factor.column, "factors"), replace(table, notes=[]).select(factor.where)
        values = rows.lenient_numbers(fold(factor.column)) * factor.times
        table.note(values.notna(), f"'{header}' was multiplied by {factor.times:g}.")
        roles = table.roles | {
            table.headers[fold(name)]: "picks rows to scale"
            for name in factor.where
            if fold(name) not in keys.OF_A_SURVEY
        }
        table = replace(table.with_numbers(fold(factor.column), values), roles=roles)
    return table
