"""How often 95% intervals hold the truth: python benchmarks/calibration.py [STUDIES] [FIRST_SEED]

Each study has 4 sites and 10 years, simulated at the paper's values and fitted with the defaults.
"""

import sys

import pandas as pd
from common import verdict

import tfp_salmonid

# A fixed top class gives every study the same shape, so that the model compiles once.
CONFIG = {"model": "cohort", "options": {"max_length_mm": 400}, "simulate": {"sites": 4, "years": 10}}
KEYS = ["quantity", "site", "year", "age"]


def one_study(seed: int) -> pd.DataFrame:
    tables = tfp_salmonid.simulate(CONFIG, seed=seed)
    truth, fits = tables.pop("truth"), []
    for method in ("advi", "hmc"):
        run = tfp_salmonid.Study(CONFIG, **tables).fit(method=method, seed=seed, progress=False)
        rows = run.estimates.merge(truth[[*KEYS, "value"]], on=KEYS)
        fits.append(rows.assign(method=method, seed=seed, covered=rows["value"].between(rows["lower"], rows["upper"])))
        lengths = fits[-1].query("quantity == 'mean_length'")["covered"].mean()
        print(
            f"seed {seed}, {method}: {run.info['status']}, {run.info['seconds']} s, lengths {lengths:.0%}", flush=True
        )
        for failure in run.info["failures"]:
            print(f"    {failure}")
    return pd.concat(fits)


def main(studies: int = 12, first_seed: int = 100) -> bool:
    rows = pd.concat(one_study(seed) for seed in range(first_seed, first_seed + studies))
    by_study = rows.groupby(["quantity", "method", "seed"])["covered"].mean()
    print((100 * by_study.groupby(["quantity", "method"]).agg(["mean", "sem"]).unstack()).round(1).to_string())
    main_rows = rows[rows["quantity"].isin(["mean_length", "density"])]
    print((100 * main_rows.pivot_table("covered", ["quantity", "method"], "age")).round(1).to_string())
    shares = main_rows.query("method == 'hmc'").groupby("quantity")["covered"].mean()
    return all(
        [verdict(f"HMC, {name}", f"{share:.1%}", 0.9 <= share <= 0.98, "90-98%") for name, share in shares.items()]
    )


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
