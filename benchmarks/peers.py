"""The cohort model beside other samplers: python benchmarks/peers.py SITES [PEER...]

The peers are jags (Debian's package), numpyro, nutpie and nutpie_low_rank. Install the extra `peers`, or name another
Python that has it in PEER_PYTHON. All fit the paper's own form of the model to one study of 20 years.
The peers start at draws from our posterior, which costs them nothing; our own search for a start is counted.
Each runs two chains of 1,000 draws, which takes many hours at 48 sites. PEER_DRAWS shortens them and their warm-up.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from common import SALMONID, measure, verdict

import tfp_salmonid
from tfp_salmonid.core.parts import analyse
from tfp_salmonid.results.arviz_bridge import _arviz

OPTIONS: dict = dict.fromkeys(("plus_group", "outliers", "skew", "growth_by_age", "varying_spread"), False)
OPTIONS |= {"plus_group_ages": 1, "reach_share": False, "capture_decline": False}
TARGETS = {"jags": 100, "numpyro": 10, "nutpie": 3, "nutpie_low_rank": 3}


def export(config: Path, posterior: xr.Dataset, folder: Path) -> list[str]:
    """Write the data, priors and starts that the peers read. Returns the names of the population's parameters."""

    model = analyse(tfp_salmonid.Study(config)._design)
    variables, priors = model.joint.variables, model.design.priors.used
    described = {
        v.name: {"scale": v.scale} if v.scale else {"family": priors[v.name].family, "at": priors[v.name].arguments}
        for v in variables
    }
    (folder / "priors.json").write_text(json.dumps(described))
    np.savez(folder / "data.npz", **model.problem.data)
    latest = posterior.isel(draw=slice(None, -101, -1)).transpose("draw", "chain", ...)
    starts = {v.name: latest[v.name].to_numpy().astype(float).reshape(-1, *v.shape) for v in variables}
    np.savez(folder / "starts.npz", **starts)
    return [v.name for v in variables if not v.scale]


def summary(draws: dict, names: list[str]) -> dict[str, np.ndarray]:
    arviz = _arviz()
    columns = np.concatenate([np.reshape(draws[name], (*draws[name].shape[:2], -1)) for name in names], axis=-1)
    data = xr.Dataset({"x": (("chain", "draw", "parameter"), columns.astype(float))})
    found = {"ess": arviz.ess(data), "error": arviz.mcse(data), "r_hat": arviz.rhat(data)}
    found |= {"mean": data.mean(["chain", "draw"]), "sd": data.std(["chain", "draw"])}
    return {name: values["x"].to_numpy() for name, values in found.items()}


def efficiency(name: str, found: dict[str, np.ndarray], seconds: float) -> float:
    ess = found["ess"].min()
    print(
        f"{name}: least ESS {ess:.0f} in {seconds:.0f} CPU s, {ess / seconds:.3f}/s; R-hat {found['r_hat'].max():.3f}"
    )
    return ess / seconds


def main(sites: int, peers: list[str], work: Path) -> bool:
    plan = {"model": "cohort", "options": OPTIONS, "simulate": {"sites": sites, "years": 20}}
    plan["formulas"] = {"capture": "1 + (1 | site)"}
    tfp_salmonid.simulate(plan, work / "study", seed=1)
    os.environ["SALMONID_CACHE"] = "off"
    run = measure(*SALMONID, "fit", work / "study" / "config.toml", "--out", work / "ours")
    posterior = tfp_salmonid.load(work / "ours").data["posterior"].to_dataset()
    names = export(work / "study" / "config.toml", posterior, work)
    ours = summary({name: posterior[name].to_numpy() for name in names}, names)
    rate, met = efficiency("tfp-salmonid", ours, run.cpu_seconds), [run.status == 0]
    for peer in peers:
        script = Path(__file__).with_name("peer_jags.py" if peer == "jags" else "peer_jax.py")
        run = measure(os.environ.get("PEER_PYTHON", sys.executable), script, peer, work)
        if run.status:
            met.append(verdict(peer, run.output[-2000:], False, "it runs"))
            continue
        theirs = summary(dict(np.load(work / f"{peer}.npz")), names)
        ratio, gap = rate / efficiency(peer, theirs, run.cpu_seconds), np.abs(ours["mean"] - theirs["mean"])
        met.append(verdict(f"speed against {peer}", f"{ratio:.1f} times", ratio >= TARGETS[peer], f"{TARGETS[peer]}"))
        errors, sds = (gap / np.hypot(ours["error"], theirs["error"])).max(), (gap / ours["sd"]).max()
        spread = theirs["sd"] / ours["sd"]
        figure = (
            f"means within {sds:.2f} sd and {errors:.1f} errors; sds {spread.min():.2f} to {spread.max():.2f} of ours"
        )
        met.append(verdict(f"agreement with {peer}", figure, errors < 4, "4 Monte Carlo errors"))
    return all(met)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(int(sys.argv[1]), sys.argv[2:] or list(TARGETS), Path(folder)))
