"""Ruiz and Laplanche's simulation: coverage of its truth (Table 6), class widths (Table 4) and screens (Tables 5, 7).

python benchmarks/removal_paper.py [coverage [STUDIES] | widths | screens]
"""

import sys
import time
import tomllib

import pandas as pd
from common import ROOT, verdict

from tfp_salmonid import Study, simulate

KEYS = ["quantity", "site", "component"]
KINDS = {
    "survey totals": "abundance|biomass|expected_density|capture_probability",
    "components": "component_(abundance|biomass|share|centre|width)",
    "stream parameters": "typical_.*|capture_decline",
    "sds": ".*_sd_survey",
}


def study(name: str, seed: int) -> tuple[dict, dict[str, pd.DataFrame], pd.DataFrame]:
    config = tomllib.loads((ROOT / "configs" / f"removal_{name}.toml").read_text())
    tables = simulate(config, seed=seed)
    return config, tables, tables.pop("truth")


def coverage(studies: str = "20") -> bool:
    found, passed = [], 0
    for seed in range(int(studies)):
        config, tables, truth = study("paper", seed)
        # One fish at each end gives every study the same classes, so that all share their compiled code.
        length = tables["fish"]["length_mm"].clip(upper=280)
        length[length.idxmin()], length[length.nlargest(2).index] = 15, 280
        tables["fish"]["weight_g"] *= (length / tables["fish"]["length_mm"]) ** 3.06
        tables["fish"]["length_mm"] = length
        run = Study(config, **tables).fit(seed=seed, progress=False)
        passed += run.passed
        found.append(run.estimates.merge(truth[[*KEYS, "value"]], on=KEYS))
        print(seed, run.info["status"], f"{time.process_time():.0f} CPU s", flush=True)
    rows = pd.concat(found)
    rows["covered"] = rows["value"].between(rows["lower"], rows["upper"])
    for kind, pattern in KINDS.items():
        some = rows[rows["quantity"].str.fullmatch(pattern)]
        print(f"{kind}: {some['covered'].mean():.1%} of {len(some)} intervals hold the truth")
    for name in ("abundance", "biomass"):
        error = rows[rows["quantity"] == name].eval("mean / value - 1")
        print(f"{name}: mean error {error.mean():+.1%}, root mean square {(error**2).mean() ** 0.5:.1%}")
    print(f"{passed} of {studies} fits passed their diagnostics")
    share = rows.loc[rows["quantity"].str.fullmatch("|".join(KINDS.values())), "covered"].mean()
    return verdict("coverage of 95% intervals", f"{share:.1%}", 0.9 <= share <= 0.99, "90% to 99%")


def widths() -> bool:
    config, tables, _ = study("paper", 0)
    means = {}
    for width in (1, 2, 5, 10):
        config["options"]["class_width_mm"] = width
        rows = Study(config, **tables).fit(method="advi", progress=False).estimates
        means[width] = rows[rows["quantity"].isin(["density", "biomass"])].set_index(KEYS[:2])["mean"]
    table = pd.DataFrame(means)
    print(table.round(3))
    change = (table.max(axis="columns") / table.min(axis="columns") - 1).max()
    return verdict("greatest change over widths of 1 to 10 mm", f"{change:.1%}", change < 0.03, "under 3%")


def screens() -> bool:
    met = []
    for name, sets in (("weights", 8), ("alternatives", 15)):
        (config, tables, _), started = study(name, 0), time.process_time()
        table = Study(config, **tables).screen(progress=False).screen
        print(table.filter(["terms", "elpd_loo", "diff_se", "elbo", "reliable", "recommended"]).round(1).to_string())
        figure = f"{len(table)} sets in {time.process_time() - started:.0f} CPU s"
        met.append(verdict(name, figure, len(table) >= sets, f"{sets} sets"))
    return all(met)


if __name__ == "__main__":
    parts = {"coverage": coverage, "widths": widths, "screens": screens}
    results = [parts[sys.argv[1]](*sys.argv[2:])] if sys.argv[1:] else [part() for part in parts.values()]
    sys.exit(not all(results))
