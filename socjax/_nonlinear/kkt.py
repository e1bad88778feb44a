"""The KKT systems [[W + δ·I, Jᵀ], [J, −H]] of nonlinear problems, and the test of their curvature.

A system is *convex* if W + δ·I + JᵀH⁻¹J is positive definite in each player's own variables. For
one player with a symmetric W, that is the inertia which makes a Newton step descend.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from scipy.sparse.csgraph import connected_components

from socjax import _tolerances as tolerances
from socjax._cones.product import BlockDiagonal, Product
from socjax._indexing import take
from socjax._jax.chunks import Chunking
from socjax._linalg.cholesky import MOST_IN_LOOPS, ByLapack, InLoops
from socjax._linalg.colouring import Colouring, Sparsity
from socjax._linalg.dense import pivoted_lu
from socjax._linalg.direct import Direct
from socjax._linalg.operators import Dense, Matrix
from socjax._linalg.pattern import Pattern
from socjax._linalg.sparse import border, border_ranks
from socjax._numerics import matmul
from socjax._programs.kkt import KKT
from socjax._types import Linear, PyTree

_CROWDED = 24  # A row with more entries than this, and than is usual, is eliminated last.
_TWINNED = 10  # the regularisation of an equality that has a twin, in roundings


class Players(NamedTuple):
    sizes: tuple[int, ...]  # of their variables
    symmetric: bool  # whether there is one, whose W is a Hessian

    @property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


class System(NamedTuple):
    kkt: KKT
    shift: Array  # δ
    H: BlockDiagonal
    compliance: Array  # each cone's J·W⁻¹·Jᵀ, roughly. It is the unit of its regularisation.

    def regularised(self, share: float | np.ndarray) -> BlockDiagonal:
        return self.H.combined(jnp.add, jnp.asarray(share, self.shift.dtype) * self.compliance)


class InertiaSolver(ABC):
    """A hashable plan, made while tracing."""

    @property
    @abstractmethod
    def chunking(self) -> Chunking: ...

    @abstractmethod
    def hessian(self, product: Linear, x: Array) -> Matrix:
        """W, from its products."""

    @abstractmethod
    def jacobian(self, product: Linear, x: Array) -> Matrix: ...

    @abstractmethod
    def test(self, system: System) -> tuple[PyTree, Array]:
        """Some factors, and whether the system is convex."""

    @abstractmethod
    def solver(self, system: System, factors: PyTree) -> Linear:
        """Given those factors of a convex system."""


@dataclass(frozen=True)
class Condensed(InertiaSolver):
    """Dense: Cholesky's factorisation of W + δ·I + JᵀH⁻¹J is the test."""

    players: Players
    rows: int

    @property
    def _small(self) -> bool:
        return sum(self.players.sizes) <= MOST_IN_LOOPS

    @property
    def chunking(self) -> Chunking:
        n = sum(self.players.sizes)
        return Chunking.of((n + 20) * (3 * n + 3 * self.rows), vectorised=self._small)

    def hessian(self, product: Linear, x: Array) -> Matrix:
        return Dense(jax.vmap(product, out_axes=1)(jnp.eye(len(x), dtype=x.dtype)))

    jacobian = hessian

    def _matrix(self, system: System) -> Array:
        (W, J), shift, *_ = system
        assert W is not None
        rows = system.regularised(tolerances.noise(shift)).map(lax.rsqrt)(J.data)
        return W.data + matmul(rows.T, rows) + shift * jnp.eye(len(W.data), dtype=rows.dtype)

    def test(self, system: System) -> tuple[PyTree, Array]:
        matrix, owner = self._matrix(system), self.players.owner
        if not self.players.symmetric:
            matrix = jnp.where(jnp.asarray(owner)[:, None] == owner, matrix + matrix.T, 0)
        factor = (InLoops if self._small else ByLapack).of(matrix)
        return factor, (factor.pivots > 0).all()

    def solver(self, system: System, factors: PyTree) -> Linear:
        J, H = system.kkt.A, system.regularised(tolerances.noise(system.shift))
        inverse = H.map(jnp.reciprocal)
        general = None if self.players.symmetric else pivoted_lu(self._matrix(system))

        def solve(rhs: Array) -> Array:
            top, bottom = jnp.split(rhs, [J.shape[1]])
            top += J.T @ inverse(bottom)
            dx = general(top) if general else factors.backward(factors.forward(top))
            return jnp.concatenate([dx, inverse(J @ dx - bottom)])

        return solve


class _Part(NamedTuple):
    """A matrix whose values are some of a system's, each times a weight."""

    direct: Direct
    sources: np.ndarray
    weights: np.ndarray

    def factor(self, values: Array) -> Array:
        return self.direct.factor(take(values, self.sources) * self.weights.astype(values.dtype))


