"""Columns that say where a survey was, how large, or that tell apart rows which would otherwise be one survey."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd

from tfp_salmonid.config import listed
from tfp_salmonid.data import vocabulary
from tfp_salmonid.data.column import Column
from tfp_salmonid.drafting.clues.clue import Clue, Rows, mapping
from tfp_salmonid.errors import listing


def area_fished(rows: Rows, column: Column) -> Clue | None:
    values = column.numbers
    is_named = vocabulary.is_area(column.header)
    if values is None or not values.median() > 0 or (column.varies_within(rows.haul) and not is_named):
        return None
    if is_named:
        return mapping(column.header, "area_m2", "looks like the area fished, without which numbers are per site")
    by_visit = values.groupby(rows.visit).first().sort_values()
    is_total = np.mean(values == rows.count.groupby(rows.visit).transform("sum")) > 0.5
    is_serial = np.mean(by_visit.diff() == 1) > 0.7
    if column.hints or column.varies_within(rows.visit) or is_total or is_serial or values.nunique() < 2:
        return None
    if 30 <= values.median() <= 20_000 and values.std() > 0.05 * values.median():
        return mapping(column.header, "area_m2", "could be the area fished, without which numbers are per site")
    return None


def water(rows: Rows, column: Column) -> Clue | None:
    """Sites that are numbered afresh on each stream."""
    if not column.is_named("water") or column.numbers is not None or not column.is_given.all():
        return None
    shared = (pd.Series(column.codes).groupby(rows.table.groups("site")).nunique() > 1).mean()
    finding = "shows that one name of a site is used on several streams"
    return place(column, "sure" if shared >= 0.5 else "doubt")._replace(finding=finding) if shared else None


def _is_fished_apart(rows: Rows, column: Column) -> bool:
    """Whether its labels come in blocks of rows, each with its own passes and with fish of the usual sizes."""
    block = pd.Series(rows.visit * len(column.labels) + column.codes)
    is_in_blocks = (block.diff() != 0).sum() < 1.2 * block.nunique() < len(block) / 8
    own_sizes = rows.length.groupby(block).transform("mean") - rows.length.groupby(rows.visit).transform("mean")
    has_passes = (rows.passes.groupby(block).nunique() > 1).mean() > 0.7
    return bool(is_in_blocks and has_passes and not column.hints and not own_sizes.std() > 0.5 * rows.length.std())


def splitting(
    rows: Rows, columns: list[Column], groups: list[str], has_area: bool, has_surveys: bool
) -> Iterator[Clue]:
    """Of a tally, only the labels that are needed to tell its rows apart."""
    kinds = rows.table.groups("site", "date", "occasion", "pass", "length_mm", "species", "age", *groups)
    area = rows.table.groups("area_m2")
    for column in sorted(columns, key=lambda column: (not column.hints & {"place", "stage"}, len(column.labels))):
        finer = pd.factorize(kinds * len(column.labels) + column.codes)[0]
        is_place = column.is_named("place", "count")
        if has_area and _varies(area, rows.visit) and not _varies(area, rows.visit * len(column.labels) + column.codes):
            yield place(column, "sure")
            area = area * 0
        elif not has_surveys and (is_place or (not rows.is_tally and _is_fished_apart(rows, column))):
            yield place(column, "sure" if has_area and rows.is_tally else "doubt")
        elif rows.is_tally and finer.max() > kinds.max() and not _is_measurement(column):
            words = [label for label in column.labels if label and not vocabulary.TOTAL.fullmatch(label)]
            is_stage = "stage" in column.hints or (
                column.numbers is None and all(map(vocabulary.STAGE.fullmatch, words))
            )
            finding = f"tells apart rows of one survey ({listing(words, 4)}), which were added together"
            remedy = "for separate estimates add it to options.groups, or if they are places, add it to columns.site"
            # Without a pass, the rows could be the passes.
            is_harmless = is_stage or (rows.table.has("pass") and (has_surveys or "other" in column.hints))
            role = "stage" if is_stage else "label"
            yield Clue(column.header, role, finding, "note" if is_harmless else "doubt", advice=remedy)
        elif is_place:
            yield Clue(column.header, "label", "names parts of one survey, which were added together", "note")
        else:
            continue
        kinds = finer


def _is_measurement(column: Column) -> bool:
    return column.numbers is not None and bool((column.numbers % 1 > 0).any())


def _varies(codes: np.ndarray, groups: np.ndarray) -> bool:
    return bool(pd.Series(codes).groupby(groups).nunique().max() > 1)


def place(column: Column, action: Literal["sure", "doubt"]) -> Clue:
    table, finding = column.table, f"names separate places within one survey ({listing(column.given, 4)})"
    first = listed(table.source.columns.get("site")) or [
        name for name in [table.headers["site"]] if name in table.original
    ]
    return Clue(
        column.header, "site", finding, action, {"columns.site": [*first, column.header] if first else column.header}
    )
