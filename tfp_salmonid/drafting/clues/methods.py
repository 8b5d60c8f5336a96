"""Columns that say how a survey was made: marks, effort and gear."""

import numpy as np
import pandas as pd

from tfp_salmonid.data import vocabulary
from tfp_salmonid.data.column import Column
from tfp_salmonid.drafting.clues.clue import MOST_LABELS, Clue, Rows, mapping
from tfp_salmonid.errors import listing

_REVISIT_DAYS, _UNEQUAL_EFFORT = 14, 1.5


def recapture(rows: Rows, column: Column) -> Clue | None:
    """In depletion no fish is caught twice, so no mark can be missing from the first pass and common after it."""
    if not 1 < len(column.labels) <= 4 or not column.varies_within(rows.haul):
        return None
    is_named, later = "recapture" in column.hints, (rows.passes > 1).to_numpy()
    remedy = "keep only depletion surveys with `where`"
    if rows.reads.takes_marks:
        remedy = f'add columns.recaptured = "{column.header}" if these marks are from the same survey'
    else:
        remedy += " (the removal model reads mark and recapture)"
    for code, label in enumerate(column.labels):
        has = column.codes == code
        if label in vocabulary.NO or (is_named and not has.any()):
            continue
        expected = rows.count[has & later].sum() / max(rows.count[later].sum(), 1) * rows.count[rows.passes == 1].sum()
        if (
            not has[~later].any()
            and expected > (3 if is_named else 12)
            and rows.length[has].notna().any() == rows.length.notna().any()
        ):
            marked, second, again = (
                rows.count[which].sum() for which in (rows.passes == 1, rows.passes == 2, has & (rows.passes == 2))
            )
            finding = (
                f"is '{label}' only after the first pass, as if fish were marked and put back, which is not depletion"
            )
            if rows.table.groups("site").max() == 0 and rows.visit.max() < 2:
                chapman = (marked + 1) * (second + 1) / (again + 1) - 1
                finding += f" (Chapman's mark-recapture estimate would be {chapman:,.0f})"
            return Clue(column.header, "recapture", finding, "ask" if is_named else "doubt", advice=remedy)
        if is_named and np.mean(_is_revisit(rows)[has]) > 0.8:
            finding = (
                "marks fish caught again within days of a survey, as in mark and recapture, which is not depletion"
            )
            return Clue(column.header, "recapture", finding, advice=remedy)
    return None


def _is_revisit(rows: Rows) -> np.ndarray:
    days = pd.DataFrame({"site": rows.table.groups("site"), "date": rows.table.dates("date").to_numpy()})
    visits = days.drop_duplicates().sort_values("date")
    visits["soon"] = visits.groupby("site")["date"].diff() <= pd.Timedelta(days=_REVISIT_DAYS)
    return days.merge(visits, how="left")["soon"].to_numpy()


def effort(rows: Rows, column: Column) -> Clue | None:
    values = column.numbers
    if (
        values is None
        or not values.min() > 0
        or column.varies_within(rows.haul)
        or not column.varies_within(rows.visit)
    ):
        return None
    caught = rows.count.groupby(rows.haul).transform("sum")
    if "effort" not in column.hints and (column.hints or values.median() < 10 or np.mean(values == caught) > 0.5):
        return None
    by_visit = values.groupby(rows.visit)
    unequal = (by_visit.max() / by_visit.min() > _UNEQUAL_EFFORT).mean()
    remedy = f'add columns.effort = "{column.header}"' if rows.reads.takes_effort else ""
    if unequal < 0.1:
        finding = "looks like each pass's effort, which is about equal" + (f" (to use it, {remedy})" if remedy else "")
        return Clue(column.header, "effort", finding, "note")
    finding = (
        f"looks like each pass's effort, which differs by over half in {unequal:.0%} of the surveys. It is taken "
        "as equal, and less effort on later passes makes abundance too low"
    )
    if rows.reads.takes_effort:
        return mapping(column.header, "effort", finding, "likely" if "effort" in column.hints else "doubt")
    return Clue(column.header, "effort", finding, advice="leave those surveys out with `where`")


def timed(headers: list[str]) -> list[Clue]:
    finding = "looks like the first of a column for each pass's effort, which is taken as equal"
    return [Clue(header, "effort", finding, "likely", {"columns.effort": headers}) for header in headers[:1]]


def method(rows: Rows, column: Column) -> Clue | None:
    labels = column.given if len(column.labels) <= MOST_LABELS and column.numbers is None else []
    is_named = "method" in column.hints
    is_gear = is_named or (
        not column.hints - {"other"} and len(labels) <= 12 and any(map(vocabulary.is_depletion, labels))
    )
    if not (is_gear or {"type", "purpose", "category"} & set(vocabulary.words(column.header))):
        return None
    marked = list(filter(vocabulary.is_mark_recapture, labels)) if rows.reads.has_marks else []
    nets, brief = (
        [label for label in labels if pattern.search(label.casefold()) and label not in marked]
        for pattern in (vocabulary.OTHER_GEAR, vocabulary.TIMED)
    )
    nets = nets if is_gear else []
    others, where = list(dict.fromkeys(nets + brief)), f"where.{column.header}"
    finding = f"shows surveys by other methods than depletion of a whole reach ({listing(others, 3)})"
    if others and len(others) < len(labels):
        kept = [
            label for label in labels if (vocabulary.is_depletion(label) or label in marked) and label not in others
        ]
        return Clue(column.header, "method", finding, "likely", {where: kept if nets and kept else {"not": others}})
    if brief and is_named:
        return Clue(column.header, "method", finding, advice="give each the area that was really fished")
    if is_named and len(labels) > 1:
        return Clue(
            column.header, "method", f"tells methods apart ({listing(labels, 4)}), which are taken as alike", "note"
        )
    return None
