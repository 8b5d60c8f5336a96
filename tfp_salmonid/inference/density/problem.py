"""What a model hands to the engine. Importing this does not import TensorFlow."""

import math
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from tfp_salmonid.backend import Tensors, tf, tfd

# With this many blocks, a large model is sampled block by block, which needs them to be wholly independent.
MANY_BLOCKS = 8
# From this size a model is large: its fits make do with fewer draws, and blocks mix in fewer gradients by turns.
MANY_VARIABLES = 1000


class Multiples(Protocol):
    """`variable` names a single number that has a lower bound."""

    @property
    def variable(self) -> str: ...

    def __call__(self, value: np.ndarray) -> np.ndarray: ...

    def of_tensor(self, value: Any) -> Any: ...


@dataclass(frozen=True)
class Variable:
    """One named node of the joint distribution."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    support: tuple[float, float]
    # The prior's sd on the unconstrained scale. A random effect has `scale`, the name of its sd, instead.
    prior_sd: tuple[float, ...] = (1.0,)
    scale: str | None = None
    # The first axis of a local variable runs over blocks, which are independent given the shared variables.
    local: bool = False
    # Or it runs over clusters of blocks, as over the sites that hold surveys. Blocks are then independent given both.
    clustered: bool = False
    # A local random effect that others can make up for, as its surveys' can for a site's. See `layout.NonCentring`.
    leads: bool = False
    # A leader that itself gives way to its block's other leaders, as (1 | site:age) does to (1 | site).
    follows: bool = False
    # A share whose prior is densest at 0. Its logit has a long tail there, which its coordinate shortens.
    peaks_at_zero: bool = False
    # A shared random effect's elements may each have their own multiple of its sd, which another variable sets.
    multiples: Multiples | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Joint:
    """A model's equations. It is hashable and holds no data, so that equal models share compiled code.

    The data come in units, such as surveys. Each unit depends on the variables only through a short vector of
    predictors, and on the local variables of one block only. Fitting, scoring and simulating all read the methods
    `priors`, `predictors` and `observations`, so they cannot disagree. Their `data` is a dict of tensors, which a
    model describes by a `TypedDict` of its own.
    """

    # Without such a vector, scores take a unit's own log likelihood as its one predictor.
    has_unit_predictors: ClassVar[bool] = True
    # The names of further observations, which belong to no unit and bear only on shared variables.
    auxiliary: tuple[str, ...] = ()
    # Probabilities that `reparameterise` may shift, on the logit scale.
    shifted_shares: ClassVar[tuple[str, ...]] = ()

    @property
    def variables(self) -> tuple[Variable, ...]:
        raise NotImplementedError

    def priors(self, dtype: Any) -> Generator[Any, Any, dict[str, Any]]:
        """Yield a distribution for each variable, under that variable's name, and return their values."""
        raise NotImplementedError

    def predictors(self, values: Tensors, data: Any) -> Any:
        """[..., units, predictors]"""
        raise NotImplementedError

    def observations(self, predictors: Any, data: Any) -> dict[str, Any]:
        """Distributions with batch shape [..., units], by the name of their value in `data`."""
        raise NotImplementedError

    def auxiliary_observations(self, values: Tensors, data: Any) -> dict[str, Any]:
        """A distribution with batch shape [..., rows] for each name in `auxiliary`."""
        return {}

    def reparameterise(self, values: Tensors, data: Any) -> Tensors:
        """The variables, from the sampler's version of them. This changes only how well the sampler mixes.

        Where data fix a curved function of two variables, add a function of one to the other, so that the ridge is
        straight. Such a shift must keep the blocks apart, and be near zero at the starting values unless
        `Analysis.sampled_starts` undoes it. A positive variable is shifted on the log scale, and one with an upper
        bound is left as it is, unless it is among `shifted_shares`.
        """
        return values

    def distribution(self, data: Any) -> Any:
        """A `JointDistributionCoroutine` of the variables, and then of each observation."""
        dtype = next(part.dtype for part in tf.nest.flatten(data) if part is not None and part.dtype.is_floating)

        def model() -> Generator[Any, Any, None]:
            values = yield from self.priors(dtype)
            nodes = self.observations(self.predictors(values, data), data) | self.auxiliary_observations(values, data)
            for name, node in nodes.items():
                yield tfd.Independent(node, 1, name=name)

        return tfd.JointDistributionCoroutine(model)

    def log_kernel(self, name: str, node: Any, data: Any) -> Any:
        """[..., units]: an observation's log density, less any terms in the data alone.

        TFP's own unnormalised densities may omit parameters, so only those that say otherwise are used.
        """
        is_safe = getattr(node, "omits_only_data", False)
        return node.unnormalized_log_prob(data[name]) if is_safe else node.log_prob(data[name])

    def log_likelihood(self, predictors: Any, data: Any) -> Any:
        """[..., units]"""
        return sum(node.log_prob(data[name]) for name, node in self.observations(predictors, data).items())


@dataclass(frozen=True)
class Problem:
    joint: Joint
    data: Mapping[str, Any]
    unit_block: np.ndarray
    # A block's posterior may have several modes, as a mixture's does.
    has_several_modes: bool = False
    # Whether ADVI takes the density in float32; by default it does for a large model.
    uses_float32: bool | None = None
    # Blocks with the same number are only nearly independent. They shape the curvature, but are never sampled apart.
    block_ties: np.ndarray | None = None
    # Each block's cluster, if any variable is `clustered`.
    block_cluster: np.ndarray | None = None
    # Data of rounder shapes that give the same log density, so that similar studies share its compiled code.
    padded: Mapping[str, Any] = field(default_factory=dict)
