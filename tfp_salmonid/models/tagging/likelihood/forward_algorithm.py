"""Each segment's log likelihood, with death, site and length summed or integrated out.

Arrays here have the batch of parameter values as their last axis, so that looking up a cell takes whole rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.models.tagging.inputs import TaggingInputs
from tfp_salmonid.models.tagging.likelihood.packed import Segments, Trellis
from tfp_salmonid.models.tagging.likelihood.scan import scan
from tfp_salmonid.models.tagging.likelihood.vital import POINTS, WEIGHTS, Vital, line, mapped

# Keeps sites that a fish cannot be at from giving 0 / 0.
FLOOR = 1e-12


class Fish(NamedTuple):
    """The chance of being alive, and the mean and variance of length if so."""

    alive: tf.Tensor
    mean: tf.Tensor
    variance: tf.Tensor


class Interval(NamedTuple):
    """Logit survival and the next length are lines in the present length."""

    seasons: tf.Tensor
    survival: tf.Tensor
    survival_slope: tf.Tensor
    gain: tf.Tensor
    stretch: tf.Tensor
    variance: tf.Tensor

    def survives(self, length: tf.Tensor) -> tf.Tensor:
        logit = tf.maximum(self.survival + self.survival_slope * length, -60)
        return tf.exp(-self.seasons * tf.math.log(1 + tf.exp(-logit)))

    def grown(self, fish: Fish) -> Fish:
        return Fish(fish.alive, self.gain + self.stretch * fish.mean, self.stretch**2 * fish.variance + self.variance)


def log_likelihood(vital: Vital, data: TaggingInputs, series: Sequence[str], has_lengths: bool) -> tf.Tensor:
    """[segments, batch], from rates by [interval, site, stage or to, batch]."""
    segments: Segments = data["segments"]
    releases, ends, lasts, trellis = segments
    length, variance = tf.unstack(releases.length[..., None])
    first = interval_of(_rows(vital, releases.cell), releases.conditions, series)
    released = first.grown(Fish(first.survives(length), length, variance))
    direct, unmeasured = ends.direct_move.shape[0], trellis.unmeasured_end.shape[0] if trellis else 0
    counts = [direct, lasts.cell.shape[0] - unmeasured, -1]
    found, lost, missed = (Fish(*part) for part in zip(*(tf.split(array, counts) for array in released), strict=True))
    log_moves = tf.math.log(tf.reshape(vital.movement, [-1, vital.movement.shape[-1]]) + FLOOR**2.5)
    arrival = ends.length[:, None]

    def arrives(fish: Fish, move: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
        """Of fish whose chance of being `alive` is a logarithm."""
        there = fish.alive + tf.gather(log_moves, move)
        if not has_lengths:
            return there
        spread = tf.math.log(2 * math.pi * fish.variance * data["length_sd"] ** 2)
        return there - ((at - fish.mean) ** 2 / fish.variance + spread) / 2

    base, slope = line(_lookup(vital.capture, ends.cell), {})
    caught = tf.split(tf.math.log(ends.effort[:, None] * chance(base + slope * arrival)), [direct, -1])
    again = tf.split(tf.gather(_seen_again(vital, data, series), lasts.cell), [counts[1], unmeasured])
    lives = (None, None) if lasts.is_alive is None else tf.split(lasts.is_alive[:, None], [counts[1], unmeasured])
    parts = [arrives(_logged(found), ends.direct_move, arrival[:direct]) + caught[0]]
    parts.append(_log_chi(lost, again[0], lives[0], data))
    if trellis:
        log_seen, filtered = _filter(vital, trellis, series, _logged(missed), log_moves)
        if later := arrival.shape[0] - direct:
            source, move, segment = trellis.arrivals
            by_site = arrives(_taken(filtered, source), move, tf.gather(arrival[direct:], segment))
            most = tf.math.unsorted_segment_max(tf.stop_gradient(by_site), segment, later)
            total = tf.math.unsorted_segment_sum(tf.exp(by_site - tf.gather(most, segment)), segment, later)
            parts.append(most + tf.math.log(total) + caught[1])
        if unmeasured:
            last, log_seen = _taken(filtered, trellis.unmeasured_end), tf.gather(log_seen, trellis.unmeasured_end)
            last = last._replace(alive=tf.exp(last.alive - log_seen) * trellis.unmeasured_is_open[:, None])
            parts.append(log_seen + _log_chi(last, again[1], lives[1], data))
    return tf.concat(parts, 0)


def _logged(fish: Fish) -> Fish:
    return fish._replace(alive=tf.math.log(fish.alive + FLOOR**2.5))


def _taken(fish: Fish, rows: tf.Tensor) -> Fish:
    return Fish(*(_gather(array, rows) for array in fish))


def _gather(table: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """The gradient of `tf.gather` is sparse, which XLA cannot take back through a concatenation."""

    @tf.custom_gradient
    def taken(table: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        return tf.gather(table, rows), lambda upstream: tf.math.unsorted_segment_sum(upstream, rows, table.shape[0])

    return taken(table)


def weighted(fish: Fish, weight: Callable[[tf.Tensor], tf.Tensor]) -> Fish:
    """Those that meet a chance which depends on length, with the moments of their lengths."""
    lengths = _points(fish)
    parts = [w * (weight(length) + FLOOR) for w, length in zip(WEIGHTS, lengths, strict=True)]
    return _matched(fish, lengths, parts)


def _matched(fish: Fish, lengths: list[tf.Tensor], weights: list[tf.Tensor]) -> Fish:
    """From the quadrature's three points and their weights."""
    low, middle, high = weights
    mass = low + middle + high
    shift, square = POINTS[-1] * (high - low) / mass, POINTS[-1] ** 2 * (high + low) / mass
    return Fish(fish.alive * mass, lengths[1] + shift * tf.sqrt(fish.variance), fish.variance * (square - shift**2))


