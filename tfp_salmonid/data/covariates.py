"""One column of covariates, in any table."""

import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.table import Table


def read_covariate(table: Table, column: str) -> pd.Series:
    """A word in a numeric column is a slip; so a factor is a column in which few cells begin as numbers."""
    text = table.text(column)
    present = ~cells.is_missing(text)
    if present.any() and text[present].str.match(r"[-+\u2212]?[.,]?\d").mean() < 0.5:
        return table.keep(text != "").names(column)
    return table.numbers(column)
