"""A test that a symmetric matrix is positive semidefinite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse as sp
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from socjax._linalg import lapack
from socjax._linalg.operators import Matrix, Sparse
from socjax._numerics import all_finite, dot, epsilon, largest, norm, positive_or

# Published matrices are often rounded to a few digits, which leaves them slightly indefinite.
_ALLOWANCE = 1e-4
_POWER_STEPS = 100


def is_semidefinite(matrix: Matrix, route: str) -> Array:
    """Whether the matrix, scaled to a unit diagonal, has no eigenvalue below −1e-4."""
    diagonal, peak = matrix.diagonal(), positive_or(largest(matrix.data), 1)
    factors = lax.rsqrt(jnp.maximum(jnp.abs(diagonal), epsilon(diagonal) ** 0.5 * peak))
    unit = matrix.scaled(factors, factors)
    if route == "dense":
        shifted = unit.to_dense() + _ALLOWANCE * jnp.eye(len(diagonal), dtype=diagonal.dtype)
        return all_finite(lapack.cholesky(shifted))
    if route == "sparse":
        unit = Sparse.of(unit)
        verdict = jax.ShapeDtypeStruct((), bool)
        call = buffer_callback(_has_positive_pivots, verdict, vmap_method="sequential")
        return call(unit.rows, unit.cols, unit.data, diagonal)
    return (unit.diagonal() >= -_ALLOWANCE).all() & (_lowest_quotient(unit) >= -_ALLOWANCE)


def _has_positive_pivots(_: Any, out: Any, *buffers: Any) -> None:
    rows, cols, values, diagonal = map(np.asarray, buffers)
    size, upper = len(diagonal), rows <= cols
    everything = np.arange(size)
    positions = np.r_[rows[upper], everything], np.r_[cols[upper], everything]
    triangle = sp.csc_array((np.r_[values[upper], np.full(size, _ALLOWANCE)], positions))
    try:
        np.asarray(out)[...] = (qdldl.Solver(triangle, upper=True).factors()[1] > 0).all()
    except (RuntimeError, ValueError):
        np.asarray(out)[...] = False


def _lowest_quotient(matrix: Matrix) -> Array:
    """An upper bound on the lowest eigenvalue, by the power method: all that products can give."""
    start = jnp.sin(jnp.arange(1, matrix.shape[0] + 1, dtype=matrix.data.dtype) ** 2)

    def power(shift: Array) -> Array:
        def step(_: int, v: Array) -> Array:
            image = matrix @ v - shift * v
            return image / positive_or(norm(image), 1)

        v = lax.fori_loop(0, _POWER_STEPS, step, start)
        return dot(v, matrix @ v)

    dominant = power(jnp.zeros((), start.dtype))
    return jnp.minimum(dominant, power(dominant))
