"""A trend where there can be none: python benchmarks/biphasic_shuffles.py [SHUFFLES] [default] [paper]

The Hunder trout's river histories are shuffled among fish of one smolt age, which leaves no link to the years.
"""

import sys

import numpy as np
import pandas as pd
from common import verdict
from real_fish import read

import tfp_salmonid

FORMS = {"default": {}, "paper": {"river": "1 + year + (1 | year)"}}


def shuffled(seed: int) -> pd.DataFrame:
    """Only river rings, since the lake's would no longer follow on from them."""
    rings, rng = read("hunder/increments.csv").query("phase == 'river'"), np.random.default_rng(seed)
    fish = rings.groupby("fish").agg(first=("year", "min"), youngest=("age", "min"), smolt_age=("age", "max"))
    moved = fish.groupby(["youngest", "smolt_age"])["first"].transform(lambda years: rng.permutation(years))
    return rings.assign(year=rings["year"] + rings["fish"].map(moved - fish["first"]))


def main(shuffles: str = "10", *forms: str) -> bool:
    met, pairs = [], read("hunder/scale_pairs.csv")
    for form in forms or FORMS:
        trends = []
        for seed in range(int(shuffles)):
            config = {"model": "biphasic", "formulas": FORMS[form], "options": {"shared_reading_error": False}}
            run = tfp_salmonid.Study(config, fish=shuffled(seed), scale_pairs=pairs).fit(method="advi", progress=False)
            trends.append(run.estimates.query("quantity == 'river_growth_trend'")[["mean", "lower", "upper"]].iloc[0])
            print(form, seed, trends[-1].round(3).tolist(), flush=True)
        table = pd.DataFrame(trends)
        clear = int((table["lower"] * table["upper"] > 0).sum())
        figure = f"a clear trend in {clear} of {shuffles}; {table['mean'].mean():+.3f} mm a year on average"
        met.append(verdict(form, figure, clear <= 0.1 * len(table), "10%") or form == "paper")
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
