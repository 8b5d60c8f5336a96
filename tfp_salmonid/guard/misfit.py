"""Predictive checks pooled by pass, year, age and site, in which a small misfit in every survey adds up."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import sparse, special

from tfp_salmonid.core.analysis import ByUnit
from tfp_salmonid.errors import listing
from tfp_salmonid.guard.finding import Finding

_OF_UNITS, _WITHIN_UNITS = ("site", "year", "occasion", "cohort"), ("pass", "age", "group", "ring")
# The chance, over all pools together, of finding a misfit where there is none.
_FALSE_ALARM = 0.01
_COLUMNS = ["data", "pooled_by", "level", "observed", "expected", "sd"]


def pooled_checks(units: pd.DataFrame, observed: ByUnit, replicated: ByUnit) -> pd.DataFrame:
    """A row for each pool. `replicated` has a first axis of draws."""
    tables, draws = [], 2
    for name, (dims, seen) in observed.items():
        both = np.nan_to_num(np.concatenate([np.asarray(seen, np.float32)[None], replicated[name][1]]))
        for key, levels, sums in _pools(units, dims, both):
            columns = name, key, list(map(str, levels)), sums[0], sums[1:].mean(axis=0), sums[1:].std(axis=0, ddof=1)
            tables.append(pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True))))
        draws = len(both) - 1
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_COLUMNS, dtype=float)
    limit = special.stdtrit(draws - 1, 1 - _FALSE_ALARM / 2 / max(len(table), 1)) * np.sqrt(1 + 1 / draws)
    return table.assign(beyond_chance=(table["observed"] - table["expected"]).abs() > limit * table["sd"])


def _pools(units: pd.DataFrame, dims: dict[str, list], both: np.ndarray) -> Iterator[tuple[str, list, np.ndarray]]:
    by_unit = both.reshape(*both.shape[:2], -1).sum(axis=-1, dtype=float)
    for key in units.columns.intersection(_OF_UNITS):
        level, labels = pd.factorize(units[key], sort=True, use_na_sentinel=False)
        members = sparse.csr_array((np.ones(len(level)), (level, np.arange(len(level)))))
        yield key, list(labels), (members @ by_unit.T).T
    for axis, key in enumerate(dims, 2):
        if key in _WITHIN_UNITS:
            yield key, dims[key], both.sum(axis=tuple(set(range(1, both.ndim)) - {axis}), dtype=float)


def findings(
    table: pd.DataFrame, errors: Mapping[str, float], bears_on: Mapping[str, tuple[str, ...]], remedy: str
) -> list[Finding]:
    """`errors` are the headline numbers' typical posterior sds, as shares of their values.

    Large data always misfit a little. It matters once the share of them that the model misplaces passes those errors.
    """
    found, title, worst = [], "Pooled fit", 0.0
    for (data, key), pools in table.groupby(["data", "pooled_by"], sort=False):
        poor = pools[pools["beyond_chance"]].assign(excess=lambda own: (own["observed"] - own["expected"]).abs())
        share = poor["excess"].sum() / max(pools[["observed", "expected"]].abs().max(axis="columns").sum(), 1e-30)
        names = [name for name in bears_on.get(str(data), errors) if name in errors]
        moved, worst = tuple(name for name in names if share > errors[name]), max(worst, share)
        if moved and 2 * len(moved) >= len(names):
            examples = (
                f"{key} {row.level} has {row.observed:,.0f} against {row.expected:,.0f}"
                for row in poor.nlargest(3, "excess").itertuples()
            )
            text = (
                f"Added up by {key}, the model misplaces {share:.0%} of '{data}', which is more than the standard "
                f"errors of its estimates: {'; '.join(examples)}."
            )
            advice = f"Check the records by {key}. If they are right, the model lacks a term."
            found.append(Finding(title, text, moved, f"{advice} {remedy}"))
    if found or table.empty:
        return found
    text = f"Added up by {listing(table['pooled_by'].unique(), 8)}, the data are as the model expects"
    return [
        Finding(
            title,
            text
            + (f", but for {max(worst, 0.001):.1%} of them, which is too little to matter" if worst > 0 else "")
            + ".",
        )
    ]
