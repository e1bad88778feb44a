"""What multipliers as large as a penalty do to the rounding of a program."""

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._linalg.operators import Matrix
from socjax._numerics import largest


def beyond_rounding(rx: Array, A: Matrix, y: Array) -> Array:
    """rx, with 0 where the rounding of Aᵀy explains it."""
    pulls = A.map(jnp.abs).T @ jnp.abs(y)
    return jnp.where(jnp.abs(rx) > tolerances.rounding(rx) / 2 * pulls, rx, 0)


def least_size(y: Array, violated: Array) -> Array:
    """A lower bound on the size of the solution, from all multipliers and those of violated rows.

    Such a row pulls with its whole penalty, and others pull back by levers.
    """
    return jnp.minimum(largest(y), largest(violated) / tolerances.noise(y))
