"""The Jordan algebra of second-order cones.

Each cone's part of a vector is x = (x₀, x̄) = λ₁u₁ + λ₂u₂. Every function acts cone by cone on
one vector, under `jit`, `vmap` and `grad`. Without `cones`, the vector is a single cone. Free,
zero and nonnegative entries are cones of size 1, where the algebra is that of real numbers.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from socjax._cones import functions
from socjax._cones.blocks import Blocks
from socjax._cones.cones import Cones, vectors
from socjax._numerics import safe_divide, safe_sqrt

__all__ = ["apply", "identity", "inverse", "product", "spectral_values", "spectral_vectors", "sqrt"]

_compiled = partial(jax.jit, static_argnames="cones")


def identity(cones: Cones) -> Array:
    """The vector e with e∘x = x: (1, 0, …, 0) in each cone."""
    return jnp.asarray(cones._blocks.is_head, float)


@_compiled
def product(x: ArrayLike, y: ArrayLike, cones: Cones | None = None) -> Array:
    """x∘y = (x·y, x₀ȳ + y₀x̄)."""
    cones, [x, y] = vectors(cones, "product", x=x, y=y)
    return functions.product(cones._blocks, x, y)


@_compiled
def spectral_values(x: ArrayLike, cones: Cones | None = None) -> tuple[Array, Array]:
    """λ₁ = x₀ − ‖x̄‖ and λ₂ = x₀ + ‖x̄‖, one pair a cone. On the axis, ‖x̄‖ has derivative 0."""
    cones, [x] = vectors(cones, "spectral_values", x=x)
    head, radius = cones._blocks.heads(x), _radius(cones._blocks, x)
    return head - radius, head + radius


@_compiled
def spectral_vectors(x: ArrayLike, cones: Cones | None = None) -> tuple[Array, Array]:
    """u₁ = ½(1, −w) and u₂ = ½(1, w), each laid out like x.

    w is x̄/‖x̄‖, or the first unit vector on the axis.
    """
    cones, [x] = vectors(cones, "spectral_vectors", x=x)
    blocks = cones._blocks
    head = jnp.asarray(blocks.is_head, x.dtype)
    first = jnp.roll(head, 1) * (1 - head)
    direction = safe_divide(x, blocks.spread(_radius(blocks, x)), first) * (1 - head)
    return (head - direction) / 2, (head + direction) / 2


def apply(fn: Callable[[Array], Array], x: ArrayLike, cones: Cones | None = None) -> Array:
    """fn(λ₁)·u₁ + fn(λ₂)·u₂, for an elementwise fn that JAX can differentiate.

    On the axis, derivatives are exact up to the third order.
    """
    cones, [x] = vectors(cones, "apply", x=x)
    return functions.lift(cones._blocks, fn, x)


@_compiled
def sqrt(x: ArrayLike, cones: Cones | None = None) -> Array:
    """√λ₁·u₁ + √λ₂·u₂: the point of the cone whose square is x. It is NaN outside the cone.

    The true slope of √λ at 0 is infinite. It is taken as 0, so derivatives stay finite.
    """
    cones, [x] = vectors(cones, "sqrt", x=x)
    blocks = cones._blocks
    unit = functions.unit(blocks, x)
    scaled = x / blocks.spread(unit)
    head, square = blocks.heads(scaled), blocks.tail_dot(scaled, scaled)
    root = safe_sqrt((head + safe_sqrt(head**2 - square)) / 2)
    outside = head * (1 + 8 * jnp.finfo(x.dtype).eps) < jnp.sqrt(square)
    scale = jnp.where(outside, jnp.nan, jnp.sqrt(unit))
    return blocks.join(scale * root, (scale * safe_divide(0.5, root), scaled))


@_compiled
def inverse(x: ArrayLike, cones: Cones | None = None) -> Array:
    """u₁/λ₁ + u₂/λ₂ = (x₀, −x̄)/(λ₁λ₂). It does not exist where a spectral value is 0."""
    cones, [x] = vectors(cones, "inverse", x=x)
    blocks = cones._blocks
    unit = functions.unit(blocks, x)
    scaled = x / blocks.spread(unit)
    head = blocks.heads(scaled)
    weight = 1 / (head**2 - blocks.tail_dot(scaled, scaled)) / unit
    return blocks.join(weight * head, (-weight, scaled))


def _radius(blocks: Blocks, x: Array) -> Array:
    unit = functions.unit(blocks, x)
    scaled = x / blocks.spread(unit)
    return unit * safe_sqrt(blocks.tail_dot(scaled, scaled))
