"""Scale readings as laboratories keep them, to a table with a row and a length for each ring."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells, wide
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import InputError, listing
from tfp_salmonid.models.biphasic.options import MAX_AGE, Options

CAPTURE_COLUMNS = ("radius", "capture_length_mm", "capture_radius", "capture_year", "river_age")
_RIVER_AND_SEA = r"(\d\d?)\+?[.:,/](\d\d?)\+?"
_FEWEST_FOR_INTERCEPT = 10


def as_rings(table: Table, options: Options) -> Table:
    """With `fish`, `year`, `phase` and `length_mm`, as far as the table lets them be worked out."""
    headers = [header for header, role in table.roles.items() if role == wide.RING]
    if table.has("age") and (headers or _is_of_fish(table, "age")):
        table = _split_age(table)
    if headers:
        table = _lengthened(table, headers)
    elif table.has("fish") and table.has("age") and not table.has("capture_year") and _is_of_fish(table, "year"):
        table = replace(table, headers=table.headers | {"capture_year": table.headers["year"]})
    if table.has("capture_year") and table.has("age") and (not table.has("year") or _is_of_fish(table, "year")):
        table = _with_ring_years(table)
    if not table.has("phase") and table.has("river_age") and table.has("age"):
        in_river = table.numbers("age") <= (years := table.numbers("river_age", 0, MAX_AGE, whole=True))
        table.note(years.isna(), "the age in the river is unknown, so the fish was set aside.")
        table = table.with_derived("phase", in_river.map({True: "river", False: "lake"}), ()).keep(years.notna())
    if headers and not table.has("phase"):
        raise InputError(
            f"{table.name}: no column says which rings were formed in the river. Write ages as 2.1, or add a column "
            "river_age; for fish that never left, it is their age."
        )
    return _back_calculated(table, options) if table.has("radius") else table


def _is_of_fish(table: Table, column: str) -> bool:
    """Whether fish with several rows have one value throughout."""
    fish = table.groups("fish")
    return (
        table.has(column)
        and table.has("fish")
        and len(set(fish)) < len(fish) / 1.5
        and table.groups("fish", column).max() == fish.max()
    )


def _split_age(table: Table) -> Table:
    """An age of 2.1 is two winters in the river and one at sea."""
    text = table.text("age")
    parts = text.str.extract(f"^{_RIVER_AND_SEA}$").astype(float)
    if not (parts[1] > 0).any():
        return table.with_column("age", text.str.removesuffix("+"))
    # A spreadsheet shows 2.0 as 2.
    river = parts[0].fillna(cells.to_numbers(text.str.removesuffix("+")))
    table.notes.append(
        f"{table.name}, column '{table.headers['age']}': ages such as 2.1 were read as river and sea years."
    )
    table.refuse(
        river.isna() & ~cells.is_missing(text) & text.str.contains(r"^\d"), "age", "is not an age", "Write it as 2.1."
    )
    if not table.has("river_age"):
        table = table.with_derived("river_age", _as_text(river), [table.headers["age"]])
    table = table.with_derived("age", _as_text(river + parts[1].fillna(0)), [table.headers["age"]])
    if not any(role == wide.RING for role in table.roles.values()):
        order = table.text("fish").groupby(table.groups("fish")).cumcount() + 1
        table = table.with_column("age", _as_text(order))
    return table


def _lengthened(table: Table, headers: list[str]) -> Table:
    """A row for each ring, numbered 5.01, 5.02 and so on. The year and any length are then those of capture."""
    remedy = "Give the ring's length or radius, or leave it empty."
    values = np.column_stack([table.numbers(fold(header), 0, remedy=remedy) for header in headers])
    number, age = np.arange(1, len(headers) + 1), table.lenient_numbers("age").to_numpy()
    values[values == 0] = np.nan
    edge = (number > age[:, None]) & ~np.isnan(values)
    table.note(
        pd.Series(edge.any(axis=1), table.cells.index),
        "a reading past the fish's age is the scale's edge, and is no ring.",
    )
    values[edge] = np.nan
    last = np.fmax((~np.isnan(values) * number).max(axis=1), np.minimum(age, len(headers)))
    unread = pd.Series(np.isnan(values).all(axis=1), table.cells.index)
    table.note(unread, "the fish has no ring that was read, and was set aside.")
    if unread.all():
        raise InputError(f"{table.name}, column '{headers[0]}': no ring has a reading. Check ring_columns.")
    renamed = {"capture_year": "year", "capture_length_mm": "length_mm", "capture_radius": "radius"}
    moved = {new: table.headers[old] for new, old in renamed.items() if table.has(old) and not table.has(new)}
    kept = {name: header for name, header in table.headers.items() if name not in renamed.values()}
    conversion = table.conversions.get("length_mm")
    table = replace(
        table,
        headers=kept | moved,
        conversions={"capture_length_mm": conversion} | table.conversions if conversion else table.conversions,
    )
    if not table.has("fish"):
        table = table.with_derived("fish", "row " + table.cells.index.to_series().astype(str).astype(object), ())
    table.require("capture_year")
    row, ring = np.nonzero((number <= last[:, None]) & ~unread.to_numpy()[:, None])
    long = replace(table, cells=table.cells.iloc[row].set_axis(table.cells.index[row] + (ring + 1) / 100))
    reading = "radius" if table.has("capture_radius") else "length_mm"
    table.notes.append(f"{table.name}: {listing(headers, 3)} were read as each ring's {reading.removesuffix('_mm')}.")
    long = long.with_derived("age", _as_text(pd.Series(ring + 1, long.cells.index)), ())
    return long.with_derived(reading, _as_text(pd.Series(values[row, ring], long.cells.index), table.decimal), ())


def _with_ring_years(table: Table) -> Table:
    """A fish's last ring opens the year in which it was caught."""
    caught, age = table.numbers("capture_year", 1800, 2200, whole=True), table.numbers("age", 1, MAX_AGE, whole=True)
    table.notes.append(
        f"{table.name}: '{table.headers['capture_year']}' was read as the year of capture, and so of the last ring."
    )
    year = caught - (age.groupby(table.groups("fish")).transform("max") - age)
    return table.with_derived("year", _as_text(year), ())


