"""Whole fits of large programmes, by HMC with no cache: python benchmarks/programmes.py [NAME...]"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from common import FIELD_DATA, SALMONID, measure, verdict


def counts(work: Path, sites: int, surveys: int) -> None:
    """Made without the package: a few sites have most of the surveys, half are of one pass, and some catch nothing."""
    rng = np.random.default_rng(1)
    chance = np.repeat(rng.gamma(0.8, size=sites), 30)
    first = np.arange(sites) * 30 + rng.integers(30, size=sites)
    chance[first] = 0
    cells = np.append(first, rng.choice(len(chance), surveys - sites, replace=False, p=chance / chance.sum()))
    site, year = np.divmod(np.sort(cells), 30)
    area, passes = rng.lognormal(np.log(200), 0.4, sites)[site].round(), rng.choice([1, 1, 1, 2, 3, 3], surveys)
    density = np.exp(np.log(0.15) + rng.normal(0, 1.3, sites)[site] + rng.normal(0, 0.65, surveys)).clip(max=20)
    capture = 1 / (1 + np.exp(-0.5 - rng.normal(0, 0.4, sites)[site] - rng.normal(0, 0.35, surveys)))
    table = pd.DataFrame({"site": [f"S{n:04}" for n in site], "date": [f"{1990 + n}-08-15" for n in year]})
    left = present = rng.poisson(density * area)
    for number in (1, 2, 3):
        catch = rng.binomial(left, capture)
        table[f"pass{number}"], left = pd.Series(catch, dtype="Int64").where(passes >= number), left - catch
    table.assign(passes=passes, area_m2=area).to_csv(work / "counts.csv", index=False)
    table[["site", "date"]].assign(quantity="abundance", truth=present).to_csv(work / "truth.csv", index=False)
    data = {"fish": {"path": "counts.csv", "pass_columns": ["pass1", "pass2", "pass3"]}, "surveys": "counts.csv"}
    (work / "config.toml").write_text(tomli_w.dumps({"model": "removal", "data": data}))


def lengths(work: Path) -> None:
    """530 three-pass surveys at 436 sites, made without the package. Sites differ in their trout's size and ages."""
    rng, fish = np.random.default_rng(1), []
    site = np.append(np.arange(436), rng.integers(60, size=94))
    surveys = pd.DataFrame({"site": [f"S{n:03}" for n in site], "passes": 3})
    surveys["date"] = [f"{2000 + n}-08-15" for n in surveys.groupby("site").cumcount() + site % 10]
    surveys["area_m2"] = rng.lognormal(np.log(130), 0.4, 436)[site].round()
    density = np.exp(rng.normal(np.log([0.25, 0.1, 0.03, 0.01]), 0.7, (436, 4)) + rng.normal(0, 0.8, (436, 1)))
    size, capture, present = rng.lognormal(0, 0.1, 436), rng.normal(0.3, 0.3, 436), []
    for s, survey in zip(site, surveys.itertuples(), strict=True):
        number = rng.poisson(survey.area_m2 * density[s] * rng.lognormal(0, 0.4, 4))
        length = rng.lognormal(np.log(np.repeat([60, 115, 160, 205], number) * size[s]), 0.1).round()
        caught_on = rng.geometric(1 / (1 + np.exp(-capture[s] - rng.normal(0, 0.3) - 0.005 * (length - 100))))
        rows = pd.DataFrame({"site": survey.site, "date": survey.date, "pass": caught_on, "length_mm": length})
        fish.append(rows[caught_on <= 3])
        present.append(number.sum())
    pd.concat(fish).to_csv(work / "fish.csv", index=False)
    surveys.to_csv(work / "surveys.csv", index=False)
    surveys[["site", "date"]].assign(quantity="abundance", truth=present).to_csv(work / "truth.csv", index=False)
    data = {"fish": "fish.csv", "surveys": "surveys.csv"}
    (work / "config.toml").write_text(tomli_w.dumps({"model": "removal", "data": data}))


def tags(work: Path, links: list[list[str]] | str) -> None:
    """About 8,000 captures at 20 sites, twice a year for eight years, of fish whose ages are not known."""
    plan = {"sites": 20, "years": 8, "seasons": 2, "fish": 4300, "truth": {"typical_movement": 0.02}}
    plan["truth"] |= {"typical_survival": 0.65, "typical_capture": 0.5, "typical_growth": 8}
    formulas = {"survival": "1 + season + length + (1 | season:site)", "growth": "1 + season + (1 | occasion:site)"}
    config = {"model": "tagging", "options": {"links": links}, "formulas": formulas, "simulate": plan}
    (work / "plan.toml").write_text(tomli_w.dumps(config))
    made = measure(*SALMONID, "simulate", work / "plan.toml", "--out", work / "made", "--seed", 1)
    assert made.status == 0, made.output
    pd.read_csv(work / "made" / "fish.csv")[["tag", "site", "date", "length_mm"]].to_csv(work / "fish.csv", index=False)
    (work / "config.toml").write_text('model = "tagging"\ndata.fish = "fish.csv"')


def burrishoole(work: Path) -> None:
    files = sorted((FIELD_DATA / "burrishoole").glob("*.csv"))
    measure(*SALMONID, "init", "cohort", *files, "--out", work / "config.toml")


_PONDS = [["S01", "S02"], ["S07", "S15"], ["S17", "S18"], ["S18", "S19"]]
# Each with its limit: in CPU times of `salmonid demo` at the first release, or else in seconds.
PROGRAMMES = {
    "lengths": (lengths, 3, None),
    "ponds": (lambda work: tags(work, _PONDS), 3, None),
    "reaches": (lambda work: tags(work, "auto"), 3, None),
    "burrishoole": (burrishoole, 5, None),
    "national": (lambda work: counts(work, 3000, 20_000), None, 1200),
    "largest": (lambda work: counts(work, 5000, 50_000), None, 3000),
}


def main(name: str, work: Path) -> bool:
    write, demos, seconds = PROGRAMMES[name]
    work.mkdir(parents=True, exist_ok=True)
    write(work)
    run = measure(*SALMONID, "fit", work / "config.toml", "--out", work / "run", "--overwrite")
    if run.status not in (0, 3):
        return verdict(name, run.output[-2000:], False, "it runs")
    info = json.loads((work / "run" / "run.json").read_text())
    print(info["summary"][:2], {key: info[key] for key in ("stages", "draws", "max_r_hat", "min_ess")})
    if (work / "truth.csv").exists():
        both = pd.read_csv(work / "truth.csv").merge(pd.read_csv(work / "run" / "estimates.csv", low_memory=False))
        print(f"95% intervals hold {both['truth'].between(both['lower'], both['upper']).mean():.1%} of abundances")
    figure = f"{run}, {run.cpu_seconds:.0f} CPU s"
    if seconds:
        return verdict(
            name, figure, not run.status and run.seconds < seconds and run.gigabytes < 4, f"{seconds} s, 4 GB"
        )
    limit = demos * float(os.environ.get("SALMONID_DEMO_SECONDS", 79))
    return verdict(name, figure, not run.status and run.cpu_seconds < limit, f"{limit:.0f} CPU s")


if __name__ == "__main__":
    os.environ["SALMONID_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("KEEP", temporary))
        sys.exit(not all([main(name, folder / name) for name in sys.argv[1:] or PROGRAMMES]))
