"""posterior.nc, written so that HDF5 never meets an error. After one it crashes the process as it closes the file."""

import io
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

# HDF5 reads its own records back, and they are small. It does not read the draws.
_LARGEST_RECORD = 1 << 17


def write_netcdf(tree: "xr.DataTree", path: Path) -> None:
    # Ctrl-C would be an error too, but it reaches only the main thread.
    with path.open("w+b", 0) as file, ThreadPoolExecutor(1) as thread:
        failure = thread.submit(_dump, tree, shielded := _Shielded(file)).exception()
    if error := shielded.error or failure:
        raise error


def _dump(tree: "xr.DataTree", file: io.RawIOBase) -> None:
    """As `DataTree.to_netcdf`, which takes an open file only in the latest versions of xarray."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    with h5netcdf.File(file, "w") as root:
        for node in tree.subtree:
            group = root if node.is_root else root.create_group(node.path)
            node.to_dataset(inherit=False).dump_to_store(H5NetCDFStore(group, mode="w"))


class _Shielded(io.RawIOBase):
    """A file whose writes all seem to succeed. From the first that fails, records are held in memory instead."""

    def __init__(self, file: io.FileIO) -> None:
        self.error: OSError | None = None
        self._file, self._position, self._size = file, 0, 0
        self._held: list[tuple[int, bytes]] = []

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def write(self, buffer: Any) -> int:
        content, done = memoryview(buffer).cast("B"), 0
        try:
            self._file.seek(self._position)
            while not self.error and done < len(content):
                done += self._file.write(content[done:])
        except OSError as error:
            self.error = self.error or error
        if self.error and len(content) <= _LARGEST_RECORD:
            self._held.append((self._position, bytes(content)))
        self._size = max(self._size, self.seek(len(content), os.SEEK_CUR))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start = self._file.seek(self._position)
        size = max(min(len(buffer), self._size - start), 0)
        content = bytearray(self._file.read(size).ljust(size, b"\0"))
        for position, record in self._held:
            first, last = max(start, position), min(start + size, position + len(record))
            if first < last:
                content[first - start : last - start] = record[first - position : last - position]
        memoryview(buffer).cast("B")[:size] = content
        self._position += size
        return size

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        try:
            self._file.truncate(self._size)
        except OSError as error:
            self.error = self.error or error
        return self._size