def _back_calculated(table: Table, options: Options) -> Table:
    if table.has("length_mm") and not table.has("capture_length_mm"):
        if not _is_of_fish(table, "length_mm"):
            return table
        found = table.conversions.get("length_mm")
        conversions = {"capture_length_mm": found} if found else {}
        table = replace(
            table, headers=table.headers | {"capture_length_mm": table.headers["length_mm"]}, conversions=conversions
        )
    elif table.has("length_mm") and not _is_of_fish(table, "length_mm"):
        return table
    table.require("capture_length_mm", "capture_radius")
    radius, whole, length = (
        table.numbers(name, 0).where(lambda value: value > 0)
        for name in ("radius", "capture_radius", "capture_length_mm")
    )
    table.refuse(
        radius > 1.001 * whole,
        "radius",
        "is beyond the radius of the whole scale",
        "Measure both in one unit, from the focus.",
    )
    intercept, how = 0.0, "in proportion to the radii (Dahl-Lea)"
    if options.back_calculation == "fraser_lee":
        intercept, source = _intercept(table, whole, length, options)
        how = f"by the Fraser-Lee method, with an intercept of {intercept:.1f} mm from {source}"
    table.notes.append(f"{table.name}: lengths at the rings were back-calculated {how}.")
    lengths = _as_text((intercept + (length - intercept) * radius / whole).round(2), table.decimal)
    return replace(table.with_derived("length_mm", lengths, ()), conversions={})


def _intercept(table: Table, radius: pd.Series, length: pd.Series, options: Options) -> tuple[float, str]:
    if options.intercept_mm is not None:
        return options.intercept_mm, "options.intercept_mm"
    fish = pd.DataFrame({"radius": radius, "length": length}).groupby(table.groups("fish")).first().dropna()
    intercept = (
        np.polyfit(fish["radius"], fish["length"], 1)[1]
        if fish["radius"].nunique() >= _FEWEST_FOR_INTERCEPT
        else np.nan
    )
    # Salmonids form their scales at a few centimetres. A sample of adults alone cannot show where.
    if not 0 <= intercept <= 80:
        found = "cannot be found" if np.isnan(intercept) else f"comes out as {intercept:.0f} mm, which no fry has"
        raise InputError(
            f"{table.name}, column '{table.headers['capture_radius']}': the Fraser-Lee intercept {found}. Set "
            'options.intercept_mm to the length at which scales form, or back_calculation = "dahl_lea".'
        )
    return float(intercept), f"a regression on {len(fish):,} fish"


def _as_text(values: pd.Series, decimal: str = ".") -> pd.Series:
    return values.map(lambda value: "" if pd.isna(value) else f"{value:.10g}".replace(".", decimal)).astype(object)


def rising_columns(table: Table) -> list[str]:
    """Headers of the measurements that rise along each fish's rows, as lengths at its rings must."""
    fish, found = table.groups("fish"), []
    for header in table.original:
        steps = table.lenient_numbers(fold(header)).groupby(fish).diff().dropna()
        if len(steps) and (steps > 0).mean() > 0.9 and steps.nunique() > 3:
            found.append(header)
    return found


def refuse_disorder(table: Table, rings: pd.DataFrame) -> None:
    """`rings` are in order of fish and year. An odd ring may be short of the last, but not most."""
    steps = rings.dropna(subset="length_mm").groupby("fish")["length_mm"].diff()
    if steps.count() < 3 or (steps > 0).sum() > 0.75 * steps.count():
        return
    if (steps == 0).sum() > steps.count() / 2:
        problem = "is the same as at the ring before, so this seems to be the length at capture"
        remedy = "Give the length at each ring."
    elif (steps < 0).sum() > 0.9 * steps.count():
        problem = "is below the ring before, as most are"
        remedy = "If rings are numbered from the edge, reverse them. If these are increments, give their running sum."
    else:
        problem = "is not above the ring before, as many are not, so these seem to be increments"
        remedy = "Give their running sum."
    others = [header for header in rising_columns(table) if header != table.headers["length_mm"]]
    table.fail(
        (steps <= 0).sort_index(),
        "length_mm",
        problem,
        remedy + "".join(f' Perhaps columns.length_mm = "{name}".' for name in others[:1]),
    )
