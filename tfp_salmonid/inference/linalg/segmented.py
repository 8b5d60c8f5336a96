"""A long series' whitener in two small factors, so that a leapfrog step costs about the same for every year.

A site's block is cut into runs of years. Each run is whitened on its own. What then links it to the others is of low
rank, since little but the fish alive at its ends carries over, and only those few directions are whitened together.
That is an approximation, but any fixed linear map leaves HMC exact.
"""

from typing import Any, NamedTuple

import numpy as np

from tfp_salmonid.inference.density.flat_index import FlatIndex
from tfp_salmonid.inference.runtime.threads import by_blocks

# A whitener of fewer entries stays in the processor's cache.
_MANY_ENTRIES = 300_000
# So many linked directions are kept for each of a year's variables. Sizes are rounded up to whole vectors.
_RANK, _VECTOR = 1.4, 8
# The factors' sd in any direction, over the dense root's. One too wide shortens every step, and so costs more.
_NARROWEST, _WIDEST = 0.4, 1.5


class Segmented(NamedTuple):
    """A root that is `coupling` [blocks, segments x rank, the same] on each segment's first coordinates, and then
    `segments` [blocks, segments, size, size]. Its rows are by year: `order` gives their places, and `row` undoes that.
    """

    segments: Any
    coupling: Any
    order: Any
    row: Any

    def dense(self) -> np.ndarray:
        (blocks, count, size, _), width = self.segments.shape, len(self.order)
        rank, whole = self.coupling.shape[1] // count, np.zeros((blocks, count, size, count, size))
        whole[:, np.arange(count), :, np.arange(count)] = self.segments.swapaxes(0, 1)
        coupled = self.segments[..., :rank] @ self.coupling.reshape(blocks, count, rank, -1)
        whole[..., :rank] = coupled.reshape(blocks, count, size, count, rank)
        return np.ascontiguousarray(whole.reshape(blocks, count * size, -1)[:, self.row, :width])


def blank(layout: FlatIndex) -> Segmented | None:
    """Zeros of the shapes that suit a layout; or None if a dense root is about as quick."""
    year, width = layout.year_of, layout.width
    if layout.blocks * width**2 < _MANY_ENTRIES or year.max() < 1:
        return None
    rank = _VECTOR * int(np.ceil(_RANK * np.sum(year == 0) / _VECTOR))
    count = round((width**2 / (2 * rank**2)) ** (1 / 3))
    size = _VECTOR * int(np.ceil(width / max(count, 1) / _VECTOR))
    count = -(-width // size)
    if count * size**2 + (count * rank) ** 2 > 0.6 * width**2:
        return None
    order = np.argsort(year, kind="stable").astype(np.int32)
    zeros = np.zeros((layout.blocks, count, size, size)), np.zeros((layout.blocks, count * rank, count * rank))
    return Segmented(*zeros, order, np.argsort(order).astype(np.int32))


def segmented(layout: FlatIndex, root: np.ndarray) -> Segmented | None:
    """With nearly the covariance of `root` [blocks, width, width]; or None if its years are linked too closely."""
    if (found := blank(layout)) is None:
        return None
    (blocks, count, size, _), root = found.segments.shape, root[:, found.order]
    rank, inverse = found.coupling.shape[1] // count, by_blocks(np.linalg.inv, root)
    linked = np.zeros((blocks, layout.width, count, rank))
    for number, first in enumerate(range(0, layout.width, size)):
        run, own = slice(first, first + size), min(size, layout.width - first)
        half = np.linalg.cholesky(inverse[..., run].mT @ inverse[..., run])
        # The linked directions are those that vary more than they would if the other segments were fixed.
        spread = half.mT @ root[:, run]
        axes = np.linalg.solve(half.mT, np.linalg.eigh(spread @ spread.mT)[1][..., ::-1])
        found.segments[:, number, :own, :own] = axes
        linked[:, run, number, : min(own, rank)] = axes[..., :rank]
    half = inverse @ linked.reshape(blocks, layout.width, -1)
    is_padding = ~half[0].any(axis=0)
    found.coupling[:] = np.linalg.inv(np.linalg.cholesky(half.mT @ half + np.diag(is_padding))).mT
    half = inverse @ found.dense()[:, found.order]
    variances = by_blocks(lambda some: np.linalg.eigvalsh(some.mT @ some), half)
    return found if variances.min() > _NARROWEST**2 and variances.max() < _WIDEST**2 else None
