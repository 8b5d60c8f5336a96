"""A programme that is fitted in parts, such as river by river."""

import json
import sys
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tfp_salmonid._version import __version__
from tfp_salmonid.app.job import describe, holding, is_finished, new_job
from tfp_salmonid.app.request import ConfigLike, Folder, Located, check_seed, folder_of, naming, validated
from tfp_salmonid.app.study import Study
from tfp_salmonid.config import Config, Data
from tfp_salmonid.core.model import Model
from tfp_salmonid.core.parts import design_class, formula_variables
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.sources import open_sources
from tfp_salmonid.data.splitting import Filters, split
from tfp_salmonid.errors import NO_ROOM, FitError, InputError, suggest
from tfp_salmonid.report import index
from tfp_salmonid.results.folder import PROGRAMME, remove, taken_entries

# A fit uses all of a worker's cores.
_ONE_AT_A_TIME = threading.Lock()


class _Part(NamedTuple):
    """All that any process needs to read one part."""

    # None if it has no fish.
    config: Located | None
    model: type[Model]
    tables: Mapping[str, pd.DataFrame]

    def study(self) -> Study:
        if self.config is None:
            raise InputError("No fish were recorded in this part, so it cannot be fitted. Join it to another.")
        return Study(self.config, model=self.model, **self.tables)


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
        for name in tables.keys() - Data.model_fields.keys():
            raise TypeError(f"Programme takes no table '{name}'. {suggest(name, Data.model_fields)}")
        folder = folder_of(config).absolute()
        self._by, self.notes = by, list[str]()
        with naming(config):
            model, settings = validated(config, model)
            model.configured(settings)
            columns = design_class(model).columns(model)
            opened = open_sources(settings, tables, folder, columns, formula_variables(model, settings))
            found = split(opened.tables, by, self.notes)
        given = {kind: frame for kind, frame in tables.items() if frame is not None}
        self._parts = {
            name: _Part(_narrowed(settings, own, folder, given) if own else None, model, given)
            for name, own in found.items()
        }
        self._files = [folder / source.path for _, source in settings.data if source and source.path]
        self.parts = list(self._parts)

    def check(self) -> pd.DataFrame:
        """A row for each part, with a `summary` of its data or the `problem` in them. Nothing is fitted.

        Example:
            >>> Programme({"model": "removal"}, "site", fish=fish).check()["status"].tolist()
            ['ok', 'ok', ...]
        """

        def row(name: str, part: _Part) -> tuple[str, ...]:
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
            A row for each part, as in parts.csv. A part that fails does not raise, so check its `status`.

        Example:
            >>> Programme({"model": "removal"}, "site", fish=fish).fit("by_site")  # doctest: +SKIP
        """
        if method not in ("hmc", "advi"):
            raise InputError(f"There is no method '{method}'. {suggest(method, ['hmc', 'advi'])}")
        return self._execute(Path(out).absolute(), _Request("fit", method, **settings), scheduler)

    def run(self, out: Folder, *, scheduler: str | None = None, **settings: Any) -> pd.DataFrame:
        """As `fit`, but screen each part's candidate terms first, as `Study.run` does.

        Example:
            >>> Programme({"model": "removal"}, "site", fish=fish).run("by_site")  # doctest: +SKIP
        """
        return self._execute(Path(out).absolute(), _Request("run", "hmc", **settings), scheduler)

    def _execute(self, out: Path, request: "_Request", scheduler: str | None) -> pd.DataFrame:
        check_seed(request.seed)
        folders, outcomes = index.folders(self.parts, out), dict[str, index.Outcome]()
        tasks = {name: (part, request, folders[name], __version__) for name, part in self._parts.items()}
        with holding(out, request.overwrite, request.resume):
            results = _on_cluster(scheduler, tasks) if scheduler else _here(tasks, request.progress)
            self._claim(out, request, list(folders.values()))
            try:
                for name, outcome in results:
                    outcomes[name] = outcome
            finally:
                table = index.write(out, self._by, folders, outcomes, self.notes)
        return table

    def _claim(self, out: Path, request: "_Request", folders: list[Path]) -> None:
        about = json.dumps({"by": fold(self._by), "command": request.command, "method": request.method})
        if request.resume and (out / PROGRAMME).exists():
            if (out / PROGRAMME).read_text(encoding="utf-8", errors="replace") != about:
                raise InputError(
                    f"{out}: cannot resume, because the command, its method or --by has changed. Put it back, or "
                    "start again with --overwrite."
                )
            return
        taken_entries(out, (PROGRAMME, index.PARTS, *index.ENTRIES), request.overwrite, PROGRAMME, self._files)
        stale = [path.parent for path in out.glob(f"{index.PARTS}/*/run.json") if path.parent not in folders]
        remove(out, [*index.ENTRIES, *(str(path.relative_to(out)) for path in stale)])
        (out / PROGRAMME).write_text(about, encoding="utf-8")


class _Request(NamedTuple):
    command: str
    method: str
    seed: int = 0
    overwrite: bool = False
    resume: bool = False
    progress: bool = True
    device: str | None = None
    precision: str | None = None


def _narrowed(config: Config, filters: Filters, folder: Path, given: Collection[str]) -> Located:
    settings = Located(config.model_dump(exclude_unset=True, exclude_none=True))
    settings.folder, data = folder, settings.setdefault("data", {})
    # Surveys that come from the fish table's own columns have no source to filter.
    for kind in filters.keys() & {*data, *given}:
        kept = {
            key: value for key, value in data.get(kind, {}).get("where", {}).items() if fold(key) not in filters[kind]
        }
        data.setdefault(kind, {})["where"] = kept | filters[kind]
    return settings


def fit_part(part: _Part, request: _Request, folder: Path, version: str) -> index.Outcome:
    if version != __version__ or not (folder.parent.parent / PROGRAMME).exists():
        raise InputError(f"A worker cannot see {folder.parent.parent}, or lacks tfp-salmonid {version}. Give it both.")
    try:
        with _ONE_AT_A_TIME:
            study = part.study()
            hmc = study._hmc(request.device, request.precision)
            job = new_job(request.command, request.method, folder, request.seed, request.progress, hmc)
            if not (request.resume and is_finished(folder, describe(study._setup, job))):
                study._execute(job, request.overwrite, request.resume)
        return index.Outcome("finished")
    except InputError as error:
        return index.Outcome("refused", str(error))
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise
        return index.Outcome("error", str(error) if isinstance(error, FitError) else f"{type(error).__name__}: {error}")


def _here(tasks: Mapping[str, tuple], progress: bool) -> Iterator[tuple[str, index.Outcome]]:
    for number, (name, task) in enumerate(tasks.items(), 1):
        if progress:
            print(f"Part {number} of {len(tasks)}: {name}", file=sys.stderr)
        yield name, fit_part(*task)


def _on_cluster(address: str, tasks: Mapping[str, tuple]) -> Iterator[tuple[str, index.Outcome]]:
    from tfp_salmonid.screening.workers import connect

    client = connect(address)

    def results() -> Iterator[tuple[str, index.Outcome]]:
        from distributed import KilledWorker, as_completed

        with closing(client):
            names = {
                client.submit(fit_part, part, request._replace(progress=False), *rest, pure=False): name
                for name, (part, request, *rest) in tasks.items()
            }
            for future in as_completed(list(names), loop=client.loop):
                try:
                    yield names[future], future.result()
                except KilledWorker:
                    yield names[future], index.Outcome("error", "Every worker that took it was lost.")

    return results()
