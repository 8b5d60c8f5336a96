"""One table's section of a first config. Each guess has its reason beside it."""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from tfp_salmonid.data.column import Column
from tfp_salmonid.data.records import PLACE_TABLES
from tfp_salmonid.drafting import names, trial
from tfp_salmonid.drafting.advice import reading
from tfp_salmonid.drafting.lines import comment, setting
from tfp_salmonid.drafting.sheets import Part, Sheet, is_air
from tfp_salmonid.errors import counted, listing

_BESIDE = 70


def section(sheet: Sheet, known: Collection[str], folder: Path) -> Iterator[str]:
    yield from ["", f"[data.{sheet.kind}]"]
    yield from comment(f"{counted(len(sheet.contents.cells), 'row')} of {listing(sheet.headers, 40)}.")
    if sheet.kind == "environment" and is_air(sheet):
        yield from comment(
            "These seem to be air temperatures, and stand in for the water's. Any temperatures under [options] "
            "must then be on the air's scale."
        )
    why = "each is named for a site" if sheet.parts[0].site else "check that no row is in two of these"
    for key, names_given in _where(sheet.parts, folder).items():
        yield setting(key, names_given, why="" if isinstance(names_given, str) else why)
    if sheet.joins:
        joins = [
            _where(parts, folder) | {"on": own if [own := next(iter(on))] == list(on.values()) else on}
            for parts, on in sheet.joins
        ]
        yield setting("join", joins, why="each row finds one row there")
    table = sheet.table()
    for ours, header in sheet.columns.items():
        if not names.is_own(ours, header) and f"columns.{ours}" not in sheet.settings:
            yield setting(f"columns.{ours}", header, why=_described(Column(table, header)))
            if ours in ("site", "date") and (
                others := [name for name in names.candidates(ours, sheet.headers) if name not in sheet.columns.values()]
            ):
                yield from comment(f"{ours} could also be {listing(map(repr, others))}.")
    for key, (value, why) in sheet.settings.items():
        yield from comment(why) if len(why) > _BESIDE or why.startswith("Check") else ()
        yield setting(key, value, why="" if len(why) > _BESIDE or why.startswith("Check") else why)
    if "x" in sheet.columns and "y" in sheet.columns and sheet.kind in PLACE_TABLES:
        yield from comment("Check crs: give the code of the map grid of x and y.")
        yield setting("crs", "EPSG:27700", False)
    absent = [ours for ours in known if not sheet.headers_of(ours)]
    if sheet.kind in ("fish", "surveys") and absent and "pass_columns" not in sheet.settings:
        yield from comment(f'Not found: {listing(absent, 20)}. If you have one, add columns.{absent[0]} = "its name".')
    yield from reading(sheet)
    yield from trial.questions(sheet)


def _described(column: Column) -> str:
    if column.numbers is not None:
        return f"from {column.numbers.min():g} to {column.numbers.max():g}"
    return f"such as {listing(label[:25] for label in column.given[:2])}"


def _where(parts: Sequence[Part], folder: Path) -> dict[str, object]:
    """The `path` and any `sheet`, by site where they differ by site."""
    found: dict[str, object] = {}
    for key, values in (
        ("path", [_relative(part.path, folder) for part in parts]),
        ("sheet", [part.sheet for part in parts]),
    ):
        by_site: dict[str | None, list] = {}
        for part, value in zip(parts, values, strict=True):
            own = by_site.setdefault(part.site if len(set(values)) > 1 else None, [])
            own += [] if value in own else [value]
        spelt = {site: own[0] if len(own) == 1 else own for site, own in by_site.items()}
        found |= {key: spelt.get(None, spelt)} if values[0] else {}
    return found


def _relative(path: Path, folder: Path) -> str:
    """Relative where the two are likely to move together."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    near = any(path.is_relative_to(above) and above != above.parent for above in [folder, *folder.parents][:3])
    return Path(os.path.relpath(path, folder) if near else path).as_posix()
