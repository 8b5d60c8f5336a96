"""Jumps between the modes of each block.

A survey's lengths can often be split into components in two ways, or its fry be read as yearlings. HMC seldom crosses
between the two. A jump keeps the chain's standardised offset from one mode and applies it to another, so the variables
in which they agree hardly move (the Warp-U transformation of Wang, Jones and Meng 2022). A mode that is missed leaves
the sampler exact.
"""

from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.inference.density.layout import Layout

# Each block has room for so many modes, and each mode for so many axes along which it is not standard normal.
MODES, AXES = 4, 16
NEVER, _LAST_RESORT = -1e30, -1e20


class Modes(NamedTuple):
    """By [block, mode, ...], in a block's whitened coordinates. `sd` is along each of the `axes` [axis, width]."""

    log_weight: Any
    centre: Any
    axes: Any
    sd: Any

    @staticmethod
    def unexplored(layout: Layout) -> "Modes":
        """The standard normal, which whitening has fitted to the main mode."""
        shape = layout.blocks, MODES, min(AXES, layout.width), layout.width
        log_weight = np.where(np.arange(MODES), NEVER, np.zeros(shape[:2]))
        return Modes(log_weight, np.zeros((*shape[:2], layout.width)), np.zeros(shape), np.ones(shape[:3]))

    @property
    def are_several(self) -> np.ndarray:
        """By block."""
        return np.sum(self.log_weight > NEVER, axis=1) > 1

    def jump(self, local: tf.Tensor, seed: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """A proposal from `local` [..., blocks, width], and each block's correction to the log acceptance ratio."""
        offsets, log_shares = self._offsets(local)
        uniform = tf.random.stateless_uniform([2, *log_shares.shape], seed, 1e-7, dtype=local.dtype, alg="threefry")
        leaving, entering = tf.unstack(-tf.math.log(-tf.math.log(uniform)))
        left = _drawn(log_shares + leaving)
        # A block goes to another of its modes, if it has one.
        entered = _drawn(self.log_weight + _LAST_RESORT * left + entering)
        offset = tf.reduce_sum(left[..., None] * offsets, -2, keepdims=True)
        there = tf.reduce_sum(entered[..., None] * (self.centre + self._scaled(offset, self.sd)), -2)
        others = [tf.reduce_logsumexp(self.log_weight + _LAST_RESORT * mode, -1) for mode in (left, entered)]
        mixture = [tf.reduce_logsumexp(part, -1) for part in (log_shares, self._offsets(there)[1])]
        return there, (others[0] - others[1]) + (mixture[0] - mixture[1])

    def _offsets(self, local: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The standardised offset from each mode, and the log of that mode's part in their mixture's density."""
        offsets = self._scaled(local[..., None, :] - self.centre, 1 / self.sd)
        return offsets, self.log_weight - tf.reduce_sum(tf.math.log(self.sd), -1) - tf.reduce_sum(offsets**2, -1) / 2

    def _scaled(self, offsets: tf.Tensor, factors: tf.Tensor) -> tf.Tensor:
        along = tf.reduce_sum(self.axes * offsets[..., None, :], -1)
        return offsets + tf.reduce_sum(self.axes * ((factors - 1) * along)[..., None], -2)


def _drawn(score: tf.Tensor) -> tf.Tensor:
    """1 for the mode with the greatest score. With Gumbel noise in that, it is a draw."""
    return tf.one_hot(tf.argmax(score, -1), MODES, dtype=score.dtype)
