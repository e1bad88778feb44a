"""Robust bimatrix games, as both players' optimality conditions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._complementarity.forms.function import FunctionForm
from socjax._cones.cones import Cones
from socjax._core.form import Fields, Start, given_or
from socjax._core.residual import Residual, with_rounding
from socjax._core.view import Equilibration
from socjax._jax.pytrees import register
from socjax._numerics import (
    dot,
    epsilon,
    largest,
    matmul,
    norm,
    positive_or,
    safe_divide,
    safe_sqrt,
)
from socjax._types import Scalar

# A cost this many times the median, as of a forbidden strategy, does not set the units.
_OUTLIER = 10


def median(values: Array) -> Array:
    return jnp.sort(values.ravel())[values.size // 2]


class Player(NamedTuple):
    """One player, whose worst cost is ownᵀ·cost·other + weight(other)·‖spread·own‖.

    weight(other) is radius·‖other‖ for a scalar radius and radius·other for a vector. With a
    `spread`, the weight is just the radius; without one, the spread is I.
    """

    cost: Array
    radius: Array | None = None
    spread: Array | None = None

    def weight(self, other: Array) -> Array:
        if self.radius is None:
            return jnp.zeros((), other.dtype)
        if self.spread is not None:
            return self.radius
        return dot(self.radius, other) if self.radius.ndim else self.radius * length(other)

    def usual_cost(self) -> Array:
        bound = _OUTLIER * positive_or(median(jnp.abs(self.cost)), jnp.inf)
        return jnp.minimum(largest(self.cost), bound)

    def even_mixture(self) -> Array:
        """Equal weights, except on strategies that always cost far more than the others."""
        playable = (self.cost.min(1) <= self.usual_cost()).astype(self.cost.dtype)
        return playable / playable.sum()

    def exposure(self, own: Array) -> Array:
        return own if self.spread is None else matmul(self.spread, own)

    def worst_cost(self, own: Array, other: Array) -> Array:
        exposure = self.exposure(own)
        return dot(own, matmul(self.cost, other)) + self.weight(other) * length(exposure)


def length(v: Array) -> Array:
    return safe_sqrt(dot(v, v))


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class GameForm(FunctionForm):
    """Each player has a value v, paired with Σx = 1, and x ≥ 0 paired with ∇cost − v.

    ‖x‖ is smooth on the simplex, but ‖spread·x‖ may vanish at an equilibrium. That norm gets a
    free bound t and a cone of multipliers λ: λ₀ = 1 and λ ⟂ (t, spread·x).
    """

    A: Array
    B: Array
    views: tuple[Player, Player]
    valid: Array
    fn: None = None  # type: ignore[assignment]

    @staticmethod
    def layout(shape: tuple[int, ...], coned: bool) -> Cones:
        rows, cols = shape
        return Cones(free=2 + 2 * coned, nonneg=rows + cols, soc=(cols + 1, rows + 1) * coned)

    @property
    def coned(self) -> bool:
        return bool(self.cones.soc)

    @property
    def sizes(self) -> list[int]:
        """The unknowns are (v, t, x, λ), each for the first player and then the second."""
        return [1, 1, int(self.coned), int(self.coned), *self.A.shape, *(self.cones.soc or (0, 0))]

    def admissible(self) -> Array:
        return self.valid

    def _split(self, unknowns: Array) -> tuple[list[Array], list[Array]]:
        parts = jnp.split(unknowns, np.cumsum(self.sizes)[:-1])
        return parts[0::2], parts[1::2]

    def _join(self, first: Sequence[Scalar], second: Sequence[Scalar]) -> Array:
        parts = [part for pair in zip(first, second, strict=True) for part in pair]
        sized = zip(parts, self.sizes, strict=True)
        return jnp.concatenate([jnp.full(size, part, self.dtype) for part, size in sized])

    def _gradient(self, player: Player, own: Array, other: Array, multiplier: Array) -> Array:
        gradient = matmul(player.cost, other)
        if player.spread is not None:
            return gradient - player.weight(other) * matmul(multiplier[1:], player.spread)
        return gradient + safe_divide(player.weight(other), length(own)) * own

    def evaluate(self, unknowns: Array) -> Array:
        def of(player: Player, mine: list[Array], other: Array) -> tuple[Array, ...]:
            value, bound, own, multiplier = mine
            cone = jnp.append(bound, player.exposure(own)) if self.coned else multiplier
            gradient = self._gradient(player, own, other, multiplier)
            return own.sum() - 1, 1 - multiplier[:1], gradient - value, cone

        first, second = self._split(unknowns)
        return self._join(of(self.views[0], first, second[2]), of(self.views[1], second, first[2]))

    def _units_near(self, x: Array, method: object = None) -> Equilibration:
        col, row = [], []
        for player in self.views:
            costs = player.usual_cost()
            radius = 0 if player.radius is None else largest(player.radius)
            total = positive_or(costs + (positive_or(costs, 1) if self.coned else 1) * radius, 1)
            col.append((total, positive_or(costs, 1), 1, 1))
            # A strategy that always costs far more than the others has units of its own.
            of_strategies = 1 / jnp.maximum(total, player.cost.min(1))
            row.append((1, 1, of_strategies, 1 / positive_or(costs, 1)))
        return Equilibration(self._join(*col), self._join(*row))

    def residual(self, x: Array) -> Residual:
        y = self(x)
        natural, rounding = self.natural(x, y), epsilon(x) * norm(x)
        error = with_rounding(norm(natural), jnp.maximum(norm(natural) - rounding, 0))
        error += rounding > tolerances.most_rounding(x)
        return Residual.of(error, error, natural, x, y)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        x = given_or("x", init.x, self.views[0].even_mixture())
        y = given_or("y", init.y, self.views[1].even_mixture())

        def of(player: Player, own: Array, other: Array) -> tuple[Array, ...]:
            bound = multiplier = own[:0]
            if self.coned:
                exposure = player.exposure(own)
                bound = length(exposure)
                multiplier = jnp.append(1, -safe_divide(exposure, bound))
            return dot(own, self._gradient(player, own, other, multiplier)), bound, own, multiplier

        return self._join(of(self.views[0], x, y), of(self.views[1], y, x)), None

    def outputs(self, x: Array) -> Fields:
        # Rounding must not leave a probability negative, nor may the repair touch derivatives.
        x, y = (part[2] - lax.stop_gradient(jnp.minimum(part[2], 0)) for part in self._split(x))
        costs = jnp.stack([dot(x, matmul(cost, y)) for cost in (self.A, self.B)])
        return {"x": x, "y": y, "costs": costs}
