"""Status and trends: python benchmarks/status.py [simulated] [thinned] [impacts] [index]

SALMONID_PEERS is a conda environment that has conda-forge's r-glmmtmb.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from common import FIELD_DATA, ROOT, SALMONID, measure, verdict
from real_fish import persistent
from shenandoah import peer

from tfp_salmonid import Study, load
from tfp_salmonid.status.findings import Findings

RIVERS = {"shenandoah": ("brook trout", "stage", "watershed"), "burrishoole": ("brown trout", None, "stream")}
PLAIN = {"model": "removal", "options": {"groups": []}}


def by_glmmtmb(rows: pd.DataFrame, task: str) -> tuple[pd.DataFrame, float]:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder) / "rows.csv", index=False)
        done = measure(*peer("Rscript", ROOT / "benchmarks" / "peer_status.R", folder, task))
        assert done.status == 0, done.output
        return pd.read_csv(Path(folder) / "found.csv"), done.cpu_seconds


def programme(seed: int, slope: float) -> pd.DataFrame:
    """30 sites for 20 years, of which about 10 are fished a year. The crew drifts toward the richer ones."""
    rng = np.random.default_rng(seed)
    level, time = rng.normal(0, 0.8, (30, 1)), np.arange(20) - 9.5
    log_mean = (
        np.log(30) + level + slope * time + 0.3 * persistent(rng, (20,), 0.6) + 0.25 * persistent(rng, (30, 20), 0.6)
    )
    count = rng.poisson(np.exp(log_mean) * rng.gamma(5, 0.2, log_mean.shape))
    site, year = np.nonzero(rng.random(count.shape) < np.exp(level * time / 12) / 3.3)
    return pd.DataFrame(
        {"study": f"P{seed}", "site": site.astype(str), "year": 2001 + year, "count": count[site, year]}
    )


def simulated() -> bool:
    """The numbers in each survey are taken as known, so that hundreds of programmes need no fit of their passes."""
    met = []
    for slope, seeds in (0.0, range(200)), (np.log(0.95), range(200, 300)):
        studies, found = [programme(seed, slope) for seed in seeds], []
        for rows in studies:
            fish = rows[["site", "count"]].assign(date=rows["year"].astype(str) + "-09-01", **{"pass": 1})
            plan = Study(PLAIN, fish=fish)._setup.status
            numbers = plan.abundances.surveys.merge(rows, on=["site", "year"])["count"].to_numpy(float)
            findings = Findings(
                plan, {"abundance": np.tile(numbers, (1, 400, 1))}, pd.DataFrame(columns=["quantity", "remark"]), 0
            )
            found.append(np.log1p(np.quantile(findings.draws["trend"], [0.025, 0.975]) / 100))
        theirs = by_glmmtmb(pd.concat(studies), "trends")[0].fillna(np.inf)
        limits = {
            "ours": np.transpose(found),
            "glmmTMB": [theirs["slope"] + sign * 1.96 * theirs["se"] for sign in (-1, 1)],
        }
        for name, (lower, upper) in limits.items():
            holds, clear = np.mean((lower < slope) & (slope < upper)), np.mean((lower > 0) | (upper < 0))
            figures = f"{holds:.1%} of {len(seeds)} hold, and {clear:.1%} are clear"
            met.append(
                verdict(f"{name}, at {np.expm1(slope):.0%} a year", figures, holds >= 0.9, "90% hold") or name != "ours"
            )
    return all(met)


def river(name: str) -> tuple[dict, dict[str, pd.DataFrame]]:
    species, groups, by = RIVERS[name]
    tables = {kind: pd.read_csv(FIELD_DATA / "rivers" / name / f"{kind}.csv") for kind in ("fish", "surveys", "sites")}
    tables["fish"] = tables["fish"][tables["fish"]["species"] == species]
    return {"model": "removal", "options": {"groups": [groups] if groups else []}, "status": {"by": by}}, tables


def thinned() -> bool:
    met = []
    for name in RIVERS:
        config, tables = river(name)
        year = (fish := tables["fish"])["date"].str[:4].astype(int)
        left = fish.assign(count=np.random.default_rng(0).binomial(fish["count"], 0.9 ** (year - year.min())))
        before, after = (
            Study(config, **tables | {"fish": own}).fit(method="advi", progress=False).table("trend")
            for own in (fish, left)
        )
        before, after = (
            t[t.filter(["group"]).isna().all(axis=1)].set_index("region")["median"] for t in (before, after)
        )
        kept = left.assign(year=year).merge(tables["sites"]).groupby(config["status"]["by"])
        is_judged = (kept["count"].sum() >= 1000) & (kept["year"].nunique() >= 10)
        moved = (after - before)[["all", *is_judged.index[is_judged]]]
        figures = (
            f"{moved['all']:.1f} in all; {moved[1:].min():.1f} to {moved[1:].max():.1f} in {len(moved) - 1} regions"
        )
        met.append(
            verdict(f"{name}, change in trend", figures, moved.between(-12.5, -7.5).all(), "-10, give or take 2.5")
        )
    return all(met)


def impacts() -> bool:
    rng, fish = np.random.default_rng(0), pd.read_csv(FIELD_DATA / "mack_creek" / "fish.csv")
    is_lost = (fish["section"] == "CC") & (fish["year"] >= 2008) & (rng.random(len(fish)) < 0.5)
    felling = {"name": "felling", "sites": ["CC-L", "CC-M", "CC-U"], "from": 2008}
    for rows in fish, fish[~is_lost]:
        row = Study(PLAIN | {"status": {"impacts": [felling]}}, fish=rows).fit(progress=False).table("impact").iloc[0]
        print(f"  Mack Creek, {len(rows):,} fish: {row['median']:.0f}% ({row['lower']:.0f} to {row['upper']:.0f})")
    met = verdict("half removed", f"{row['median']:.0f}%", row["lower"] < -50 < row["upper"] < 0, "holds -50")
    config, tables = river("shenandoah")
    run = (study := Study(config, **tables)).fit(method="advi", progress=False)
    years, clear = study._design.surveys.groupby("site")["year"].unique(), 0
    years, draws = years[years.map(len) >= 6], {name: array.to_numpy() for name, array in run.data["posterior"].items()}
    for _ in range(20):
        sites = rng.choice(years.index, rng.integers(1, 5), replace=False).tolist()
        impact = {"name": "nothing", "sites": sites, "from": int(rng.choice(np.sort(years[sites[0]])[2:-1]))}
        plan = Study(PLAIN | {"status": config["status"] | {"impacts": [impact]}}, **tables)._setup.status
        lower, upper = np.quantile(Findings(plan, draws, run.estimates, 0).draws["impact"], [0.025, 0.975])
        clear += lower > 0 or upper < 0
    return verdict("random impacts called clear", f"{clear} of 20", clear <= 2, "2") and met


def index() -> bool:
    """With all life stages as one, as glmmTMB has them."""
    config, tables = river("shenandoah")
    with tempfile.TemporaryDirectory() as folder:
        for kind, table in tables.items():
            table.to_csv(Path(folder) / f"{kind}.csv", index=False)
        (path := Path(folder) / "study.toml").write_text(
            tomli_w.dumps(config | {"data": {k: f"{k}.csv" for k in tables}})
        )
        done = measure(*SALMONID, "run", path, "--out", Path(folder) / "run")
        run, surveys = load(Path(folder) / "run"), Study(path)._setup.status.abundances.surveys
    first = tables["fish"].query("`pass` == 1").groupby(["site", "date"])["count"].sum()
    count = first.reindex(pd.MultiIndex.from_frame(run.table("abundance")[["site", "date"]]), fill_value=0)
    theirs, seconds = by_glmmtmb(surveys.assign(count=count.to_numpy()), "index")
    both = run.table("density_index", region="all").query("group.isna()").merge(theirs, on="year")
    both = both[both["year"].map(surveys["year"].value_counts()) >= 10]
    ours, theirs = np.log(both["median"]), np.log(both["index"])
    figures = (
        f"correlation {ours.corr(theirs):.3f} over {len(both)} years; they differ with an sd of "
        f"{np.std(ours - theirs):.2f}"
    )
    met = verdict(f"index against glmmTMB, which took {seconds:.0f} CPU s", figures, ours.corr(theirs) > 0.9, "agrees")
    print(run.info["stages"], run.info["failures"])
    return (
        verdict("command to page", f"{done}, {done.cpu_seconds:.0f} CPU s", done.seconds < 180 and run.passed, "180 s")
        and met
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, thinned, impacts, index)}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))
