"""Histories cut into independent segments, and packed into the arrays that the likelihood reads.

A segment runs from a capture with a known length to the next, or to never being seen again. Its first interval starts
from a known site and length. Each later one is a step of the forward filter.
"""

from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.likelihood.packed import LastCaptures, Recaptures, Releases, Segments
from tfp_salmonid.models.tagging.likelihood.trellis import conditions, stage_at, trellis

# Polynomials in a bounded function of length stand for the chance of being seen again.
NODES, _NODE_REACH = 10, 0.9


def cut(design: TaggingDesign) -> pd.DataFrame:
    """A row for each segment's release, in the order: next occasion, never again, later, and unmeasured then never.

    `last` is the position of its last capture, and `steps` how many intervals follow its first.
    """
    rows = design.captures
    t, is_first = rows["t"].to_numpy(), ~rows["fish"].duplicated().to_numpy()
    start = np.flatnonzero(is_first | rows["length_mm"].notna() | (not design.has_lengths))
    following = np.append(start[1:], len(rows))
    ends = ~np.append(is_first, True)[following]
    last = np.where(ends, following, following - 1)
    segments = rows.iloc[start].assign(start=start, last=last, ends=ends, steps=t[last] - t[start] - ends)
    segments = segments[segments["horizon"] > segments["t"]]
    order = np.lexsort((segments["s"], segments["t"], ~segments["ends"], segments["steps"] > 0))
    return segments.iloc[order].reset_index(drop=True)


def standard_lengths(design: TaggingDesign) -> tuple[np.ndarray, np.ndarray]:
    """Each capture's length in sds, and its variance: 0 if measured, and otherwise that of similar fish."""
    rows = design.captures
    length = (rows["length_mm"] - design.length_mean) / design.length_sd
    mean, variance = length, length.abs() * 0
    for keys in (["t", "s", "g"], ["t", "g"], ["g"]):
        groups = length.groupby([rows[key] for key in keys])
        enough = groups.transform("count") >= 10
        mean = mean.fillna(groups.transform("mean").where(enough))
        variance = variance.fillna(groups.transform("var").where(enough))
    return mean.fillna(0).to_numpy(), variance.fillna(1).to_numpy()


def length_nodes(design: TaggingDesign) -> dict[str, np.ndarray]:
    """Chebyshev nodes of z = x / sqrt(1 + x^2), where x is -1 and 1 at the shortest and longest fish."""
    length, count = standard_lengths(design)[0], NODES if design.has_lengths else 1
    middle, half = (length.max() + length.min()) / 2, max(np.ptp(length) / 2, 1.0)
    z = _NODE_REACH * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return {
        "nodes": middle + half * z / np.sqrt(1 - z**2),
        "node_frame": np.array([middle, half]),
        "to_powers": np.linalg.inv(np.vander(z, increasing=True)),
    }


def study_arrays(design: TaggingDesign) -> dict[str, np.ndarray]:
    """What every fish shares."""
    day, (t, s) = design.calendar.day, np.indices(design.shape[:2])
    return (design.rate_arrays() | length_nodes(design) | design.links.arrays()) | {
        "usual_conditions": conditions(design, day[:-1], day[1:], t, s),
        "effort": design.calendar.effort[1:],
        "ageing": design.calendar.ageing.astype(float),
        "length_sd": np.array(design.length_sd),
    }


def pack(design: TaggingDesign, segments: pd.DataFrame) -> dict[str, Any]:
    rows, calendar = design.captures, design.calendar
    length, variance = standard_lengths(design)
    t, s, g, start, last, ends, steps = (
        segments[key].to_numpy() for key in ("t", "s", "g", "start", "last", "ends", "steps")
    )
    seen_t, seen_s, seen_day = (rows[key].to_numpy() for key in ("t", "s", "day"))
    following = np.minimum(start + 1, last)
    end_day = np.where(seen_t[following] == t + 1, seen_day[following], calendar.day[t + 1, s])
    last_t, last_s, last_g = seen_t[last], seen_s[last], stage_at(design, g, t, seen_t[last])
    sites = len(design.sites)
    horizon, known_alive = (segments[key].to_numpy()[~ends] for key in ("horizon", "known_alive"))
    releases = Releases(
        state=np.column_stack([t, s, g, segments["horizon"]]),
        cell=np.ravel_multi_index((t, s, g), design.shape),
        length=np.stack([length[start], variance[start]]),
        conditions=conditions(design, seen_day[start], end_day, t, s),
    )
    recaptures = Recaptures(
        cell=np.ravel_multi_index((last_t[ends] - 1, last_s[ends], last_g[ends]), design.shape),
        effort=calendar.effort[last_t[ends], last_s[ends]],
        length=length[last[ends]],
        direct_move=((t * sites + s) * sites + last_s)[ends & (steps == 0)],
    )
    lasts = _last_captures(design, last_t[~ends], last_s[~ends], last_g[~ends], horizon, known_alive)
    parts: Any = releases, recaptures, lasts, trellis(design, segments[steps > 0]) if steps.any() else None
    return {
        "segments": _narrowed(Segments(*parts)),
        "next_capture": np.where(ends[:, None], np.column_stack([last_t, last_s, length[last]]), -1.0),
    }


def _narrowed(part: Any) -> Any:
    if hasattr(part, "_make"):
        return part._make(map(_narrowed, part))
    return part.astype(np.int32) if part is not None and part.dtype.kind == "i" else part


def _last_captures(
    design: TaggingDesign, t: np.ndarray, s: np.ndarray, g: np.ndarray, horizon: np.ndarray, known_alive: np.ndarray
) -> LastCaptures:
    """Fish with one horizon share a channel of the backward recursion, and horizons far enough apart share one too.

    Fish that are known to be alive at their horizon need channels of their own.
    """
    intervals = design.shape[0]
    t, kind = np.minimum(t, horizon - 1), known_alive.astype(int)
    channel, used_to = np.zeros((intervals + 1, 2), int), [0]
    goes_on, must_live = np.ones((intervals, 2 * intervals)), np.zeros((intervals, 2 * intervals))
    for (last, is_alive), first in pd.Series(t).groupby([horizon, kind]).min().items():
        own = channel[last, is_alive] = next((n for n, end in enumerate(used_to) if end <= first), len(used_to))
        used_to[own : own + 1] = [last]
        goes_on[last - 1, own], must_live[first:last, own] = 0, is_alive
    shape = (*design.shape, len(used_to))
    found = LastCaptures(np.ravel_multi_index((t, s, g, channel[horizon, kind]), shape), goes_on[:, : shape[-1]])
    return found._replace(must_live=must_live[:, : shape[-1]], is_alive=kind * 1.0) if known_alive.any() else found
