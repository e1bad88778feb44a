"""Implicit derivatives, attached once to whatever point a solver found."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from socjax._core.form import Fields
from socjax._core.problem import Problem
from socjax._core.view import Equilibration
from socjax._numerics import standard_promotion
from socjax._status import Status
from socjax._types import PyTree, Tree

DIFFERENTIABLE = "x", "y", "s", "objective", "costs", "v", "violation"
OnFailure = Literal["zero", "nan", "approximate"]


class Found(NamedTuple):
    """Where the search ended. None of it has derivatives."""

    x: Array
    units: Equilibration
    status: Array
    fields: Fields  # of the solution


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def outputs(
    linear_solver: str, on_failure: str, problem: Problem, smoothing: Array | None, found: Found
) -> Fields:
    """The solution's fields, as functions of the problem and of the smoothing."""
    return found.fields


@standard_promotion
def _outputs_jvp(
    linear_solver: str, on_failure: str, primals: PyTree, tangents: PyTree
) -> tuple[Fields, Fields]:
    tree: PyTree
    found, (leaves, tree) = lax.stop_gradient(primals[2]), jax.tree.flatten(primals[:2])
    directions = tree.flatten_up_to(tangents[:2])
    nonzero = (k for k, change in enumerate(directions) if not isinstance(change, SymbolicZero))
    moving = [k for k in nonzero if jnp.issubdtype(leaves[k].dtype, jnp.floating)]
    usable = found.status == Status.SOLVED
    if on_failure == "approximate":
        usable |= (found.status == Status.MAX_STEPS) | (found.status == Status.STALLED)

    def differentiable(values: list[Array]) -> Fields:
        chosen = dict(zip(moving, _isolate(values, usable), strict=True))
        problem, smoothing = tree.unflatten([chosen.get(k, a) for k, a in enumerate(leaves)])
        form = problem._form(found.x.dtype, linear_solver)
        fields = form.differentiable(found.x, found.units, smoothing)
        return _isolate(valid_fields(fields, found.status), usable)

    values, directions = ([a[k] for k in moving] for a in (leaves, directions))
    fields, changes = jax.jvp(differentiable, (values,), (directions,))
    if on_failure == "nan":
        spoiled = jnp.where(usable, 0, jnp.nan) * sum(direction.sum() for direction in directions)
        changes = jax.tree.map(lambda change: change + spoiled.astype(change.dtype), changes)
    return fields, changes


outputs.defjvp(_outputs_jvp, symbolic_zeros=True)


def valid_fields(fields: Fields, status: Array) -> Fields:
    """The same, or zeros if the data is invalid."""
    return jax.tree.map(lambda a: jnp.where(status != Status.INVALID_DATA, a, 0), fields)


def _isolate(tree: Tree, usable: Array) -> Tree:
    """The same values, through which no derivative passes, not even NaN, unless `usable`."""
    return jax.tree.map(lambda a: jnp.where(usable, a, lax.stop_gradient(a)), tree)
