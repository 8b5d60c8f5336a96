"""The log density in whitened coordinates, in which the samplers move."""

from typing import Any, NamedTuple

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.inference.block_arrow import Whitener
from tfp_salmonid.inference.layout import NonCentring
from tfp_salmonid.inference.modes import Modes
from tfp_salmonid.inference.target import Density, Graphs, Terms
from tfp_salmonid.inference.wide_modes import WideModes

# Draws made by one compiled call. Progress is reported, and the step size tuned, between calls.
CHUNK = 10
# A path whose log acceptance ratio is below this has diverged.
DIVERGED = -1000.0
# XLA multiplies a stack of matrices one by one. Up to this width, sums of products are quicker.
_NARROW = 4


class Geometry(NamedTuple):
    """The whitener is float32, which makes it four times faster. Any fixed linear map leaves HMC exact."""

    mean: Any
    whitener: Whitener
    centring: NonCentring
    modes: Modes | WideModes | None = None

    def point(self, whitened: tf.Tensor) -> tf.Tensor:
        by, (local, cluster, shared) = self.whitener, self._columns(whitened)
        shared = _product(by.shared[None], shared)
        local = _product(by.local, local) + _product(by.border, shared)
        if by.cluster.shape[1]:
            cluster = _product(by.cluster, cluster) + _product(by.cluster_border, shared)
            local += _product(by.link, tf.gather(cluster, by.cluster_of))
        return self.mean + _rows([local, cluster, shared], whitened)

    def terms(self, graphs: Graphs, whitened: tf.Tensor, data: Tensors) -> Terms:
        """Of one point, or of one for each chain."""
        found = graphs.parts(self.point(whitened), self.centring, data)
        by, (local, cluster, shared) = self.whitener, self._columns(found.gradient)
        shared += _pulled(by.border, local, is_summed=True)
        if by.cluster.shape[1]:
            cluster += tf.math.unsorted_segment_sum(_pulled(by.link, local), by.cluster_of, cluster.shape[0])
            shared += _pulled(by.cluster_border, cluster, is_summed=True)
            cluster = _pulled(by.cluster, cluster)
        parts = [_pulled(by.local, local), cluster, _pulled(by.shared[None], shared)]
        return found._replace(gradient=_rows(parts, whitened))

    def density(self, graphs: Graphs, whitened: tf.Tensor, data: Tensors) -> Density:
        return self.terms(graphs, whitened, data).total()

    def _columns(self, rows: tf.Tensor) -> list[tf.Tensor]:
        """[blocks, width, chains], and likewise for the clusters and for the shared variables, as one block."""
        shapes = self.whitener.local.shape[:2], self.whitener.cluster.shape[:2], (1, self.whitener.shared.shape[0])
        columns = tf.transpose(tf.reshape(tf.cast(rows, tf.float32), [-1, rows.shape[-1]]))
        parts = zip(tf.split(columns, [count * width for count, width in shapes]), shapes, strict=True)
        return [tf.reshape(part, [*shape, columns.shape[-1]]) for part, shape in parts]


def _flat(stack: tf.Tensor) -> tf.Tensor:
    return tf.reshape(stack, [stack.shape[0] * stack.shape[1], stack.shape[2]])


def _product(matrices: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
    """`columns` may be one block that all the matrices share."""
    if matrices.shape[-1] <= _NARROW:
        return tf.reduce_sum(matrices[..., None] * columns[:, None], 2)
    if columns.shape[0] == 1:
        return tf.reshape(_flat(matrices) @ columns[0], [*matrices.shape[:2], columns.shape[-1]])
    return matrices @ columns


def _pulled(matrices: tf.Tensor, columns: tf.Tensor, is_summed: bool = False) -> tf.Tensor:
    """As `_product` with the matrices transposed; or the sum of those products over the blocks."""
    if is_summed:
        return tf.matmul(_flat(matrices), _flat(columns), transpose_a=True)[None]
    if matrices.shape[1] <= _NARROW:
        return tf.reduce_sum(matrices[..., None] * columns[:, :, None], 1)
    return tf.matmul(matrices, columns, transpose_a=True)


def _rows(parts: list[tf.Tensor], like: tf.Tensor) -> tf.Tensor:
    columns = tf.concat([_flat(part) for part in parts], 0)
    return tf.cast(tf.reshape(tf.transpose(columns), like.shape), like.dtype)
