"""Changes of a program's variables that balance its cones at a point."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.balancing import BALANCED, UNBALANCED, Automorphism
from socjax._cones.cone import Cone
from socjax._cones.product import Product
from socjax._cones.semidefinite import Semidefinite
from socjax._core.view import Equilibration
from socjax._indexing import take
from socjax._linalg.operators import Dense, Matrix, Patterned, Triplets, assemble
from socjax._linalg.pattern import Pattern
from socjax._linalg.sinkhorn import column_factors, row_peaks
from socjax._numerics import largest, positive_or, select
from socjax._programs.kkt import KKT


class Balancing(NamedTuple):
    """The new variables are x/col, and the constraints' cones are mapped onto themselves."""

    col: Array
    of_cones: Automorphism
    guess: Array  # the rows' factors that the data suggests, before any point is known
    plain_units: Array  # the equilibration's two rows under that guess, or 0 until they are known

    @classmethod
    def plain(cls, cones: Product, n: int, guess: Array) -> "Balancing":
        T = Automorphism.identity(cones, guess.dtype)._replace(row=guess)
        return cls(jnp.ones(n, guess.dtype), T, guess, jnp.zeros((2, n + cones.size), guess.dtype))

    @classmethod
    def first(cls, cones: Product, kkt: KKT, b: Array) -> "Balancing":
        """With the diagonals of semidefinite cones about even, going by their rows of A and b."""
        (P, A), guess = kkt.magnitudes(), jnp.ones_like(b)
        if any(isinstance(cone, Semidefinite) for cone in cones.factors):
            apart = Product.of(0, cones.size, ())
            col = column_factors(A, apart, cost=None if P is None else jnp.sqrt(P.diagonal()))[0]
            guess = cones.map(_evened, row_peaks(A, apart, col), jnp.abs(b))
        return cls.plain(cones, A.shape[1], guess)

    def moved_to(self, A: Matrix, b: Array, z: Array, units: Equilibration) -> "Balancing":
        """The balancing at a point near a solution, which was found in these units."""
        cones, n, guess = self.of_cones.cones, A.shape[1], self.guess
        plain_units = positive_or(self.plain_units, jnp.stack(units[:2]))
        col, row = plain_units[0], plain_units[1, n:] * guess
        x, y = z[:n], z[n:] / (col[n:] * guess)
        s, offset = (jnp.where(cones.needs_balance, v * row, 0) for v in (b - A @ x, b))
        # An entry that is small beside the problem may be noise, unless it is a constant.
        least = jnp.where((A.row_max() == 0) & (offset > 0), offset, 1)
        T = Automorphism.at(cones, y, s, least)
        # A variable's unit is its size, but at least what it takes to move its cones by theirs.
        weights = jnp.where(T.spread > 1, T.row * row / positive_or(cones.peak(T.scale(s)), 1), 0)
        effect = jnp.maximum(A.map(jnp.abs).T.reduce(jnp.maximum, weights), 1 / col[:n])
        T = T._replace(row=T.row * guess)
        moved = Balancing(jnp.maximum(jnp.abs(x), 1 / effect), T, guess, plain_units)
        return select(moved.is_far_from(moved.undone(), BALANCED), moved, moved.undone())

    def undone(self) -> "Balancing":
        plain = Balancing.plain(self.of_cones.cones, len(self.col), self.guess)
        return plain._replace(plain_units=self.plain_units)

    def is_far_from(self, other: "Balancing", factor: float = UNBALANCED) -> Array:
        ratios = self.of_cones.row / other.of_cones.row
        return largest(jnp.maximum(ratios, 1 / ratios)) > factor

    def scale(self, F: Array) -> Array:
        dual, s = jnp.split(F, [len(self.col)])
        return jnp.concatenate([self.col * dual, self.of_cones.scale(s)])

    def into(self, z: Array) -> Array:
        x, y = jnp.split(z, [len(self.col)])
        return jnp.concatenate([x / self.col, self.of_cones.into(y)])

    def back(self, z: Array) -> Array:
        x, y = jnp.split(z, [len(self.col)])
        return jnp.concatenate([x * self.col, self.of_cones.back(y)])

    def matrices(self, kkt: KKT) -> KKT:
        """A sparse A gains the same positions whatever the balancing."""
        (P, A), T, rows = kkt, self.of_cones, self.of_cones.cones.sheared
        P, scaled = P and P.scaled(self.col, self.col), A.scaled(T.row, self.col)
        if not len(rows):
            return KKT(P, scaled)
        ones = jnp.ones_like(T.row)
        if isinstance(scaled, Dense):
            following = jnp.roll(scaled.data, -1, 0)
            return KKT(P, Dense(scaled.data + T.shifted(ones, 0, 0)[:, None] * following))
        lift = T.shifted(ones, 0, 1)
        raised = _raised(scaled.scaled(lift, jnp.ones_like(self.col)), rows + 1)
        return KKT(P, assemble(A.shape, (scaled, 0, 0), (raised, 0, 0)))


def _evened(cone: Cone, entries: Array, offset: Array) -> Array:
    if not isinstance(cone, Semidefinite):
        return jnp.ones_like(offset)
    entries, offset = cone.diagonal(entries), cone.diagonal(offset)
    both = (entries > 0) & (offset > 0)
    logs = jnp.where(both, jnp.log(offset / entries), 0)
    x = jnp.exp(logs.sum(1, keepdims=True) / jnp.maximum(both.sum(1, keepdims=True), 1))
    sizes = jnp.maximum(entries * x, offset)
    row = cone.congruence(1 / positive_or(sizes, positive_or(cone.peak(sizes), 1)))
    return jnp.where(cone.peak(1 / row) > UNBALANCED, row, 1)


def _raised(matrix: Patterned | Triplets, rows: np.ndarray) -> Patterned | Triplets:
    """The matrix, which is 0 but for these rows, moved up by one row."""
    if isinstance(matrix, Triplets):
        return replace(matrix, rows=jnp.maximum(matrix.rows - 1, 0))
    pattern = matrix.pattern
    kept = np.flatnonzero(np.isin(pattern.rows, rows)).astype(np.int32)
    moved = Pattern(pattern.rows[kept] - 1, pattern.cols[kept], pattern.shape)
    return Patterned(take(matrix.data, kept), moved)
