"""A programme that is fitted in parts, such as river by river."""

import json
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from tfp_salmonid._version import __version__
from tfp_salmonid.app.claim import Snapshot, holding
from tfp_salmonid.app.job import differences, flat, refuse_changes
from tfp_salmonid.app.part import Part, Request, Task, fit_part, is_unchanged, narrowed, supersede
from tfp_salmonid.app.request import (
    ConfigLike,
    Folder,
    check_method,
    check_seed,
    data_files,
    folder_of,
    naming,
    opened,
    validated,
)
from tfp_salmonid.config import ConfigError
from tfp_salmonid.core.model import Model
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.splitting import split
from tfp_salmonid.errors import InputError, listing, suggest
from tfp_salmonid.inference.runtime.file_list import FileList, write_whole
from tfp_salmonid.report import index
from tfp_salmonid.results.facts import read_facts
from tfp_salmonid.results.folder import PROGRAMME, RUN, taken_entries
from tfp_salmonid.results.migrations import migrated_programme
from tfp_salmonid.results.run import FORMAT_VERSION


class Programme:
    """One config, fitted apart to each value of a column. The parts share nothing, and one that fails stops no other.

    Args:
        config: the path of a TOML file, or a dict with the same keys.
        by: a column of the fish, surveys or covariates table, such as "river" or "species".
        model: a subclass of `Model` to fit, in place of the one that the config names.
        tables: DataFrames to use in place of the config's files, as for `Study`.

    Attributes:
        parts: the column's values.
        notes: what belongs to no part, if anything.

    Example:
        >>> Programme({"model": "removal"}, "site", fish=fish).parts
        ['S1', 'S2']
    """

    def __init__(
        self, config: ConfigLike, by: str, *, model: type[Model] | None = None, **tables: pd.DataFrame | None
    ) -> None:
        folder = folder_of(config).absolute()
        self._by, self._data_notes = by, list[str]()
        with naming(config):
            model, settings = validated(config, model)
            found = split(opened("Programme", model, settings, tables, folder).tables, by, self._data_notes)
            sites = set().union(*(share.sites for share in found.values()))
            named = [site for impact in settings.status.impacts for site in impact.sites]
            for site in (site for site in named if fold(site) not in sites):
                raise ConfigError(f"status.impacts: '{site}' is not a surveyed site. {suggest(site, sites)}")
        given = {kind: frame for kind, frame in tables.items() if frame is not None}
        self._config, self.notes = settings, list(self._data_notes)
        self._parts = {name: narrowed(name, share, settings, model, folder, given) for name, share in found.items()}
        self._files = data_files(settings, folder)
        self.parts = list(self._parts)

    def check(self) -> pd.DataFrame:
        """A row for each part, with a `summary` of its data or the `problem` in them. Nothing is fitted.

        Example:
            >>> Programme({"model": "removal"}, "site", fish=fish).check()["status"].tolist()
            ['ok', 'ok', ...]
        """

        def row(name: str, part: Part) -> tuple[str, ...]:
            try:
                return name, "ok", "; ".join(part.study()._design.summary()[:2]), ""
            except InputError as error:
                return name, "refused", "", str(error)

        rows = [row(name, part) for name, part in self._parts.items()]
        return pd.DataFrame(rows, columns=["part", "status", "summary", "problem"])

    def fit(self, out: Folder, *, method: str = "hmc", scheduler: str | None = None, **settings: Any) -> pd.DataFrame:
        """Fit the formulas as they stand to each part, and gather the estimates in one table.

        Args:
            out: the folder for estimates.csv, parts.csv and index.html, and for each part's own run in parts/.
            method: "hmc" or "advi".
            scheduler: the address of a Dask scheduler. Its workers must see the same files and `out`.
            settings: `seed`, `overwrite`, `resume`, `progress`, `device` and `precision`, as for `Study.fit`.

        Returns:
            A row for each part, as in parts.csv. A part that fails does not raise, so check its `status`. If every
            part is refused, nothing is written.

        Example:
            >>> Programme({"model": "removal"}, "site", fish=fish).fit("by_site")  # doctest: +SKIP
        """
        check_method(method)
        return self._execute(Path(out).absolute(), Request("fit", method, **settings), scheduler)

    def run(self, out: Folder, *, scheduler: str | None = None, **settings: Any) -> pd.DataFrame:
        """As `fit`, but screen each part's candidate terms first, as `Study.run` does.

        Example:
            >>> Programme({"model": "removal"}, "site", fish=fish).run("by_site")  # doctest: +SKIP
        """
        return self._execute(Path(out).absolute(), Request("run", "hmc", **settings), scheduler)

    def _execute(self, out: Path, request: Request, scheduler: str | None) -> pd.DataFrame:
        check_seed(request.seed)
        folders, outcomes = index.folders(self.parts, out), dict[str, index.Outcome]()
        with holding(out, request.overwrite, request.resume):
            record = self._record(out, request, folders)
            tasks = {
                name: Task(part, request, folders[name], record["round"], folders[name].name in record["folders"])
                for name, part in self._parts.items()
            }
            self._refuse_other_data(out, request, tasks)
            self.notes = self._data_notes + _strangers(out, folders)
            before = Snapshot(out / PROGRAMME, (listed := FileList(out, PROGRAMME)).path)
            try:
                if not (out / PROGRAMME).exists():
                    listed.write({PROGRAMME})
                write_whole(out / PROGRAMME, json.dumps(record, indent=2).encode())
                for name, outcome in _on_cluster(scheduler, tasks) if scheduler else _here(tasks, request.progress):
                    outcomes[name] = outcome
            except BaseException as error:
                if isinstance(error, InputError) and _are_all_refused(outcomes):
                    before.restore()
                elif (out / PROGRAMME).exists():
                    self._gather(out, tasks, outcomes)
                raise
            if _are_all_refused(outcomes):
                before.restore()
            else:
                self._gather(out, tasks, outcomes)
        return index.parts_table(folders, outcomes)

    def _record(self, out: Path, request: Request, folders: Mapping[str, Path]) -> dict[str, Any]:
        """What programme.json is to hold. Each fresh start is a new `round`, which no earlier fit can pass for."""
        is_resumed, saved = request.resume and (out / PROGRAMME).exists(), read_facts(out / PROGRAMME)
        record: dict[str, Any] = {"by": fold(self._by), "command": request.command, "method": request.method}
        config = self._config.model_dump(mode="json", exclude_unset=True)
        record |= {"data": config.pop("data", {}), "round": saved.get("round") if is_resumed else uuid.uuid4().hex}
        hmc = {key: getattr(request, key) or getattr(self._config.hmc, key) for key in ("device", "precision")}
        release = {"the version of tfp-salmonid": [__version__, FORMAT_VERSION]}
        asked = {"--by": record["by"], "command": request.command, "method": request.method, "seed": int(request.seed)}
        settings = asked | release | hmc | flat("config", config)
        if is_resumed:
            refuse_changes(out, differences(saved["settings"], settings) if "settings" in saved else list(release))
        taken_entries(out, (PROGRAMME, *index.ENTRIES), request.overwrite or is_resumed, PROGRAMME, self._files)
        ours = set(migrated_programme(saved, folders.values())["folders"])
        ours |= {folder.name for folder in folders.values() if not (folder / RUN).exists()}
        return record | {"settings": settings, "folders": sorted(ours)}

    def _refuse_other_data(self, out: Path, request: Request, tasks: Mapping[str, Task]) -> None:
        """A line under [data] may mend a part. One that changes every part makes another programme."""
        data = self._config.model_dump(mode="json", exclude_unset=True).get("data", {})
        if request.resume and (saved := read_facts(out / PROGRAMME)) and saved["data"] != data:
            begun = [task for task in tasks.values() if (task.folder / RUN).exists()]
            if len(begun) > 1 and not any(map(is_unchanged, begun)):
                refuse_changes(out, differences(flat("config.data", saved["data"]), flat("config.data", data)))

    def _gather(self, out: Path, tasks: Mapping[str, Task], outcomes: Mapping[str, index.Outcome]) -> None:
        for name, outcome in outcomes.items():
            if outcome.status != "finished":
                supersede(tasks[name])
        index.write(out, self._by, {name: task.folder for name, task in tasks.items()}, outcomes, self.notes)


