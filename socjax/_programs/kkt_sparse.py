"""Sparse programs with a fixed pattern: LDLᵀ of the whole Newton matrix.

A cone's H is a diagonal plus two terms of rank one, and each term is an extra unknown. Those of a
small cone are eliminated first, which gives its dense block; those of a large one go last.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from socjax._cones.product import Product
from socjax._indexing import take
from socjax._jax.chunks import Chunking
from socjax._linalg.ldl import LDL
from socjax._linalg.operators import Matrix, Patterned, Triplets
from socjax._linalg.ordering import Elimination, eliminate
from socjax._linalg.pattern import Pattern
from socjax._linalg.solver import Solve
from socjax._linalg.sparse import border, border_ranks
from socjax._programs.kkt import KKTSolver, KKTSystem

# Eliminating rows, then variables, then equalities needs the least regularisation. It is worth
# this much more work than the order of least fill.
_STABLE_ORDER_PREMIUM = 1.5


@dataclass(frozen=True, eq=False)
class SparseLDL(KKTSolver):
    cones: Product
    rows: np.ndarray
    cols: np.ndarray
    signs: np.ndarray
    visible: int
    elimination: Elimination

    @staticmethod
    @lru_cache(maxsize=32)
    def analyse(
        P: Pattern | None, A: Pattern, cones: Product, most_work: float
    ) -> "SparseLDL | None":
        """The solver for these patterns, or None if a factorisation takes more multiply-adds."""
        m, n = A.shape
        border_rows, border_cols, signs = border(cones, n)
        upper = (
            (np.zeros(0, int),) * 2
            if P is None
            else (P.rows[P.rows < P.cols], P.cols[P.rows < P.cols])
        )
        rows = np.r_[upper[0], n + A.rows, border_rows]
        cols = np.r_[upper[1], A.cols, border_cols]

        extra = border_ranks(cones)
        degree = np.bincount(np.r_[rows, cols], minlength=len(signs))[: n + m]
        crowded = degree > max(3 * degree.sum() / max(n + m, 1), 12)
        curved = np.isin(np.arange(n), [] if P is None else P.rows[P.rows == P.cols])
        hollow = np.flatnonzero(np.r_[~curved, cones.is_equality]).tolist()
        free = np.r_[~curved & ~_held(A, ~cones.is_equality, ~curved), np.zeros(m, bool)]
        stable = np.where(
            crowded | free, 3, np.r_[np.full(n, 2), np.where(cones.is_equality, 3, 1)]
        )

        def ordered(ranks: np.ndarray, most_work: float) -> Elimination | None:
            return eliminate(len(signs), rows, cols, np.r_[ranks, extra], most_work, hollow)

        best = ordered(np.ones(n + m), most_work)
        if best is None:
            return None
        allowed = _STABLE_ORDER_PREMIUM * best.work + n + m
        # With no inequality of its own, a pivot can cancel to 0 until the equalities are gone.
        safest = ordered(stable + free, allowed) if free.any() else None
        best = safest or ordered(stable, allowed) or best
        return SparseLDL(cones, rows, cols, signs, n + m, best)

    @property
    def entries(self) -> int:
        return self.elimination.work + 4 * len(self.rows) + 40 * len(self.signs)

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=True)

    @cached_property
    def _plan(self) -> LDL:
        return LDL(self.rows, self.cols, self.signs, self.visible, self.elimination)

    def stored(self, matrix: Matrix) -> Matrix:
        assert not isinstance(matrix, Triplets)
        return Patterned.of(matrix)

    def factor(self, system: KKTSystem, exact: bool = False) -> Solve:
        (P, A), cost_scale, primal, H = system
        diagonal, vectors, blocks = H.low_rank()
        top = jnp.full(A.shape[1], primal, diagonal.dtype)
        triangle = [A.data, *vectors, *(-block for block in blocks)]
        if P is not None:
            assert isinstance(P, Patterned)
            top += cost_scale * P.diagonal()
            upper = np.flatnonzero(P.pattern.rows < P.pattern.cols).astype(np.int32)
            triangle.insert(0, cost_scale * take(P.data, upper))
        corner = jnp.asarray(self.signs[self.visible :], top.dtype)
        factors = self._plan.factor(
            jnp.concatenate(triangle), jnp.concatenate([top, -diagonal, corner])
        )
        return lambda rhs, transpose=False: self._plan.solve(factors, rhs)


def _held(A: Pattern, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """As many of these columns as can each have one of these rows to itself."""
    kept = rows[A.rows] & cols[A.cols]
    graph = sp.csr_array((np.ones(kept.sum()), (A.rows[kept], A.cols[kept])), A.shape)
    return maximum_bipartite_matching(graph, "row") >= 0
