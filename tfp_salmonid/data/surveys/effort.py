"""The effort of each pass, such as its seconds of shocking."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.config import listed
from tfp_salmonid.data import cells, wide
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.surveys import visits
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import counted, listing

_EFFORT = "effort(?:_?(?:pass|run|p))?"
# A pass with this many times the first one's effort is more likely in another unit.
_ODD_RATIO = 10


def effort_columns(table: Table) -> list[str]:
    """The header of each row's effort, or one for each pass. Unless it is mapped, it must hold one number a pass."""
    if given := table.source.columns.get("effort"):
        return [table.headers[fold(name)] for name in listed(given)]
    headers = wide.numbered(table.original, _EFFORT)
    if not headers and table.has("effort") and table.has("pass"):
        values = table.lenient_numbers("effort")
        is_one_a_pass = values.groupby(table.groups("site", "date", "pass")).nunique().le(1).mean() > 0.5
        headers = [table.headers["effort"]] if is_one_a_pass and values.notna().any() else []
    return [] if set(map(fold, headers)) & set(map(fold, table.source.ignore)) else headers


def with_effort(fish: pd.DataFrame, found: pd.DataFrame, all_fish: Table, surveys: Table | None) -> pd.DataFrame:
    """The surveys, with `effort_1`, `effort_2` and so on if either table gives them."""
    if headers := effort_columns(table := all_fish.selected()):
        survey = fish["survey"].reindex(table.cells.index)
    elif surveys and (headers := effort_columns(table := surveys.selected())):
        table = table.keep(~cells.is_missing(table.text("date")))
        days = pd.DataFrame({"site": table.text("site"), "date": table.dates("date")})
        survey, _ = visits.nearest(days, table, found, replace(table, headers={}))
        if table.has("passes") or len(headers) > 1:
            # A row that is a survey of its own, and was set aside, belongs to no other.
            survey = survey.where(days["date"] == survey.map(found["date"]))
    else:
        return found
    is_used = survey.map(found["passes"]) > 1
    effort = _by_pass(table.keep(is_used), headers, survey[is_used].astype(int))
    effort = effort.reindex(index=found.index, columns=range(1, found["passes"].max() + 1))
    is_made = effort.columns.to_numpy() <= found["passes"].to_numpy()[:, None]
    effort, place = effort.where(is_made), f"{table.name}, column '{headers[0]}'"
    labels = found["site"] + " " + found["date"].dt.strftime("%Y-%m-%d")
    if (gaps := (effort.isna() & is_made).any(axis="columns") & (found["passes"] > 1)).any():
        table.notes.append(
            f"{place}: a pass has no effort in {counted(gaps.sum(), 'survey')} ({listing(labels[gaps], 4)}), and takes "
            "the mean of the survey's other passes. A row with a count of 0 can give that of an empty pass."
        )
    if (odd := effort.max(axis="columns") > _ODD_RATIO * effort.min(axis="columns")).any():
        table.caution(
            f"{place}: effort differs over {_ODD_RATIO} times between passes in {counted(odd.sum(), 'survey')} "
            f"({listing(labels[odd], 4)}). Check that it is in one unit."
        )
    if effort.isna().all(axis=None):
        return found
    table.notes.append(f"{place}: each pass's effort, relative to the first's, may bear on its chance of capture.")
    return found.join(effort.add_prefix("effort_"))


def relative_effort(surveys: pd.DataFrame) -> np.ndarray | None:
    """[surveys, passes]: over that of the first pass, and 1 where none is known. None if it never differs."""
    effort = surveys.filter(regex=r"^effort_\d+$")
    if effort.columns.empty:
        return None
    effort = effort.mask(effort.isna(), effort.mean(axis="columns").fillna(1), axis="index").to_numpy(float)
    ratio = np.where(np.arange(effort.shape[1]) < surveys["passes"].to_numpy()[:, None], effort / effort[:, :1], 1)
    return None if np.allclose(ratio, 1) else ratio


def _by_pass(table: Table, headers: list[str], survey: pd.Series) -> pd.DataFrame:
    """By survey and pass. An effort of 0 is none."""
    if len(headers) == 1:
        table.require("pass")
    parts = []
    for number, header in enumerate(headers, 1):
        values = table.numbers(fold(header), 0, remedy="Give the pass's seconds or minutes, or leave it empty.")
        passes = table.lenient_numbers("pass") if len(headers) == 1 else pd.Series(number, survey.index)
        by_pass = values.where(values > 0).groupby([survey, passes])
        table.refuse(
            (values > 0) & passes.notna() & (values != by_pass.transform("first")),
            fold(header),
            "differs from an earlier row of the same pass",
            f'Give the whole effort of the pass in each row; or, to take passes as equal, add ignore = ["{header}"].',
        )
        parts.append(by_pass.first())
    return pd.concat(parts).unstack()
