"""Capture histories, as strings or with a column for each occasion, to a row for each capture."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.data import wide
from tfp_salmonid.data.classes import dated_headers
from tfp_salmonid.data.io import grid
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, counted, listing
from tfp_salmonid.models.tagging.options import Options

MAX_CAPTURES, MAX_OCCASIONS = 1_000_000, 400
ONE_SITE = "all"
_DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
# Few tagged fish would outlive a mean interval of more years than this.
_LONGEST_YEARS = 2
_OTHER_DESIGNS = {
    "live and dead encounters": r"ldld|live.{0,10}dead|burnham|barker|dead (recover|encounter)|brownie|recover(y|ies)",
    "known fates": r"known.?fates?",
    "a robust design": r"robust.?design|\brd\w+|secondary (occasion|session|sample)",
}
_OVERRULE = 'If they are plain live recaptures after all, set options.mark_design = "live".'


def from_histories(table: Table, options: Options) -> pd.DataFrame:
    """0 is a miss, and any other letter or digit a site. A negative frequency is a loss on the last capture."""
    marks = _marks(table)
    if options.mark_design != "live":
        _refuse_other_designs(table, marks)
    caught = (marks != "0") & (marks != ".")
    frequency, names = _frequencies(table, options)
    index = table.cells.index
    table.note(pd.Series(~caught.any(axis=1), index), "the history has no capture, and was set aside.")
    if np.abs(frequency).sum(axis=1) @ caught.sum(axis=1) > MAX_CAPTURES:
        raise InputError(f"{table.name}, column 'frequency': over the limit of {MAX_CAPTURES:,} captures. Use fewer.")
    frequency = frequency * caught.any(axis=1, keepdims=True)
    cell = np.repeat(np.arange(frequency.size), np.abs(frequency).ravel())
    (record, group), lost = np.divmod(cell, frequency.shape[1]), frequency.ravel()[cell] < 0
    fish, occasion = np.nonzero(caught[record])
    site, is_last = marks[record[fish], occasion], np.diff(fish, append=-1) != 0
    if options.mark_groups_apart and set(site) != {"1"}:
        raise InputError(f"{table.name}: these histories name sites, so groups cannot be kept apart. Fit each alone.")
    captures = pd.DataFrame(
        {
            "tag": pd.Series(fish + 1).astype(str).str.zfill(len(str(len(record)))).to_numpy(),
            "site": np.array(names)[group[fish]]
            if options.mark_groups_apart
            else site
            if set(site) != {"1"}
            else ONE_SITE,
            "occasion": (occasion + 1).astype(str),
            "dead": lost[fish] & is_last,
            "date": _dates(table, marks.shape[1], options)[occasion],
            "last_sought": _last_sought(table, marks, caught)[record[fish]],
        },
        index[record[fish]],
    )
    return captures.assign(season="", species="", length_mm=np.nan, cohort=np.nan, age=np.nan)


def _marks(table: Table) -> np.ndarray:
    """[record, occasion]"""
    history = table.text("history")
    length = history.str.len()
    short = length < length.max()
    # One history that is too long among others is a slip of its own.
    if history.str.fullmatch(r"[1-9]\d*").all() and (length.nunique() > 2 or (~short).sum() > 1):
        remedy = (
            "No history begins with 0, so a spreadsheet has probably taken the leading zeros. Export the column again "
            "as text, or put the zeros back."
        )
        table.refuse(short, "history", f"is shorter than the longest history, of {length.max()} occasions", remedy)
    width = int(length.mode().max())
    table.refuse(length != width, "history", f"does not have {width} occasions", "Correct it.")
    table.refuse(
        ~history.str.fullmatch(r"[0-9A-Za-z.]+").astype(bool) | (width > MAX_OCCASIONS),
        "history",
        f"is not a history of up to {MAX_OCCASIONS} occasions",
        "Write 0 for a miss, and 1 or a site's letter for a capture.",
    )
    return np.array([list(text) for text in history])


def _last_sought(table: Table, marks: np.ndarray, caught: np.ndarray) -> np.ndarray:
    """A dot is an occasion on which that fish was not looked for. It can come before its release, or from then on."""
    sought, number = marks != ".", np.arange(1, marks.shape[1] + 1)
    last = (sought * number).max(axis=1)
    gaps = ~sought & sought.any(axis=0) & (caught.cumsum(axis=1) > 0) & (number < last[:, None])
    table.refuse(
        pd.Series(gaps.any(axis=1), table.cells.index),
        "history",
        "has a dot in mid-history, on an occasion when other fish were looked for",
        "The model cannot skip an occasion for some fish only. Fit those fish apart.",
    )
    table.note(
        pd.Series(last < last.max(), table.cells.index), "the history ends in dots, so the fish is not expected then."
    )
    return last


def _dates(table: Table, width: int, options: Options) -> np.ndarray:
    """From the occasions' headers, or from a MARK file's intervals; otherwise none."""
    headers = [header for header, role in table.roles.items() if role == wide.OCCASION]
    if headers and dated_headers(headers, table) == headers:
        text = [f"{header}-07-01" if re.fullmatch(r"\d{4}", header) else header for header in headers]
        dates = replace(
            table, cells=grid.from_frame(pd.DataFrame({"header": text}), table.name), headers={"date": "header"}
        )
        return dates.dates("date").to_numpy()
    intervals = (table.remarks.intervals if table.remarks else []) or [1.0] * (width - 1)
    if len(intervals) != width - 1:
        raise InputError(
            f"{table.name}: there are {counted(len(intervals), 'time interval')}, but the histories' {width} occasions "
            f"have {width - 1} between them. Correct the line `time intervals`."
        )
    unit = _interval_unit(table, intervals, options)
    if unit == "years" and set(intervals) <= {1}:
        return np.full(width, np.datetime64("NaT", "s"))
    days = np.round(_DAYS[unit] * np.cumsum([0, *intervals]))
    table.notes.append(
        f"{table.name}: the time intervals were read as {unit} (options.mark_interval_unit), counted from July 2001."
    )
    return np.datetime64("2001-07-01", "s") + days.astype("timedelta64[D]")


def _interval_unit(table: Table, intervals: list[float], options: Options) -> str:
    if options.mark_interval_unit != "auto":
        return options.mark_interval_unit
    if table.remarks and table.remarks.interval_unit:
        return table.remarks.interval_unit
    if sum(intervals) > _LONGEST_YEARS * len(intervals):
        raise InputError(
            f"{table.name}: the time intervals average {np.mean(intervals):.3g}, which is too long for years, and the "
            'file does not give their unit. Set options.mark_interval_unit to "days", "weeks", "months" or "years".'
        )
    return "years"


def _refuse_other_designs(table: Table, marks: np.ndarray) -> None:
    """MARK's other designs look like live histories, and would give a plausible wrong survival."""
    said = fold(table.remarks.comments) if table.remarks else ""
    design = next((name for name, words in _OTHER_DESIGNS.items() if re.search(words, said)), None)
    is_paired = _is_paired(marks)
    if design and not (is_paired or design == "a robust design"):
        design = None
    if table.remarks and 0 in table.remarks.intervals:
        design = "a robust design"
    histories = {"".join(row) for row in marks}
    if not design and is_paired and len(histories) >= 5 and (marks[:, 1::2] == "1").any():
        always_found = all(re.fullmatch(r"(00)*(10)*(11)?(00)*", history) for history in histories)
        design = "known fates" if always_found else "live and dead encounters"
    if design:
        raise InputError(
            f"{table.name}, column 'history': these histories seem to be of {design}, where the columns are not one "
            "occasion each. The tagging model takes only live recaptures, and would give a wrong survival. Use Program "
            f"MARK for them, or give one column for each occasion of live capture. {_OVERRULE}"
        )
    if size := _secondary_occasions(marks):
        table.caution(
            f"{table.name}: fish vanish far more often after every {size} occasions, as in a robust design. If so, "
            f"join each primary period's occasions into one; survival is wrong otherwise. {_OVERRULE}"
        )


