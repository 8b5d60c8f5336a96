"""The log density in whitened coordinates, in which both samplers move."""

from typing import Any, NamedTuple

from tfp_salmonid.backend import tf
from tfp_salmonid.inference.block_arrow import Whitener
from tfp_salmonid.inference.layout import Warp
from tfp_salmonid.inference.target import Density, Graphs, Tensors

# Draws made by one compiled call. Progress is reported, and the step size tuned, between calls.
CHUNK = 10


class Geometry(NamedTuple):
    """The whitener is float32, which makes it four times faster. Any fixed linear map leaves HMC exact."""

    mean: Any
    whitener: Whitener
    warp: Warp

    def point(self, whitened: tf.Tensor) -> tf.Tensor:
        whitener = self.whitener
        blocks, width, size = whitener.coupling.shape
        local, shared = tf.split(tf.cast(whitened, tf.float32), [blocks * width, size])
        shared = tf.linalg.matvec(whitener.shared, shared)
        local = tf.linalg.matvec(whitener.local, tf.reshape(local, [blocks, width]))
        local += tf.linalg.matvec(whitener.coupling, shared)
        return self.mean + tf.cast(tf.concat([tf.reshape(local, [-1]), shared], 0), whitened.dtype)

    def density(self, graphs: Graphs, whitened: tf.Tensor, data: Tensors) -> Density:
        found, whitener = graphs.density(self.point(whitened), self.warp, data), self.whitener
        blocks, width, size = whitener.coupling.shape
        local, shared = tf.split(tf.cast(found.gradient, tf.float32), [blocks * width, size])
        shared += tf.linalg.matvec(tf.reshape(whitener.coupling, [blocks * width, size]), local, transpose_a=True)
        local = tf.linalg.matvec(whitener.local, tf.reshape(local, [blocks, width]), transpose_a=True)
        shared = tf.linalg.matvec(whitener.shared, shared, transpose_a=True)
        return found._replace(gradient=tf.cast(tf.concat([tf.reshape(local, [-1]), shared], 0), whitened.dtype))
