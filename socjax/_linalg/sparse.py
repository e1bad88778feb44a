"""Sparse systems: assemble J + H as triplets, and factor it on the host."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from socjax._cones.product import BlockDiagonal, Product
from socjax._indexing import take
from socjax._jax.chunks import SERIAL, Chunking
from socjax._linalg import callbacks
from socjax._linalg.krylov import GMRES
from socjax._linalg.operators import Implicit, Triplets
from socjax._linalg.solver import Solve
from socjax._linalg.system import Newton, NewtonSolver

# Larger cones stay a diagonal plus two rank-one terms, at two extra unknowns each.
LARGEST_DENSE_BLOCK = 6


@dataclass(frozen=True)
class HostSparse(NewtonSolver):
    """`primal` says that negating the rows from there on may make the matrix symmetric."""

    size: int
    primal: int | None = None

    @property
    def entries(self) -> int:
        return 100 * self.size

    @property
    def chunking(self) -> Chunking:
        return SERIAL  # The host keeps one factorisation for each pattern.

    def factor(self, system: Newton, exact: bool = False) -> Solve:
        if system.weights.H is None or isinstance(system.jacobian, Implicit):
            return GMRES(self.size).factor(system, exact)
        H = system.weights.H.limited()
        cones, unweighted = _assembled(H.map(lambda h: h + system.shift)), H.map(lambda h: 1 + h)
        matrix = Triplets.assemble(cones.shape, (Triplets.of(system.jacobian), 0, 0), (cones, 0, 0))

        def solve(rhs: Array, transpose: bool = False) -> Array:
            padded = jnp.pad(rhs if transpose else unweighted(rhs), (0, matrix.shape[0] - len(rhs)))
            solution = callbacks.solve(matrix, padded, self.primal, transpose)[: len(rhs)]
            return unweighted(solution) if transpose else solution

        return solve


def _assembled(H: BlockDiagonal) -> Triplets:
    """H with a border for its large cones only. LU swaps the rows of a border's small pivots, and
    with one for every cone that undoes the ordering."""
    (members, owner), (rows, cols) = H.cones.coupled, bordered_positions(H.cones)
    small = np.bincount(owner) <= LARGEST_DENSE_BLOCK
    stays = np.r_[np.ones(H.cones.size, bool), ~small, ~small]
    kept, place = np.flatnonzero(stays[rows] & stays[cols]), np.cumsum(stays) - 1
    rows, cols, values = place[rows[kept]], place[cols[kept]], take(bordered(H), kept)
    if small.any():
        chosen = np.flatnonzero(small[owner])
        belongs = sp.csr_array((np.ones(len(chosen)), (chosen, owner[chosen])))
        i, j = (belongs @ belongs.T).nonzero()
        u, v = jnp.split(jnp.concatenate(H.low_rank()[1]), 2)
        rows, cols = np.r_[rows, members[i]], np.r_[cols, members[j]]
        values = jnp.concatenate([values, take(u, i) * take(u, j) - take(v, i) * take(v, j)])
    shape = (int(stays.sum()),) * 2
    return Triplets(values, jnp.asarray(rows, jnp.int32), jnp.asarray(cols, jnp.int32), shape)


def border(cones: Product, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of H's terms of rank one and of its dense blocks, and each pivot's sign.

    Each term of rank one is an extra unknown. H starts at row n.
    """
    members, owner = cones.coupled
    count, start = len(np.bincount(owner)), n + cones.size
    signs = np.repeat([1, -1, 1, -1], [n, cones.size, count, count])
    first, second = cones.block_positions
    rows = np.r_[n + members, n + members, n + first]
    return rows, np.r_[start + owner, start + count + owner, n + second], signs


def border_ranks(cones: Product) -> np.ndarray:
    """Those of a small cone are eliminated first, which gives its dense block. Others go last."""
    return np.tile(np.where(np.bincount(cones.coupled[1]) > LARGEST_DENSE_BLOCK, 5, 0), 2)


def bordered_positions(cones: Product) -> tuple[np.ndarray, np.ndarray]:
    rows, cols, signs = border(cones, 0)
    everything = np.arange(len(signs))
    return np.r_[everything, rows, cols], np.r_[everything, cols, rows]


def bordered(H: BlockDiagonal) -> Array:
    """At those positions, the values of a symmetric matrix whose Schur complement is H."""
    diagonal, vectors, blocks = H.low_rank()
    corner = -border(H.cones, 0)[2][len(diagonal) :].astype(diagonal.dtype)
    return jnp.concatenate([diagonal, corner, *vectors, *blocks, *vectors, *blocks])
