"""Maps of cones onto themselves that give the entries of a point one size.

The slack of log x is (log x, 1, x), and no one unit suits all three entries once x is far from 1.
Nor does one suit a matrix whose diagonal entries are far apart, until it is taken to D·X·D.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.nonsymmetric import Nonsymmetric
from socjax._cones.product import Product
from socjax._indexing import take

# A cone whose entries are within this factor of balance is left as it is. Beyond the second, a
# residual misses errors in its small entries.
BALANCED, UNBALANCED = 3, 30


class Automorphism(NamedTuple):
    """T takes the slack s to row·s + shear·(a neighbouring entry of s), and y to T⁻ᵀ·y."""

    cones: Product
    row: Array
    shear: Array  # of the cones' `sheared` rows

    @classmethod
    def identity(cls, cones: Product, dtype: np.dtype) -> "Automorphism":
        return cls(cones, jnp.ones(cones.size, dtype), jnp.zeros(len(cones.sheared), dtype))

    @classmethod
    def at(cls, cones: Product, y: Array, s: Array, least: Array) -> "Automorphism":
        """The one that balances this pair. An entry of s counts as at least `least`."""
        mirrored = _is_mirrored(cones)
        pair = (s, y, jnp.ones_like(y)) if mirrored else (y, s, least)
        parts = cones.each(lambda cone, *own: cone.balancing(*own), *pair)
        row, shear = map(cones.join, zip(*parts, strict=True))
        shear = take(shear, cones.sheared)
        return cls(cones, 1 / row, -shear) if mirrored else cls(cones, row, shear)

    def only(self, chosen: Array) -> "Automorphism":
        """The identity, but in the cones of these entries."""
        shear = jnp.where(take(chosen, self.cones.sheared), self.shear, 0)
        return Automorphism(self.cones, jnp.where(chosen, self.row, 1), shear)

    @property
    def spread(self) -> Array:
        """At each entry, the largest factor by which it changes its cone's."""
        return self.cones.peak(jnp.maximum(self.row, 1 / self.row))

    def scale(self, s: Array) -> Array:
        return self.row * s + self._sheared(s, transpose=False)

    def into(self, y: Array) -> Array:
        return y / self.row - self._sheared(y, transpose=True)

    def back(self, y: Array) -> Array:
        return y * self.row + self._sheared(y, transpose=True)

    def _sheared(self, v: Array, transpose: bool) -> Array:
        return self.shifted(v, *((0, 1) if transpose != _is_mirrored(self.cones) else (1, 0)))

    def shifted(self, v: Array, source: int, target: int) -> Array:
        """In each sheared cone, the shear times one entry of v in the place of another; else 0."""
        rows = self.cones.sheared
        place = np.full(self.cones.size, len(rows), np.int32)
        place[rows + target] = np.arange(len(rows))
        return take(jnp.pad(self.shear * take(v, rows + source), (0, 1)), place)


def _is_mirrored(cones: Product) -> bool:
    return any(isinstance(cone, Nonsymmetric) and cone.mirrored for cone in cones.factors)
