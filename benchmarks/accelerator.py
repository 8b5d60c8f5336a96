"""The sampler's own program on an accelerator that has JAX but no TensorFlow, beside the CPU. In two steps:

    python benchmarks/accelerator.py DIR [NAME...]   warm up and sample on the CPU, and write the device's program
    python benchmarks/accelerator_run.py DIR         on the other machine, which needs only JAX and this checkout

Names are those of streams.py. This does not test TensorFlow's placement or tf.distribute; device.py does.
"""

import argparse
import gzip
import json
import time
from pathlib import Path

import numpy as np
from fitted import fitter_of
from streams import config_of

from tfp_salmonid.backend import tf
from tfp_salmonid.config import Hmc
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.mcmc import hmc
from tfp_salmonid.inference.mcmc.diagnostics import mixing
from tfp_salmonid.inference.mcmc.schedule import CHUNK
from tfp_salmonid.inference.runtime import costs

# A small study, a large one, and one of tags.
NAMES = "cohort_trebuscica", "removal_susquehanna", "tagging_myvatn"
_MOST_DRAWS = 1000


def on_cpu(target: Target, state: hmc.State, settings: Hmc, work: Path) -> hmc.State:
    """The first round of draws, from which the time to converge is worked out."""
    started = time.process_time()
    state, trace = hmc.advance(target, state, settings, 0, settings.draws // CHUNK, lambda trace: None)
    seconds, points, found = time.process_time() - started, trace["point"], mixing(trace["point"])
    np.savez(work / "cpu.npz", mean=points.mean((0, 1), dtype=float), sd=points.std((0, 1), dtype=float), ess=found.ess)
    needed = settings.warmup / settings.draws + max(found.draws_needed.max(), 1)
    print(
        f"{work.name} on the CPU: {settings.chains * settings.draws / seconds:.0f} draws a CPU second; "
        f"about {needed * seconds:.0f} CPU s to warm up and converge",
        flush=True,
    )
    return state


def export(target: Target, state: hmc.State, chains: int, work: Path) -> None:
    """As in a fit, each group of chains starts at one point."""
    settings = hmc.resolved(Hmc(device="cpu", sampler="lockstep", chains=chains), target)
    settings, fit = settings.model_copy(update={"device": "gpu"}), state.geometry
    start = state.whitened.repeat(settings.chains // len(state.whitened), axis=0)
    common = hmc._common(target, state, settings, target.density(fit.mean[None], fit.centring).by_block[0])
    owns = [hmc._own(target, state, settings, [n], start) for n in range((settings.warmup + _MOST_DRAWS) // CHUNK)]
    function = hmc._program(target, settings).function
    tf.config.experimental.enable_tensor_float_32_execution(False)
    text = function.experimental_get_compiler_ir(owns[0], *common)(stage="stablehlo")
    (work / "program.mlir.gz").write_bytes(gzip.compress(text.encode()))
    schedules = map(np.stack, zip(*(schedule for _, schedule in owns), strict=True))
    np.savez_compressed(work / "own.npz", owns[0][0], *schedules)
    parts = [np.asarray(part) for part in tf.nest.flatten(common) if part is not None]
    np.savez_compressed(work / "common.npz", *(part for part in parts if part.size))
    outputs = function.get_concrete_function(owns[0], *common).structured_outputs
    places = {key: [part is own for part in tf.nest.flatten(outputs)].index(True) for key, own in outputs.trace.items()}
    facts = {"forecast": costs.device_memory(target, chains), "groups": hmc.superchains(settings)}
    facts |= {"warmup": settings.warmup // CHUNK, "draws": settings.draws // CHUNK}
    (work / "program.json").write_text(json.dumps(facts | places))


def main(name: str, work: Path, chains: int) -> None:
    fitter = fitter_of(config_of(name, work))
    target, usual = fitter.target, hmc.resolved(Hmc(device="cpu"), fitter.target)
    state = hmc.init(target, fitter.approximate(target, is_for_hmc=True).gaussian, usual, 0)
    state = hmc.warm_up(target, state, usual, 0, lambda trace: None)
    export(target, on_cpu(target, state, usual, work), chains, work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--chains", type=int, default=64)
    given = parser.parse_args()
    for name in given.names:
        main(name, given.folder.resolve() / name, given.chains)
