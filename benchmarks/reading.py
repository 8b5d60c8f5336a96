"""Time and memory of `salmonid check` on a large study, in each format. Usage: reading.py [FISH] [FORMAT...]"""

import csv
import multiprocessing
import sys
import tempfile
from pathlib import Path

from common import SALMONID, measure, verdict

FORMATS = ("csv", "quoted", "parquet")


def write_study(folder: Path, number: int, formats: list[str]) -> None:
    """200 sites by 25 years. Every fish has its own tag, which is the costliest kind of column."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    sites, years = [f"Stream {site}" for site in range(200)], range(2000, 2025)
    surveys = pd.DataFrame(
        [(site, f"{year}-09-{rng.integers(1, 31):02}", 3, 500) for site in sites for year in years],
        columns=["site", "date", "passes", "area_m2"],
    )
    length = (rng.choice([70, 130, 185], number, p=[0.6, 0.3, 0.1]) * rng.lognormal(0, 0.1, number)).round()
    fish = surveys.loc[np.sort(rng.integers(len(surveys), size=number)), ["site", "date"]].assign(
        species="brown trout",
        tag=[f"3DD.{code:010X}" for code in rng.permutation(number)],
        length_mm=length.astype(int),
        weight_g=(1.1e-5 * length**3 * rng.lognormal(0, 0.1, number)).round(1),
        **{"pass": rng.choice([1, 2, 3], number, p=[0.65, 0.25, 0.1])},
    )
    days = pd.date_range("1997-01-01", "2024-12-31")
    celsius = (10 - 7 * np.cos(2 * np.pi * (days.day_of_year - 20) / 365)).round(2)
    pd.DataFrame({"date": days, "temperature_c": celsius}).to_csv(folder / "environment.csv", index=False)
    surveys.to_csv(folder / "surveys.csv", index=False)
    for form in formats:
        path = folder / f"fish.{form}"
        if form == "parquet":
            from arro3.core import Array, DataType, Table
            from arro3.io import write_parquet

            columns = {
                name: Array.from_numpy(cells.to_numpy())
                if cells.dtype.kind in "if"
                else Array(cells.tolist(), DataType.string())
                for name, cells in fish.items()
            }
            write_parquet(Table.from_pydict(columns), path)
        elif form == "xlsx":
            fish.to_excel(path, index=False, engine="xlsxwriter")
        else:
            fish.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC if form == "quoted" else csv.QUOTE_MINIMAL)
        (folder / f"{form}.toml").write_text(
            f'model = "cohort"\n[data]\nfish = "{path.name}"\n'
            'surveys = "surveys.csv"\nenvironment = "environment.csv"\n'
        )


def main() -> bool:
    number, formats = int(sys.argv[1]) if sys.argv[1:] else 2_000_000, sys.argv[2:] or list(FORMATS)
    met = []
    with tempfile.TemporaryDirectory() as name:
        # In a process of its own, since a child's peak memory starts at its parent's.
        writer = multiprocessing.Process(target=write_study, args=(Path(name), number, formats))
        writer.start()
        writer.join()
        for form in formats:
            result = measure(*SALMONID, "check", Path(name) / f"{form}.toml")
            right = f"Fish: {number:,} caught" in result.output
            figure = f"{result}, {result.cpu_seconds:.1f} CPU s" if right else result.output
            met.append(
                verdict(
                    f"{number:,} fish, {form}",
                    figure,
                    right and result.seconds < 30 and result.gigabytes < 2,
                    "30 s, 2 GB",
                )
            )
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
