"""Named variables as one unconstrained vector: each block's local variables, then the shared ones."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.inference.problem import Variable


def _unconstrain(value: np.ndarray | float, support: tuple[float, float]) -> np.ndarray:
    """To the real line. A value on or past a bound is first moved just inside it."""
    low, high = support
    if math.isinf(low):
        return np.asarray(value, float)
    if math.isinf(high):
        return np.log(np.maximum(np.asarray(value) - low, 1e-12))
    share = np.clip((np.asarray(value) - low) / (high - low), 1e-9, 1 - 1e-4)
    return np.log(share / (1 - share))


class Warp(NamedTuple):
    """Partial non-centring of random effects, element by element.

    Where data say little about an effect, its posterior sd follows its prior sd, and the pair form a funnel.
    `weight` is the posterior variance over the prior variance: 0 leaves an effect centred and 1 non-centres it.
    At `reference` the warp is the identity to first order, so a mean and curvature survive a change of warp.
    """

    reference: np.ndarray
    weight: np.ndarray


class Layout:
    def __init__(self, variables: tuple[Variable, ...]) -> None:
        self.variables = {variable.name: variable for variable in variables}
        self._local = [variable for variable in variables if variable.local]
        self._shared = [variable for variable in variables if not variable.local]
        self.blocks = self._local[0].shape[0] if self._local else 1
        self.width = sum(variable.size for variable in self._local) // self.blocks
        self.shared = sum(variable.size for variable in self._shared)
        self.size = self.blocks * self.width + self.shared
        self.index = {name: part.numpy() for name, part in self.split(tf.range(self.size)).items()}
        # Where each random effect's sd is. Other coordinates have no weight in a warp, so any place will do.
        self._scale_of = np.full(self.size, self.size - 1)
        for variable in variables:
            if variable.scale:
                self._scale_of[self.index[variable.name]] = self.index[variable.scale]

    def split(self, vector: tf.Tensor) -> dict[str, tf.Tensor]:
        batch = list(vector.shape[:-1])
        local, shared = tf.split(vector, [self.blocks * self.width, self.shared], -1)
        parts = tf.split(shared, [variable.size for variable in self._shared], -1)
        if self._local:
            local = tf.reshape(local, [*batch, self.blocks, self.width])
            parts += tf.split(local, [variable.size // self.blocks for variable in self._local], -1)
        return {
            variable.name: tf.reshape(part, [*batch, *variable.shape])
            for variable, part in zip(self._shared + self._local, parts, strict=True)
        }

    def constrain(self, vector: tf.Tensor, warp: Warp) -> tuple[dict[str, tf.Tensor], tf.Tensor]:
        """The variables on their own scales, in the model's order, and the log Jacobian."""
        raw, reference, weight = self.split(vector), self.split(warp.reference), self.split(warp.weight)
        batch = list(vector.shape[:-1])
        values, log_jacobian = {}, tf.zeros(batch, vector.dtype)
        for name, variable in self.variables.items():
            x, (low, high) = raw[name], variable.support
            if variable.scale:
                shape = self.variables[variable.scale].shape
                padded = [*batch, *[1] * (len(variable.shape) - len(shape)), *shape]
                change, w = tf.reshape(raw[variable.scale] - reference[variable.scale], padded), weight[name]
                inverse_square = 1 - w + w * tf.exp(-2 * change)
                values[name] = (x - reference[name] * w * change) * tf.math.rsqrt(inverse_square)
                log_slope = -tf.math.log(inverse_square) / 2
            elif math.isinf(low):
                values[name] = x
                continue
            elif math.isinf(high):
                values[name], log_slope = low + tf.exp(x), x
            else:
                values[name] = low + (high - low) * tf.sigmoid(x)
                log_slope = math.log(high - low) + x - 2 * tf.math.softplus(x)
            log_jacobian += tf.reduce_sum(tf.reshape(log_slope, [*batch, -1]), -1)
        return values, log_jacobian

    def _stretch(self, points: np.ndarray, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        change = (points - warp.reference)[..., self._scale_of] * (warp.weight > 0)
        return change, np.sqrt(1 - warp.weight + warp.weight * np.exp(-2 * change))

    def unwarp(self, points: np.ndarray, warp: Warp) -> np.ndarray:
        """Warped coordinates x to centred ones u."""
        change, stretch = self._stretch(points, warp)
        return (points - warp.reference * warp.weight * change) / stretch

    def rewarp(self, points: np.ndarray, warp: Warp) -> np.ndarray:
        change, stretch = self._stretch(points, warp)
        return points * stretch + warp.reference * warp.weight * change

    def warp_jacobian(self, point: np.ndarray, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        """`stretch` and `lean` in dx = stretch * (du + lean @ du_shared), at the warped `point`."""
        change, stretch = self._stretch(point, warp)
        slope = warp.reference / stretch - self.unwarp(point, warp) * np.exp(-2 * change) / stretch**2
        lean = np.zeros((self.size, self.shared))
        lean[np.arange(self.size), self._scale_of - self.size] = warp.weight * slope
        return stretch, lean

    def flatten(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        vector = np.empty(self.size)
        for name, variable in self.variables.items():
            vector[self.index[name]] = _unconstrain(values[name], variable.support)
        return vector

    def centred(self) -> Warp:
        return Warp(np.zeros(self.size), np.zeros(self.size))

    def prior_sd(self, vector: np.ndarray) -> np.ndarray:
        """Each coordinate's prior sd, given the sds of the random effects in `vector`."""
        result = np.empty(self.size)
        for name, variable in self.variables.items():
            if variable.scale:
                x, (low, high) = vector[self.index[variable.scale]], self.variables[variable.scale].support
                result[self.index[name]] = low + (np.exp(x) if math.isinf(high) else (high - low) / (1 + np.exp(-x)))
            else:
                result[self.index[name]] = variable.spread if variable.shape else variable.spread[0]
        return result

    def mask(self, names: list[str]) -> np.ndarray:
        result = np.zeros(self.size, bool)
        for name in names:
            result[self.index[name]] = True
        return result

    @property
    def is_random_effect(self) -> np.ndarray:
        return self.mask([name for name, variable in self.variables.items() if variable.scale])

    @property
    def is_scale(self) -> np.ndarray:
        return self.mask([variable.scale for variable in self.variables.values() if variable.scale])
