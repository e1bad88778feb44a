"""The dense route: LU, or Cholesky where the system can be made symmetric."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from socjax._cones.spectral import SpectralMap, Weights
from socjax._linalg import lapack
from socjax._numerics import Scalar, all_finite, anywhere, epsilon, largest, matmul

SMALL = 32  # Up to this size, plain dense arithmetic beats exploiting structure.


def factor(jacobian: Array, weights: Weights, shift: Scalar) -> Callable[[Array], Array]:
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    # Interior points need the small eigenvalues of on_x, which I − on_y would round away.
    matrix = _as_matrix(weights.on_x, identity) + _times(weights.on_y, jacobian + shift * identity)
    factors, order = lapack.lu(matrix)
    lower = partial(lapack.triangular_solve, factors, lower=True, unit_diagonal=True)
    upper = partial(lapack.triangular_solve, factors, lower=False)

    def solve(_: Callable[[Array], Array], rhs: Array) -> Array:
        return upper(lower(rhs[order]))

    def transposed(_: Callable[[Array], Array], rhs: Array) -> Array:
        return (
            jnp.zeros_like(rhs).at[order].set(lower(upper(rhs, transpose_a=True), transpose_a=True))
        )

    return lambda rhs: lax.custom_linear_solve(partial(matmul, matrix), rhs, solve, transposed)


def solve_once(jacobian: Array, weights: Weights, shift: Scalar, rhs: Array) -> Array:
    """Factor [matrix | rhs], so that LAPACK also permutes and substitutes forward."""
    n = len(rhs)
    identity = jnp.eye(n, dtype=rhs.dtype)
    matrix = identity + _times(weights.on_y, jacobian + (shift - 1) * identity)
    factors = lapack.lu_factors(jnp.column_stack([matrix, rhs]))
    return lapack.triangular_solve(factors[:, :n], factors[:, n:]).reshape(rhs.shape)


def solve_symmetric(
    jacobian: Array, weights: Weights, shift: Scalar, rhs: Array, symmetric: Array, active: Array
) -> Array:
    """Try Cholesky where `symmetric` holds, and use LU for the rest."""

    def cholesky() -> Array:
        # With R = B^½, dx = rhs + R·w turns the system into (A + R·J·R)·w = R·(rhs − J·rhs),
        # which stays well scaled as B becomes singular.
        assert isinstance(weights.on_y, SpectralMap)
        root = weights.on_y.map(jnp.sqrt)
        identity = jnp.eye(len(rhs), dtype=rhs.dtype)
        shifted = jacobian + (shift - 1) * identity
        lower = lapack.cholesky(identity + root(root(shifted).T))
        half = lapack.triangular_solve(lower, -root(matmul(shifted, rhs)), lower=True)
        return rhs + root(lapack.triangular_solve(lower, half, lower=True, transpose_a=True))

    first = lax.cond(anywhere(symmetric & active), cholesky, lambda: jnp.zeros_like(rhs))
    done = symmetric & all_finite(first)
    second = lax.cond(
        anywhere(~done & active), lambda: solve_once(jacobian, weights, shift, rhs), lambda: first
    )
    return jnp.where(done, first, second)


def is_symmetric(matrix: Array) -> Array:
    return largest(matrix - matrix.T) <= 64 * epsilon(matrix) * largest(matrix)


def _as_matrix(weight: Callable[[Array], Array], identity: Array) -> Array:
    return weight.to_dense() if isinstance(weight, SpectralMap) else weight(identity)


def _times(weight: Callable[[Array], Array], matrix: Array) -> Array:
    if isinstance(weight, SpectralMap) and len(matrix) <= SMALL:
        return matmul(weight.to_dense(), matrix)
    return weight(matrix)
