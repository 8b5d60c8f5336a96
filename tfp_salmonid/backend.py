"""TensorFlow and TFP, imported without their start-up chatter. Every other module takes them from here."""

import contextlib
import gc
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from tfp_salmonid import compile_cache


@contextlib.contextmanager
def _held_stderr() -> Iterator[None]:
    """Some of TensorFlow's C++ logging starts before it reads its own settings. Show it only on failure."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as held, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        saved = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
        except BaseException:
            held.seek(0)
            os.write(saved, held.read())
            raise
        finally:
            os.dup2(saved, 2)
            os.close(saved)


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """TensorFlow's modules make a million objects that never die. Searching them for garbage takes seconds."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()


os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
compile_cache.enable()
with _held_stderr(), _uncollected():
    import tensorflow as tf
    import tensorflow_probability as tfp

    tfd = tfp.distributions
    tf.config.list_logical_devices()
# Each model shape is traced once by design; TensorFlow mistakes several shapes for accidental retracing.
tf.get_logger().addFilter(lambda record: record.levelno > logging.WARNING or "retracing" not in record.getMessage())

CPU = "/device:CPU:0"

__all__ = ["CPU", "bound", "compiled", "tf", "tfd", "tfp", "uncompiled"]


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """For a function that is called once, compiling costs more than it saves."""
    before = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(before)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile with XLA, once for each shape of the arguments."""
    return tf.function(function, jit_compile=True, autograph=False)


def bound(function: Any, examples: tuple, last: Any) -> Callable[..., Any]:
    """A `compiled` function with its last argument fixed, for other arguments of exactly the `examples`' shapes.

    An ordinary call first inspects every array of data, which can take longer than a gradient.
    """
    with tf.device(CPU):
        concrete = function.get_concrete_function(*examples, last)
    fixed = [*tf.nest.flatten(last), *concrete.captured_inputs]
    return lambda *arguments: concrete.inference_fn.call_flat(*tf.nest.flatten(arguments), *fixed)
