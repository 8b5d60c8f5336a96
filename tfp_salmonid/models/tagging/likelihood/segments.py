"""Histories cut into independent segments, and packed into the arrays that the likelihood reads.

A segment runs from a capture with a known length to the next, or to never being seen again. Its first interval starts
from a known site and length. Each later one is a step of the forward filter.
"""

import heapq
from typing import Any

import numpy as np
import pandas as pd

from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.likelihood.packed import LastCaptures, Recaptures, Releases, Segments, Steps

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


def stage_at(design: TaggingDesign, g: np.ndarray, t: np.ndarray, later: np.ndarray) -> np.ndarray:
    year = design.calendar.frame["growth_year"].to_numpy()
    return np.minimum(g + (year[later] > year[t]), len(design.stages) - 1)


def conditions(design: TaggingDesign, start: np.ndarray, end: np.ndarray, t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """[1 + series, ...]: an interval's length in seasons, and the mean of each series over it."""
    seasons = np.maximum(end - start, 1) / design.season_days[t, s]
    return np.stack([seasons, *(series.between(start, end, t, s) for series in design.series.values())])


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
    sites, nearby = len(design.sites), _nearby(design, segments[steps > 0])
    arrival = (last_t - 1) * sites**2 + last_s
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
        direct_move=(arrival + s * sites)[ends & (steps == 0)],
        later_move=(arrival[steps > 0, None] + nearby * sites)[ends[steps > 0]].T,
    )
    lasts = _last_captures(design, last_t[~ends], last_s[~ends], last_g[~ends], horizon, known_alive)
    parts: Any = releases, recaptures, lasts, _lanes(design, segments[steps > 0], nearby) if steps.any() else None
    return {
        "segments": Segments(*(part and part._make(map(_narrowed, part)) for part in parts)),
        "next_capture": np.where(ends[:, None], np.column_stack([last_t, last_s, length[last]]), -1.0),
    }


def _narrowed(array: np.ndarray | None) -> np.ndarray | None:
    return array.astype(np.int32) if array is not None and array.dtype.kind == "i" else array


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


def _nearby(design: TaggingDesign, segments: pd.DataFrame) -> np.ndarray:
    """[segment, n]: the sites at which the filter follows each fish. Segments with fewer are given further ones."""
    t, s = (design.captures[key].to_numpy() for key in ("t", "s"))
    start, gaps = segments["start"].to_numpy(), (segments["last"] - segments["start"]).to_numpy()
    owner = np.repeat(np.arange(len(gaps)), gaps)
    before = start[owner] + np.arange(len(owner)) - (gaps.cumsum() - gaps)[owner]
    detours = np.full((len(gaps), len(design.sites)), np.inf)
    np.minimum.at(detours, owner, design.links.nearby(s[before], s[before + 1], t[before + 1] - t[before]))
    return np.sort(np.argsort(detours, axis=1, kind="stable")[:, : np.isfinite(detours).sum(axis=1).max(initial=1)])


def _lanes(design: TaggingDesign, segments: pd.DataFrame, nearby: np.ndarray) -> Steps:
    """Lay the segments' steps end to end in lanes of one depth, so that a single scan wastes little on padding."""
    calendar, steps, count = design.calendar, segments["steps"].to_numpy(), len(design.sites)
    depth, room = steps.max(), [(0, -1)]
    lane, offset = np.zeros((2, len(steps)), int)
    for number in np.argsort(-steps, kind="stable"):
        free, lane[number] = heapq.heappop(room) if -room[0][0] >= steps[number] else (-depth, len(room) - 1)
        offset[number] = depth + free
        heapq.heappush(room, (free + steps[number], lane[number]))
    width = lane.max() + 1
    # Padding repeats the first step of the first segment, and nothing reads its result.
    owner, place = np.zeros((2, depth, width), int)
    each = np.repeat(np.arange(len(steps)), steps)
    within = np.arange(len(each)) - np.repeat(steps.cumsum() - steps, steps)
    owner[offset[each] + within, lane[each]], place[offset[each] + within, lane[each]] = each, within
    released, origin, fish, g = (segments[key].to_numpy()[owner][:, None] for key in ("t", "s", "fish", "g"))
    t, sites = released + 1 + place[:, None], nearby[owner].swapaxes(1, 2)
    seen = design.captures.set_index(["fish", "t"])[["s", "day"]]

    def capture_at(at: np.ndarray) -> np.ndarray:
        return seen.reindex(pd.MultiIndex.from_arrays([fish.ravel(), at.ravel()])).to_numpy().T.reshape(2, *at.shape)

    (site, day), (_, next_day) = capture_at(t), capture_at(t + 1)
    interval, stage = np.minimum(t, design.shape[0] - 1), stage_at(design, g, released, t)
    day = np.where(np.isnan(day), calendar.day[t, sites], day)
    next_day = np.where(np.isnan(next_day), calendar.day[interval + 1, sites], next_day)
    effort, final = calendar.effort[t, sites], (offset + steps - 1)
    ends, last = segments["ends"].to_numpy(), design.captures.iloc[segments["last"]]
    return Steps(
        owner=owner[:, None] + 0 * sites,
        entry_move=(released * count + origin) * count + sites,
        is_first=place == 0,
        cell=np.ravel_multi_index(np.broadcast_arrays(interval, sites, stage), design.shape),
        capture_cell=np.ravel_multi_index(np.broadcast_arrays(t - 1, sites, stage), design.shape),
        move=(interval * count + sites)[:, :, None] * count + sites[:, None],
        conditions=conditions(design, day, next_day, interval, sites),
        seen=np.stack([np.isnan(site) + 0 * effort, np.where(np.isnan(site), -1, site == sites) * effort]),
        recapture_end=(final * width + lane)[ends],
        unmeasured_end=(final * width + lane)[~ends],
        unmeasured_site=(last["s"].to_numpy() == nearby.T)[:, ~ends].astype(float),
        unmeasured_is_open=(last["t"] < last["horizon"]).to_numpy(float)[~ends],
    )
