"""A test that a symmetric matrix is positive semidefinite."""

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

_SMALL = 32  # Up to this size, a dense factorisation beats a sparse one.
# Published matrices are often rounded to a few digits, which leaves them slightly indefinite.
_ALLOWANCE = 1e-4


def is_semidefinite(matrix: Matrix, solver: NewtonSolver, allowance: float = _ALLOWANCE) -> Array:
    """Whether the matrix, scaled to a unit diagonal, has no eigenvalue below −allowance."""
    matrix = Patterned.of(matrix) if isinstance(matrix, Patterned) else matrix
    # A diagonal entry may be rounding noise, but a large entry in another row does not make it so.
    beside = jnp.maximum(matrix.row_max(), jnp.minimum(positive_or(largest(matrix.data), 1), 1))
    noise = max(tolerances.noise(beside), 4 * epsilon(beside) / _ALLOWANCE) * beside
    factors = lax.rsqrt(jnp.maximum(jnp.abs(matrix.diagonal()), noise))
    unit = matrix.scaled(factors, factors)
    if isinstance(solver, krylov.GMRES) and not isinstance(unit, Dense):
        return krylov.is_definite(unit, allowance)
    if isinstance(solver, HostSparse) and isinstance(unit, Triplets):
        return callbacks.is_definite(unit, allowance)
    size = unit.shape[0]
    if isinstance(unit, Patterned):
        diagonal, pattern = unit.diagonal() + allowance, unit.pattern
        upper = np.flatnonzero(pattern.rows < pattern.cols).astype(np.int32)
        if not len(upper):
            return (diagonal > 0).all()
        if size > _SMALL and len(upper) <= size**2 / 8:
            return (diagonal > 0).all() & _has_positive_pivots(
                pattern, take(unit.data, upper), diagonal
            )
    return all_finite(
        lapack.cholesky(unit.to_dense() + allowance * jnp.eye(size, dtype=beside.dtype))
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
