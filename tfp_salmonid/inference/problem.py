"""What a model hands to the engine. Importing this does not import TensorFlow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


def unconstrain(value: np.ndarray | float, support: tuple[float, float]) -> np.ndarray:
    """To the real line. A value on or past a bound is first moved just inside it."""
    low, high = support
    if math.isinf(low):
        return np.asarray(value, float)
    if math.isinf(high):
        return np.log(np.maximum(np.asarray(value) - low, 1e-12))
    share = np.clip((np.asarray(value) - low) / (high - low), 1e-9, 1 - 1e-4)
    return np.log(share / (1 - share))


@dataclass(frozen=True)
class Variable:
    """One named node of the joint distribution."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    support: tuple[float, float]
    # The prior's sd on the unconstrained scale. A random effect has `scale`, the name of its sd, instead.
    spread: tuple[float, ...] = (1.0,)
    scale: str | None = None
    # The first axis of a local variable runs over blocks, which are independent given the shared variables.
    local: bool = False

    @classmethod
    def spanning(
        cls,
        name: str,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        support: tuple[float, float],
        central: tuple[float, float],
    ) -> "Variable":
        """A shared variable whose prior has `central` as its middle 68%."""
        low, high = unconstrain(np.array(central), support)
        return cls(name, dims, shape, support, (max(float(high - low) / 2, 1e-6),))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Joint(Protocol):
    """A model's equations. It is hashable and holds no data, so that equal models share compiled code.

    The data come in units, such as surveys. Each unit depends on the variables only through a short
    vector of predictors, and on the local variables of one block only.
    """

    @property
    def variables(self) -> tuple[Variable, ...]:
        """In the order in which `distribution` yields them."""

    @property
    def observed(self) -> tuple[str, ...]:
        """The names, in `data`, of the observations that follow them."""

    def distribution(self, data: Mapping[str, Any]) -> Any:
        """A `JointDistributionCoroutine` of the variables, then each observation as `Independent` over units."""

    def predictors(self, values: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
        """[..., units, predictors]"""

    def observations(self, predictors: Any, data: Mapping[str, Any]) -> dict[str, Any]:
        """Distributions with batch shape [..., units], by the name of their value in `data`."""


@dataclass(frozen=True)
class Problem:
    joint: Joint
    data: Mapping[str, np.ndarray]
    unit_block: np.ndarray
