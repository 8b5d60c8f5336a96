"""Time from command to report by HMC: one survey, all of Mack Creek, and NEON's salmonids."""

import json
import sys
import tempfile
from pathlib import Path

from common import SALMONID, measure, shipped_config, verdict

LIMITS = {"one_survey": 45, "mack_creek": 600, "neon": 600}


def fit(name: str, folder: Path) -> bool:
    config = shipped_config("removal_mack_creek" if name == "one_survey" else f"removal_{name}", folder)
    if name == "one_survey":
        where = '", where = { site = "CC-L", year = 2010 } }'
        config.write_text(config.read_text().replace("fish = ", "fish = { path = ").replace('.csv"', f".csv{where}"))
    run = measure(*SALMONID, "fit", config, "--out", folder / name)
    info = json.loads((folder / name / "run.json").read_text())
    figure = f"{run}; R-hat {info['max_r_hat']:.3f}, ESS {info['min_ess']:.0f}"
    return verdict(name, figure, run.status == 0 and run.seconds < LIMITS[name], f"converged in {LIMITS[name]} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        results = [fit(name, Path(temporary)) for name in sys.argv[1:] or LIMITS]
    sys.exit(not all(results))