def moved(fish: Fish, movement: tf.Tensor) -> Fish:
    """From the sites that fish leave to those that they reach, each with one normal distribution of length."""
    flows = fish.alive[:, None] * movement + FLOOR
    alive = tf.reduce_sum(flows, 0)
    mean = tf.reduce_sum(flows * fish.mean[:, None], 0) / alive
    variance = tf.reduce_sum(flows * (fish.variance[:, None] + (fish.mean[:, None] - mean) ** 2), 0) / alive
    return Fish(alive, mean, variance)


def chance(logit: tf.Tensor) -> tf.Tensor:
    return 1 / (1 + tf.exp(-tf.maximum(logit, -60)))


def _lookup(tables: Tensors, cell: tf.Tensor) -> dict[str, tf.Tensor]:
    return {key: tf.gather(tf.reshape(table, [-1, table.shape[-1]]), cell) for key, table in tables.items()}


def _rows(vital: Vital, cell: tf.Tensor) -> Vital:
    spread = _lookup({"": vital.spread}, cell)[""]
    return Vital(_lookup(vital.survival, cell), _lookup(vital.growth, cell), spread, {}, None)


def interval_of(vital: Vital, conditions: tf.Tensor, series: Sequence[str]) -> Interval:
    seasons, *values = tf.unstack(conditions[..., None])
    named = dict(zip(series, values, strict=True))
    gain, slope = line(vital.growth, named)
    return Interval(seasons, *line(vital.survival, named), seasons * gain, 1 + seasons * slope, vital.spread**2)


def _points(fish: Fish) -> list[tf.Tensor]:
    sd = tf.sqrt(fish.variance)
    return [fish.mean + point * sd for point in POINTS]


def _bounded(length: tf.Tensor, data: TaggingInputs) -> tf.Tensor:
    x = (length - data["node_frame"][0]) / data["node_frame"][1]
    return x * tf.math.rsqrt(1 + x * x)


