"""The files that we wrote in a folder that has no list of them, as an earlier release's has not."""

import contextlib
import json
import re
from collections.abc import Collection
from pathlib import Path

from tfp_salmonid.config import Data

_FIGURE = r"report_figures/\d\d_[a-z0-9_]*\.png"
_WORK = {
    "checkpoints": r"checkpoints/(([a-z_\d]+_[0-9a-f]{24}|competitors)\.(npz|part)|pending/run\.json)",
    "tensorboard": r"tensorboard/events\.out\.tfevents\.\d+\.\d+",
}


def unlisted(folder: Path, owner: str, wanted: Collection[str] = ()) -> set[str]:
    """Each is vouched for by what a file says. `wanted` names settle those that no file speaks of."""
    if owner in _WORK:
        names = (path.relative_to(folder).as_posix() for path in folder.glob(f"{owner}/**/*"))
        return {name for name in names if re.fullmatch(_WORK[owner], name)}
    if owner == "run.json":
        return _of_run(folder, wanted)
    if owner == "truth.csv":
        config = _text(folder / "config.toml")
        tables = {f"{kind}.csv" for kind in Data.model_fields if f'"{kind}.csv"' in config}
        return {owner, "config.toml", "fish.csv", *tables} if _text(folder / owner).startswith("quantity,") else set()
    facts, stem = read_facts(folder / owner), Path(owner).stem
    if owner == "programme.json":
        return {owner, "index.html", "parts.csv", "estimates.csv"} if {"by", "command"} <= facts.keys() else set()
    return {owner, f"{stem}.csv", f"{stem}_summary.csv", f"{stem}.png"} if "tfp-salmonid" in facts else set()


def _of_run(folder: Path, wanted: Collection[str]) -> set[str]:
    info, page, names = read_facts(folder / "run.json"), _text(folder / "report.html"), set[str]()
    if '<p class="caption">tfp-salmonid ' in page:
        names |= {"report.html", *re.findall(f"<code>({_FIGURE})</code>", page)}
    if not {"format_version", "versions"} <= info.keys():
        return names
    if "tables" not in info:
        return names | {"run.json"}
    names |= {"run.json", "posterior.nc", "estimates.csv", "report.html"}
    names |= {name for name in wanted if re.fullmatch(_FIGURE, name)}
    names |= {name for name, key in (("screen.csv", "screening"), ("results.xlsx", "workbook")) if info.get(key)}
    names |= {f"tables/{name}.csv" for name in info["tables"] if re.fullmatch(r"\w+", name)}
    # Some inputs are worked out from the fish or from the air's temperatures.
    kinds = {*info.get("inputs", ()), "covariates" if info.get("model") == "biphasic" else "surveys"}
    kinds |= {"environment"} if "air" in kinds else set()
    names |= {f"inputs/{kind}.csv" for kind in Data.model_fields if kind in kinds}
    if info.get("simulated"):
        names |= {f"simulated/{name}" for name in unlisted(folder / "simulated", "truth.csv")}
    return names


def read_facts(path: Path) -> dict:
    """A JSON file's keys and values; none if it is missing or damaged."""
    with contextlib.suppress(ValueError, TypeError):
        return dict(json.loads(_text(path)))
    return {}


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(encoding="utf-8", errors="replace")
    return ""
