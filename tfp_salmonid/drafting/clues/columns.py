"""What holds in any table: columns that one of ours is missing for or has a rival in, units, and codes for no value."""

import re
from collections.abc import Collection, Iterator

import numpy as np

from tfp_salmonid.data import cells, keys, units, vocabulary
from tfp_salmonid.data.checks.codes import codes
from tfp_salmonid.data.column import Column
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.drafting import names, values
from tfp_salmonid.drafting.clues.clue import Clue, mapping, question
from tfp_salmonid.drafting.lines import setting
from tfp_salmonid.errors import listing

# Those without which a result changes, and what is then lost.
_NEEDED = {
    "site": "all rows are taken as one site",
    "date": "each site has one survey",
    "species": "all fish are taken as one species",
    "pass": "every survey has one pass",
    "count": "each row is one fish",
    "passes": "the number of passes is worked out from the catches",
    "length_mm": "no fish is measured",
}
_MEASURED = ("count", "pass", "length_mm", "area_m2", "temperature_c", "flow_m3s")
_UNIT_WORDS = {"unit", "units", "uom", "unite", "enhet", "einheit", "unidad"}


def unmapped(table: Table, headers: list[str], known: Collection[str], pools: bool) -> Iterator[Clue]:
    """Columns that `init` would map. If the model `pools` a site and day's rows, totals are wrong without them."""
    parts = keys.date_parts(table)
    absent = [ours for ours in known if ours in _NEEDED and not table.has(ours) and not (ours == "date" and parts)]
    absent = [ours for ours in absent if pools or ours in ("site", "species", "length_mm")]
    found: dict[str, str | list[str]] = dict(names.match(absent, table, headers))
    if "date" in absent and "date" not in found:
        own = keys.date_parts(table, 4) or values.dated(table, headers)[:1]
        found |= {"date": own} if own and own[0] in headers else {}
    for ours, theirs in found.items():
        header = theirs if isinstance(theirs, str) else theirs[0]
        column = Column(table, header)
        if len(column.given) > 1 or (ours in ("count", "length_mm") and column.given != ["1"]):
            is_grave = pools and ours not in ("passes", "length_mm")
            is_grave = is_grave and (ours != "site" or column.varies_within(table.groups("date")))
            finding = f"looks like the {ours}, without which {_NEEDED[ours]}"
            clue = mapping(header, ours, finding, "sure" if is_grave or ours == "species" else "likely")
            yield clue._replace(settings={f"columns.{ours}": theirs if len(theirs) > 1 else header})
    if "site" in absent and "site" not in found and pools:
        visit = table.groups("date", "year")
        for column in (Column(table, header) for header in headers if header not in found.values()):
            is_label = column.numbers is None and column.is_given.all() and not column.hints - {"count"}
            if is_label and len(column.labels) > 1 and not column.varies_within(visit) and not values.are_dates(column):
                yield mapping(
                    column.header, "site", f"may name sites ({listing(column.given, 4)}), and {_NEEDED['site']}"
                )


def rivals(table: Table, headers: list[str]) -> Iterator[Clue]:
    """A second column whose name and values suit one of ours as well as those of the mapped one."""
    for ours in _MEASURED:
        chosen = table.source.columns.get(ours)
        if (
            not isinstance(chosen, str)
            or not (own := names.rank(ours, chosen))
            or (ours == "area_m2" and "fish" in fold(chosen))
        ):
            continue
        for header in names.candidates(ours, headers):
            tier, is_air = (names.rank(ours, header) or own)[0], own[0] == 3
            differs = not table.lenient_numbers(fold(header)).equals(table.lenient_numbers(fold(chosen)))
            if tier <= own[0] and differs and values.suits(ours, table, header):
                finding = f"could be the {ours} as well as '{chosen}', which is used"
                clue = mapping(header, ours, finding, "ask" if is_air and tier < 3 else "rival")
                yield clue._replace(advice=f"set {setting(f'columns.{ours}', header)} and ignore '{chosen}'")


