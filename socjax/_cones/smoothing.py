"""Smoothed projections P_μ with their Jacobians, as Newton methods need them.

These are the solvers' fast primitives, and are not meant to be differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax._cones.cone import Cone, SymmetricMap
from socjax._cones.orthant import Diagonal, stiffness
from socjax._cones.product import BlockDiagonal, Product
from socjax._cones.second_order import SecondOrder, Spectral
from socjax._indexing import side_by_side
from socjax._numerics import epsilon, safe_divide
from socjax._types import Linear, Scalar


class Weights(NamedTuple):
    """A linearised complementarity condition on_x·dx + on_y·dy, with on_x + on_y = I."""

    on_x: Linear
    on_y: Linear
    H: BlockDiagonal | None = None  # on_y⁻¹·on_x, if the two are symmetric

    @classmethod
    def of(cls, H: BlockDiagonal) -> "Weights":
        """Those of dy + H·dx."""
        return cls(H.map(lambda h: h / (1 + h)), H.map(lambda h: 1 / (1 + h)), H)


class Smoothed(NamedTuple):
    """P_μ at a point z."""

    value: Array
    weights: Weights  # (I − ∇P_μ, ∇P_μ)
    rate: Array  # ∂P_μ/∂μ


Elementwise = Callable[[Array], Array]
Smoother = Callable[[Product, Array, Scalar], Smoothed]


def project(cones: Product, z: Array) -> Array:
    """The projection of z on the cones."""
    return cones.map(lambda cone, z: cone.nearest(z), z)


def smooth_sqrt(cones: Product, z: Array, mu: Scalar) -> Smoothed:
    """P_μ for ĝ(α) = (α + √(α² + 4))/2. At μ = 0 the weights are a generalised Jacobian."""
    value, weights = cones.split(z, mu)[0], Weights.of(cones.linearise(z, mu))
    rate = weights.on_x(value) * safe_divide(2.0, jnp.asarray(mu, z.dtype))
    return Smoothed(value, weights, rate)


def smoother(kind: str | Elementwise) -> Smoother:
    """P_μ for a named ĝ, or for a user's function of one number."""
    if kind == "sqrt":
        return smooth_sqrt
    if isinstance(kind, str):
        return partial(_smooth, jax.nn.softplus, jax.nn.sigmoid, True)

    def both(alpha: Array) -> tuple[Array, Array]:
        value, slope = jnp.vectorize(jax.value_and_grad(kind))(alpha)
        # Far from 0 a plain formula may overflow or cancel, and ĝ is its asymptote.
        usable = jnp.isfinite(value + slope) & (jnp.abs(alpha) < epsilon(alpha) ** -0.5)
        value = jnp.where(usable, value.astype(alpha.dtype), jnp.maximum(alpha, 0))
        return value, jnp.where(usable, slope, (alpha > 0).astype(alpha.dtype))

    return partial(_smooth, lambda a: both(a)[0], lambda a: both(a)[1], False)


def _smooth(
    fn: Elementwise, slope: Elementwise, even: bool, cones: Product, z: Array, mu: Scalar
) -> Smoothed:
    """P_μ for ĝ = fn. If fn(α) − α/2 is `even`, 1 − slope keeps its digits."""
    mu = jnp.maximum(mu, float(jnp.finfo(z.dtype).tiny) ** 0.4)

    def chord(low: Array, high: Array) -> Array:
        close = jnp.abs(high - low) < epsilon(z) ** (1 / 3)
        tangent = slope((low + high) / 2)
        return jnp.where(close, tangent, safe_divide(fn(high) - fn(low), high - low))

    def ratio(slopes: Callable[[float], Array]) -> Array:
        rising = jnp.clip(slopes(1), 0, 1)
        return stiffness(rising, jnp.clip(slopes(-1), 0, 1) if even else 1 - rising)

    def lifted(cone: Cone, z: Array, mu: Array) -> tuple[Array, SymmetricMap]:
        if not cone.degree:
            return z, Diagonal(jnp.zeros_like(z))
        if not isinstance(cone, SecondOrder):
            return mu * fn(z / mu), Diagonal(ratio(lambda sign: slope(sign * z / mu)))
        axis, radius = cone.polar(z)
        low, high = (cone.head(z) - radius) / mu, (cone.head(z) + radius) / mu
        values = ratio(
            lambda k: side_by_side(slope(k * high), chord(k * low, k * high), slope(k * low))
        )
        value = cone.join(mu * (fn(low) + fn(high)) / 2, jnp.clip(chord(low, high), 0, 1) * z)
        return value, Spectral(-axis, values)

    parts = cones.each(lifted, z, cones.per_cone(mu))
    value = cones.join([value for value, _ in parts])
    weights = Weights.of(BlockDiagonal(cones, [H for _, H in parts]))
    return Smoothed(value, weights, (value - weights.on_y(z)) / mu)


def spectral_values(cones: Product, z: Array) -> Array:
    """λ₁ and λ₂ at each entry of scalars and second-order cones, as two rows."""

    def value(sign: int) -> Array:
        return cones.map(lambda cone, z: cone.head(z) + sign * jnp.sqrt(cone.tail_dot(z, z)), z)

    return jnp.stack([value(-1), value(1)])


def arrow(cones: Product, z: Array) -> BlockDiagonal:
    """The Jordan product v ↦ z∘v."""

    def block(cone: Cone, z: Array) -> SymmetricMap:
        if not isinstance(cone, SecondOrder):
            return Diagonal(z)
        (axis, radius), head = cone.polar(z), cone.head(z)
        return Spectral(axis, side_by_side(head - radius, head, head + radius))

    return BlockDiagonal(cones, cones.each(block, z))
