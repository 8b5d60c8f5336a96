"""TensorFlow and TFP, imported at their first use and without their start-up chatter.

Every other module takes them from here. So a model's file can be read, for `check`, in a fraction of a second.
"""

import contextlib
import functools
import gc
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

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


@functools.cache
def _modules() -> dict[str, Any]:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Otherwise every process takes all of every GPU's memory, even one that fits on the CPU.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    compile_cache.enable()
    with _held_stderr(), _uncollected():
        # In this order TFP does not load its experimental modules and Keras layers.
        import tensorflow_probability  # noqa: I001
        import tensorflow

        modules = {"tf": tensorflow, "tfp": tensorflow_probability, "tfd": tensorflow_probability.distributions}
        # Its first use warns of TensorFloat-32, which `devices` turns off.
        dir(tensorflow_probability.mcmc)
        # This loads the drivers, whose messages are held back, but starts no device.
        tensorflow.config.list_physical_devices()
    # Each model shape is traced once by design; TensorFlow mistakes several shapes for accidental retracing.
    logger = tensorflow.get_logger()
    logger.addFilter(lambda record: record.levelno > logging.WARNING or "retracing" not in record.getMessage())
    return modules


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        # Tools that inspect a module's contents must not set off the import.
        if attribute.startswith("_") and attribute != "__version__":
            raise AttributeError(attribute)
        return getattr(_modules()[self._name], attribute)


if TYPE_CHECKING:
    import tensorflow as tf
    import tensorflow_probability as tfp
    from tensorflow_probability import distributions as tfd
else:
    tf, tfp, tfd = _Deferred("tf"), _Deferred("tfp"), _Deferred("tfd")

CPU = "/device:CPU:0"
Tensors = Mapping[str, Any]
# TensorFlow's own switch is one for all threads, and one of them may be sampling.
IS_UNCOMPILED = ContextVar("is_uncompiled", default=False)

__all__ = ["CPU", "IS_UNCOMPILED", "Tensors", "as_tensors", "compiled", "tf", "tfd", "tfp", "uncompiled"]


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """For a function that is called once, compiling costs more than it saves."""
    before, token = tf.config.functions_run_eagerly(), IS_UNCOMPILED.set(True)
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(before)
        IS_UNCOMPILED.reset(token)


def as_tensors(arrays: Any, dtype: Any = "float64") -> Any:
    """Arrays of real numbers get `dtype`; the others keep theirs."""
    real = tf.as_dtype(dtype).as_numpy_dtype

    def convert(array: Any) -> Any:
        if array is None:
            return None
        array = np.asarray(array)
        return tf.constant(array.astype(real, copy=False) if array.dtype.kind == "f" else array)

    return tf.nest.map_structure(convert, arrays)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile with XLA, once for each shape of the arguments."""
    return tf.function(function, jit_compile=True, autograph=False)
