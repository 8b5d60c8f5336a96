"""The sites' positions and the reaches, put together."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tfp_salmonid.data import cells
from tfp_salmonid.data.io.files import fold
from tfp_salmonid.data.rivers import coordinates
from tfp_salmonid.data.rivers.distances import AlongWater, Distances, Straight
from tfp_salmonid.data.rivers.habitat import Habitat, read_habitat
from tfp_salmonid.data.rivers.reaches import Reaches, read_reaches
from tfp_salmonid.data.sources import Sources
from tfp_salmonid.data.table import Table
from tfp_salmonid.errors import counted, listing

SITE_COLUMNS = ("site", *coordinates.COLUMNS, "reach", "along_m")
_FARTHEST_M = 250


@dataclass(frozen=True, eq=False)
class River:
    """`sites` is indexed by name, surveyed or not. It has longitude, latitude, reach (a position, or -1), along_m and
    moved_m. The points of `distances` are those sites, and then the middles of the reaches."""

    sites: pd.DataFrame
    reaches: Reaches | None = None
    habitat: Habitat | None = None

    @cached_property
    def distances(self) -> Distances | None:
        sites, reaches = self.sites, self.reaches
        if reaches and reaches.parent is not None:
            length = reaches.frame["length_m"].to_numpy()
            reach, along = np.append(sites["reach"], np.arange(len(length))), np.append(sites["along_m"], length / 2)
            return AlongWater(reaches.parent, length, reach, along)
        positions = sites[["longitude", "latitude"]].to_numpy()
        if reaches:
            own = np.full((len(reaches.frame), 2), np.nan) if reaches.positions is None else reaches.positions
            positions = np.concatenate([positions, own])
        return Straight(positions) if np.isfinite(positions).any() else None

    def points(self, places: np.ndarray) -> np.ndarray:
        """Of sites by their names, or of reaches by their positions; -1 where it is not known where one lies."""
        point = len(self.sites) + places if places.dtype.kind == "i" else self.sites.index.get_indexer(places)
        return np.where((point >= 0) & (self.distances is not None and self.distances.is_placed[point]), point, -1)

    def as_understood(self) -> pd.DataFrame:
        sites = self.sites
        if self.reaches:
            sites = sites.assign(reach=np.append(self.reaches.frame["reach"], "")[sites["reach"]])
        sites = sites if self.reaches else sites[["longitude", "latitude"]]
        return sites.dropna(axis="columns", how="all").rename_axis("site").reset_index()


def read_river(sources: Sources, surveyed: Collection[str], taken: Collection[str]) -> River | None:
    """None if nothing says where the sites are. `taken` are the names that mean something else in formulas."""
    table = sources.tables["sites"].selected() if "sites" in sources.tables else None
    reaches = read_reaches(sources.tables["reaches"]) if "reaches" in sources.tables else None
    positions = table and coordinates.read_positions(table, reaches.positions if reaches else None)
    if reaches is None and positions is None:
        return None
    names = cells.spelt_as(table.names("site"), surveyed) if table else pd.Series([], dtype=object)
    sites = pd.DataFrame(np.nan, names.index, ["longitude", "latitude", "along_m", "moved_m"]).assign(reach=-1)
    if positions is not None:
        sites[["longitude", "latitude"]] = positions
    if table:
        table.refuse(names.duplicated(), "site", "repeats a site", "Keep one row for each, or map both keys.")
    if reaches and table:
        sites = _on_reaches(sites, table, names, surveyed, reaches, sources.tables["reaches"].text("reach"))
    sites = sites.set_axis(names).reindex(list(dict.fromkeys([*names, *surveyed])))
    sites["reach"] = sites["reach"].fillna(-1).astype(int)
    if reaches:
        namesake = pd.Index(reaches.frame["reach"].map(fold)).get_indexer(sites.index.map(fold))
        sites["reach"] = sites["reach"].where(sites.index.isin(names), namesake)
        sites = _completed(sites, reaches)
    habitat = read_habitat(reaches, table, sites["reach"], surveyed, sources.variables, taken) if reaches else None
    river = River(sites, reaches, habitat)
    fished = np.array(list(surveyed), object)
    if river.distances and len(lost := fished[river.points(fished) < 0]):
        sources.notes.append(
            f"No position is known for {counted(len(lost), 'site')} ({listing(lost, 4)}). Such a site has no "
            "neighbours."
        )
    return river


def _on_reaches(
    sites: pd.DataFrame, table: Table, names: pd.Series, surveyed: Collection[str], reaches: Reaches, every: pd.Series
) -> pd.DataFrame:
    """By the column `reach`; or else by a reach of the site's own name; or else by the nearest."""
    known, text = pd.Index(reaches.frame["reach"].map(fold)), table.text("reach")
    is_named, is_placed = ~cells.is_missing(text), sites["latitude"].notna()
    table.refuse(
        is_named & ~text.map(fold).isin(cells.each(every, fold)) & names.isin(surveyed),
        "reach",
        f"is not in {reaches.table.name}",
        "Add that reach, or correct the name.",
    )
    # Lines that are numbered by row, or by a map maker, match a site's number by chance.
    is_namesake = ~is_named & ~(is_placed & reaches.has_lines) & (not table.has("reach"))
    sites["reach"] = known.get_indexer(text.mask(is_namesake, names).map(fold))
    sites["along_m"] = table.numbers("along_m", 0, remedy="Give metres above the foot of the reach.")
    # A sketch cannot say where in its own reach a site lies.
    moves = is_placed & np.where(sites["reach"] < 0, ~is_named, reaches.has_lines & sites["along_m"].isna())
    return _moved(sites, moves, table, names, surveyed, reaches) if reaches.crs and moves.any() else sites


