"""Calling NumPy code from a compiled program."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import Buffer, buffer_callback

from socjax._jax.chunks import SERIAL
from socjax._jax.opaque import opaque_call
from socjax._jax.platform import exporting, per_platform


def on_host(
    fn: Callable[..., np.ndarray],
    result: jax.ShapeDtypeStruct,
    *operands: Array,
    exported: Callable[..., Array],
) -> Array:
    """fn(*operands), one problem at a time. A program that is exported, or lowered for an
    accelerator on a machine with none, cannot call back, and has exported(*operands) instead."""

    def on_arrays(*values: Array | Buffer) -> np.ndarray:
        return fn(*map(np.asarray, values))

    def in_place(_: object, out: Buffer, *buffers: Buffer) -> None:
        np.asarray(out)[...] = on_arrays(*buffers)

    def call(cpu: bool, *operands: Array) -> Array:
        if exporting.get() or (not cpu and jax.default_backend() == "cpu"):
            return exported(*operands)
        # On a CPU, pure_callback would copy its operands on a thread pool, and with one core that
        # deadlocks. Elsewhere the buffers are on the device, and it is what brings them over.
        if cpu:
            return buffer_callback(in_place, result)(*operands)
        return jax.pure_callback(on_arrays, result, *operands)

    return opaque_call(lambda *own: per_platform(call, result, *own), *operands, chunking=SERIAL)
