"""River lines, as shapely's, in metres: how they join, which way they flow, and where sites lie on them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from tfp_salmonid.data.rivers.network import down_to_outlet, outlet_of, upstream_sums

# Ends this close together meet. An outlet this close to a larger river is probably a break.
_MEETING_M, _GAP_M = 5.0, 2000.0


class Snapped(NamedTuple):
    reach: np.ndarray
    along_m: np.ndarray
    moved_m: np.ndarray


def snapped(lines: np.ndarray, points: np.ndarray, reach: np.ndarray) -> Snapped:
    """To its own `reach`, or where that is -1 to the nearest. Lines run downstream, and `along_m` is from the foot."""
    spots = shapely.points(points)
    reach = np.where(reach < 0, shapely.STRtree(lines).nearest(spots), reach)
    own = lines[reach]
    return Snapped(reach, shapely.length(own) - shapely.line_locate_point(own, spots), shapely.distance(own, spots))


def flowing_down(lines: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Each line from its head to its foot."""
    above = np.full(len(lines), -1)
    above[parent[parent >= 0]] = np.flatnonzero(parent >= 0)
    first, last = (
        shapely.distance(shapely.get_point(lines, end), lines[np.where(parent < 0, above, parent)]) for end in (0, -1)
    )
    return np.where(np.where(parent < 0, (above >= 0) & (last < first), first < last), shapely.reverse(lines), lines)


def near_larger_river(shapes: np.ndarray, parent: np.ndarray, length: np.ndarray) -> np.ndarray:
    """For each reach, whether it is an outlet that lies close to a longer network than its own."""
    outlets, river = np.flatnonzero(parent < 0), outlet_of(parent)
    own, other = shapely.STRtree(shapes).query(shapes[outlets], "dwithin", _GAP_M)
    size = np.bincount(river, length)[river]
    return np.isin(np.arange(len(parent)), outlets[own][size[other] > size[outlets[own]]])


