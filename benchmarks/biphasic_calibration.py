"""Coverage and screening on simulated scales: python benchmarks/biphasic_calibration.py JOB [STUDIES] [FISH]

JOB is advi or hmc, for how often 95% intervals hold the paper's values; or screen, for how often a temperature
effect on river growth is recommended and a noise series is not.
"""

import sys

import pandas as pd
from common import verdict

import tfp_salmonid

KEYS = ["quantity", "term", "year", "age", "spawning"]
FIRST_SEED = 100


def study(config: dict, seed: int) -> tuple[tfp_salmonid.Study, pd.DataFrame]:
    tables = tfp_salmonid.simulate(config, seed=seed)
    truth = tables.pop("truth")
    return tfp_salmonid.Study(config, **tables), truth


def coverage(config: dict, method: str, seeds: range) -> bool:
    fits = []
    for seed in seeds:
        simulated, truth = study(config, seed)
        run = simulated.fit(method=method, seed=seed, progress=False)
        rows = run.estimates.merge(truth[[*KEYS, "value"]], on=KEYS)
        covered, z = rows["value"].between(rows["lower"], rows["upper"]), (rows["mean"] - rows["value"]) / rows["sd"]
        fits.append(rows.assign(covered=covered, z=z))
        print(f"seed {seed}: {run.info['status']}, {run.info['seconds']} s, {covered.mean():.0%} covered", flush=True)
    rows = pd.concat(fits)
    print(rows.groupby("quantity").agg({"covered": ["size", "mean"], "z": ["mean", "std"]}).round(2).to_string())
    share = rows["covered"].mean()
    return verdict(f"{method} coverage", f"{share:.1%} of {len(rows)}", 0.9 <= share <= 0.98, "90-98%")


def screening(config: dict, seeds: range) -> bool:
    config |= {"screen": {"river": ["temperature", "noise"]}}
    config["simulate"] |= {"effects": {"river:temperature": 2.5}}
    chosen = []
    for seed in seeds:
        table = study(config, seed)[0].screen(seed=seed, progress=False).screen
        chosen.append(table.loc[table["recommended"], "terms"].item())
        print(f"seed {seed}: {chosen[-1]}", flush=True)
    right = chosen.count("river:temperature")
    return verdict("temperature alone", f"{right} of {len(chosen)}", right >= 0.8 * len(chosen), "80% or more")


def main(job: str = "hmc", studies: int | str = 10, fish: int | str = 500) -> bool:
    paper = {"lake_curve": "von_bertalanffy", "shared_reading_error": False}
    config = {"model": "biphasic", "options": paper, "simulate": {"fish": int(fish), "years": 20}}
    seeds = range(FIRST_SEED, FIRST_SEED + int(studies))
    return screening(config, seeds) if job == "screen" else coverage(config, job, seeds)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
