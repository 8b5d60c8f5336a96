"""The distribution of what is next seen of each released fish."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from tfp_salmonid.backend import tf, tfd, tfp
from tfp_salmonid.models.tagging.findings.forward import recaptures
from tfp_salmonid.models.tagging.inputs import TaggingInputs
from tfp_salmonid.models.tagging.likelihood.forward_algorithm import (
    FLOOR,
    Fish,
    chance,
    interval_of,
    log_likelihood,
    moved,
    weighted,
)
from tfp_salmonid.models.tagging.likelihood.vital import Vital, line, mapped


class NextCapture(tfd.Distribution):
    """The occasion, site and length (in sds) at which each release is next caught, or -1 three times for never.

    A release's real outcome is scored with all that is known of it: its own dates, captures at which it was not
    measured, and any later proof that it lived. Samples, and other outcomes, have every visit on its median date.
    """

    def __init__(self, vital: Vital, data: TaggingInputs, series: Sequence[str], has_lengths: bool) -> None:
        self._vital, self._data, self._series, self._has_lengths = vital, data, series, has_lengths
        super().__init__(data["effort"].dtype, tfd.NOT_REPARAMETERIZED, False, True, name="NextCapture")

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict:
        return {}

    def _batch_shape(self) -> tf.TensorShape:
        return self._vital.spread.shape[:-3] + self._data["next_capture"].shape[:1]

    def _batch_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._batch_shape())

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([3])

    def _log_prob(self, value: tf.Tensor) -> tf.Tensor:
        real = self._data["next_capture"]
        by_draw = _batch_last(self._vital, self.batch_shape[:-1])
        scored = log_likelihood(by_draw, self._data, self._series, self._has_lengths)
        scored = tf.reshape(tf.transpose(scored), [*self.batch_shape[:-1], -1])
        known = [tf.get_static_value(array) for array in (value, real)]
        if value is real or (known[0] is not None and np.array_equal(*known)):
            return scored
        return tf.where(tf.reduce_all(value == real, -1), scored, self.on_median_dates(value))

    def on_median_dates(self, value: tf.Tensor) -> tf.Tensor:
        """The forward algorithm through every interval. Arrays are [site, release, draw]."""
        data, batch = self._data, tf.broadcast_static_shape(self.batch_shape, value.shape[:-1])
        vital, releases, sites = (
            _batch_last(self._vital, batch[:-1]),
            data["segments"].releases,
            data["effort"].shape[1],
        )
        when, where, length = tf.unstack(
            tf.transpose(tf.reshape(tf.broadcast_to(value, [*batch, 3]), [-1, batch[-1], 3]))
        )
        start, origin, first_stage, horizon = tf.unstack(releases.state[..., None], axis=1)
        place, zeros = tf.range(sites)[:, None, None], tf.zeros([sites, *when.shape], self.dtype)
        is_origin = tf.cast(place == origin, self.dtype)
        released = Fish(zeros + is_origin + FLOOR, *(zeros + part for part in tf.unstack(releases.length[..., None])))

        def step(before: tuple, now: tuple) -> tuple:
            """`fish` are alive and unseen so far. `seen` is the chance of any capture, and `density` of this one."""
            (fish, stage, seen, density), (t, rates, conditions, effort, ageing) = before, now
            later = tf.where((ageing > 0) & (start <= t), vital.spread.shape[2] - 1, stage)
            own, after = (mapped(rates, partial(tf.gather, indices=g[:, 0], axis=1)) for g in (stage, later))
            interval = interval_of(own, conditions[..., None], self._series)
            fish = Fish(*(tf.where(t <= start, new, old) for new, old in zip(released, fish, strict=True)))
            grown, movement = interval.grown(weighted(fish, interval.survives)), rates.movement[:, :, None]
            fish, leaving = moved(grown, movement), grown.alive
            base, slope = line(after.capture, {})

            def caught(at: tf.Tensor) -> tf.Tensor:
                return effort[:, None, None] * chance(base + slope * at)

            if self._has_lengths:
                leaving *= tfd.Normal(grown.mean, tf.sqrt(grown.variance)).prob(length) / data["length_sd"]
            unseen = weighted(fish, lambda at: 1 - caught(at))
            here = tf.reduce_sum(leaving[:, None] * movement, 0) * caught(length)
            is_open = tf.cast((start <= t) & (t < horizon), self.dtype)
            is_here = tf.cast((when == tf.cast(t + 1, self.dtype)) & (where == tf.cast(place, self.dtype)), self.dtype)
            seen += is_open * tf.reduce_sum(fish.alive - unseen.alive, 0)
            return unseen, later, seen, density + is_open * tf.reduce_sum(is_here * here, 0)

        conditions = tf.transpose(data["usual_conditions"], [1, 0, 2])
        intervals = tf.range(data["effort"].shape[0]), vital, conditions, data["effort"], data["ageing"]
        *_, seen, density = tf.foldl(step, intervals, (released, first_stage, zeros[0], zeros[0]))
        return tf.reshape(tf.transpose(tf.math.log(tf.where(when < 0, 1 - seen, density))), batch)

    def _sample_n(self, n: tf.Tensor, seed: Any = None) -> tf.Tensor:
        usual = {name: self._data[name] for name in ("usual_conditions", "effort", "ageing")}
        inputs = n, tfp.random.sanitize_seed(seed), self._vital, usual, self._data["segments"].releases

        def draw(*flat: np.ndarray) -> np.ndarray:
            count, key, rates, data, releases = tf.nest.pack_sequence_as(inputs, flat)
            rng, drawn = np.random.default_rng(key.astype(np.uint32)), np.full((count, *self.batch_shape, 3), -1.0)
            for place in np.ndindex(drawn.shape[:-2]):
                vital = mapped(rates, itemgetter(place[1:]))
                length = rng.normal(releases.length[0], np.sqrt(releases.length[1]))
                fish, *found = recaptures(vital, data, self._series, releases.state, length, rng)
                fish, first = np.unique(fish, return_index=True)
                drawn[place][fish] = np.column_stack(found)[first]
            return drawn.astype(self.dtype.as_numpy_dtype)

        return tf.reshape(tf.numpy_function(draw, tf.nest.flatten(inputs), self.dtype), [n, *self.batch_shape, 3])


def _batch_last(vital: Vital, batch: tf.TensorShape) -> Vital:
    def last(array: tf.Tensor) -> tf.Tensor:
        array = array if array.shape[:-3] == batch else tf.broadcast_to(array, [*batch, *array.shape[-3:]])
        return tf.transpose(tf.reshape(array, [-1, *array.shape[-3:]]), [1, 2, 3, 0])

    return mapped(vital, last)
