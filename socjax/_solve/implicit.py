"""Implicit derivatives, attached once to whatever point a solver found."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._cones import functions, spectral
from socjax._numerics import epsilon, finite_or
from socjax._problems.form import Form, Problem, Scaling
from socjax._status import Status


class Found(NamedTuple):
    """Where the search ended. None of it has derivatives."""

    x: Array
    scaling: Scaling
    status: Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def outputs(
    linear_solver: str, problem: Problem, smoothing: Array | None, found: Found
) -> dict[str, Array]:
    """The solution's fields, as functions of the problem and of the smoothing."""
    return _fields(problem._form(found.x.dtype, linear_solver), found.x, found.status)


@outputs.defjvp
def _outputs_jvp(linear_solver: str, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    found = lax.stop_gradient(primals[2])
    solved = found.status == Status.SOLVED

    def differentiable(*data: Any) -> dict[str, Array]:
        problem, smoothing = _isolate(data, solved)
        form = problem._form(found.x.dtype, linear_solver)
        frozen = lax.stop_gradient(data[0])._form(found.x.dtype, linear_solver)
        scaling = frozen.refresh(found.scaling, found.x)
        frozen = frozen.using(scaling, lax.stop_gradient(smoothing))
        x = frozen.settle(found.x)
        root = _root(form.using(scaling, smoothing), frozen, x / scaling.col)
        # The value stays exactly the point that was judged.
        x += finite_or(scaling.col * (root - lax.stop_gradient(root)), 0)
        return _isolate(_fields(form, x, found.status), solved)

    return jax.jvp(differentiable, primals[:2], tangents[:2])


def _fields(form: Form, x: Array, status: Array) -> dict[str, Array]:
    usable = status != Status.INVALID_DATA
    return jax.tree.map(lambda a: jnp.where(usable, a, 0), form.outputs(x, form(x)))


def _isolate(tree: Any, solved: Array) -> Any:
    """The same values, through which no derivative passes, not even NaN, unless `solved`."""
    return jax.tree.map(
        lambda a: jnp.where(solved, a, lax.stop_gradient(a)) if _real(a) else a, tree
    )


def _real(a: Array) -> bool:
    return bool(jnp.issubdtype(a.dtype, jnp.floating))


def _root(form: Form, frozen: Form, x: Array) -> Array:
    """x, with the derivatives that x − P(x − F(x)) = 0 implies.

    `frozen` is the same form on data without derivatives.
    """
    eps = epsilon(x)
    # The equation and its factorisation round differently. They must not land on opposite sides
    # of a kink, so neither takes a side within rounding of one.
    kink = eps**0.8

    def equation(x: Array) -> Array:
        return x - functions.project(form.blocks, x - form(x), form.target, kink)

    def tangent_solve(product: Callable[[Array], Array], rhs: Array) -> Array:
        y = frozen(x)
        weights = spectral.smooth_sqrt(form.blocks, x - y, frozen.target, kink).weights
        # The shift keeps derivatives finite where the solution is not unique.
        shift = eps**0.7
        shifted = frozen.jacobian(x, y).factor(weights, shift, eps**0.5)

        def solve(_: Any, rhs: Array) -> Array:
            # One step of refinement removes the shift's effect where the system is regular.
            first = shifted(rhs)
            return first + shift * shifted(weights.on_y(first))

        def transposed(_: Any, rhs: Array) -> Array:
            return jax.linear_transpose(partial(solve, None), x)(rhs)[0]

        return lax.custom_linear_solve(product, rhs, solve, transposed)

    return lax.custom_root(equation, x, lambda _, x: x, tangent_solve)
