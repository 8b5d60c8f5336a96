"""Reading the small files of a folder that may be damaged, or someone else's."""

import contextlib
import json
from pathlib import Path


def read_facts(path: Path) -> dict:
    """A JSON file's keys and values; none if it is missing or damaged."""
    with contextlib.suppress(ValueError, TypeError):
        return dict(json.loads(read_text(path)))
    return {}


def read_text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""
