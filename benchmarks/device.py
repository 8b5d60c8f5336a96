"""A device's speed, and its posterior against the CPU's: python benchmarks/device.py gpu|tpu|cpu [EXAMPLE]

The device runs lockstep chains in float32, and the CPU its usual sampler in float64. EXAMPLE is one that `salmonid
example` lists, with real data.
"""

import argparse
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from common import verdict

import tfp_salmonid

# Between two exact samplers, gaps in Monte Carlo errors are about standard normal.
_TYPICAL_GAP, _LARGEST_GAP, _WIDTH = 1.5, 5.0, 0.1


def main(device: str, example: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        path = tfp_salmonid.datasets.copy_example(example, folder)[0]
        settings, runs = tomllib.loads(text := path.read_text(encoding="utf-8")), {}
        for name, hmc in (
            (device, f'device = "{device}"\nsampler = "lockstep"\nprecision = "float32"'),
            ("reference", 'device = "cpu"\nprecision = "float64"'),
        ):
            Path(path).write_text(f"{text}\n[hmc]\n{hmc}\n", encoding="utf-8")
            run = runs[name] = tfp_salmonid.Study(path).fit(progress=False)
            seconds, ess = run.info["stages"]["hmc"]["wall_seconds"], run.info["min_ess"]
            print(
                f"{settings['model']} on {name}: HMC {seconds:.0f} s, least ESS {ess:.0f}, {ess / seconds:.1f} a second"
            )
    ours, theirs = (run.estimates for run in runs.values())
    errors = np.hypot(*(table["sd"] / np.sqrt(table["ess"]) for table in (ours, theirs)))
    gaps, width = ((ours["mean"] - theirs["mean"]) / errors).dropna(), (ours["sd"] / theirs["sd"]).median()
    typical, largest = np.sqrt(np.mean(gaps**2)), gaps.abs().max()
    return all(
        [
            verdict("diagnostics", list(runs.values()), all(run.passed for run in runs.values()), "both pass"),
            verdict("typical gap between means", f"{typical:.2f} errors", typical < _TYPICAL_GAP, f"{_TYPICAL_GAP}"),
            verdict("largest gap", f"{largest:.1f} errors", largest < _LARGEST_GAP, f"{_LARGEST_GAP}"),
            verdict("ratio of sds", f"{width:.3f}", abs(width - 1) < _WIDTH, f"within {_WIDTH} of 1"),
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", choices=["gpu", "tpu", "cpu"])
    parser.add_argument("example", nargs="?", default="length_at_age_westbrook")
    arguments = parser.parse_args()
    sys.exit(not main(arguments.device, arguments.example))
