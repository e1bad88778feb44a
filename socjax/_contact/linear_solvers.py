"""The map W from impulses to velocities, and the solvers of contact's Newton systems.

A step has dr = g − D·W·dr.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._contact.law import Rows
from socjax._contact.response import Response
from socjax._control import for_range, row
from socjax._indexing import take
from socjax._jax import lapack
from socjax._jax.chunks import SERIAL, Chunking
from socjax._linalg import callbacks
from socjax._linalg.dense import pivoted_lu, unpivoted_lu
from socjax._linalg.lu import SparseLU
from socjax._linalg.operators import Dense, Matrix, Patterned, Triplets
from socjax._linalg.ordering import Elimination, eliminate
from socjax._linalg.pattern import Pattern
from socjax._linalg.solver import LinearSolver, Solve
from socjax._numerics import matmul
from socjax._types import Linear

# Up to this many unknowns, plain loops beat a library call for each problem.
_MOST_IN_LOOPS = 12


class Factored(NamedTuple):
    """W = J·movedᵀ + diag(compliance), where movedᵀ = M⁻¹·Jᵀ."""

    M: Array
    J: Array
    moved: Array
    compliance: Array | None
    transposed: Array | None = None  # Jᵀ, which XLA would otherwise copy in every step

    def __matmul__(self, r: Array) -> Array:
        u = matmul(self.J, matmul(r, self.moved))
        return u if self.compliance is None else u + self.compliance * r

    def map(self, fn: Callable[[Array], Array]) -> "Factored":
        return jax.tree.map(fn, self)

    def ready(self) -> "Factored":
        """In velocities that give M a unit diagonal, so that pivoting can compare its rows."""
        unit = jax.lax.rsqrt(Dense(self.M).diagonal())
        M, J = Dense(self.M).scaled(unit, unit).data, self.J * unit[None]
        return Factored(M, J, self.moved * (1 / unit)[None], self.compliance, J.swapaxes(0, 1))

    def scaled(self, row: Array, col: Array) -> "Factored":
        """Both factors must be the same."""
        compliance = None if self.compliance is None else row * self.compliance * col
        return Factored(self.M, row[:, None] * self.J, col[:, None] * self.moved, compliance)

    def diagonal(self) -> Array:
        own = (self.J * self.moved).sum(1)
        return own if self.compliance is None else own + self.compliance


Delassus = Factored | Matrix


class ContactSystem(NamedTuple):
    """The Jacobian of r − P(r − u)."""

    W: Delassus
    response: Response


@dataclass(frozen=True)
class ContactSolver(LinearSolver[ContactSystem]):
    rows: Rows

    @property
    def entries(self) -> int:
        return 100 * self.rows.size


def _after(prepare: Linear, solve: Solve) -> Solve:
    """The solver whose right-hand side is prepared for another."""

    def composed(rhs: Array, transpose: bool = False) -> Array:
        if transpose:
            return jax.linear_transpose(prepare, rhs)(solve(rhs, True))[0]
        return solve(prepare(rhs))

    return composed


def _dense(matrix: Array, reused: bool) -> Solve:
    if len(matrix) <= _MOST_IN_LOOPS:
        return unpivoted_lu(matrix)
    if reused:
        return pivoted_lu(matrix)
    return lambda rhs, transpose=False: lapack.solve(matrix.T if transpose else matrix, rhs)


@dataclass(frozen=True)
class InImpulses(ContactSolver):
    """Factor A + B·W."""

    @property
    def entries(self) -> int:
        return self.rows.size * (3 * self.rows.size + 30)

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=self.rows.size <= _MOST_IN_LOOPS)

    def stored(self, matrix: Matrix) -> Dense:
        return Dense(matrix.to_dense())

    def factor(self, system: ContactSystem, exact: bool = False) -> Solve:
        W, response = system
        assert isinstance(W, Dense)
        entries, size = response.entries(Response.on_impulse), self.rows.size
        index = np.full((size, size), len(entries), np.int32)
        index[self.rows.block_positions] = np.arange(len(entries))
        mixed = self.rows.times(*response.blocks(Response.on_velocity), W.data)
        return _after(response.miss, _dense(take(jnp.pad(entries, (0, 1)), index) + mixed, exact))


@dataclass(frozen=True)
class InVelocities(ContactSolver):
    """Factor M + Jᵀ·D·J."""

    velocities: int

    @property
    def entries(self) -> int:
        return (3 * self.velocities + 30) * (self.rows.size + self.velocities)

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=self.velocities <= _MOST_IN_LOOPS)

    def factor(self, system: ContactSystem, exact: bool = False) -> Solve:
        (W, response), rows = system, self.rows
        assert isinstance(W, Factored) and W.transposed is not None
        (scalars, blocks), prepare = response.blocks(Response.mobility), response.impulse
        if W.compliance is not None:
            # The compliance's part of du moves to the other side: D and g gain (I + D·C)⁻¹.
            shares = 1 / (1 + scalars * W.compliance[: rows.scalars])
            unit = jnp.eye(rows.width, dtype=blocks.dtype)
            inverses = _inverses(unit + blocks * rows.contacts_of(W.compliance)[:, None])
            scalars, blocks = shares * scalars, (inverses[..., None] * blocks[:, None]).sum(2)

            def prepare(rhs: Array) -> Array:
                return rows.times(shares, inverses, response.impulse(rhs)[:, None])[:, 0]

        mixed, Jt = rows.times(scalars, blocks, W.J), W.transposed
        inner = _dense(W.M + matmul(Jt, mixed), exact)

        def solve(rhs: Array, transpose: bool = False) -> Array:
            if transpose:
                return rhs - matmul(W.J, inner(matmul(rhs, mixed), True))
            return rhs - matmul(mixed, inner(matmul(Jt, rhs)))

        return _after(prepare, solve)


def _inverses(blocks: Array) -> Array:
    """Of small matrices, by Gauss and Jordan's elimination."""
    index = jnp.arange(blocks.shape[1], dtype=jnp.int32)

    def eliminate(k: Array, a: Array) -> Array:
        column, own = row(a, k, 2), index == k
        pivot_row = jnp.where(own, 1, row(a, k, 1)) / row(column, k, 1)[:, None]
        others = jnp.where(own, 0, a) - column[:, :, None] * pivot_row[:, None]
        return jnp.where(own[:, None], pivot_row[:, None], others)

    return for_range(0, len(index), eliminate, blocks)


