"""Dense factorisations that cannot deadlock under vmap.

On a CPU, jaxlib hands a large batch of factorisations to XLA's thread pool and blocks until they
are done. Once every thread of the pool is blocked in such a call, the process hangs. So batches
are cut into calls small enough for jaxlib to run on the calling thread.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._types import Tree

# jaxlib splits a batch of 200,000 flops or more.
_INLINE_WORK = 190_000


def lu(matrix: Array) -> tuple[Array, Array]:
    """The factors, in one matrix, and the order of its rows."""
    factors, pivots = in_groups(lambda a: lax.linalg.lu(a)[:2], matrix)
    return factors, lax.linalg.lu_pivots_to_permutation(pivots, len(matrix))


def solve(matrix: Array, rhs: Array) -> Array:
    """matrix⁻¹·rhs, for a vector or for columns."""
    n, upper = len(matrix), partial(lax.linalg.triangular_solve, left_side=True)

    def side_by_side(table: Array) -> Array:
        """Factoring [A | B] has LAPACK permute and substitute forward too."""
        factors = lax.linalg.lu(table)[0]
        return upper(factors[:, :n], factors[:, n:])

    def square(table: Array) -> Array:
        """A GPU factors a batch at once only if its matrices are square."""
        factors, _, order = lax.linalg.lu(table[:, :n])
        return upper(factors, upper(factors, table[order, n:], lower=True, unit_diagonal=True))

    routine = partial(lax.platform_dependent, cpu=side_by_side, default=square)
    return in_groups(routine, jnp.column_stack([matrix, rhs])).reshape(rhs.shape)


def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN if the matrix is not positive definite."""
    return in_groups(partial(lax.linalg.cholesky, symmetrize_input=False), matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    return in_groups(lambda a: tuple(jnp.linalg.eigh(a)), matrix, effort=16)


def triangular_solve(matrix: Array, rhs: Array, **options: bool) -> Array:
    """Row-major columns are column-major rows, so LAPACK solves for those, from the right."""
    options["transpose_a"] = not options.get("transpose_a", False)

    def solve(matrix: Array, columns: Array) -> Array:
        return lax.linalg.triangular_solve(matrix, columns.T, left_side=False, **options).T

    return in_groups(solve, matrix, rhs[:, None] if rhs.ndim == 1 else rhs).reshape(rhs.shape)


def in_groups(routine: Callable[..., Tree], *operands: Array, effort: int = 1) -> Tree:
    """routine(matrix) or routine(matrix, columns). Leading axes are a batch."""
    *batch, rows, cols = operands[-1].shape
    most = max(_INLINE_WORK // max(rows * rows * cols * effort, 1), 1)
    call = partial(opaque_call, routine, chunking=Chunking(most, 2**31 - 1, in_lanes=False))
    for _ in batch:
        call = jax.vmap(call)
    return call(*operands)
