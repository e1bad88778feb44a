"""Principal pivoting for the linear complementarity problem 0 ≤ y ⟂ s = G·y + w ≥ 0.

The rule is Goldfarb and Idnani's (1983): raise the y of the most negative s until that s is 0, and
drop on the way each active y that falls to 0. It ends if G is symmetric and semidefinite.
"""

from collections.abc import Callable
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
from socjax._numerics import epsilon
from socjax._types import PyTree

NONE = -1


class Basis(NamedTuple):
    active: Array  # where y is basic; elsewhere s is
    driver: Array  # the entry whose y is being raised

    @classmethod
    def guess(cls, active: Array) -> "Basis":
        return cls(active, jnp.int32(NONE))


class Pivoted(NamedTuple):
    change: Array  # of y
    basis: PyTree
    pivots: Array
    blocked: Array  # whether some s could not be brought to 0
    degenerate: Array  # whether another solution might have more positive entries in y


class _Tableau(NamedTuple):
    """A change of the basic variables is `matrix` times one of the others."""

    matrix: Array
    active: Array
    given: Array  # the y that an entry has had since the start, or 0
    change: Array  # since then. Apart, it keeps the digits that refinement needs.

    @property
    def basic(self) -> Array:
        return self.given + self.change

    def exchanged(self, here: Array, k: Array, y: Array) -> "_Tableau":
        """After a pivot on entry k, unless that is NONE. `here` marks it, and it has this y."""
        matrix, column = exchanged(self.matrix, here, k)
        change = (~here).astype(y.dtype) * self.change - column * row(self.basic, k)
        return _Tableau(matrix, self.active ^ here, jnp.where(here, y, self.given), change)


def exchanged(matrix: Array, here: Array, k: Array) -> tuple[Array, Array]:
    """The tableau after a pivot on entry k, which `here` marks; and its new column k."""
    line, column = row(matrix, k), row(matrix, k, 1)
    left = jnp.where(here, 1, column) * jnp.where(k != NONE, 1 / row(line, k), 0)
    kept = (~here).astype(line.dtype)
    return kept[:, None] * kept * matrix + left[:, None] * jnp.where(here, 1, -line), left


class _Loop(NamedTuple):
    tableau: _Tableau
    guessed: Array  # entries that are still to be made active, whatever the signs
    driver: Array
    pivots: Array
    blocked: Array


def pivoted(
    G: Callable[[], Array],
    y: Array,
    s: Array,
    basis: Basis,
    terms: Array,
    most: Array,
    free: np.ndarray,
) -> Pivoted:
    """Pivot until no basic variable is negative beside the rounding of its `terms`.

    G() has a diagonal of about 1, and s is that of y, which is 0 outside the basis. Making that
    basis does not count among the `most` pivots. A `free` entry's y has any sign, and is in it.
    """
    # Problems differ in the rows that they pivot on, so a CPU takes one at a time.
    alone = Chunking.of(len(y) ** 2, vectorised=False)
    return opaque_call(partial(_pivoted, G, free), y, s, basis, terms, most, chunking=alone)


def _pivoted(
    G: Callable[[], Array],
    free: np.ndarray,
    y: Array,
    s: Array,
    basis: Basis,
    terms: Array,
    most: Array,
) -> Pivoted:
    index, zero = lax.iota("int32", len(y)), epsilon(y) ** 0.75
    noise, large = tolerances.kink(y) * terms, float(jnp.finfo(y.dtype).max) ** 0.5
    # Guesses come first, then a driver that was interrupted, and then any negative y.
    first = np.where(free, 4 * large, 3 * large).astype(y.dtype)
    resumed = jnp.where(index == basis.driver, 2 * large, 1).astype(y.dtype)

    def most_urgent(tableau: _Tableau, guessed: Array) -> Array:
        basic, active = tableau.basic, tableau.active
        shortfall = jnp.where(active, large, jnp.where(resumed > 1, resumed, -basic))
        shortfall = jnp.where((basic < -noise) & ~free, shortfall, 0)
        return first_largest(jnp.where(guessed, first, shortfall))

    def going(now: _Loop) -> Array:
        allowed = (now.pivots < most) | row(now.guessed, now.driver)
        return (now.driver != NONE) & ~now.blocked & allowed

    def pivot(now: _Loop) -> _Loop:
        (matrix, active, *_), basic, p = now.tableau, now.tableau.basic, now.driver
        slope, is_guess = row(matrix, p, 1), row(now.guessed, p)
        # The ratio test. An s that depends on the active ones has no slope in its own y.
        falls = active & ~free & (slope < -zero) & ~(is_guess | row(active, p))
        stops = jnp.where(index == p, slope > zero, falls)
        k = first_largest(jnp.where(stops, jnp.abs(slope / basic), 0))
        tableau = now.tableau.exchanged(index == k, k, jnp.where(is_guess, y, 0))
        guessed = now.guessed & (index != p)
        driver = jnp.where((k == p) | is_guess, most_urgent(tableau, guessed), p)
        return _Loop(tableau, guessed, driver, now.pivots + ~is_guess, (k == NONE) & ~is_guess)

    start = _Tableau(G(), jnp.zeros_like(basis.active), jnp.zeros_like(y), s)
    driver = most_urgent(start, basis.active)
    loop = _Loop(start, basis.active, driver, jnp.int32(0), jnp.bool_(False))
    last, _, driver, pivots, blocked = lax.while_loop(going, pivot, loop)
    (matrix, active, given, change), basic = last, last.basic

    blocked |= (free & ~active & (jnp.abs(basic) > tolerances.noise(y) * terms)).any()
    weak = (jnp.abs(basic) <= 8 * noise) & ~free
    independent = active | (Dense(matrix).diagonal() > zero)
    degenerate = (driver == NONE) & (weak & independent).any() & (weak.sum(dtype="int32") > 1)
    change = jnp.where(active, change + (given - y), -y)
    return Pivoted(change, Basis(active, driver), pivots, blocked, degenerate)


def first_largest(values: Array) -> Array:
    """The first place of the largest value, or NONE if all are 0. None may be negative.

    Such floats are ordered as their bits are. With its place in the last bits of each, one maximum
    of integers does it, which a CPU can vectorise.
    """
    kind, mask = jnp.dtype(f"int{8 * values.dtype.itemsize}"), 2 ** len(values).bit_length() - 1
    leading = lax.bitcast_convert_type(values, kind) & ~mask
    key = (leading | (mask - lax.iota(kind, len(values)))).max()
    return jnp.where(key > mask, ~key & mask, NONE).astype("int32")
