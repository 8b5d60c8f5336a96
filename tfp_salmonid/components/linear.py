"""Priors and linear predictors inside a `JointDistributionCoroutine`."""

from collections.abc import Generator, Mapping
from typing import Any

from tfp_salmonid.backend import tf, tfd
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.formulas.rate import Predictor
from tfp_salmonid.inference.problem import Variable

Root = tfd.JointDistributionCoroutine.Root
Tensors = Mapping[str, tf.Tensor]
_FAMILIES = {
    "normal": tfd.Normal,
    "lognormal": lambda median, log_sd: tfd.LogNormal(tf.math.log(median), log_sd),
    "halfnormal": tfd.HalfNormal,
    "gamma": tfd.Gamma,
    "beta": tfd.Beta,
    "uniform": tfd.Uniform,
}


def prior_node(variable: Variable, prior: Prior, dtype: tf.DType) -> Any:
    arguments = [tf.constant(value, dtype, variable.shape) for value in prior.arguments]
    return Root(tfd.Independent(_FAMILIES[prior.family](*arguments), len(variable.shape), name=variable.name))


def rate_priors(rate: Predictor, dtype: tf.DType) -> Generator[Any, tf.Tensor, dict[str, tf.Tensor]]:
    """Yield a rate's typical value, covariate effects, and random effects with their sds."""
    values = {rate.typical.name: (yield prior_node(rate.typical, rate.typical_prior, dtype))}
    if rate.effect:
        mean, sd = tf.unstack(tf.constant([prior.arguments for prior in rate.effect_priors], dtype), axis=1)
        values[rate.effect.name] = yield Root(tfd.Independent(tfd.Normal(mean, sd), 1, name=rate.effect.name))
    for part in rate.random:
        shape = part.variable.shape
        sd = values[part.sd.name] = yield prior_node(part.sd, part.prior, dtype)
        sd = _with_event_shape(sd, part.sd, (1,) * (len(shape) - len(part.sd.shape)) + part.sd.shape)
        normal = tfd.Normal(tf.zeros(shape, dtype), sd)
        values[part.variable.name] = yield tfd.Independent(normal, len(shape), name=part.variable.name)
    return values


def linear_predictor(rate: Predictor, values: Tensors, data: Tensors) -> tf.Tensor:
    """The rate on its link scale, apart from terms in the model's own state. It broadcasts over the grid."""
    typical = values[rate.typical.name]
    total = typical if rate.link == "identity" else tf.math.log(typical)
    if rate.link == "logit":
        total -= tf.math.log1p(-typical)
    total = _with_event_shape(total, rate.typical, (1,) * (rate.rank - len(rate.typical.shape)) + rate.typical.shape)
    if None in rate.effect_states:
        total += state_slope(rate, None, values, data)
    for part in rate.random:
        name = part.variable.name
        if part.view is None:
            flat = _with_event_shape(values[name], part.variable, (part.variable.size,))
            effect = tf.gather(flat, data[f"{name}_index"], axis=-1)
        else:
            effect = _with_event_shape(values[name], part.variable, part.view)
        total += effect * data[f"{name}_slope"] if part.has_slope else effect
    return total


def state_slope(rate: Predictor, state: str | None, values: Tensors, data: Tensors) -> tf.Tensor:
    """The sum of the switched-on terms that multiply `state`."""
    assert rate.effect is not None
    switches = data[f"{rate.name}_mask"] * [float(other == state) for other in rate.effect_states]
    effects = _with_event_shape(values[rate.effect.name] * switches, rate.effect, (1,) * rate.rank + rate.effect.shape)
    return tf.reduce_sum(data[f"{rate.name}_design"] * effects, axis=-1)


def _with_event_shape(value: tf.Tensor, variable: Variable, shape: tuple[int, ...]) -> tf.Tensor:
    return tf.reshape(value, [*value.shape[: len(value.shape) - len(variable.shape)], *shape])
