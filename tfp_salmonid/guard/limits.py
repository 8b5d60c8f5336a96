"""Values that no salmonid could have. The limits are generous, so that only a wrong model or unit passes them."""

import math

import numpy as np
import pandas as pd

from tfp_salmonid.errors import counted, listing
from tfp_salmonid.guard.finding import Finding

# By a quantity's name, or else by its unit, which serves a user's model too.
_LIMITS = {
    "emergence_length": (8.0, 50.0),
    "typical_condition": (3.0, 35.0),
    "typical_weight_exponent": (2.0, 4.0),
    # Immigrants take apparent survival past 1, but a year class does not grow tenfold in a usual year.
    "typical_survival": (0.0, 10.0),
    "fish/m2": (-math.inf, 50.0),
    "g/m2": (-math.inf, 2000.0),
    "mm": (-math.inf, 2200.0),
}


def findings(estimates: pd.DataFrame, headlines: tuple[str, ...], remedy: str) -> list[Finding]:
    """A value is impossible if all of its interval is."""
    found = []
    for quantity, rows in estimates.groupby("quantity", sort=False):
        low, high = _LIMITS.get(str(quantity)) or _LIMITS.get(rows["unit"].iloc[0], (-math.inf, math.inf))
        if len(beyond := rows[(rows["upper"] < low) | (rows["lower"] > high)]):
            row = beyond.iloc[0]
            keys = ", ".join(f"{key} {value}" for key, value in row["term":"mean"].iloc[:-1].dropna().items())
            limit = f"over {high:g}" if row["lower"] > high else f"under {low:g}"
            others = f", and {counted(len(beyond) - 1, 'other row')}" if len(beyond) > 1 else ""
            where = f" ({keys}{others})" if keys else ""
            found.append(f"{quantity} is {row['mean']:.3g}{where}, where nothing {limit} is possible")
    if len(lost := estimates.loc[~np.isfinite(estimates["mean"]), "quantity"].unique()):
        found.append(f"some draws of {listing(lost, 4)} are not numbers")
    if not found:
        return [Finding("Possible values", "No estimate is beyond what fish can be.")]
    advice = f"Check the units of lengths, weights and areas. {remedy}"
    return [Finding("Impossible values", f"{'; '.join(found[:3])}.", headlines, advice)]
