"""A programme's parts, as the filters that select each from the tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from tfp_salmonid.data import cells, vocabulary
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.data.visits import is_same_file
from tfp_salmonid.errors import InputError, counted, listing, suggest

MAX_PARTS = 2000
# For each table, the conditions to put in its `where`.
Filters = dict[str, dict[str, Any]]


def split(tables: Mapping[str, Table], by: str, notes: list[str]) -> dict[str, Filters]:
    """By the values of a column of the fish, the surveys or the covariates. A part without fish has no filters."""
    kept = {
        kind: replace(tables[kind], notes=[]).select(tables[kind].source.where)
        for kind in ("fish", "surveys", "covariates")
        if kind in tables
    }
    column, fish, surveys = fold(by), kept["fish"], kept.get("surveys")
    if not (holders := [table for table in kept.values() if table.has(column)]):
        choices = [header for table in kept.values() for header in table.headers]
        files = listing(dict.fromkeys(table.name for table in kept.values()))
        raise InputError(f"{files}: there is no column '{by}' to split by. {suggest(by, choices)}")
    table = holders[0]
    is_of_fish = table is fish and _describes_fish(fish, column)
    # A row that only records an empty survey belongs to every part.
    is_empty = cells.each(table.text(column), lambda name: bool(vocabulary.NO_FISH.fullmatch(fold(name))), bool)
    is_empty = (is_empty | (table.text(column) == "") & (table.lenient_numbers("count") == 0)) & is_of_fish
    labels, empty = table.keep(~is_empty).names(column), list(table.text(column)[is_empty].unique())
    names = list(labels.unique())
    kinds = [table.kind]
    if table is fish and not is_of_fish and surveys and surveys.has(column):
        kinds.append("surveys")
        # A river where nothing was caught is still a part, so that its surveys are not lost unseen.
        names = list(dict.fromkeys([*names, *cells.spelt_as(surveys.names(column), names)]))
    if len(names) > MAX_PARTS:
        raise InputError(
            f"{table.name}, column '{table.headers[column]}': {len(names):,} values are over the limit of "
            f"{MAX_PARTS:,} parts. Split by a coarser column."
        )
    parts: dict[str, Filters] = {}
    for name in sorted(names, key=fold):
        parts[name] = {kind: {column: [name, *empty]} for kind in kinds}
    is_apart = surveys is not None and not is_same_file(fish, surveys) and not surveys.has(column)
    if table is not fish or (is_apart and not is_of_fish and column != "year"):
        for name, sites in _sites(table, labels, kept, notes).items():
            for kind in {"fish", "surveys"} & set(kept):
                parts[name].setdefault(kind, {})["site"] = sites
            if not sites:
                del parts[name]
    return {name: filters if _has_fish(fish, filters) else {} for name, filters in parts.items()}


def _has_fish(fish: Table, filters: Filters) -> bool:
    return all(fish.matches(column, labels).any() for column, labels in filters.get("fish", {}).items())


def _describes_fish(fish: Table, column: str) -> bool:
    """As a species does. A survey that caught none of one kind was still made, and belongs to that kind's part."""
    header = fish.headers[column]
    if header in (fish.headers.get("species"), fish.headers.get("age")) or "stage" in vocabulary.hints(header):
        return True
    return bool(fish.text(column).map(fold).groupby(fish.groups("site", "date")).nunique().max() > 1)


def _sites(table: Table, labels: pd.Series, kept: Mapping[str, Table], notes: list[str]) -> dict[str, list[str]]:
    """Where only one table has the column, the others are split by its sites."""
    table.require("site")
    site = table.names("site").map(fold)
    if (mixed := labels.groupby(site).transform("nunique") > 1).any():
        if table.kind == "surveys":
            return {}
        other = kept["surveys" if table.kind == "fish" else "fish"]
        remedy = f"Add the column to split by to {other.name} too, so that its rows can be split."
        table.fail(mixed, "site", "is in more than one part", remedy)
    used = {fold(name): name for own in ("fish", "surveys") if own in kept for name in kept[own].names("site").unique()}
    if lost := [used[key] for key in sorted(used.keys() - set(site))]:
        notes.append(f"No part has {counted(len(lost), 'site')} that {table.name} lacks ({listing(lost, 4)}).")
    return {str(name): sorted(used[key] for key in set(own) & set(used)) for name, own in site.groupby(labels)}
