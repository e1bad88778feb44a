"""Changes of a program's variables that map its cones onto themselves.

The slack of log x is (log x, 1, x), and no one unit suits all three entries once x is far from 1.
Such a cone is moved so that the point at hand has entries of one size.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.product import Product
from socjax._core.view import Equilibration
from socjax._indexing import take
from socjax._linalg.operators import Dense, Matrix, Patterned, Triplets, assemble
from socjax._linalg.pattern import Pattern
from socjax._numerics import largest, positive_or, select
from socjax._programs.kkt import KKT

# A cone whose entries are within this factor of balance is left as it is. Beyond the second, the
# residual misses errors in its small entries.
_BALANCED, _UNBALANCED = 3, 30


class Balancing(NamedTuple):
    """The new unknowns are x/col, and the new slack is row·s + shear·(the next entry of s)."""

    cones: Product
    col: Array
    row: Array
    shear: Array  # of the cones' `sheared` rows
    plain_units: (
        Array  # the two rows of the equilibration with no balancing, or 0 until it is known
    )

    @classmethod
    def plain(cls, cones: Product, n: int, dtype: np.dtype) -> "Balancing":
        shear, units = jnp.zeros(len(cones.sheared), dtype), jnp.zeros((2, n + cones.size), dtype)
        return cls(cones, jnp.ones(n, dtype), jnp.ones(cones.size, dtype), shear, units)

    def moved_to(self, A: Matrix, b: Array, z: Array, units: Equilibration) -> "Balancing":
        """The balancing at a point near a solution, which was found in these units."""
        cones, n, curved = self.cones, A.shape[1], self.cones.is_nonsymmetric
        plain_units = positive_or(self.plain_units, jnp.stack(units[:2]))
        col, unit = plain_units[0], 1 / plain_units[1, n:]
        x, y = z[:n], z[n:] / col[n:]
        s, offset = (jnp.where(curved, v / unit, 0) for v in (b - A @ x, b))
        # An entry that is small beside the problem may be noise, unless it is a constant.
        least = jnp.where((A.row_max() == 0) & (offset > 0), offset, 1)
        active = curved & (cones.peak(y) > tolerances.noise(y))
        parts = cones.each(lambda cone, *own: cone.balancing(*own), y, s, least)
        row, shear = map(cones.join, zip(*parts, strict=True))
        shear = take(active * shear, cones.sheared)
        moved = Balancing(cones, x, jnp.where(active, row, 1), shear, plain_units)
        # A variable's unit is its size, but at least what it takes to move its cones by theirs.
        sizes = cones.peak(moved._slack(s))
        weights = jnp.where(moved.row != 1, 1 / (positive_or(sizes, 1) * unit), 0)
        weights = moved.row * cones.peak(weights)
        effect = jnp.maximum(A.map(jnp.abs).T.reduce(jnp.maximum, weights), 1 / col[:n])
        moved = moved._replace(col=jnp.maximum(jnp.abs(x), 1 / effect))
        plain = Balancing.plain(cones, n, x.dtype)._replace(plain_units=plain_units)
        return select(moved.is_far_from(plain, _BALANCED), moved, plain)

    def is_far_from(self, other: "Balancing", factor: float = _UNBALANCED) -> Array:
        ratios = self.row / other.row
        return largest(jnp.maximum(ratios, 1 / ratios)) > factor

    def _shifted(self, v: Array, source: int, target: int) -> Array:
        """In each sheared cone, the shear times one entry of v in the place of another; else 0."""
        rows = self.cones.sheared
        place = np.full(self.cones.size, len(rows), np.int32)
        place[rows + target] = np.arange(len(rows))
        return take(jnp.pad(self.shear * take(v, rows + source), (0, 1)), place)

    def _slack(self, s: Array) -> Array:
        return self.row * s + self._shifted(s, 1, 0)

    def scale(self, F: Array) -> Array:
        dual, s = jnp.split(F, [len(self.col)])
        return jnp.concatenate([self.col * dual, self._slack(s)])

    def into(self, z: Array) -> Array:
        x, y = jnp.split(z, [len(self.col)])
        return jnp.concatenate([x / self.col, y / self.row - self._shifted(y, 0, 1)])

    def back(self, z: Array) -> Array:
        x, y = jnp.split(z, [len(self.col)])
        return jnp.concatenate([x * self.col, y * self.row + self._shifted(y, 0, 1)])

    def matrices(self, kkt: KKT) -> KKT:
        """A sparse A gains the same positions whatever the balancing."""
        (P, A), rows = kkt, self.cones.sheared
        P, scaled = P and P.scaled(self.col, self.col), A.scaled(self.row, self.col)
        if not len(rows):
            return KKT(P, scaled)
        ones = jnp.ones_like(self.row)
        if isinstance(scaled, Dense):
            following = jnp.roll(scaled.data, -1, 0)
            return KKT(P, Dense(scaled.data + self._shifted(ones, 0, 0)[:, None] * following))
        lift = self._shifted(ones, 0, 1)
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
