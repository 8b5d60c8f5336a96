"""From the coordinates in which a fit moves to the variables: bounds, and partial non-centring."""

from typing import NamedTuple

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.inference.density.flat_index import TAIL, FlatIndex
from tfp_salmonid.inference.density.shared_effects import SdStep, blank_steps, columns, stretched, stretched_array
from tfp_salmonid.inference.linalg.block_arrow import Triangular
from tfp_salmonid.inference.linalg.products import product, times_rows

_STEP = 1e-6


def _within(x: tf.Tensor, low: np.ndarray, high: np.ndarray, peaks: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """Undo `unconstrain`, for bounds that differ along the last axis; and the log derivatives."""
    value, log_derivative = x, tf.zeros_like(x)
    # Masks come first, since an overflow in a branch that is not taken would still spoil the gradient.
    if (above := np.isfinite(low) & np.isinf(high)).any():
        log_derivative = x * above.astype(float)
        value = tf.where(above, tf.exp(log_derivative) + np.where(above, low, 0), value)
    if (between := np.isfinite(high)).any():
        logit, width = x * between.astype(float), np.where(between, high - low, 1)
        if peaks.any():
            shortening = tf.exp(TAIL - logit * peaks.astype(float)) * peaks.astype(float)
            logit, log_derivative = logit - shortening, log_derivative + tf.math.log1p(shortening)
        value = tf.where(between, tf.sigmoid(logit) * width + np.where(between, low, 0), value)
        log_derivative += (logit - 2 * tf.math.softplus(logit) + np.log(width)) * between.astype(float)
    return value, log_derivative


class NonCentring(NamedTuple):
    """Partial non-centring of random effects, element by element.

    Where data say little about an effect, its posterior sd follows its prior sd, and the pair form a funnel. So the
    sampler moves x, and the effect is

        u = (x - r w c + F (u' - x')) / sqrt(1 - w + w exp(-2 c))

    r is the `reference`, where the map is the identity to first order, so that a mean and curvature survive a change
    of it. c is how far the log of the effect's sd is from its own reference. The `weight` w is the posterior variance
    over the prior variance: 0 leaves an effect centred, and 1 non-centres it.

    Data often fix only a sum of effects, such as a site's and its survey's. The coarser ones, u', are the leaders, and
    F is the regression of the others on them: `follow` [blocks, width, leaders]. A leader may follow others, provided
    that those follow none.

    Shared effects are stretched before all that, by `sd_steps`: see `shared_effects`. The other coordinates give way
    by their regression on the shared ones, `follow_shared` [all others, shared].

    A site with few surveys is known only as well as their effects are small. So a cluster's x - r is first divided by
    sqrt(1 + sum of b (exp(-2 c) - 1)), over the sds of those effects. b is the `precision_share` [clusters, cluster
    width, shared] that each sd gives.
    """

    reference: np.ndarray
    weight: np.ndarray
    follow: np.ndarray
    follow_shared: np.ndarray
    precision_share: np.ndarray
    # This is here so that compiled code takes it as an argument.
    cluster_of: np.ndarray
    sd_steps: tuple[SdStep, ...]


class Layout(FlatIndex):
    """The places of a model's variables, with the maps between them and the sampler's coordinates."""

    def constrain(self, vector: tf.Tensor, centring: NonCentring) -> tuple[dict[str, tf.Tensor], list[tf.Tensor]]:
        """The variables on their own scales, and the log Jacobians of the blocks, the clusters and the rest.

        It works on whole vectors: XLA takes as long to compile an operation on one number as on thousands.
        """
        x, reference, weight = map(self.split, (vector, centring.reference, centring.weight))
        scales, supports = self.split(self.scale_of - (self.size - self.shared)), self.split(self._supports.T)
        log_jacobians = [tf.zeros(part.shape[:-1], part.dtype) for part in x]
        levels, moves, peaks = list(x), dict[int, tf.Tensor](), self.split(self._peaks_at_zero)
        # The blocks come last, since they follow the others.
        for level in (level for level in (2, 1, 0) if self._sizes[level]):
            # Every row of a level has its sds in the same places.
            change = columns(x[2] - reference[2], scales[level][0])
            if level == 2 and self.has_multiple.any():
                change += self._log_multiples(x[2]) - self._log_multiples(reference[2])
            change *= tf.sign(weight[level])
            inverse_square = 1 - weight[level] + weight[level] * tf.exp(-2 * change)
            shrink, offset = tf.math.rsqrt(inverse_square), -reference[level] * weight[level] * change
            own, ratio = x[level], 1.0
            if level == 1:
                narrowing = tf.math.expm1(-2 * (x[2] - reference[2]) * self.is_scale[-self.shared :])
                ratio = 1 + tf.reduce_sum(centring.precision_share * narrowing[..., None, :], -1)
                own = reference[1] + (own - reference[1]) * tf.math.rsqrt(ratio)
            if level == 2:
                centred = stretched(self, centring.sd_steps, own, shrink, offset * shrink)
                x[:2] = self._after_shared(x[:2], centred - own, centring)
            else:
                centred = (own + offset) * shrink
                if len(self.leaders[level]):
                    moves[level] = columns(centred - x[level], self.leaders[level])
            if level == 0 and self.also_follows.any():
                moves[0] += self._given_way(moves[0], centring) * (columns(shrink, self.leaders[0]) - 1)
            if level == 0 and moves:
                centred += self._followed(moves, centring) * shrink
            low, high = supports[level][:, 0]
            levels[level], log_derivatives = _within(centred, low, high, peaks[level][0])
            log_jacobians[level] = tf.reduce_sum(log_derivatives - tf.math.log(inverse_square * ratio) / 2, -1)
        return self._named(levels), log_jacobians

    def _after_shared(self, below: list[tf.Tensor], move: tf.Tensor, centring: NonCentring) -> list[tf.Tensor]:
        if 0 in centring.follow_shared.shape:
            return below
        shifts = product(centring.follow_shared[None], tf.transpose(tf.reshape(move, [-1, self.shared]))[None])[0]
        parts = zip(below, tf.split(shifts, self._sizes[:2]), strict=True)
        return [own + tf.reshape(tf.transpose(shift), own.shape) for own, shift in parts]

    def _log_multiples(self, shared: tf.Tensor) -> tf.Tensor:
        """`log_multiples`, of the shared coordinates as a tensor."""
        parts, batch = [], list(shared.shape[:-1])
        for variable in self.levels[2]:
            part = tf.zeros([*batch, *variable.shape], shared.dtype)
            if multiples := variable.multiples:
                place = self.index[multiples.variable].reshape(1)
                x = columns(shared, place - (self.size - self.shared))
                low, high = self._supports[place].T
                given = _within(x, low, high, self._peaks_at_zero[place])[0]
                part += tf.math.log(multiples.of_tensor(tf.reshape(given, batch + [1] * len(variable.shape))))
            parts.append(tf.reshape(part, [*batch, -1]))
        return tf.concat(parts, -1)

    def _given_way(self, moves: tf.Tensor, centring: NonCentring) -> tf.Tensor:
        """How far each of a block's leaders follows the others. Few of them do."""
        follows, count = np.flatnonzero(self.also_follows), len(self.also_follows)
        among = tf.gather(centring.follow, self.leaders[0][follows], axis=1)[..., :count]
        return tf.tensordot(times_rows(among, moves), tf.constant(np.eye(count)[follows], moves.dtype), 1)

    def _followed(self, moves: dict[int, tf.Tensor], centring: NonCentring) -> tf.Tensor:
        if 1 in moves:
            moves = moves | {1: tf.gather(moves[1], centring.cluster_of, axis=-2)}
        by_block = [tf.broadcast_to(m, [*m.shape[:-2], self.blocks, m.shape[-1]]) for _, m in sorted(moves.items())]
        return times_rows(centring.follow, tf.concat(by_block, -1))

    def _stretch(self, points: np.ndarray, centring: NonCentring) -> tuple[np.ndarray, np.ndarray]:
        """c and the divisor, for the blocks and clusters."""
        change = (points - centring.reference)[..., self.scale_of]
        change *= (centring.weight > 0) & (np.arange(self.size) < self.size - self.shared)
        return change, np.sqrt(1 - centring.weight + centring.weight * np.exp(-2 * change))

    def _narrowing(self, points: np.ndarray, centring: NonCentring) -> np.ndarray:
        shared = slice(-self.shared, None)
        return np.expm1(-2 * (points[..., shared] - centring.reference[shared]) * self.is_scale[shared])

    def _sd_ratio(self, points: np.ndarray, centring: NonCentring) -> np.ndarray:
        """By how much the blocks' sds narrow each of the clusters' coordinates."""
        return np.sqrt(1 + self._narrowing(points, centring) @ centring.precision_share.reshape(-1, self.shared).T)

    def _following(self, move: np.ndarray, centring: NonCentring) -> np.ndarray:
        """How far the blocks give way to these moves. The other coordinates get 0."""
        local, cluster = (part[..., own] for part, own in zip(self.split(move), self.leaders, strict=False))
        leaders, shift = np.concatenate([local, cluster[..., self.cluster_of, :]], -1), np.zeros(move.shape)
        shift[..., : self.local] = np.einsum("bwl,...bl->...bw", centring.follow, leaders).reshape(*move.shape[:-1], -1)
        return shift

    def _shared_stretched(self, points: np.ndarray, centring: NonCentring, is_undone: bool = False) -> np.ndarray:
        if not self.shared_effects:
            return points
        shared, reference, weight = (part[..., -self.shared :] for part in (points, *centring[:2]))
        change = (shared - reference)[..., self.scale_of[-self.shared :] - (self.size - self.shared)]
        change = (change + self.log_multiples(points) - self.log_multiples(centring.reference)) * (weight > 0)
        stretch, offset = np.sqrt(1 - weight + weight * np.exp(-2 * change)), reference * weight * change
        how = (stretch, offset, -1) if is_undone else (1 / stretch, -offset / stretch)
        move = stretched_array(self, centring.sd_steps, shared, *how) - shared
        return points + np.concatenate([move @ centring.follow_shared.T, move], -1)

    def centre(self, points: np.ndarray, centring: NonCentring) -> np.ndarray:
        """Non-centred coordinates x to centred ones u."""
        points = self._shared_stretched(points, centring)
        change, stretch = self._stretch(points, centring)
        clusters, widened = slice(self.local, -self.shared), points.copy()
        widening = 1 / self._sd_ratio(points, centring) - 1
        widened[..., clusters] += (points - centring.reference)[..., clusters] * widening
        alone = (widened - centring.reference * centring.weight * change) / stretch
        move = alone - points
        if self.also_follows.any():
            # Such a leader's own move also stretches what it gave way by.
            move += self._following(move, centring) * (1 / stretch - 1)
        return alone + self._following(move, centring) / stretch

    def non_centre(self, points: np.ndarray, centring: NonCentring) -> np.ndarray:
        change, stretch = self._stretch(points, centring)
        alone = points * stretch + centring.reference * centring.weight * change
        clusters = slice(self.local, -self.shared)
        alone[..., clusters] += (alone - centring.reference)[..., clusters] * (self._sd_ratio(points, centring) - 1)
        return self._shared_stretched(alone - self._following(points - alone, centring), centring, is_undone=True)

    def non_centring_jacobian(self, point: np.ndarray, centring: NonCentring) -> Triangular:
        """dx/du at the non-centred `point`."""
        centred, first = self.centre(point, centring), self.size - self.shared
        point = self._shared_stretched(point, centring)
        change, stretch = self._stretch(point, centring)
        derivative = centring.reference - centred * np.exp(-2 * change) / stretch
        by_shared = np.zeros((self.size, self.shared))
        by_shared[np.arange(first), self.scale_of[:first] - first] = (centring.weight * derivative)[:first]
        clusters, ratio = slice(self.local, first), self._sd_ratio(point, centring)
        slopes = centring.precision_share.reshape(-1, self.shared) * (1 + self._narrowing(point, centring))
        by_shared[clusters] *= ratio[:, None]
        by_shared[clusters] -= ((point - centring.reference)[clusters] / ratio**2)[:, None] * slopes
        stretch[clusters] *= ratio
        by_shared += self._following(by_shared.T, centring).T
        if self.shared_effects:
            nearby = centred + _STEP * np.eye(self.shared, self.size, first)
            moves = [self._shared_stretched(near, centring, is_undone=True) - near for near in (nearby, centred)]
            by_shared += (moves[0] - moves[1]).T / _STEP
        border, cluster_border, corner = (np.moveaxis(part, 0, -1) for part in self.split(by_shared.T))
        own, above, _ = self.split(stretch)
        local, link = own[..., None] * np.eye(self.width), np.zeros((self.blocks, self.width, self.cluster_width))
        follow = np.split(centring.follow, [len(self.leaders[0])], -1)
        local[..., self.leaders[0]] += follow[0] * (own - 1)[:, None, self.leaders[0]]
        link[..., self.leaders[1]] += follow[1] * (above - 1)[self.cluster_of][:, None, self.leaders[1]]
        cluster = above[..., None] * np.eye(self.cluster_width)
        return Triangular(
            local, link, border, cluster, cluster_border, corner[0] + np.eye(self.shared), self.cluster_of
        )

    def centred(self) -> NonCentring:
        follow = np.zeros((self.blocks, self.width, sum(map(len, self.leaders))))
        follow_shared = np.zeros((self.size - self.shared, self.shared * bool(self.shared_effects)))
        precision_share = np.zeros((self.clusters, self.cluster_width, self.shared))
        zeros = np.zeros((2, self.size))
        return NonCentring(
            zeros[0], zeros[1], follow, follow_shared, precision_share, self.cluster_of, blank_steps(self)
        )
