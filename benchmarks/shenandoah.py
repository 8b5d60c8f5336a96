"""Shenandoah's brook trout beside Stan and TMB: python benchmarks/shenandoah.py [hmc] [advi]

SALMONID_PEERS is a conda environment that has conda-forge's cmdstanpy and r-tmb. It is run through micromamba.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from common import FIELD_DATA, ROOT, SALMONID, measure, verdict

SHARED = (
    "typical_density",
    "typical_capture",
    *(f"{r}_sd_{by}" for r in ("density", "capture") for by in ("site", "survey")),
)


def peer(*command: object) -> tuple[object, ...]:
    return "micromamba", "run", "-p", os.environ["SALMONID_PEERS"], *command


def write_inputs(work: Path) -> Path:
    counts = pd.read_csv(FIELD_DATA / "shenandoah" / "counts.csv").query("species == 'brook trout' and stage == 'all'")
    columns = [f"pass{number}" for number in range(1, 10)]
    counts[["site", "date", "passes", *columns]].to_csv(work / "counts.csv", index=False)
    data = {"fish": {"path": "counts.csv", "pass_columns": columns}, "surveys": "counts.csv"}
    # The model that the peers have.
    options = {"capture_decline": False, "capture_from_catch": True}
    priors = {"typical_capture": "beta(3, 2)", "capture_sd": "lognormal(0.3, 0.5)"}
    config = {"model": "removal", "data": data, "options": options, "priors": priors}
    config["formulas"] = {"density": "1 + (1 | survey) + (1 | site)"}
    (work / "study.toml").write_text(tomli_w.dumps(config))
    site = pd.factorize(counts["site"])[0]
    survey, earlier = np.nonzero(np.arange(9) < counts[["passes"]].to_numpy())
    count = counts[columns].fillna(0).to_numpy(int)[survey, earlier]
    rows = pd.DataFrame({"site": site[survey], "survey": survey, "count": count, "earlier": earlier})
    rows.to_csv(work / "rows.csv", index=False)
    sizes = {"surveys": len(site), "sites": int(site.max()) + 1, "rows": len(rows)}
    from_one = {"site": (site + 1).tolist(), "survey": (survey + 1).tolist()}
    (work / "data.json").write_text(json.dumps(rows.to_dict("list") | from_one | sizes))
    return work / "study.toml"


def least_ess(draws: np.ndarray) -> float:
    import arviz

    return min(float(arviz.ess(column)) for column in np.moveaxis(draws, -1, 0))


def hmc(config: Path, work: Path) -> bool:
    runs = {}
    for name, cache in (("no cache", "off"), ("empty cache", work / "cache"), ("filled cache", work / "cache")):
        os.environ["SALMONID_CACHE"] = str(cache)
        runs[name] = measure(*SALMONID, "fit", config, "--out", work / name)
    import tfp_salmonid

    rates = {}
    for name, run in runs.items():
        posterior = tfp_salmonid.load(work / name).to_arviz()["posterior"]
        ours = np.stack([posterior[key].to_numpy().reshape(4, -1) for key in SHARED], -1)
        rates[name] = (ess := least_ess(ours)) / run.cpu_seconds
        print(f"ours, {name}: {run}, {run.cpu_seconds:.0f} CPU s, least ESS {ess:.0f}, {rates[name]:.1f} a second")
    theirs = []
    for form in ("non-centred", "density centred"):
        done = measure(*peer("python", ROOT / "benchmarks" / "peer_stan.py", work, form))
        assert done.status == 0, done.output
        stan = json.loads((work / "stan.json").read_text())
        draws, seconds = np.array(stan["draws"]), stan["cpu_seconds"]
        draws[..., 0] = np.exp(draws[..., 0])
        gap = np.abs(draws.mean(axis=(0, 1)) - ours.mean(axis=(0, 1))) / ours.std(axis=(0, 1))
        theirs.append((ess := least_ess(draws)) / seconds)
        print(f"Stan, {form}: {seconds:.0f} CPU s, least ESS {ess:.0f}, means within {gap.max():.2f} sd", flush=True)
    ratio, run = rates["no cache"] / max(theirs), runs["no cache"]
    is_met = ratio >= 10 and run.gigabytes < 2 and run.status == 0
    return verdict("ESS a CPU second over Stan's best", f"{ratio:.1f}", is_met, "10, in 2 GB")


def advi(config: Path, work: Path) -> bool:
    script = ROOT / "benchmarks" / "peer_tmb.R"
    compiling, tmb = (measure(*peer("Rscript", script, work, task)) for task in ("compile", "fit"))
    assert tmb.status == 0, compiling.output + tmb.output
    print(f"TMB: {compiling.cpu_seconds:.1f} CPU s to compile, {tmb.cpu_seconds:.1f} to fit\n{tmb.output}")
    for cache in ("off", work / "advi cache", work / "advi cache"):
        os.environ["SALMONID_CACHE"] = str(cache)
        ours = measure(*SALMONID, "fit", config, "--out", work / "advi", "--method", "advi", "--overwrite")
        stages = json.loads((work / "advi" / "run.json").read_text())["stages"]
        print(f"ours, cache {Path(cache).name}: {ours.cpu_seconds:.1f} CPU s, {stages}")
    print(pd.read_csv(work / "advi" / "estimates.csv").set_index("quantity").loc[list(SHARED), ["mean", "sd"]])
    return verdict("ADVI's CPU seconds", f"{ours.cpu_seconds:.1f}", ours.cpu_seconds <= tmb.cpu_seconds, "TMB's")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        study = write_inputs(Path(folder))
        parts = [{"hmc": hmc, "advi": advi}[name] for name in sys.argv[1:] or ["advi", "hmc"]]
        sys.exit(not all([part(study, Path(folder)) for part in parts]))
