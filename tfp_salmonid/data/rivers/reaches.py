"""The reaches table: all the water to sum over, with its network and its shapes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfp_salmonid.config import ConfigError
from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.rivers import coordinates, network
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import Caution, InputError, listing, suggest

COLUMNS = ("reach", "length_m", "width_m", "area_m2", "downstream", "fishless", "wkt", *coordinates.COLUMNS)
MAX_REACHES = 200_000
_FISHLESS = dict.fromkeys(("no", "n", "false", "0"), 0) | dict.fromkeys(("yes", "y", "true", "1"), 1) | {"upstream": 2}
# No river is wider, so a greater width is an area in the wrong unit, or a code.
_WIDEST_M = 5000


@dataclass(frozen=True)
class Reaches:
    """`frame` has each one's name, length_m, width_m and whether it is fishless, and is indexed by the table's rows.

    `shapes` are lines or points, in metres on the map grid `crs`. A diagram has no `crs`.
    """

    table: Table
    frame: pd.DataFrame
    parent: np.ndarray | None = None
    positions: np.ndarray | None = None
    shapes: np.ndarray | None = None
    crs: str | None = None
    # Whether the shapes are the user's own lines.
    has_lines: bool = False

    def as_understood(self) -> pd.DataFrame:
        frame = self.frame.assign(fishless=np.where(self.frame["fishless"], "yes", "no"))
        if self.parent is not None:
            frame["downstream"] = np.append(frame["reach"], network.OUTLET)[self.parent]
        elif self.positions is not None:
            frame[["longitude", "latitude"]] = self.positions
        return frame


def read_reaches(whole: Table) -> Reaches:
    import shapely

    from tfp_salmonid.data.rivers import lines

    table = whole.filtered()
    if len(table.cells) > MAX_REACHES:
        raise InputError(
            f"{table.name}: {len(table.cells):,} reaches are over the limit of {MAX_REACHES:,}. Keep one basin with "
            "`where`."
        )
    drawn = next((name for name in ("wkt", "geometry") if coordinates.is_given(table, name)), None)
    if drawn and not table.has("reach"):
        table.notes.append(f"{table.name} has no column 'reach', so each line is named by its row.")
        table = table.with_derived("reach", table.cells.index.to_series().astype(str), ())
    table.require("reach", *([] if drawn else ["length_m"]))
    names = _names(table)
    shapes, crs, positions = _read_lines(table, drawn) if drawn else _read_points(table)
    frame = _sizes(table, names, shapes if drawn else None)
    length, parent, is_explained = frame["length_m"].to_numpy(), None, np.zeros(len(names), bool)
    if coordinates.is_given(table, "downstream") and not cells.is_missing(table.text("downstream")).all():
        parent, is_explained = network.read_parents(table, names, whole.text("reach"))
    elif drawn and shapes is not None:
        parent = lines.parents(shapes, names.map(fold).isin(map(fold, table.source.outlets)).to_numpy())
        is_explained |= bool(table.source.where)
        text = (
            f"{table.name}: from the lines, the water leaves by reach {listing(names[parent < 0], 4)}. If that is "
            f"wrong, name the lowest reach in data.{table.kind}.outlets."
        )
        is_mixed = 0.1 < np.mean(lines.flowing_down(shapes, parent) != shapes) < 0.9 and not table.source.outlets
        table.notes.append(Caution(f"{text} The lines were drawn both ways, so it is in doubt.") if is_mixed else text)
    if parent is not None:
        gaps = np.zeros(len(names), bool) if shapes is None else lines.near_larger_river(shapes, parent, length)
        network.judge_outlets(table, names, parent, is_explained, gaps)
        if shapes is None:
            shapes = lines.diagram(parent, length)
        else:
            shapes = (
                lines.flowing_down(shapes, parent)
                if drawn
                else lines.sketched(shapely.get_coordinates(shapes), parent, length)
            )
    return Reaches(table, frame.assign(fishless=_fishless(table, parent)), parent, positions, shapes, crs, bool(drawn))


def _names(table: Table) -> pd.Series:
    names = table.names("reach")
    table.refuse(
        names.duplicated(keep=False),
        "reach",
        "is named twice",
        "Give each reach one row. Where a channel divides, list both branches in `downstream`, as in A;B.",
    )
    for name in table.source.outlets:
        if fold(name) not in set(names.map(fold)):
            raise ConfigError(f"data.{table.kind}.outlets: '{name}' is not a reach. {suggest(name, names)}")
    return names


def _read_points(table: Table) -> tuple[np.ndarray | None, str | None, np.ndarray | None]:
    import shapely

    if (positions := coordinates.read_positions(table)) is None:
        return None, None, None
    unknown = pd.Series(np.isnan(positions[:, 0]), table.cells.index)
    column = next(name for name in ("latitude", "foot_latitude", "y") if table.has(name))
    table.refuse(unknown, column, "is no position", "Give every reach one, or leave the column out with `ignore`.")
    crs = coordinates.local_grid(positions)
    return shapely.points(coordinates.transformed(positions, "EPSG:4326", crs)), crs, positions


def _read_lines(table: Table, column: str) -> tuple[np.ndarray, str, np.ndarray]:
    import shapely

    given = shapely.from_wkt(table.text(column).to_numpy(), on_invalid="ignore")
    is_line = (shapely.get_dimensions(given) == 1) & ~shapely.is_empty(given)
    table.refuse(
        ~pd.Series(is_line, table.cells.index), column, "is not a line", "Remove it, or give the river's centre line."
    )
    points, line = shapely.get_coordinates(shapely.line_merge(given), return_index=True)
    if len(set(line)) < len(given):
        empty = pd.Series(~np.isin(np.arange(len(given)), line), table.cells.index)
        table.fail(empty, column, "has no length", "Remove it.")
    if not (np.abs(points) <= [180, 90]).all():
        points = coordinates.from_grid(table, points, column, [table.headers[column]])
    crs = coordinates.local_grid(points)
    shapes = shapely.linestrings(coordinates.transformed(points, "EPSG:4326", crs), indices=line)
    middles = shapely.get_coordinates(shapely.line_interpolate_point(shapes, 0.5, normalized=True))
    return shapes, crs, coordinates.transformed(middles, crs)


def _sizes(table: Table, names: pd.Series, lines: np.ndarray | None) -> pd.DataFrame:
    import shapely

    length = table.numbers("length_m", 0, required=lines is None, remedy="Give the reach's length in metres.")
    if lines is not None:
        drawn = pd.Series(shapely.length(lines), length.index)
        if length.notna().any() and not 0.5 < length.sum() / drawn[length.notna()].sum() < 2:
            problem = f"is not near the length of its line, {drawn[length.notna()].iloc[0]:,.0f} m"
            table.fail(length.notna(), "length_m", problem, "Give metres, or declare another unit under `units`.")
        length = length.fillna(drawn)
    table.refuse(length == 0, "length_m", "is no length", "Give the reach's length in metres, or remove the row.")
    remedy = "Give the wetted size, or leave it empty."
    width, area = table.numbers("width_m", 0, _WIDEST_M, remedy=remedy), table.numbers("area_m2", 0, remedy=remedy)
    width = (area.where(area > 0) / length).fillna(width)
    table.refuse(width > _WIDEST_M, "area_m2", f"makes the reach over {_WIDEST_M:,} m wide", remedy)
    table.note(width == 0, "a width of 0 is taken as unknown. Mark a dry reach as `fishless`.")
    return pd.DataFrame({"reach": names, "length_m": length, "width_m": width.where(width > 0)})


def _fishless(table: Table, parent: np.ndarray | None) -> np.ndarray:
    text = table.text("fishless")
    mark = cells.each(text, fold).map(_FISHLESS).mask(cells.is_missing(text), 0)
    table.refuse(mark.isna(), "fishless", "is not understood", "Write yes, no, or upstream for it and all above it.")
    if parent is None:
        table.refuse(
            mark == 2, "fishless", "needs a network", "Add the column `downstream`, or write yes in each reach."
        )
        return (mark > 0).to_numpy()
    return (mark > 0).to_numpy() | (network.down_to_outlet(parent, (mark == 2).to_numpy(float)) > 0)
