"""The derivatives of a solution, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._core.view import FixedPoint
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._numerics import finite_or
from socjax._types import Linear, PyTree

Pair = tuple[Array, Array]


def root(
    evaluate: Callable[[PyTree, Array], Array],
    view: Callable[[PyTree], FixedPoint],
    data: PyTree,
    x: Array,
    chunking: Chunking,
) -> Array:
    """x, with the derivatives in `data` that x = P(x − F(x)) implies.

    F is evaluate(data, ·) in the problem's own units, and view(data) is the same equilibrated.
    The data's effect on F is an unknown of its own, e = F(x) − F₀(x), where F₀ has no derivatives
    in the data. So a first derivative differentiates only F, and the linear solve does the rest.
    """

    def equations(unknowns: Array) -> Array:
        x, e, frozen = unknowns[0], unknowns[1], lax.stop_gradient(data)
        fixed = view(frozen)
        scaled = fixed.into(x)
        z = fixed.argument(scaled, fixed(scaled)) - fixed.scale(e)
        natural = scaled - view(data).project(z)
        return _rows(natural, e - (evaluate(data, x) - evaluate(frozen, x)))

    def solve(transpose: bool, _: object, rhs: Array) -> Array:
        def run(frozen: PyTree, x: Array, first: Array, second: Array) -> Pair:
            return (_backward if transpose else _forward)(view(frozen), x, first, second)

        found = opaque_call(run, lax.stop_gradient(data), x, rhs[0], rhs[1], chunking=chunking)
        return _rows(*found)

    def tangent_solve(product: Linear, rhs: Array) -> Array:
        return lax.custom_linear_solve(product, rhs, partial(solve, False), partial(solve, True))

    start = _rows(x, jnp.zeros_like(x))
    moving = lax.custom_root(equations, start, lambda _, start: start, tangent_solve)[0]
    # The value stays exactly the point that was checked.
    return x + finite_or(moving - lax.stop_gradient(moving), 0)


def _rows(first: Array, second: Array) -> Array:
    """`jnp.stack`, which would refuse two vectors that a `vmap` shards differently."""
    return jnp.pad(first[None], ((0, 1), (0, 0))) + jnp.pad(second[None], ((1, 0), (0, 0)))


def _forward(view: FixedPoint, x: Array, natural: Array, de: Array) -> Pair:
    inverse, slope = view.linearise(view.into(x))
    return view.back(inverse(natural - slope(view.scale(de)))), de


def _backward(view: FixedPoint, x: Array, of_x: Array, of_e: Array) -> Pair:
    def transposed(fn: Linear, v: Array) -> Array:
        return jax.linear_transpose(fn, x)(v)[0]

    inverse, slope = view.linearise(view.into(x))
    adjoint = inverse(transposed(view.back, of_x), True)
    return adjoint, of_e - transposed(view.scale, slope(adjoint, True))