def _are_all_refused(outcomes: Mapping[str, index.Outcome]) -> bool:
    """Then the fault is most likely in the command or the config."""
    return all(outcome.status == "refused" for outcome in outcomes.values())


def _strangers(out: Path, folders: Mapping[str, Path]) -> list[str]:
    """Such as a backup, or the fit of a part that a mistake has left out."""
    runs = {path.parent for path in out.glob(f"{index.PARTS}/*/{RUN}")}
    if not (names := sorted(path.name for path in runs - set(folders.values()))):
        return []
    return [
        f"{index.PARTS}/ also holds runs that are no part of this programme ({listing(names)}). They were left alone."
    ]


def _here(tasks: Mapping[str, Task], progress: bool) -> Iterator[tuple[str, index.Outcome]]:
    for number, (name, task) in enumerate(tasks.items(), 1):
        if progress:
            print(f"Part {number} of {len(tasks)}: {name}", file=sys.stderr)
        yield name, fit_part(task, __version__)


def _on_cluster(address: str, tasks: Mapping[str, Task]) -> Iterator[tuple[str, index.Outcome]]:
    from tfp_salmonid.screening.workers import connect

    with closing(connect(address)) as client:
        from distributed import KilledWorker, as_completed

        quiet = {name: task._replace(request=task.request._replace(progress=False)) for name, task in tasks.items()}
        names = {client.submit(fit_part, task, __version__, pure=False): name for name, task in quiet.items()}
        for future in as_completed(list(names), loop=client.loop):
            try:
                yield names[future], future.result()
            except KilledWorker:
                yield names[future], index.Outcome("error", "Every worker that took it was lost.")
