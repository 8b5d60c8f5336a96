"""Traces and XLA's compiled programs, kept on disk so that a second run of a model need not make them again."""

import contextlib
import hashlib
import os
import platform
import uuid
from importlib.metadata import distributions
from pathlib import Path

_FLAG = "--tf_xla_persistent_cache_directory"
_MOST_BYTES, _NAME_LENGTH = 500_000_000, 16
# An entry holds a key, the program and its compiled form, each after its length.
_FIELDS, _LENGTH_DELIMITED = 3, 2
# The one folder in use, once `enable` has found it.
_folders: list[Path] = []


def enable() -> None:
    """Call before TensorFlow is imported. Without a private folder that can be written, there is no cache."""
    chosen, flags = os.environ.get("SALMONID_CACHE", ""), os.environ.get("TF_XLA_FLAGS", "")
    if chosen == "off" or _FLAG in flags or platform.system() != "Linux":
        return
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tfp-salmonid")
        # Programs hold machine code, and machines with different processors may share a home folder.
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        machine = [line for line in lines if line.startswith(("flags", "Features", "model name"))][:2]
        key = repr((machine, _tensorflows(), _gpus(), os.environ.get("XLA_FLAGS")))
        folder = root.absolute() / hashlib.sha256(key.encode()).hexdigest()[:_NAME_LENGTH]
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status, room = folder.stat(), os.statvfs(folder)
        is_private = status.st_uid == os.getuid() and not status.st_mode & 0o022
        has_room = room.f_bavail * room.f_frsize > _MOST_BYTES and os.access(folder, os.W_OK)
        if is_private and has_room and len(str(folder).split()) == 1:
            _prune(folder)
            _folders[:] = [folder]
            os.environ["TF_XLA_FLAGS"] = f"{flags} {_FLAG}={folder}".strip()


def read_trace(key: str) -> bytes | None:
    """A file starts with a hash of its key and of the rest, so that a damaged or misnamed one is passed over."""
    for folder in _folders:
        with contextlib.suppress(OSError):
            whole = (folder / f"trace_{key}").read_bytes()
            return whole[32:] if whole[:32] == _digest(key, whole[32:]) else None
    return None


def write_trace(key: str, content: bytes) -> None:
    for folder in _folders:
        with contextlib.suppress(OSError):
            (draft := folder / f"trace_{uuid.uuid4().hex}").write_bytes(_digest(key, content) + content)
            draft.replace(folder / f"trace_{key}")


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _prune(folder: Path) -> None:
    """The limit holds for `folder` and those beside it together, which other machines and versions have left."""
    kept, found = 0, dict[Path, os.stat_result]()
    for pattern in ("xla_compile_cache*", "trace_*"):
        for path in folder.parent.glob(f"{'[0-9a-f]' * _NAME_LENGTH}/{pattern}"):
            # Another process may be pruning too.
            with contextlib.suppress(OSError):
                found[path] = path.stat()
    for path, status in sorted(found.items(), key=lambda item: -item[1].st_mtime):
        kept += status.st_size
        is_program = path.parent == folder and path.name.startswith("xla")
        if is_program and not _is_whole(path, status.st_size):
            path.unlink(missing_ok=True)
        elif kept > _MOST_BYTES and status.st_uid == os.getuid():
            with contextlib.suppress(OSError):
                path.unlink()


def _is_whole(path: Path, size: int) -> bool:
    """TensorFlow stops at a file that was cut short. In a whole one, the last protobuf field ends with the file."""
    with path.open("rb", 64) as file:

        def varint() -> int:
            value = 0
            for shift in range(0, 70, 7):
                (byte,) = file.read(1)
                value |= (byte & 0x7F) << shift
                if byte < 0x80:
                    break
            return value

        fields = 0
        try:
            while file.tell() < size and varint() & 7 == _LENGTH_DELIMITED:
                fields, _ = fields + 1, file.seek(min(varint(), size + 1), os.SEEK_CUR)
        except ValueError:
            return False
        return file.tell() == size and fields >= _FIELDS


def _tensorflows() -> list[tuple[str, str]]:
    """It may be installed under any of these names."""
    names = "tensorflow", "tensorflow-cpu", "tensorflow-tpu", "tf-nightly"
    return [(name, found.version) for name in names for found in distributions(name=name)]


def _gpus() -> list[str]:
    """NVIDIA's driver and the models of its cards, which a program for a GPU depends on."""
    driver = Path("/proc/driver/nvidia")
    files = [*driver.glob("version"), *sorted(driver.glob("gpus/*/information"))]
    return [*(file.read_text().partition("\n")[0] for file in files), os.environ.get("CUDA_VISIBLE_DEVICES", "")]
