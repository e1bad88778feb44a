"""Equalities: the slack is 0 and the unknown is free."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._cones.cone import Cone, Direction, Mismatch
from socjax._cones.orthant import Diagonal
from socjax._types import Scalar


class _Scaling(NamedTuple):
    """There is no barrier, and everything is 0."""

    H: Diagonal

    def combined_rhs(self, direction: Direction, sigma_mu: Scalar, damping: Scalar) -> Array:
        return self.H.values

    def offset(self, rhs: Array) -> Array:
        return self.H.values

    def direction(self, rhs: Array, dy: Array) -> Direction:
        return self.H.values, self.H.values

    def direction_of(self, dy: Array, ds: Array) -> Direction:
        return self.H.values, self.H.values

    def slack_change(self, direction: Direction) -> Array:
        return self.H.values

    def inverse_step(self, direction: Direction) -> Array:
        return self.H.values


@dataclass(frozen=True)
class Zero(Cone):
    size: int
    degree = 0

    def identity(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def depth(self, s: Array) -> Array:
        return -jnp.abs(s)

    def barrier(self, s: Array) -> Array:
        return jnp.zeros((), s.dtype)

    def minus_gradient(self, s: Array) -> Array:
        return jnp.zeros_like(s)

    def split(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        return z, jnp.zeros_like(z)

    def project(self, z: Array, mu: Scalar, kink: Scalar) -> Array:
        return z

    def mismatch(self, y: Array, s: Array, mu: Scalar | None) -> Mismatch:
        return Mismatch(s, jnp.ones(s.shape, bool), jnp.zeros_like(s), jnp.zeros_like(s))

    def linearise(self, z: Array, mu: Array, kink: Array | None) -> Diagonal:
        return Diagonal(jnp.zeros_like(z))

    def nt_scaling(self, y: Array, s: Array) -> _Scaling:
        return _Scaling(Diagonal(jnp.zeros_like(y)))
