"""One part of a programme: its config, what tells its data from any other, and its fit."""

import hashlib
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_salmonid._version import __version__
from tfp_salmonid.app.job import can_resume, describe, is_finished, new_job
from tfp_salmonid.app.request import Located
from tfp_salmonid.app.setup import Setup
from tfp_salmonid.app.study import Study
from tfp_salmonid.config import Config, Source
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.sources import as_both
from tfp_salmonid.data.splitting import Share
from tfp_salmonid.data.surveys.visits import is_same_file
from tfp_salmonid.errors import NO_ROOM, FitError, InputError
from tfp_salmonid.models.length_at_age.data import LengthDesign
from tfp_salmonid.report.index import Outcome
from tfp_salmonid.results.facts import read_facts
from tfp_salmonid.results.folder import PROGRAMME, RUN, Obstacle
from tfp_salmonid.results.run import FINISHED, SUPERSEDED, write_info

# A fit uses all of a worker's cores.
_ONE_AT_A_TIME = threading.Lock()


class Part(NamedTuple):
    """All that any process needs to read one part."""

    name: str
    config: Located
    model: type[Model]
    tables: Mapping[str, pd.DataFrame]
    problem: str

    def study(self) -> Study:
        if self.problem:
            raise InputError(self.problem)
        return Study(self.config, model=self.model, **self.tables)


class Request(NamedTuple):
    command: str
    method: str
    seed: int = 0
    overwrite: bool = False
    resume: bool = False
    progress: bool = True
    device: str | None = None
    precision: str | None = None


class Task(NamedTuple):
    part: Part
    request: Request
    folder: Path
    round: str
    # False if the folder holds a run that the programme did not make.
    may_replace: bool


def narrowed(
    name: str, share: Share, config: Config, model: type[Model], folder: Path, frames: Mapping[str, pd.DataFrame]
) -> Part:
    settings, frames = Located(config.model_dump(exclude_unset=True, exclude_none=True)), dict(frames)
    settings.folder, data = folder, settings.setdefault("data", {})
    columns, fish = design_class(model).columns(model), data.setdefault("fish", {})
    if fish.pop("skip_surveys", None) and share.skipped:
        fish["skip_surveys"] = [visit.model_dump() for visit in share.skipped]
    if config.status.impacts:
        own_sites = ([site for site in each.sites if fold(site) in share.sites] for each in config.status.impacts)
        narrow = zip(settings["status"]["impacts"], own_sites, strict=True)
        settings["status"]["impacts"] = [impact | {"sites": sites} for impact, sites in narrow if sites]
    # Surveys that come from the fish table's own columns have no source to filter.
    for kind in share.filters.keys() & {*data, *frames}:
        own = share.filters[kind]
        kept = {key: value for key, value in data.get(kind, {}).get("where", {}).items() if fold(key) not in own}
        data.setdefault(kind, {})["where"] = kept | own
    if share.needs_all_rows and "passes" in columns.get("surveys", ()) and "history" not in columns["fish"]:
        listed = as_both(config.data.fish or Source(), columns["surveys"])[1]
        data["surveys"] = listed.model_dump(exclude_unset=True, exclude_none=True)
        frames |= {"surveys": frames["fish"]} if "fish" in frames else {}
    return Part(name, settings, model, frames, share.problem)


def fit_part(task: Task, version: str) -> Outcome:
    out, request = task.folder.parent.parent, task.request
    if version != __version__ or not (out / PROGRAMME).exists():
        raise Obstacle(f"A worker cannot see {out}, or lacks tfp-salmonid {version}. Give it both.")
    try:
        with _ONE_AT_A_TIME:
            if not task.may_replace:
                raise InputError(f"{task.folder}: it holds a run that this programme did not make. Move it elsewhere.")
            study = task.part.study()
            hmc = study._hmc(request.device, request.precision)
            job = new_job(request.command, request.method, task.folder, request.seed, request.progress, hmc)
            job = job._replace(part={"name": task.part.name, "round": task.round, "data": _digest(study._setup)})
            if is_finished(task.folder, info := describe(study._setup, job)):
                _reinstate(task.folder)
            else:
                is_begun = can_resume(task.folder, info)
                study._execute(job, overwrite=not is_begun, resume=is_begun)
        return Outcome("finished")
    except Obstacle as error:
        return Outcome("error", str(error))
    except InputError as error:
        return Outcome("refused", str(error))
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise
        return Outcome("error", str(error) if isinstance(error, FitError) else f"{type(error).__name__}: {error}")


def is_unchanged(task: Task) -> bool:
    """Whether the run in its folder has the data that it has now."""
    try:
        return bool(read_facts(task.folder / RUN).get("part", {}).get("data") == _digest(task.part.study()._setup))
    except InputError:
        return False


def supersede(task: Task) -> None:
    """The earlier results of a part that could not be fitted stay, but no longer pass for the programme's."""
    info = read_facts(task.folder / RUN)
    if not task.may_replace or info.get("status") not in FINISHED:
        return
    if info.get("part", {}).get("round") != task.round or not is_unchanged(task):
        write_info(info | {"status": SUPERSEDED, "earlier_status": info["status"]}, task.folder)


def _reinstate(folder: Path) -> None:
    if (info := read_facts(folder / RUN))["status"] == SUPERSEDED:
        info["status"] = info.pop("earlier_status")
        write_info(info, folder)


def _digest(setup: Setup) -> str:
    """Of the part's own rows and of how they were understood, wherever in the files those rows stand."""
    design, tables, digest = setup.design, setup.sources.tables, hashlib.sha256()
    understood = {
        kind: frame.drop(columns=["row", "file_row"], errors="ignore") for kind, frame in design.inputs().items()
    }
    surveys = understood.get("surveys", understood["fish"])
    for kind in ("sites", "covariates"):
        if "site" in understood.get(kind, ()) and "site" in surveys:
            # What the part takes from other sites' rows is in the rates' arrays.
            understood[kind] = understood[kind][understood[kind]["site"].isin(surveys["site"])]
    is_apart = "surveys" in tables and not is_same_file(tables["fish"], tables["surveys"])
    rows = [tables[kind].selected().cells for kind in (("fish", "surveys") if is_apart else ("fish",))]
    rows += [tables["reaches"].selected().cells] if "reaches" in tables else []
    for frame in (*rows, *understood.values()):
        digest.update(frame.to_csv(index=False).encode())
    others = [design.competitors.catch] if isinstance(design, LengthDesign) and design.competitors else []
    for array in (*design.rate_arrays().values(), *others):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()
