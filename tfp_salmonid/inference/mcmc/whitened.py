"""The log density in whitened coordinates, in which the samplers move."""

from collections.abc import Callable
from typing import Any, NamedTuple

from tfp_salmonid.backend import Tensors, tf
from tfp_salmonid.inference.density.layout import NonCentring
from tfp_salmonid.inference.density.target import Graphs, Terms
from tfp_salmonid.inference.linalg.block_arrow import Whitener
from tfp_salmonid.inference.linalg.products import flat, product, transposed_product
from tfp_salmonid.inference.linalg.segmented import Segmented
from tfp_salmonid.inference.mcmc.modes import Modes


class Geometry(NamedTuple):
    """The whitener is float32, which makes it four times faster. Any fixed linear map leaves HMC exact."""

    mean: Any
    whitener: Whitener
    centring: NonCentring
    modes: Modes | None = None
    # This stands for the whitener's `local`, which is then left out.
    segmented: Segmented | None = None

    def point(self, whitened: tf.Tensor) -> tf.Tensor:
        by, (local, cluster, shared) = self.whitener, self._columns(whitened)
        shared = product(by.shared[None], shared)
        local = _through(self.segmented, local) if self.segmented else product(by.local, local)
        local += product(by.border, shared)
        if by.cluster.shape[1]:
            cluster = product(by.cluster, cluster) + product(by.cluster_border, shared)
            local += product(by.link, tf.gather(cluster, by.cluster_of))
        return self.mean + _rows([local, cluster, shared], whitened)

    def terms(self, graphs: Graphs, whitened: tf.Tensor, data: Tensors) -> Terms:
        """Of one point, or of one for each chain."""
        found = graphs.parts(self.point(whitened), self.centring, data)
        by, (local, cluster, shared) = self.whitener, self._columns(found.gradient)
        shared += transposed_product(by.border, local, is_summed=True)
        if by.cluster.shape[1]:
            cluster += tf.math.unsorted_segment_sum(transposed_product(by.link, local), by.cluster_of, cluster.shape[0])
            shared += transposed_product(by.cluster_border, cluster, is_summed=True)
            cluster = transposed_product(by.cluster, cluster)
        local = _back_through(self.segmented, local) if self.segmented else transposed_product(by.local, local)
        parts = [local, cluster, transposed_product(by.shared[None], shared)]
        return found._replace(gradient=_rows(parts, whitened))

    def _columns(self, rows: tf.Tensor) -> list[tf.Tensor]:
        """[blocks, width, chains], and likewise for the clusters and for the shared variables, as one block."""
        shapes = self.whitener.border.shape[:2], self.whitener.cluster.shape[:2], (1, self.whitener.shared.shape[0])
        columns = tf.transpose(tf.reshape(tf.cast(rows, tf.float32), [-1, rows.shape[-1]]))
        parts = zip(tf.split(columns, [count * width for count, width in shapes]), shapes, strict=True)
        return [tf.reshape(part, [*shape, columns.shape[-1]]) for part, shape in parts]


def _through(root: Segmented, columns: tf.Tensor) -> tf.Tensor:
    by_segment = _coupled(product, root, _by_segment(root, columns))
    return tf.gather(_joined(product(flat(root.segments), flat(by_segment)), columns), root.row, axis=1)


def _back_through(root: Segmented, columns: tf.Tensor) -> tf.Tensor:
    by_segment = _by_segment(root, tf.gather(columns, root.order, axis=1))
    by_segment = tf.reshape(transposed_product(flat(root.segments), flat(by_segment)), by_segment.shape)
    return _joined(_coupled(transposed_product, root, by_segment), columns)[:, : columns.shape[1]]


def _by_segment(root: Segmented, columns: tf.Tensor) -> tf.Tensor:
    blocks, count, size, _ = root.segments.shape
    return tf.reshape(
        tf.pad(columns, [[0, 0], [0, count * size - columns.shape[1]], [0, 0]]), [blocks, count, size, -1]
    )


def _coupled(times: Callable[..., tf.Tensor], root: Segmented, by_segment: tf.Tensor) -> tf.Tensor:
    linked, rest = tf.split(by_segment, [root.coupling.shape[1] // by_segment.shape[1], -1], 2)
    return tf.concat([tf.reshape(times(root.coupling, _joined(linked, by_segment)), linked.shape), rest], 2)


def _joined(by_segment: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    return tf.reshape(by_segment, [like.shape[0], -1, like.shape[-1]])


def _rows(parts: list[tf.Tensor], like: tf.Tensor) -> tf.Tensor:
    columns = tf.concat([flat(part) for part in parts], 0)
    return tf.cast(tf.reshape(tf.transpose(columns), like.shape), like.dtype)
