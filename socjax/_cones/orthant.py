"""Nonnegative entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._cones.cone import Cone, Direction, Mismatch
from socjax._numerics import epsilon, hypotenuse, safe_divide
from socjax._types import Scalar


class Diagonal(NamedTuple):
    values: Array

    def apply(self, cone: Cone, v: Array) -> Array:
        return self.values * v

    def map(self, fn: Callable[[Array], Array]) -> "Diagonal":
        return Diagonal(fn(self.values))

    def low_rank(self, cone: Cone) -> tuple[Array, ...]:
        return (self.values,)


def split_values(z: Array, mu: Scalar) -> tuple[Array, Array]:
    """The y and s with y − s = z and y·s = μ². The small one is not a difference."""
    large = (jnp.abs(z) + hypotenuse(z, 2 * mu)) / 2
    small = mu * mu / jnp.maximum(large, jnp.finfo(z.dtype).tiny)
    return jnp.where(z > 0, large, small), jnp.where(z > 0, small, large)


def plus(value: Array, mu: Scalar, kink: Scalar) -> tuple[Array, Array]:
    """(λ + √(λ² + 4μ²))/2 and that root, with derivatives of any order."""
    value -= lax.stop_gradient(jnp.where(jnp.abs(value) <= kink, value, 0))
    root = hypotenuse(value, 2 * mu)
    return jnp.where(value < 0, safe_divide(2 * mu**2, root - value), (root + value) / 2), root


def snapped(z: Array, kink: Array | None) -> Array:
    return z if kink is None else jnp.where(jnp.abs(z) <= kink, 0, z)


def stiffness(y: Array, s: Array) -> Array:
    """s/y, with 1 for 0/0. It stops at 1/eps², where a constraint has no effect on a step."""
    floor = jnp.maximum(epsilon(y) ** 2 * s, jnp.finfo(y.dtype).tiny)
    return jnp.where(y == s, 1, s / jnp.maximum(y, floor))


class _Scaling(NamedTuple):
    """A right-hand side is g, and a direction is (dy, ds)."""

    y: Array
    s: Array
    H: Diagonal

    def combined_rhs(self, direction: Direction, sigma_mu: Scalar, damping: Scalar) -> Array:
        return (sigma_mu - damping * direction[0] * direction[1]) / self.y - self.s

    def offset(self, rhs: Array) -> Array:
        return rhs

    def direction(self, rhs: Array, dy: Array) -> Direction:
        return dy, rhs - self.H.values * dy

    def direction_of(self, dy: Array, ds: Array) -> Direction:
        return dy, ds

    def slack_change(self, direction: Direction) -> Array:
        return direction[1]

    def inverse_step(self, direction: Direction) -> Array:
        return -jnp.minimum(direction[0] * self.H.values, direction[1]) / self.s


@dataclass(frozen=True)
class Orthant(Cone):
    size: int

    @property
    def degree(self) -> int:  # type: ignore[override]
        return self.size

    def identity(self, like: Array) -> Array:
        return jnp.ones_like(like)

    def depth(self, s: Array) -> Array:
        return s

    def barrier(self, s: Array) -> Array:
        return -jnp.log(s).sum()

    def minus_gradient(self, s: Array) -> Array:
        return 1 / s

    def split(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        return split_values(z, mu)

    def nearest(self, z: Array) -> Array:
        return jnp.maximum(z, 0)

    def project(self, z: Array, mu: Scalar, kink: Scalar) -> Array:
        return plus(z, mu, kink)[0]

    def mismatch(self, y: Array, s: Array, mu: Scalar | None) -> Mismatch:
        error = jnp.minimum(y, s)
        if mu is not None:
            error -= jnp.minimum(*split_values(y - s, mu))
        return Mismatch(error, y > s, jnp.zeros_like(error), jnp.zeros_like(error))

    def linearise(self, z: Array, mu: Array, kink: Array | None) -> Diagonal:
        return Diagonal(stiffness(*split_values(snapped(z, kink), mu)))

    def nt_scaling(self, y: Array, s: Array) -> _Scaling:
        return _Scaling(y, s, Diagonal(s / y))
