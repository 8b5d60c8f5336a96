"""The shipped configs on real streams: python benchmarks/field_data.py [westbrook] [mack_creek] [--keep DIR]"""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import FIELD_DATA, SALMONID, measure, shipped_config, verdict

import tfp_salmonid


def length_errors(estimates: pd.DataFrame) -> pd.Series:
    """Mean absolute error by age against the `cohort` column, over river-years with 15 or more such fish."""
    fish = pd.read_csv(FIELD_DATA / "westbrook" / "captures.csv", low_memory=False)
    fish = fish.query("species == 'bkt' and season == 3").assign(site=fish["river"], age=fish["year"] - fish["cohort"])
    known = fish.groupby(["site", "year", "age"])["length_mm"].agg(known="mean", fish="count").query("fish >= 15")
    both = known.reset_index().astype({"age": int}).merge(estimates.query("quantity == 'mean_length'"))
    return (both["mean"] - both["known"]).abs().groupby(both["age"]).mean()


def main(streams: list[str], work: Path) -> bool:
    if not FIELD_DATA.is_dir():
        print(f"skipped: no field data at {FIELD_DATA}; set SALMONID_DATA")
        return True
    met = []
    work.mkdir(parents=True, exist_ok=True)
    for stream in streams:
        result = measure(*SALMONID, "run", shipped_config(stream, work), "--out", work / stream, "--quiet")
        print(result.output)
        met.append(verdict(stream, result, result.status == 0, "diagnostics pass"))
        if stream == "westbrook":
            errors = length_errors(tfp_salmonid.load(work / stream).estimates)
            for age, limit in ((0, 3), (1, 6)):
                met.append(
                    verdict(f"mean length at age {age}", f"{errors[age]:.1f} mm", errors[age] < limit, f"{limit} mm")
                )
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("streams", nargs="*", default=["westbrook", "mack_creek"])
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(arguments.streams, arguments.keep or Path(folder)))
