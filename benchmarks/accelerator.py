"""The sampler's own program on an accelerator that has JAX but no TensorFlow, beside the CPU. In three steps:

    python benchmarks/accelerator.py export DIR [NAME...]   warm up on the CPU, time it, and write the program
    python benchmarks/accelerator_run.py DIR                on the other machine, which needs only JAX
    python benchmarks/accelerator.py report DIR [NAME...]   draws a second, time to converge, and agreement

Names are those of streams.py. This does not test TensorFlow's placement or tf.distribute; device.py does.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from fitted import fitter_of, population
from streams import config_of

from tfp_salmonid.backend import tf
from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.mcmc import hmc
from tfp_salmonid.inference.mcmc.diagnostics import mixing
from tfp_salmonid.inference.runtime import costs
from tfp_salmonid.inference.vi import advi

# A small study, a large one, and one of tags.
NAMES = "cohort_trebuscica", "removal_susquehanna", "tagging_myvatn"


def export(name: str, work: Path, chains: int, chunks: int) -> None:
    fitter = fitter_of(config_of(name, work))
    target, usual = fitter.target, hmc.resolved(Hmc(device="cpu"), fitter.target)
    state = hmc.init(target, fitter.approximate(target).gaussian, usual, 0)
    state = hmc.warm_up(target, state, usual, 0, lambda trace: None)
    started = time.monotonic()
    state, trace = hmc.advance(target, state, usual, 0, usual.draws // 10, lambda trace: None)
    seconds, fit = time.monotonic() - started, state.geometry
    np.savez(work / "cpu.npz", seconds=seconds, draws=population(target, fit, trace["point"]))
    np.savez(work / "fit.npz", **advi.State(fit).arrays())

    settings = hmc.resolved(Hmc(device="cpu", sampler="lockstep", chains=chains), target)
    points = np.concatenate(trace["point"])[:: usual.chains * usual.draws // chains][:chains]
    start = fit.whitener.whiten(points - fit.mean)
    common = hmc._common(target, state, settings, target.density(fit.mean[None], fit.centring).by_block[0])
    owns = [hmc._own(target, state, settings, [chunk], start) for chunk in range(chunks)]
    function = hmc._program(target, settings).function
    (work / "program.mlir").write_text(function.experimental_get_compiler_ir(owns[0], *common)(stage="stablehlo"))
    for label, arguments in {"common": common, **{f"own_{n:03}": own for n, own in enumerate(owns)}}.items():
        parts = [np.asarray(part) for part in tf.nest.flatten(arguments) if part is not None]
        np.savez(work / f"{label}.npz", *(part for part in parts if part.size))
    outputs = function.get_concrete_function(owns[0], *common).structured_outputs
    place = [part is outputs.trace["point"] for part in tf.nest.flatten(outputs)].index(True)
    (work / "program.json").write_text(json.dumps({"points": place, "forecast": costs.device_memory(target, chains)}))


def report(name: str, work: Path) -> None:
    target, fit = fitter_of(work / "config.toml").target, advi.State.of(dict(np.load(work / "fit.npz"))).gaussian
    runs = {"CPU": dict(np.load(work / "cpu.npz")), "device": dict(np.load(work / "device.npz"))}
    runs["device"]["draws"] = population(target, fit, runs["device"]["points"])
    for label, run in runs.items():
        (chains, draws, _), found = run["draws"].shape, mixing(run["draws"], 4)
        run["error"] = run["draws"].std((0, 1)) / np.sqrt(found.ess)
        needed = Hmc().warmup + draws * max(found.draws_needed.max(), 1)
        print(
            f"{name}, {label}: {chains * draws / run['seconds']:.0f} draws a second, least ESS {found.ess.min():.0f}; "
            f"about {needed / draws * run['seconds']:.0f} s to warm up and converge"
        )
    cpu, device = runs.values()
    gaps = (cpu["draws"].mean((0, 1)) - device["draws"].mean((0, 1))) / np.hypot(cpu["error"], device["error"])
    print(f"{name}: means differ by at most {np.abs(gaps).max():.1f} Monte Carlo errors")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=["export", "report"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--chains", type=int, default=64)
    parser.add_argument("--chunks", type=int, default=10, help="of ten draws each")
    given = parser.parse_args()
    for name in given.names:
        work = given.folder.resolve() / name
        export(name, work, given.chains, given.chunks) if given.step == "export" else report(name, work)
