"""The dense route: LU, or Cholesky where the system can be made symmetric."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from socjax._cones.spectral import SpectralMap, Weights
from socjax._numerics import Scalar, all_finite, epsilon, largest, matmul


def factor(jacobian: Array, weights: Weights, shift: Scalar) -> Callable[[Array], Array]:
    factors, _, order = lax.linalg.lu(_system(jacobian, weights, shift))

    def solve(rhs: Array) -> Array:
        half = _triangular(factors, rhs[order], lower=True, unit_diagonal=True)
        return _triangular(factors, half, lower=False)

    return solve


def solve_once(jacobian: Array, weights: Weights, shift: Scalar, rhs: Array) -> Array:
    """Factor [matrix | rhs], so that LAPACK also permutes and substitutes forward."""
    n = len(rhs)
    factors = lax.linalg.lu(jnp.column_stack([_system(jacobian, weights, shift), rhs]))[0]
    solution = lax.linalg.triangular_solve(factors[:, :n], factors[:, n:], left_side=True)
    return solution.reshape(rhs.shape)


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
        lower = lax.linalg.cholesky(identity + root(root(shifted).T), symmetrize_input=False)
        half = _triangular(lower, -root(matmul(shifted, rhs)), lower=True)
        return rhs + root(_triangular(lower, half, lower=True, transpose_a=True))

    first = lax.cond(_anywhere(symmetric & active), cholesky, lambda: jnp.zeros_like(rhs))
    done = symmetric & all_finite(first)
    second = lax.cond(
        _anywhere(~done & active), lambda: solve_once(jacobian, weights, shift, rhs), lambda: first
    )
    return jnp.where(done, first, second)


def is_symmetric(matrix: Array) -> Array:
    return largest(matrix - matrix.T) <= 64 * epsilon(matrix) * largest(matrix)


def _system(jacobian: Array, weights: Weights, shift: Scalar) -> Array:
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    return weights.on_x(identity) + weights.on_y(jacobian + shift * identity)


def _triangular(matrix: Array, rhs: Array, **options: bool) -> Array:
    return lax.linalg.triangular_solve(matrix, rhs[:, None], left_side=True, **options)[:, 0]


@custom_vmap
def _anywhere(flag: Array) -> Array:
    """Whether the flag is set in any lane of a vmap. A `cond` on it runs one branch, not both."""
    return flag


@_anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], flag: jax.Array) -> tuple[Array, bool]:
    return _anywhere(flag.any()), False
