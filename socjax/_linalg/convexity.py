"""Tests that a matrix is given in full, and is positive semidefinite."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._indexing import take
from socjax._jax import lapack
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._linalg import callbacks, krylov
from socjax._linalg.ldl import LDL
from socjax._linalg.operators import Dense, Matrix, Patterned, Triplets
from socjax._linalg.ordering import eliminate
from socjax._linalg.pattern import Pattern
from socjax._linalg.sparse import HostSparse
from socjax._linalg.system import NewtonSolver
from socjax._numerics import all_finite, epsilon, largest, positive_or
from socjax._types import Flag, Scalar

_SMALL = 32  # Up to this size, a dense factorisation beats a sparse one.
# Published matrices are often rounded to a few digits, which leaves them slightly indefinite.
PRINTED = 1e-4


def is_triangle(matrix: Matrix) -> Flag:
    """Whether only one side of the diagonal has entries, as some solvers store a symmetric matrix.
    An entry as small as a finite difference's does not count."""
    if matrix.is_diagonal:
        return False
    factors = lax.rsqrt(positive_or(jnp.abs(matrix.diagonal()), 1))
    unit = Triplets.of(matrix.scaled(factors, factors))
    sides = jnp.stack([unit.rows < unit.cols, unit.rows > unit.cols])
    upper, lower = jnp.where(sides, jnp.abs(unit.data), 0).max(1, initial=0)
    return (jnp.minimum(upper, lower) == 0) & (upper + lower > PRINTED)


def rounding(matrix: Matrix) -> Array:
    """How indefinite a unit diagonal's matrix may be from being computed, in float32 if it was."""
    data = matrix.data
    single = (data == lax.reduce_precision(data, 8, 23)).all()
    eps = jnp.where(single, float(np.finfo(np.float32).eps), epsilon(data)).astype(data.dtype)
    return jnp.minimum(4 * matrix.shape[0] * eps, PRINTED)


def margins(matrix: Matrix, allowance: Scalar) -> Array:
    """This share of the diagonal, and what rounding may leave in place of a 0 there."""
    # A large entry in another row does not make a small one noise.
    beside = jnp.maximum(matrix.row_max(), jnp.minimum(positive_or(largest(matrix.data), 1), 1))
    return jnp.maximum(
        allowance * jnp.abs(matrix.diagonal()), tolerances.null_size(beside) * beside
    )


def is_semidefinite(matrix: Matrix, solver: NewtonSolver, allowance: Scalar) -> Array:
    """Whether the matrix is definite once its `margins` are added."""
    matrix = Patterned.of(matrix) if isinstance(matrix, Patterned) else matrix
    factors = lax.rsqrt(margins(matrix, allowance))
    return is_definite(matrix.scaled(factors, factors), solver, 1.0)


def is_definite(unit: Matrix, solver: NewtonSolver, shift: float = 0.0) -> Array:
    """Whether unit + shift·I is, for a matrix whose diagonal is even."""
    unit = Patterned.of(unit) if isinstance(unit, Patterned) else unit
    if isinstance(solver, krylov.GMRES) and not isinstance(unit, Dense):
        return krylov.is_definite(unit, shift)
    if isinstance(solver, HostSparse) and isinstance(unit, Triplets):
        return callbacks.is_definite(unit, shift)
    size = unit.shape[0]
    if isinstance(unit, Patterned):
        diagonal, pattern = unit.diagonal() + shift, unit.pattern
        upper = np.flatnonzero(pattern.rows < pattern.cols).astype(np.int32)
        if not len(upper):
            return (diagonal > 0).all()
        if size > _SMALL and len(upper) <= size**2 / 8:
            return (diagonal > 0).all() & _has_positive_pivots(
                pattern, take(unit.data, upper), diagonal
            )
    return all_finite(
        lapack.cholesky(unit.to_dense() + shift * jnp.eye(size, dtype=unit.data.dtype))
    )


def _has_positive_pivots(pattern: Pattern, triangle: Array, diagonal: Array) -> Array:
    def test(triangle: Array, diagonal: Array) -> Array:
        return jnp.isfinite(_plan(pattern).factor(triangle, diagonal, repair=False).sum())

    chunking = Chunking.of(20 * len(pattern), vectorised=True)
    return opaque_call(test, triangle, diagonal, chunking=chunking)


@lru_cache(maxsize=32)
def _plan(pattern: Pattern) -> LDL:
    upper, size = pattern.rows < pattern.cols, pattern.shape[0]
    rows, cols, ones = pattern.rows[upper], pattern.cols[upper], np.ones(size, int)
    elimination = eliminate(size, rows, cols, ones, np.inf)
    assert elimination is not None
    return LDL(rows, cols, ones, size, elimination)
