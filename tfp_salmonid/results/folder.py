"""Output folders, which are never overwritten unasked."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from tfp_salmonid.errors import NO_ROOM, InputError, listing

# What a fit needs while it goes on, and what it leaves.
WORK_ENTRIES = ("tensorboard", "checkpoints")
RESULT_ENTRIES = (
    "run.json",
    "posterior.nc",
    "estimates.csv",
    "screen.csv",
    "report.html",
    "report_figures",
    "tables",
    "inputs",
)
WORKBOOK = "results.xlsx"
# What marks the folder of a programme that is fitted in parts.
PROGRAMME = "programme.json"


@contextlib.contextmanager
def replacing(folder: Path, entries: Collection[str], marker: str, remedy: str = "try again") -> Iterator[Path]:
    """A folder in which to write new `entries`, which take the old ones' place only once they are whole.

    Other files are left alone. The `marker` goes first and comes last, so that a mixture never passes for results.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        work = Path(tempfile.mkdtemp(prefix=".saving", dir=folder))
    except OSError as error:
        if error.errno in NO_ROOM:
            raise
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder for --out.") from None
    new, old, order = work / "new", work / "old", sorted(entries, key=lambda name: name != marker)
    done: list[tuple[Path, Path]] = []
    try:
        new.mkdir()
        old.mkdir()
        yield new
        refuse_locked(folder, entries, remedy)
        moves = [(folder / name, old / name) for name in order] + [(new / name, folder / name) for name in order[::-1]]
        for source, target in moves:
            if os.path.lexists(source):
                try:
                    source.rename(target)
                except OSError as error:
                    raise locked(folder / source.name, error, remedy) from None
                done.append((source, target))
    except BaseException:
        # Should this fail too, the old results stay in `work`.
        for source, target in reversed(done):
            target.rename(source)
        shutil.rmtree(work, ignore_errors=True)
        raise
    shutil.rmtree(work, ignore_errors=True)


def locked(path: Path, error: OSError, remedy: str) -> InputError:
    return InputError(
        f"{path}: cannot replace it ({error.strerror}). If it is open in Excel or another program, close it and "
        f"{remedy}."
    )


def refuse_locked(folder: Path, entries: Collection[str], remedy: str = "try again") -> None:
    """Windows lets no one else write to a file that Excel has open."""
    for entry in (folder / name for name in entries):
        for path in filter(Path.is_file, entry.iterdir() if entry.is_dir() else [entry]):
            try:
                path.open("r+b").close()
            except OSError as error:
                raise locked(path, error, remedy) from None


def remove(folder: Path, entries: Collection[str]) -> None:
    for path in (folder / name for name in entries):
        try:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)
        except OSError as error:
            raise locked(Path(error.filename or path), error, "try again") from None


def taken_entries(
    folder: Path, entries: Collection[str], overwrite: bool, marker: str, keep: Collection[Path]
) -> list[Path]:
    """What new output would replace, or a refusal.

    Existing entries go only with `overwrite`, and only if `marker` shows that an earlier run wrote them.
    `keep` lists files that must survive, such as the inputs of the run that is starting.
    """
    taken = [folder / name for name in entries if (folder / name).exists() or (folder / name).is_symlink()]
    if taken and not (folder / marker).exists():
        raise InputError(
            f"{folder}: it holds {listing(path.name for path in taken)}, but no earlier output of this command. "
            "Choose another folder for --out."
        )
    if taken and not overwrite:
        raise InputError(
            f"{folder}: it already holds results. Choose another --out, or add --overwrite to replace them."
        )
    for path in keep:
        if any(path.resolve().is_relative_to(entry.resolve()) for entry in taken):
            raise InputError(f"{folder}: overwriting it would destroy the input {path}. Choose another --out.")
    refuse_locked(folder, entries)
    return taken
