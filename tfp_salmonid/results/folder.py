"""Output folders. Only the files that we wrote are ever replaced, and only once the new ones are whole.

Each kind of output has a `marker`, the file by which it is known. Its `entries` are its files and subfolders.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path

from tfp_salmonid.errors import NO_ROOM, InputError, listing
from tfp_salmonid.inference.runtime.file_list import FileList
from tfp_salmonid.results.migrations import unlisted

RUN, PROGRAMME, WORKBOOK, GEOJSON = "run.json", "programme.json", "results.xlsx", "map.geojson"
VALIDATED = "validated.json"
REPORT_ENTRIES = ("report.html", "report_figures")
RESULT_ENTRIES = (
    RUN,
    "posterior.nc",
    "estimates.csv",
    "screen.csv",
    WORKBOOK,
    GEOJSON,
    VALIDATED,
    "tables",
    "inputs",
    *REPORT_ENTRIES,
)


class Obstacle(InputError):
    """Something outside the command is in the way. The work so far is kept, so that the same command can go on."""


def recorded(folder: Path, marker: str, wanted: Collection[str] = ()) -> set[str]:
    listed = FileList(folder, marker)
    names = listed.names() if listed.path.exists() else unlisted(folder, marker, wanted)
    return {name for name in names if (folder / name).is_file()}


def written(folder: Path, marker: str, wanted: Collection[str] = ()) -> set[str]:
    """The files there that we wrote. A link to somewhere else is the user's, with all that lies behind it."""
    root = folder.resolve()
    return {name for name in recorded(folder, marker, wanted) if (folder / name).resolve() == root / name}


def replaceable(folder: Path, entries: Collection[str], marker: str, wanted: Collection[str] = ()) -> set[str]:
    """Without its marker, a list has outlived its files, and others may have taken their names."""
    ours = written(folder, marker, wanted)
    if marker in entries and marker not in ours:
        return set()
    return {name for name in ours if name in entries or name.partition("/")[0] in entries}


def taken_entries(
    folder: Path,
    entries: Collection[str],
    overwrite: bool,
    marker: str,
    keep: Collection[Path],
    wanted: Collection[str] | None = None,
) -> None:
    """Refuse, before any work is done, what `replacing` could not or should not do.

    `keep` lists files that must survive, such as the inputs. `wanted` lists those to come, if they are not `entries`.
    """
    wanted = entries if wanted is None else wanted
    ours = replaceable(folder, entries, marker, wanted)
    if ours and not overwrite:
        raise InputError(
            f"{folder}: it already holds results. Choose another --out, or add --overwrite to replace them."
        )
    doomed = {(folder / name).resolve() for name in {*ours, *wanted}}
    for path in keep:
        if path.resolve() in doomed:
            raise InputError(f"{folder}: writing there would destroy the input {path}. Choose another --out.")
    _refuse_others(folder, wanted, ours, ", or choose another folder for --out")
    refuse_locked(folder, ours)


@contextlib.contextmanager
def replacing(folder: Path, entries: Collection[str], marker: str, remedy: str = "try again") -> Iterator[Path]:
    """A folder in which to write new `entries`, whose files take the place of the old ones all together, or not at all.

    The `marker` goes first and comes last, so that a mixture never passes for results.
    """
    with making(folder):
        with writable(folder):
            work = Path(tempfile.mkdtemp(prefix=".saving", dir=folder))
        draft, done = work / "new", list[tuple[Path, Path]]()
        try:
            draft.mkdir()
            yield draft
            moves = _moves(folder, entries, marker, remedy, work)
            for source, target in moves:
                try:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    done.append((source, target))
                    source.rename(target)
                except OSError as error:
                    raise locked(target if source.is_relative_to(work) else source, error, remedy) from None
        except BaseException:
            # Should this fail too, the old files stay in `work`.
            for source, target in reversed(done):
                if not source.exists():
                    target.rename(source)
            shutil.rmtree(work, ignore_errors=True)
            raise
        shutil.rmtree(work, ignore_errors=True)
        tidy(folder, (source for source, _ in moves if not source.is_relative_to(work)))


def _moves(folder: Path, entries: Collection[str], marker: str, remedy: str, work: Path) -> list[tuple[Path, Path]]:
    """The old files out, and then their list; the new list in, and then its files. So no file is ever unlisted."""
    draft = work / "new"
    paths = (path for entry in entries for path in (draft / entry, *draft.glob(f"{entry}/**/*")))
    new = {path.relative_to(draft).as_posix() for path in paths if path.is_file()}
    old = replaceable(folder, entries, marker, new)
    _refuse_others(folder, new, old, f", and {remedy}")
    refuse_locked(folder, old, remedy)
    others = written(folder, marker) - old if old or marker not in entries else set()
    (listed := FileList(draft, marker)).write(others | new)
    going = [*sorted(old, key=lambda name: name != marker), listed.path.name]
    coming = [listed.path.name, *sorted(new, key=lambda name: name == marker)]
    out = [(folder / name, work / "old" / name) for name in going if (folder / name).exists()]
    return out + [(draft / name, folder / name) for name in coming]


def write_files(folder: Path, files: Mapping[str, bytes], entries: Collection[str], marker: str) -> None:
    with replacing(folder, entries, marker) as draft:
        for name, content in files.items():
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_bytes(content)


def claim_file(path: Path, inputs: Iterable[Path], overwrite: bool, called: str, example: str) -> None:
    """For an output that is one file. `called` is what a message calls the `inputs`."""
    if path.is_dir() or (path.exists() and any(file.exists() and path.samefile(file) for file in inputs)):
        raise InputError(f"{path}: this is a folder or one of {called}. Give --out a name such as {example}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: this file exists. Choose another name with --out, or add --overwrite.")


def write_file(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write there ({error.strerror}). Choose another --out.") from None


@contextlib.contextmanager
def making(folder: Path) -> Iterator[None]:
    """Make the folder. If the block leaves it empty, it goes again."""
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        with writable(folder):
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in new:
            with contextlib.suppress(OSError):
                path.rmdir()


@contextlib.contextmanager
def writable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder for --out.") from None


def tidy(folder: Path, gone: Iterable[Path]) -> None:
    """Remove the subfolders that held only those files."""
    subfolders = {parent for file in gone for parent in file.parents if folder in parent.parents}
    for path in sorted(subfolders, reverse=True):
        with contextlib.suppress(OSError):
            path.rmdir()


def locked(path: Path, error: OSError, remedy: str) -> Exception:
    if error.errno in NO_ROOM:
        return error
    return Obstacle(
        f"{path}: cannot replace it ({error.strerror}). If it is open in Excel or another program, close it and "
        f"{remedy}."
    )


def refuse_locked(folder: Path, names: Collection[str], remedy: str = "try again") -> None:
    """Windows lets no one else write to a file that Excel has open."""
    for path in (folder / name for name in sorted(names)):
        try:
            path.open("r+b").close()
        except OSError as error:
            raise locked(path, error, remedy) from None


def _refuse_others(folder: Path, wanted: Collection[str], ours: Collection[str], remedy: str) -> None:
    """A file of the user's may have the name of one of ours, or of its subfolder."""
    theirs = {name for name in wanted if name not in ours and os.path.lexists(folder / name)}
    subfolders = {folder / name.partition("/")[0] for name in wanted if "/" in name}
    theirs |= {path.name for path in subfolders if path.is_symlink() or path.is_file()}
    if theirs:
        raise Obstacle(
            f"{folder}: it holds {listing(sorted(theirs))}, which this command did not write and will not replace. "
            f"Move or rename that{remedy}."
        )
