"""Matrices stored densely, stored as triplets, or known only by their products."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from socjax._numerics import matmul

_FOLD = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    data: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def T(self) -> "Dense":
        return Dense(self.data.T)

    def __matmul__(self, x: Array) -> Array:
        return matmul(self.data, x)

    def scaled(self, row: Array, col: Array) -> "Dense":
        return Dense(row[:, None] * self.data * col)

    def row_max(self) -> Array:
        return jnp.abs(self.data).max(1, initial=0)

    def col_max(self) -> Array:
        # XLA vectorises a maximum of slices, at several times the speed of its own reduction.
        rows = jnp.abs(self.data)
        while len(rows) > 1:
            width = -(-len(rows) // _FOLD)
            starts = [min(start, len(rows) - width) for start in range(0, len(rows), width)]
            rows = reduce(jnp.maximum, (rows[start : start + width] for start in starts))
        return rows.max(0, initial=0)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.data)

    def to_dense(self) -> Array:
        return self.data


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """Triplets in any order; repeated positions add up."""

    data: Array
    rows: Array
    cols: Array
    shape: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: "Matrix") -> "Sparse":
        if isinstance(matrix, Sparse):
            return matrix
        rows, cols = jnp.indices(matrix.shape, jnp.int32).reshape(2, matrix.data.size)
        return cls(matrix.data.ravel(), rows, cols, matrix.shape)

    @classmethod
    def assemble(cls, shape: tuple[int, ...], *parts: tuple["Sparse", int, int]) -> "Sparse":
        """The sum of matrices, each placed at a row and column offset."""
        return cls(
            jnp.concatenate([part.data for part, _, _ in parts]),
            jnp.concatenate([part.rows + row for part, row, _ in parts]),
            jnp.concatenate([part.cols + col for part, _, col in parts]),
            shape,
        )

    @property
    def T(self) -> "Sparse":
        return Sparse(self.data, self.cols, self.rows, self.shape[::-1])

    def __matmul__(self, x: Array) -> Array:
        return self._by_row(self.data * _take(x, self.cols))

    def scaled(self, row: Array, col: Array) -> "Sparse":
        return replace(self, data=_take(row, self.rows) * self.data * _take(col, self.cols))

    def row_max(self) -> Array:
        return jnp.zeros(self.shape[0], self.data.dtype).at[self.rows].max(jnp.abs(self.data))

    def col_max(self) -> Array:
        return self.T.row_max()

    def diagonal(self) -> Array:
        return self._by_row(jnp.where(self.rows == self.cols, self.data, 0))

    def to_dense(self) -> Array:
        return jnp.zeros(self.shape, self.data.dtype).at[self.rows, self.cols].add(self.data)

    def _by_row(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.shape[0], mode="promise_in_bounds")


def _take(x: Array, indices: Array) -> Array:
    if not len(indices):
        return jnp.zeros(0, x.dtype)
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclass(frozen=True)
class Implicit:
    """A square matrix known by its products with vectors that look like `like`."""

    product: Callable[[Array], Array]
    like: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.like.shape * 2

    def __matmul__(self, x: Array) -> Array:
        return self.product(x)

    def scaled(self, row: Array, col: Array) -> "Implicit":
        return Implicit(lambda x: row * self.product(col * x), self.like)

    def to_dense(self) -> Array:
        return jax.vmap(self.product, out_axes=1)(jnp.eye(len(self.like), dtype=self.like.dtype))


Matrix = Dense | Sparse
Operator = Dense | Sparse | Implicit