@dataclass(frozen=True, eq=False)
class Sparse(InertiaSolver):
    """The test counts the positive pivots of LDLᵀ, in a matrix in which each player has a copy of
    the constraints. Where that is not the system itself, LU solves it.

    Constraints are eliminated first, which takes a regularisation of √eps. In float32 that is more
    than a long chain of equalities can bear. So there an equality has a *twin* that goes first and
    adds JᵀJ to W (Golub and Greif, 2003), and itself waits for its variables and needs little.
    """

    of_hessian: Colouring
    of_jacobian: Colouring
    tested: _Part
    positives: int
    whole: _Part | None
    signs: np.ndarray  # of the cones' extra unknowns
    twins: np.ndarray  # the rows that have one

    @staticmethod
    @lru_cache(maxsize=32)
    def of(sparsity: Sparsity, cones: Product, players: Players, dtype: np.dtype) -> "Sparse":
        """From the pattern of [[W, −Jᵀ], [J, 0]]."""
        owner, given = players.owner, sparsity.pattern
        n, m = len(owner), cones.size
        upper, lower = ((given.cols < n) & side for side in (given.rows < n, given.rows >= n))
        W = Pattern(given.rows[upper], given.cols[upper], (n, n))
        J = Pattern(given.rows[lower] - n, given.cols[lower], (m, n))
        crowded = np.bincount(J.rows, minlength=m) > max(3 * len(J) / max(m, 1), _CROWDED)
        paired = cones.is_equality & ~crowded & (dtype == np.float32)

        # The unknowns are x, the rows, the cones' extra ones and the twins.
        first, second, signs = border(cones, n)
        twins, copied = np.flatnonzero(paired).astype(np.int32), np.flatnonzero(paired[J.rows])
        twin_rows = len(signs) + np.searchsorted(twins, J.rows[copied])
        every = np.arange(len(signs) + len(twins))
        rows = np.r_[W.rows, n + J.rows, every, first, twin_rows]
        cols = np.r_[W.cols, J.cols, every, second, J.cols[copied]]
        sources = np.r_[np.arange(len(rows) - len(copied)), len(W) + copied]
        ranks = np.r_[np.full(n, 2), 1 + paired + 2 * crowded, border_ranks(cones), 1 + 0 * twins]
        mirrored = (np.arange(len(rows)) >= len(W)) & (rows != cols)

        def direct(rows: np.ndarray, cols: np.ndarray, own: np.ndarray, symmetric: bool) -> Direct:
            waiting = np.flatnonzero(np.isin(own, n + twins)).tolist()
            return Direct(rows, cols, ranks[own], waiting, symmetric, patient=True)

        kept, positions, unknowns = _own_parts(rows, cols, len(every), players)
        halves = np.where(mirrored | (rows == cols), 1, 0.5)
        blocks = direct(positions[0], positions[1], unknowns, True)
        tested = _Part(blocks, sources[kept], halves[kept])
        whole = None
        if not players.symmetric:
            both = direct(np.r_[rows, cols[mirrored]], np.r_[cols, rows[mirrored]], every, False)
            whole = _Part(both, np.r_[sources, sources[mirrored]], np.ones(1))
        positives = int(np.isin(unknowns, np.flatnonzero(signs > 0)).sum())
        colourings = Colouring(W, sparsity.reversible), Colouring(J, sparsity.reversible)
        return Sparse(*colourings, tested, positives, whole, signs[n + m :], twins)

    @property
    def chunking(self) -> Chunking:
        return min(part.direct.chunking for part in (self.tested, self.whole) if part)

    def hessian(self, product: Linear, x: Array) -> Matrix:
        return self.of_hessian.matrix(product, x)

    def jacobian(self, product: Linear, x: Array) -> Matrix:
        return self.of_jacobian.matrix(product, x)

    def _values(self, system: System) -> Array:
        (W, J), shift, _, compliance = system
        assert W is not None
        paired = np.isin(np.arange(J.shape[0]), self.twins)
        shares = np.where(paired, _TWINNED * tolerances.rounding(shift), tolerances.noise(shift))
        diagonal, vectors, blocks = system.regularised(shares).low_rank()
        corner, twins = self.signs.astype(shift.dtype), take(compliance, self.twins)
        diagonals = jnp.full(J.shape[1], shift), -diagonal, corner, -twins
        return jnp.concatenate([W.data, J.data, *diagonals, *vectors, *(-a for a in blocks)])

    def test(self, system: System) -> tuple[PyTree, Array]:
        factors = self.tested.factor(self._values(system))
        return factors, self.tested.direct.positives(factors) == self.positives

    def solver(self, system: System, factors: PyTree) -> Linear:
        (m, n), twins, direct = system.kkt.A.shape, self.twins, (self.whole or self.tested).direct
        if self.whole:
            factors = self.whole.factor(self._values(system))

        def solve(rhs: Array) -> Array:
            if not len(twins):
                return direct.solve(factors, rhs)
            extra, place = len(self.signs), np.zeros(n + m, np.int32)
            found = direct.solve(factors, jnp.r_[jnp.pad(rhs, (0, extra)), take(rhs, n + twins)])
            place[n + twins] = 1 + np.arange(len(twins))
            return found[: n + m] + take(jnp.pad(found[n + m + extra :], (1, 0)), place)

        return solve


def _own_parts(
    rows: np.ndarray, cols: np.ndarray, size: int, players: Players
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each player's variables with the cones that they enter, as one block-diagonal matrix.

    Returns which entries it has, their positions in it, and which unknown each of its own is.
    """
    owner, n = players.owner, len(players.owner)
    inner, linking = (rows >= n) & (cols >= n), (rows >= n) & (cols < n)
    graph = sp.coo_array((np.ones(inner.sum()), (rows[inner], cols[inner])), (size, size))
    cone_of, kept, copies = connected_components(graph, directed=False)[1], [], []
    for player in range(len(players.sizes)):
        entered = cone_of[rows[linking][owner[cols[linking]] == player]]
        seen = np.r_[owner == player, np.isin(cone_of[n:], entered) | players.symmetric]
        kept.append(own := np.flatnonzero(seen[rows] & seen[cols]))
        copies.append(player * size + np.stack([rows[own], cols[own]]))
    unknowns, positions = np.unique(np.concatenate(copies, 1), return_inverse=True)
    return np.concatenate(kept), positions.reshape(2, -1), unknowns % size
