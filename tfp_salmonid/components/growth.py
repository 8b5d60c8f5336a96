"""Growth laws and the effect of temperature on them.

Each law is a straight line in thermal time on some scale of size, so a season's growth is one addition.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from tfp_salmonid.backend import tf

# Fry of one cohort emerge over several weeks. The share out by a day is logistic with this scale.
EMERGENCE_SCALE_DAYS = 4.0


class GrowthLaw(Protocol):
    @property
    def gain(self) -> tf.Tensor:
        """Size gained in a day at the best temperature, when G' is 1."""

    def size(self, length: tf.Tensor) -> tf.Tensor: ...

    def log_length(self, size: tf.Tensor) -> tf.Tensor: ...


@dataclass(frozen=True)
class PowerLaw:
    """d(W^b)/dt = b G / 100 with W = a_w L^b_w (Elliott et al. 1995, as used by Laplanche et al. 2019)."""

    exponent: tf.Tensor
    weight_a: tf.Tensor
    weight_b: tf.Tensor

    @property
    def gain(self) -> tf.Tensor:
        return self.exponent / self.weight_a**self.exponent / 100

    def size(self, length: tf.Tensor) -> tf.Tensor:
        return length ** (self.exponent * self.weight_b)

    def log_length(self, size: tf.Tensor) -> tf.Tensor:
        return tf.math.log(size) / (self.exponent * self.weight_b)


@dataclass(frozen=True)
class VonBertalanffy:
    """dL/dt = G (L_inf - L) / 1000."""

    l_inf: tf.Tensor

    @property
    def gain(self) -> tf.Tensor:
        return tf.ones_like(self.l_inf) / 1000

    def size(self, length: tf.Tensor) -> tf.Tensor:
        return -tf.math.log1p(-length / self.l_inf)

    def log_length(self, size: tf.Tensor) -> tf.Tensor:
        return tf.math.log(-self.l_inf * tf.math.expm1(-size))


@dataclass(frozen=True)
class Gompertz(VonBertalanffy):
    """dL/dt = G L log(L_inf / L) / 1000."""

    def size(self, length: tf.Tensor) -> tf.Tensor:
        return -tf.math.log(tf.math.log(self.l_inf / length))

    def log_length(self, size: tf.Tensor) -> tf.Tensor:
        return tf.math.log(self.l_inf) - tf.exp(-size)


def suitability(celsius: Any, low: Any, best: Any, high: Any) -> Any:
    """1 at the best temperature, falling to 0 at the limits and staying there. It serves NumPy arrays too."""
    inside = (celsius - low) * (high - celsius)
    inside = (inside + abs(inside)) / 2
    return inside / (inside + (celsius - best) ** 2)


def emerged(day: tf.Tensor, emergence_day: tf.Tensor) -> tf.Tensor:
    return tf.sigmoid((day - emergence_day) / EMERGENCE_SCALE_DAYS)


def interpolate(table: tf.Tensor, position: tf.Tensor, weights: tf.Tensor | None = None) -> tf.Tensor:
    """Cubic Hermite interpolation, smooth in `position` [..., cells].

    `table` [cells, knots, 2] holds a value and a slope at positions 0, 1, 2 and so on. With `weights` [..., terms],
    it has a further axis of terms, and their weighted sum is interpolated.
    """
    cells, knots = table.shape[:2]
    left = tf.clip_by_value(tf.cast(position, tf.int32), 0, knots - 2)
    t = position - tf.cast(left, position.dtype)
    rows, row = tf.reshape(table, [-1, *table.shape[2:]]), left + knots * tf.range(cells)
    ends = [tf.gather(rows, row + side) for side in (0, 1)]
    if weights is not None:
        ends = [tf.reduce_sum(end * weights[..., None, None, :], -1) for end in ends]
    (y0, slope0), (y1, slope1) = (tf.unstack(end, axis=-1) for end in ends)
    rise = y1 - y0
    return y0 + t * (slope0 + t * (3 * rise - 2 * slope0 - slope1 + t * (slope0 + slope1 - 2 * rise)))


def grow_daily(law: GrowthLaw, length: tf.Tensor, daily_rate: tf.Tensor) -> tf.Tensor:
    """Length at the end of each day, from `length`, where `daily_rate` [days, ...] is G(t)."""
    start = law.size(length) + tf.zeros_like(daily_rate[0])
    return tf.exp(law.log_length(tf.scan(lambda size, rate: size + law.gain * rate, daily_rate, start)))
