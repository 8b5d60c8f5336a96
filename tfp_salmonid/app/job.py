"""What is to be fitted and how, and the claim on its folder. Nothing here needs TensorFlow."""

import contextlib
import json
import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from tfp_salmonid._version import __version__
from tfp_salmonid.app import registry
from tfp_salmonid.app.request import Folder, check_seed
from tfp_salmonid.app.setup import Setup
from tfp_salmonid.config import Hmc
from tfp_salmonid.core.model import Model
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.results.folder import RESULT_ENTRIES, WORK_ENTRIES, WORKBOOK, refuse_locked, remove, taken_entries
from tfp_salmonid.results.run import FINISHED, FORMAT_VERSION, write_info

# A resumed run may ask for more draws.
_MAY_CHANGE = ("config.hmc.draws", "config.hmc.max_draws")
_PENDING = "checkpoints/pending"


class Job(NamedTuple):
    command: str
    method: str
    seed: int
    folder: Path | None
    progress: bool
    started: float
    hmc: Hmc
    scheduler: str | None = None
    # Writes a demo's own files into a folder.
    attach: Callable[[Path], None] | None = None


def new_job(
    command: str, method: str, out: Folder | None, seed: int, progress: bool, hmc: Hmc, scheduler: str | None = None
) -> Job:
    check_seed(seed)
    return Job(
        command, method, int(seed), None if out is None else Path(out), progress, time.monotonic(), hmc, scheduler
    )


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
    """Hold `folder` for one run: a new one, or with `resume` the same one again."""
    with holding(folder, overwrite, resume):
        if resume and (folder / "run.json").exists():
            _refuse_changes(folder, info)
            refuse_locked(folder, result_entries(folder, info))
        else:
            _start_afresh(folder, info, keep, overwrite)
        write_status(info, folder, "running")
        yield


@contextlib.contextmanager
def holding(folder: Path, overwrite: bool, resume: bool) -> Iterator[None]:
    if overwrite and resume:
        raise InputError("--overwrite starts afresh and --resume goes on. Give only one of them.")
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: another run is writing there. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder for --out.") from None
    try:
        yield
    finally:
        lock.release()


def result_entries(folder: Path, info: dict[str, Any]) -> tuple[str, ...]:
    """A workbook that no run wrote is the user's own."""
    is_ours = _saved_info(folder).get("workbook") or not (folder / WORKBOOK).exists()
    return RESULT_ENTRIES + (WORKBOOK,) * bool(is_ours) + ("simulated",) * bool(info.get("simulated"))


def _start_afresh(folder: Path, info: dict[str, Any], keep: Collection[Path], overwrite: bool) -> None:
    """Finished results stay until there are new ones. Meanwhile `_PENDING` says what is being fitted."""
    results = result_entries(folder, info)
    taken_entries(folder, results + WORK_ENTRIES, overwrite, "run.json", keep)
    has_results = _saved_info(folder).get("status") in FINISHED
    remove(folder, WORK_ENTRIES + tuple(name for name in results if name != "run.json" and not has_results))
    if has_results:
        (folder / _PENDING).mkdir(parents=True)
        write_info(info, folder / _PENDING)


def _saved_info(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "run.json").read_text(encoding="utf-8")))
    return {}


def is_finished(folder: Path, info: dict[str, Any]) -> bool:
    """Whether `folder` holds this very run, to its end."""
    saved = _saved_info(folder)
    is_whole = saved.get("status") in FINISHED and (folder / "report.html").exists()
    return is_whole and _settings(saved) == _settings(json.loads(json.dumps(info)))


def write_status(info: dict[str, Any], folder: Path, status: str) -> None:
    """A finished run that is being extended or replaced stays as it is until there is a new one to save."""
    if _saved_info(folder).get("status") not in FINISHED:
        write_info(info | {"status": status}, folder)


def _refuse_changes(folder: Path, info: dict[str, Any]) -> None:
    try:
        before, now = _settings(_saved_info(folder / _PENDING) or _saved_info(folder)), _settings(info)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{folder}: its run.json cannot be read. Start again with --overwrite.") from None
    if changed := [key for key in before | now if before.get(key) != now.get(key) and key not in _MAY_CHANGE]:
        raise InputError(
            f"{folder}: cannot resume, because these have changed: {listing(changed)}. "
            "Put them back, or start again with --overwrite."
        )


def _settings(info: dict[str, Any]) -> dict[str, Any]:
    def flat(prefix: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            return {prefix: value}
        return {key: leaf for name, part in value.items() for key, leaf in flat(f"{prefix}.{name}", part).items()}

    return (
        {key: info[key] for key in ("command", "method", "seed", "format_version")}
        | {"the version of tfp-salmonid": info["versions"]["tfp-salmonid"]}
        | {f"the data in {table['name']}": table["sha256"] for table in info["inputs"].values()}
        | info.get("requested", {})
        | flat("config", info.get("given_config", {}))
    )
