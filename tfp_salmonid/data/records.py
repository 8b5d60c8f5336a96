"""The environment and covariates tables."""

from collections.abc import Collection

import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing, suggest

ENVIRONMENT_COLUMNS = ("date", "site", "temperature_c", "temperature_min_c", "temperature_max_c")
COVARIATE_COLUMNS = ("site", "year")


def read_environment(table: Table, series: Collection[str], sites: Collection[str]) -> pd.DataFrame:
    """Daily means of temperature and of the named series. `site` is there only if the table has it."""
    table.require("date")
    table = table.select(table.source.where)
    records = pd.DataFrame({"date": table.dates("date")})
    if table.has("site"):
        records["site"] = _site_names(table, sites)
    keys = list(records.columns)
    if not table.has("temperature_c") and table.has("temperature_min_c") and table.has("temperature_max_c"):
        both = _temperature(table, "temperature_min_c") + _temperature(table, "temperature_max_c")
        records["temperature_c"] = both / 2
        table.notes.append(f"{table.name}: temperature is the midpoint of each day's minimum and maximum.")
    else:
        table.require("temperature_c")
        records["temperature_c"] = _temperature(table, "temperature_c")
    for name in {fold(name) for name in series} - set(records.columns):
        if not table.has(name):
            raise InputError(
                f"{table.name}: no column '{name}', which [covariates] names as a series. "
                f"{suggest(name, table.headers)}"
            )
        records[name] = table.numbers(name)
    if records.duplicated(keys).any():
        remedy = "" if table.has("site") else " If they come from different sites, map the column `site`."
        table.notes.append(f"{table.name}: several readings on one day were averaged.{remedy}")
    return records.groupby(keys, as_index=False).mean()


def _temperature(table: Table, column: str) -> pd.Series:
    return table.numbers(column, -50, 50, remedy="Give degrees Celsius, and leave a missing reading empty.")


def read_covariates(table: Table, used: Collection[str], sites: Collection[str]) -> pd.DataFrame:
    """The keys, and each used column as numbers or, where most values are words, as a factor."""
    table = table.select(table.source.where)
    frame = pd.DataFrame(index=table.cells.index)
    if table.has("site"):
        frame["site"] = _site_names(table, sites)
    if table.has("year"):
        frame["year"] = table.numbers("year", 1800, 2200, whole=True, required=True).astype(int)
    keys = list(frame.columns)
    if not keys:
        table.require("site", "year")
    table.refuse(
        frame.duplicated(), keys[-1], f"repeats a {' and '.join(keys)}", "Keep one row for each, or map both keys."
    )
    for column in [name for name in table.headers if name in used and name not in keys]:
        text = table.text(column)
        present = ~cells.is_missing(text)
        # A word in a numeric column is a slip; so a factor is a column in which few cells begin as numbers.
        if present.any() and text[present].str.match(r"[-+\u2212]?[.,]?\d").mean() < 0.5:
            frame[column] = table.keep(text != "").names(column)
        else:
            frame[column] = table.numbers(column)
    return frame


def _site_names(table: Table, sites: Collection[str]) -> pd.Series:
    """Sites as the fish table spells them."""
    names = cells.spelt_as(table.names("site"), sites)
    unknown = ~names.isin(list(sites))
    if unknown.all():
        table.fail(unknown, "site", "is not a surveyed site", f"Use the fish table's: {listing(sites)}.")
    table.note(unknown, f"the site has no surveys ({listing(names[unknown].unique(), 4)}).")
    return names