def _is_paired(marks: np.ndarray) -> bool:
    """In pairs of live and dead, a history starts in a live column, and nothing follows a mark in a dead one."""
    caught = (marks != "0") & (marks != ".")
    if marks.shape[1] % 2 or marks.shape[1] < 4:
        return False
    later = caught[:, ::-1].cumsum(axis=1)[:, ::-1] - caught
    return not (caught & (later > 0))[:, 1::2].any() and not (caught.argmax(axis=1) % 2).any()


def _secondary_occasions(marks: np.ndarray) -> int:
    """Within a closed period, a fish is as likely to be caught two occasions on as one. Across its end, it is not."""
    caught, width = (marks != "0") & (marks != "."), marks.shape[1]
    released, returned = caught[:, :-1].sum(axis=0), (caught[:, :-1] & caught[:, 1:]).sum(axis=0)
    for size in (size for size in range(2, 9) if width % size == 0 and width >= 3 * size):
        across = np.arange(1, width) % size == 0
        (n, k), (m, j) = ((released[which].sum(), returned[which].sum()) for which in (across, ~across))
        pooled = (k + j) / max(n + m, 1)
        if n and m and k / n < 0.8 * j / m and j / m - k / n > 4 * np.sqrt(pooled * (1 - pooled) * (1 / n + 1 / m)):
            return size
    return 0


