"""A file of river lines, as a table of their attributes with a column `wkt`."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from tfp_salmonid.errors import InputError, listing

_GEOPACKAGE, _SHAPEFILE = b"SQLite format 3\0", b"\0\0\x27\x0a"


def is_gis(content: bytes) -> bool:
    return content.startswith((_GEOPACKAGE, _SHAPEFILE)) or content[:100].lstrip(b"\xef\xbb\xbf \t\r\n")[:1] == b"{"


def read(content: bytes, path: Path, name: str, layer: str) -> pd.DataFrame:
    """In degrees, if the file names its map grid. GDAL sees only two formats, since others can point to more files."""
    import shapely
    from pyproj import Transformer

    try:
        is_binary = content.startswith((_GEOPACKAGE, _SHAPEFILE))
        table, shapes, crs = _by_gdal(path, name, layer) if is_binary else _geojson(content)
        if crs:
            shapes = shapely.transform(
                shapes, Transformer.from_crs(crs, 4326, always_xy=True).transform, interleaved=False
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{name}: cannot read these river lines ({error!s:.200}). Export them again, as a GeoPackage."
        ) from None
    return table.assign(wkt=shapely.to_wkt(shapes, 7, output_dimension=2))


def _geojson(content: bytes) -> tuple[pd.DataFrame, np.ndarray, str | None]:
    from shapely.geometry import shape

    whole = json.loads(content)
    features, crs = whole["features"], (whole.get("crs") or {}).get("properties", {}).get("name")
    table = pd.DataFrame([feature.get("properties") or {} for feature in features], range(len(features)), dtype=object)
    shapes = np.array([shape(feature["geometry"]) if feature["geometry"] else None for feature in features], object)
    return table.map(lambda cell: str(cell) if isinstance(cell, list | dict) else cell), shapes, crs


def _by_gdal(path: Path, name: str, layer: str) -> tuple[pd.DataFrame, np.ndarray, str | None]:
    import shapely

    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"{name}: to read a GeoPackage or a shapefile, install the extra `gis`: in the clone, pip install "
            '".[gis]". Or export the lines as GeoJSON.'
        ) from None
    layers = [own for own, kind in pyogrio.list_layers(path) if "LineString" in (kind or "") or kind == "Unknown"]
    if layer not in layers and (layer or len(layers) != 1):
        choice = f"Name one of {listing(layers, 12)} with `sheet`." if layers else "Give the river's centre lines."
        raise InputError(f"{name}: this file has {len(layers) or 'no'} layers of lines. {choice}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Measured .* geometry")
        facts, _, shapes, columns = pyogrio.raw.read(path, layer or layers[0], force_2d=True)
    table = pd.DataFrame(dict(zip(facts["fields"], columns, strict=True)), range(len(shapes)))
    return table, shapely.from_wkb(shapes), facts["crs"]
