"""A table's cells to a `Table`, with the package's column names, units and shape."""

import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd

from tfp_salmonid.config import ConfigError, Source, listed
from tfp_salmonid.data import cells, classes, keys, mapping, wide
from tfp_salmonid.data.io import contents, files, joins
from tfp_salmonid.data.marks import tallies
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError

_NAMED_PASS = re.compile(
    r"(?i)(?:(?:.*\W)?(?:pass|run|removal|passage|p|r)[ _#-]*|.*[a-z].*[._:-])(\d)|(\d)(?:st|nd|rd|th)(?: pass| run)?"
)


def open_table(
    kind: str, source: Source, frame: pd.DataFrame | None, folder: Path, known: Collection[str], notes: list[str]
) -> Table:
    expected = [*known, *listed(source.columns), *listed(source.pass_columns), *source.ring_columns]  # type: ignore[arg-type]
    expected += [key for join in source.join for pair in join.pairs().items() for key in pair]
    found = contents.read(kind, source, folder, expected, notes) if frame is None else contents.from_frame(kind, frame)
    for join in source.join:
        other = contents.read(
            f"{kind}.join", Source(path=join.path, sheet=join.sheet, encoding=source.encoding), folder, expected, notes
        )
        found = joins.joined(found, other, join.pairs(), notes)
    return to_table(kind, source, found, known, notes)


def as_it_stands(
    kind: str, source: Source, found: contents.Contents, headers: dict[str, str], notes: list[str]
) -> Table:
    return Table(
        *(kind, found.name, found.cells, headers, source, source.decimal or found.decimal, found.sha256, notes),
        epoch=found.epoch,
        original=tuple(found.cells.columns),
        remarks=found.remarks,
        unit_rows=found.units,
        joined=found.joined,
    )


def to_table(kind: str, source: Source, found: contents.Contents, known: Collection[str], notes: list[str]) -> Table:
    if found.cells.empty:
        raise InputError(f"{found.name}: there are no rows below the header. Add the data.")
    has_passes = kind == "fish" and "pass" in known and "history" not in known
    for key, is_allowed, where in (
        ("skip_surveys", has_passes, "under data.fish, and only in models of surveys with passes"),
        ("count_per", has_passes, "under data.fish, and only in models of surveys with passes"),
        ("crs", kind in ("sites", "reaches"), "under data.sites or data.reaches"),
        ("max_snap_m", kind == "sites", "under data.sites"),
        ("outlets", kind == "reaches", "under data.reaches"),
        ("ring_columns", "phase" in known, "to a table of rings"),
        ("pass_columns", {"pass", "passes"} & set(known), "to a table with passes"),
    ):
        if getattr(source, key) and not is_allowed:
            raise ConfigError(f"data.{kind}.{key}: this belongs {where}. Move it, or remove it.")
    headers = mapping.headers(kind, source, found, known)
    table = _without_repeated_headers(as_it_stands(kind, source, found, headers, notes))
    table = mapping.gathered(mapping.filled_down(mapping.without_missing(table)))
    if "count" in known and "phase" not in known:
        table = classes.with_midpoints(table if "history" in known else classes.from_matrix(table))
    table = _with_numbered_passes(mapping.scaled(mapping.converted(table, known)))
    if "capture_radius" in known:
        return wide.with_rings(table)
    if "history" in known:
        dated = keys.date_parts(table)
        table = keys.joined(table, "date", dated) if len(dated) > 1 else wide.as_histories(table)
    if "recaptured" in known and (counts := tallies.tally_columns(table)):
        return tallies.lengthen(table, counts)
    if "pass" in known and "count" in known:
        return wide.lengthen(table)
    return _with_area(wide.as_surveys(table)) if "passes" in known else table


def pass_number(label: str) -> str:
    """'Pass 2', '2nd' and the key 'Ash.2021.2' are 2."""
    return found[1] or found[2] if (found := _NAMED_PASS.fullmatch(label)) else label


def _with_numbered_passes(table: Table) -> Table:
    if all(label == pass_number(label) for label in table.text("pass").unique()):
        return table
    return table.with_derived("pass", cells.each(table.text("pass"), pass_number), [table.headers["pass"]])


def _with_area(table: Table) -> Table:
    """Length by width, for the surveys that have no area."""
    if not (table.has("length_m") and table.has("width_m")):
        return table
    own = table.keep(cells.is_missing(table.text("area_m2")) | (table.lenient_numbers("area_m2") == 0))
    area = (own.numbers("length_m", 0) * own.numbers("width_m", 0)).dropna()
    if area.empty:
        return table
    parts = [table.headers[side] for side in ("length_m", "width_m")]
    table.notes.append(f"{table.name}: where there is no area, it is '{parts[0]}' by '{parts[1]}'.")
    table = table if table.has("area_m2") else table.with_derived("area_m2", table.text("area_m2"), ())
    return table.with_numbers("area_m2", area)


def _without_repeated_headers(table: Table) -> Table:
    """Files that were joined end to end keep their headers."""
    repeated = pd.Series(table.cells.shape[1] > 1, table.cells.index)
    for header, column in table.cells.items():
        if repeated.any():
            repeated &= column.isin([value for value in column.cat.categories if files.tidy(value) == header])
    table.note(repeated, "set aside as a repeat of the header.")
    return table.keep(~repeated) if repeated.any() else table
