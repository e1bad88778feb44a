"""The roots of many scalar equations at once, with derivatives of any order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._jax.opaque import opaque_call
from socjax._numerics import epsilon, standard_promotion

Equation = Callable[[Array, Array, Array], Array]


_MOST_STEPS = 100  # Bisection alone needs 60.
_END = 0.3  # This close to the top of its bracket, a root no longer matters.


class _Search(NamedTuple):
    steps: Array
    t: Array
    low: Array
    high: Array
    last: Array  # the length of the last step, or 0 once t is settled
    before: Array  # that of the step before


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def scalar_root(equation: Equation, bracket: tuple[float, float], v: Array, mu: Array) -> Array:
    """Where equation(t, v, μ) changes from negative to positive, or else an end of the bracket."""
    return opaque_call(partial(_search, equation, bracket), v, mu)


def _search(equation: Equation, bracket: tuple[float, float], v: Array, mu: Array) -> Array:
    eps = epsilon(v)

    def improve(carry: _Search) -> _Search:
        count, t, low, high, last, before = carry
        value, slope = _with_slope(equation, t, v, mu)
        low, high = jnp.where(value < 0, t, low), jnp.where(value < 0, high, t)
        newton, size = -value / slope, jnp.maximum(jnp.abs(t), 1)
        # Newton's step must stay in the bracket, and shrink at least as fast as bisection's.
        trusted = (t + newton >= low) & (t + newton <= high) & (jnp.abs(newton) <= before / 2)
        # So short a step is the last. Rounding would make later ones look untrustworthy.
        final = (jnp.abs(newton) <= 32 * eps * size) & (slope < jnp.inf)
        step = jnp.where((trusted & (slope < jnp.inf)) | final, newton, (low + high) / 2 - t)
        settled = (last == 0) | final | (low > bracket[1] - _END) | (high - low <= 4 * eps * size)
        moved = jnp.where(last == 0, t, t + step)
        return _Search(count + 1, moved, low, high, jnp.where(settled, 0, jnp.abs(step)), last)

    def going(carry: _Search) -> Array:
        return (carry.steps < _MOST_STEPS) & (carry.last > 0).any()

    zero = jnp.zeros_like(v[:, :1] + mu)
    low, high = zero + bracket[0], zero + bracket[1]
    start = _Search(jnp.int32(0), zero, low, high, zero + jnp.inf, zero + jnp.inf)
    return lax.while_loop(going, improve, start).t


@scalar_root.defjvp
@standard_promotion
def _root_jvp(
    equation: Equation,
    bracket: tuple[float, float],
    primals: tuple[Array, Array],
    tangents: tuple[Array, Array],
) -> tuple[Array, Array]:
    t = scalar_root(equation, bracket, *primals)
    slope = _with_slope(equation, t, *primals)[1]
    free = (t > bracket[0] + _END / 30) & (t < bracket[1] - _END) & (slope > 0)
    change = jax.jvp(partial(equation, t), primals, tangents)[1]
    return t, change * jnp.where(free, -1 / jnp.where(free, slope, 1), 0)


def _with_slope(equation: Equation, t: Array, v: Array, mu: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda t: equation(t, v, mu), (t,), (jnp.ones_like(t),))


def positive_root(b: Array, c: Array) -> Array:
    """The x > 0 with x² − b·x = c, for c > 0, to full relative accuracy."""
    large = (jnp.where(b < 0, -b, b) + jnp.sqrt(b * b + 4 * c)) / 2
    return jnp.where(b < 0, c / large, large)
