"""Matrices stored densely, in a fixed pattern or as traced triplets, or known by their products."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._indexing import Op, fold, take
from socjax._jax.pytrees import STATIC, register
from socjax._linalg.pattern import Pattern
from socjax._numerics import matmul


@dataclass(frozen=True)
class Stored:
    data: Array

    def reduce(self, op: Op, x: Array) -> Array:
        """For each row, the sum or the maximum of its entries times those of x."""
        raise NotImplementedError

    def __matmul__(self, x: Array) -> Array:
        return self.reduce(jnp.add, x)

    def map(self, fn: Callable[[Array], Array]) -> Self:
        """The matrix with fn of each value; fn(0) must be 0."""
        return replace(self, data=fn(self.data))

    def ready(self) -> Self:
        """The same matrix, prepared for many products."""
        return self

    @property
    def is_diagonal(self) -> bool:
        """Whether that is known while tracing."""
        return False

    def row_max(self) -> Array:
        ones = jnp.ones(self.shape[1], self.data.dtype)  # type: ignore[attr-defined]
        return jnp.maximum(self.map(jnp.abs).reduce(jnp.maximum, ones), 0)

    def col_max(self) -> Array:
        return self.T.row_max()  # type: ignore[attr-defined]


@register
@dataclass(frozen=True)
class Dense(Stored):
    flipped: bool = field(default=False, metadata=STATIC)  # by `T`, so not in memory

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def T(self) -> "Dense":
        return Dense(self.data.swapaxes(0, 1), not self.flipped)

    def reduce(self, op: Op, x: Array) -> Array:
        if op is not jnp.add:
            return fold(op, self.data, x[None], axis=1)[:, 0]
        # XLA would copy a transposed matrix before each product.
        return matmul(x, self.data.T) if self.flipped else matmul(self.data, x)

    def scaled(self, row: Array, col: Array) -> "Dense":
        return Dense(row[:, None] * self.data * col[None])

    def diagonal(self) -> Array:
        index = np.arange(len(self.data), dtype=np.int32) * (len(self.data) + 1)
        return take(self.data.ravel(), index)

    def to_dense(self) -> Array:
        return self.data


@register
@dataclass(frozen=True)
class Patterned(Stored):
    """Values at positions that are known while tracing, so that products need no scatter."""

    pattern: Pattern = field(metadata=STATIC)
    arranged: tuple[list[Array], list[Array]] | None = None  # by rows and by columns

    @classmethod
    def of(cls, matrix: "Dense | Patterned") -> "Patterned":
        """The matrix with no position repeated."""
        if isinstance(matrix, Dense):
            return cls(matrix.data.ravel(), Pattern.full(matrix.shape))
        pattern, repeats = matrix.pattern.merged
        if repeats is None:
            return matrix
        return cls(repeats.reduce(jnp.add, repeats.arrange(matrix.data)), pattern)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    @property
    def T(self) -> "Patterned":
        return Patterned(self.data, self.pattern.T, self.arranged and self.arranged[::-1])

    @property
    def is_diagonal(self) -> bool:
        return bool((self.pattern.rows == self.pattern.cols).all())

    def map(self, fn: Callable[[Array], Array]) -> "Patterned":
        return jax.tree.map(fn, self)

    def ready(self) -> "Patterned":
        by_row, by_col = (p.by_row.arrange(self.data) for p in (self.pattern, self.pattern.T))
        return replace(self, arranged=(by_row, by_col))

    def reduce(self, op: Op, x: Array) -> Array:
        rows, cols = self.pattern.by_row, self.pattern.cols
        if not len(cols):
            return jnp.zeros(self.shape[0], x.dtype)
        values = self.arranged[0] if self.arranged else rows.arrange(self.data)
        return rows.reduce(op, values, rows.pick(x, cols))

    def scaled(self, row: Array, col: Array) -> "Patterned":
        pattern = self.pattern
        return Patterned(take(row, pattern.rows) * self.data * take(col, pattern.cols), pattern)

    def diagonal(self) -> Array:
        merged = Patterned.of(self)
        rows, cols = merged.pattern.rows, merged.pattern.cols
        index = np.full(self.shape[0], len(rows), np.int32)
        index[rows[rows == cols]] = np.flatnonzero(rows == cols)
        return take(jnp.pad(merged.data, (0, 1)), index)

    def to_dense(self) -> Array:
        return Triplets.of(self).to_dense()


@register
@dataclass(frozen=True)
class Triplets(Stored):
    """Values at positions that are data, in any order; repeated positions add up."""

    rows: Array
    cols: Array
    shape: tuple[int, ...] = field(metadata=STATIC)

    @classmethod
    def of(cls, matrix: "Matrix") -> "Triplets":
        if isinstance(matrix, Triplets):
            return matrix
        if isinstance(matrix, Patterned):
            rows, cols = jnp.asarray(matrix.pattern.rows), jnp.asarray(matrix.pattern.cols)
            return cls(matrix.data, rows, cols, matrix.shape)
        values = matrix.data.ravel()
        rows, cols = jnp.indices(matrix.shape, jnp.int32).reshape(2, len(values))
        return cls(values, rows, cols, matrix.shape)

    @classmethod
    def assemble(cls, shape: tuple[int, ...], *parts: tuple["Triplets", int, int]) -> "Triplets":
        """The sum of matrices, each placed at a row and column offset."""
        return cls(
            jnp.concatenate([part.data for part, _, _ in parts]),
            jnp.concatenate([part.rows + row for part, row, _ in parts]),
            jnp.concatenate([part.cols + col for part, _, col in parts]),
            shape,
        )

    @property
    def T(self) -> "Triplets":
        return Triplets(self.data, self.cols, self.rows, self.shape[::-1])

    def reduce(self, op: Op, x: Array) -> Array:
        return self._by_row(self.data * take(x, self.cols), op)

    def scaled(self, row: Array, col: Array) -> "Triplets":
        factors = take(row, self.rows), take(col, self.cols)
        return replace(self, data=factors[0] * self.data * factors[1])

    def diagonal(self) -> Array:
        return self._by_row(jnp.where(self.rows == self.cols, self.data, 0), jnp.add)

    def to_dense(self) -> Array:
        zeros = jnp.zeros(self.shape, self.data.dtype)
        return zeros.at[self.rows, self.cols].add(self.data)

    def _by_row(self, values: Array, op: Op) -> Array:
        at = jnp.zeros(self.shape[0], values.dtype).at[self.rows]
        options = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return (at.add if op is jnp.add else at.max)(values, **options)  # type: ignore[arg-type]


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


Matrix = Dense | Patterned | Triplets
Unpatterned = Dense | Triplets
Operator = Matrix | Implicit


def assemble(shape: tuple[int, ...], *parts: tuple[Matrix, int, int]) -> Patterned | Triplets:
    """The sum of matrices, each placed at a row and column offset. A known pattern stays known."""
    if any(isinstance(part, Triplets) for part, _, _ in parts):
        return Triplets.assemble(shape, *((Triplets.of(part), i, j) for part, i, j in parts))
    known = [(p, i, j) for p, i, j in parts if not isinstance(p, Triplets)]
    placed = [(Patterned.of(p) if isinstance(p, Dense) else p, i, j) for p, i, j in known]
    rows = np.concatenate([part.pattern.rows + i for part, i, _ in placed])
    cols = np.concatenate([part.pattern.cols + j for part, _, j in placed])
    return Patterned(jnp.concatenate([p.data for p, _, _ in placed]), Pattern(rows, cols, shape))


def symmetric_part(matrix: Matrix) -> Matrix:
    half = matrix.map(lambda values: values / 2)
    if isinstance(half, Dense):
        return Dense(half.data + half.data.T)
    return assemble(matrix.shape, (half, 0, 0), (half.T, 0, 0))
