"""Dense programs: factor P + AᵀH⁻¹A, and then the equalities' Schur complement.

An equality has H near 0, which would drown the rest. So it enters the first matrix with H + 1, and
the second makes up the difference.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones.product import Product
from socjax._jax.chunks import Chunking
from socjax._linalg.cholesky import MOST_IN_LOOPS, ByLapack, InLoops
from socjax._linalg.ldl import repaired
from socjax._linalg.operators import Dense, Matrix
from socjax._linalg.solver import Solve
from socjax._numerics import matmul
from socjax._programs.kkt import KKTSolver, KKTSystem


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
        rows, cholesky = root(A.to_dense()), InLoops.of if self._small else ByLapack.of
        top = primal * jnp.eye(n, dtype=rows.dtype) + (
            _upper_gram(rows) if self._small else matmul(rows.T, rows)
        )
        L = cholesky(top if P is None else top + cost_scale * P.to_dense(), repaired)
        if count:
            border = L.forward(rows[:count].T)
            complement = np.eye(count, dtype=rows.dtype) * H.low_rank()[0][:count] + matmul(
                border.T, border
            )
            schur = cholesky(complement, repaired)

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
