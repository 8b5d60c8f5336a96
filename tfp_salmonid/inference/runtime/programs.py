"""Compiled functions whose traces are kept, so that a later process need not trace them again.

A trace is a library of TensorFlow's function definitions, which is data: reading one runs no Python. A SavedModel holds
the same, but rebuilds every operation in Python as it loads, and that takes as long as tracing.
"""

import contextlib
import ctypes
import functools
import hashlib
import json
import os
import sys
import threading
import uuid
from collections.abc import Callable
from importlib import resources
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from tfp_salmonid import compile_cache
from tfp_salmonid.backend import CPU, compiled, tf

_PACKAGE = __name__.partition(".")[0]
_BACKEND_OPTIONS = (
    # XLA's older generator of loops compiles in half the time.
    "xla_cpu_disable_new_fusion_emitters=true",
    # A scan whose step reads fewer bytes becomes one piece of code. Otherwise each step copies all earlier results.
    "xla_cpu_small_while_loop_byte_threshold=1000000",
)
# XLA hands sums to YNNPACK, which is many times slower along short axes. TensorFlow 2.20 has no such flag.
_NO_LIBRARY_SUMS = "--xla_cpu_experimental_ynn_fusion_type="


class _Trace(NamedTuple):
    """`outputs` has the structure of the results, with True for each tensor."""

    name: bytes
    outputs: Any
    captured: list[Any]


class Program:
    """`function`, compiled by XLA once for each shape of its arguments, which are all tensors.

    Its graph depends on nothing but those shapes, the model `joint` and the `settings`. Called eagerly, it runs on the
    CPU. Within another function it is traced as a part of that.
    """

    def __init__(self, function: Callable[..., Any], joint: object, *settings: object) -> None:
        _configure_xla()
        self.uncompiled, self.function = function, compiled(function)
        # Nothing tells us when the code of a user's model has changed, so only ours is kept.
        self._is_kept = type(joint).__module__.startswith(f"{_PACKAGE}.")
        self._identity = repr((function.__module__, function.__qualname__, joint, settings))
        self._traces: dict[str, _Trace] = {}
        self._tracing = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        if not tf.executing_eagerly() or tf.config.functions_run_eagerly():
            return self.function(*arguments)
        return self.bound(arguments[:1], *arguments[1:])(arguments[0])

    def bound(self, examples: tuple, *fixed: Any) -> Callable[..., Any]:
        """With its last arguments fixed, for first ones of exactly the `examples`' shapes.

        An ordinary call first inspects every array of data, which can take longer than a gradient.
        """
        from tensorflow.python.eager import context

        arguments = (*examples, *fixed)
        signature = json.dumps(_described(arguments, lambda part: f"{part.dtype.name}{part.shape}"), sort_keys=True)
        with self._tracing:
            if is_new := signature not in self._traces:
                self._traces[signature] = self._trace(signature, arguments)
        name, outputs, captured = self._traces[signature]
        rest, is_tensor = _tensors(fixed) + captured, tf.nest.flatten(outputs)

        def call(*first: Any) -> Any:
            nonlocal is_new
            with tf.device(CPU):
                found = iter(context.context().call_function(name, _tensors(first) + rest, is_tensor.count(True)))
            if is_new:
                is_new = False
                _return_freed_memory()
            return tf.nest.pack_sequence_as(outputs, [part and next(found) for part in is_tensor])

        return call

    def _trace(self, signature: str, arguments: tuple) -> _Trace:
        from tensorflow.core.framework.function_pb2 import FunctionDefLibrary
        from tensorflow.python.eager import context

        text = repr((_code(), self._identity, signature)) if self._is_kept else uuid.uuid4().hex
        key, captured = hashlib.sha256(text.encode()).hexdigest()[:32], []
        if self._is_kept and (saved := compile_cache.read_trace(key)):
            outputs, _, definitions = saved.partition(b"\n")
            library = FunctionDefLibrary.FromString(definitions)
        else:
            with tf.device(CPU):
                concrete = compiled(self.uncompiled).get_concrete_function(*arguments)
            library, captured = _library(concrete, f"salmonid_{key}"), concrete.captured_inputs
            outputs = json.dumps(_described(concrete.structured_outputs, lambda _: True)).encode()
            if self._is_kept and not captured:
                compile_cache.write_trace(key, outputs + b"\n" + library.SerializeToString())
        for definition in library.function:
            if not context.context().has_function(definition.signature.name):
                context.context().add_function_def(definition)
        return _Trace(library.function[-1].signature.name.encode(), _rebuilt(json.loads(outputs)), captured)


def _return_freed_memory() -> None:
    """Compiling takes up to a gigabyte, which glibc then keeps for the compiler's threads alone."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _configure_xla() -> None:
    """XLA reads its flags once, when it first compiles. The user's come last, and so prevail.

    They are then put back, since another XLA might not know ours.
    """
    flags, ours = os.environ.get("XLA_FLAGS"), ["--xla_backend_extra_options=" + ",".join(_BACKEND_OPTIONS)]
    ours += [] if tf.__version__.startswith("2.20.") else [_NO_LIBRARY_SUMS]
    os.environ["XLA_FLAGS"] = " ".join([*ours, flags or ""]).strip()
    try:
        with tf.init_scope(), tf.device(CPU):
            compiled(tf.negative).get_concrete_function(tf.ones([]))(tf.ones([]))
    finally:
        os.environ.pop("XLA_FLAGS") if flags is None else os.environ.update(XLA_FLAGS=flags)


@functools.cache
def _code() -> str:
    """All that a trace of one of the package's models depends on."""
    versions = tf.__version__, *map(version, ("tensorflow-probability", "numpy", "scipy"))
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(str(resources.files("tfp_salmonid"))).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _library(concrete: Any, prefix: str) -> Any:
    """The function last, after those that it calls. All are renamed, since TensorFlow's own names recur."""
    library = concrete.graph.as_graph_def().library
    library.function.append(concrete.function_def)
    names = {definition.signature.name: f"{prefix}_{number}" for number, definition in enumerate(library.function)}
    for definition in library.function:
        definition.signature.name = names[definition.signature.name]
        for node in definition.node_def:
            node.op = names.get(node.op, node.op)
            for value in node.attr.values():
                for called in [value.func] if value.HasField("func") else value.list.func:
                    called.name = names[called.name]
    return library


def _tensors(structure: Any) -> list[Any]:
    return [part for part in tf.nest.flatten(structure) if part is not None]


def _described(structure: Any, leaf: Callable[[Any], Any]) -> Any:
    """As JSON: a tuple is a list that starts with its class."""
    if isinstance(structure, dict):
        return {key: _described(part, leaf) for key, part in structure.items()}
    if isinstance(structure, tuple | list):
        kind = type(structure)
        return [kind.__module__, kind.__name__, *(_described(part, leaf) for part in structure)]
    return None if structure is None else leaf(structure)


def _rebuilt(described: Any) -> Any:
    if isinstance(described, dict):
        return {key: _rebuilt(part) for key, part in described.items()}
    if not isinstance(described, list):
        return described
    module, name, *parts = described
    kind = getattr(sys.modules[module], name)
    return kind._make(map(_rebuilt, parts)) if hasattr(kind, "_fields") else tuple(map(_rebuilt, parts))
