"""Fitted catches against real ones, for the models of removal surveys."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from tfp_salmonid.report.plots import Plot, colour, legend, marker, panels
from tfp_salmonid.report.trust import LEAST_EXPECTED, in_tails

_SHARES, _ENOUGH_FISH, _MANY_POINTS = np.linspace(0.05, 0.95, 19), 20, 2000
MARKS = "Triangles mark classes with more or fewer fish than the model's 95% range."


def class_edges(classes: pd.DataFrame, width: float) -> np.ndarray:
    return np.append(classes["length_mm"], classes["length_mm"].iloc[-1] + width)


def histogram(panel: Axes, classes: pd.DataFrame, width: float, parts: Mapping[str, str]) -> None:
    """One survey. `parts` label the columns of expected catch by age or component."""
    edges = class_edges(classes, width)
    middles, has_passes = edges[:-1] + width / 2, "catch_pass_2" in classes
    panel.stairs(classes["catch"], edges, fill=True, color="0.86", label="later passes" if has_passes else "")
    panel.stairs(classes["catch_pass_1"], edges, fill=True, color="0.7", label="pass 1")
    for number, (column, label) in enumerate(parts.items()):
        panel.plot(middles, classes[column], color=colour(number), linewidth=1.2, label=label)
    panel.plot(middles, classes["expected"], ":", color="black", linewidth=0.9, label="fit, all")
    if has_passes:
        panel.plot(middles, classes["expected_pass_1"], "--", color="0.35", linewidth=0.6, label="fit, pass 1")
    p_value = classes["p_value_randomised"]
    odd = in_tails(p_value) & (classes["expected"] > LEAST_EXPECTED)
    for arrow, side in ("^", p_value < 0.5), ("v", p_value > 0.5):
        if (shown := (odd & side).to_numpy()).any():
            top = np.full(shown.sum(), 0.95)
            panel.plot(middles[shown], top, arrow, color="black", markersize=2.5, transform=panel.get_xaxis_transform())
    panel.set_ymargin(0.14)


def length_quantiles(classes: pd.DataFrame, column: str, width: float) -> np.ndarray:
    """At 5%, 10%, ... 95% of one survey's catch, spread evenly within each class."""
    below = np.append(0, classes[column].cumsum())
    return np.interp(_SHARES, below / below[-1], class_edges(classes, width))


def predictive_checks(fitted: pd.DataFrame, passes: pd.DataFrame, width: float) -> Plot:
    """`fitted` has a row for each survey and class, and `passes` one for each survey and pass."""
    surveys = fitted.groupby(list(fitted.filter(["site", "year", "date"])))
    large = [classes for _, classes in surveys if "length_mm" in fitted and classes["catch"].sum() >= _ENOUGH_FISH]
    figure, axes = panels(3 + bool(large), 2 if large else 3, 3.0, "", "", sharex=False)
    figure.subplots_adjust(hspace=0.33)
    chances, by_class, by_pass = axes[0], *axes[-2:]

    informative = fitted[fitted["expected"] > LEAST_EXPECTED]
    faint = min(0.6, 3 / np.sqrt(fitted["site"].nunique()))
    lines = [(own, colour(0), faint) for _, own in informative.groupby("site") if len(own) >= len(_SHARES)]
    for own, shade, alpha in [*lines, (informative, "black", 1)]:
        uniform = (np.arange(len(own)) + 0.5) / max(len(own), 1)
        chances.plot(uniform, np.sort(own["p_value_randomised"]), color=shade, linewidth=0.4 + alpha, alpha=alpha)
    chances.set(xlabel="uniform quantile", ylabel="Pr(replicate ≥ catch)", title="Q-Q of predictive p-values")
    if large:
        expected, seen = (
            np.ravel([length_quantiles(own, name, width) for own in large]) for name in ("expected", "catch")
        )
        _dots(axes[1], expected, seen)
        axes[1].set(
            xlabel="fitted quantile (mm)", ylabel="observed (mm)", title="Q-Q of lengths in each survey's catch"
        )
    _dots(by_class, fitted["expected"].to_numpy(), fitted["catch"].to_numpy())
    by_class.set(xlabel="expected catch", ylabel="catch", title="Each class of each survey")
    for position, (number, own) in enumerate(passes.groupby("pass")):
        shape, label = marker(position), f"pass {number}"
        by_pass.plot(own["expected"], own["catch"], shape, color=colour(position), ms=3, alpha=0.6, label=label)
    by_pass.set(xlabel="expected catch", ylabel="catch", title="Each pass of each survey")
    for panel in axes:
        ends = [min(panel.dataLim.min), max(panel.dataLim.max)]
        panel.plot(ends, ends, "--", color="0.3", linewidth=0.8)
    for panel in (by_class, by_pass):
        # Counts scatter about equally on this scale, and a few large ones do not squeeze the rest.
        limits = 0, 1.05 * max(*panel.dataLim.max, 1)
        panel.set_xscale("function", functions=(_root, np.square))
        panel.set_yscale("function", functions=(_root, np.square))
        panel.set(xlim=limits, ylim=limits)
        panel.locator_params(nbins=4)
    legend(figure)
    caption = (
        "Where the model fits, all follow the dashed diagonal. In the first panel the dark line is the whole study, "
        "and the pale ones are sites. A line that is steep in the middle and flat at the ends means that catches vary "
        "more than the model expects. The reverse is harmless, and common, since the fit has seen these catches. "
        "Catches are on a square-root scale."
    )
    return Plot("Predictive checks", caption, figure)


def _root(counts: ArrayLike) -> np.ndarray:
    return np.sqrt(np.maximum(counts, 0))


def _dots(panel: Axes, x: np.ndarray, y: np.ndarray) -> None:
    size, alpha = (5, 0.6) if len(x) < _MANY_POINTS else (3, 0.3)
    panel.plot(x, y, ".", color=colour(0), markersize=size, alpha=alpha, markeredgewidth=0)
