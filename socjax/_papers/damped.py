"""The damped Newton step on H(x, y) = (φ(x, y), F(x) + εx − y), shared by the papers' methods."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._cones.smoothing import Smoother
from socjax._core.form import Form
from socjax._core.line_search import backtrack, tries_for
from socjax._core.solver import unknown
from socjax._core.standard import StandardForm
from socjax._numerics import dot, epsilon
from socjax._types import PyTree


class Pair(NamedTuple):
    """The papers' iterate w = (x, y), with F(x)."""

    x: Array
    y: Array
    fx: Array


class State(NamedTuple):
    y: Array
    schedule: PyTree  # the method's parameters for this outer iteration
    stalled: Array
    length: Array
    smoothing: Array

    @classmethod
    def first(cls, y: Array, schedule: PyTree) -> "State":
        return cls(y, schedule, jnp.bool_(False), unknown(y), unknown(y))


def first_pair(form: StandardForm, x: Array) -> Pair:
    """With the user's first y, or else F(x)."""
    fx = form(x)
    return Pair(x, form._form.product.where_free(0, fx if form._guess is None else form._guess), fx)


def natural_merit(form: Form, w: Pair) -> Array:
    """Ψ_NR = ½‖H_NR‖², with neither smoothing nor regularisation."""
    return _merit(w.x - form.nearest(w.x - w.y), w.fx - w.y)


def smoothed_merit(form: Form, smoother: Smoother, w: Pair, mu: Array, eps: Array) -> Array:
    """Ψ_με = ½‖H_με‖²."""
    return _merit(w.x - smoother(form.product, w.x - w.y, mu).value, w.fx + eps * w.x - w.y)


def _merit(complementarity: Array, equation: Array) -> Array:
    return (dot(complementarity, complementarity) + dot(equation, equation)) / 2


def newton_step(
    form: Form,
    smoother: Smoother,
    x: Array,
    y: Array,
    mu: Array,
    eps: Array,
    *,
    enough: Array,
    rho: float,
    sigma: float,
) -> tuple[Array, Pair, Array, Array]:
    """Take the full step if it brings Ψ_με down to `enough`, and else Armijo's step.

    Returns whether a step was found, the new iterate, its Ψ_με and the step's length.
    """
    fx, jacobian = form.jacobian(x)
    w = Pair(x, y, fx)
    smoothed = smoother(form.product, w.x - w.y, mu)
    complementarity, equation = w.x - smoothed.value, w.fx + eps * w.x - w.y
    merit = _merit(complementarity, equation)
    rhs = -complementarity - smoothed.weights.on_y(equation)
    # Tighter than `step_accuracy`, since the papers' methods assume exact steps.
    dx = jacobian.solve(smoothed.weights, eps, epsilon(rhs) ** 0.6, rhs)
    dy = jacobian @ dx + eps * dx + equation

    def attempt(m: Array) -> tuple[Array, tuple[Pair, Array, Array]]:
        length = rho**m
        x = w.x + length * dx
        trial = Pair(x, w.y + length * dy, form(x))
        value = smoothed_merit(form, smoother, trial, mu, eps)
        armijo = value <= (1 - 2 * sigma * length) * merit
        accepted = jnp.isfinite(value) & (armijo | ((m == 0) & (value <= enough)))
        return accepted, (trial, value, length)

    moved, found = backtrack(attempt, (w, merit, 0 * merit), tries_for(rho, rhs))
    return moved, *found
