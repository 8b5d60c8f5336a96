"""The tagging model of Letcher et al. (2015) as a joint distribution. docs/tagging.md gives the equations."""

from collections.abc import Generator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from tfp_salmonid.backend import tf, tfd, tfp
from tfp_salmonid.components.linear import Tensors, all_priors, linear_predictor
from tfp_salmonid.formulas.predictor import Predictor
from tfp_salmonid.inference.problem import Variable
from tfp_salmonid.models.tagging.forward import recaptures
from tfp_salmonid.models.tagging.likelihood import log_likelihood
from tfp_salmonid.models.tagging.vital import Vital, mapped


@dataclass(frozen=True)
class TaggingJoint:
    rates: tuple[Predictor, ...]
    series: tuple[str, ...]
    # Intervals, sites and stages.
    shape: tuple[int, int, int]
    observed = ("next_capture",)
    auxiliary = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(variable for rate in self.rates for variable in rate.variables)

    def distribution(self, data: Tensors) -> Any:
        def tagging() -> Generator[Any, tf.Tensor, None]:
            values = yield from all_priors((), self.rates, data["effort"].dtype)
            yield tfd.Independent(NextCapture(self, self.vital(values, data), data), 1, name="next_capture")

        return tfd.JointDistributionCoroutine(tagging)

    def straighten(self, values: Tensors, data: Tensors) -> Tensors:
        return values

    def vital(self, values: Tensors, data: Tensors) -> Vital:
        """A study without lengths has fish of one size that do not grow, and one without movement has them stay."""
        rates, dtype = {rate.name: rate for rate in self.rates}, data["effort"].dtype
        batch = values["typical_survival"].shape

        def coefficients(name: str, shape: tuple[int, ...] = self.shape) -> dict[str, tf.Tensor]:
            zeros = tf.zeros([*batch, *shape], dtype)
            if name not in rates:
                return {"": zeros}
            states = [None, *rates[name].states]
            by_site = {state or "": linear_predictor(rates[name], values, data, state) for state in states}
            return {state: zeros + tf.einsum("...stg->...tsg", cells) for state, cells in by_site.items()}

        staying = tf.eye(self.shape[1], dtype=dtype)
        odds = staying + (data["allowed"] - staying) * tf.exp(
            coefficients("movement", (*self.shape[:2], self.shape[1]))[""]
        )
        return Vital(
            coefficients("survival"),
            {state: mm / data["length_sd"] for state, mm in coefficients("growth").items()},
            tf.exp(coefficients("spread")[""]) / data["length_sd"],
            coefficients("capture"),
            odds / tf.reduce_sum(odds, -1, keepdims=True),
        )

    def by_segment(self, vital: Vital, data: Tensors) -> tf.Tensor:
        batch = vital.spread.shape[:-3]
        last = mapped(vital, lambda array: tf.transpose(tf.reshape(array, [-1, *array.shape[-3:]]), [1, 2, 3, 0]))
        result = log_likelihood(last, data, self.series, any(rate.name == "growth" for rate in self.rates))
        return tf.reshape(tf.transpose(result), [*batch, -1])

    def predictors(self, values: Tensors, data: Tensors) -> tf.Tensor:
        return self.by_segment(self.vital(values, data), data)[..., None]

    def observations(self, predictors: Any, data: Tensors) -> dict[str, Any]:
        raise TypeError("A segment's one predictor is its log likelihood.")


class NextCapture(tfd.Distribution):
    """The occasion, site and length at which each release is next caught, or -1 three times for never.

    The likelihood's arrays are laid out for the study's own captures, so the density of any other value is NaN.
    """

    def __init__(self, joint: TaggingJoint, vital: Vital, data: Tensors) -> None:
        self._joint, self._vital, self._data = joint, vital, data
        super().__init__(data["effort"].dtype, tfd.NOT_REPARAMETERIZED, False, True, name="NextCapture")

    def _batch_shape(self) -> tf.TensorShape:
        return self._vital.spread.shape[:-3] + self._data["first_cell"].shape

    def _batch_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._batch_shape())

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([3])

    def _log_prob(self, value: tf.Tensor) -> tf.Tensor:
        is_own = tf.reduce_all(value == self._data["next_capture"], -1)
        return self._joint.by_segment(self._vital, self._data) + tf.where(is_own, tf.zeros([], self.dtype), np.nan)

    def _sample_n(self, n: tf.Tensor, seed: Any = None) -> tf.Tensor:
        inputs = n, tfp.random.sanitize_seed(seed), self._vital, dict(self._data)

        def draw(*flat: np.ndarray) -> np.ndarray:
            count, key, rates, data = tf.nest.pack_sequence_as(inputs, flat)
            rng, drawn = np.random.default_rng(key.astype(np.uint32)), np.full((count, *self.batch_shape, 3), -1.0)
            for place in np.ndindex(drawn.shape[:-2]):
                vital = mapped(rates, itemgetter(place[1:]))
                length = rng.normal(data["first_length"][0], np.sqrt(data["first_length"][1]))
                fish, *found = recaptures(vital, data, self._joint.series, data["releases"], length, rng)
                fish, first = np.unique(fish, return_index=True)
                drawn[place][fish] = np.column_stack(found)[first]
            return drawn.astype(self.dtype.as_numpy_dtype)

        return tf.reshape(tf.numpy_function(draw, tf.nest.flatten(inputs), self.dtype), [n, *self.batch_shape, 3])
