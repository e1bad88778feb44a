"""Calls from a compiled program to the sparse factorisations on the host."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._jax.callbacks import on_host
from socjax._linalg import host, krylov
from socjax._linalg.operators import Triplets
from socjax._numerics import norm


def solve(matrix: Triplets, rhs: Array, primal: int | None, transpose: bool) -> Array:
    fn = partial(host.solve, primal=primal, transpose=transpose)
    result = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)

    def exported(M: Triplets, rhs: Array) -> Array:
        return _iterated(M.T if transpose else M, rhs)

    return _call(fn, result, matrix, rhs, exported=exported)


def solve_quasidefinite(matrix: Triplets, rhs: Array) -> Array:
    """Solve with the symmetric matrix that has this upper triangle."""
    result = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)

    def exported(M: Triplets, rhs: Array) -> Array:
        upper = M.map(lambda values: jnp.where(M.cols >= M.rows, values, 0))
        strict = M.map(lambda values: jnp.where(M.cols > M.rows, values, 0))
        return _iterated(Triplets.assemble(M.shape, (upper, 0, 0), (strict.T, 0, 0)), rhs)

    return _call(host.solve_quasidefinite, result, matrix, rhs, exported=exported)


def is_definite(matrix: Triplets, shift: float) -> Array:
    fn = partial(host.is_definite, size=matrix.shape[0], shift=shift)
    exported = partial(krylov.is_definite, shift=shift)
    return _call(fn, jax.ShapeDtypeStruct((), bool), matrix, exported=exported)


def positives(matrix: Triplets) -> Array:
    """The number of positive eigenvalues, given the upper triangle; NaN if it has no LDLᵀ."""
    result, size = jax.ShapeDtypeStruct((), matrix.data.dtype), matrix.shape[0]

    def exported(M: Triplets) -> Array:
        return (M.diagonal() > 0).sum().astype(result.dtype)

    return _call(partial(host.positives, size=size), result, matrix, exported=exported)


def _iterated(matrix: Triplets, rhs: Array) -> Array:
    weight = 1 / jnp.maximum(jnp.abs(matrix.diagonal()), 1)
    accuracy = tolerances.step_accuracy(rhs)
    solution = krylov.iterate(lambda v: weight * (matrix @ v), weight * rhs, accuracy)
    good = norm(weight * (matrix @ solution - rhs)) <= norm(weight * rhs) / 100
    return jnp.where(good, solution, jnp.nan)


def _call(
    fn: Callable[..., np.ndarray],
    result: jax.ShapeDtypeStruct,
    matrix: Triplets,
    *rest: Array,
    exported: Callable[..., Array],
) -> Array:
    """fn(rows, cols, values, *rest), or exported(matrix, *rest) where there is no host."""
    shape = matrix.shape

    def inside(rows: Array, cols: Array, values: Array, *rest: Array) -> Array:
        return exported(Triplets(values, rows, cols, shape), *rest)

    return on_host(fn, result, matrix.rows, matrix.cols, matrix.data, *rest, exported=inside)
