"""Default fits against 81 published depletion estimates: python benchmarks/removal_reference.py [STEADY]

Each case is one survey, fitted by HMC. With any argument, capture is held steady, as the published methods assume.
"""

import sys

import numpy as np
import pandas as pd
from common import FIELD_DATA, verdict

from tfp_salmonid import Study

# Well depleted: by the published estimate, at least this share of the fish was caught.
WELL_DEPLETED = 0.8


def fitted(catches: list[int], options: dict) -> dict:
    fish = pd.DataFrame({"site": "A", "date": "2020-09-01", "pass": range(1, len(catches) + 1), "count": catches})
    run = Study({"model": "removal", "options": options}, fish=fish).fit(progress=False)
    return run.table("abundance").iloc[0][["mean", "median", "lower", "upper"]].to_dict() | {"passed": run.passed}


def zippin_se(catches: list[int], number: float) -> float:
    """The large-sample standard error (Zippin 1956), for cases that quote none."""
    passes, total = len(catches), sum(catches)
    p = min(total / (passes * number - np.dot(catches, np.arange(passes)[::-1])), 0.999)
    left = (1 - p) ** passes
    return np.sqrt(number * (1 - left) * left / ((1 - left) ** 2 - (passes * p) ** 2 * left / (1 - p)))


def main(options: dict) -> bool:
    cases = pd.read_csv(FIELD_DATA / "removal_reference" / "removal_cases.csv")
    catches = {text: [int(part) for part in text.split()] for text in cases["catches"]}
    fits = {text: fitted(numbers, options) for text, numbers in catches.items()}
    cases = cases.join(pd.DataFrame([fits[text] for text in cases["catches"]]))
    cases["se"] = cases["N_se"].fillna(cases.apply(lambda case: zippin_se(catches[case.catches], case.N), axis=1))
    cases["caught"] = [sum(catches[text]) for text in cases["catches"]] / cases["N"]
    cases["held"] = cases["N"].between(cases["lower"], cases["upper"])
    print(cases.drop(columns=["source", "p", "N_se"]).round(2).to_string(index=False))
    well = cases[(cases["caught"] >= WELL_DEPLETED) & (cases["method"] != "Schnute")]
    for name, own in ("all", cases), ("well depleted", well):
        print(f"{name}: {len(own)} cases, {own['passed'].sum()} passed, {own['held'].sum()} intervals hold it")
        for column in ("mean", "median"):
            near, ratio = ((own[column] - own["N"]).abs() <= own["se"]).sum(), (own[column] / own["N"]).median()
            print(f"  {column}: {near} within one standard error; typically {ratio:.3f} times the published")
    return verdict("well-depleted cases held", f"{well['held'].sum()} of {len(well)}", well["held"].mean() > 0.9, "90%")


if __name__ == "__main__":
    sys.exit(not main({"capture_decline": False} if sys.argv[1:] else {}))
