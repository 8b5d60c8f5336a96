"""All of a study's checked tables."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from tfp_salmonid.config import Config, ConfigError, Source
from tfp_salmonid.data.catches import FISH_COLUMNS, SURVEY_COLUMNS, read_catches
from tfp_salmonid.data.records import COVARIATE_COLUMNS, ENVIRONMENT_COLUMNS, read_covariates, read_environment
from tfp_salmonid.data.table import Table, open_table

_COLUMNS = {
    "fish": FISH_COLUMNS,
    "surveys": SURVEY_COLUMNS,
    "environment": ENVIRONMENT_COLUMNS,
    "covariates": COVARIATE_COLUMNS,
}


@dataclass(frozen=True)
class Tables:
    fish: pd.DataFrame
    surveys: pd.DataFrame
    environment: pd.DataFrame | None = None
    covariates: pd.DataFrame | None = None
    # By table: what to call it in a message, and the hash of what was read.
    names: dict[str, str] = field(default_factory=dict)
    hashes: dict[str, str] = field(default_factory=dict)
    covariate_columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)

    def name(self, kind: str) -> str:
        return self.names.get(kind, f"the {kind} table")


def load_tables(
    config: Config, frames: Mapping[str, pd.DataFrame | None], folder: Path, variables: Collection[str]
) -> Tables:
    """Read every table that is given. `variables` are the names that formulas use."""
    notes: list[str] = []
    opened: dict[str, Table] = {}
    for kind, columns in _COLUMNS.items():
        source, frame = getattr(config.data, kind), frames.get(kind)
        if source is not None or frame is not None:
            opened[kind] = open_table(kind, source or Source(), frame, folder, columns, notes)
    if "fish" not in opened:
        raise ConfigError("'data.fish' is missing. Under [data], add fish = \"your_file.csv\".")
    fish, surveys = read_catches(opened["fish"], opened.get("surveys"))
    sites = list(surveys["site"].unique())
    environment = covariates = None
    if "environment" in opened:
        series = [window.series for window in config.covariates.values()]
        environment = read_environment(opened["environment"], series, sites)
    if "covariates" in opened:
        covariates = read_covariates(opened["covariates"], variables, sites)
    names = {kind: table.name for kind, table in opened.items()}
    return Tables(
        fish,
        surveys,
        environment,
        covariates,
        names={"surveys": names["fish"]} | names,
        hashes={kind: table.sha256 for kind, table in opened.items()},
        covariate_columns=tuple(opened["covariates"].headers) if "covariates" in opened else (),
        notes=notes,
    )
