"""Tests that a program's cost is convex enough for a stationary point to be its minimum."""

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
from socjax._numerics import largest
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
