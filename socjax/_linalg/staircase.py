"""Principal pivoting for rows with two bounds and a penalty.

Each y is a monotone staircase in its row's value: −penalty below the lower bound, 0 between the
bounds, +penalty above the upper, and anything between those on a bound. The *regime* numbers these
five pieces from −2 to 2. The rule is that of `tableau.py`, with a ratio test on both sides.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._control import row
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._linalg.operators import Dense
from socjax._linalg.tableau import NONE, Pivoted, exchanged, first_largest
from socjax._numerics import dot, epsilon


class Stairs(NamedTuple):
    """A start. Raising y by d raises `upper` by G·d, and lowers `lower` by as much."""

    y: Array  # at its `level` where the regime is even
    upper: Array  # the slack of the upper bound
    lower: Array
    penalty: Array
    pinned: Array  # whether the bounds are equal
    terms: Array  # the size of what was added up in the slacks


class Basis(NamedTuple):
    regime: Array
    driver: Array  # the entry whose y is being moved

    @classmethod
    def guess(cls, regime: Array) -> "Basis":
        return cls(regime, jnp.int32(NONE))


class _Loop(NamedTuple):
    matrix: Array  # A change of the basic variables is this times one of the others.
    regime: Array
    guess: Array  # an odd regime that an entry is still to take, whatever the signs; or 0
    dy: Array
    effective: Array  # dy, less the moves of dependent rows against each other
    ds: Array
    driver: Array
    pivots: Array
    blocked: Array


def is_active(regime: Array) -> Array:
    return jnp.abs(regime) == 1


def level(regime: Array, penalty: Array) -> Array:
    """The y of an even regime."""
    return jnp.where(regime == 0, 0, jnp.where(regime > 0, penalty, -penalty))


def pivoted(
    G: Callable[[], Array], start: Stairs, basis: Basis, most: Array
) -> tuple[Array, Pivoted]:
    """The new y; and the part of its change that moves anything."""
    alone = Chunking.of(len(start.y) ** 2, vectorised=False)
    return opaque_call(partial(_pivoted, G), start, basis, most, chunking=alone)


def _pivoted(
    G: Callable[[], Array], start: Stairs, basis: Basis, most: Array
) -> tuple[Array, Pivoted]:
    (y0, _, _, penalty, pinned, terms), regime = start, basis.regime
    index, zero, inf = lax.iota("int32", len(y0)), epsilon(y0) ** 0.75, jnp.inf
    large, equality = float(jnp.finfo(y0.dtype).max) ** 0.5, pinned & (penalty == inf)
    noise = tolerances.kink(y0) * terms
    # An equality that depends on others is met only as well as they imply.
    allowed = jnp.where(equality, tolerances.noise(y0) * terms, noise)

    def room(now: _Loop) -> tuple[Array, Array]:
        """How far each basic variable can fall and rise within its regime."""
        r, y, upper, lower = now.regime, y0 + now.dy, start.upper + now.ds, start.lower - now.ds
        of_y = (
            jnp.where((r > 0) & ~pinned, y, penalty + y),
            jnp.where((r < 0) & ~pinned, -y, penalty - y),
        )
        of_s = (
            jnp.where(r == 0, upper, jnp.where(r > 0, inf, -lower)),
            jnp.where(r == 0, lower, jnp.where(r < 0, inf, -upper)),
        )
        return jnp.where(is_active(r), of_y[0], of_s[0]), jnp.where(is_active(r), of_y[1], of_s[1])

    def most_urgent(now: _Loop) -> Array:
        """Guesses come first, then a driver that was interrupted, and then any y out of range."""
        least = jnp.minimum(*room(now))
        shortfall = jnp.where(is_active(now.regime), large, -least)
        shortfall = jnp.where((index == basis.driver) & (now.pivots == 0), 2 * large, shortfall)
        shortfall = jnp.where(least < -allowed, shortfall, 0)
        return first_largest(jnp.where(now.guess != 0, jnp.where(pinned, 4, 3) * large, shortfall))

    def going(now: _Loop) -> Array:
        affordable = (now.pivots < most) | (row(now.guess, now.driver) != 0)
        return (now.driver != NONE) & ~now.blocked & affordable

    def pivot(now: _Loop) -> _Loop:
        p, r, y, (fall, rise) = now.driver, now.regime, y0 + now.dy, room(now)
        here, active, is_guess = index == p, is_active(r), row(now.guess, p) != 0
        upwards = row(jnp.where(now.guess != 0, now.guess > 0, fall < rise), p)
        sign, column = jnp.where(upwards, 1, -1).astype(y.dtype), row(now.matrix, p, 1)
        # A row that depends on the active ones moves only their multipliers.
        spread = jnp.where(active & ~here, column, 0)
        dependent = row(column, p) <= zero * (1 + dot(spread, spread)) * ~row(active, p)
        slope = sign * jnp.where(jnp.where(active, jnp.abs(column) > zero, ~dependent), column, 0)

        # The ratio test, among the driver's own end, those of active y, and its next level.
        target = jnp.where(now.guess != 0, 0, r + 2 * sign)
        flip = row(jnp.where(active, inf, jnp.abs(level(target, penalty) - y)), p)
        ahead = jnp.maximum(jnp.where(slope > 0, rise, fall), 0)
        own = -jnp.where(upwards, fall, rise)
        free_run = is_guess | row(active, p)
        distance = jnp.where(here, own, jnp.where(active & ~free_run, ahead, inf))
        lengths = jnp.where(slope != 0, distance / jnp.abs(slope), inf)
        k = first_largest(jnp.where(lengths < inf, 1 / (jnp.abs(lengths) + 1 / large), 0))
        flips = (k == NONE) | (~is_guess & (flip < row(lengths, k)))
        length = jnp.where(flips, jnp.where(is_guess, -sign * row(y, p), flip), row(lengths, k))
        k, blocked = jnp.where(flips, NONE, k), length == inf

        basic, other = (jnp.where(blocked, 0, length) * v for v in (slope, sign * here))
        dy, ds = jnp.where(active, basic, other), jnp.where(active, other, basic)
        end = jnp.where(here, -sign, jnp.sign(slope))
        pivoted = jnp.where(active, jnp.where(pinned, 2 * end, r + end), r + sign)
        r = jnp.where(index == k, pivoted, jnp.where(here & flips & ~blocked, target, r))
        after = _Loop(
            exchanged(now.matrix, index == k, k)[0],
            r,
            jnp.where(here, 0, now.guess),
            now.dy + dy,
            now.effective + jnp.where(dependent, 0, dy),
            now.ds + ds,
            p,
            now.pivots + ~is_guess,
            blocked,
        )
        return after._replace(driver=jnp.where(flips | (k == p), most_urgent(after), p))

    guessed, none = is_active(regime), jnp.zeros_like(y0)
    regimes = jnp.where(guessed, 0, regime), jnp.where(guessed, regime, 0)
    first = _Loop(G(), *regimes, none, none, none, *(jnp.int32(0),) * 2, jnp.bool_(False))
    last = lax.while_loop(going, pivot, first._replace(driver=most_urgent(first)))

    active, weak = is_active(last.regime), (jnp.minimum(*room(last)) <= 8 * noise) & ~equality
    independent = active | (Dense(last.matrix).diagonal() > zero)
    degenerate = (last.driver == NONE) & (weak & independent).any() & (weak.sum(dtype="int32") > 1)
    y = jnp.where(active, y0 + last.dy, level(last.regime, penalty))
    reached = Basis(last.regime, last.driver)
    return y, Pivoted(last.effective, reached, last.pivots, last.blocked, degenerate)
