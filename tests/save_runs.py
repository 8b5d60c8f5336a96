"""How the small runs in saved_runs/ were made: python tests/save_runs.py MODEL DIR. Saved runs are never made again."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import tfp_salmonid as salmonid
from tfp_salmonid.fitting.fitter import Fitter

BY_SURVEY = "(1 | site) + (1 | site:year)"
CONFIGS = {
    "cohort": {
        "options": {"ages": 2, "class_width_mm": 20},
        "formulas": {
            "growth": f"1 + log(flow) + {BY_SURVEY}",
            "recruitment": f"1 + flood_days + {BY_SURVEY}",
            "survival": "1 + density + (1 | site:year)",
        },
        "simulate": {
            "sites": 2,
            "years": 9,
            "area_m2": 80,
            "effects": {"growth:log(flow)": 0.15, "recruitment:flood_days": -0.5},
            "truth": {"typical_recruitment": 0.2, "recruitment_sd_site": 0.3, "recruitment_sd_site_year": 0.3},
        },
    },
    "removal": {
        "options": {"components": 2, "class_width_mm": 20},
        "formulas": {"density": "1 + cover + (1 | survey) + (1 | site)"},
        "simulate": {"sites": 3, "years": 7, "area_m2": 40, "passes": 3, "effects": {"density:cover": 0.4}},
    },
    "length_at_age": {
        "options": {"ages": 3},
        "competitors": {"trout": {"species": "trout"}},
        "formulas": {"juvenile": f"1 + temperature + {BY_SURVEY}", "subadult": f"1 + trout + {BY_SURVEY}"},
        "simulate": {
            "sites": 3,
            "years": 8,
            "fish": 900,
            "effects": {"juvenile:temperature": 0.08, "subadult:trout": -0.1},
        },
    },
    "biphasic": {
        "formulas": {"river": "1 + temperature + origin + (1 | year)"},
        "simulate": {"fish": 70, "years": 12, "effects": {"river:temperature": 5.0}},
    },
    "tagging": {
        "formulas": {
            "survival": "1 + season + length + temperature + (1 | year)",
            "growth": "1 + season + length + flow + (1 | occasion)",
            "spread": "1",
            "capture": "1 + length",
            "movement": "1",
        },
        "simulate": {
            "sites": 2,
            "years": 5,
            "seasons": 2,
            "fish": 400,
            "effects": {"survival:temperature": -0.6, "growth:flow": 3.0},
        },
    },
    "integrated": {
        "options": {"ages": 2, "class_width_mm": 20, "min_tag_length_mm": 100},
        "formulas": {"survival": "1 + flow + (1 | site:year)"},
        "simulate": {"sites": 1, "years": 9, "seasons": 2, "area_m2": 250, "effects": {"survival:flow": 0.25}},
    },
}
CONFIGS["format_2"] = {
    "model": "cohort",
    "options": {"ages": 2, "class_width_mm": 20},
    "screen": {"growth": ["flow"]},
    "simulate": {"sites": 2, "years": 6, "area_m2": 80, "effects": {"growth:flow": 0.2}},
}
# The last years of these are left out of the fit, so that forecasts can be compared with their truth.
HELD_OUT = {"cohort": 2, "removal": 2, "length_at_age": 2, "integrated": 2}


def main(model: str, folder: Path) -> None:
    config = {"model": model} | CONFIGS[model]
    tables = salmonid.simulate(config, seed=1)
    truth, plan = tables.pop("truth"), config["simulate"]
    last = 2000 + plan["years"] - HELD_OUT.get(model, 0)
    future = tables.get("covariates", pd.DataFrame({"year": []})).query("year > @last")
    if model in HELD_OUT:
        for name, table in tables.items():
            tables[name] = table[(table["year"] if "year" in table else table["date"].dt.year) <= last]
    if model == "tagging":
        tables["environment"] = tables["environment"].query("site == 'S1'").drop(columns="site")
    if config["model"] in ("cohort", "integrated"):
        tables["environment"] = tables["environment"][tables["environment"]["date"].dt.day_of_year % 10 == 1]
    if model == "length_at_age":
        config["data"] = {"fish": {"where": {"species": tables["fish"].dropna(subset="age")["species"].iloc[0]}}}
    Fitter.from_advi.__defaults__ = (30 if config["model"] in ("cohort", "removal", "integrated") else 60,)
    study = salmonid.Study(config, **tables)
    if "screen" in config:
        study.screen(folder, progress=False)
    else:
        study.fit(folder, method="advi", progress=False)
    for name in ("tensorboard", "checkpoints", "report_figures"):
        shutil.rmtree(folder / name, ignore_errors=True)
    for name in ("report.html", "results.xlsx", ".lock"):
        (folder / name).unlink(missing_ok=True)
    if model in HELD_OUT:
        later = truth[np.array(truth["year"].fillna(0) > last)].drop(columns=["term", "unit", "remark"])
        later.to_csv(folder / "later_truth.csv", index=False, float_format="%.5g")
        future.to_csv(folder / "later_covariates.csv", index=False)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
