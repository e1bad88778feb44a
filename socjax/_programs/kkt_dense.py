"""Dense programs: factor P + AᵀH⁻¹A, and then the equalities' Schur complement.

An equality has H near 0, which would drown the rest. So it enters the first matrix with H + 1, and
the second makes up the difference.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._cones.product import Product
from socjax._control import for_range, put, row
from socjax._jax import lapack
from socjax._jax.chunks import Chunking
from socjax._linalg.ldl import repaired
from socjax._linalg.operators import Dense, Matrix
from socjax._linalg.solver import Solve
from socjax._numerics import epsilon, matmul
from socjax._programs.kkt import KKTSolver, KKTSystem

# Up to this many variables, plain loops beat a library call for each problem.
MOST_IN_LOOPS = 40


@dataclass(frozen=True)
class Reduced(KKTSolver):
    cones: Product
    variables: int

    @property
    def _equalities(self) -> int:
        return int(self.cones.is_equality.sum())

    @property
    def _small(self) -> bool:
        return max(self.variables, self._equalities) <= MOST_IN_LOOPS

    @property
    def entries(self) -> int:
        return (self.variables + 20) * (self.variables + 3 * self.cones.size)

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=self._small)

    def stored(self, matrix: Matrix) -> Matrix:
        return Dense(matrix.to_dense())

    def factor(self, system: KKTSystem, exact: bool = False) -> Solve:
        ((P, A), cost_scale, primal, H), n, count = system, self.variables, self._equalities
        first, *others = H.blocks
        root = replace(H, blocks=[first.map(lambda h: h + bool(count)), *others]).map(lax.rsqrt)
        rows, cholesky = root(A.to_dense()), _Inverse.of if self._small else _Cholesky.of
        top = primal * jnp.eye(n, dtype=rows.dtype) + (
            _upper_gram(rows) if self._small else matmul(rows.T, rows)
        )
        L = cholesky(top if P is None else top + cost_scale * P.to_dense())
        if count:
            border = L.forward(rows[:count].T)
            schur = cholesky(jnp.diag(H.low_rank()[0][:count]) + matmul(border.T, border))

        def solve(rhs: Array, transpose: bool = False) -> Array:
            lower = root(rhs[n:])
            half = L.forward(rhs[:n] + matmul(lower, rows))
            if count:
                extra = schur.backward(schur.forward(matmul(half, border) - lower[:count]))
                half -= matmul(border, extra)
                lower = jnp.concatenate([lower[:count] - extra, lower[count:]])
            dx = L.backward(half)
            return jnp.concatenate([dx, root(matmul(rows, dx) - lower)])

        return solve


def _upper_gram(rows: Array) -> Array:
    """rowsᵀ·rows, except for a block below the diagonal."""
    half = rows.shape[1] // 2
    lower = jnp.pad(matmul(rows[:, half:].T, rows[:, half:]), ((0, 0), (half, 0)))
    return jnp.concatenate([matmul(rows[:, :half].T, rows), lower])


class _Inverse(NamedTuple):
    """The inverse of Cholesky's factor L, with which a solve is two products."""

    factor: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Inverse":
        """Each finished row holds L⁻¹ up to the diagonal, and then Lᵀ."""
        n = len(matrix)
        i, j = (lax.broadcasted_iota(jnp.int32, (n, n), axis) for axis in (0, 1))

        def add_row(k: Array, done: Array) -> Array:
            earlier = jnp.where((i < j) & (j < k), 0, done)
            new = jnp.where(j[0] >= k, row(matrix, k), 0) - (
                row(done, k, 1)[:, None] * earlier
            ).sum(0)
            return put(done, k, jnp.where(j[0] == k, 1, new) * lax.rsqrt(repaired(row(new, k))))

        done = for_range(0, n, add_row, jnp.zeros_like(matrix)) if n else matrix
        return cls(jnp.where(i < j, 0, done))

    def forward(self, v: Array) -> Array:
        """L⁻¹·v, for a vector or a matrix."""
        return matmul(self.factor, v)

    def backward(self, v: Array) -> Array:
        return matmul(v, self.factor)


class _Cholesky(NamedTuple):
    lower: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Cholesky":
        # LAPACK cannot repair a pivot, so the diagonal grows by more than its rounding error.
        raised = 1 + 4 * epsilon(matrix) * jnp.eye(len(matrix), dtype=matrix.dtype)
        return cls(lapack.cholesky(raised * matrix))

    def forward(self, v: Array) -> Array:
        return lapack.triangular_solve(self.lower, v, lower=True)

    def backward(self, v: Array) -> Array:
        return lapack.triangular_solve(self.lower, v, lower=True, transpose_a=True)
