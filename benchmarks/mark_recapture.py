"""Mark and recapture beside Chapman's estimate, from `init` to the report: one invented survey, and Lookout Creek.

Usage: mark_recapture.py [petersen] [lookout_creek] [--keep FOLDER]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import FIELD_DATA, SALMONID, measure, verdict

CASE = FIELD_DATA.parent / "cases" / "petersen_as_depletion"
MANY_RECAPTURES = 20


def fitted(config: Path, out: Path) -> pd.DataFrame:
    """Each mark-recapture survey's abundance, by the model and by Chapman."""
    run = measure(*SALMONID, "run", config, "--out", out, "--overwrite", "--quiet")
    if run.status:
        sys.exit(run.output)
    info = json.loads((out / "run.json").read_text())
    print(f"{out.name}: {run}; R-hat {info['max_r_hat']:.3f}, ESS {info['min_ess']:.0f}", flush=True)
    ours = pd.read_csv(out / "estimates.csv").query("quantity == 'abundance'")
    theirs = pd.read_csv(out / "tables" / "classical.csv").dropna(subset="chapman")
    return theirs.merge(ours[["site", "date", "mean", "lower", "upper"]])


def drafted(config: Path, *files: Path) -> Path:
    if (done := measure(*SALMONID, "init", "removal", *files, "--out", config, "--overwrite")).status:
        sys.exit(done.output)
    return config


def petersen(folder: Path) -> bool:
    configs = {"own_config": CASE / "config.toml", "init": drafted(folder / "petersen.toml", CASE / "fish.csv")}
    met = []
    for name, config in configs.items():
        row = fitted(config, folder / f"petersen_{name}").iloc[0]
        figure = f"{row['mean']:.0f} ({row['lower']:.0f} to {row['upper']:.0f}); Chapman {row['chapman']}"
        met.append(verdict(f"petersen, {name}", figure, abs(row["mean"] / 295 - 1) < 0.05, "within 5% of 295"))
    return all(met)


def lookout_creek(folder: Path) -> bool:
    config = drafted(folder / "lookout_creek.toml", *sorted((FIELD_DATA / "lookout_creek").glob("*.csv")))
    both = fitted(config, folder / "lookout_creek")
    both = both.assign(error=both["mean"] / both["chapman"] - 1)
    many = both["recaptured"] >= MANY_RECAPTURES
    mostly_marked = both["marked"] >= 0.9 * both["caught"]
    parts = {
        f"{MANY_RECAPTURES} or more recaptures": both[many],
        "  of which nine in ten fish were marked": both[many & mostly_marked],
        "  the rest of those": both[many & ~mostly_marked],
        "fewer recaptures": both[~many],
    }
    for name, own in parts.items():
        error = own["error"]
        print(
            f"{name}: {len(own)} surveys; median difference {error.median():+.1%}, in size {error.abs().median():.1%}, "
            f"from {error.min():+.1%} to {error.max():+.1%}; {(error.abs() < 0.1).sum()} within 10%; Chapman's in "
            f"the 95% interval in {own['chapman'].between(own['lower'], own['upper']).sum()}"
        )
    size = both["error"][many].abs().median()
    return verdict("Lookout Creek, median difference", f"{size:.1%}", size < 0.05, "under 5% with many recaptures")


if __name__ == "__main__":
    studies = {"petersen": petersen, "lookout_creek": lookout_creek}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        results = [studies[name](arguments.keep or Path(temporary)) for name in arguments.studies]
    sys.exit(not all(results))
