"""Maps of density, its uncertainty and its trend: as a figure for print, and as the data of the page's own viewer."""

import base64
import zlib
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from tfp_salmonid.report import plots
from tfp_salmonid.results.places import ALL_FISH, DensityMap, Layer
from tfp_salmonid.results.run import Results

_KM_A_DEGREE, _GREY = 111.2, "#c8c8c8"
_SHAPES = {
    "sketch": " Each reach is sketched from its one position.",
    "diagram": " There are no coordinates, so this is a diagram: only the lengths and the joins are real.",
}


class _Measure(NamedTuple):
    title: str
    colours: str
    norm: Normalize
    values: np.ndarray


def _measures(layer: Layer, unit: str) -> list[_Measure]:
    """Each has one scale for all years. Values are by [place, year or 1], and missing where there are no fish."""
    density = np.where(layer.upper > 0, layer.median.clip(1e-9), np.nan)
    low, high = np.nanquantile(density, [0.03, 0.99]) if np.isfinite(density).any() else (0.01, 1)
    doubt = np.sqrt(layer.upper / np.maximum(layer.lower, layer.upper / 1e4 + 1e-15)) + 0 * density
    least, most = np.nanquantile(doubt, [0.02, 0.98]) if np.isfinite(doubt).any() else (1, 2)
    found = [
        _Measure(f"density ({unit})", "viridis", LogNorm(np.clip(low, high / 300, high / 2), high), density),
        _Measure("uncertainty (times or divided by)", "magma_r", LogNorm(least, max(most, 2 * least)), doubt),
    ]
    if np.isfinite(trend := layer.trend).any():
        most = max(np.nanquantile(np.abs(trend), 0.99), 5)
        found.append(_Measure("trend (% a year)", "coolwarm_r", Normalize(-most, most), trend[:, None]))
    return found


def _in_km(places: DensityMap) -> tuple[list[np.ndarray], np.ndarray]:
    """The points of each coloured place, and the sites."""
    import shapely

    (points, owner), (sites, _) = (
        shapely.get_coordinates(shapely.from_wkt(own["wkt"].to_numpy(object)), return_index=True)
        for own in (places.coloured, places.sites)
    )
    centre = points[0]

    def flat(own: np.ndarray) -> np.ndarray:
        if places.shape == "diagram":
            return own / 1000
        return ((own - centre + 180) % 360 - 180) * [np.cos(np.radians(np.median(points[:, 1]))), 1] * _KM_A_DEGREE

    return np.split(flat(points), np.flatnonzero(np.diff(owner)) + 1), flat(sites)


def _unit(run: Results) -> str:
    return str(run.tables["status"]["unit"].iloc[0])


def _caption(places: DensityMap) -> str:
    sites = " Circles are the fished sites." if places.key == "reach" else ""
    return (
        f"Each {places.key}'s median density. An uncertainty of 3 means that its 95% interval runs from a third of "
        "that to three times it. The trend is the slope of those medians, which unfished places take from their "
        f"region.{sites}{_SHAPES.get(places.shape, '')}"
    )


def figures(run: Results) -> list[plots.Plot]:
    if (places := DensityMap.of(run.tables)) is None:
        return []
    (shapes, sites), measures = _in_km(places), _measures(places.layers[ALL_FISH], _unit(run))
    width, height = np.ptp(np.concatenate([*shapes, sites]), axis=0) + 1e-3
    figure = Figure(figsize=(10, 1.1 + np.clip(9.6 / len(measures) * height / width, 1.5, 6)), layout="constrained")
    size = np.clip(60 / np.sqrt(len(shapes)), 0.45, 4)
    for measure, axes in zip(measures, figure.subplots(1, len(measures)), strict=True):
        look: dict[str, Any] = {
            "cmap": matplotlib.colormaps[measure.colours].with_extremes(bad=_GREY),
            "norm": measure.norm,
        }
        if places.shape == "point":
            drawn: Any = axes.scatter(
                *np.concatenate(shapes).T,
                8 * size,
                measure.values[:, -1],
                plotnonfinite=True,
                edgecolors="#555",
                linewidths=0.2,
                **look,
            )
        else:
            drawn = axes.add_collection(
                LineCollection(shapes, array=measure.values[:, -1], linewidths=size, capstyle="round", **look)
            )
        if places.key == "reach":
            axes.scatter(*sites.T, 4 + 6 * size, facecolors="none", edgecolors="black", linewidths=0.4, zorder=3)
        axes.autoscale()
        axes.set(aspect="equal", yticks=[], xlabel="km")
        axes.spines["left"].set_visible(False)
        ticks = (
            LogLocator(subs=(1, 2, 5) if measure.norm.inverse(1) < 30 * measure.norm.inverse(0) else (1, 3))
            if isinstance(measure.norm, LogNorm)
            else None
        )
        figure.colorbar(
            drawn, location="top", label=measure.title, shrink=0.85, aspect=30, ticks=ticks, format="{x:g}"
        ).minorticks_off()
    return [plots.Plot(f"Maps of all fish in {places.years[-1]}", _caption(places), figure)]


def viewer(run: Results) -> dict[str, Any] | None:
    """For map.html. A value is one byte: 0 for none, and otherwise its place on the colour bar."""
    if (places := DensityMap.of(run.tables)) is None:
        return None
    (shapes, sites), layers = _in_km(places), {}
    for name, layer in places.layers.items():
        layers[name] = [
            {
                "title": measure.title,
                "colours": [_GREY, *map(to_hex, matplotlib.colormaps[measure.colours](np.linspace(0, 1, 63)))],
                "scale": [float(f"{value:.2g}") for value in measure.norm.inverse(np.linspace(0, 1, 63))],
                "values": _packed(np.ma.filled(1.5 + 62 * measure.norm(measure.values.T).clip(0, 1), 0), np.uint8),
            }
            for measure in _measures(layer, _unit(run))
        ]
    best = run.tables["next_sites"]["reach"].tolist() if "next_sites" in run.tables else []
    names = places.coloured[places.key].tolist()
    return {
        "caption": _caption(places) + (" Numbers show where to fish next." if best else ""),
        "key": places.key,
        "names": names,
        "unlike": places.coloured["unlike"].fillna("").tolist() if "unlike" in places.coloured else [],
        "years": places.years,
        "layers": [{"name": name, "measures": measures} for name, measures in layers.items()],
        "points": _packed(np.concatenate(shapes), np.dtype("<f4")),
        "ends": _packed(np.cumsum(list(map(len, shapes))), np.dtype("<u4")),
        "sites": [[name, *point] for name, point in zip(places.sites["site"], sites.round(4).tolist(), strict=True)]
        if places.key == "reach"
        else [],
        "next": [names.index(name) for name in best[:10]],
    }


def _packed(array: np.ndarray, kind: Any) -> str:
    return base64.b64encode(zlib.compress(np.nan_to_num(array).astype(kind).tobytes(), 3)).decode()
