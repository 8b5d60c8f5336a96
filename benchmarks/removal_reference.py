"""Posterior medians by HMC against 81 published depletion estimates, and against the exact posterior.

With the argument `exact`, quadrature stands in for HMC, which takes seconds in place of minutes.
"""

import sys

import numpy as np
import pandas as pd
from common import FIELD_DATA, verdict
from scipy import stats

from tfp_salmonid import Study

# Well depleted: by the published estimate, at least this share of the fish was caught.
WELL_DEPLETED = 0.8


def medians(catches: list[int], by_hmc: bool) -> tuple[float, bool, bool, int]:
    fish = pd.DataFrame({"site": "A", "date": "2020-09-01", "pass": range(1, len(catches) + 1), "count": catches})
    study, median = Study({"model": "removal"}, fish=fish), exact(catches)
    on_prior = any("rests on the prior" in note for note in study.notes)
    if not by_hmc:
        return median, True, on_prior, median
    run = study.fit(progress=False)
    return float(run.data["posterior"]["abundance"].median()), run.passed, on_prior, median


def exact(catches: list[int]) -> int:
    """The median under the default priors, by quadrature."""
    p, log_mean = np.linspace(0.002, 0.998, 250)[:, None], np.linspace(-4, 10, 1400)
    weight = stats.beta.pdf(p, 3, 2) * stats.norm.pdf(log_mean, np.log(100), 2.5)
    for earlier, catch in enumerate(catches):
        weight = weight * stats.poisson.pmf(catch, np.exp(log_mean) * p * (1 - p) ** earlier)
    kept = weight > 1e-7 * weight.max()
    missed = (np.exp(log_mean) * (1 - p) ** len(catches))[kept]
    low, high = -1, 5000
    while high - low > 1:
        middle = (low + high) // 2
        is_below = np.average(stats.poisson.cdf(middle, missed), weights=weight[kept]) < 0.5
        low, high = (middle, high) if is_below else (low, middle)
    return sum(catches) + high


def zippin_se(catches: list[int], number: float) -> float:
    """The large-sample standard error (Zippin 1956), for cases that quote none."""
    passes, total = len(catches), sum(catches)
    p = min(total / (passes * number - np.dot(catches, np.arange(passes)[::-1])), 0.999)
    left = (1 - p) ** passes
    return np.sqrt(number * (1 - left) * left / ((1 - left) ** 2 - (passes * p) ** 2 * left / (1 - p)))


def main(by_hmc: bool) -> bool:
    cases = pd.read_csv(FIELD_DATA / "removal_reference" / "removal_cases.csv")
    catches = {text: [int(part) for part in text.split()] for text in cases["catches"]}
    fits = {text: medians(numbers, by_hmc) for text, numbers in catches.items()}
    cases[["median", "passed", "on_prior", "exact"]] = pd.DataFrame([fits[text] for text in cases["catches"]])
    cases["se"] = cases["N_se"].fillna(cases.apply(lambda case: zippin_se(catches[case.catches], case.N), axis=1))
    cases["caught"] = [sum(catches[text]) for text in cases["catches"]] / cases["N"]
    cases["within"] = (cases["median"] - cases["N"]).abs() <= cases["se"]
    print(cases.drop(columns=["source", "p", "N_se"]).round(2).to_string(index=False))
    print(f"{cases['within'].sum()} of {len(cases)} are within one standard error")
    if by_hmc:
        gap = ((cases["median"] - cases["exact"]).abs() - 1).clip(lower=0) / cases["exact"]
        print(f"{cases['passed'].sum()} passed their diagnostics; beyond one fish, the worst is {gap.max():.1%} off")
    # Schnute's method is another model, and a catch that does not fall is not depleted whatever the estimate.
    well = cases[(cases["caught"] >= WELL_DEPLETED) & (cases["method"] != "Schnute") & ~cases["on_prior"]]
    figure = f"{well['within'].sum()} of {len(well)}"
    return verdict("well-depleted cases within one standard error", figure, well["within"].all(), "all")


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:] != ["exact"]))
