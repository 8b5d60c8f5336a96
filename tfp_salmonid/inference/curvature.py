"""The block-arrow curvature of a log density, from differences of its gradient."""

from collections.abc import Callable

import numpy as np

from tfp_salmonid.inference.block_arrow import BlockArrow
from tfp_salmonid.inference.layout import Layout, Warp
from tfp_salmonid.inference.target import Target

STEP = 1e-6


def directional_slopes(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, layout: Layout) -> np.ndarray:
    """Derivatives along `width` local directions, each moving all blocks at once, and then each shared one.

    Blocks do not affect each other, so the number of evaluations does not grow with their number.
    """
    local = np.tile(np.eye(layout.width), layout.blocks)
    directions = np.zeros((1 + layout.width + layout.shared, layout.size))
    directions[1 : 1 + layout.width, : local.shape[1]] = local
    directions[1 + layout.width :, local.shape[1] :] = np.eye(layout.shared)
    outputs = function(point + STEP * directions)
    return (outputs[1:] - outputs[0]) / STEP


def curvature(target: Target, points: np.ndarray, warp: Warp) -> BlockArrow | None:
    """Minus the Hessian, averaged over those points at which it is finite. None if there is no such point."""
    layout = target.layout
    total, count = np.zeros((layout.width + layout.shared, layout.size)), 0
    for point in points:
        slopes = directional_slopes(lambda x: target.value_and_gradient(x, warp)[1], point, layout)
        if np.isfinite(slopes).all():
            total, count = total - slopes, count + 1
    if not count:
        return None
    first_shared = layout.size - layout.shared
    rows = total[:, :first_shared].reshape(len(total), layout.blocks, layout.width).transpose(1, 2, 0) / count
    local, border = rows[..., : layout.width], rows[..., layout.width :]
    shared = total[layout.width :, first_shared:] / count
    return BlockArrow((local + local.transpose(0, 2, 1)) / 2, border, (shared + shared.T) / 2)


def warp_at(layout: Layout, mean: np.ndarray, precision: BlockArrow) -> Warp:
    """Non-centre each random effect by how little the data add to its prior."""
    random = layout.is_random_effect
    variance = precision.detached(~random, 1.0).whitener().variances()
    first, leaders = layout.size - layout.shared, layout.leaders[0]
    free = np.flatnonzero(~np.isin(np.arange(layout.width), leaders))
    columns = np.where(leaders < first, leaders, leaders - first + layout.width)
    rows = np.concatenate([precision.local, precision.border], axis=-1)[:, free]
    follow = layout.centred().follow
    follow[:, free] = -np.linalg.solve(rows[..., free], rows[..., columns])
    return Warp(mean, np.clip(variance / layout.prior_sd(mean) ** 2, 0, 1) * random, follow)