@tf.custom_gradient
def _expected_polynomial(powers: tf.Tensor, *points: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """Horner's rule at the quadrature's points. Left to itself, XLA would repeat it for each power's gradient."""
    highest, *others = tf.unstack(powers, axis=1)[::-1]
    total = 0.0
    slopes: list[tf.Tensor] = []
    for weight, z in zip(WEIGHTS, points, strict=True):
        value, slope = highest, tf.zeros_like(z)
        for coefficient in others:
            value, slope = value * z + coefficient, slope * z + value
        total, slopes = total + weight * value, [*slopes, weight * slope]

    def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
        moments = _moments([z[:, None] for z in points], np.arange(powers.shape[1])[:, None])
        return [upstream[:, None] * moments, *(upstream * slope for slope in slopes)]

    return total, gradient


def _moments(points: Sequence[tf.Tensor], exponents: np.ndarray) -> tf.Tensor:
    """The quadrature's mean of each power, by repeated squaring."""
    total = 0.0
    for weight, z in zip(WEIGHTS, points, strict=True):
        term = weight
        for bit in range(max(int(exponents.max()).bit_length(), 1)):
            is_set = (exponents >> bit & 1).astype(z.dtype.as_numpy_dtype)
            term, z = term * (z * is_set + (1 - is_set)), z * z
        total += term
    return total


def _expected_powers(points: Sequence[tf.Tensor], count: int) -> tf.Tensor:
    """`_moments` along a new last axis. XLA's own gradient of them would take a third of the likelihood's time."""

    @tf.custom_gradient
    def powers(*points: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            slopes = [power * part for power, part in enumerate(tf.unstack(upstream, axis=-1))][:0:-1]
            return [w * tf.math.polyval(slopes, z) for w, z in zip(WEIGHTS, points, strict=True)]

        return _moments([z[..., None] for z in points], np.arange(count)), gradient

    return powers(*points)


def _log_chi(fish: Fish, powers: tf.Tensor, is_alive: tf.Tensor | None, data: TaggingInputs) -> tf.Tensor:
    """The log chance of never being seen again, from the `powers` [fish, power, batch] of `_seen_again`.

    For a fish that `is_alive` at its horizon, they give the chance of living to then unseen.
    """
    seen = fish.alive * _expected_polynomial(powers, *(_bounded(length, data) for length in _points(fish)))
    chi = 1 - seen if is_alive is None else is_alive * seen + (1 - is_alive) * (1 - seen)
    return tf.math.log(tf.clip_by_value(chi, FLOOR, 1.001))


def _seen_again(vital: Vital, data: TaggingInputs, series: Sequence[str]) -> tf.Tensor:
    """[interval x site x stage x channel, power, batch]: the chance that a fish which survives it is seen again."""
    nodes, lasts = data["nodes"], data["segments"].last_captures
    interval = interval_of(vital, data["usual_conditions"][..., None], series)
    # From here on, arrays are [interval, batch, site, stage, node, ...].
    interval = Interval(*(tf.transpose(array, [0, 3, 1, 2])[..., None] for array in interval))
    by_node = mapped(vital, lambda array: tf.transpose(array, [0, 3, 1, 2])[..., None])
    grown = interval.grown(Fish(interval.survives(nodes), nodes, tf.zeros_like(nodes)))
    moments = _expected_powers([_bounded(length, data) for length in _points(grown)], nodes.shape[0])
    kernel = grown.alive[..., None] * tf.tensordot(moments, data["to_powers"], 1)
    base, slope = line(by_node.capture, {})
    caught = (data["effort"][:, None, :, None, None] * chance(base + slope * nodes))[..., None]

    def back(later: tf.Tensor, rates: tuple, fixed: tuple) -> tuple[tf.Tensor, tf.Tensor]:
        (kernel, caught, movement), (goes_on, *must_live) = rates, fixed
        seen = caught + (1 - caught) * later * goes_on
        for flag in must_live:
            # In these channels a capture is a failure, and to reach the horizon unseen is success.
            seen += flag * ((1 - caught) * (1 - goes_on) - caught)
        seen = tf.reshape(movement @ tf.reshape(seen, [*movement.shape[:2], -1]), seen.shape)
        return kernel @ seen, seen

    # A move and a birthday are one matrix over site and stage.
    intervals, sites, stages, size = vital.spread.shape
    stays = tf.eye(stages, dtype=nodes.dtype)
    ages = stays + data["ageing"][:, None, None] * (stays[-1] - stays)
    moves = by_node.movement[:, :, :, None] * ages[:, None, None, :, None]
    rates = kernel, caught, tf.reshape(moves, [intervals, size, sites * stages, -1])
    none = tf.zeros([*caught.shape[1:-1], lasts.goes_on.shape[1]], nodes.dtype)
    fixed = tuple(flags[::-1] for flags in (lasts.goes_on, lasts.must_live) if flags is not None)
    seen = scan(back, none, tuple(array[::-1] for array in rates), fixed)[::-1]
    powers = tf.einsum("tbsgnc,kn->tsgckb", seen, data["to_powers"])
    return tf.reshape(powers, [-1, *powers.shape[-2:]])


def _filter(
    vital: Vital, trellis: Trellis, series: Sequence[str], missed: Fish, log_moves: tf.Tensor
) -> tuple[tf.Tensor, Fish]:
    """The forward algorithm, with one normal distribution of length at each node. Chances are logarithms here.

    For every node it gives the chance of all up to its occasion, and the fish at the end of its interval.
    """
    first, others = trellis.first, trellis.others
    interval = interval_of(_rows(vital, trellis.cell), trellis.conditions, series)
    capture = line(_lookup(vital.capture, trellis.capture_cell), {})
    moves = tf.gather(log_moves, first.move), tf.gather(log_moves, others.move)

    def step(before: Fish, rates: tuple, fixed: tuple) -> tuple:
        (entering, interval, (base, slope), moves), (first, others, to, constant, factor) = rates, fixed
        sources = Fish(*(tf.concat(pair, 0) for pair in zip(before, entering, strict=True)))
        own, other = _taken(sources, first), _taken(sources, others)
        fish = _merged(own._replace(alive=own.alive + moves[0]), other._replace(alive=other.alive + moves[1]), to)
        lengths = _points(fish)
        seen = [
            w * (constant + factor * chance(base + slope * x) + FLOOR) for w, x in zip(WEIGHTS, lengths, strict=True)
        ]
        weights = [part * (interval.survives(x) + FLOOR) for part, x in zip(seen, lengths, strict=True)]
        after = interval.grown(_matched(fish, lengths, weights))._replace(alive=fish.alive + tf.math.log(sum(weights)))
        return after, (fish.alive + tf.math.log(sum(seen)), after)

    ones = Fish(*[tf.ones(interval.gain.shape[1:], log_moves.dtype)] * 3)
    fixed = first.source, others.source, others.to, *tf.unstack(trellis.seen[..., None])
    found = scan(step, ones, (_taken(missed, trellis.entering), interval, capture, moves), fixed)
    return tf.nest.map_structure(lambda array: tf.reshape(array, [-1, array.shape[-1]]), found)


def _merged(first: Fish, others: Fish, to: tf.Tensor) -> Fish:
    """Each node's fish, from those of its first edge and of any others. Differences keep their digits in float32."""
    there = _taken(first, to)
    odds, shift = tf.exp(tf.minimum(others.alive - there.alive, 60)), others.mean - there.mean
    sums = [
        tf.math.unsorted_segment_sum(odds * part, to, first.alive.shape[0])
        for part in (1, shift, others.variance + shift**2)
    ]
    total = 1 + sums[0]
    shift = sums[1] / total
    return Fish(first.alive + tf.math.log(total), first.mean + shift, (first.variance + sums[2]) / total - shift**2)
