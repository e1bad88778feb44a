"""Sums, maxima and small products, spelled so that XLA fuses them and vectorises across lanes.

On a CPU, XLA hands the reductions that it recognises to a library. That cannot fuse them, takes
four times as long across lanes, and may not be called from a native loop.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._jax import fusion
from socjax._jax.jaxprs import Equation

_UNROLLED = 32  # XLA unrolls a reduction of up to this length.
_MOST_ENTRIES = 2**22  # The library and its threads are faster on more.
# The multiply-adds of one problem's product up to which a library call costs more than it saves:
# for a vector with no lanes, for a matrix or with lanes in one factor, and with lanes in both.
_MOST_WORK = 400, 4_000, 100_000

_PLAIN: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lambda a, b: lax.sub(a, lax.neg(b)),
    "reduce_max": lambda a, b: lax.select(lax.gt(a, b) | lax.ne(a, a), a, b),
    "reduce_min": lambda a, b: lax.select(lax.lt(a, b) | lax.ne(a, a), a, b),
    "reduce_or": lambda a, b: lax.select(a, a, b),
    "reduce_and": lambda a, b: lax.select(a, b, a),
}
_SWAPPED = {name: lambda a, b, op=op: op(b, a) for name, op in _PLAIN.items()}
_NEUTRAL = dict(zip(_PLAIN, (0, -np.inf, np.inf, False, True), strict=True))
NAMES = frozenset(_PLAIN)
_NUMBERS = "float32", "float64", "int32", "int64"


def reduce(name: str, a: Array, axes: Sequence[int], cpu: bool) -> Array:
    a = jnp.asarray(a)
    logical = name in ("reduce_or", "reduce_and")
    suits = a.dtype == bool if logical else a.dtype.name in _NUMBERS
    if not (cpu and suits and 0 < a.size <= _MOST_ENTRIES):
        return getattr(lax, name)(a, tuple(axes))
    for axis in sorted(axes, reverse=True):
        a = _along(name, a, axis)
    return a


def _along(name: str, a: Array, axis: int, swapped: bool = False) -> Array:
    """XLA would merge nested reductions again, unless their operands are `swapped`."""
    size = a.shape[axis]
    if size == 1:
        return lax.squeeze(a, (axis,))
    if size <= _UNROLLED:
        neutral = _NEUTRAL[name]
        if a.dtype.kind == "i" and neutral:
            neutral = np.iinfo(a.dtype).max if neutral > 0 else np.iinfo(a.dtype).min
        op = _SWAPPED[name] if swapped else _PLAIN[name]
        return lax.reduce(a, np.array(neutral, a.dtype), op, (axis,))
    most = min(_UNROLLED, size // 4)
    terms = next((k for k in range(most, most // 4, -1) if size % k == 0), most)
    whole = size // terms * terms
    shape = (*a.shape[:axis], terms, size // terms, *a.shape[axis + 1 :])
    grouped = lax.slice_in_dim(a, 0, whole, axis=axis).reshape(shape)
    parts = _along(name, grouped, axis, swapped)
    # Only an innermost loop is vectorised, so long sums are worth a second kernel.
    stores = size > 2 * _UNROLLED and a.dtype != bool
    found = _along(name, fusion.store(parts) if stores else parts, axis, not swapped)
    if whole == size:
        return found
    return _PLAIN[name](found, _along(name, lax.slice_in_dim(a, whole, size, axis=axis), axis))


def product(equation: Equation, operands: Sequence[Array], cpu: bool) -> list[Array] | None:
    """A `dot_general` as a sum of products, unless it is large. Operands may have lanes."""
    avals, result = [atom.aval for atom in equation.invars], equation.outvars[0].aval
    summed, paired = equation.params["dimension_numbers"]
    lengths = [avals[0].shape[axis] for axis in summed[0]]
    lanes = [np.shape(a)[aval.ndim :] for a, aval in zip(operands, avals, strict=True)]
    varying = sum(map(len, lanes))
    most = _MOST_WORK[max(varying, result.ndim > 1)]
    if result.size * math.prod(lengths) > most or not (cpu or varying):
        return None
    uniform = all(aval.dtype == result.dtype for aval in avals)
    if not uniform or result.dtype not in ("float32", "float64"):
        return None

    # The terms have the axes of the result, then those of the sum, then the lanes.
    shape, factors, free = (*result.shape, *lengths, *max(lanes)), [], len(paired[0])
    for a, aval, own_sum, own_pairs in zip(operands, avals, summed, paired, strict=True):
        if not varying and result.ndim > 1 and aval.ndim == 2 and len(own_sum) == 1:
            # Each term is then a whole row, next to each other in memory.
            a = jnp.moveaxis(a, own_sum[0], 0)
            a = jnp.moveaxis(fusion.store(a.ravel()).reshape(a.shape), 0, own_sum[0])
        others = [axis for axis in range(aval.ndim) if axis not in (*own_sum, *own_pairs)]
        order = (*own_pairs, *others, *own_sum, *range(aval.ndim, np.ndim(a)))
        places = (*range(len(own_pairs)), *range(free, free + len(others)))
        places += tuple(range(result.ndim, len(shape)))[: len(order) - len(places)]
        factors.append(lax.broadcast_in_dim(lax.transpose(a, order), shape, places))
        free += len(others)
    axes = range(result.ndim, result.ndim + len(lengths))
    return [reduce("reduce_sum", lax.mul(*factors), axes, cpu)]
