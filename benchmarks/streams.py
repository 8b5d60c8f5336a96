"""Whole default fits of real studies, with no compile cache: python benchmarks/streams.py [NAME...] [--beside DIR]

DIR is a checkout of another release, which is given the same configs. A name is MODEL_DATA, or `demo`.
"""

import argparse
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import ages
import pandas as pd
import tomli_w
from common import FIELD_DATA, ROOT, SALMONID, measure
from real_fish import read, shipped


def slovenia(model: str, site: str, months: list[int], work: Path) -> dict:
    """Without ages. Only the integrated model has a use for tags."""
    fish = read("slovenia/fish.csv").query("site == @site and month in @months").drop(columns=["age", "year", "month"])
    fish.drop(columns=["tag"] if model == "cohort" else []).to_csv(work / "fish.csv", index=False)
    data = {"fish": "fish.csv", "environment": str(FIELD_DATA / "slovenia" / "environment.csv")}
    return {"model": model, "data": data, "options": {"min_tag_length_mm": 115} if model == "integrated" else {}}


def susquehanna(work: Path) -> dict:
    folder = FIELD_DATA / "rivers" / "west_susquehanna"
    pd.read_csv(folder / "fish.csv").query("species == 'brook trout'").drop(columns="stage").to_csv(
        work / "fish.csv", index=False
    )
    data = {"fish": "fish.csv", "surveys": str(folder / "surveys.csv")}
    return {"model": "removal", "data": data, "options": {"class_width_mm": 25}}


def westbrook(model: str, species: str, years: tuple[int, int], **where: object) -> dict:
    folder, site = FIELD_DATA / "westbrook", {"site": "river"}
    where |= {"species": species, "year": {"min": years[0], "max": years[1]}}
    data = {
        "fish": {"path": str(folder / "captures.csv"), "columns": site, "where": where},
        "surveys": {"path": str(folder / "occasions.csv"), "columns": site | {"date": "median_date"}},
        "environment": {"path": str(folder / "environment.csv"), "columns": site},
    }
    return {"model": model, "data": data}


_FACTS = "sampler", "draws", "thinning", "min_ess", "max_r_hat", "divergences", "remedies"
_SLOVENIA = {"trebuscica": [9], "upper_idrijca": [9], "lipovscek": [9]}
STUDIES = {
    **{f"cohort_{site}": lambda work, site=site: slovenia("cohort", site, [9], work) for site in _SLOVENIA},
    "cohort_twice_a_year": lambda work: slovenia("cohort", "upper_idrijca", [6, 9], work),
    "cohort_westbrook": lambda work: shipped("westbrook"),
    "cohort_mack_creek": lambda work: shipped("mack_creek", "options"),
    **{f"integrated_{site}": lambda work, site=site: slovenia("integrated", site, [6, 9], work) for site in _SLOVENIA},
    "cohort_brown_trout": lambda _: westbrook(
        "cohort", "bnt", (2002, 2014), river="west brook", area="inside", season=3
    ),
    "cohort_obear": lambda _: westbrook("cohort", "bkt", (2003, 2014), river="wb obear", season=[2, 3]),
    "integrated_obear": lambda _: westbrook("integrated", "bkt", (2005, 2012), river="wb obear", season=[2, 3]),
    "removal_susquehanna": susquehanna,
    "tagging_brown_trout": lambda _: westbrook("tagging", "bnt", (2009, 2011)),
    "tagging_myvatn": lambda work: {"model": "tagging", "data": {"fish": str(FIELD_DATA / "myvatn" / "fish.csv")}},
    "length_at_age_westbrook": lambda work: shipped("length_at_age_westbrook", "options"),
    "biphasic_hunder": lambda work: shipped("biphasic_hunder", "options", "formulas"),
    "tagging_westbrook": lambda work: shipped("tagging_westbrook", "options"),
}


def config_of(name: str, work: Path) -> Path:
    work.mkdir(parents=True, exist_ok=True)
    (path := work / "config.toml").write_text(tomli_w.dumps(STUDIES[name](work)))
    return path


def timed(name: str, release: Path, work: Path, seed: int) -> float:
    out = work / f"run_{release.name}"
    command = ("demo",) if name == "demo" else ("fit", work / "config.toml")
    run = measure(*SALMONID, *command, "--out", out, "--seed", seed, "--overwrite", cwd=release)
    print(f"{name}, {release.name}: {run.cpu_seconds:.0f} CPU s, {run}")
    for forecast in re.findall("Expect about .*", run.output):
        print("  ", forecast)
    if run.status not in (0, 3):
        print(run.output[-1000:], flush=True)
        return float("nan")
    info = json.loads((out / "run.json").read_text())
    facts = {key: info.get(key) for key in _FACTS}
    stages = [f"{stage} {spent['wall_seconds']:.0f} s" for stage, spent in info.get("stages", {}).items()]
    print("  ", facts, ", ".join(stages), *info["failures"], flush=True)
    if (stream := name.removeprefix("cohort_")) in ages.REAL:
        rows = ages.against(pd.read_csv(out / "estimates.csv").fillna({"remark": ""}), ages.study_of(stream, 0)[2])
        print("   mm from the aged fish, by age:", rows.groupby("age")["off"].mean().round(1).to_dict(), flush=True)
    return run.cpu_seconds


def main(names: list[str], beside: Path | None, folder: Path, seed: int) -> None:
    for name in names:
        (work := folder / name).mkdir(parents=True, exist_ok=True)
        if name != "demo":
            config_of(name, work)
        ours = timed(name, ROOT, work, seed)
        if beside:
            print(f"{name}: {timed(name, beside.resolve(), work, seed) / ours:.1f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*STUDIES, "demo"])
    parser.add_argument("--beside", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the runs")
    given = parser.parse_args()
    os.environ["SALMONID_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(main(given.names, given.beside, (given.keep or Path(temporary)).resolve(), given.seed))
