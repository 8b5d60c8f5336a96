"""A river network as each reach's `parent`: the position of the reach below it, or -1 at an outlet."""

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import at
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import listing

# What a saved run has in `downstream` at an outlet.
OUTLET = "(outlet)"


def down_to_outlet(parent: np.ndarray, values: np.ndarray, kept: np.ndarray | float = 1.0) -> np.ndarray:
    """For each reach, its value plus the share `kept` of what this gives for the reach below it.

    Each round doubles how far downstream the sums reach, so a long river takes few.
    """
    is_inner = (parent >= 0).reshape(-1, *[1] * (values.ndim - 1))
    total, share, below = values.copy(), (is_inner * kept).astype(values.dtype), parent
    for _ in range(len(parent).bit_length()):
        if (below < 0).all():
            break
        total += share * total[below]
        share, below = share * share[below], np.where(below < 0, -1, below[below])
    return total


def upstream_sums(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over each reach and all that flow into it."""
    total, below = [*values.tolist(), 0.0], parent.tolist()
    for reach in np.argsort(-down_to_outlet(parent, np.ones(len(parent)))).tolist():
        total[below[reach]] += total[reach]
    return np.array(total[:-1])


def outlet_of(parent: np.ndarray) -> np.ndarray:
    return down_to_outlet(parent, np.arange(len(parent)) * (parent < 0))


def read_parents(table: Table, names: pd.Series, set_aside: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """With the outlets that need no explaining. `set_aside` are the names that `where` left out.

    Where a channel divides, `downstream` may list its branches. Distances then follow the first.
    """
    known, text = pd.Index(names.map(fold)), table.folded("downstream")
    text = text.where(text.isin(known), text.str.split(r"\s*[;,|]\s*", regex=True).str[0])
    parent = known.get_indexer(text)
    is_cut = (parent < 0) & text.isin(cells.each(set_aside, fold))
    code = text.mask(cells.is_missing(text), "")[(parent < 0) & ~is_cut]
    # One code, such as 0 or 'sea', may stand for every outlet. A missing reach leaves another beside it.
    if code.nunique() > 1:
        is_declared = known.isin([fold(name) for name in table.source.outlets])
        table.refuse(
            (code != "").reindex(text.index, fill_value=False) & ~is_declared,
            "downstream",
            "is not a reach, so the network has a break",
            f"Add that reach, or correct the name. Name any separate rivers' mouths in data.{table.kind}.outlets.",
        )
    _refuse_loops(table, parent)
    return parent, (is_cut | (code != "").reindex(text.index, fill_value=False)).to_numpy()


def _refuse_loops(table: Table, parent: np.ndarray) -> None:
    below = parent
    for _ in range(len(parent).bit_length()):
        below = np.where(below < 0, -1, below[below])
    in_loop = pd.Series(np.isin(np.arange(len(parent)), below), table.cells.index)
    table.refuse(in_loop, "downstream", "leads back to this reach, in a loop", "Name the next reach toward the outlet.")


def judge_outlets(
    table: Table, names: pd.Series, parent: np.ndarray, is_explained: np.ndarray, gaps: np.ndarray
) -> None:
    """Several outlets are separate rivers, or a break. `gaps` says which lie close to a larger river."""
    is_explained = is_explained | names.map(fold).isin([fold(name) for name in table.source.outlets]).to_numpy()
    is_open = pd.Series((parent < 0) & ~is_explained, names.index)
    remedy = f"Join it to the reach below. If it is a separate river's mouth, name it in data.{table.kind}.outlets."
    table.refuse(
        is_open & gaps, "reach", "ends near another reach without joining it, so the network has a break", remedy
    )
    if is_open.sum() > 1:
        table.caution(
            f"{at(table.name, is_open)}: {listing(names[is_open], 4)} flow into no other reach, and are taken as the "
            f"mouths of separate rivers. If the network has a break there, mend it. If not, name them in "
            f"data.{table.kind}.outlets."
        )
