"""The Nesterov-Todd scaling of a product of cones, which both interior-point methods use."""

from typing import NamedTuple

import jax
from jax import Array

from socjax._cones.cone import Direction, NTScaling
from socjax._cones.product import BlockDiagonal, Product
from socjax._numerics import zeros_of
from socjax._types import Scalar


class Scaling(NamedTuple):
    """The methods of `NTScaling`, on flat vectors and on lists with an item for each factor."""

    cones: Product
    parts: list[NTScaling]

    @classmethod
    def at(cls, cones: Product, y: Array, s: Array) -> "Scaling":
        return cls(cones, cones.each(lambda cone, y, s: cone.nt_scaling(y, s), y, s))

    @property
    def H(self) -> BlockDiagonal:
        return BlockDiagonal(self.cones, [W.H for W in self.parts])

    def no_direction(self, like: Array) -> list[Direction]:
        return zeros_of(jax.eval_shape(lambda v: self.direction_of(v, v), like))

    def combined_rhs(
        self, earlier: list[Direction], sigma_mu: Scalar, damping: Scalar
    ) -> list[Array]:
        vectors = self.parts, earlier, self.cones.per_cone(sigma_mu)
        return self.cones.each(lambda _, W, d, own: W.combined_rhs(d, own, damping), *vectors)

    def offset(self, rhs: list[Array]) -> Array:
        return self.cones.map(lambda _, W, rhs: W.offset(rhs), self.parts, rhs)

    def direction(self, rhs: list[Array], dy: Array) -> list[Direction]:
        return self.cones.each(lambda _, W, *pair: W.direction(*pair), self.parts, rhs, dy)

    def direction_of(self, dy: Array, ds: Array) -> list[Direction]:
        return self.cones.each(lambda _, W, *pair: W.direction_of(*pair), self.parts, dy, ds)

    def slack_change(self, direction: list[Direction]) -> Array:
        return self.cones.map(lambda _, W, d: W.slack_change(d), self.parts, direction)

    def inverse_step(self, direction: list[Direction]) -> Array:
        """1/α for the longest step α that stays inside all the cones."""
        parts = self.cones.each(lambda _, W, d: W.inverse_step(d), self.parts, direction)
        return self.cones.max(parts)
