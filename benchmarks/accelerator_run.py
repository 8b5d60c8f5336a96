"""Run what accelerator.py exported, on JAX's first device: python benchmarks/accelerator_run.py DIR

The chains make a warm-up's draws, with the CPU's tuning, and go on until every coordinate passes the diagnostics.
"""

import gzip
import json
import os
import sys
import time
from pathlib import Path

import jax
import numpy as np
from common import ROOT
from jax.extend.backend import get_backend


def main(work: Path) -> None:
    from tfp_salmonid.inference.mcmc.diagnostics import mixing

    facts, device, started = json.loads((work / "program.json").read_text()), jax.devices()[0], time.monotonic()
    text = gzip.decompress((work / "program.mlir.gz").read_bytes()).decode()
    program = get_backend().compile_and_load(text, [device])
    compiling, used = time.monotonic() - started, program.get_compiled_memory_stats()
    common = [jax.device_put(array) for array in np.load(work / "common.npz").values()]
    start, *schedules = np.load(work / "own.npz").values()

    def advance(position: np.ndarray, chunks: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        traces = []
        for chunk in chunks:
            found = program.execute([*map(jax.device_put, (position, *(part[chunk] for part in schedules))), *common])
            position = np.asarray(found[0])
            traces.append([np.asarray(found[facts[key]]) for key in ("point", "diverging")])
        return position, *(np.concatenate(parts, axis=1) for parts in zip(*traces, strict=True))

    started = time.monotonic()
    position = advance(start, range(done := facts["warmup"]))[0]
    seconds, more, rounds = time.monotonic() - started, facts["draws"], []
    while more:
        started = time.monotonic()
        position, *trace = advance(position, range(done, done + more))
        seconds, done, rounds = seconds + time.monotonic() - started, done + more, [*rounds, trace]
        points, diverging = (np.concatenate(parts, axis=1) for parts in zip(*rounds, strict=True))
        found = mixing(points, facts["groups"])
        more = min((done - facts["warmup"]) // 2, len(schedules[0]) - done) if found.draws_needed.max() > 1 else 0

    cpu, sd = np.load(work / "cpu.npz"), points.std((0, 1), dtype=float)
    gaps = (points.mean((0, 1), dtype=float) - cpu["mean"]) / np.sqrt(sd**2 / found.ess + cpu["sd"] ** 2 / cpu["ess"])
    repeats = np.array_equal(*(advance(start, range(2))[1] for _ in range(2)))
    needed = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    print(
        f"{work.name} on {device.device_kind}: compiled in {compiling:.0f} s; "
        f"{len(start) * done * schedules[0].shape[1] / seconds:,.0f} draws a second; {seconds:.1f} s to warm up and "
        f"make {points.shape[1]} draws a chain, with R-hat {found.r_hat.max():.3f}, ESS {found.ess.min():.0f} and "
        f"{diverging.mean():.2%} divergent.\n   Means differ from the CPU's by {np.sqrt(np.mean(gaps**2)):.1f} Monte "
        f"Carlo errors, and at most {np.abs(gaps).max():.1f}; sds are {np.median(sd / cpu['sd']):.3f} times as large. "
        f"{needed / 1e6:.0f} MB, against a forecast of {facts['forecast'] / 1e6:.0f}. A seed repeats: {repeats}",
        flush=True,
    )


if __name__ == "__main__":
    # As TensorFlow's deterministic operations set it.
    os.environ["XLA_FLAGS"] = f"--xla_gpu_deterministic_ops=true {os.environ.get('XLA_FLAGS', '')}".strip()
    sys.path.insert(0, str(ROOT))
    jax.config.update("jax_enable_x64", True)
    for path in sorted(Path(sys.argv[1]).glob("*/program.json")):
        main(path.parent)
