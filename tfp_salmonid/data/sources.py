"""A study's files or DataFrames, opened as text. Each model reads its own tables from them."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from tfp_salmonid.config import Config, ConfigError, Source
from tfp_salmonid.data.opening import open_table
from tfp_salmonid.data.table import Table
from tfp_salmonid.data.wide import OF_SURVEYS
from tfp_salmonid.errors import all_of, listing


@dataclass(frozen=True)
class Sources:
    """`variables` are the names that formulas use. Every table adds to `notes`."""

    tables: dict[str, Table]
    variables: Collection[str]
    notes: list[str]

    def fresh(self) -> "Sources":
        """A copy that can be read again without repeating its notes here."""
        notes = list(self.notes)
        return Sources(
            {kind: replace(table, notes=notes) for kind, table in self.tables.items()}, self.variables, notes
        )


def open_sources(
    config: Config,
    frames: Mapping[str, pd.DataFrame | None],
    folder: Path,
    columns: Mapping[str, Collection[str]],
    variables: Collection[str],
) -> Sources:
    """`columns` lists the tables that the model reads, with the columns that it knows in each."""
    sources, wanted = Sources({}, variables, []), dict[str, tuple[Source, pd.DataFrame | None]]()
    for kind in dict(config.data) | dict.fromkeys(columns):
        source, frame = getattr(config.data, kind, None), frames.get(kind)
        if source is None and frame is None:
            continue
        if kind not in columns:
            raise ConfigError(f"data.{kind}: the {config.model} model reads only {listing(columns)}. Remove it.")
        wanted[kind] = source or Source(), frame
    fish, surveys = wanted.get("fish"), wanted.get("surveys")
    if fish and set(fish[0].columns) & set(OF_SURVEYS):
        if surveys or "area_m2" not in columns.get("surveys", ()) or "history" in columns["fish"]:
            raise ConfigError(f"data.fish.columns: {listing(OF_SURVEYS)} belong to the surveys. Map them there.")
        wanted["fish"], wanted["surveys"] = ((source, fish[1]) for source in as_both(fish[0], columns["surveys"]))
    if fish and (surveys := wanted.get("surveys")) and "passes" in surveys[0].columns:
        own = wanted["fish"][0]
        if (own.path, own.sheet) == (surveys[0].path, surveys[0].sheet) and fish[1] is surveys[1]:
            # It tells a pass that was not made from one that caught nothing.
            mapped = own.columns | {"passes": surveys[0].columns["passes"]}
            wanted["fish"] = own.model_copy(update={"columns": mapped}), fish[1]
    opened = all_of(
        *(
            functools.partial(open_table, kind, *own, folder, columns[kind], sources.notes)
            for kind, own in wanted.items()
        )
    )
    sources.tables.update(zip(wanted, opened, strict=True))
    if "fish" not in sources.tables:
        raise ConfigError("'data.fish' is missing. Under [data], add fish = \"your_file.csv\".")
    return sources


def as_both(source: Source, of_surveys: Collection[str]) -> tuple[Source, Source]:
    """A fish table that carries its own areas, as the source of the fish and of the surveys."""

    def only(is_ours: Callable[[str], bool]) -> dict[str, dict]:
        return {
            key: {name: value for name, value in getattr(source, key).items() if is_ours(name)}
            for key in ("columns", "units")
        }

    fish = source.model_copy(update=only(lambda name: name not in OF_SURVEYS))
    unfiltered: dict[str, object] = {"where": {}, "undecided": [], "skip_surveys": [], "count_per": None, "factors": []}
    if isinstance(source.missing, dict):
        unfiltered["missing"] = {
            name: marks for name, marks in source.missing.items() if name in of_surveys or name not in source.columns
        }
        fish = fish.model_copy(
            update={"missing": {name: marks for name, marks in source.missing.items() if name not in OF_SURVEYS}}
        )
    return fish, source.model_copy(update=only(of_surveys.__contains__) | unfiltered)
