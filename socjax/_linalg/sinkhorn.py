"""Column factors that balance a matrix whatever its units, by Sinkhorn's iteration."""

import jax.numpy as jnp
from jax import Array, lax

from socjax._cones.product import Product
from socjax._linalg.operators import Matrix
from socjax._numerics import dot, epsilon, largest, positive_or

# A sweep moves a factor by about two octaves at most, and ends the iteration if by under a sixth.
_MOST_SWEEPS, _SETTLED = 50, 0.03
# The given units are the better guess at the solution's, unless a column is this far out of them.
_PLAUSIBLE = 8


def column_factors(
    magnitudes: Matrix, rows: Product, columns: Product | None = None, cost: Array | None = None
) -> tuple[Array, Array]:
    """Those under which ∜entry averages 1 in each cone of rows and of columns; and which rows
    couple variables. A bound on one says nothing of its units. `cost` is one more row.

    Unlike Ruiz's, this iteration has a limit that does not depend on the given units; and unlike in
    Curtis and Reid's geometric means, a tiny entry has little say.
    """
    ones = jnp.ones(magnitudes.shape[1], magnitudes.data.dtype)
    total = columns.total if columns else lambda v: v
    A = magnitudes.scaled(1 / positive_or(magnitudes.reduce(jnp.maximum, ones), 1), ones)
    A, dtype = A.map(_fourth_root).ready(), ones.dtype
    ones = ones.astype(A.data.dtype)
    of_rows = A.map(jnp.sign) @ ones
    couples = rows.is_curved | (of_rows > 1)
    of_rows = jnp.where(couples, rows.total(of_rows), 0)
    of_columns = total(A.T.map(jnp.sign) @ couples.astype(ones.dtype))
    if cost is not None:
        cost = jnp.sqrt(jnp.sqrt(cost)).astype(ones.dtype)
        of_columns += jnp.sign(cost)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, col, _ = carry
        sums = total(A.T @ (of_rows / positive_or(rows.total(A @ col), 1)))
        if cost is not None:
            sums += cost * (jnp.sign(cost).sum() / positive_or(dot(cost, col), 1))
        new = jnp.where(sums > 0, of_columns / sums, 1)
        return count + 1, new, largest(new / col - 1) > _SETTLED

    start = jnp.int32(0), ones, jnp.bool_(True)
    col = lax.while_loop(lambda c: (c[0] < _MOST_SWEEPS) & c[2], sweep, start)[1].astype(dtype) ** 4
    return jnp.where(largest(jnp.maximum(col, 1 / col)) > _PLAUSIBLE, col, 1), couples


def _fourth_root(a: Array) -> Array:
    """Of entries up to 1. Single precision is ample, and twice as fast."""
    return jnp.sqrt(jnp.sqrt(jnp.where(a > epsilon(a), a, 0).astype(jnp.float32)))


def row_peaks(magnitudes: Matrix, rows: Product, col: Array) -> Array:
    """The largest entry in each cone of rows, under these column factors."""
    return rows.peak(jnp.maximum(magnitudes.reduce(jnp.maximum, col), 0))
