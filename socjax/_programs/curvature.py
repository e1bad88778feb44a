"""Tests of a cost's curvature: that a stationary point is its minimum, and that a ray falls."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.product import Product
from socjax._core.view import Equilibration
from socjax._jax.platform import anywhere
from socjax._linalg import convexity
from socjax._linalg.krylov import curves_down
from socjax._linalg.operators import Matrix
from socjax._linalg.system import NewtonSolver
from socjax._numerics import dot, epsilon, largest, positive_or
from socjax._types import Flag


def is_nonconvex(P: Matrix, definite: Flag, solver: NewtonSolver) -> Array:
    return _unless(definite, lambda: ~convexity.is_semidefinite(P, solver, convexity.PRINTED))


def is_saddle(
    P: Matrix,
    definite: Flag,
    solver: NewtonSolver,
    A: Matrix,
    cones: Product,
    z: Array,
    units: Equilibration,
) -> Array:
    """Whether P curves down along the constraints that are active at z. A may have more columns."""
    (col, row, *_), n, own = units, A.shape[1], P.shape[0]

    def test() -> Array:
        allowance = convexity.rounding_allowance(P)
        doubtful = ~convexity.is_semidefinite(P, solver, allowance)
        margins = convexity.margins(P, allowance)
        active = cones.is_equality | (cones.peak((z / col)[n:]) > tolerances.noise(z))
        weights = jnp.where(active, row[n:] ** 2 * largest(P.diagonal() * col[:own] ** 2), 0)

        def product(v: Array) -> Array:
            v = col[:n] * v
            curvature = jnp.pad(P @ v[:own] + margins * v[:own], (0, n - own))
            return col[:n] * (curvature + A.T @ (weights * (A @ v)))

        return curves_down(product, z[:n], doubtful)

    return _unless(definite, test)


def _unless(definite: Flag, is_faulty: Callable[[], Array]) -> Array:
    """A test of P that a batch skips if all its members are known to pass."""
    if definite is False:
        return is_faulty()
    doubtful = ~jnp.asarray(definite)
    return doubtful & lax.cond(anywhere(doubtful), is_faulty, lambda: jnp.bool_(False))


def rounding_share(P: Matrix, c: Array, x: Array) -> Array:
    """The rounding of xᵀPx beside the objective, in equilibrated units."""
    rounding = tolerances.rounding(x) * (P.map(jnp.abs) @ jnp.abs(x))
    terms = jnp.abs(x) * rounding, c * x, jnp.minimum(jnp.abs(x), 1) * jnp.abs(c), x * (P @ x)
    noise, linear, least, square = jnp.stack(terms).sum(1)
    return noise / positive_or(jnp.abs(linear) + least + square, 1)


def falls_from(x: Array, P: Matrix, c: Array, d: Array, col: Array) -> tuple[Array, Array]:
    """Whether the cost possibly, and clearly, falls from x along a nearly flat ray d.

    At a minimum x, c·d = −x·Pd along any free direction. So a flat one that holds a trace of a soft
    one passes for a falling ray. How far x has run along a flat d, in the units `col`, has no say.
    """
    Pd, rounding = P @ d, epsilon(x) * (P.map(jnp.abs) @ jnp.abs(d))
    along = dot(x / col, d / col) / positive_or(dot(d / col, d / col), 1)
    x -= jnp.where(dot(d, Pd) > dot(jnp.abs(d), rounding) / 2, 0, along) * d
    explained, noise = dot(x, Pd), dot(jnp.abs(x), rounding)
    fall = -dot(c, d) - explained
    return fall > noise, fall > 2 * noise + jnp.abs(explained) / 4
