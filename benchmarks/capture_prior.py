"""Where the default priors on capture come from: python benchmarks/capture_prior.py [fit | check]

`fit` gives each programme's surveys of several passes vague priors, and pools the results. `check` fits a programme's
first passes alone, with a prior built from the others, and compares them with the default fit of all its passes.
"""

import sys

import numpy as np
import pandas as pd
from common import verdict
from real_fish import read
from scipy import optimize, special

import tfp_salmonid

VAGUE = {"typical_capture": "beta(2, 2)", "capture_sd": "lognormal(0.3, 0.8)"}
# From `fit`: for each programme and size of fish, the logit of first-pass capture, and its sds by site and by survey.
FITTED = {
    "rivers/shenandoah": [(0.93, 0.29, 0.43), (0.2, 0.29, 0.35)],
    "neon_trout": [(-0.61, 0.54, 0.43)],
    "burrishoole": [(0.42, 0.17, 0.21), (-0.06, 0.23, 0.22)],
    "rivers/west_susquehanna": [(0.94, 0.21, 0.35), (0.5, 0.35, 0.46)],
    "slovenia": [(1.64, 0.21, 0.34), (0.67, 0.34, 0.45)],
}


def programme(name: str) -> dict[str, pd.DataFrame]:
    """Counts of small and large fish in the surveys of several passes. Later passes than the third are left out."""
    if name == "slovenia":
        fish = read("slovenia/fish.csv").query("month == 9").assign(count=1)
        surveys = fish[["site", "date"]].drop_duplicates().assign(passes=2)
    else:
        fish, surveys = read(f"{name}/fish.csv"), read(f"{name}/surveys.csv")
    if name == "neon_trout":
        fish, surveys = (table.assign(site=table["reach"]) for table in (fish, surveys))
        fish = fish[fish["species"].str.contains("Salmo|Salvelinus|Oncorhynchus")]
    if "stage" in fish:
        size = fish["stage"].map({"yoy": "small", "older": "large", "adult": "large"})
    else:
        # Bulk counts have no length, and come mostly from later passes, so such a programme has one size.
        is_sized = fish["count"][fish["length_mm"].isna()].sum() < 0.05 * fish["count"].sum()
        size = pd.Series(np.where(fish["length_mm"] >= 100, "large", "small") if is_sized else "all", fish.index)
    surveys = surveys.loc[surveys["passes"] >= min(3, surveys["passes"].max()), ["site", "date", "passes"]]
    fish = fish.assign(size=size).dropna(subset="size").query("`pass` <= 3").merge(surveys[["site", "date"]])
    fish = fish.groupby(["site", "date", "pass", "size"], as_index=False)["count"].sum()
    return {"fish": fish, "surveys": surveys.assign(passes=surveys["passes"].clip(upper=3))}


def fitted(tables: dict[str, pd.DataFrame], priors: dict[str, str], method: str = "advi") -> tfp_salmonid.Run:
    config = {"model": "removal", "options": {"groups": ["size"]}, "priors": priors}
    return tfp_salmonid.Study(config, **tables).fit(method=method, progress=False)


def priors_from(rows: list[tuple[float, float, float]]) -> dict[str, str]:
    """A beta with the mean and sd of these logits, and a lognormal with those of the sds' logs."""
    logit, sds = np.array(rows)[:, 0], np.log(np.array(rows)[:, 1:])

    def misses(shapes: np.ndarray) -> list[float]:
        return [
            np.diff(special.digamma(shapes[::-1]))[0] - logit.mean(),
            special.polygamma(1, shapes).sum() - logit.var(ddof=1),
        ]

    first, second = optimize.fsolve(misses, [5.0, 5.0])
    return {
        "typical_capture": f"beta({first:.1f}, {second:.1f})",
        "capture_sd": f"lognormal({np.exp(sds.mean()):.2f}, {sds.std(ddof=1):.2f})",
    }


def fit() -> bool:
    rows = []
    for name in NAMES:
        run = fitted(programme(name), VAGUE)
        capture, *sds = (
            run.table(f"{key}")["mean"] for key in ("typical_capture", "capture_sd_site", "capture_sd_survey")
        )
        rows += (own := [tuple(row) for row in np.column_stack([special.logit(capture), *sds]).round(2).tolist()])
        decline = run.table("capture_decline").iloc[0]
        print(f'"{name}": {own},  # decline {decline["mean"]:.2f} ({decline["lower"]:.2f} to {decline["upper"]:.2f})')
    print(priors_from(rows))
    return True


def check(*names: str) -> bool:
    met = []
    for name in names or NAMES:
        tables, priors = programme(name), priors_from([row for key in FITTED if key != name for row in FITTED[key]])
        first = {"fish": tables["fish"].query("`pass` == 1"), "surveys": tables["surveys"].assign(passes=1)}
        quantity, keys = "group_abundance" if first["fish"]["size"].nunique() > 1 else "abundance", ["site", "date"]
        runs = fitted(first, priors), fitted(tables, {})
        one, every = (run.table(quantity) for run in runs)
        caught = first["fish"].rename(columns={"size": "group"}).drop(columns="pass")
        caught = one.merge(caught[one.columns.intersection([*keys, "group"]).union(["count"])], how="left")["count"]
        held, some = every["mean"].between(one["lower"], one["upper"]).mean(), every["mean"] >= 1
        slope = np.polyfit(np.log(every["mean"][some]), np.log(one["mean"][some]), 1)[0]
        span = (one["upper"] / one["lower"])[caught >= 20].median()
        ratio = (one["mean"] / every["mean"])[some].median()
        print(f"{name}: {priors}; median ratio {ratio:.2f}; passed {[run.passed for run in runs]}")
        met += [
            verdict(f"{name}, intervals that hold the estimate from all passes", f"{held:.1%}", held >= 0.85, "85%"),
            verdict(f"{name}, slope in logs", f"{slope:.2f}", slope >= 0.8, "0.8"),
            verdict(f"{name}, median span of catches from 20", f"{span:.1f}-fold", span <= 4, "4"),
        ]
    return all(met)


NAMES = ("rivers/shenandoah", "neon_trout", "burrishoole", "rivers/west_susquehanna", "slovenia")

if __name__ == "__main__":
    sys.exit(not {"fit": fit, "check": check}[sys.argv[1]](*sys.argv[2:]))