def stated_units(table: Table, headers: list[str], used: Collection[str]) -> Iterator[Clue]:
    """A column that gives another's unit."""
    for column in (Column(table, header) for header in headers if set(vocabulary.words(header)) & _UNIT_WORDS):
        fitting = [
            ours
            for ours in used
            if units.target_of(ours) and column.given and all(units.conversion(ours, unit) for unit in column.given)
        ]
        words = set(vocabulary.words(column.header))
        fitting.sort(key=lambda ours: -len(words & set(vocabulary.words(table.headers[ours]))))
        if fitting and (
            len(words) == 1
            or words & set(vocabulary.words(table.headers[fitting[0]]))
            or words <= _UNIT_WORDS | {"of", "measure"}
        ):
            ours, own = fitting[0], table.conversions.get(fitting[0])
            found = {unit: conversion for unit in column.given if (conversion := units.conversion(ours, unit))}
            factors = {unit: each.factor / (own.factor if own else 1) for unit, each in found.items()}
            finding = f"says that '{table.headers[ours]}' is in {listing(found)}"
            if len(set(factors.values())) > 1 and units.target_of(ours) == "c":
                yield question(column.header, "units", finding, "keep one unit with `where`")
            elif len(set(factors.values())) > 1:
                lines = [
                    {"column": ours, "where": {column.header: unit}, "times": times}
                    for unit, times in factors.items()
                    if times != 1
                ]
                yield Clue(column.header, "units", finding, "sure", {"factors": lines})
            elif not own and set(factors.values()) != {1}:
                yield Clue(column.header, "units", finding, "sure", {f"units.{ours}": found[column.given[0]].unit})
        elif len(column.given) > 1 and table.kind in ("environment", "air"):
            finding = f"gives several units ({listing(column.given, 4)})"
            yield question(column.header, "series", finding, "keep one with `where`")


def no_values(table: Table, used: Collection[str]) -> Iterator[Clue]:
    """Codes; and in a daily series, words such as 'Ice'."""
    missing = table.source.missing
    settled = (
        {table.headers[fold(name)] for name in missing if table.has(fold(name))} if isinstance(missing, dict) else ()
    )
    for ours in used:
        text, numbers = table.text(ours), cells.to_numbers(table.text(ours), table.decimal)
        found: list[object] = [code for code in codes(table, ours) if ours != "weight_g" or code > 0]
        rows = numbers.isin(found)
        if table.kind in ("environment", "air") and numbers.notna().mean() > 0.3:
            rows |= (is_word := ~cells.is_missing(text) & ~cells.each(text, re.compile(r"\d").search, bool))
            found += list(text[is_word].unique()[:20])
        if found and table.headers[ours] not in settled:
            finding = f"holds {listing(found)}, which seems to stand for no value"
            advice = f"add {listing(found)} to `missing`" if missing and isinstance(missing, list) else ""
            otherwise = f"If that is a real value, add {setting(f'missing.{ours}', [])}."
            header = table.headers[ours] if table.headers[ours] in table.original else ours
            yield Clue(
                header, "missing", finding, "sure", {f"missing.{ours}": found}, advice, otherwise, rows.index[rows]
            )


def left_blank(table: Table) -> Iterator[Clue]:
    """A label that is written only where it changes, or was merged over several rows."""
    if "fill_down" in table.source.model_fields_set:
        return
    has_fish = ((table.lenient_numbers("count") > 0) | (table.lenient_numbers("length_mm") > 0)).to_numpy()
    found = []
    for header in (table.headers[ours] for ours in ("site", "date", "species", "pass") if table.has(ours)):
        text = table.text(fold(header)).to_numpy() if header in table.original else np.array(["x"])
        is_repeated = (text[1:] == text[:-1]) & (text[1:] != "")
        if text[0] != "" and np.mean((text == "") & has_fish) >= 0.2 and is_repeated.sum() <= 0.2 * np.sum(text != ""):
            found.append((header, (text == "") & has_fish))
    for header, rows in found[:1]:
        finding = "is empty there, as if each label held until the next"
        settings, otherwise = {"fill_down": [name for name, _ in found]}, "If not, add fill_down = []."
        yield Clue(header, "fill_down", finding, "sure", settings, otherwise=otherwise, rows=table.cells.index[rows])
