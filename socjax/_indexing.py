"""Gathers and reductions along an array's leading axes. Further axes hold columns."""

from collections.abc import Callable
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

Op = Callable[[Array, Array], Array]

_MOST_WIDTHS = 3  # Each width is one more reduction, so a further one must halve the places.
_REDUCTIONS: dict[Op, tuple[Callable[..., Array], float]] = {
    jnp.add: (jnp.sum, 0.0),
    jnp.maximum: (jnp.max, -np.inf),
    jnp.minimum: (jnp.min, np.inf),
}


def take(a: Array | np.ndarray, index: Array | np.ndarray) -> Array:
    """a[index], for indices that are known to be in range."""
    if not len(a):
        return jnp.zeros(np.shape(index) + a.shape[1:], a.dtype)
    return jnp.asarray(a).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stack(*parts: Array) -> Array:
    """The parts one below another, broadcast along any further axes."""
    rest = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    filled = [part for part in parts if len(part)] or parts[:1]
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *rest)) for part in filled])


def side_by_side(*parts: Array) -> Array:
    """The parts along axis 1, broadcast to one shape. One root or quotient then serves them all."""
    return jnp.concatenate(jnp.broadcast_arrays(*parts), 1)


def column(values: np.ndarray, like: Array) -> np.ndarray:
    """One value for each row of `like`, shaped to broadcast against it."""
    return values.reshape(values.shape + (1,) * (like.ndim - 1))


def fold(op: Op, *factors: Array, axis: int = 0) -> Array:
    """Reduce the product of the factors by `jnp.add`, `maximum` or `minimum`. The axis stays."""
    (reduction, neutral), product = _REDUCTIONS[op], reduce(jnp.multiply, factors)
    return reduction(product, axis, keepdims=True, initial=None if product.shape[axis] else neutral)


class Segments:
    """A fixed assignment of entries to segments, which it reduces with no scatter.

    Segments of similar length are padded to one width, and their entries laid out as a table.
    """

    def __init__(self, owner: np.ndarray, count: int):
        lengths = np.bincount(owner, minlength=count)
        entries = np.append(np.argsort(owner, kind="stable"), len(owner))
        starts, widths = np.cumsum(lengths) - lengths, _widths(lengths)
        table_of = np.searchsorted(widths, lengths)
        members = [np.flatnonzero(table_of == index) for index in range(len(widths))]
        tables = []
        for width, own in zip(widths, members, strict=True):
            offset = np.arange(width)[:, None]
            tables.append(entries[np.where(offset < lengths[own], starts[own] + offset, -1)])
        self._tables = [table.astype(np.int32) for table in tables]
        self._back = np.argsort(np.concatenate(members)).astype(np.int32)

    def arrange(self, values: Array) -> list[Array]:
        """The entries in their tables, padded with zeros."""
        padded = stack(values, jnp.zeros((1, *values.shape[1:]), values.dtype))
        return [take(padded, table) for table in self._tables]

    def pick(self, values: Array, index: np.ndarray) -> list[Array]:
        """values[index] in the entries' tables, padded with any of them."""
        picks = (np.append(index, index[:1])[table] for table in self._tables)
        whole = np.arange(len(values))[None]
        return [values[None] if np.array_equal(p, whole) else take(values, p) for p in picks]

    def reduce(self, op: Op, *arranged: list[Array]) -> Array:
        """Reduce the product of arranged factors in each segment."""
        parts = [fold(op, *tables)[0] for tables in zip(*arranged, strict=True)]
        reduced = jnp.concatenate(parts)
        return reduced if (np.diff(self._back) > 0).all() else take(reduced, self._back)


def _widths(lengths: np.ndarray) -> list[int]:
    """A few rising widths, each of which saves more padding than it costs to sort the segments."""
    candidates, counts = np.unique(np.maximum(lengths, 1), return_counts=True)

    def places(widths: list[int]) -> int:
        return int(np.array(widths)[np.searchsorted(widths, candidates)] @ counts)

    widths = [int(candidates.max(initial=1))]
    while len(candidates) > len(widths):
        best = min((sorted({*widths, int(width)}) for width in candidates), key=places)
        sorting = len(lengths) if len(widths) == 1 else 0
        reducing = places(best) / (8 if len(widths) < _MOST_WIDTHS else 1)
        if places(widths) - places(best) <= sorting + reducing:
            break
        widths = best
    return widths
