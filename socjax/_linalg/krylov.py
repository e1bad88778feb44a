"""The matrix-free route: restarted GMRES on Jacobian-vector products, in pure JAX."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from socjax._cones.spectral import SpectralMap, Weights
from socjax._linalg.operators import Implicit, Operator
from socjax._numerics import Scalar, largest, positive_or

_RESTART = 40
_MOST_RESTARTS = 50


def factor(
    jacobian: Operator, weights: Weights, shift: Scalar, accuracy: Scalar
) -> Callable[[Array], Array]:
    precondition = _block_jacobi(jacobian, weights, shift)

    def product(w: Array) -> Array:
        # Preconditioning on the right keeps GMRES's residual the true one.
        dx = precondition(w)
        return weights.on_x(dx) + weights.on_y(jacobian @ dx + shift * dx)

    def iterate(product: Callable[[Array], Array], rhs: Array) -> Array:
        # GMRES takes vectors shorter than machine precision for zero.
        size = positive_or(largest(rhs), 1)
        options = {"restart": _RESTART, "maxiter": _MOST_RESTARTS, "solve_method": "incremental"}
        return size * gmres(product, rhs / size, tol=accuracy, **options)[0]

    return lambda rhs: precondition(lax.custom_linear_solve(product, rhs, iterate, iterate))


def _block_jacobi(jacobian: Operator, weights: Weights, shift: Scalar) -> Callable[[Array], Array]:
    """The system's inverse with J replaced by one number a cone.

    Where J's diagonal is unknown or 0, the number is 1, since problems are scaled to that size.
    The inverse is then the identity, because the weights sum to it.
    """
    on_x, on_y = weights
    spectral = isinstance(on_x, SpectralMap) and isinstance(on_y, SpectralMap)
    if not spectral or isinstance(jacobian, Implicit):
        return lambda v: v
    assert isinstance(on_x, SpectralMap) and isinstance(on_y, SpectralMap)
    diagonal = positive_or(on_x.frame.blocks.max(jacobian.diagonal()), 1) + shift
    return on_x.map(lambda a: 1 / (a + on_y.values * jnp.maximum(diagonal, 1e-2)))
