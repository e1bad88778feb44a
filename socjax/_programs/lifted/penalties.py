"""What multipliers as large as a penalty do to the rounding of a program."""

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._linalg.operators import Matrix
from socjax._numerics import largest


def beyond_rounding(rx: Array, A: Matrix, y: Array) -> Array:
    """rx, with 0 where the rounding of Aᵀy explains it."""
    terms = A.map(jnp.abs).T @ jnp.abs(y)
    return jnp.where(jnp.abs(rx) > tolerances.rounding(rx) / 2 * terms, rx, 0)


def size_from_violated(y: Array, violated: Array) -> Array:
    """A lower bound on the size of the solution, from all multipliers and those of violated rows.

    The latter are at their penalties, and the former may have to be larger still to balance them.
    """
    return jnp.minimum(largest(y), largest(violated) / tolerances.noise(y))
