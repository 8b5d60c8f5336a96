"""Priors as nodes of a `JointDistributionCoroutine`."""

from __future__ import annotations

import math
from collections.abc import Generator, Mapping, Sequence
from typing import Any

from tfp_salmonid.backend import Tensors, tf, tfd, tfp
from tfp_salmonid.formulas.priors import Prior
from tfp_salmonid.inference.density.problem import Variable

Nodes = Generator[Any, Any, dict[str, Any]]
_FAMILIES = {
    "normal": "Normal",
    "lognormal": "LogNormal",
    "halfnormal": "HalfNormal",
    "gamma": "Gamma",
    "beta": "Beta",
    "uniform": "Uniform",
}


def prior_variable(name: str, prior: Prior, dims: Mapping[str, Sequence] | None = None) -> Variable:
    sizes = {dim: len(labels) for dim, labels in (dims or {}).items()}
    peaks_at_zero = prior.family == "beta" and prior.arguments[0] < 1
    return Variable(name, tuple(sizes), tuple(sizes.values()), prior.support, (prior.sd,), peaks_at_zero=peaks_at_zero)


def root(node: Any) -> Any:
    return tfd.JointDistributionCoroutine.Root(node)


def prior_node(variable: Variable, prior: Prior, dtype: tf.DType) -> Any:
    if prior.correlations:
        logs = tfd.MultivariateNormalTriL(*(tf.constant(part, dtype) for part in prior.of_logs()))
        return root(tfd.TransformedDistribution(logs, tfp.bijectors.Exp(), name=variable.name))
    first, *rest = prior.arguments
    numbers = math.log(first) if prior.family == "lognormal" else first, *rest
    arguments = [tf.constant(number, dtype, variable.shape) for number in numbers]
    return root(
        tfd.Independent(getattr(tfd, _FAMILIES[prior.family])(*arguments), len(variable.shape), name=variable.name)
    )


def with_event_shape(value: tf.Tensor, variable: Variable, shape: tuple[int, ...]) -> tf.Tensor:
    return tf.reshape(value, [*value.shape[: len(value.shape) - len(variable.shape)], *shape])


def aligned(value: tf.Tensor, variable: Variable, rank: int) -> tf.Tensor:
    """With so many axes after those of the draws, of which its own are the last."""
    return with_event_shape(value, variable, (1,) * (rank - len(variable.shape)) + variable.shape)


def draw_priors(nodes: Nodes, given: Tensors, seed: tuple[int, int]) -> Tensors:
    """Draw all that is not `given`. A joint distribution would do the same, after seconds of tracing."""
    value, rest = None, tfp.random.sanitize_seed(seed, salt="JointDistribution")
    try:
        while True:
            node = nodes.send(value)
            node = node.distribution if isinstance(node, tfd.JointDistributionCoroutine.Root) else node
            own, rest = tfp.random.split_seed(rest)
            value = given[node.name] if node.name in given else node.sample(seed=own)
    except StopIteration as finished:
        return finished.value
