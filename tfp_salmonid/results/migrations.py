"""The folders of earlier releases, as the present one would have them. A folder itself is never changed."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from tfp_salmonid.config import Data
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.formulas.parse import labels_in, parse_formula
from tfp_salmonid.results.facts import read_facts, read_text

# By model: for each option that a run of format 1 may not name, the value that gives the model as it was fitted.
_PASSES = {"capture_decline": False, "decline_shape": 1.0, "effort_exponent": 1.0}
_AGES = _PASSES | {"plus_group_ages": 1, "growth_by_age": False, "varying_spread": False, "species": None}
_AGES |= {"reach_share": False, "fry_missed": False, "smolt_age": None, "ageing_error": 0.0}
_OPTIONS: dict[str, dict[str, Any]] = {
    "cohort": _AGES,
    "integrated": _AGES | {"estimate_maturity": False},
    "removal": _PASSES | {"capture_from_catch": True},
    "tagging": {"links": "all", "mark_interval_unit": "years", "series_sd_floor": False},
    "length_at_age": {"adjust_for_date": False},
    "biphasic": {"shared_reading_error": False, "lake_curve": "von_bertalanffy"},
}
_FIGURE = r"report_figures/\d\d_[a-z0-9_]*\.png"
_WORK = {
    "checkpoints": r"checkpoints/(([a-z_\d]+_[0-9a-f]{24}|competitors)\.(npz|part)|pending/run\.json)",
    "tensorboard": r"tensorboard/events\.out\.tfevents\.\d+\.\d+",
}


def migrated(info: dict[str, Any]) -> dict[str, Any]:
    """`format_version` stays that of the folder."""
    given, windows = info["config"], info["config"].get("covariates", {})
    windows = {name: {"gaps": "scaled"} | window for name, window in windows.items()}
    config, info = {"impute": False} | given | {"covariates": windows}, {"added_terms": {}} | info
    if info["format_version"] > 1:
        return info | {"config": config}
    options = _OPTIONS.get(info.get("based_on") or info["model"], {}) | info["options"]
    if "emergence_length_mm" in options:
        options["estimate_fry_length"] = "emergence_length" in info["priors"]
    formulas = {name: as_written(name, fitted, given) for name, fitted in info["formulas"].items()}
    return info | {
        "given_config": given,
        "config": config | {"options": options, "formulas": formulas},
        "options": options,
        "guard": [],
    }


def as_written(rate: str, fitted: str, config: dict[str, Any], keeps_candidates: bool = False) -> str:
    """From the labels of the terms that were fitted to a formula, by default less those under [screen]."""
    screen = config.get("screen", {}).get(rate, [])
    candidates = {term.label for text in screen for term in parse_formula(text, rate)}
    kept = (label for label in labels_in(fitted) if keeps_candidates or label not in candidates)
    formula = " + ".join(re.sub(r"^\((?!1 \|)", "(0 + ", label) for label in kept)
    quoted = re.findall(r"`([^`]+)`", " ".join([config.get("formulas", {}).get(rate, ""), *screen]))
    names = sorted((re.escape(" ".join(name.split())) for name in quoted), key=len, reverse=True)
    return re.sub(rf"(?<!\w)({'|'.join(names)})(?!\w)", r"`\1`", formula, flags=re.IGNORECASE) if names else formula


def migrated_tables(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    changes = tables.get("effect_changes")
    if changes is None or "median" in changes:
        return tables
    return tables | {"effect_changes": changes.assign(median=changes["mean"])}


def migrated_inputs(info: dict[str, Any], inputs: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The biphasic model's yearly table once included what [covariates] declares."""
    if (info.get("based_on") or info["model"]) != "biphasic" or "covariates" not in inputs:
        return inputs
    declared = [fold(name) for name in info["config"].get("covariates", {})]
    return inputs | {"covariates": inputs["covariates"].drop(columns=declared, errors="ignore")}


def migrated_programme(record: dict[str, Any], folders: Iterable[Path]) -> dict[str, Any]:
    """A programme.json that lists no folders took that of every part."""
    return {"folders": [folder.name for folder in folders] if record else []} | record


def unlisted(folder: Path, owner: str, wanted: Collection[str] = ()) -> set[str]:
    """The files that we wrote in a folder that has no list of them.

    Each is vouched for by what a file says. `wanted` names settle those that no file speaks of.
    """
    if owner in _WORK:
        names = (path.relative_to(folder).as_posix() for path in folder.glob(f"{owner}/**/*"))
        return {name for name in names if re.fullmatch(_WORK[owner], name)}
    if owner == "run.json":
        return _of_run(folder, wanted)
    if owner == "truth.csv":
        config = read_text(folder / "config.toml")
        tables = {f"{kind}.csv" for kind in Data.model_fields if f'"{kind}.csv"' in config}
        return (
            {owner, "config.toml", "fish.csv", *tables} if read_text(folder / owner).startswith("quantity,") else set()
        )
    facts, stem = read_facts(folder / owner), Path(owner).stem
    if owner == "programme.json":
        return {owner, "index.html", "parts.csv", "estimates.csv"} if {"by", "command"} <= facts.keys() else set()
    return {owner, f"{stem}.csv", f"{stem}_summary.csv", f"{stem}.png"} if "tfp-salmonid" in facts else set()


def _of_run(folder: Path, wanted: Collection[str]) -> set[str]:
    info, page, names = read_facts(folder / "run.json"), read_text(folder / "report.html"), set[str]()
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
