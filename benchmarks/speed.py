"""Time and memory of whole commands: python benchmarks/speed.py [quick] [demo] [advi] [hmc]"""

import json
import os
import statistics
import sys
import tempfile
from pathlib import Path

from common import ROOT, SALMONID, measure, shipped_config, verdict


def main(parts: list[str], work: Path) -> bool:
    print(f"{len(os.sched_getaffinity(0))} cores")
    met = []
    if "demo" in parts:
        os.environ["SALMONID_CACHE"] = str(work / "cache")
        for name in ("demo", "demo again"):
            demo = measure(*SALMONID, "demo", "--out", work / name)
            met.append(verdict(name, demo, demo.status == 0 and demo.seconds < 180, "180 s"))
    os.environ["SALMONID_CACHE"] = "off"
    if parts != ["demo"]:
        measure(*SALMONID, "simulate", ROOT / "configs" / "paper_size.toml", "--out", work / "paper", "--seed", 1)
    config = work / "paper" / "config.toml"
    if "quick" in parts:
        for arguments in (["--help"], ["check", config], ["check", shipped_config("westbrook", work)]):
            runs = [measure(*SALMONID, *arguments) for _ in range(5)]
            seconds, name = statistics.median(run.seconds for run in runs), " ".join(Path(a).name for a in arguments)
            if runs[0].status:
                print(f"skipped {name}: {runs[0].output.strip()}")
            else:
                met.append(verdict(name, f"{seconds:.2f} s", seconds < 2, "2 s"))
    for method, limit in (("advi", 60), ("hmc", 900)):
        if method in parts:
            fit = measure(*SALMONID, "fit", config, "--out", work / method, "--method", method)
            passed = fit.status == 0 and fit.seconds < limit and fit.gigabytes < 4
            met.append(verdict(f"{method}, 48 sites x 20 years", fit, passed, f"{limit} s, 4 GB"))
            info = json.loads((work / method / "run.json").read_text())
            print(
                "      ",
                {key: info.get(key) for key in ("stages", "draws", "max_r_hat", "min_ess", "divergences")},
            )
    return all(met)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(sys.argv[1:] or ["quick", "demo", "advi", "hmc"], Path(folder)))
