"""Finished pieces of work, saved as they end. A resumed run takes the same path, and finds them done."""

import contextlib
import hashlib
import math
import mmap
import os
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from tfp_salmonid.inference.runtime.file_list import FileList

Arrays = Mapping[str, np.ndarray]
_MOST_BYTES_IN_MEMORY, _RELEASE_SECONDS = 4_000_000, 0.25
# Raise this when what is saved changes its form. Older checkpoints are then not found, and their work is done again.
_FORM = b"6"


def fingerprint(*parts: object) -> str:
    digest = hashlib.sha256(_FORM)
    for part in parts:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:24]


class Checkpoints:
    """Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder, self._maps = folder, list[weakref.ref[mmap.mmap]]()
        if folder is not None:
            folder.mkdir(exist_ok=True)

    def load(self, key: str) -> Arrays | None:
        if self._folder is None:
            return None
        try:
            with (self._folder / f"{key}.npz").open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, key: str, arrays: Arrays) -> None:
        if self._folder is None:
            return
        draft, listed = self._folder / f"{key}.part", FileList(self._folder.parent, self._folder.name)
        for name in (draft.name, f"{key}.npz"):
            listed.add(f"{self._folder.name}/{name}")
        try:
            with draft.open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type]
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._folder / f"{key}.npz")
        finally:
            draft.unlink(missing_ok=True)

    def remember(self, key: str, compute: Callable[[], Arrays]) -> Arrays:
        arrays = self.load(key)
        if arrays is None:
            self.save(key, arrays := compute())
        return arrays

    def summary(self, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """As `remember`, for what the saved run will hold too."""
        return self.remember(f"summary_{key}", compute)

    def discard_summaries(self) -> None:
        if self._folder is None:
            return
        for name in FileList(self._folder.parent, self._folder.name).names():
            if name.startswith(f"{self._folder.name}/summary_"):
                (self._folder.parent / name).unlink(missing_ok=True)

    def scratch(self, shape: tuple[int, ...]) -> np.ndarray:
        """An empty float32 array. A large one lives in a nameless file, so that draws need not fit in memory."""
        size = 4 * math.prod(shape)
        if self._folder is None or size <= _MOST_BYTES_IN_MEMORY:
            return np.empty(shape, np.float32)
        # A `Run` keeps this file open, and Windows could then not clear a folder that held it.
        with tempfile.TemporaryFile(dir=self._folder.parent, prefix=".draws") as file:
            # A full disk must be an error here: in a write to the mapping it would kill the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.truncate(size)
            self._maps.append(weakref.ref(mapped := mmap.mmap(file.fileno(), size)))
            return np.ndarray(shape, np.float32, mapped)

    @contextlib.contextmanager
    def keeping_scratch_on_disk(self) -> Iterator[None]:
        """A batch system counts mapped pages as memory, so they are let go as the work proceeds. None is lost."""
        is_done = threading.Event()

        def release() -> None:
            while hasattr(mmap, "MADV_DONTNEED") and not is_done.wait(_RELEASE_SECONDS):
                for mapped in filter(None, [reference() for reference in self._maps]):
                    mapped.madvise(mmap.MADV_DONTNEED)
                    del mapped

        threading.Thread(target=release, name="salmonid scratch", daemon=True).start()
        try:
            yield
        finally:
            is_done.set()

    def joined(self, *runs: np.ndarray) -> np.ndarray:
        """Runs of draws [chain, draw, ...] as one."""
        if len(runs) == 1 and runs[0].flags.c_contiguous:
            return runs[0]
        shape = len(runs[0]), sum(run.shape[1] for run in runs), *runs[0].shape[2:]
        return np.concatenate(runs, axis=1, out=self.scratch(shape))
