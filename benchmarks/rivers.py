"""Whole rivers: python benchmarks/rivers.py [census] [held_out] [simulated] [large]

All but `large` fit by ADVI. SALMONID_PEERS is a conda environment that has conda-forge's r-mgcv.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from common import FIELD_DATA, ROOT, SALMONID, measure, verdict
from shenandoah import peer
from sklearn.cluster import KMeans

from tfp_salmonid import Study
from tfp_salmonid.core import synthetic_river
from tfp_salmonid.data.rivers.coordinates import local_grid, transformed

RIVERS = FIELD_DATA / "rivers"
SAMPLES, FOLDS, SIMULATED = 10, 4, 40
HELD_OUT = {
    "west_susquehanna": ("species == 'brook trout' and stage == 'adult'", "log(drainage_km2) + forest_pct"),
    "shenandoah": ("stage == 'older'", "elevation_m + slope_deg"),
    "burrishoole": ("species == 'Atlantic salmon'", "distance_from_sea_m + above_falls + lakes_below"),
}


def read(river: str, name: str) -> pd.DataFrame:
    return pd.read_csv(RIVERS / river / f"{name}.csv", dtype={"site": str, "reach": str, "downstream": str})


def fitted(config: dict, **tables: pd.DataFrame):
    return Study({"model": "removal"} | config, **tables).fit(method="advi", progress=False)


def totals(run, group: str | None = None) -> np.ndarray:
    """[draw, year]"""
    rows = run.estimates[run.estimates["quantity"] == "region_abundance"]
    is_wanted = rows["group"] == group if group else np.ones(len(rows), bool)
    return run.draws("region_abundance").loc[:, np.asarray(is_wanted)].set_axis(rows["year"][is_wanted], axis=1)


def census() -> bool:
    """Brook trout in random sections, against those of all 91."""
    fish, surveys, sites, reaches = (read("westbrook_census", name) for name in ("fish", "surveys", "sites", "network"))
    fish = fish.query("species == 'brook trout' and stage != 'unknown'").drop(columns="length_mm")
    fish = fish.groupby(["site", "date", "pass", "stage"], as_index=False)["count"].sum()
    first = fish[fish["pass"] == 1].assign(year=fish["date"].str[:4].astype(int))

    def fit(chosen):
        own = {"fish": fish[fish["site"].isin(chosen)], "surveys": surveys[surveys["site"].isin(chosen)]}
        return fitted({"options": {"groups": ["stage"]}}, **own, sites=sites, reaches=reaches)

    whole, rows = fit(sites["site"]), []
    for size, seed in ((size, seed) for size in (10, 20) for seed in range(SAMPLES)):
        rng = np.random.default_rng([size, seed])
        run = fit(chosen := rng.choice(sites["site"], size, replace=False))
        year = run.draws("abundance").columns.str[-10:-6].astype(int)
        for stage, caught in first.groupby("stage"):
            truth, total = caught.groupby("year")["count"].sum(), totals(run, stage)
            seen = caught[caught["site"].isin(chosen)].groupby("year")["count"].sum().reindex(truth.index, fill_value=0)
            inside = run.draws("group_abundance").xs(stage, axis=1, level=1).T.groupby(year).sum().T
            capture = seen.sum() / inside.sum(axis=1).to_numpy()[:, None]
            outside = (total[truth.index] - inside[truth.index]).to_numpy().clip(0)
            catch = seen.to_numpy() + rng.binomial(outside.round().astype(int), capture)
            expanded = seen * reaches["length_m"].sum() / reaches.set_index("reach")["length_m"][chosen].sum()
            (low, median, high), all_91 = np.quantile(catch, [0.025, 0.5, 0.975], axis=0), totals(whole, stage).median()
            found = {"holds": truth.between(low, high), "error": median / truth - 1, "expanded": expanded / truth - 1}
            found["holds_total"] = all_91.between(*total.quantile([0.025, 0.975]).to_numpy())[truth.index]
            rows.append(pd.DataFrame(found).assign(size=size, stage=stage, span=high / low))
    met = []
    for (size, stage), own in pd.concat(rows).groupby(["size", "stage"]):
        ours, theirs = (np.sqrt(np.mean(own[name] ** 2)) for name in ("error", "expanded"))
        holds = own[["holds", "holds_total"]].mean()
        figure = (
            f"error {ours:.1%} (bias {own['error'].mean():+.1%}) against {theirs:.1%} by length; {holds.iloc[0]:.0%} "
            "hold the catch, "
            f"and {holds.iloc[1]:.0%} the number; intervals span {own['span'].median():.1f}-fold"
        )
        met.append(verdict(f"{size} sections, {stage}", figure, ours < theirs and holds.min() >= 0.9, "lower, 90%"))
    return all(met)


def held_out(rivers=tuple(HELD_OUT), kinds=("sites", "regions")) -> bool:
    """The log of first-pass catch a square metre, at sites that are given only as reaches."""
    met = []
    for river, kind in ((river, kind) for river in rivers for kind in kinds):
        (kept, covariates), rng = HELD_OUT[river], np.random.default_rng(0)
        fish, surveys, sites = (read(river, name) for name in ("fish", "surveys", "sites"))
        fish = fish.query(kept).groupby(["site", "date", "pass"], as_index=False)["count"].sum()
        sites = sites.fillna(sites.mean(numeric_only=True))
        surveys = surveys[["site", "date", "passes", "area_m2"]].assign(year=surveys["date"].str[:4].astype(int))
        surveys["area_m2"] = surveys["area_m2"].where(surveys["area_m2"] > 0)
        surveys["area_m2"] = surveys["area_m2"].fillna(surveys.groupby("site")["area_m2"].transform("median"))
        surveys = surveys.fillna({"area_m2": surveys["area_m2"].median()})
        positions = sites[["longitude", "latitude"]].to_numpy()
        places = transformed(positions, "EPSG:4326", local_grid(positions)) / 1000
        sites["fold"] = (
            rng.permutation(len(sites)) if kind == "sites" else KMeans(2 * FOLDS, random_state=0).fit_predict(places)
        ) % FOLDS
        rows = surveys.merge(fish[fish["pass"] == 1], how="left").fillna({"count": 0})
        rows = rows.merge(sites.assign(x=places[:, 0], y=places[:, 1]))
        rows["seen"] = np.log((rows["count"] + 0.5) / rows["area_m2"])
        for fold, held in rows.groupby("fold"):
            known = sites[sites["fold"] != fold].drop(columns="fold")
            if "reach" in sites:
                reaches, held = read(river, "network").assign(width_m=4), held
            else:
                reaches = sites[sites["fold"] == fold].rename(columns={"site": "reach"}).assign(length_m=1, width_m=4)
                held = held.assign(reach=held["site"])
            own = {
                name: table[table["site"].isin(known["site"])] for name, table in (("fish", fish), ("surveys", surveys))
            }
            run = fitted({"formulas": {"density": f". + {covariates}"}}, **own, sites=known, reaches=reaches)
            table = run.tables["reaches"]
            found = (
                held[["reach"]]
                .assign(year=held["year"].clip(*table["year"].agg(["min", "max"])))
                .merge(table, how="left")
            )
            area = held["area_m2"].to_numpy() * run.table("capture_probability")["mean"].mean()
            sd = np.log(found["median"].clip(1e-7) / found["lower"].clip(1e-8)).to_numpy() / 1.96
            density = np.minimum(
                found["median"].to_numpy() * np.exp(sd * rng.standard_normal((2000, len(held)))),
                2 * found["upper"].to_numpy(),
            )
            low, high = np.quantile(catch := rng.poisson(area * density), [0.025, 0.975], axis=0)
            rows.loc[held.index, "ours"] = np.log((catch + 0.5) / held["area_m2"].to_numpy()).mean(axis=0)
            rows.loc[held.index, "holds"] = held["count"].between(low, high) * 1.0
            rows.loc[held.index, "expected"] = found["mean"].to_numpy() * area
        rows = rows.join(by_mgcv(rows, covariates))
        # Each site counts once, however often it was fished.
        by_site = rows.assign(
            **{name: (rows[name] - rows["seen"]) ** 2 for name in ("ours", "covariates", "mgcv")}
        ).groupby("site")
        means = by_site[["ours", "covariates", "mgcv", "holds", "expected", "count"]].mean().mean()
        ours, plain, smooth = np.sqrt(means[:3])
        figure = (
            f"error {ours:.3f}; covariates alone {plain:.3f}, mgcv {smooth:.3f}; {means['holds']:.0%} hold; predicted "
            f"sum {means['expected'] / means['count']:.2f} of the real"
        )
        is_met = (
            means["holds"] >= 0.85 if kind == "regions" else ours < min(plain, 1.05 * smooth) and means["holds"] >= 0.9
        )
        met.append(
            verdict(
                f"{river}, without {kind}", figure, is_met, "85% hold" if kind == "regions" else "least error, 90% hold"
            )
        )
    return all(met)


def by_mgcv(rows: pd.DataFrame, covariates: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(Path(folder) / "rows.csv", index=False)
        done = measure(*peer("Rscript", ROOT / "benchmarks" / "peer_rivers.R", folder, covariates))
        assert done.status == 0, done.output
        return pd.read_csv(Path(folder) / "found.csv")[["covariates", "mgcv"]]


def favoured(seed: int) -> tuple[dict[str, pd.DataFrame], np.ndarray]:
    """Tables, and the true total by year. Crews favour good cover, and most widths are unknown.

    The model is not the truth: cover's effect levels off, sites' effects are gamma, and capture falls with width.
    """
    rng, years = np.random.default_rng(seed), np.arange(2020, 2023)
    reaches = synthetic_river.network(400, rng)
    cover, width = (
        synthetic_river.smooth(reaches, 3000, rng) * 0.8 + rng.normal(0, 0.6, 400),
        reaches["width_m"].to_numpy(),
    )
    level = (
        0.2
        * np.exp(1.5 * np.tanh(cover / 2) + 0.5 * synthetic_river.smooth(reaches, 4000, rng))
        * rng.gamma(3, 1 / 3, 400)
    )
    density = level[:, None] * rng.lognormal(0, 0.3, 3) * rng.gamma(8, 1 / 8, (400, 3))
    chosen = rng.choice(400, 30, replace=False, p=np.exp(cover) / np.exp(cover).sum())
    reach, year = chosen.repeat(3), np.tile(range(3), 30)
    surveys = pd.DataFrame(
        {"site": reaches["reach"].to_numpy()[reach], "date": [f"{each}-09-01" for each in years[year]]}
    )
    left, capture = (
        rng.poisson(density[reach, year] * 100 * width[reach]),
        rng.beta(12, 8, 90) * (width[reach] / 3) ** -0.1,
    )
    fish = []
    for done in (1, 2, 3):
        fish.append(surveys.assign(count=(caught := rng.binomial(left, capture.clip(max=0.95))), **{"pass": done}))
        left = left - caught
    reaches = reaches.assign(cover=cover.round(2))
    tables = {"fish": pd.concat(fish), "surveys": surveys.assign(passes=3, length_m=100, width_m=width[reach])}
    tables["sites"] = reaches.iloc[chosen][["reach", "cover"]].assign(site=lambda own: own["reach"])
    return tables | {"reaches": reaches.drop(columns=["parent", "width_m"])}, (
        reaches["length_m"].to_numpy() * width
    ) @ density


def simulated() -> bool:
    rows = []
    for seed in range(SIMULATED):
        tables, truth = favoured(seed)
        rows.append(fitted({}, **tables).table("region_abundance").assign(truth=truth))
    rows = pd.concat(rows)
    holds, error = rows["truth"].between(rows["lower"], rows["upper"]).mean(), np.log(rows["median"] / rows["truth"])
    figure = (
        f"{holds:.0%} of {len(rows)} hold; bias {error.mean():+.1%}, error {error.std():.1%}, span "
        f"{np.median(rows['upper'] / rows['lower']):.1f}-fold"
    )
    return verdict("totals where crews favour good water", figure, holds >= 0.9, "90%")


def large() -> bool:
    """The Susquehanna by HMC; and by ADVI, with each reach whole and cut in ten."""
    folder, source, done = Path(tempfile.mkdtemp()), RIVERS / "west_susquehanna", {}
    reaches = read("west_susquehanna", "network")
    cut = reaches.loc[reaches.index.repeat(10)].assign(
        part=np.tile(range(10), len(reaches)), length_m=lambda own: own["length_m"] / 10
    )
    below = (cut["reach"] + "." + (cut["part"] - 1).astype(str)).str.removesuffix(".0")
    cut["downstream"] = below.where(cut["part"] > 0, cut["downstream"] + ".9")
    cut["reach"] = (cut["reach"] + "." + cut["part"].astype(str)).str.removesuffix(".0")
    cut.to_csv(folder / "cut.csv", index=False)
    data = {name: str(source / f"{name}.csv") for name in ("surveys", "sites")}
    data["fish"] = {"path": str(source / "fish.csv"), "where": {"species": "brook trout"}}
    for name, path, method in (
        ("hmc", source / "network.csv", "hmc"),
        ("once", source / "network.csv", "advi"),
        ("ten", folder / "cut.csv", "advi"),
    ):
        config = {"model": "removal", "data": data | {"reaches": str(path)}, "options": {"groups": ["stage"]}}
        (folder / f"{name}.toml").write_text(tomli_w.dumps(config))
        done[name] = measure(*SALMONID, "fit", folder / f"{name}.toml", "--method", method, "--out", folder / name)
    hmc, once, ten = done.values()
    is_quick = verdict(
        "the Susquehanna", hmc, hmc.status == 0 and hmc.seconds < 300 and hmc.gigabytes < 4, "300 s, 4 GB"
    )
    return (
        verdict(
            "ten times the reaches",
            f"{ten} against {once}",
            ten.status == 0 and ten.seconds <= 12 * once.seconds,
            "12 times",
        )
        and is_quick
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (census, held_out, simulated, large)}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))