def _moved(
    sites: pd.DataFrame, moves: pd.Series, table: Table, names: pd.Series, surveyed: Collection[str], reaches: Reaches
) -> pd.DataFrame:
    """Onto the nearest reach. Where `where` has kept only some, a site may well lie far from them."""
    import shapely

    from tfp_salmonid.data.rivers.lines import snapped

    assert reaches.shapes is not None
    points = coordinates.transformed(sites.loc[moves, ["longitude", "latitude"]].to_numpy(), "EPSG:4326", reaches.crs)
    length = reaches.frame["length_m"].to_numpy()
    if reaches.parent is None:
        # A site that is not within a reach's own stretch lies outside the listed water.
        (_, reach), moved = shapely.STRtree(reaches.shapes).query_nearest(
            shapely.points(points), return_distance=True, all_matches=False
        )
        sites.loc[moves, "reach"] = np.where(moved <= length[reach] / 2, reach, -1)
        return sites
    found = snapped(reaches.shapes, points, sites.loc[moves, "reach"].to_numpy())
    along = found.along_m / shapely.length(reaches.shapes[found.reach]).clip(1) * length[found.reach]
    sites.loc[moves, "reach"] = found.reach
    sites.loc[moves, ["along_m", "moved_m"]] = np.column_stack([along, found.moved_m]).round(1)
    farthest = table.source.max_snap_m or _FARTHEST_M + (0 if reaches.has_lines else np.median(length))
    if (is_far := (sites["moved_m"] > farthest) & names.isin(surveyed)).any() and not reaches.table.source.where:
        problem = (
            f"is {sites['moved_m'][is_far].iloc[0]:,.0f} m from its line in {reaches.table.name}, over the limit of "
            f"{farthest:,.0f}"
        )
        table.fail(is_far, "site", problem, "Correct its position or `crs`, or raise data.sites.max_snap_m.")
    sites.loc[sites["moved_m"] > farthest, ["reach", "along_m", "moved_m"]] = -1, np.nan, np.nan
    if len(moved := sites["moved_m"].dropna()):
        table.notes.append(
            f"{table.name}: {counted(len(moved), 'site')} moved onto the river, by a median of {moved.median():,.0f} m "
            f"and at most {moved.max():,.0f} m ({names[moved.idxmax()]})."
        )
    return sites


def _completed(sites: pd.DataFrame, reaches: Reaches) -> pd.DataFrame:
    """A site that has only a reach lies in its middle."""
    length = np.append(reaches.frame["length_m"], np.nan)[sites["reach"]]
    sites = sites.assign(along_m=np.minimum(sites["along_m"].where(sites["along_m"].notna(), length / 2), length))
    if reaches.positions is not None and reaches.parent is None:
        own = np.vstack([reaches.positions, [np.nan, np.nan]])[sites["reach"]]
        sites = sites.fillna(pd.DataFrame(own, sites.index, ["longitude", "latitude"]))
    return sites
