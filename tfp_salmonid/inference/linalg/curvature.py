"""The block-arrow curvature of a log density, from differences of its gradient."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from tfp_salmonid.inference.density.layout import Layout, NonCentring
from tfp_salmonid.inference.density.shared_effects import SdStep, steps_at
from tfp_salmonid.inference.density.target import Target
from tfp_salmonid.inference.linalg.block_arrow import BlockArrow, Whitener
from tfp_salmonid.inference.runtime.threads import by_blocks

STEP = 1e-6
# Rounding would swamp so short a step in float32. There it is this many sds of a Gaussian near the posterior.
FLOAT32_STEP = 0.1
# Without such a Gaussian, posterior sds are guessed to be this share of the priors'.
_NARROWING = 0.05
# Under 1, so that a cluster's precision stays positive however wide its blocks' sds become.
_MOST_SHARE = 0.99


def _directions(layout: Layout) -> np.ndarray:
    """No direction; then those that move all blocks at once, those that move all clusters, and each shared one.

    Blocks do not affect each other, nor do clusters, so the number of evaluations does not grow with their number.
    """
    local, cluster = (
        np.tile(np.eye(layout.width), layout.blocks),
        np.tile(np.eye(layout.cluster_width), layout.clusters),
    )
    return np.vstack([np.zeros(layout.size), block_diag(local, cluster, np.eye(layout.shared))])


def directional_derivatives(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, layout: Layout
) -> np.ndarray:
    outputs = function(point + STEP * _directions(layout))
    return (outputs[1:] - outputs[0]) / STEP


def curvature(
    target: Target, points: np.ndarray, centring: NonCentring, guide: Whitener | None = None
) -> BlockArrow | None:
    """Minus the Hessian, averaged over those points at which it is finite. None if there is no such point.

    `guide` is roughly the posterior's shape. A float32 density is differenced along its axes.
    """
    layout = target.layout
    if not target.uses_float32:
        differences = _mean_differences(target, points, centring, STEP * _directions(layout))
        return None if differences is None else _assembled(layout, differences / STEP)
    if guide is None:
        unit = _assembled(layout, _directions(layout)[1:])
        guide = unit.scaled(1 / (_NARROWING * layout.prior_sd(points[0]))).whitener()
    differences = _mean_differences(target, points, centring, FLOAT32_STEP * guide.colour(_directions(layout)))
    if differences is None:
        return None
    return _assembled(layout, guide.pull_back(differences) / FLOAT32_STEP).transformed(guide.inverse())


def zero_curvature(layout: Layout) -> BlockArrow:
    return _assembled(layout, 0 * _directions(layout)[1:])


def _mean_differences(
    target: Target, points: np.ndarray, centring: NonCentring, steps: np.ndarray
) -> np.ndarray | None:
    total, count = np.zeros_like(steps[1:]), 0
    for point in points:
        gradients = target.density(point + steps, centring).gradient
        if np.isfinite(gradients).all():
            total, count = total + (gradients[0] - gradients[1:]), count + 1
    return total / count if count else None


def _assembled(layout: Layout, differences: np.ndarray) -> BlockArrow:
    local, cluster, shared = (np.moveaxis(rows, 0, -1) for rows in layout.split(differences))
    found = BlockArrow.of_rows(local, cluster[..., layout.width :], shared[0, :, -layout.shared :], layout.cluster_of)
    squares = {name: getattr(found, name) for name in ("local", "cluster", "shared")}
    return found._replace(**{name: (square + square.mT) / 2 for name, square in squares.items()})


def non_centring_at(layout: Layout, mean: np.ndarray, precision: BlockArrow, whitener: Whitener) -> NonCentring:
    """Non-centre each random effect by how little the data add to its prior."""
    random, variance = layout.is_random_effect, layout.prior_sd(mean) ** 2
    root = precision.detached(~random, 1.0).whitener()
    # A block is taken given its cluster, which carries the rest of its spread.
    # Its pull from the shared variables would then be overstated, since the cluster takes up most of that.
    apart = {"link": 0 * root.link, "border": 0 * root.border, "cluster_border": 0 * root.cluster_border}
    posterior = (root._replace(**apart) if layout.cluster_width else root).variances()
    weight = np.clip(posterior / variance, 0, 1) * random
    sd_of = np.eye(layout.shared)[layout.split(layout.scale_of)[0][0] - (layout.size - layout.shared)]
    given = root.by_cluster(root.link**2 * layout.split(random / variance)[0][..., None]).mT @ sd_of
    precision_share = layout.split(posterior * random)[1][..., None] * given
    precision_share /= np.maximum(precision_share.sum(axis=-1, keepdims=True) / _MOST_SHARE, 1)
    free = np.setdiff1d(np.arange(layout.width), layout.leaders[0])
    follow = np.zeros((layout.blocks, layout.width, sum(map(len, layout.leaders))))
    parts = zip((precision.local, precision.link), layout.leaders, strict=True)
    pull = np.concatenate([part[..., leaders][:, free] for part, leaders in parts], axis=-1)
    follow[:, free] = -by_blocks(np.linalg.solve, precision.local[:, free][..., free], pull)
    if layout.also_follows.any():
        first = np.flatnonzero(~layout.also_follows)
        free = np.setdiff1d(np.arange(layout.width), layout.leaders[0][first])
        rows = precision.local[:, free]
        follow[:, free[:, None], first] = -by_blocks(
            np.linalg.solve, rows[..., free], rows[..., layout.leaders[0][first]]
        )
    reference, follow_shared, steps = mean.copy(), np.zeros((layout.size - layout.shared, 0)), tuple[SdStep, ...]()
    if layout.shared_effects:
        steps, reference[-layout.shared :], weight[-layout.shared :] = steps_at(layout, mean, whitener.shared)
        regressions = whitener.border + whitener.linked(whitener.cluster_border), whitener.cluster_border
        follow_shared = np.concatenate([own.reshape(-1, layout.shared) for own in regressions])
    return NonCentring(reference, weight, follow, follow_shared, precision_share, layout.cluster_of, steps)
