"""What could make a table of daily records several series in one, or some of its readings bad."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tfp_salmonid.data import vocabulary
from tfp_salmonid.data.column import Column
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.io.rows import Files
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting import names
from tfp_salmonid.drafting.clues.clue import MOST_LABELS, NAME_SITES, Clue, mapping, question
from tfp_salmonid.drafting.lines import setting
from tfp_salmonid.errors import listing

_CLOCK = re.compile(r"\d\d?:\d\d.*")
_TIME_WORDS = {"time", "hour", "hr", "minute", "heure", "zeit", "tid"}
_FLAG = re.compile(r"flags?|qual\w*|\w*qf|qa|qc|qaqc|cd|sym(bol)?|grade|status|approval|valid\w*")
_BAD = re.compile(
    r"\b(bad|reject\w*|suspect|invalid|erro\w*|fail\w*|faulty|unusable|air|dry|dewater\w*|out of water)\b"
)
_TO_AVERAGE = "To average them, list them all under the name `all`."
_WHAT = re.compile(r"param\w*|variable|characteristic\w*|determinand|measure|statistic")


def label_of(name: str) -> str:
    """Of a file, or of a sheet of one."""
    return found[1] if (found := re.fullmatch(r".* \[(.*)\]", name)) else Path(name).stem


def about_series(table: Table, headers: list[str], used: list[str], sites: Collection[str]) -> Iterator[Clue]:
    """`used` are the series that are read."""
    if not (used and table.has("date")):
        return
    place = "station" if table.kind == "air" else "site"
    columns = [column for header in headers if (column := Column(table, header)).is_given.any()]
    if not table.has(place) and place == "site" and len(sites) > 1 and (clue := _of_sites(table, columns, used, sites)):
        yield clue
        return
    times = [column for column in columns if _is_time(column)]
    moment = table.groups_by(
        [table.headers[key] for key in ("date", place) if table.has(key)] + [own.header for own in times]
    )
    readings = pd.DataFrame({name: table.lenient_numbers(name).to_numpy() for name in used})
    labelled = [column for column in columns if column not in times and 1 < len(column.labels) <= MOST_LABELS]
    if clashes := _clashes(readings, moment):
        for column in sorted(labelled, key=lambda column: (column.numbers is not None, len(column.labels))):
            within_labels = _clashes(readings, moment * len(column.labels) + column.codes)
            if within_labels < 0.6 * clashes and _comes_with_the_rows(column, moment):
                yield _parting(column)
                return
        if isinstance(table.name, Files) and not isinstance(table.source.path, dict):
            part = np.asarray(table.cells.index // table.name.step, int)
            within_files = _clashes(readings, moment * len(table.name.names) + part)
            if within_files < 0.5 * clashes and clashes > 0.05 * len(pd.unique(moment)):
                finding = "has different readings for one time in several files"
                yield question(table.headers["date"], "path", finding, NAME_SITES, _TO_AVERAGE)
    for column in labelled:
        words = vocabulary.words(column.header)
        if any(map(_FLAG.fullmatch, words)):
            yield _flagged(column, words)
        elif any(map(_WHAT.fullmatch, words)):
            yield _parting(column)
        elif column.hints & {"place", "water"} and not table.has(place):
            yield _parting(column)._replace(action="doubt")


def _is_time(column: Column) -> bool:
    is_named = set(vocabulary.words(column.header)) <= _TIME_WORDS
    return is_named or all(_CLOCK.fullmatch(label) for label in column.labels[:MOST_LABELS] if label)


def _clashes(readings: pd.DataFrame, moment: np.ndarray) -> int:
    """How many more different readings there are than times."""
    if len(pd.unique(moment)) == len(moment):
        return 0
    return int((readings.groupby(moment).nunique() - 1).clip(lower=0).sum().sum())


def _comes_with_the_rows(column: Column, moment: np.ndarray) -> bool:
    """A time's rows each have one of a few labels. Another series of readings also tells them apart, with many."""
    is_whole = column.numbers is None or len(column.labels) <= 12
    return is_whole and not any(map(_FLAG.fullmatch, vocabulary.words(column.header))) and column.varies_within(moment)


def _parting(column: Column) -> Clue:
    finding = f"parts the readings into several series ({listing(column.given, 4)}), which would be averaged together"
    advice = f"keep one, as with {setting(f'where.{column.header}', column.given[0])}"
    return question(column.header, "series", finding, advice)


def _flagged(column: Column, words: list[str]) -> Clue:
    bad = [label for label in column.given if _BAD.search(label.casefold())]
    bad += ["1"] if set(column.given) == {"0", "1"} and words[-1].endswith("qf") else []
    if bad:
        rows = np.isin(column.labels, list(map(fold, bad)))[column.codes].sum()
        finding = f"marks {rows:,} of the readings as bad ({listing(bad, 4)})"
        return Clue(column.header, "flag", finding, "sure", {f"where.{column.header}": {"not": bad}})
    finding = f"flags readings ({listing(column.given)}), which are all used. Leave some out with `where`"
    return Clue(column.header, "flag", finding, "note")


def _of_sites(table: Table, columns: list[Column], used: list[str], sites: Collection[str]) -> Clue | None:
    """Without a site, one record stands for all."""
    known = set(map(fold, sites))
    for column in columns:
        if len(known & set(column.labels)) > 1:
            return mapping(column.header, "site", "names the sites, whose readings would be averaged together", "sure")
    if isinstance(table.name, Files) and not isinstance(table.source.path, dict):
        named = {name: site for name in table.name.names if (site := names.naming(label_of(name), sites))}
        if len(set(named.values())) > 1:
            advice = (
                f"give each its own, as in {setting('path', {site: name for name, site in list(named.items())[:2]})}"
            )
            finding = "comes from files that are named for sites, and all sites would share their mean"
            return question(table.headers[used[0]], "path", finding, advice, _TO_AVERAGE)
    own = {
        site: column.header
        for column in columns
        if column.numbers is not None and (site := names.naming(column.header, sites))
    }
    if own and (first := names.naming(table.headers[used[0]], sites)) and first not in own:
        settings = {f"columns.{used[0]}": {first: table.headers[used[0]]} | own}
        finding = f"looks like one site's record, but all would take that of {first}"
        return Clue(next(iter(own.values())), "site", finding, "ask", settings)
    return None
