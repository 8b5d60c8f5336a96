"""A finished run, in memory and as a folder. docs/results.md describes the format."""

import contextlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from tfp_salmonid.errors import InputError
from tfp_salmonid.inference.runtime.file_list import write_whole
from tfp_salmonid.results.facts import read_facts
from tfp_salmonid.results.folder import GEOJSON, PROGRAMME, RUN, VALIDATED, WORKBOOK, recorded
from tfp_salmonid.results.migrations import migrated, migrated_inputs, migrated_tables
from tfp_salmonid.results.netcdf import write_netcdf
from tfp_salmonid.results.places import write_geojson
from tfp_salmonid.results.tabular import read_csv, write_csv
from tfp_salmonid.results.workbook import write_workbook

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 2
FINISHED = ("ok", "diagnostics_failed")
# The status of a programme's finished part, once a later fit of it has failed.
SUPERSEDED = "superseded"


@dataclass(frozen=True, repr=False)
class Results:
    """What a fit gives. `app.run.Run` adds the methods that need the report."""

    info: dict[str, Any]
    estimates: pd.DataFrame
    screen: pd.DataFrame | None
    tables: dict[str, pd.DataFrame]
    data: "xr.DataTree"
    # The data as they were understood, from which predictions rebuild the design.
    _inputs: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether the fit passed its diagnostics."""
        return bool(self.info["status"] == "ok")


def write_info(info: dict[str, Any], folder: Path) -> None:
    write_whole(folder / RUN, (json.dumps(info, indent=2, ensure_ascii=False, default=str) + "\n").encode())


def save(run: Results, folder: Path) -> None:
    """Into an empty folder."""
    write_netcdf(run.data, folder / "posterior.nc")
    write_csv(run.estimates, folder / "estimates.csv")
    if run.screen is not None:
        write_csv(run.screen, folder / "screen.csv", 10)
    for name, tables, digits in (("tables", run.tables, 5), ("inputs", run._inputs, None)):
        (folder / name).mkdir(exist_ok=True)
        for stem, table in tables.items():
            write_csv(table, folder / name / f"{stem}.csv", digits)
    write_geojson(run.tables, folder / GEOJSON)
    if run.info.get("workbook"):
        write_workbook(run.info, run.estimates, run.screen, run.tables, folder / WORKBOOK)
    write_info(run.info, folder)


def read(folder: str | os.PathLike[str]) -> Results:
    import xarray as xr

    path = Path(folder)
    if (path / PROGRAMME).exists():
        raise InputError(f"{path}: this programme was fitted in parts. Give one of the folders in its parts/.")
    try:
        info = json.loads((path / RUN).read_text(encoding="utf-8"))
        if info["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path}: a later release saved this run. Upgrade tfp-salmonid to open it.")
        if info["status"] == SUPERSEDED:
            raise InputError(
                f"{path}: these results are out of date, since the last command could not fit this part. Mend the "
                "problem that the programme's parts.csv gives, and run it again with --resume."
            )
        if info["status"] not in FINISHED:
            raise InputError(
                f"{path}: this run did not finish (status '{info['status']}'). Run it again with --resume."
            )
        with xr.open_datatree(path / "posterior.nc", engine="h5netcdf") as tree:
            data = tree.load()
        return Results(
            migrated(info) | ({"validation": found} if (found := read_facts(path / VALIDATED)) else {}),
            read_csv(path / "estimates.csv").astype({"year": "Int64", "age": "Int64"}),
            read_csv(path / "screen.csv") if info["screening"] else None,
            migrated_tables({name: read_csv(path / "tables" / f"{name}.csv") for name in info["tables"]}),
            data,
            migrated_inputs(info, _read_inputs(path)),
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: not a complete run folder ({error}). Give the --out folder of a finished fit."
        ) from None


def _read_inputs(folder: Path) -> dict[str, pd.DataFrame]:
    """Only predictions need these, so a run opens without them."""
    with contextlib.suppress(OSError, ValueError):
        names = [name for name in sorted(recorded(folder, RUN)) if Path(name).match("inputs/*.csv")]
        return {Path(name).stem: read_csv(folder / name, as_text=True) for name in names}
    return {}
