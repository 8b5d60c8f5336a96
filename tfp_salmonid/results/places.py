"""A run's densities by place, for its maps and for a GIS."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

ALL_FISH = "all fish"


class Layer(NamedTuple):
    """Each is by [place, year]."""

    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def trend(self) -> np.ndarray:
        """Of the medians, in percent a year. It is missing where there are no fish, or under three years."""
        time = np.arange(self.median.shape[1]) - (self.median.shape[1] - 1) / 2
        logs = np.log(np.maximum(self.median, self.median.mean(axis=1, keepdims=True) / 30 + 1e-12))
        return np.where(
            self.median.any(axis=1) & (len(time) > 2), 100 * np.expm1(logs @ time / max(time @ time, 1)), np.nan
        )


class DensityMap(NamedTuple):
    """`coloured` are the rows of tables/map.csv that have densities, whose names are in the column `key`."""

    key: str
    coloured: pd.DataFrame
    sites: pd.DataFrame
    years: list[int]
    layers: dict[str, Layer]

    @classmethod
    def of(cls, tables: Mapping[str, pd.DataFrame]) -> "DensityMap | None":
        """None if there is nothing to draw."""
        if "map" not in tables:
            return None
        key, table = ("reach", tables["reaches"]) if "reaches" in tables else ("site", tables["site_densities"])
        every, years = tables["map"], sorted(table["year"].unique().tolist())
        coloured = every[every["site"].isna()] if key == "reach" else every
        is_drawn = coloured["wkt"].notna().to_numpy()
        figures = table[list(Layer._fields)].to_numpy(float).T.reshape(3, -1, len(coloured), len(years))[:, :, is_drawn]
        firsts, layers = table.iloc[:: len(coloured) * len(years)], {}
        for at, (_, row) in enumerate(firsts.iterrows()):
            layers[_stratum(row) if at else ALL_FISH] = Layer(*figures[:, at])
        sites = every.dropna(subset=["site", "wkt"])
        return cls(key, coloured[is_drawn], sites, years, layers) if is_drawn.any() else None

    @property
    def shape(self) -> str:
        return str(self.coloured["shape"].iloc[0])


def _stratum(row: pd.Series) -> str:
    return f"age {row['age']:.0f}" if "age" in row else str(row["group"]).removesuffix(".0")


def write_geojson(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """The last year of each age or group, and every year of all fish. A diagram has no place on the globe."""
    import shapely

    if (places := DensityMap.of(tables)) is None or places.shape == "diagram":
        return
    columns: dict[str, np.ndarray] = {}
    for name, layer in places.layers.items():
        ending = "" if name == ALL_FISH else f"_{name.replace(' ', '_')}"
        last = {"density": layer.median[:, -1], "lower": layer.lower[:, -1], "upper": layer.upper[:, -1]}
        columns |= {f"{key}{ending}": values for key, values in (last | {"trend": layer.trend.round(2)}).items()}
    columns |= {
        f"density_{year}": own for year, own in zip(places.years, places.layers[ALL_FISH].median.T, strict=True)
    }
    table = places.coloured.filter([places.key, "length_m", "width_m", "unlike", "diagnostics"]).assign(
        year=places.years[-1]
    )
    rows = (
        table.reset_index(drop=True)
        .join(pd.DataFrame(columns))
        .to_json(orient="records", lines=True, double_precision=7)
    )
    shapes = shapely.to_geojson(shapely.from_wkt(places.coloured["wkt"].to_numpy(object)))
    features = (
        f'{{"type":"Feature","properties":{row},"geometry":{shape}}}'
        for row, shape in zip(rows.splitlines(), shapes, strict=True)
    )
    head = json.dumps({"type": "FeatureCollection", "name": "density"})[:-1]
    path.write_text(head + ', "features": [\n' + ",\n".join(features) + "\n]}\n", encoding="utf-8")
