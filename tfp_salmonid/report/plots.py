"""What every model's figures share: size, colours, small multiples and text that stays text."""

import base64
import io
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    # A site called $5$ is not mathematics.
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
}
_WIDTH_INCHES = 10


class Plot(NamedTuple):
    title: str
    caption: str
    figure: Figure


def colour(number: int) -> str:
    return _COLOURS[int(number) % len(_COLOURS)]


def panels(
    count: int, columns: int, height: float, x: str, y: str, sharex: bool = True, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows. Margins are fixed, because automatic layout takes longer than the drawing."""
    columns = min(columns, count)
    rows = -(-count // columns)
    total = rows * height + 1.0
    figure = Figure(figsize=(_WIDTH_INCHES, total))
    figure.subplots_adjust(0.08, 0.6 / total, 0.985, 1 - 0.6 / total, wspace=0.25, hspace=0.45 / height)
    axes = list(figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).ravel())
    for position in range(count, len(axes)):
        axes[position].set_visible(False)
        axes[position - columns].xaxis.set_tick_params(labelbottom=True)
    figure.supxlabel(x, y=0.1 / total, fontsize=10)
    figure.supylabel(y, x=0.01, fontsize=10)
    return figure, axes[:count]


def legend(figure: Figure) -> None:
    """One legend above all panels, with each label once."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        found, labels = axes.get_legend_handles_labels()
        handles.update(zip(labels, found, strict=True))
    if handles:
        figure.legend(list(handles.values()), list(handles), loc="upper center", ncols=min(len(handles), 8))


def band(axes: Axes, rows: pd.DataFrame, number: int, label: str) -> None:
    """Yearly estimates with their 95% intervals."""
    years = rows["year"].to_numpy(int)
    axes.fill_between(years, rows["lower"], rows["upper"], color=colour(number), alpha=0.2, linewidth=0)
    axes.plot(years, rows["mean"], ".-", color=colour(number), linewidth=1, markersize=3, label=label)
    axes.locator_params(axis="x", integer=True, nbins=5)


def log_scale(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.minorticks_off()


def evenly(items: Sequence, most: int) -> list:
    """Up to `most` items, spread from the first to the last."""
    return [items[position] for position in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def short(name: str, most: int = 22) -> str:
    return name if len(name) <= most else name[: most - 1] + "…"


def as_data_uri(figure: Figure, failed: bool) -> str:
    if failed:
        figure.text(0.5, 0.5, "DIAGNOSTICS FAILED", ha="center", va="center", size=44, color="#b00020", alpha=0.25)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
