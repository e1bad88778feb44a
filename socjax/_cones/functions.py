"""Functions on cones whose derivatives are right on the axis, on the boundary and at the apex."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

from socjax._cones.blocks import Blocks
from socjax._numerics import epsilon, power_of_two, safe_divide, safe_sqrt
from socjax._types import Scalar


def unit(blocks: Blocks, *values: Scalar) -> Array:
    """A power of two near each block's size. Dividing by it keeps squares in range."""
    magnitude = blocks.max(jax.lax.stop_gradient(reduce(jnp.add, map(jnp.abs, values))))
    return power_of_two(magnitude)


def product(blocks: Blocks, x: Array, y: Array) -> Array:
    x0, y0 = blocks.heads(x), blocks.heads(y)
    return blocks.join(x0 * y0 + blocks.tail_dot(x, y), (x0, y), (y0, x))


def lift(blocks: Blocks, fn: Callable[[Array], Array], z: Array) -> Array:
    """fn(λ₁)·u₁ + fn(λ₂)·u₂, for an elementwise fn."""
    scale = unit(blocks, z)
    scaled = z / blocks.spread(scale)
    head, square = blocks.heads(z), blocks.tail_dot(scaled, scaled)

    def chord(head: Array, square: Array) -> tuple[Array, Array, Array]:
        radius = scale * safe_sqrt(square)
        low, high = fn(head - radius), fn(head + radius)
        return (low + high) / 2, safe_divide(high - low, 2 * radius), jnp.abs(low) + jnp.abs(high)

    def series(head: Array, square: Array) -> tuple[Array, Array]:
        first = _derivative(fn)
        second = _derivative(first)
        square = square * scale * scale
        mean = fn(head) + second(head) * square / 2
        return mean, first(head) + _derivative(second)(head) * square / 6

    # The chord's derivatives lose their digits near the axis. The series replaces it wherever
    # the two agree to rounding, a test that needs no knowledge of fn's own scale.
    fixed = jax.lax.stop_gradient((head, square))
    (mean, slope, size), (series_mean, series_slope) = chord(*fixed), series(*fixed)
    gap = jnp.abs(mean - series_mean) + jnp.abs(slope - series_slope) * scale * jnp.sqrt(fixed[1])
    near = gap <= 8 * epsilon(z) * (size + jnp.abs(series_slope * head))

    def only(mask: Array) -> list[Array]:
        """The inputs, cut off from the blocks where a branch is unused and may hold NaN."""
        return [jnp.where(mask, a, b) for a, b in zip((head, square), fixed, strict=True)]

    mean, slope, _ = chord(*only(~near))
    series_mean, series_slope = series(*only(near))
    slope = jnp.where(near, series_slope, slope)
    return blocks.join(jnp.where(near, series_mean, mean), (slope, z))


def _derivative(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda t: jax.jvp(fn, (t,), (jnp.ones_like(t),))[1]


def hypot(blocks: Blocks, x: Array, y: Array, mu: Scalar = 0.0) -> Array:
    """(x² + y² + 2μ²e)^½, accurate also where it lies on the boundary."""
    x0, y0 = blocks.heads(x), blocks.heads(y)
    head = x0**2 + y0**2 + blocks.tail_dot(x, x) + blocks.tail_dot(y, y) + 2 * mu**2
    tail = blocks.join(jnp.zeros_like(head), (2 * x0, x), (2 * y0, y))
    square = blocks.tail_dot(tail, tail)
    central = square <= head**2 / 4
    radius = safe_sqrt(jnp.where(central, 0, square))
    # head − radius cancels near the boundary, but it is also this sum of squares.
    low = jnp.zeros_like(head) + 2 * mu**2
    for v, v0 in (x, x0), (y, y0):
        off = v - blocks.spread(safe_divide(v0, radius)) * tail
        low += blocks.tail_dot(off, off)
    determinant = jnp.where(central, head**2 - square, low * (head + radius))
    root = safe_sqrt((head + safe_sqrt(determinant)) / 2)
    return blocks.join(root, (safe_divide(0.5, root), tail))


def fischer_burmeister(blocks: Blocks, x: Array, y: Array) -> Array:
    """(x² + y²)^½ − x − y, and its limit −y for free variables."""
    return blocks.where_free(-y, hypot(blocks, x, y) - x - y)


def gap_penalty(gap: Array, power: int) -> Array:
    """The ψ₀ of the Yamashita-Fukushima merit: max(0, gap)^power / power."""
    return jnp.maximum(gap, 0) ** power / power