@dataclass(frozen=True, eq=False)
class Planned(ContactSolver):
    """Factor a sparse W + H inside XLA."""

    positions: tuple[np.ndarray, np.ndarray]
    elimination: Elimination

    __eq__, __hash__ = object.__eq__, object.__hash__

    @staticmethod
    @lru_cache(maxsize=32)
    def analyse(rows: Rows, pattern: Pattern, most_work: float) -> "Planned | None":
        """The solver for this pattern, or None if a factorisation takes more multiply-adds."""
        own, blocks = (pattern.rows, pattern.cols), rows.block_positions
        first, second = (np.r_[pair] for pair in zip(own, blocks, strict=True))
        # A bilateral row may have no diagonal entry, and a limit or contact none to speak of.
        hollow = np.setdiff1d(np.arange(rows.size), pattern.rows[pattern.rows == pattern.cols])
        hollow = hollow[hollow < rows.bilateral].tolist()
        found = eliminate(rows.size, first, second, np.ones(rows.size), most_work / 2, hollow)
        return found and Planned(rows, (first, second), found)

    @property
    def entries(self) -> int:
        return 2 * self.elimination.work + 4 * len(self.positions[0]) + 30 * self.rows.size

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=True)

    @cached_property
    def _plan(self) -> SparseLU:
        return SparseLU(*self.positions, self.elimination)

    @cached_property
    def _transposed_plan(self) -> SparseLU:
        return SparseLU(*self.positions[::-1], self.elimination)

    def stored(self, matrix: Matrix) -> Patterned:
        assert not isinstance(matrix, Triplets)
        return Patterned.of(matrix)

    def factor(self, system: ContactSystem, exact: bool = False) -> Solve:
        W, response = system
        assert isinstance(W, Patterned)
        values = jnp.concatenate([W.data, response.entries(Response.stiffness)])

        def solve(rhs: Array, transpose: bool = False) -> Array:
            return (self._transposed_plan if transpose else self._plan).solve(values, rhs)

        return _after(response.velocity, solve)


@dataclass(frozen=True)
class OnHost(ContactSolver):
    """`primal` says that negating the rows from there on may make W symmetric."""

    primal: int | None

    @property
    def chunking(self) -> Chunking:
        return SERIAL

    def stored(self, matrix: Matrix) -> Triplets:
        return Triplets.of(matrix)

    def factor(self, system: ContactSystem, exact: bool = False) -> Solve:
        W, response = system
        assert isinstance(W, Triplets)
        rows, cols = map(jnp.asarray, self.rows.block_positions)
        blocks = Triplets(response.entries(Response.stiffness), rows, cols, W.shape)
        matrix = Triplets.assemble(W.shape, (W, 0, 0), (blocks, 0, 0))

        def solve(rhs: Array, transpose: bool = False) -> Array:
            return callbacks.solve(matrix, rhs, self.primal, transpose)

        return _after(response.velocity, solve)
