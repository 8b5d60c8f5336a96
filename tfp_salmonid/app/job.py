"""What is to be fitted and how, and the claim on its folder. Nothing here needs TensorFlow."""

import contextlib
import json
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tfp_salmonid._version import __version__
from tfp_salmonid.app import registry
from tfp_salmonid.app.claim import Snapshot, Work, holding, is_mistake
from tfp_salmonid.app.clock import Clock
from tfp_salmonid.app.request import Folder, check_seed
from tfp_salmonid.app.setup import Setup
from tfp_salmonid.config import Hmc
from tfp_salmonid.core.model import Model
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.inference.runtime.file_list import FileList
from tfp_salmonid.results.facts import read_facts
from tfp_salmonid.results.folder import GEOJSON, RESULT_ENTRIES, RUN, taken_entries, writable
from tfp_salmonid.results.run import FINISHED, FORMAT_VERSION, SUPERSEDED, write_info

# A resumed run may ask for more draws.
_MAY_CHANGE = ("config.hmc.draws", "config.hmc.max_draws")
_PENDING = "checkpoints/pending"


class Job(NamedTuple):
    command: str
    method: str
    seed: int
    folder: Path | None
    progress: bool
    clock: Clock
    hmc: Hmc
    scheduler: str | None = None
    # Writes a demo's own files into a folder.
    attach: Callable[[Path], None] | None = None
    # What tells a programme's part from any other fit of it.
    part: dict[str, str] | None = None


def new_job(
    command: str, method: str, out: Folder | None, seed: int, progress: bool, hmc: Hmc, scheduler: str | None = None
) -> Job:
    check_seed(seed)
    return Job(command, method, int(seed), None if out is None else Path(out), progress, Clock(), hmc, scheduler)


def describe(setup: Setup, job: Job) -> dict[str, Any]:
    """The part of run.json that is known before fitting."""
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "model": setup.config.model,
        **_origin(setup.model),
        "command": job.command,
        "method": job.method,
        **dict.fromkeys(("seconds", "max_r_hat", "min_ess", "divergences")),
        **({"simulated": True} if job.attach else {}),
        **({"part": job.part} if job.part else {}),
        "seed": job.seed,
        "requested": job.hmc.model_dump(include={"device", "precision"}),
        "versions": {"tfp-salmonid": __version__},
        "given_config": setup.given.model_dump(mode="json", exclude_unset=True),
        "config": setup.written_out(setup.design),
        "inputs": {kind: {"name": table.name, "sha256": table.sha256} for kind, table in setup.sources.tables.items()},
        "summary": setup.design.summary(),
        "notes": setup.notes,
    }


def _origin(model: type[Model]) -> dict[str, str | None]:
    """What lets a user's model be reported without its code."""
    if model.name in registry.MODELS:
        return {}
    return {"based_on": registry.ancestor(model), "title": (model.__doc__ or "").strip().split("\n")[0].rstrip(".")}


@contextlib.contextmanager
def occupy(folder: Path, info: dict[str, Any], keep: Collection[Path], overwrite: bool, resume: bool) -> Iterator[None]:
    """Hold `folder` for one run: a new one, or with `resume` the same one again. A mistake leaves it as it was."""
    with holding(folder, overwrite, resume):
        work, is_afresh = Work(folder), not (resume and (folder / RUN).exists())
        if not is_afresh:
            refuse_changes(folder, _changes(folder, info))
        elif work.found and not overwrite:
            raise InputError(
                f"{folder}: it already holds results. Choose another --out, or add --overwrite to replace them."
            )
        taken_entries(folder, result_entries(info), overwrite or not is_afresh, RUN, keep, _foreseen(info))
        listed, has_begun = FileList(folder, RUN), False
        before = Snapshot(folder / RUN, listed.path)
        try:
            with writable(folder):
                if not (folder / RUN).exists():
                    listed.write({RUN})
                work.begin(is_afresh)
                if is_afresh and _has_results(folder):
                    FileList(folder, "checkpoints").add(f"{_PENDING}/{RUN}")
                    (folder / _PENDING).mkdir(exist_ok=True)
                    write_info(info, folder / _PENDING)
                write_status(info, folder, "running")
            has_begun = True
            yield
        except BaseException as error:
            if is_mistake(error) or not has_begun:
                work.undo()
                before.restore()
            raise
        work.finish(folder / _PENDING / RUN)


def result_entries(info: dict[str, Any]) -> tuple[str, ...]:
    """A demo's files stay when another study is fitted in its folder, since they may be that study's inputs."""
    return (*RESULT_ENTRIES, "simulated") if info.get("simulated") else RESULT_ENTRIES


def _foreseen(info: dict[str, Any]) -> list[str]:
    """The files that the run is sure to write. The names of its tables and figures are not known until it ends."""
    names = [RUN, "posterior.nc", "estimates.csv", "report.html"]
    names += [
        f"inputs/{kind}.csv" for kind in info["inputs"] if kind in ("fish", "surveys", "sites", "reaches", "covariates")
    ]
    names += [GEOJSON] if {"sites", "reaches"} & set(info["inputs"]) else []
    names += ["simulated/truth.csv", "simulated/config.toml"] if info.get("simulated") else []
    return names if info["command"] == "fit" else [*names, "screen.csv"]


def _has_results(folder: Path) -> bool:
    return read_facts(folder / RUN).get("status") in (*FINISHED, SUPERSEDED)


def write_status(info: dict[str, Any], folder: Path, status: str) -> None:
    """A finished run that is being extended or replaced stays as it is until there is a new one to save."""
    if not _has_results(folder):
        write_info(info | {"status": status}, folder)


def is_finished(folder: Path, info: dict[str, Any]) -> bool:
    """Whether `folder` holds this very run, to its end."""
    is_whole = _has_results(folder) and (folder / "report.html").exists()
    return is_whole and _settings(read_facts(folder / RUN)) == _settings(json.loads(json.dumps(info)))


def can_resume(folder: Path, info: dict[str, Any]) -> bool:
    with contextlib.suppress(InputError):
        return not _changes(folder, info)
    return False


def _changes(folder: Path, info: dict[str, Any]) -> list[str]:
    """While finished results wait for their replacement, `_PENDING` says what is being fitted."""
    try:
        before = _settings(read_facts(folder / _PENDING / RUN) or read_facts(folder / RUN))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{folder}: its run.json cannot be read. Start again with --overwrite.") from None
    return differences(before, _settings(info))


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """The settings that stop a run from being resumed."""
    return [key for key in {**before, **now} if before.get(key) != now.get(key) and key not in _MAY_CHANGE]


def refuse_changes(folder: Path, changed: list[str]) -> None:
    if changed:
        raise InputError(
            f"{folder}: cannot resume, because these have changed: {listing(changed)}. "
            "Put them back, or start again with --overwrite."
        )


def flat(prefix: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {prefix: value}
    return {key: leaf for name, part in value.items() for key, leaf in flat(f"{prefix}.{name}", part).items()}


def _settings(info: dict[str, Any]) -> dict[str, Any]:
    config = info.get("given_config", {})
    if "part" in info:
        # Its files hold the other parts' rows too, and those may change.
        data, config = flat("part", info["part"]), config | {"data": {}}
    else:
        data = {f"the data in {table['name']}": table["sha256"] for table in info["inputs"].values()}
    return (
        {key: info[key] for key in ("command", "method", "seed", "format_version")}
        | {"the version of tfp-salmonid": info["versions"]["tfp-salmonid"]}
        | data
        | info.get("requested", {})
        | flat("config", config)
    )
