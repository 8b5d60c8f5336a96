"""The integrated model on real streams, with tags and without ages: python benchmarks/integrated_field.py [STREAM...]

Each is a whole `salmonid fit` with no cache. With KEEP set to a folder, the runs stay there and are used again.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from ages import adult_ratio, against
from common import FIELD_DATA, SALMONID, measure, shipped_config, verdict
from scipy import optimize, special

SLOVENIA = ("trebuscica", "upper_idrijca", "lipovscek")
TAGGED_FROM_MM = 115


def plain_cjs(fish: pd.DataFrame) -> float:
    """One survival and one capture probability, for September's tagged fish from the year in which they are 2."""
    adults = fish[(fish["age"] >= 2) & (fish["length_mm"] >= TAGGED_FROM_MM) & fish["tag"].str.contains(r"\d")]
    years = adults.drop_duplicates(["tag", "year"]).groupby("tag")["year"].agg(["min", "max", "size"])
    span, again, left = years["max"] - years["min"], years["size"] - 1, fish["year"].max() - years["max"]

    def deviance(logits: np.ndarray) -> float:
        (survival, capture), never = special.expit(logits), [1.0]
        for _ in range(left.max()):
            never.append(1 - survival + survival * (1 - capture) * never[-1])
        seen = span * np.log(survival) + again * np.log(capture) + (span - again) * np.log1p(-capture)
        return -np.sum(seen + np.log(never)[left])

    return special.expit(optimize.minimize(deviance, [0.0, 1.0]).x[0])


def fitted(config: Path, folder: Path, seconds: float) -> bool:
    if (folder / "posterior.nc").exists():
        return True
    run = measure(*SALMONID, "fit", config, "--out", folder, "--overwrite")
    assert run.status in (0, 3), run.output
    info = json.loads((folder / "run.json").read_text())
    print({key: info[key] for key in ("stages", "draws", "max_r_hat", "min_ess", "divergences", "remedies")})
    print(*info["failures"], *info["warnings"], sep="\n")
    figure = f"{run}, {run.cpu_seconds:.0f} CPU s on {len(os.sched_getaffinity(0))} cores"
    return verdict(folder.name, figure, not run.status and run.seconds < seconds and run.gigabytes < 4, f"{seconds} s")


def lengths(estimates: pd.DataFrame, aged: pd.DataFrame, name: str) -> bool:
    rows = against(estimates, aged).assign(bias=lambda rows: rows["mean"] - rows["known"])
    table = rows.groupby("age")[["off", "bias", "agrees", "resolved"]].mean()
    print(table.round(2).to_string())
    return verdict(f"{name}, worst mean error in length", f"{table['off'].max():.1f} mm", table["off"].max() <= 8, "8")


def slovenia(name: str, work: Path) -> bool:
    fish = pd.read_csv(FIELD_DATA / "slovenia" / "fish.csv", dtype={"tag": str}).query("site == @name")
    fish.drop(columns="age").to_csv(work / f"{name}.csv", index=False)
    data = {"fish": f"{name}.csv", "environment": str(FIELD_DATA / "slovenia" / "environment.csv")}
    config = {"model": "integrated", "data": data, "options": {"min_tag_length_mm": TAGGED_FROM_MM}}
    (work / f"{name}.toml").write_text(tomli_w.dumps(config))
    met = [fitted(work / f"{name}.toml", work / name, 180)]
    estimates, aged = pd.read_csv(work / name / "estimates.csv").fillna({"remark": ""}), fish.query("month == 9")
    met.append(lengths(estimates, aged, name))
    known = {"adult_survival": (plain_cjs(aged), 0.06), "adult_apparent_survival": (adult_ratio(aged), 0.08)}
    for quantity, (value, limit) in known.items():
        row = estimates[estimates["quantity"] == quantity].iloc[0]
        figure = f"{row['mean']:.3f} ({row['lower']:.3f} to {row['upper']:.3f}) against {value:.3f}"
        met.append(verdict(f"{name}, {quantity}", figure, abs(row["mean"] - value) <= limit, f"within {limit}"))
    return all(met)


def westbrook(work: Path) -> bool:
    met = fitted(shipped_config("integrated_westbrook", work), work / "westbrook", 1800)
    fish = pd.read_csv(FIELD_DATA / "westbrook" / "captures.csv", low_memory=False)
    fish = fish.query("species == 'bkt' and season == 3 and 2002 <= year <= 2014 and area in ('inside', 'trib')")
    estimates = pd.read_csv(work / "westbrook" / "estimates.csv", low_memory=False).fillna({"remark": ""})
    autumn = estimates.query("quantity == 'survey_mean_length' and season == 3")
    autumn = autumn.assign(quantity="mean_length", year=autumn["date"].str[:4].astype(int))
    aged = fish.assign(site=fish["river"], age=(fish["year"] - fish["cohort"]).where(lambda age: age >= 0))
    lengths(autumn, aged, "westbrook in autumn")
    return met


if __name__ == "__main__":
    os.environ["SALMONID_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as temporary:
        kept = Path(os.environ.get("KEEP", temporary))
        kept.mkdir(exist_ok=True)
        names = sys.argv[1:] or [*SLOVENIA, "westbrook"]
        sys.exit(not all([westbrook(kept) if name == "westbrook" else slovenia(name, kept) for name in names]))
