"""What a programme's parts have in common: one table of estimates, and a page that leads to each report."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tfp_salmonid.data.files import fold
from tfp_salmonid.results.folder import replacing
from tfp_salmonid.results.tabular import read_csv, write_csv

PARTS, ENTRIES = "parts", ("index.html", "parts.csv", "estimates.csv")
_COLUMNS = ["part", "status", "folder", "summary", "terms", "max_r_hat", "min_ess", "seconds", "warnings", "problem"]
# Windows keeps these names for its devices.
_RESERVED = r"con|prn|aux|nul|com\d|lpt\d|"


class Outcome(NamedTuple):
    """A part that has "finished" takes its status from its own run."""

    status: str
    problem: str = ""


def folders(names: Sequence[str], out: Path) -> dict[str, Path]:
    """A part's name is the user's text, which must not steer the path."""
    words = {name: "_".join(re.findall(r"[^\W_]+", fold(name)))[:40] for name in names}
    times = Counter(words.values())
    for name, word in words.items():
        if times[word] > 1 or re.fullmatch(_RESERVED, word):
            words[name] = f"{word}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    return {name: out / PARTS / word for name, word in words.items()}


def write(
    out: Path, by: str, places: Mapping[str, Path], outcomes: Mapping[str, Outcome], notes: Sequence[str]
) -> pd.DataFrame:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    rows = [_row(name, folder, outcomes.get(name, Outcome("waiting"))) for name, folder in places.items()]
    pages = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"warnings": "Int64"})
    with replacing(out, ENTRIES, "index.html", "run again with --resume, which keeps the fits") as draft:
        page = pages.get_template("index.html").render(by=by, parts=rows, notes=notes)
        (draft / "index.html").write_text(page, encoding="utf-8")
        write_csv(table, draft / "parts.csv")
        # As text, so that a key such as 007 stays as it is.
        found = {row["part"]: read_csv(out / row["folder"] / "estimates.csv", True) for row in rows if row["folder"]}
        if found:
            write_csv(_gathered(found), draft / "estimates.csv")
    return table


def _gathered(estimates: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(estimates, names=["part"]).reset_index(level=0)
    last = list(next(iter(estimates.values())).loc[:, "mean":])
    numbers = {name: table[name].astype(float) for name in ("mean", "sd", "lower", "upper", "ess", "r_hat")}
    return table.assign(**numbers)[[*(name for name in table if name not in last), *last]]


def _row(name: str, folder: Path, outcome: Outcome) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(_COLUMNS) | {"part": name, "folder": "", "summary": "", "terms": ""}
    if outcome.status != "finished":
        return row | outcome._asdict() | {"method": None}
    info = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    row |= {key: info[key] for key in ("status", "method", "max_r_hat", "min_ess", "seconds")}
    return row | {
        "folder": f"{PARTS}/{folder.name}",
        "summary": "; ".join(info["summary"][:2]),
        "terms": (info["screening"] or {}).get("recommended", ""),
        "warnings": len(info["warnings"]),
        "problem": " ".join(f"DIAGNOSTICS FAILED: {failure}" for failure in info["failures"]),
    }
