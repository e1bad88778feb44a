"""The flat layout of second-order cones that the Jordan algebra and the merit functions use."""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._indexing import column

# Beyond this many runs of equal sizes, segment sums give the smaller program.
_MOST_RUNS = 3
# Cones up to this size are written out entry by entry, which XLA vectorises across cones.
UNROLLED = 4
_UNROLLED_SUM = 12  # XLA's reductions are slow along a short axis.


class Blocks:
    """A vector cut into consecutive blocks, each a scalar head followed by a tail.

    Vectors have shape (size, ...) and per-block values (count, ...). The first `free` blocks are
    unconstrained scalars.
    """

    def __init__(self, sizes: np.ndarray, free: int):
        self.sizes = sizes
        self.free = free
        self.count = len(sizes)
        self.size = int(sizes.sum())
        self.starts = (np.cumsum(sizes) - sizes).astype(np.int32)
        edges = np.r_[np.flatnonzero(np.diff(sizes, prepend=0)), self.count].tolist()
        self._runs = list(pairwise(edges))
        self._segmented = not 0 < len(self._runs) <= _MOST_RUNS

    @cached_property
    def owner(self) -> np.ndarray:
        """The block of each entry."""
        return np.repeat(np.arange(self.count, dtype=np.int32), self.sizes)

    @cached_property
    def is_head(self) -> np.ndarray:
        return self.starts[self.owner] == np.arange(self.size)

    def where_free(self, free: Array | int, constrained: Array) -> Array:
        """Choose entries or per-block values, on the last axis, by whether they are free."""
        if not self.free:
            return constrained
        return jnp.where(jnp.arange(constrained.shape[-1]) < self.free, free, constrained)

    def heads(self, x: Array) -> Array:
        if self._segmented:
            return x[self.starts]
        return jnp.concatenate([run[:, 0] for run in self._split(x)])

    def tail_dot(self, x: Array, y: Array) -> Array:
        if self._segmented:
            product = jnp.where(column(self.is_head, x), 0, x * y)
            return jax.ops.segment_sum(product, self.owner, self.count, indices_are_sorted=True)
        sums = []
        for a, b in zip(self._split(x), self._split(y), strict=True):
            if 1 < a.shape[1] <= _UNROLLED_SUM:
                sums.append(reduce(jnp.add, (a[:, i] * b[:, i] for i in range(1, a.shape[1]))))
            else:
                sums.append((a[:, 1:] * b[:, 1:]).sum(1))
        return jnp.concatenate(sums)

    def max(self, x: Array) -> Array:
        if self._segmented:
            return jax.ops.segment_max(x, self.owner, self.count, indices_are_sorted=True)
        return jnp.concatenate([run.max(1) for run in self._split(x)])

    def spread(self, values: Array) -> Array:
        """Repeat each block's value over its entries."""
        if self._segmented:
            return values[self.owner]
        return jnp.concatenate(
            [jnp.repeat(values[a:b], int(self.sizes[a]), axis=0) for a, b in self._runs]
        )

    def join(self, heads: Array, *terms: tuple[Array, Array]) -> Array:
        """The vector with these heads whose tails are Σ weight·tail(vector) over the terms."""
        if self._segmented:
            tails = sum(self.spread(weight) * vector for weight, vector in terms)
            return jnp.where(column(self.is_head, heads), self.spread(heads), tails)
        split = [(weight, list(self._split(vector))) for weight, vector in terms]
        pieces = []
        for index, (a, b) in enumerate(self._runs):
            size = int(self.sizes[a])
            cuts = range(1, size + 1) if size <= UNROLLED else (1, size)
            columns = [heads[a:b, None]]
            for start, stop in pairwise(cuts):
                parts = [w[a:b, None] * runs[index][:, start:stop] for w, runs in split]
                empty = jnp.zeros((b - a, stop - start, *heads.shape[1:]), heads.dtype)
                columns.append(reduce(jnp.add, parts) if parts else empty)
            pieces.append(jnp.concatenate(columns, 1).reshape((b - a) * size, *heads.shape[1:]))
        return jnp.concatenate(pieces)

    def _split(self, x: Array) -> Iterator[Array]:
        for a, b in self._runs:
            start, size = int(self.starts[a]), int(self.sizes[a])
            yield x[start : start + (b - a) * size].reshape(b - a, size, *x.shape[1:])
