"""Run what accelerator.py exported, on JAX's first device: python benchmarks/accelerator_run.py DIR"""

import json
import sys
import time
from pathlib import Path

import jax
import numpy as np
from jax.extend.backend import get_backend


def main(work: Path) -> None:
    def loaded(path: Path) -> list:
        return [jax.device_put(array) for array in np.load(path).values()]

    facts, device, started = json.loads((work / "program.json").read_text()), jax.devices()[0], time.monotonic()
    program = get_backend().compile_and_load((work / "program.mlir").read_text(), [device])
    compiling, used = time.monotonic() - started, program.get_compiled_memory_stats()
    common, owns = loaded(work / "common.npz"), [loaded(path) for path in sorted(work.glob("own_*.npz"))]
    first = np.asarray(program.execute([*owns[0], *common])[facts["points"]])
    position, points, started = owns[0][0], [], time.monotonic()
    for _, *schedule in owns:
        found = program.execute([position, *schedule, *common])
        position = found[0]
        points.append(np.asarray(found[facts["points"]]))
    np.savez(work / "device.npz", seconds=time.monotonic() - started, points=np.concatenate(points, axis=1))
    needed = used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
    print(
        f"{work.name} on {device.device_kind}: compiled in {compiling:.0f} s; {needed / 1e6:.0f} MB, against a "
        f"forecast of {facts['forecast'] / 1e6:.0f}; a seed repeats: {np.array_equal(first, points[0])}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for path in sorted(Path(sys.argv[1]).glob("*/program.mlir")):
        main(path.parent)
