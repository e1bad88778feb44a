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
    if isinstance(matrix, Dense) and matrix.shape[0] > _SMALL:
        # One at a time, so that it stays in the cache.
        alone = Chunking.of(matrix.data.size, vectorised=False)
        return opaque_call(_is_triangle, lax.stop_gradient(matrix), chunking=alone)
    return _is_triangle(matrix)


def _is_triangle(matrix: Matrix) -> Array:
    factors = lax.rsqrt(positive_or(jnp.abs(matrix.diagonal()), 1))
    unit = matrix.scaled(factors, factors)
    if isinstance(unit, Dense):
        rows, cols = (lax.broadcasted_iota(jnp.int32, unit.shape, axis) for axis in (0, 1))
    else:
        rows, cols = (unit := Triplets.of(unit)).rows, unit.cols
    sides = (jnp.where(side, jnp.abs(unit.data), 0) for side in (rows < cols, rows > cols))
    upper, lower = (side.max(0, initial=0).max() for side in sides)
    return (jnp.minimum(upper, lower) == 0) & (upper + lower > PRINTED)


def rounding_allowance(matrix: Matrix) -> Array:
    """How indefinite a unit diagonal's matrix may be from being computed, in float32 if it was."""
    data = matrix.data
    # Rounded data fills the digits of a float32, and exact data such as integers does not.
    fits, loosely = ((data == lax.reduce_precision(data, 8, bits)).all() for bits in (23, 20))
    single = fits & ~loosely
    eps = jnp.where(single, float(np.finfo(np.float32).eps), epsilon(data)).astype(data.dtype)
    return jnp.minimum(4 * matrix.shape[0] * eps, PRINTED)


def margins(matrix: Matrix, allowance: Scalar) -> Array:
    """This share of the diagonal, and what rounding may leave in place of a 0 there."""
    # A large entry in another row does not make a small one noise.
    beside = jnp.maximum(matrix.row_max(), jnp.minimum(positive_or(largest(matrix.data), 1), 1))
    share = allowance * jnp.abs(matrix.diagonal())
    return jnp.maximum(share, tolerances.null_size(beside) * beside)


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
            positive = (diagonal > 0).all()
            return positive & _has_positive_pivots(pattern, take(unit.data, upper), diagonal)
    shifted = unit.to_dense() + shift * jnp.eye(size, dtype=unit.data.dtype)
    return all_finite(lapack.cholesky(shifted))


def _has_positive_pivots(pattern: Pattern, triangle: Array, diagonal: Array) -> Array:
    def test(triangle: Array, diagonal: Array) -> Array:
        return jnp.isfinite(_plan(pattern).factor(triangle, diagonal, wrong="nan").sum())

    chunking = Chunking.of(20 * len(pattern), vectorised=True)
    return opaque_call(test, triangle, diagonal, chunking=chunking)


@lru_cache(maxsize=32)
def _plan(pattern: Pattern) -> LDL:
    upper, size = pattern.rows < pattern.cols, pattern.shape[0]
    rows, cols, ones = pattern.rows[upper], pattern.cols[upper], np.ones(size, int)
    elimination = eliminate(size, rows, cols, ones, np.inf)
    assert elimination is not None
    return LDL(rows, cols, ones, size, elimination)
