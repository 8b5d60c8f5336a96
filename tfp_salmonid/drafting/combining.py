"""Which of the user's tables are one: end to end, or side by side on a key."""

import contextlib
import itertools
from collections.abc import Collection, Sequence
from dataclasses import replace

from tfp_salmonid.data import vocabulary
from tfp_salmonid.data.io import contents, grid, joins
from tfp_salmonid.drafting import names
from tfp_salmonid.drafting.sheets import Sheet
from tfp_salmonid.errors import InputError

# What a table of fish may leave to others.
_LOOKED_UP = ("site", "date", "pass", "species")
OF_FISH = ("length_mm", "count", "species")
_OF_PLACES = ("latitude", "x", "downstream", "wkt")
_MOST_JOINS = 6


def join_all(sheets: Sequence[Sheet]) -> list[Sheet]:
    """Each takes from the others the site, date, pass or species that it lacks. Returns those that were taken from."""
    plain, taken = {sheet: sheet.contents for sheet in sheets}, list[Sheet]()
    # Where each site was fished once, a table of places could take its survey's date, and pass for the surveys.
    for sheet in (sheet for sheet in sheets if sheet.matched([*OF_FISH, "date"]) or not sheet.matched(_OF_PLACES)):
        # A table of passes may give only the key of its survey, so a link is kept once a later one gains something.
        trial, links = replace(sheet, joins=[]), list[Sheet]()
        while len(links) < _MOST_JOINS and (found := _next_join(trial, sheet, plain)):
            other, on, trial.contents = found
            trial.joins.append((other.parts, on))
            links.append(other)
            if _filled(trial) > _filled(sheet):
                sheet.contents, sheet.joins = trial.contents, list(trial.joins)
                taken += [link for link in links if link is not sheet]
    return taken


def _next_join(
    trial: Sheet, sheet: Sheet, plain: dict[Sheet, contents.Contents]
) -> tuple[Sheet, dict[str, str], contents.Contents] | None:
    for other, theirs in plain.items():
        for on in _keys(trial.headers, list(theirs.cells.columns), other is sheet):
            is_backward = other.matched(OF_FISH) and not sheet.matched(OF_FISH)
            if (other.parts, on) not in trial.joins and not is_backward and _filled(trial) < len(_LOOKED_UP):
                with contextlib.suppress(InputError):
                    both = joins.joined(trial.contents, theirs, on, [])
                    if both.cells.shape != trial.contents.cells.shape or _filled(
                        replace(trial, contents=both)
                    ) > _filled(trial):
                        return other, on, both
    return None


def _filled(sheet: Sheet) -> float:
    """How much it has of what could be looked up."""
    found = sheet.matched(_LOOKED_UP)
    is_named = "species" in found and any(
        map(vocabulary.is_salmonid, sheet.contents.cells[found["species"]].cat.categories)
    )
    return sum((sheet.labels(header) != "").mean() for header in found.values()) - 0.5 * (
        "species" in found and not is_named
    )


def _keys(ours: Collection[str], theirs: Collection[str], is_itself: bool) -> list[dict[str, str]]:
    """Headers that both have, or of which one ends as the other does, as parentEventID and eventID do."""
    found = []
    for name, header in itertools.product(ours, theirs):
        key, own = grid.header_key(name), grid.header_key(header)
        is_id = own.endswith("id") and key.endswith("id") and (key.endswith(own) or own.endswith(key))
        is_measured = any(names.rank(role, name) for role in ("date", "pass", "count", "length_mm", "year"))
        if own and (own == key or is_id) and not is_measured and not (is_itself and own == key):
            found.append((own != key, len(own) <= 2, {name: header}))
    return [on for *_, on in sorted(found, key=lambda each: each[:2])]


def stacked(sheets: Sequence[Sheet]) -> Sheet:
    """One of ours that goes by several headers is drawn from them all."""
    if len(sheets) == 1:
        return sheets[0]
    found = contents.stacked(
        [contents.with_site(own.contents, site) if (site := own.parts[0].site) else own.contents for own in sheets]
    )
    spelt = {grid.header_key(header): header for header in found.cells}
    whole = Sheet([part for own in sheets for part in own.parts], found, sheets[0].kind, joins=sheets[0].joins)
    for ours in dict.fromkeys(name for own in sheets for name in own.columns):
        headers = list(
            dict.fromkeys(spelt[grid.header_key(own.columns[ours])] for own in sheets if ours in own.columns)
        )
        whole.columns[ours] = headers[0]
        if len(headers) > 1:
            whole.settings[f"columns.{ours}"] = headers, "each file has one of these"
    if whole.parts[0].site:
        whole.columns["site"] = "site"
        whole.settings.pop("columns.site", None)
    return whole


def can_stack(first: Sheet, other: Sheet) -> bool:
    """Whether one config line can name both, and each of their rows says in the same way where and when it is from."""
    books = [{part.path for part in own.parts if part.sheet} for own in (first, other)]
    tabs = [{part.sheet for part in own.parts} for own in (first, other)]
    keys = [own.columns.keys() & {"site", "date", "pass", "passes", "species", "tag"} for own in (first, other)]
    is_alike = set(map(grid.header_key, first.headers)) == set(map(grid.header_key, other.headers))
    is_keyed = (
        "date" in keys[0]
        and keys[0] - {"tag"} == keys[1] - {"tag"}
        and not (first.pass_columns() or other.pass_columns())
    )
    is_daily = first.kind in ("environment", "air") and ("site" in keys[0]) == ("site" in keys[1])
    return (
        (books[0] == books[1] or tabs[0] == tabs[1] or not any(tabs[0] | tabs[1]))
        and first.joins == other.joins
        and (is_alike or is_keyed or is_daily)
    )
