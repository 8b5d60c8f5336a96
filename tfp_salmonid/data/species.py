"""Fish of several species are one population only if the config says so."""

import json

import pandas as pd

from tfp_salmonid.data import cells, vocabulary
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing


def says_no_fish(labels: pd.Series) -> pd.Series:
    """Crews keep an empty survey in the table by a row whose species is 'no fish'."""
    return cells.each(labels, lambda label: bool(vocabulary.NO_FISH.fullmatch(fold(label))), bool)


def refuse_mixed_species(table: Table) -> None:
    """`table` holds the rows with fish. A `where` that lists several species asks for them to be pooled."""
    labels = table.text("species")
    labels = labels[~cells.is_missing(labels)]
    firsts = labels[~cells.each(labels, fold).duplicated()]
    firsts = firsts[~says_no_fish(firsts)]
    if len(firsts) < 2:
        return
    header, names = table.headers["species"], firsts.tolist()
    if header in (table.headers.get(fold(key)) for key in table.source.where):
        table.notes.append(
            f"{table.name}: {len(names)} species ({listing(sorted(names))}) are taken as one population."
        )
        return
    one, every = (json.dumps(chosen, ensure_ascii=False) for chosen in (names[0], names))
    raise InputError(
        f"{at(table.name, firsts.index[1])}, column '{header}': the fish are of {len(names)} species "
        f"({listing(names)}), which differ in growth, survival and capture. Under data.fish, keep one with "
        f"where = {{ species = {one} }}, or pool them with where = {{ species = {every} }}. Or fit each "
        "with --by species."
    )
