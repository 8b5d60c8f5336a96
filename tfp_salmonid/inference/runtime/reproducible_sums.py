"""Sums by segment that are the same in any order, so that a GPU may add at full speed and a seed still repeats.

Every lookup in a table has such a sum as its gradient. XLA makes one of floats repeat by sorting its terms, or in older
releases by adding them singly. Whole numbers need neither.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from tfp_salmonid.backend import tf

# A segment's largest term is this whole number, which leaves room in 64 bits for 33 million terms.
_LARGEST, _TINY = 2.0**38, 1e-30


def segment_sum(terms: tf.Tensor, segments: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """Each segment has its own scale, so that a term that has diverged spoils no other."""

    @tf.custom_gradient
    def summed(terms: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        # XLA's maximum may pass over a NaN.
        sizes = tf.where(tf.math.is_nan(terms), tf.constant(math.inf, terms.dtype), tf.abs(terms))
        scale = tf.maximum(tf.math.unsorted_segment_max(sizes, segments, count), _TINY)
        whole = tf.cast(terms / tf.gather(scale, segments) * _LARGEST, tf.int64)
        total = tf.cast(tf.math.unsorted_segment_sum(whole, segments, count), terms.dtype) / _LARGEST * scale
        return total, lambda upstream: tf.gather(upstream, segments)

    return summed(terms)


@contextlib.contextmanager
def reproducible_sums() -> Iterator[None]:
    """In what this thread traces meanwhile, `segment_sum` stands for TensorFlow's own, in gradients too."""
    from tensorflow.python.framework import op_callbacks

    def replaced(kind: str, inputs: Sequence[tf.Tensor], *_: Any, graph: Any = None, **__: Any) -> list | None:
        is_ours = graph is not None and kind == "UnsortedSegmentSum" and inputs[0].dtype.is_floating
        return [segment_sum(*inputs)] if is_ours else None

    op_callbacks.add_op_callback(replaced)
    try:
        yield
    finally:
        op_callbacks.remove_op_callback(replaced)
