"""Changes of a program's variables that balance its cones at a point."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.balancing import BALANCED, UNBALANCED, Automorphism
from socjax._cones.product import Product
from socjax._core.view import Equilibration
from socjax._indexing import take
from socjax._linalg.operators import Dense, Matrix, Patterned, Triplets, assemble
from socjax._linalg.pattern import Pattern
from socjax._numerics import largest, positive_or, select
from socjax._programs.kkt import KKT


class Balancing(NamedTuple):
    """The new variables are x/col, and the constraints' cones are mapped onto themselves."""

    col: Array
    of_cones: Automorphism
    plain_units: Array  # the equilibration's two rows with no balancing, or 0 until they are known

    @classmethod
    def plain(cls, cones: Product, n: int, dtype: np.dtype) -> "Balancing":
        units = jnp.zeros((2, n + cones.size), dtype)
        return cls(jnp.ones(n, dtype), Automorphism.identity(cones, dtype), units)

    def moved_to(self, A: Matrix, b: Array, z: Array, units: Equilibration) -> "Balancing":
        """The balancing at a point near a solution, which was found in these units."""
        cones, n = self.of_cones.cones, A.shape[1]
        plain_units = positive_or(self.plain_units, jnp.stack(units[:2]))
        col, unit = plain_units[0], 1 / plain_units[1, n:]
        x, y = z[:n], z[n:] / col[n:]
        s, offset = (jnp.where(cones.needs_balance, v / unit, 0) for v in (b - A @ x, b))
        # An entry that is small beside the problem may be noise, unless it is a constant.
        least = jnp.where((A.row_max() == 0) & (offset > 0), offset, 1)
        T = Automorphism.at(cones, y, s, least)
        # A variable's unit is its size, but at least what it takes to move its cones by theirs.
        sizes = positive_or(cones.peak(T.scale(s)), 1)
        weights = T.row * cones.peak(jnp.where(T.row != 1, 1 / (sizes * unit), 0))
        effect = jnp.maximum(A.map(jnp.abs).T.reduce(jnp.maximum, weights), 1 / col[:n])
        moved = Balancing(jnp.maximum(jnp.abs(x), 1 / effect), T, plain_units)
        plain = Balancing.plain(cones, n, x.dtype)._replace(plain_units=plain_units)
        return select(moved.is_far_from(plain, BALANCED), moved, plain)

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


def _raised(matrix: Patterned | Triplets, rows: np.ndarray) -> Patterned | Triplets:
    """The matrix, which is 0 but for these rows, moved up by one row."""
    if isinstance(matrix, Triplets):
        return replace(matrix, rows=jnp.maximum(matrix.rows - 1, 0))
    pattern = matrix.pattern
    kept = np.flatnonzero(np.isin(pattern.rows, rows)).astype(np.int32)
    moved = Pattern(pattern.rows[kept] - 1, pattern.cols[kept], pattern.shape)
    return Patterned(take(matrix.data, kept), moved)
