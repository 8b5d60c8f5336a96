"""Where each fish may have been between its captures, packed so that one scan follows them all with little padding."""

import numpy as np
import pandas as pd

from tfp_salmonid.models.tagging.data import TaggingDesign
from tfp_salmonid.models.tagging.likelihood.packed import Edges, Trellis

_NODE = ["segment", "t", "s"]


def stage_at(design: TaggingDesign, g: np.ndarray, t: np.ndarray, later: np.ndarray) -> np.ndarray:
    year = design.calendar.frame["growth_year"].to_numpy()
    return np.minimum(g + (year[later] > year[t]), len(design.stages) - 1)


def conditions(design: TaggingDesign, start: np.ndarray, end: np.ndarray, t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """[1 + series, ...]: an interval's length in seasons, and the mean of each series over it."""
    seasons = np.maximum(end - start, 1) / design.season_days[t, s]
    return np.stack([seasons, *(series.between(start, end, t, s) for series in design.series.values())])


def trellis(design: TaggingDesign, segments: pd.DataFrame) -> Trellis:
    """`segments` are those with steps."""
    segments, sites = segments.reset_index(drop=True), len(design.sites)
    edges = _edges(design, segments)
    edges["move"] = ((edges["t"] - 1) * sites + edges["from"]) * sites + edges["s"]
    step = edges["t"] - segments["t"].to_numpy()[edges["segment"]] - 1
    is_arrival = step == segments["steps"].to_numpy()[edges["segment"]]
    first_round = _first_rounds(edges["segment"][~is_arrival], step[~is_arrival])
    edges["round"] = first_round[edges["segment"]] + step
    is_other = edges.duplicated(_NODE) & ~is_arrival
    nodes = edges[~is_other & ~is_arrival].sort_values(["round", "t", "s"])
    # Each round has a spare node, to which the edges that pad it lead.
    place, rounds = nodes.groupby("round").cumcount(), nodes["round"].max() + 1
    width, place_of = place.max() + 2, place.set_axis(pd.MultiIndex.from_frame(nodes[_NODE]))
    entries = pd.DataFrame({"round": first_round, "segment": segments.index})

    def place_at(segment: pd.Series, t: pd.Series, s: pd.Series) -> np.ndarray:
        return place_of.reindex(pd.MultiIndex.from_arrays([segment, t, s]), fill_value=-1).to_numpy()

    def by_round(rows: pd.DataFrame, values: np.ndarray | pd.Series, size: int = 0, fill: int = 0) -> np.ndarray:
        within, values = rows.groupby("round").cumcount().to_numpy(), np.asarray(values)
        table = np.full((*values.shape[:-1], rounds, size or within.max(initial=0) + 1), fill, values.dtype)
        table[..., rows["round"], within] = values
        return table

    entry = width + entries.groupby("round").cumcount().to_numpy()[edges["segment"]]
    edges["source"] = np.where(step == 0, entry, place_at(edges["segment"], edges["t"] - 1, edges["from"]))
    nodes, others, arrivals = edges.loc[nodes.index], edges[is_other], edges[is_arrival]
    to = by_round(others, place_at(*(others[key] for key in _NODE)), fill=width - 1)
    last = design.captures.iloc[segments.loc[~segments["ends"], "last"]]
    unmeasured = segments[~segments["ends"]]
    last_round = first_round[unmeasured.index] + unmeasured["steps"].to_numpy() - 1
    cell, capture_cell, when, seen = _at_nodes(design, segments.iloc[nodes["segment"]], nodes)
    return Trellis(
        entering=by_round(entries, entries["segment"]),
        first=Edges(by_round(nodes, nodes["source"], width, width), by_round(nodes, nodes["move"], width)),
        others=Edges(by_round(others, others["source"]), by_round(others, others["move"]), to),
        cell=by_round(nodes, cell, width),
        capture_cell=by_round(nodes, capture_cell, width),
        conditions=by_round(nodes, when, width),
        seen=np.stack([by_round(nodes, seen[0], width, 1), by_round(nodes, seen[1], width)]),
        arrivals=Edges(
            ((arrivals["round"] - 1) * width + arrivals["source"]).to_numpy(),
            arrivals["move"].to_numpy(),
            arrivals["segment"].to_numpy(),
        ),
        unmeasured_end=last_round * width + place_at(unmeasured.index.to_series(), last["t"], last["s"]),
        unmeasured_is_open=(last["t"] < last["horizon"]).to_numpy(float),
    )


def _edges(design: TaggingDesign, segments: pd.DataFrame) -> pd.DataFrame:
    """Each move that a segment's fish may have made, `from` a site to `s`, arriving at the occasion `t`."""
    t, s = (design.captures[key].to_numpy() for key in ("t", "s"))
    count = (segments["last"] - segments["start"]).to_numpy()
    owner = np.repeat(segments.index, count)
    before = (segments["start"].to_numpy() - count.cumsum() + count)[owner] + np.arange(len(owner))
    kinds, kind = np.unique([s[before], s[before + 1], t[before + 1] - t[before]], axis=1, return_inverse=True)
    paths = [pd.DataFrame(design.links.paths(*own), columns=["after", "from", "s"]) for own in kinds.T]
    gaps = pd.DataFrame({"segment": owner, "kind": kind.ravel(), "t": t[before] + 1})
    edges = gaps.merge(pd.concat(paths, keys=range(len(paths)), names=["kind", "rank"]).reset_index())
    return edges.assign(t=edges["t"] + edges["after"]).sort_values(["segment", "t", "rank"], ignore_index=True)


def _first_rounds(segment: pd.Series, step: pd.Series) -> np.ndarray:
    """The longest segments are placed first, each where the rounds have least work. These are of each edge."""
    work = np.zeros((segment.max() + 1, step.max() + 1))
    np.add.at(work, (segment, step), 1)
    steps, load, first = np.count_nonzero(work, axis=1), np.zeros(work.shape[1]), np.zeros(len(work), int)
    for number in np.argsort(-steps, kind="stable"):
        own = work[number, : steps[number]]
        first[number] = np.correlate(load, own).argmin()
        load[first[number] : first[number] + len(own)] += own
    return first


def _at_nodes(design: TaggingDesign, owners: pd.DataFrame, nodes: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """`Trellis.cell`, `capture_cell`, `conditions` and `seen`, with a node along the last axis."""
    calendar, t, s = design.calendar, nodes["t"].to_numpy(), nodes["s"].to_numpy()
    days = design.captures.set_index(["fish", "t"])["day"]
    day, next_day = (days.reindex(pd.MultiIndex.from_arrays([owners["fish"], at])).to_numpy(float) for at in (t, t + 1))
    interval = np.minimum(t, design.shape[0] - 1)
    stage, is_missed = stage_at(design, owners["g"].to_numpy(), owners["t"].to_numpy(), t), np.isnan(day)
    day = np.where(is_missed, calendar.day[t, s], day)
    next_day = np.where(np.isnan(next_day), calendar.day[interval + 1, s], next_day)
    return (
        np.ravel_multi_index((interval, s, stage), design.shape),
        np.ravel_multi_index((t - 1, s, stage), design.shape),
        conditions(design, day, next_day, interval, s),
        np.stack([is_missed * 1.0, np.where(is_missed, -1, 1) * calendar.effort[t, s]]),
    )
