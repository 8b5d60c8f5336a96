"""Do the integrated model's intervals hold the truth? python benchmarks/integrated_coverage.py METHOD SITES SEED...

Each seed is a study of tagged_fish.py, fitted by hmc or advi without its ages. With KEEP set to a folder, each stream's
results stay there and are used again.
"""

import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import verdict
from tagged_fish import TAGGED_FROM_MM, stream

import tfp_salmonid as salmonid

CONFIG = {"model": "integrated", "options": {"min_tag_length_mm": TAGGED_FROM_MM}}
KINDS = {
    "survival": ["survival", "adult_survival"],
    "immigration": ["immigration", "adult_immigration"],
    "abundance": ["abundance", "total_abundance"],
    "population growth": ["population_growth"],
}


def compared(method: str, sites: int, seed: int, folder: Path) -> pd.DataFrame:
    if not (path := folder / f"{method}_{sites}_{seed}.csv").exists():
        tables, truth = stream(seed, sites)
        run = salmonid.Study(CONFIG, **tables | {"fish": tables["fish"].drop(columns="age")}).fit(
            method=method, progress=False
        )
        print(seed, run, run.info["stages"], *run.info["failures"], *run.info["warnings"], sep="\n", flush=True)
        estimates = run.estimates.astype({"year": float, "age": float}).replace({"site": {"": None}})
        truth.merge(estimates).assign(seed=seed, passed=run.passed).to_csv(path, index=False)
    return pd.read_csv(path)


def main(method: str, sites: int, seeds: list[int], folder: Path) -> bool:
    rows = pd.concat([compared(method, sites, seed, folder) for seed in seeds], ignore_index=True)
    rows["holds"], rows["z"] = (
        rows["truth"].between(rows["lower"], rows["upper"]),
        (rows["mean"] - rows["truth"]) / rows["sd"],
    )
    table = rows.groupby(["quantity", "age"], dropna=False).agg(
        rows=("z", "size"), holds=("holds", "mean"), truth=("truth", "mean"), mean=("mean", "mean"), z_sd=("z", "std")
    )
    print(table.round(3).to_string(), f"\n{rows.groupby('seed')['passed'].all().sum()} of {len(seeds)} fits passed")
    shares = {kind: rows.loc[rows["quantity"].isin(names), "holds"].mean() for kind, names in KINDS.items()}
    return all([verdict(kind, f"{share:.1%}", 0.9 <= share <= 0.98, "90 to 98%") for kind, share in shares.items()])


if __name__ == "__main__":
    method, sites, *seeds = sys.argv[1:]
    with tempfile.TemporaryDirectory() as temporary:
        (kept := Path(os.environ.get("KEEP", temporary))).mkdir(exist_ok=True)
        sys.exit(not main(method, int(sites), list(map(int, seeds)), kept))
