"""Cholesky's factorisation L·Lᵀ of a dense matrix, in plain loops or by LAPACK."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._control import for_range, put, row
from socjax._jax import lapack
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._linalg.operators import Dense
from socjax._numerics import epsilon, matmul

# Up to this size, plain loops beat a library call for each problem.
MOST_IN_LOOPS = 40


class InLoops(NamedTuple):
    """It keeps L⁻¹, with which a solve is two products."""

    inverse: Array

    @classmethod
    def of(cls, matrix: Array, repair: Callable[[Array], Array] = lambda a: a) -> "InLoops":
        """Only the upper triangle is read. Each finished row holds L⁻¹ up to the diagonal, and
        then Lᵀ."""
        n = len(matrix)
        i, j = (lax.broadcasted_iota(jnp.int32, (n, n), axis) for axis in (0, 1))

        def add_row(k: Array, done: Array) -> Array:
            earlier = jnp.where((i < j) & (j < k), 0, done)
            new = jnp.where(j[0] >= k, row(matrix, k), 0)
            new -= (row(done, k, 1)[:, None] * earlier).sum(0)
            return put(done, k, jnp.where(j[0] == k, 1, new) * lax.rsqrt(repair(row(new, k))))

        done = for_range(0, n, add_row, jnp.zeros_like(matrix)) if n else matrix
        return cls(jnp.where(i < j, 0, done))

    @property
    def pivots(self) -> Array:
        return Dense(self.inverse).diagonal() ** -2

    def forward(self, v: Array) -> Array:
        """L⁻¹·v, for a vector or a matrix."""
        return matmul(self.inverse, v)

    def backward(self, v: Array) -> Array:
        """L⁻ᵀ·v."""
        return matmul(v, self.inverse)


class ByLapack(NamedTuple):
    lower: Array

    @classmethod
    def of(cls, matrix: Array, repair: object = None) -> "ByLapack":
        """LAPACK cannot repair a pivot, so the diagonal grows by more than its rounding error."""
        if repair:
            matrix *= 1 + 4 * epsilon(matrix) * jnp.eye(len(matrix), dtype=matrix.dtype)
        return cls(lapack.cholesky(matrix))

    @property
    def pivots(self) -> Array:
        return Dense(self.lower).diagonal() ** 2

    def forward(self, v: Array) -> Array:
        return lapack.triangular_solve(self.lower, v, lower=True)

    def backward(self, v: Array) -> Array:
        return lapack.triangular_solve(self.lower, v, lower=True, transpose_a=True)


class Diagonal(NamedTuple):
    inverse: Array

    def forward(self, v: Array) -> Array:
        return (v.T * self.inverse).T

    def backward(self, v: Array) -> Array:
        return self.forward(v)


Cholesky = InLoops | ByLapack | Diagonal
"""Without a `repair` of its pivots, that of a matrix that is not definite has NaN."""


def factored(matrix: Array) -> tuple[Cholesky, Array]:
    """The factor, and whether the matrix is clearly positive definite. They have no derivatives.

    A vector stands for a diagonal matrix.
    """
    if matrix.ndim == 1:
        return Diagonal(lax.rsqrt(lax.stop_gradient(matrix))), (matrix > 0).all()

    def run(matrix: Array) -> tuple[Cholesky, Array]:
        factor = (InLoops if small else ByLapack).of(matrix)
        return factor, (factor.pivots > tolerances.noise(matrix) * Dense(matrix).diagonal()).all()

    small = len(matrix) <= MOST_IN_LOOPS
    chunking = Chunking.of(3 * matrix.size, vectorised=small)
    return opaque_call(run, lax.stop_gradient(matrix), chunking=chunking)
