"""What a programme's parts have in common: one table of estimates, and a page that leads to each report."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from tfp_salmonid.data.io.files import fold
from tfp_salmonid.results.folder import PROGRAMME, RUN, replacing
from tfp_salmonid.results.tabular import read_csv, write_csv

_ESTIMATES = "estimates.csv"
PARTS, ENTRIES = "parts", ("index.html", "parts.csv", _ESTIMATES)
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
) -> None:
    """The estimates of an earlier command stay until every part has ended, and some have new ones."""
    from tfp_salmonid.report.templates import filled

    rows = _rows(places, outcomes)
    is_whole = len(outcomes) == len(places) and any(row["folder"] for row in rows)
    is_kept = not is_whole and (out / _ESTIMATES).exists()
    entries = [name for name in ENTRIES if name != _ESTIMATES or not is_kept]
    with replacing(out, entries, PROGRAMME, "run again with --resume, which keeps the fits") as draft:
        page = filled("index.html", by=by, parts=rows, notes=notes, has_earlier_estimates=is_kept)
        (draft / "index.html").write_text(page, encoding="utf-8")
        write_csv(parts_table(places, outcomes), draft / "parts.csv")
        # As text, so that a key such as 007 stays as it is.
        found = {row["part"]: read_csv(out / row["folder"] / _ESTIMATES, True) for row in rows if row["folder"]}
        if found and not is_kept:
            write_csv(_gathered(found), draft / _ESTIMATES)


def parts_table(places: Mapping[str, Path], outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    return pd.DataFrame(_rows(places, outcomes), columns=_COLUMNS).astype({"warnings": "Int64"})


def _rows(places: Mapping[str, Path], outcomes: Mapping[str, Outcome]) -> list[dict[str, Any]]:
    return [_row(name, folder, outcomes.get(name, Outcome("waiting"))) for name, folder in places.items()]


def _gathered(estimates: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(estimates, names=["part"]).reset_index(level=0)
    last = list(next(iter(estimates.values())).loc[:, "mean":])
    numbers = {name: table[name].astype(float) for name in ("mean", "sd", "lower", "upper", "ess", "r_hat")}
    return table.assign(**numbers)[[*(name for name in table if name not in last), *last]]


def _row(name: str, folder: Path, outcome: Outcome) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(_COLUMNS) | {"part": name, "folder": "", "summary": "", "terms": ""}
    if outcome.status != "finished":
        return row | outcome._asdict() | {"method": None, "trend": ""}
    info = json.loads((folder / RUN).read_text(encoding="utf-8"))
    row |= {key: info[key] for key in ("status", "method", "max_r_hat", "min_ess", "seconds")}
    return row | {
        "folder": f"{PARTS}/{folder.name}",
        "summary": "; ".join(info["summary"][:2]),
        "terms": (info["screening"] or {}).get("recommended", ""),
        "trend": read_csv(folder / "tables" / "status.csv")["text"].iloc[0] if "status" in info["tables"] else "",
        "warnings": len(info["warnings"]),
        "problem": " ".join(f"DIAGNOSTICS FAILED: {failure}" for failure in info["failures"]),
    }
