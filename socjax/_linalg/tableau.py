"""Principal pivoting for the linear complementarity problem 0 ≤ y ⟂ s = G·y + w ≥ 0.

The rule is Goldfarb and Idnani's (1983): raise the y of the most negative s until that s is 0, and
drop on the way each active y that falls to 0. It ends if G is symmetric and semidefinite.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._control import row
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._linalg.operators import Dense
from socjax._numerics import epsilon, matmul

_NONE = -1


class Tableau(NamedTuple):
    """A change of the basic variables is `matrix` times one of the others. Where an entry is
    active its y is basic, and elsewhere its s."""

    matrix: Array
    active: Array
    guessed: Array  # entries that are still to be made active, whatever the signs
    driver: Array  # the entry whose y is being raised
    blocked: Array  # whether nothing stopped that y, or the numbers are not finite

    @classmethod
    def of(cls, G: Array, guessed: Array) -> "Tableau":
        """G must have a diagonal of about 1."""
        return cls(G, jnp.zeros_like(guessed), guessed, jnp.int32(_NONE), jnp.bool_(False))

    def exchanged(self, k: Array, basic: Array) -> tuple["Tableau", Array]:
        """After a pivot on entry k, unless that is _NONE."""
        line, column = row(self.matrix, k), row(self.matrix, k, 1)
        here = lax.iota(k.dtype, len(basic)) == k
        left = jnp.where(here, 1, column) * jnp.where(k != _NONE, 1 / row(line, k), 0)
        kept = (~here).astype(basic.dtype)
        matrix = kept[:, None] * kept * self.matrix + left[:, None] * jnp.where(here, 1, -line)
        basic = kept * basic - left * row(basic, k)
        return self._replace(matrix=matrix, active=self.active ^ here), basic


class Pivoted(NamedTuple):
    tableau: Tableau
    basic: Array
    count: Array

    @property
    def y(self) -> Array:
        return jnp.where(self.tableau.active, self.basic, 0)

    def is_degenerate(self, terms: Array, free: np.ndarray) -> Array:
        """Whether it has ended where other multipliers might be positive in more entries."""
        matrix, active, _, driver, _ = self.tableau
        weak = (jnp.abs(self.basic) <= 8 * tolerances.kink(terms) * terms) & ~free
        independent = active | (Dense(matrix).diagonal() > _least_pivot(terms))
        return (driver == _NONE) & (weak & independent).any() & (weak.sum(dtype=terms.dtype) > 1)


def pivoted(
    tableau: Tableau, y: Array, s: Array, terms: Array, free: np.ndarray, most: Array
) -> Pivoted:
    """From a pair with s = G·y + w, until no basic variable is negative beside the rounding of its
    `terms`, or for `most` pivots besides the guessed. A `free` entry must be among those."""
    others = jnp.where(tableau.active, s, y)
    basic = jnp.where(tableau.active, y, s) - matmul(tableau.matrix, others)
    # The rows that a pivot needs differ between problems, so a CPU takes one at a time.
    chunking = Chunking.of(tableau.matrix.size, vectorised=False)
    operands = tableau, basic, tolerances.rounding(y) * terms, most
    return opaque_call(partial(_pivoted, free), *operands, chunking=chunking)


def _least_pivot(like: Array) -> float:
    return epsilon(like) ** 0.75


def _pivoted(free: np.ndarray, tableau: Tableau, basic: Array, noise: Array, most: Array) -> Pivoted:
    index, zero = lax.iota("int32", len(basic)), _least_pivot(basic)
    large = float(jnp.finfo(basic.dtype).max) ** 0.5

    def with_driver(tableau: Tableau, basic: Array) -> Tableau:
        """Guesses come first, and then the negative y that a wrong guess leaves."""
        shortfall = jnp.where((basic < -noise) & ~free, jnp.where(tableau.active, large, -basic), 0)
        new = _largest(jnp.where(tableau.guessed, (2 + free.astype(basic.dtype)) * large, shortfall))
        return tableau._replace(driver=jnp.where(tableau.driver == _NONE, new, tableau.driver))

    def going(now: Pivoted) -> Array:
        _, _, guessed, driver, blocked = now.tableau
        return (driver != _NONE) & ~blocked & ((now.count < most) | row(guessed, driver))

    def pivot(now: Pivoted) -> Pivoted:
        tableau, basic, count = now
        p, active = tableau.driver, tableau.active
        slope, guessed = row(tableau.matrix, p, 1), row(tableau.guessed, p)
        # The ratio test. An s that depends on the active ones has no slope in its own y.
        stops = jnp.where(index == p, slope > zero, active & ~free & (slope < -zero))
        stops &= (index == p) | ~(guessed | row(active, p))
        k = _largest(jnp.where(stops, jnp.abs(slope / basic), 0))
        tableau, basic = tableau.exchanged(k, basic)
        tableau = tableau._replace(
            guessed=tableau.guessed & (index != p),
            driver=jnp.where((k == p) | guessed, _NONE, p),
            blocked=(k == _NONE) & ~guessed,
        )
        return Pivoted(with_driver(tableau, basic), basic, count + ~guessed)

    return lax.while_loop(going, pivot, Pivoted(with_driver(tableau, basic), basic, jnp.int32(0)))


def _largest(values: Array) -> Array:
    """The place of the largest value, or _NONE if all are 0. None may be negative.

    Such floats are ordered as their bits are. With its place in the last bits of each, one maximum
    of integers does it, which a CPU can vectorise.
    """
    kind, mask = jnp.dtype(f"int{8 * values.dtype.itemsize}"), 2 ** len(values).bit_length() - 1
    key = (lax.bitcast_convert_type(values, kind) & ~mask | lax.iota(kind, len(values))).max()
    return jnp.where(key > mask, key & mask, _NONE).astype("int32")
