"""A run's ages as the report shows them: those that are unresolved are pooled, as in "2 and older"."""

import numpy as np
import pandas as pd

from tfp_salmonid.age_structure.findings.resolution import first_unresolved
from tfp_salmonid.core.quantities import interval
from tfp_salmonid.report.lookup import draws, rows
from tfp_salmonid.results.run import Results


def pooled_from(run: Results) -> int:
    """The first age that is not shown singly. Without a table of resolution, all are."""
    resolution, ages = run.tables.get("age_resolution"), run.info["options"]["ages"]
    return ages if resolution is None else first_unresolved(resolution).get(None, ages)


def youngest(run: Results) -> int:
    """1 where every survey came too early for the fry."""
    return int(rows(run, "density")["age"].min())


def label(run: Results, age: int) -> str:
    options = run.info["options"]
    has_stayers = options["smolt_age"] and not options["plus_group"] and age == options["ages"] - 1
    return f"age {age} and older" if age >= pooled_from(run) or has_stayers else f"age {age}"


def pooled_draws(run: Results, quantity: str, cells: pd.DataFrame) -> np.ndarray:
    """[draw, cell, age] of `density` or `mean_length`."""
    density = draws(run, "density", cells).astype(float)
    firsts = np.arange(min(pooled_from(run) + 1, density.shape[-1]))
    if quantity == "density":
        return np.add.reduceat(density, firsts, -1)
    return np.add.reduceat(density * draws(run, quantity, cells), firsts, -1) / np.add.reduceat(density, firsts, -1)


def pooled_rows(run: Results, quantity: str) -> pd.DataFrame:
    found, first = rows(run, quantity), pooled_from(run)
    single, pooled = found[found["age"] < first], found[found["age"] == first]
    if first >= found["age"].max():
        return found
    values = pooled_draws(run, quantity, pooled[["site", "year"]])[..., first]
    return pd.concat([single, pooled.assign(mean=values.mean(axis=0), **interval(values))])


def pooled_columns(run: Results, table: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """A table with a column for each age, such as `age_0`, with the pooled ages' added up."""
    older = [name for name in table if name.startswith(prefix)][pooled_from(run) :]
    return table.drop(columns=older[1:]).assign(**{older[0]: table[older].sum(axis="columns")}) if older else table
