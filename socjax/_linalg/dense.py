"""Dense systems: LU by LAPACK, or for tiny ones as plain loops."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._control import for_range, row
from socjax._indexing import take
from socjax._jax import lapack
from socjax._jax.chunks import Chunking
from socjax._linalg.solver import Solve
from socjax._linalg.system import Newton, NewtonSolver
from socjax._numerics import all_finite, matmul

_MOST_IN_LANES = 16  # Beyond this size LAPACK takes most of a step, and lanes only make it wait.


@dataclass(frozen=True)
class DenseLU(NewtonSolver):
    size: int

    @property
    def entries(self) -> int:
        return self.size * (self.size + 16)

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=self.size <= _MOST_IN_LANES)

    def factor(self, system: Newton, exact: bool = False) -> Solve:
        jacobian, (on_x, on_y, _) = system.jacobian.to_dense(), system.weights
        identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
        # Interior points need the small eigenvalues of on_x, which I − on_y would round away.
        return pivoted_lu(on_x(identity) + on_y(jacobian + system.shift * identity))

    def solve(self, system: Newton, rhs: Array) -> Array:
        identity = jnp.eye(len(rhs), dtype=rhs.dtype)
        shifted = system.jacobian.to_dense() + (system.shift - 1) * identity
        return lapack.solve(identity + system.weights.on_y(shifted), rhs)


def pivoted_lu(matrix: Array) -> Solve:
    both, order = lapack.lu(matrix)

    def solve(rhs: Array, transpose: bool = False) -> Array:
        triangular = partial(lapack.triangular_solve, both, transpose_a=transpose)
        lower, upper = partial(triangular, lower=True, unit_diagonal=True), triangular
        if transpose:
            return jnp.zeros_like(rhs).at[order].set(lower(upper(rhs)), unique_indices=True)
        return upper(lower(take(rhs, order)))

    return solve


def unpivoted_lu(matrix: Array) -> Solve:
    """Gauss's elimination in the given order, with no library call."""
    n, index = len(matrix), jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, a: Array) -> Array:
        upper = row(a, k)
        lower = jnp.where(index > k, row(a, k, 1) / row(upper, k), 0)
        updated = a - lower[:, None] * jnp.where(index > k, upper, 0)
        return jnp.where((index[:, None] > k) & (index == k), lower[:, None], updated)

    both = for_range(0, n - 1, eliminate, matrix) if n else matrix
    inverse = 1 / take(both.ravel(), np.arange(n, dtype=np.int32) * (n + 1))

    def solve(rhs: Array, transpose: bool = False) -> Array:
        def substitute(turn: Array, v: Array) -> Array:
            """Down through the lower triangle, and then up through the upper one."""
            down = turn < n - 1
            k = jnp.where(down, turn, 2 * n - 2 - turn)
            known = row(v, k) * jnp.where(down == transpose, row(inverse, k), 1)
            rest = jnp.where(down, index > k, index < k)
            return jnp.where(rest, v - known * row(both, k, int(not transpose)), v)

        if not transpose:
            return inverse * for_range(0, 2 * n - 2, substitute, rhs) if n else rhs
        half = inverse * for_range(0, n - 1, substitute, rhs) if n else rhs
        return for_range(n - 1, 2 * n - 2, substitute, half) if n else half

    return solve


@jax.custom_jvp
def definite_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and whether the symmetric part is positive definite."""
    # A unit diagonal lets pivoting compare rows of any units.
    unit = lax.rsqrt(jnp.diagonal(matrix))
    matrix = unit[:, None] * matrix * unit[None]
    inverse = unit[:, None] * lapack.solve(matrix, jnp.diag(unit))
    return inverse, all_finite(jnp.diagonal(lapack.cholesky(matrix + matrix.T)))


@definite_inverse.defjvp  # type: ignore[arg-type]
def _inverse_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, np.ndarray]]:
    value, definite = definite_inverse(*primals)
    change = -matmul(value, matmul(tangents[0], value))
    return (value, definite), (change, np.zeros(definite.shape, jax.dtypes.float0))
