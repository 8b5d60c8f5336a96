"""What every model's figures share: size, colours, small multiples and text that stays text."""

import base64
import io
import unicodedata
import warnings
from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text
from matplotlib.ticker import LogLocator

from tfp_salmonid.report.text import Table

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "legend.frameon": False,
    # A site called $5$ is not mathematics.
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
}
_WIDTH_INCHES, _DOTS_PER_INCH, _NAMED_ROWS = 10, 150, 100


class Plot(NamedTuple):
    title: str
    caption: str
    figure: Figure
    table: Table | None = None


def colour(number: int) -> str:
    return _COLOURS[int(number) % len(_COLOURS)]


def marker(number: int) -> str:
    """So that colour is not all that tells series apart."""
    return "os^Dv<>"[int(number) % len(_COLOURS)]


def panels(
    count: int, columns: int, height: float, x: str, y: str, sharex: bool = True, sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows. Margins are fixed, because automatic layout takes longer than the drawing."""
    columns = min(columns, count)
    rows = -(-count // columns)
    total = rows * height + 1.0
    figure = Figure(figsize=(_WIDTH_INCHES, total))
    figure.subplots_adjust(0.09, 0.6 / total, 0.985, 1 - 0.6 / total, wspace=0.25, hspace=0.45 / height)
    axes = list(figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False).ravel())
    for position in range(count, len(axes)):
        axes[position].set_visible(False)
        axes[position - columns].xaxis.set_tick_params(labelbottom=True)
    figure.supxlabel(x, y=0.1 / total, fontsize=10)
    figure.supylabel(y, x=0.01, fontsize=10)
    return figure, axes[:count]


def site_panels(sites: Sequence[str], most: int, x: str, y: str, columns: int = 3) -> tuple[Figure, dict[str, Axes]]:
    """A titled panel for each of up to `most` sites, on shared axes."""
    shown = evenly(sites, most)
    figure, axes = panels(
        len(shown), 2 if len(shown) == 4 else columns, 2.2 if len(shown) > 1 else 3, x, y, sharey=True
    )
    for site, panel in zip(shown, axes, strict=True):
        panel.set_title(short(site, 30))
    return figure, dict(zip(shown, axes, strict=True))


def sites_by_years(rows: pd.DataFrame, unit: str) -> Figure:
    """Every site's yearly mean as a colour on a log scale, for studies with too many sites for a panel each."""
    grid = rows.pivot_table("mean", "site", "year")
    years = range(grid.columns.min(), grid.columns.max() + 1)
    values, step = grid.reindex(columns=years).to_numpy(float), -(-len(grid) // _NAMED_ROWS)
    figure, (panel,) = panels(1, 1, 0.5 + 0.14 * len(grid) / step, "year", "")
    # A few empty surveys would otherwise take up most of the scale.
    high = max(np.nanmax(values), 1e-9)
    low = np.clip(np.nanquantile(values, 0.02), high / 1e4, high / 2)
    extent = years[0] - 0.5, years[-1] + 0.5, len(grid) - 0.5, -0.5
    image = panel.imshow(
        values.clip(low), "viridis", LogNorm(low, high), aspect="auto", extent=extent, interpolation="none"
    )
    panel.set_yticks(range(0, len(grid), step), [short(site) for site in grid.index[::step]], fontsize=8)
    panel.locator_params(axis="x", integer=True)
    panel.tick_params(labeltop=True)
    figure.subplots_adjust(left=0.19, right=0.93)
    ticks = LogLocator(subs=(1, 2, 5))
    figure.colorbar(image, ax=panel, fraction=0.03, pad=0.02, label=unit, format="{x:g}", ticks=ticks).minorticks_off()
    return figure


def legend(figure: Figure) -> None:
    """One legend above all panels, with each label once."""
    handles: dict[str, Artist] = {}
    for axes in figure.axes:
        found, labels = axes.get_legend_handles_labels()
        handles.update(zip(labels, found, strict=True))
    tight: dict[str, Any] = {"columnspacing": 1.1, "handlelength": 1.5, "handletextpad": 0.5, "borderaxespad": 0.1}
    if handles:
        figure.legend(list(handles.values()), list(handles), loc="upper center", ncols=min(len(handles), 9), **tight)


def band(axes: Axes, rows: pd.DataFrame, number: int, label: str) -> None:
    """Yearly estimates with their 95% intervals."""
    years = rows["year"].to_numpy(int)
    axes.fill_between(years, rows["lower"], rows["upper"], color=colour(number), alpha=0.2, linewidth=0)
    axes.plot(
        years, rows["mean"], marker=marker(number), color=colour(number), linewidth=1, markersize=2.5, label=label
    )
    axes.locator_params(axis="x", integer=True, nbins=5)


def log_scale(axes: Axes) -> None:
    """Call it once the panel is drawn: under two decades, the powers of ten alone would be too few ticks."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.minorticks_off()


def evenly(items: Sequence, most: int) -> list:
    """Up to `most` items, spread from the first to the last."""
    return [items[position] for position in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def short(name: str, most: int = 22) -> str:
    """The middle goes, since the names of neighbouring sites often differ only at the end."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[most // 2 + 1 - most :]}"


def selection(shown: Sized, every: Sized, noun: str) -> str:
    """For a caption."""
    return f" The figure shows {len(shown)} of the {len(every):,} {noun}." if len(shown) < len(every) else ""


def stamped(figure: Figure, failed: bool) -> Figure:
    if failed:
        figure.text(0.5, 0.5, "DIAGNOSTICS FAILED", ha="center", va="center", size=44, color="#b00020", alpha=0.25)
    return figure


def as_png(figure: Figure, failed: bool) -> bytes:
    return _saved(stamped(figure, failed), "png", {"Software": None})


class Image(NamedTuple):
    """A figure's files, by suffix. A page shows the last."""

    files: dict[str, bytes]

    @property
    def suffix(self) -> str:
        return list(self.files)[-1]

    @property
    def uri(self) -> str:
        kind = {"png": "png", "svg": "svg+xml"}[self.suffix]
        return f"data:image/{kind};base64,{base64.b64encode(self.files[self.suffix]).decode()}"


def as_image(figure: Figure, failed: bool) -> Image:
    """A PNG; and if that cannot spell some name, an SVG too, whose text the browser sets in the reader's own fonts."""
    files = {"png": as_png(figure, failed)}
    if not _is_legible("".join(text.get_text() for text in figure.findobj(Text))):
        for axes in figure.axes:
            # Thousands of marks would make the page large and slow.
            for artist in (*axes.collections, *axes.lines, *axes.patches):
                artist.set_rasterized(True)
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "salmonid"}):
            files["svg"] = _saved(figure, "svg", {"Creator": None, "Date": None})
    return Image(files)


def _is_legible(words: str) -> bool:
    """Before 3.11, Matplotlib sets Arabic and Hebrew backward, although its font has the letters."""
    font = get_font(findfont(FontProperties()))
    return all(
        font.get_char_index(ord(letter)) and unicodedata.bidirectional(letter) not in ("R", "AL")
        for letter in set(words)
        if letter.isprintable()
    )


def _saved(figure: Figure, kind: str, metadata: dict[str, None]) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH, metadata=metadata)
    return buffer.getvalue()
