"""A study's files or DataFrames, opened as text. Each model reads its own tables from them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from tfp_salmonid.config import Config, ConfigError, Data, Source
from tfp_salmonid.data.opening import open_table
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import listing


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
    sources = Sources({}, variables, [])
    for kind in Data.model_fields:
        source, frame = getattr(config.data, kind), frames.get(kind)
        if source is None and frame is None:
            continue
        if kind not in columns:
            raise ConfigError(f"data.{kind}: the {config.model} model reads only {listing(columns)}. Remove it.")
        sources.tables[kind] = open_table(kind, source or Source(), frame, folder, columns[kind], sources.notes)
    if "fish" not in sources.tables:
        raise ConfigError("'data.fish' is missing. Under [data], add fish = \"your_file.csv\".")
    return sources
