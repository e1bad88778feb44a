"""Sparsity patterns that are known while tracing, and the public matrix that has one."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import scipy.sparse as sp

from socjax._indexing import Segments
from socjax._types import Numbers


class Pattern:
    """The positions of a matrix's stored values. It is hashable, so it can be static."""

    def __init__(self, rows: Numbers, cols: Numbers, shape: tuple[int, ...]):
        self.rows, self.cols = (np.array(index, np.int32) for index in (rows, cols))
        self.rows.flags.writeable = self.cols.flags.writeable = False
        self.shape = shape
        self._hash = hash((shape, self.rows.tobytes(), self.cols.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Pattern)
            and (self._hash, self.shape) == (other._hash, other.shape)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.cols, other.cols)
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Pattern({len(self)} entries of {self.shape})"

    @classmethod
    def full(cls, shape: tuple[int, ...]) -> "Pattern":
        rows, cols = np.indices(shape).reshape(2, shape[0] * shape[1])
        return cls(rows, cols, shape)

    @classmethod
    def of_nonzeros(cls, matrix: np.ndarray | sp.sparray) -> "Pattern":
        rows, cols = matrix.nonzero()
        return cls(rows, cols, matrix.shape)

    @cached_property
    def T(self) -> "Pattern":
        transposed = Pattern(self.cols, self.rows, self.shape[::-1])
        transposed.__dict__["T"] = self
        return transposed

    @cached_property
    def by_row(self) -> Segments:
        return Segments(self.rows, self.shape[0])

    @cached_property
    def merged(self) -> tuple["Pattern", Segments | None]:
        """The pattern without repeated positions, and which entries add up to each, if any do."""
        keys = self.rows.astype(np.int64) * self.shape[1] + self.cols
        distinct, owner = np.unique(keys, return_inverse=True)
        if len(distinct) == len(keys):
            return self, None
        return Pattern(*np.divmod(distinct, self.shape[1]), self.shape), Segments(
            owner, len(distinct)
        )


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SparseMatrix:
    """The matrix with `values[k]` at (`rows[k]`, `columns[k]`). Repeated positions add up.

    It is a pytree whose only leaf is `values`, which may be batched and differentiated. The
    positions are static: they are analysed once, and `jit` compiles once for each set of them.
    """

    values: Numbers
    _pattern: Pattern

    def __init__(self, values: Numbers, rows: Numbers, columns: Numbers, shape: Sequence[int]):
        try:
            height, width = map(operator.index, shape)
        except (TypeError, ValueError):
            raise TypeError(f"shape must be two integers; got {shape!r}") from None
        if min(height, width) < 0:
            raise ValueError(f"shape must not be negative; got {shape!r}")
        rows, columns = _indices("rows", rows, height), _indices("columns", columns, width)
        if not isinstance(values, jax.Array):
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
            values = jax.numpy.asarray(values) if traced else np.asarray(values)
        if values.dtype.kind in "OSUMm":
            raise TypeError(f"values must hold numbers; got dtype {values.dtype}")
        if values.shape[-1:] != rows.shape or columns.shape != rows.shape:
            raise ValueError(
                "values, rows and columns must have one entry for each stored position; got "
                f"shapes {values.shape}, {rows.shape} and {columns.shape}"
            )
        self.__dict__.update(values=values, _pattern=Pattern(rows, columns, (height, width)))

    @property
    def rows(self) -> np.ndarray:
        return self._pattern.rows

    @property
    def columns(self) -> np.ndarray:
        return self._pattern.cols

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one matrix, whether or not `values` is batched."""
        return self._pattern.shape

    def __repr__(self) -> str:
        return f"SparseMatrix({len(self._pattern)} entries of {self.shape}, values={self.values!r})"


def with_pattern(pattern: Pattern, values: Numbers) -> SparseMatrix:
    """A matrix from parts that need no checks."""
    matrix = object.__new__(SparseMatrix)
    matrix.__dict__.update(values=values, _pattern=pattern)
    return matrix


def _indices(name: str, value: Numbers, size: int) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"{name} must be known while tracing: compute it with NumPy, or use a BCOO instead"
        )
    index = np.asarray(value)
    if index.size and index.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers; got dtype {index.dtype}")
    if index.ndim != 1:
        raise ValueError(f"{name} must be a vector; got shape {index.shape}")
    if index.size and not 0 <= index.min() <= index.max() < size:
        raise ValueError(f"{name} must lie in range({size}); got {index.min()} to {index.max()}")
    return index


jax.tree_util.register_pytree_with_keys(
    SparseMatrix,
    lambda matrix: ([(jax.tree_util.GetAttrKey("values"), matrix.values)], matrix._pattern),
    lambda pattern, leaves: with_pattern(pattern, *leaves),
)