def _frequencies(table: Table, options: Options) -> tuple[np.ndarray, list[str]]:
    """[record, group], and the groups' names. The file need not say where groups end and a fish's covariates begin."""
    columns = [name for name in table.headers if name == "frequency" or re.fullmatch(r"number_\d+", name)]
    if not columns:
        return np.ones((len(table.cells), 1), int), [ONE_SITE]
    columns.sort(key=lambda name: name != "frequency")
    named = table.remarks.groups if table.remarks else []
    groups = options.mark_groups or len(named) or _count_groups(table, columns)
    if groups > len(columns):
        raise InputError(
            f"{table.name}: there are {groups} groups, above its count of numbers. Lower options.mark_groups."
        )
    names = named if len(named) == groups else [f"group {number + 1}" for number in range(groups)]
    if len(columns) > 1:
        treatment = "kept apart as sites" if options.mark_groups_apart else "pooled"
        offer = (
            " To compare the groups, set options.mark_groups_apart = true."
            if groups > 1 and treatment == "pooled"
            else ""
        )
        table.notes.append(
            f"{table.name}: the numbers after each history were read as {counted(groups, 'group')} ({listing(names)}), "
            f"{treatment}, and {counted(len(columns) - groups, 'covariate')} of each fish, which the model cannot use. "
            f"If that is wrong, set options.mark_groups.{offer}"
        )
    limits = -MAX_CAPTURES, MAX_CAPTURES
    numbers = [table.numbers(name, *limits, whole=True, required=True) for name in columns[:groups]]
    return np.column_stack(numbers).astype(int), names


def _count_groups(table: Table, columns: list[str]) -> int:
    numbers = np.column_stack([table.lenient_numbers(name) for name in columns])
    whole = max(int(np.cumprod((numbers % 1 == 0).all(axis=0)).sum()), 1)
    # A record that has covariates belongs to one group, and its history can come again.
    in_one = [count for count in range(1, whole + 1) if ((numbers[:, :count] != 0).sum(axis=1) == 1).all()]
    single = [count for count in in_one if np.median(np.abs(numbers[:, :count]).sum(axis=1)) == 1]
    recurs = table.text("history").duplicated().mean() > 0.1
    if single or (recurs and in_one):
        return (single or in_one)[0]
    is_measure = (numbers[:, 1:whole].min(axis=0) > np.abs(numbers[:, 0]).max() / 2) & (
        numbers[:, 1:whole].min(axis=0) >= 20
    )
    if whole > 1 and (recurs or is_measure.any()):
        raise InputError(
            f"{table.name}: the {whole} whole numbers after each history could be groups' frequencies, or a frequency "
            "and covariates such as length. Set options.mark_groups to the number of groups."
        )
    return whole
