"""The parts of a program's residual, in equilibrated units."""

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cone import Mismatch
from socjax._core.residual import Residual, Scales, weigh
from socjax._linalg.operators import Matrix
from socjax._numerics import largest
from socjax._programs.kkt import Products, Scaled
from socjax._types import Scalar

_MOST_NOISE = 0.01  # of the objective


def terms(data: Scaled, z: Array, products: Products) -> Array:
    """The terms of F whose rounding is allowed for. Along a flat direction of P, an x that runs
    away would earn any allowance. Its rounding then shows beside the objective."""
    sizes = data.kkt.magnitudes().products(jnp.abs(z))
    if may_cancel(data.kkt.P):
        noisy = is_noisy(data, z[: len(sizes.Px)], products.Px, sizes.Px, _MOST_NOISE)
        sizes = sizes._replace(Px=jnp.where(noisy, 0, sizes.Px))
    return data.linear(jnp.abs(z), sizes._replace(Ax=-sizes.Ax))


def may_cancel(P: Matrix | None) -> bool:
    return P is not None and not P.is_diagonal


def is_noisy(data: Scaled, x: Array, Px: Array, sizes: Array, share: float) -> Array:
    """Whether the rounding of xᵀPx is above this share of the objective."""
    c, near = data.offset[: len(x)], jnp.minimum(jnp.abs(x), 1)
    rounding = tolerances.rounding(x) * data.cost_scale * sizes
    parts = jnp.stack([jnp.abs(x) * rounding, c * x, near * jnp.abs(c), x * Px])
    noise, linear, least, square = parts.sum(1)
    return noise > share * (jnp.abs(linear) + least + data.cost_scale * square)


def least_size(data: Scaled, Px: Array) -> Scalar:
    """A lower bound on the size of the solution, if x is near it."""
    return 0.0 if data.kkt.P is None else data.cost_scale * largest(Px)


def in_units_of_multipliers(scales: Scales, found: Mismatch, slack: Array, col: Array) -> Scales:
    """The error of a cone that is clearly slack is its multiplier, which has units of its own."""
    clearly = ~found.active & (slack > tolerances.noise(slack))
    return scales._replace(unit=jnp.where(clearly, jnp.minimum(scales.unit, 1 / col), scales.unit))


def weighed(
    scales: Scales, found: Mismatch, terms: Array, size: Scalar, natural: Array, F: Array
) -> Residual:
    residual = Residual.of(*weigh(scales, found, terms, size), natural, F)
    # The relative error is the better guide, except near 1, which it is even at x = 0.
    score = jnp.where(residual.relative < 0.5, residual.relative, 1 + residual.absolute)
    return residual._replace(score=score)
