"""Iterative refinement: solving a linear system with the factors of a regularised one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._numerics import dot, epsilon, largest, safe_divide
from socjax._types import Linear

# Plain refinement leaves exactly the part that has no solution, so it goes first.
_PLAIN_PASSES = 3
_MOST_PASSES, _ROUNDS = 60, 4  # A solve that needs more has failed, and gives NaN.


class Regularised(NamedTuple):
    """An equilibrated system. `weigh` brings rows that are not equilibrated to one size."""

    product: Linear
    solve: Linear
    weigh: Linear = lambda v: v


class Refined(NamedTuple):
    solution: Array
    remainder: Array  # of the right-hand side
    converged: Array
    singular: Array  # whether no solution can reduce the remainder


class _Pass(NamedTuple):
    number: Array
    found: Refined
    correction: Array  # the regularised solution for the remainder
    last: tuple[Array, Array, Array]  # the direction, its image, and that weighed


def refine(
    system: Regularised, rhs: Array, first: Array | None, passes: int, accuracy: float
) -> Refined:
    """Improve the regularised solution `first`, until a correction is `accuracy` of it.

    Later passes are conjugate residual steps, which resolve singular values below the shift.
    """
    product, solve, weigh = system

    def improve(now: _Pass) -> _Pass:
        number, (solution, remainder, *_), correction, (last, last_image, last_weighed) = now
        image, plain = product(correction), number < _PLAIN_PASSES
        weighed, wanted = weigh(jnp.stack([image, remainder], 1)).T
        null = largest(weighed) <= tolerances.null_size(rhs) * largest(correction)
        overlap = safe_divide(dot(weighed, last_weighed), dot(last_weighed, last_weighed))
        overlap = jnp.where(number > _PLAIN_PASSES, overlap, 0)
        direction, image = correction - overlap * last, image - overlap * last_image
        weighed -= overlap * last_weighed
        gain = dot(wanted, weighed)
        length = jnp.where(plain, 1, safe_divide(gain, dot(weighed, weighed)))
        null |= ~plain & (length * gain <= 1e-4 * dot(wanted, wanted))
        length = jnp.where(null, 0, length)
        solution, remainder = solution + length * direction, remainder - length * image
        correction = solve(remainder)
        converged = ~(largest(correction) > accuracy * largest(solution))
        found = Refined(solution, remainder, converged, null & (number >= 0))
        return _Pass(number + 1, found, correction, (direction, image, weighed))

    def going(now: _Pass) -> Array:
        return (now.number < passes) & ~now.found.converged & ~now.found.singular

    # Without `first`, a pass with no correction finds it.
    zeros, no, number = jnp.zeros_like(rhs), jnp.bool_(False), jnp.int32(-(first is None))
    correction = zeros if first is None else first
    start = _Pass(number, Refined(zeros, rhs, no, no), correction, (zeros, zeros, zeros))
    _, found, correction, _ = lax.while_loop(going, improve, start)
    return found._replace(solution=found.solution + correction)


def determined_part(system: Regularised, rhs: Array) -> Array:
    """The solution, less what a singular system leaves open or cannot meet; NaN on failure.

    A regularised solve divides the part of `rhs` that cannot be met by the shift. So that part is
    removed and the solve repeated, until what rounding leaves of it no longer shows.
    """
    if not len(rhs):
        return rhs
    # This bounds the last correction, which `refine` still adds, so the error ends up smaller.
    accuracy = epsilon(rhs) ** 0.4

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, wanted, *_ = carry
        found = refine(system, wanted, None, _MOST_PASSES, accuracy)
        solution = jnp.where(found.converged, found.solution, jnp.nan)
        return count + 1, wanted - found.remainder, solution, found.singular & ~found.converged

    # Squares of the entries must stay in range.
    scale = jnp.maximum(largest(rhs), jnp.finfo(rhs.dtype).tiny)
    start: tuple[Array, ...] = jnp.int32(0), rhs / scale, jnp.zeros_like(rhs), jnp.bool_(True)
    return scale * lax.while_loop(lambda c: (c[0] < _ROUNDS) & c[3], attempt, start)[2]
