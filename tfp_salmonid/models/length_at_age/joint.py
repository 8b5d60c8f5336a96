"""The model of Marsh et al. (2022) as a joint distribution. docs/length_at_age.md gives the equations."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from tfp_salmonid.backend import tf, tfd, tfp
from tfp_salmonid.components.linear import Tensors, all_priors, all_variables, linear_predictor
from tfp_salmonid.formulas.predictor import Predictor
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.inference.problem import Variable


class LengthSummary(tfd.Distribution):
    """One survey's normal lengths as [ages, 3]: count, mean and sum of squares. The density is that of the fish."""

    def __init__(self, loc: tf.Tensor, log_sd: tf.Tensor, count: tf.Tensor, name: str = "LengthSummary") -> None:
        parameters = dict(locals())
        self.loc, self.log_sd, self.count = loc, log_sd, count
        super().__init__(loc.dtype, tfd.NOT_REPARAMETERIZED, False, True, parameters, name=name)

    @classmethod
    def _parameter_properties(cls, dtype: tf.DType, num_classes: int | None = None) -> dict[str, Any]:
        return dict.fromkeys(("loc", "log_sd", "count"), tfp.util.ParameterProperties(event_ndims=1))

    def _event_shape(self) -> tf.TensorShape:
        return tf.TensorShape([self.count.shape[-1], 3])

    def _event_shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._event_shape().as_list())

    def _default_event_space_bijector(self) -> None:
        return None

    def _log_prob(self, value: tf.Tensor) -> tf.Tensor:
        count, mean, squares = tf.unstack(value, axis=-1)
        misfit = (squares + count * (mean - self.loc) ** 2) * tf.exp(-2 * self.log_sd)
        return -tf.reduce_sum(count * (self.log_sd + math.log(2 * math.pi) / 2) + misfit / 2, -1)

    def _sample_n(self, n: int, seed: Any = None) -> tf.Tensor:
        mean_seed, squares_seed = tfp.random.split_seed(seed)
        count, sd = self.count + tf.zeros([n, *self.batch_shape, 1], self.dtype), tf.exp(self.log_sd)
        mean = tfd.Normal(self.loc, sd / tf.sqrt(tf.maximum(count, 1))).sample(seed=mean_seed)
        squares = sd**2 * tfd.Chi2(tf.maximum(count - 1, 1)).sample(seed=squares_seed)
        return tf.stack([count, mean * tf.minimum(count, 1), squares * tf.cast(count > 1, self.dtype)], -1)


@dataclass(frozen=True)
class LengthJoint:
    increment: str
    constants: tuple[tuple[Variable, Prior], ...]
    rates: tuple[Predictor, ...]
    # Each stage's name and number of ages, youngest first.
    stages: tuple[tuple[str, int], ...]
    competitors: tuple[str, ...]
    observed = ("lengths",)
    auxiliary = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        return all_variables(self.constants, self.rates)

    @property
    def ages(self) -> int:
        return sum(count for _, count in self.stages)

    def distribution(self, data: Tensors) -> Any:
        def length_at_age() -> Generator[Any, tf.Tensor, None]:
            values = yield from all_priors(self.constants, self.rates, data["lengths"].dtype)
            yield tfd.Independent(self.observations(self.predictors(values, data), data)["lengths"], 1, name="lengths")

        return tfd.JointDistributionCoroutine(length_at_age)

    def straighten(self, values: Tensors, data: Tensors) -> Tensors:
        """Data fix the length at age 0, near l_inf k (1 - t0), far better than any of its three parts."""
        l_inf, k, t0 = tf.unstack(data["start"])
        return {**values, "t0": values["t0"] + (1 - t0) * (1 - l_inf * k / (values["l_inf"] * values["k"]))}

    def rate(self, name: str, values: Tensors, data: Tensors) -> Any:
        """A rate on the log scale. Competitors are their depletion estimates plus an error of known sd."""
        rate = next(rate for rate in self.rates if rate.name == name)
        total = linear_predictor(rate, values, data)
        for state in rate.states:
            term = linear_predictor(rate, values, data, state)
            density = data["competitor_mean"] + data["competitor_sd"] * values["competitor_error"]
            for competitor in state.split(":"):
                term *= density[..., self.competitors.index(competitor), None]
            total += term
        return total

    def mean_length(self, values: Tensors, data: Tensors) -> tf.Tensor:
        """[..., sites, years, ages]. Each age grows from the length of the age before it, a year earlier."""
        l_inf, k, t0 = (values[name][..., None, None, None] for name in ("l_inf", "k", "t0"))
        zeros = tf.zeros([*l_inf.shape[:-3], *data["surveyed"].shape, 1], l_inf.dtype)
        time = tf.range(1, self.ages + 1, dtype=l_inf.dtype) - t0
        if self.increment != "marsh":
            time = tf.concat([time[..., :1], tf.ones_like(time[..., 1:])], -1)
        by_stage = [self.rate(name, values, data) + tf.repeat(zeros, count, -1) for name, count in self.stages]
        share = (1 - tf.exp(-k * time)) * tf.exp(tf.concat(by_stage, -1))
        # Cohorts that hatched before the study enter around the curve.
        older = self.rate("first_length", values, data) + zeros[..., 0, :]
        first = l_inf * (1 - tf.exp(-k * tf.cumsum(time, -1)[..., 1:])) * tf.exp(older[..., None, :])
        l_inf = l_inf[..., 0]

        def grow(younger: tf.Tensor, this_age: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
            (share, first), before = this_age, younger[..., :-1]
            return tf.concat([first, before + (l_inf - before) * share[..., 1:]], -1)

        fry, rank = l_inf * share[..., 0], zeros.shape.rank
        by_age = tuple(tf.transpose(array, [rank - 1, *range(rank - 1)]) for array in (share[..., 1:], first))
        grown = tf.transpose(tf.scan(grow, by_age, fry), [*range(1, rank), 0])
        return tf.concat([fry[..., None], grown], -1) * tf.exp(self.rate("survey", values, data) + zeros)

    def predictors(self, values: Tensors, data: Tensors) -> tf.Tensor:
        """Each age's mean length, and then the log of one sd or of each age's."""
        length = self.mean_length(values, data)
        batch = length.shape[:-3]
        mean = tf.gather(tf.reshape(length, [*batch, -1, self.ages]), data["cell"], axis=-2)
        log_sd = tf.reshape(tf.math.log(values["length_sd"]), [*batch, 1, -1])
        return tf.concat([mean, log_sd + tf.zeros_like(mean[..., :1])], -1)

    def observations(self, predictors: tf.Tensor, data: Tensors) -> dict[str, Any]:
        mean, log_sd = predictors[..., : self.ages], predictors[..., self.ages :]
        return {"lengths": LengthSummary(mean, log_sd, data["lengths"][..., 0])}
