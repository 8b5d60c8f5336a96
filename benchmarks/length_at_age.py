"""Does screening find each life stage's driver among six, and invent none? Usage: length_at_age.py [STUDIES]

The studies have the size of Marsh et al. (2022), and are simulated here without the package.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from common import SALMONID, measure, verdict

from tfp_salmonid import Study

STAGES, SITES, YEARS, AGES, FISH = ("juvenile", "subadult", "adult"), 6, 17, 6, 5600
YEARLY, BY_SURVEY = ["summer_temperature", "winter_temperature", "low_flow", "high_flow"], ["macrophytes", "prey"]
NAMES = YEARLY + BY_SURVEY
CONFIG = {"model": "length_at_age", "options": {"sd_by_age": False}, "screen": dict.fromkeys(STAGES, NAMES)}
EFFECTS = (0.04, 0.06, 0.12)


def study(seed: int, driven: bool) -> tuple[dict[str, pd.DataFrame], set[str], np.ndarray]:
    """Tables, true terms, and true lengths. Noise hits each survey's growth at every stage, and its measurement."""
    rng, shape = np.random.default_rng([seed, driven]), (SITES, YEARS + AGES)
    covariates = {name: np.broadcast_to(rng.normal(size=shape[name in YEARLY :]), shape) for name in NAMES}
    drivers = dict(zip(STAGES, rng.choice(NAMES, 3), strict=True)) if driven else {}
    noise, length = rng.normal(0, 0.04, shape) + rng.normal(0, 0.02, (SITES, 1)), np.zeros((*shape, AGES))
    signs = rng.choice([-1, 1], 3)
    for age in range(AGES):
        stage = min(age, 2)
        effect = signs[stage] * EFFECTS[stage] * covariates[drivers[STAGES[stage]]] if driven else 0
        before = np.roll(length[..., age - 1], 1, axis=1) if age else 0
        length[..., age] = before + (347.61 - before) * -np.expm1(-0.14 * (age + 3.27)) * np.exp(effect + noise)
    length = (length + rng.normal(0, 2, (*shape, 1)))[:, AGES:]
    share = rng.lognormal(0, 0.5, length.shape) * 0.55 ** np.arange(AGES)
    cell = np.repeat(np.arange(length.size), rng.multinomial(FISH, share.ravel() / share.sum()))
    site, year, age = np.unravel_index(cell, length.shape)
    fish = pd.DataFrame({"site": site, "date": [f"{2003 + y}-10-01" for y in year], "age": age})
    fish["length_mm"] = rng.normal(length[site, year, age], 18).round()
    cells = pd.MultiIndex.from_product([range(SITES), range(2003, 2003 + YEARS)], names=["site", "year"])
    table = pd.DataFrame({name: values[:, AGES:].ravel() for name, values in covariates.items()}, cells).reset_index()
    return {"fish": fish, "covariates": table}, {f"{stage}:{name}" for stage, name in drivers.items()}, length


def recommended(screen: pd.DataFrame) -> set[str]:
    """The covariates, without any random effect that screening added."""
    terms = screen.loc[screen["recommended"], "terms"].item().split(" + ")
    return {term for term in terms if term != "none" and "|" not in term}


def timed() -> bool:
    os.environ["SALMONID_CACHE"] = "off"
    tables, truth, _ = study(0, True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind, table in tables.items():
            table.to_csv(folder / f"{kind}.csv", index=False)
        (folder / "study.toml").write_text(tomli_w.dumps(CONFIG | {"data": {kind: f"{kind}.csv" for kind in tables}}))
        run = measure(*SALMONID, "run", folder / "study.toml", "--out", folder / "run")
        found = recommended(pd.read_csv(folder / "run" / "screen.csv"))
    met = run.status == 0 and run.seconds < 180 and truth <= found
    return verdict("screen, HMC and report", f"{run}; {sorted(found)} for {sorted(truth)}", met, "under 180 s")


def screened(studies: int) -> bool:
    missed, invented, covered = 0, {True: 0, False: 0}, []
    for seed in range(1, studies + 1):
        for driven in (True, False):
            tables, truth, length = study(seed, driven)
            run = Study(CONFIG, **tables).screen(progress=False)
            found, rows = recommended(run.screen), run.estimates.query("quantity == 'mean_length'")
            missed, invented[driven] = missed + len(truth - found), invented[driven] + len(found - truth)
            covered.append(np.mean((rows["lower"] < length.ravel()) & (length.ravel() < rows["upper"])))
            print(
                f"{seed} {run.info['seconds']} s; missed {truth - found or 'none'}; invented {found - truth or 'none'}"
            )
    print(f"95% intervals of mean length cover {np.mean(covered):.1%}")
    return all(
        [
            verdict("drivers found", f"{3 * studies - missed} of {3 * studies}", not missed, "all"),
            verdict("invented beside them", f"{invented[True]} of {15 * studies}", not invented[True], "none"),
            verdict("invented from noise", f"{invented[False]} of {18 * studies}", not invented[False], "none"),
        ]
    )


if __name__ == "__main__":
    sys.exit(not all([timed(), screened(int(sys.argv[1]) if sys.argv[1:] else 5)]))
