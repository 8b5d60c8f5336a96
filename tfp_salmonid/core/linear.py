"""Priors and linear predictors inside a `JointDistributionCoroutine`."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Any

from tfp_salmonid.backend import Tensors, tf, tfd, tfp
from tfp_salmonid.formulas.predictor import Predictor, RandomEffect
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.inference.problem import Variable

_FAMILIES = {
    "normal": "Normal",
    "lognormal": "LogNormal",
    "halfnormal": "HalfNormal",
    "gamma": "Gamma",
    "beta": "Beta",
    "uniform": "Uniform",
}


def _root(node: Any) -> Any:
    return tfd.JointDistributionCoroutine.Root(node)


def prior_node(variable: Variable, prior: Prior, dtype: tf.DType) -> Any:
    if prior.correlations:
        logs = tfd.MultivariateNormalTriL(*(tf.constant(part, dtype) for part in prior.of_logs()))
        return _root(tfd.TransformedDistribution(logs, tfp.bijectors.Exp(), name=variable.name))
    first, *rest = prior.arguments
    numbers = math.log(first) if prior.family == "lognormal" else first, *rest
    arguments = [tf.constant(number, dtype, variable.shape) for number in numbers]
    return _root(
        tfd.Independent(getattr(tfd, _FAMILIES[prior.family])(*arguments), len(variable.shape), name=variable.name)
    )


def rate_priors(rate: Predictor, dtype: tf.DType) -> Generator[Any, tf.Tensor, dict[str, tf.Tensor]]:
    """Yield a rate's typical value, covariate effects, and random effects with their sds."""
    values = {}
    if rate.typical and rate.typical_prior:
        values[rate.typical.name] = yield prior_node(rate.typical, rate.typical_prior, dtype)
    if rate.effect:
        mean, sd = (tf.constant([prior.arguments[place] for prior in rate.effect_priors], dtype) for place in (0, 1))
        values[rate.effect.name] = yield _root(tfd.Independent(tfd.Normal(mean, sd), 1, name=rate.effect.name))
    for part in rate.random:
        shape = part.variable.shape
        sd = values[part.sd.name] = yield prior_node(part.sd, part.prior, dtype)
        sd = _with_event_shape(sd, part.sd, (1,) * (len(shape) - len(part.sd.shape)) + part.sd.shape)
        normal = tfd.Normal(tf.constant(0, dtype, shape), sd)
        values[part.variable.name] = yield tfd.Independent(normal, len(shape), name=part.variable.name)
    return values


def draw_priors(nodes: Generator[Any, Any, Tensors], given: Tensors, seed: tuple[int, int]) -> Tensors:
    """Draw all that is not `given`. A joint distribution would do the same, after seconds of tracing."""
    value, rest = None, tfp.random.sanitize_seed(seed, salt="JointDistribution")
    try:
        while True:
            node = nodes.send(value)
            node, (own, rest) = (
                node.distribution if isinstance(node, tfd.JointDistributionCoroutine.Root) else node,
                tfp.random.split_seed(rest),
            )
            value = given[node.name] if node.name in given else node.sample(seed=own)
    except StopIteration as finished:
        return finished.value


def linear_predictor(rate: Predictor, values: Tensors, data: Tensors, state: str | None = None) -> Any:
    """The rate on its link scale, apart from terms in the model's own quantities; or its slope in one, `state`.

    It broadcasts over the grid, and is plain 0 if there are no such terms.
    """
    total = 0.0
    if rate.typical and state is None:
        typical = values[rate.typical.name]
        total = typical if rate.link == "identity" else tf.math.log(typical)
        if rate.link == "logit":
            total -= tf.math.log1p(-typical)
        total = _with_event_shape(
            total, rate.typical, (1,) * (rate.rank - len(rate.typical.shape)) + rate.typical.shape
        )
    if rate.effect and state in rate.effect_states:
        switches = data[f"{rate.name}_mask"] * [float(other == state) for other in rate.effect_states]
        effects = _with_event_shape(
            values[rate.effect.name] * switches, rate.effect, (1,) * rate.rank + rate.effect.shape
        )
        total += tf.reduce_sum(data[f"{rate.name}_design"] * effects, axis=-1)
    for part in rate.random:
        if part.state == state:
            total += _random_part(part, values, data)
    return total


def _random_part(part: RandomEffect, values: Tensors, data: Tensors) -> tf.Tensor:
    name = part.variable.name
    effect = tf.tensordot(values[name], data[part.basis], 1) if part.basis else values[name]
    effect = _with_event_shape(effect, part.variable, part.view or (-1,))
    if part.switch:
        effect *= data[part.switch]
    if part.view is None:
        effect = tf.gather(effect, data[f"{name}_index"], axis=-1)
    if f"{name}_applies" in data:
        effect *= data[f"{name}_applies"]
    return effect * data[f"{name}_slope"] if part.has_slope else effect


def _with_event_shape(value: tf.Tensor, variable: Variable, shape: tuple[int, ...]) -> tf.Tensor:
    return tf.reshape(value, [*value.shape[: len(value.shape) - len(variable.shape)], *shape])