def parents(lines: np.ndarray, is_outlet: np.ndarray) -> np.ndarray:
    """The network that the lines' ends give. Where a channel divides, water takes the shortest way to the outlet."""
    ends, length = _junctions(lines), shapely.length(lines) + 1e-3
    # Of two channels between the same junctions, the shorter.
    edges = pd.DataFrame({"low": ends.min(axis=0), "high": ends.max(axis=0), "length": length})
    edges = edges.sort_values("length").drop_duplicates(["low", "high"])
    graph = sparse.csr_matrix((edges["length"], (edges["low"], edges["high"])), (ends.max() + 1,) * 2)
    line_between = pd.Series(edges.index, pd.MultiIndex.from_frame(edges[["low", "high"]]))

    def toward(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By junction: its distance from a root, the next junction on the way, and the line that leads there."""
        distance, following, _ = csgraph.dijkstra(graph, False, roots, True, min_only=True)
        pairs = np.sort([np.arange(len(distance)), following], axis=0)
        return (
            distance,
            following.clip(-1),
            line_between.reindex(pd.MultiIndex.from_arrays(pairs), fill_value=-1).to_numpy(),
        )

    # To move the outlet from any first junction to another reverses the lines between them.
    river = csgraph.connected_components(graph, False)[1]
    _, following, line = toward(np.unique(river, return_index=True)[1])
    gain = np.where(ends[1, line] == np.arange(len(line)), 1, -1) * _drawn_downstream(lines, ends)[line] * (line >= 0)
    is_end, is_named = np.bincount(ends.ravel()) == 1, np.isin(np.arange(len(line)), ends[:, is_outlet])
    ranked = np.lexsort((down_to_outlet(following, gain), is_end, is_named))[::-1]
    distance, _, line = toward(ranked[np.unique(river[ranked], return_index=True)[1]])
    foot = np.where(distance[ends[0]] < distance[ends[1]], *ends)
    # Of several mouths at one spot, the others join the first.
    first = pd.Series(np.arange(len(lines))).groupby(foot).transform("min").to_numpy()
    return np.where(line[foot] >= 0, line[foot], np.where(first == np.arange(len(lines)), -1, first))


def _junctions(lines: np.ndarray) -> np.ndarray:
    """[first end or last, line]: a number for each spot at which ends meet."""
    spots = np.concatenate([shapely.get_point(lines, end) for end in (0, -1)])
    points, count = shapely.get_coordinates(spots), len(lines)
    pairs = KDTree(points).query_pairs(_MEETING_M, output_type="ndarray").T
    # A tributary may end on the side of a line that was not cut there. It then meets that line's nearer end.
    loose = np.setdiff1d(np.arange(2 * count), pairs)
    end, line = shapely.STRtree(lines).query(spots[loose], "dwithin", _MEETING_M)
    end, line = (own[loose[end] % count != line] for own in (loose[end], line))
    nearer = line + count * (shapely.line_locate_point(lines[line], spots[end], normalized=True) > 0.5)
    pairs = np.concatenate([pairs, [end, nearer]], axis=1)
    meeting = sparse.coo_matrix((np.ones(pairs.shape[1]), tuple(pairs)), (2 * count,) * 2)
    return csgraph.connected_components(meeting, False)[1].reshape(2, count)


def _drawn_downstream(lines: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The weight of evidence that each line runs with the water: from how most were drawn, and from its forks.

    Tributaries meet at a narrow angle, and the water leaves on the far side.
    """
    first, last = (shapely.get_coordinates(shapely.get_point(lines, end)) @ [1, 1j] for end in (0, -1))
    away = np.exp(1j * np.angle(np.concatenate([last - first, first - last])))
    junction, count = ends.ravel(), np.bincount(ends.ravel())
    total = np.bincount(junction, away.real) + 1j * np.bincount(junction, away.imag)
    agreement = pd.Series((away * total[junction].conj()).real)
    is_outflow = (agreement == agreement.groupby(junction).transform("min")).to_numpy()
    leaves = (np.where(is_outflow, 1.0, -0.5) * (count[junction] >= 3)).reshape(2, -1)
    # A river has many sources and one mouth, so its loose ends are mostly the heads of lines.
    heads, feet = (count[ends] == 1).sum(axis=1)
    habit = (heads - feet + 0.5) / (heads + feet)
    return 8 * habit * abs(habit) + leaves[0] - leaves[1]


def sketched(points: np.ndarray, parent: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Straight lines for a network that has one point for each reach. Headwaters point upstream from theirs."""
    spot, main = points @ [1, 1j], _main_inflows(parent, length)
    below = np.where(parent < 0, spot, spot[parent])
    # Where inflows share their point, the points are the reaches' feet.
    is_side = (parent >= 0) & (main[parent] != np.arange(len(parent)))
    are_feet = is_side.any() and np.median(np.abs(spot - spot[main[parent]])[is_side]) < _MEETING_M
    foot = spot if are_feet else np.where(is_side, below, (spot + below) / 2)
    onward = np.exp(1j * (np.angle(spot - below) + are_feet * np.where(is_side, 0.8, -0.3))) * length
    head = np.where(main < 0, spot + onward * (0.7 if are_feet else 0.35), foot[main])
    return _through(head, spot, foot)


def diagram(parent: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Lines of the right lengths for a network without coordinates. Tributaries turn to each side in turn."""
    is_side = (parent >= 0) & (_main_inflows(parent, length)[parent] != np.arange(len(parent)))
    side = pd.Series(down_to_outlet(parent, length)[is_side]).rank(method="first").to_numpy() % 2
    turn = np.zeros(len(parent))
    turn[is_side] = 2 * side - 1
    step = length * np.exp(1j * down_to_outlet(parent, turn * 0.75 ** down_to_outlet(parent, is_side * 1.0) * 1.2))
    apart = 1j * np.cumsum(parent < 0) * (parent < 0) * down_to_outlet(parent, length).max() / 2
    head = down_to_outlet(parent, step + apart)
    return _through(head, head - step)


def _main_inflows(parent: np.ndarray, length: np.ndarray) -> np.ndarray:
    """For each reach, the inflow with most channel above it, or -1."""
    main, order = np.full(len(parent) + 1, -1), np.argsort(upstream_sums(parent, length), kind="stable")
    main[parent[order]] = order
    return main[:-1]


def _through(*spots: np.ndarray) -> np.ndarray:
    path = np.stack(spots, axis=1)
    return shapely.linestrings(np.stack([path.real, path.imag], axis=-1))
