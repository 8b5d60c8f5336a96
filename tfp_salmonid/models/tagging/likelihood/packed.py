"""The arrays in which the likelihood reads the segments. They come in the order of `segments.cut`.

A `cell` is a position in a flattened [interval, site, stage], and a `move` in a flattened [interval, site, to].
`conditions` have a first axis of the interval's length in seasons, and then each daily series.
"""

from typing import Any, NamedTuple


class Releases(NamedTuple):
    """Every segment's first interval. `state` has columns of occasion, site, stage and horizon."""

    state: Any
    cell: Any
    # Its mean and variance, in sds.
    length: Any
    conditions: Any


class Recaptures(NamedTuple):
    """The segments that end in a capture: first those on the next occasion, and then the later ones."""

    cell: Any
    effort: Any
    length: Any
    direct_move: Any


class LastCaptures(NamedTuple):
    """The segments that end in never being seen again. `cell` has a further axis of channels, one for each horizon."""

    cell: Any
    # [interval, channel]: 0 in the last interval before the horizon; and 1 while the fish are known to be alive.
    goes_on: Any
    must_live: Any = None
    is_alive: Any = None


class Edges(NamedTuple):
    """Moves from a `source`. Every node has a first edge, and these are its likeliest; any others say where `to`."""

    source: Any
    move: Any
    to: Any = None


class Trellis(NamedTuple):
    """The forward filter's work, as [round, node]. A node is a site at which a fish may have been on one occasion.

    A segment's occasions lie in successive rounds. An edge's source is a place among the nodes of the round before,
    followed by the segments that are `entering` in this one.
    """

    entering: Any
    first: Edges
    others: Edges
    cell: Any
    capture_cell: Any
    conditions: Any
    # The chance of what was seen at the node's occasion is a + b p: a miss, or a capture without a length.
    seen: Any
    # From the flattened nodes to each later recapture.
    arrivals: Edges
    # The last node of each segment that ends in an unmeasured capture.
    unmeasured_end: Any
    unmeasured_is_open: Any


class Segments(NamedTuple):
    releases: Releases
    recaptures: Recaptures
    last_captures: LastCaptures
    trellis: Trellis | None
