"""The parts of a program's residual, in equilibrated units."""

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cone import Mismatch
from socjax._core.residual import Residual, Scales, weigh
from socjax._numerics import largest
from socjax._programs.kkt import Scaled
from socjax._types import Scalar


def terms(data: Scaled, z: Array) -> Array:
    """The size of what is added up in F, less its offset."""
    sizes = data.kkt.magnitudes().products(jnp.abs(z))
    return data.linear(jnp.abs(z), sizes._replace(Ax=-sizes.Ax))


def size_from_cost(data: Scaled, Px: Array) -> Scalar:
    """A lower bound on the size of the solution, if x is near it."""
    return 0.0 if data.kkt.P is None else data.cost_scale * largest(Px)


def in_units_of_multipliers(scales: Scales, found: Mismatch, slack: Array, col: Array) -> Scales:
    """The error of a cone that is clearly slack is its multiplier, which has units of its own."""
    clearly = ~found.active & (slack > tolerances.noise(slack))
    return scales._replace(unit=jnp.where(clearly, jnp.minimum(scales.unit, 1 / col), scales.unit))


def scored(
    scales: Scales, found: Mismatch, terms: Array, size: Scalar, natural: Array, F: Array
) -> Residual:
    """The score is the relative error, except near 1, which that is even at x = 0."""
    residual = Residual.of(*weigh(scales, found, terms, size), natural, F)
    score = jnp.where(residual.relative < 0.5, residual.relative, 1 + residual.absolute)
    return residual._replace(score=score)
