"""Implicit derivatives, attached once to whatever point a solver found."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._cones import functions, spectral
from socjax._numerics import epsilon
from socjax._problems.form import Form

_REFINEMENTS = 2


def isolate(tree: Any, solved: Array) -> Any:
    """The same values, through which no derivative passes, not even NaN, unless `solved`."""
    return jax.tree.map(
        lambda a: _gate(a, solved) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree
    )


@jax.custom_jvp
def _gate(a: Array, solved: Array) -> Array:
    return a


@_gate.defjvp
def _gate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    return _gate(*primals), jnp.where(primals[1], tangents[0], 0)


def differentiable_root(form: Form, frozen: Form, x: Array) -> Array:
    """x, with the derivatives that x − P(x − F(x)) = 0 implies.

    `frozen` is the same form on data without derivatives.
    """

    def equation(x: Array) -> Array:
        return x - functions.project(form.blocks, x - form(x), form.target)

    def tangent_solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        y, eps = frozen(x), epsilon(x)
        weights = spectral.smooth_sqrt(form.blocks, x - y, frozen.target).weights
        # The shift keeps derivatives finite where the solution is not unique.
        approximate = frozen.jacobian(x, y).factor(weights, eps**0.7, eps**0.5)

        def transposed(v: Array) -> Array:
            return jax.linear_transpose(approximate, x)(v)[0]

        return lax.custom_linear_solve(product, rhs, _refined(approximate), _refined(transposed))

    return lax.custom_root(equation, x, lambda _, x: x, tangent_solve)


def _refined(approximate: Callable[[Array], Array]) -> Callable[..., Array]:
    """Iterative refinement, which removes the shift's effect wherever the system is regular."""

    def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        def improve(_: int, v: Array) -> Array:
            return v + approximate(rhs - product(v))

        return lax.fori_loop(0, _REFINEMENTS, improve, jnp.zeros_like(rhs))

    return solve
