"""The devices that HMC runs on. Everything else stays on the CPU, because the curvature needs float64."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_salmonid.backend import tf
from tfp_salmonid.errors import InputError

_REMEDIES = {
    "gpu": "Install the CUDA libraries with pip install 'tfp-salmonid[gpu]', and check nvidia-smi",
    "tpu": "On a TPU machine, install tensorflow-tpu as docs/install.md says",
}


def find(wanted: str) -> str:
    """ "cpu", "gpu" or "tpu"."""
    present = [kind for kind in ("gpu", "tpu", "cpu") if count(kind)]
    if wanted not in ("auto", *present):
        raise InputError(
            f"device '{wanted}': TensorFlow sees no {wanted.upper()}. {_REMEDIES[wanted]}; or use --device cpu."
        )
    return present[0] if wanted == "auto" else wanted


def count(kind: str) -> int:
    return len(tf.config.list_logical_devices(kind.upper()))


def memory(kind: str) -> float:
    """The bytes that TensorFlow may use on the smallest device of a kind; infinite if it does not say."""
    from tensorflow.python.client.device_lib import list_local_devices

    limits = [device.memory_limit for device in list_local_devices() if device.device_type == kind.upper()]
    return min((limit for limit in limits if limit > 0), default=np.inf)


@functools.cache
def _strategy(kind: str) -> Any:
    if kind != "tpu":
        return tf.distribute.MirroredStrategy(tf.config.list_logical_devices(kind.upper()))
    resolver = tf.distribute.cluster_resolver.TPUClusterResolver(tpu="local")
    tf.tpu.experimental.initialize_tpu_system(resolver)
    return tf.distribute.TPUStrategy(resolver)


@functools.lru_cache(maxsize=4)
def replicated(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
    """`function(own, *common)` on every device, where `own` is that device's from a list. Results are joined."""
    # By default a GPU multiplies float32 matrices to three digits, and a TPU to two. A log density needs all seven.
    tf.config.experimental.enable_tensor_float_32_execution(False)
    if kind == "gpu":
        # Otherwise XLA chooses among its routines by timing them, so that a seed might not repeat in another process.
        tf.config.experimental.enable_op_determinism()
    strategy = _strategy(kind)
    on_all = tf.function(lambda *arguments: strategy.run(function, arguments), autograph=False)

    def call(owns: list[Any], *common: Any) -> Any:
        own = strategy.experimental_distribute_values_from_function(lambda at: owns[at.replica_id_in_sync_group])
        parts = strategy.experimental_local_results(on_all(own, *common))
        return tf.nest.map_structure(lambda *arrays: np.concatenate(arrays), *parts)

    return call
