"""The KKT system of a lifted program, reduced to one of the given program's size."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from socjax._cones.orthant import Diagonal
from socjax._cones.product import BlockDiagonal, Product
from socjax._jax.chunks import Chunking
from socjax._linalg.operators import Patterned
from socjax._linalg.solver import Solve
from socjax._numerics import positive_or
from socjax._programs.kkt import KKT, KKTSolver, KKTSystem
from socjax._programs.lifted.layout import Layout
from socjax._programs.lifted.matrices import Lifted, Padded
from socjax._types import PyTree


@dataclass(frozen=True)
class Eliminating(KKTSolver):
    """Each slack goes with its bound into the one row that it relaxes, and adds to that row's H.
    Then the copies of a row merge, as springs side by side do: 1/H = Σ 1/Hᵢ."""

    cones: Product
    layout: Layout
    inner: KKTSolver  # for which every given row is an inequality

    @property
    def entries(self) -> int:
        return self.inner.entries + 10 * self.cones.size

    @property
    def chunking(self) -> Chunking:
        return self.inner.chunking

    def stored(self, matrix: PyTree) -> PyTree:
        return replace(matrix, core=self.inner.stored(matrix.core))

    def factor(self, system: KKTSystem, exact: bool = False) -> Solve:
        (P, A), cost_scale, primal, H = system
        assert isinstance(A, Lifted) and isinstance(P, Padded | None)
        n, signs, h, R = A.core.shape[1], self.layout.signs, H.low_rank()[0], A.copies
        C, soft, effective = A.slacks, self.layout.soft, h

        def on_slacks(y: Array, columns: Patterned = C) -> Array:
            return columns.T @ jnp.pad(y[: signs.start], (0, self.layout.slacks))

        if soft:
            # A slack and its bound have the block [[own, c], [c, −H]].
            c = C.data[-self.layout.slacks :]
            # Its regularisation is in the units of its row, and not in those of its cost.
            own = primal * positive_or(on_slacks(jnp.ones_like(h), C.map(jnp.square)), 1)
            determinant = own * h[signs] + c * c
            give = h[signs] / determinant
            effective = h + C.map(jnp.square) @ give
        merged = 1 / jnp.maximum(R.T.map(jnp.square) @ (1 / effective), jnp.finfo(h.dtype).tiny)
        given = BlockDiagonal(self.inner.cones, [Diagonal(merged)])
        inner = self.inner.factor(
            KKTSystem(KKT(P and P.core, A.core), cost_scale, primal, given), exact
        )

        def solve(rhs: Array, transpose: bool = False) -> Array:
            of_x, of_t, of_y = jnp.split(rhs, [n, A.shape[1]])
            g = of_y - C @ (give * of_t + c * of_y[signs] / determinant) if soft else of_y
            mean = merged * (R.T @ (g / effective))
            dx, total = jnp.split(inner(jnp.concatenate([of_x, mean])), [n])
            # The second line gives the stiffest copy its digits, which the first loses.
            dy = (R @ mean - g) / effective
            dy += R @ (merged * (total - R.T @ dy)) / effective
            if not soft:
                return jnp.concatenate([dx, dy])
            force = of_t - on_slacks(dy)
            dt = give * force + c * of_y[signs] / determinant
            # Likewise for a slack that is off its bound, which its row determines.
            miss = (of_y - R @ (A.core @ dx) - C @ dt + h * dy) / effective
            dt += give * on_slacks(miss)
            bounds = (c * force - own * of_y[signs]) / determinant
            return jnp.concatenate([dx, dt, dy[: signs.start], bounds])

        return solve
