"""Forecast West Brook's last three years without them, and score the forecast against what was caught.

    python benchmarks/forecast.py hmc|advi [DIR] [--model cohort|integrated]

The cohort model has the autumns, and screens covariates. The integrated model has all seasons and the tags.
Both are scored on the autumns. The fit takes some minutes. With DIR it is kept there, and used again.
"""

import argparse
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from common import FIELD_DATA, shipped_config

import tfp_salmonid as salmonid

LAST_FITTED, YEARS = 2011, 3
# A mean of fewer fish says little about its cohort.
FEWEST_FISH = 15
CONFIGS = {"cohort": "westbrook", "integrated": "integrated_westbrook"}
AUTUMN = {"survey_catch": "total_catch", "survey_mean_length": "mean_length"}


def fit(folder: Path, method: str, model: str) -> salmonid.Run:
    """The shipped config, with no fish, survey or weather from after the last fitted year."""
    if (folder / "posterior.nc").exists():
        return salmonid.load(folder)
    with tempfile.TemporaryDirectory() as scratch:
        config = tomllib.loads(shipped_config(CONFIGS[model], Path(scratch)).read_text())
    config["data"]["fish"]["where"]["year"]["max"] = LAST_FITTED
    if model == "integrated":
        config["data"]["surveys"]["where"]["year"]["max"] = LAST_FITTED
        del config["data"]["fish"]["skip_surveys"]
    config["data"]["environment"]["where"] = {"date": {"max": f"{LAST_FITTED}-12-31"}}
    study = salmonid.Study(config)
    if model == "integrated":
        return study.fit(folder, method=method, resume=True, progress=False)
    return (study.run if method == "hmc" else study.screen)(folder, resume=True, progress=False)


def observed() -> dict[str, pd.Series]:
    """By river and year, straight from the crews' file. Ages are the cohorts that they recorded."""
    fish = pd.read_csv(FIELD_DATA / "westbrook" / "captures.csv", low_memory=False)
    fish = fish.query("species == 'bkt' and season == 3 and area in ('inside', 'trib')").rename(
        columns={"river": "site"}
    )
    found = {"total_catch": fish.groupby(["site", "year"]).size()}
    for age in (0, 1):
        lengths = fish[fish["year"] - fish["cohort"] == age].groupby(["site", "year"])["length_mm"]
        found[f"mean_length {age}"] = lengths.mean()[lengths.count() >= FEWEST_FISH]
    return found


def score(name: str, seen: pd.Series, forecast: pd.DataFrame) -> dict[str, object]:
    quantity, _, age = name.partition(" ")
    rows = forecast[forecast["quantity"] == quantity]
    rows = rows[rows["age"] == int(age)] if age else rows
    rows = rows.astype({"year": int}).join(seen.rename("seen"), on=["site", "year"]).dropna(subset="seen")

    def latest(site: str, year: int) -> float:
        return seen[site].loc[:year].iloc[-1]

    guesses = {
        "forecast": rows["median"],
        f"same as {LAST_FITTED}": [latest(site, LAST_FITTED) for site in rows["site"]],
        "same as the year before": [latest(row.site, row.year - 1) for row in rows.itertuples()],
    }
    errors = {label: np.abs(guess - rows["seen"]).mean() for label, guess in guesses.items()}
    inside = rows["seen"].between(rows["lower"], rows["upper"]).sum()
    width = (rows["upper"] - rows["lower"]).median()
    return {"": name, "mean seen": rows["seen"].mean(), **errors, "inside": f"{inside} of {len(rows)}", "width": width}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("method", choices=["hmc", "advi"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--model", choices=CONFIGS, default="cohort")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        run = fit(arguments.folder or Path(scratch), arguments.method, arguments.model)
    assert run.estimates["year"].max() == LAST_FITTED
    print(f"{run}; terms: {(run.info['screening'] or {}).get('recommended')}", *run.info["failures"], sep="\n")
    forecast = salmonid.predict(run, years=YEARS).table
    if arguments.model == "integrated":
        forecast = forecast[forecast["season"].astype(float) == 3].replace({"quantity": AUTUMN})
    print("Mean absolute errors, then the 95% intervals' coverage and median width:")
    print(pd.DataFrame([score(*pair, forecast) for pair in observed().items()]).round(1).to_string(index=False))
