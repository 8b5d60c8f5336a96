"""Small jobs, beside the time that TensorFlow takes to import: python benchmarks/start_up.py"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from common import FIELD_DATA, SALMONID, measure, verdict

# Each pair is two surveys of one form: catches by pass, or years of one Mack Creek reach.
CATCHES, YEARS = ([150, 60, 25], [71, 38, 12]), (2010, 2012)


def counts(catch: list[int]) -> pd.DataFrame:
    return pd.DataFrame({"site": "A", "date": "2020-08-15", "pass": [1, 2, 3], "count": catch})


def lengths(year: int) -> pd.DataFrame:
    fish = pd.read_csv(FIELD_DATA / "mack_creek" / "fish.csv", low_memory=False)
    return fish[(fish["site"] == "CC-L") & fish["date"].str.startswith(str(year))]


def in_a_notebook() -> None:
    import tfp_salmonid

    for catch in CATCHES:
        started = time.monotonic()
        tfp_salmonid.Study({"model": "removal"}, fish=counts(catch)).fit(progress=False)
        print(f"in one Python process, catches {catch}: {time.monotonic() - started:.1f} s")


def main(work: Path) -> bool:
    met = []
    for name, pair in (("counts", list(map(counts, CATCHES))), ("lengths", list(map(lengths, YEARS)))):
        rounds = []
        for repeat in range(3):
            os.environ["SALMONID_CACHE"] = str(work / f"cache_{name}_{repeat}")
            runs = [measure(sys.executable, "-c", "import tensorflow")]
            for fish in pair:
                fish.to_csv(work / "fish.csv", index=False)
                (work / "config.toml").write_text('model = "removal"\ndata.fish = "fish.csv"')
                runs.append(measure(*SALMONID, "fit", work / "config.toml", "--out", work / "run", "--overwrite"))
            assert not any(run.status for run in runs), runs
            rounds.append([run.cpu_seconds for run in runs])
        importing, *seconds = map(statistics.median, zip(*rounds, strict=True))
        for which, taken, limit in zip(("first", "second"), seconds, (2.5, 1.5), strict=True):
            figure = f"{taken:.1f} CPU s, {taken / importing:.2f} times the import's {importing:.1f}"
            met.append(verdict(f"{which} survey of {name}", figure, taken <= limit * importing, f"{limit} times"))
    os.environ["SALMONID_CACHE"] = "off"
    print(measure(sys.executable, "-c", "import start_up; start_up.in_a_notebook()", cwd=Path(__file__).parent).output)
    return all(met)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(Path(folder)))
