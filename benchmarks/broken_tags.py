"""Tagging studies that keep or break the model's assumptions. Usage: broken_tags.py [STUDIES] [advi|hmc]

The histories are simulated without the package. For each kind of study it prints how often the 95% intervals of
`interval_survival` hold the truth, their mean interval score (lower is better), and how many runs did not pass.
Each study has its own numbers of recaptures, and so its own compile, which is most of the cost.
Lost tags cannot be seen in the data: a fish without its tag is never recognised, just as if it had died.
"""

import sys

import numpy as np
import pandas as pd

from tfp_salmonid import Study

OCCASIONS, RELEASES, CAPTURE = 13, 120, 0.5
# The sd of logit survival between years, the share of tags lost in a year, and the least coverage that will do.
KINDS = {"constant survival": (0.0, 0.0, 0.92), "good and bad years": (0.8, 0.0, 0.85), "lost tags": (0.0, 0.15, None)}


def histories(survival: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """The histories that occur, each with its frequency."""
    first = np.repeat(np.arange(OCCASIONS - 1), RELEASES)
    caught, alive = first[:, None] == np.arange(OCCASIONS), np.ones(len(first), bool)
    for interval, chance in enumerate(survival):
        is_out = first <= interval
        alive &= ~is_out | (rng.random(len(first)) < chance)
        caught[:, interval + 1] |= is_out & alive & (rng.random(len(first)) < CAPTURE)
    written = pd.Series(["".join(row) for row in np.where(caught, "1", "0")], name="history")
    return written.value_counts().rename("frequency").reset_index()


def scored(kind: str, seed: int, method: str) -> tuple[float, float, bool]:
    sd, loss, _ = KINDS[kind]
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    truth = 1 / (1 + np.exp(-rng.uniform(-0.4, 0.8) - sd * rng.standard_normal(OCCASIONS - 1)))
    run = Study({"model": "tagging"}, fish=histories(truth * (1 - loss), rng)).fit(method=method, progress=False)
    lower, upper = run.estimates.query("quantity == 'interval_survival'")[["lower", "upper"]].to_numpy().T
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return np.mean(miss == 0), np.mean(upper - lower + 40 * miss), run.passed


def main(studies: str = "8", method: str = "advi") -> bool:
    met = True
    for kind, (*_, least) in KINDS.items():
        coverage, score, passed = np.mean([scored(kind, seed, method) for seed in range(int(studies))], axis=0)
        failed = round((1 - passed) * int(studies))
        print(f"{kind}: coverage {coverage:.1%}, interval score {score:.3f}, {failed} of {studies} runs did not pass")
        met &= least is None or coverage >= least
    return met


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
