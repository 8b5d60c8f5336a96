"""A command's hold on its folder: the lock, the files of work in progress, and the undoing of a mistake."""

import contextlib
import os
import shutil
import time
from collections.abc import Collection, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from tfp_salmonid.errors import InputError
from tfp_salmonid.inference.runtime.file_list import FileList, write_whole
from tfp_salmonid.results.folder import Obstacle, locked, making, recorded, tidy, writable

WORK_ENTRIES = ("checkpoints", "tensorboard")
# The work of a run that is being replaced waits here until the new run is saved.
_REPLACED, _WAITING = "replaced", "checkpoints/replaced"


@contextlib.contextmanager
def holding(folder: Path, overwrite: bool, resume: bool) -> Iterator[None]:
    if overwrite and resume:
        raise InputError("--overwrite starts afresh and --resume goes on. Give only one of them.")
    path = folder / ".lock"
    lock, is_new = FileLock(path, blocking=False), not os.path.lexists(path)
    with making(folder):
        with writable(folder):
            try:
                lock.acquire()
            except Timeout:
                raise Obstacle(
                    f"{folder}: another run is writing there. Wait for it, or choose another --out."
                ) from None
        try:
            yield
        finally:
            # Windows does not allow this, but there the release removes the file.
            with contextlib.suppress(OSError):
                if is_new:
                    path.unlink()
            lock.release()


def is_mistake(error: BaseException) -> bool:
    """Whether the command itself must change, so that nothing that it began is of any use."""
    return isinstance(error, InputError) and not isinstance(error, Obstacle)


class Snapshot:
    """Small files as they are now, or their absence."""

    def __init__(self, *paths: Path) -> None:
        self._saved = {path: (path.read_bytes(), path.stat()) if path.is_file() else None for path in paths}

    def restore(self) -> None:
        for path, saved in self._saved.items():
            if saved is None:
                path.unlink(missing_ok=True)
            elif not path.is_file() or path.read_bytes() != saved[0]:
                write_whole(path, saved[0])
                os.utime(path, ns=(saved[1].st_atime_ns, saved[1].st_mtime_ns))


class Work:
    """A run's checkpoints and logs, from the moment that a command claims them."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._moved = folder, list[tuple[Path, Path]]()
        self._lists = Snapshot(*(FileList(folder, owner).path for owner in (*WORK_ENTRIES, _REPLACED)))
        self._new_folders = [folder / name for name in WORK_ENTRIES if not os.path.lexists(folder / name)]
        self.found = self._files()

    def begin(self, is_afresh: bool) -> None:
        if is_afresh:
            self._set_aside()
        for owner in WORK_ENTRIES:
            FileList(self._folder, owner).write(self._names(owner))
        (self._folder / "checkpoints").mkdir(exist_ok=True)

    def undo(self) -> None:
        moved = {source for source, _ in self._moved}
        self._remove([path for path in self._files() if path in moved or path not in self.found])
        for source, target in self._moved:
            source.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(target, source)
        tidy(self._folder, (target for _, target in self._moved))
        self._lists.restore()
        for path in self._new_folders:
            with contextlib.suppress(OSError):
                path.rmdir()

    def finish(self, *spent: Path) -> None:
        """What cannot be removed now stays listed, for the next run to remove."""
        listed = FileList(self._folder, _REPLACED)
        with contextlib.suppress(OSError):
            waiting = [self._folder / name for name in listed.names() if name.startswith(f"{_WAITING}/")]
            self._remove([*waiting, *self._files().intersection(spent)])
            listed.path.unlink(missing_ok=True)

    def _set_aside(self) -> None:
        if not self.found:
            return
        place, listed = f"{_WAITING}/{time.time_ns()}", FileList(self._folder, _REPLACED)
        listed.write(listed.names() | {f"{place}/{path.name}" for path in self.found})
        (self._folder / place).mkdir(parents=True)
        for path in self.found:
            try:
                shutil.move(path, target := self._folder / place / path.name)
            except OSError as error:
                raise locked(path, error, "try again") from None
            self._moved.append((path, target))

    def _names(self, owner: str) -> set[str]:
        return {name for name in recorded(self._folder, owner) if name.startswith(f"{owner}/")}

    def _files(self) -> set[Path]:
        return {self._folder / name for owner in WORK_ENTRIES for name in self._names(owner)}

    def _remove(self, paths: Collection[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)
        tidy(self._folder, paths)
