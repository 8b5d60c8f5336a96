"""Predicted catches against real ones, beside simple rules. All are compared as log(1 + catch)."""

import numpy as np
import pandas as pd

MODEL = "model"
_USUAL_CAPTURE = 0.55


def effort(surveys: pd.DataFrame) -> np.ndarray:
    """Roughly what a survey catches of one fish a square metre. It puts surveys of other passes and areas alike."""
    area = surveys["area_m2"].fillna(1.0) * surveys["proportion_sampled"]
    return (area * (1 - (1 - _USUAL_CAPTURE) ** surveys["passes"])).to_numpy(float)


def simple_rules(known: pd.DataFrame, survey: pd.Series) -> dict[str, np.ndarray]:
    """The catches that each rule takes as equally likely. Surveys have a site, year, catch and effort."""
    known = known.assign(log_catch=np.log1p(known["catch"] * survey["effort"] / known["effort"]))
    if (own := known[known["site"] == survey["site"]]).empty:
        that_year = known[known["year"] == survey["year"]]
        rules = {
            "other sites": known["log_catch"],
            "other sites that year": (that_year if len(that_year) else known)["log_catch"],
        }
    else:
        yearly = known.groupby(["site", "year"])["log_catch"].mean()
        steps = yearly.groupby("site").diff().dropna().to_numpy()
        spread = (yearly - yearly.groupby("site").transform("mean"))[yearly.groupby("site").transform("size") > 1]
        rules = {
            "the site's past catches": own["log_catch"],
            "the site's mean": own["log_catch"].mean() + np.append(spread, 0),
            "the site's last year": yearly[survey["site"]].iloc[-1] + np.concatenate([steps, -steps, [0]]),
        }
    return {name: np.asarray(values).clip(0) for name, values in rules.items()}


def scored(draws: np.ndarray, seen: float) -> dict[str, float]:
    """The CRPS and the interval score of Gneiting and Raftery (2007)."""
    ordered, count = np.sort(draws), len(draws)
    median, lower, upper = np.quantile(ordered, [0.5, 0.025, 0.975])
    crps = np.abs(ordered - seen).mean() - (2 * np.arange(count) + 1 - count) @ ordered / count**2
    miss = max(lower - seen, seen - upper, 0)
    catches = dict(zip(("median", "lower", "upper"), np.expm1([median, lower, upper]), strict=True))
    return catches | {"crps": crps, "interval_score": upper - lower + 40 * miss, "inside": miss < 1e-9}


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    by_rule = table.assign(off=(table["median"] - table["catch"]).abs()).groupby(["held_out", "rule"], sort=False)
    return by_rule.agg(
        surveys=("crps", "size"),
        crps=("crps", "mean"),
        interval_score=("interval_score", "mean"),
        coverage=("inside", "mean"),
        fish_off=("off", "mean"),
    ).reset_index()
