"""The cohort model against fish of known age: python benchmarks/ages.py [STREAM...] [--aged SHARE] [--advi]

A stream is a real one, or one of those in unruly_fish.py, of which --studies are simulated.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import unruly_fish
from common import verdict
from real_fish import read, shipped

import tfp_salmonid

REAL = ("trebuscica", "upper_idrijca", "lipovscek", "westbrook")
# These were fished before their fry could be caught.
EARLY = ("upper_idrijca_june", "lipovscek_june", "westbrook_spring")
# A survey's aged fish are compared with the model where there are this many of an age.
FEWEST = 10


def study_of(name: str, seed: int) -> tuple[dict, dict[str, pd.DataFrame], pd.DataFrame]:
    """A config, tables with no ages, and the fish with theirs."""
    if name in unruly_fish.LIVES:
        return {"model": "cohort"}, *unruly_fish.stream(name, seed)
    if name == "westbrook_spring":
        fish = read("westbrook/captures.csv").query("species == 'bkt' and season == 1 and river == 'west brook'")
        fish = fish[(fish["area"] == "inside") & fish["pass"].notna() & (fish["year"] >= 2002)]
        config = shipped("westbrook")
        config["data"]["fish"]["where"] = {"season": 1, "river": "west brook", "year": {"min": 2002}}
        return config, {"fish": fish}, fish.assign(site=fish["river"], age=fish["year"] - fish["cohort"])
    if name == "westbrook":
        fish = read("westbrook/captures.csv").query("species == 'bkt' and season == 3 and 2002 <= year <= 2014")
        fish = fish[fish["area"].isin(["inside", "trib"])]
        aged = fish.assign(site=fish["river"], age=(fish["year"] - fish["cohort"]).where(lambda age: age >= 0))
        return shipped("westbrook"), {"fish": fish}, aged
    fish = read("slovenia/fish.csv")
    aged = fish[(fish["site"] == name.removesuffix("_june")) & (fish["month"] == (6 if name in EARLY else 9))]
    tables = {"fish": aged.drop(columns=["age", "tag"]), "environment": read("slovenia/environment.csv")}
    return {"model": "cohort"}, tables, aged


def against(estimates: pd.DataFrame, aged: pd.DataFrame) -> pd.DataFrame:
    """An interval agrees if it holds the aged fish's mean, once widened for that mean's own standard error."""
    known = aged.groupby(["site", "year", "age"])["length_mm"].agg(known="mean", se="sem", fish="count")
    lengths = estimates[(estimates["quantity"] == "mean_length") & ~estimates["remark"].str.contains("and older")]
    both = known.query("fish >= @FEWEST").reset_index().astype({"age": int}).merge(lengths)
    off = both["known"] - both["mean"]
    reach = np.where(off > 0, both["upper"] - both["mean"], both["mean"] - both["lower"])
    agrees = off.abs() <= np.hypot(reach, 1.96 * both["se"])
    return both.assign(off=off.abs(), agrees=agrees, resolved=~both["remark"].str.contains("unresolved"))


def adult_ratio(aged: pd.DataFrame) -> float:
    years = aged.groupby("site")["year"]
    later, earlier = aged["year"] > years.transform("min"), aged["year"] < years.transform("max")
    return (later & (aged["age"] >= 3)).sum() / (earlier & (aged["age"] >= 2)).sum()


def one_fit(name: str, seed: int, given: argparse.Namespace) -> tuple[pd.DataFrame, bool]:
    (config, tables, aged), started = study_of(name, seed), time.process_time()
    if given.aged:
        chosen = np.random.default_rng(seed).random(len(tables["fish"])) < given.aged
        tables["fish"] = tables["fish"].assign(age=aged["age"].reindex(tables["fish"].index).where(chosen))
    study = tfp_salmonid.Study(config | {"options": given.options}, **tables)
    folder = given.keep and given.keep / f"{name}_{seed}"
    run = study.fit(folder, method="advi" if given.advi else "hmc", seed=seed, progress=False)
    adults, ratio = run.estimates.query("quantity == 'adult_apparent_survival'").iloc[0], adult_ratio(aged)
    print(
        f"{name} {seed}: adult survival {adults['mean']:.2f} ({adults['lower']:.2f} to {adults['upper']:.2f}) against "
        f"{ratio:.3f}; diagnostics {adults['diagnostics']}, R-hat {run.info['max_r_hat'] or np.nan:.3f}, ESS "
        f"{run.info['min_ess'] or np.nan:.0f}; {time.process_time() - started:.0f} CPU s",
        *run.info["failures"],
        *run.info["warnings"],
        sep="\n  ",
    )
    return against(run.estimates, aged), adults["lower"] <= ratio <= adults["upper"]


def main(name: str, given: argparse.Namespace) -> bool:
    parts, held = zip(
        *(one_fit(name, seed, given) for seed in range(1 if name in REAL + EARLY else given.studies)), strict=True
    )
    rows = pd.concat(parts)
    table = rows.groupby(["age", "resolved"]).agg(rows=("off", "size"), off=("off", "mean"), agree=("agrees", "mean"))
    print(table.round(2).to_string())
    resolved, met = rows[rows["resolved"]].groupby("age"), []
    limits = (
        dict.fromkeys(range(4), 8) if given.aged else {0: 2, 1: 4} if name in REAL else {1: 6} if name in EARLY else {}
    )
    for age, limit in limits.items():
        own = rows[rows["age"] == age]
        is_good = own["resolved"].all() and not own["off"].mean() > limit
        met.append(verdict(f"{name}, age {age}", f"{own['off'].mean():.1f} mm", is_good, f"resolved, and {limit} mm"))
    least = resolved["agrees"].mean().min()
    met.append(verdict(f"{name}, least agreement at a resolved age", f"{least:.0%}", least >= 0.88, "88%"))
    return verdict(f"{name}, adult survival held", f"{sum(held)} of {len(held)}", np.mean(held) >= 0.75, "75%") and all(
        met
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("streams", nargs="*", default=REAL + EARLY)
    parser.add_argument("--aged", type=float, default=0.0, help="the share of fish whose ages the model is given")
    parser.add_argument("--advi", action="store_true")
    parser.add_argument("--studies", type=int, default=5)
    parser.add_argument("--options", type=json.loads, default={}, help="as JSON")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the runs")
    arguments = parser.parse_args()
    sys.exit(not all([main(name, arguments) for name in arguments.streams]))
