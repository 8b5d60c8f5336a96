"""The table behind the maps: a row for each reach and each fished site, with its shape."""

import numpy as np
import pandas as pd

from tfp_salmonid.data.rivers import coordinates
from tfp_salmonid.data.rivers.river import River

_DETAIL_M = 3


def places(river: River, sites: list[str]) -> pd.DataFrame:
    """`wkt` is in degrees, but in metres where the `shape` is a diagram. A place that cannot be drawn has none."""
    import shapely

    fished, reaches = river.sites.loc[sites], river.reaches
    points = fished[["longitude", "latitude"]].to_numpy(copy=True)
    table = pd.DataFrame({"site": sites, "shape": "point"})
    if reaches is None or reaches.shapes is None or (reaches.crs is None and river.distances is None):
        shapes = np.full(0 if reaches is None else len(reaches.frame), None)
    else:
        shapes, reach = shapely.simplify(reaches.shapes, _DETAIL_M), fished["reach"].to_numpy()
        if reaches.parent is not None:
            along = 1 - fished["along_m"].to_numpy() / reaches.frame["length_m"].to_numpy()[reach]
            spots = shapely.line_interpolate_point(shapes[reach], np.nan_to_num(along), normalized=True)
            on_line = shapely.get_coordinates(spots)
            on_line = coordinates.transformed(on_line, reaches.crs) if reaches.crs else on_line
            points = np.where(reach[:, None] >= 0, on_line, points if reaches.crs else np.nan)
        if reaches.crs:
            shapes = shapely.transform(shapes, lambda own: coordinates.transformed(own, reaches.crs))
    table["wkt"] = np.where(np.isnan(points[:, 0]), None, shapely.to_wkt(shapely.points(points), 6))
    if reaches is None:
        return table
    names = reaches.frame["reach"].to_numpy()
    kind = (
        "line" if reaches.has_lines else "point" if reaches.parent is None else "sketch" if reaches.crs else "diagram"
    )
    table = table.assign(reach=fished["reach"].map(pd.Series(names)).to_numpy(), moved_m=fished["moved_m"].to_numpy())
    water = pd.DataFrame({"reach": names, "shape": kind, "wkt": shapely.to_wkt(shapes, 6)})
    return pd.concat([water, table], ignore_index=True)[["reach", "site", "moved_m", "shape", "wkt"]]
