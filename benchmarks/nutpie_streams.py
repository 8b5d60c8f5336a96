"""The default cohort model on a real stream, beside nutpie: python benchmarks/nutpie_streams.py [NAME]

It needs the extra `peers`. nutpie calls our own compiled density, in the non-centred coordinates that our ADVI chose,
and starts at draws from that fit. None of that fit's time is counted against it, and neither is any report.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import SALMONID, measure, verdict
from fitted import fitter_of, population
from streams import config_of

import tfp_salmonid
from tfp_salmonid.backend import as_tensors, tf
from tfp_salmonid.inference.mcmc.diagnostics import mixing


def main(name: str, work: Path) -> bool:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    fitter = fitter_of(config := config_of(name, work))
    target, size, start_up = fitter.target, fitter.target.layout.size, time.process_time()
    run = measure(*SALMONID, "fit", config, "--out", work / "ours")
    stages = json.loads((work / "ours" / "run.json").read_text())["stages"]
    posterior = tfp_salmonid.load(work / "ours").data["posterior"]
    draws = [posterior[name].to_numpy() for name, variable in target.layout.variables.items() if not variable.scale]
    ours = np.concatenate([part.reshape(*part.shape[:2], -1) for part in draws], axis=-1)
    ess = mixing(ours).ess
    print(
        f"ours: least ESS {ess.min():.0f} in {run.cpu_seconds:.0f} CPU s, of which HMC {stages['hmc']['cpu_seconds']}"
    )

    fit = fitter.approximate(target).gaussian
    started, centring = time.process_time(), as_tensors(fit.centring)
    parts = target.graphs.parts.bound((tf.constant(fit.mean),), centring, target.density_data)

    def log_density(point: np.ndarray) -> tuple[float, np.ndarray]:
        *terms, gradient = map(np.asarray, parts(tf.constant(point)))
        return float(sum(term.sum() for term in terms)), gradient

    log_density(fit.mean)
    start_up += time.process_time() - started
    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *seeds: lambda point: {"point": point.copy()},
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda seed: fit.draw(np.random.default_rng(seed).standard_normal(size))[0],
    )
    met = []
    for adaptation, settings in {"low rank": {"low_rank_modified_mass_matrix": True}, "diagonal": {}}.items():
        started = time.process_time()
        trace = nutpie.sample(model, chains=4, cores=1, draws=500, seed=0, progress_bar=False, **settings)
        seconds = start_up + time.process_time() - started
        theirs = population(target, fit, trace.posterior["point"].to_numpy())
        found, gradients = mixing(theirs), int(trace.sample_stats["n_steps"].sum())
        print(f"nutpie, {adaptation}: least ESS {found.ess.min():.0f} in {seconds:.0f} CPU s, {gradients:,} gradients")
        ratio = ess.min() / run.cpu_seconds / (found.ess.min() / seconds)
        gaps = np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) / ours.std((0, 1))
        errors = gaps / np.sqrt(1 / ess + 1 / found.ess)
        met.append(verdict(f"speed against {adaptation}", f"{ratio:.1f} times", ratio >= 20, "20"))
        met.append(verdict("means", f"within {gaps.max():.2f} sd, {errors.max():.1f} errors", errors.max() < 4, "4"))
    return all(met)


if __name__ == "__main__":
    os.environ["SALMONID_CACHE"] = "off"
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main((*sys.argv[1:], "cohort_upper_idrijca")[0], Path(folder)))
