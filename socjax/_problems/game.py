"""Robust bimatrix games, solved through both players' optimality conditions."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones.cones import Cones
from socjax._numerics import (
    all_finite,
    dot,
    epsilon,
    largest,
    matmul,
    norm,
    positive_or,
    safe_divide,
)
from socjax._problems import inputs
from socjax._problems.form import Family, Form, Problem, Scaling, Start
from socjax._problems.nonlinear import FunctionForm
from socjax._problems.uncertainty import Player, Uncertainty, length
from socjax._pytrees import register


@register
@dataclass(frozen=True, eq=False)
class RobustGame(Problem):
    """Find mixed strategies x and y such that neither player can lower their worst-case cost.

    The first player pays xᵀAy and the second xᵀBy. `uncertainty` is one of the sets in
    `socjax.games`, or None for a Nash equilibrium. The solution has `x`, `y` and the two nominal
    `costs`. Where there are several equilibria, `init` steers which one is found.
    """

    A: Any
    B: Any
    uncertainty: Any = None

    _ranks: ClassVar = {"A": 2, "B": 2}

    def _checked(self, dtype: np.dtype) -> Self:
        A = inputs.array("A", self.A, dtype, (-1, -1))
        B = inputs.array("B", self.B, dtype, A.shape, why="the same as A")
        if not A.size:
            raise ValueError(f"A must give each player a strategy; got shape {A.shape}")
        if self.uncertainty is None:
            return replace(self, A=A, B=B)
        if not isinstance(self.uncertainty, Uncertainty):
            kind = type(self.uncertainty).__name__
            raise TypeError(f"uncertainty must be a set from socjax.games, or None; got {kind}")
        return replace(self, A=A, B=B, uncertainty=self.uncertainty._checked(A))

    def _players(self) -> tuple[Player, Player]:
        if self.uncertainty is None:
            return Player(self.A), Player(self.B.T)
        return self.uncertainty._players(self.A, self.B)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        return GameForm(self, linear_solver)


class GameForm(FunctionForm):
    """Each player has a value v, paired with Σx = 1, and x ≥ 0 paired with ∇cost − v.

    ‖x‖ is smooth on the simplex, but ‖spread·x‖ may vanish at an equilibrium. That norm gets a
    free bound t and a cone of multipliers λ: λ₀ = 1 and λ ⟂ (t, spread·x).
    """

    family: ClassVar[Family] = "game"

    def __init__(self, game: RobustGame, choice: str):
        self.game, players = game, game._players()
        # A constant added to the costs changes no best response.
        self.players = [p._replace(cost=p.cost - lax.stop_gradient(p.cost.mean())) for p in players]
        rows, cols = game.A.shape
        self.coned = players[0].spread is not None
        soc = (cols + 1, rows + 1) if self.coned else ()
        cones = Cones(free=4 if self.coned else 2, nonneg=rows + cols, soc=soc)
        # The unknowns are (v, t, x, λ), each for the first player and then the second.
        self.sizes = [1, 1, int(self.coned), int(self.coned), rows, cols, *(soc or (0, 0))]
        super().__init__(self._conditions, cones, game.A.dtype, choice)
        radii = [(radius >= 0).all() for radius in jax.tree.leaves(game.uncertainty)]
        self.valid = all_finite(game) & jnp.array(radii, bool).all()

    def _split(self, unknowns: Array) -> tuple[list[Array], list[Array]]:
        parts = jnp.split(unknowns, np.cumsum(self.sizes)[:-1])
        return parts[0::2], parts[1::2]

    def _join(self, first: Any, second: Any) -> Array:
        parts = [part for pair in zip(first, second, strict=True) for part in pair]
        sized = zip(parts, self.sizes, strict=True)
        return jnp.concatenate([jnp.full(size, part, self.dtype) for part, size in sized])

    def _gradient(self, player: Player, own: Array, other: Array, multiplier: Array) -> Array:
        gradient = matmul(player.cost, other)
        if player.spread is not None:
            return gradient - player.weight(other) * matmul(multiplier[1:], player.spread)
        return gradient + safe_divide(player.weight(other), length(own)) * own

    def _conditions(self, unknowns: Array) -> Array:
        def of(player: Player, mine: list[Array], other: Array) -> tuple[Array, ...]:
            value, bound, own, multiplier = mine
            cone = jnp.append(bound, matmul(player.spread, own)) if self.coned else multiplier
            gradient = self._gradient(player, own, other, multiplier)
            return own.sum() - 1, 1 - multiplier[:1], gradient - value, cone

        first, second = self._split(unknowns)
        return self._join(
            of(self.players[0], first, second[2]), of(self.players[1], second, first[2])
        )

    def _units(self, x: Array, y: Array, cautious: bool = False) -> Scaling:
        col, row = [], []
        for player in self.players:
            costs = positive_or(largest(player.cost), 1)
            radius = 0 if player.radius is None else largest(player.radius)
            total = positive_or(largest(player.cost) + (costs if self.coned else 1) * radius, 1)
            col.append((total, costs, 1, 1))
            row.append((1, 1, 1 / total, 1 / costs))
        return self.scaling._replace(col=self._join(*col), row=self._join(*row))

    def refresh(self, scaling: Scaling, x: Array) -> Scaling:
        return scaling

    def residual(self, x: Array, y: Array) -> Array:
        return norm(self.natural(x, y, self.target)) + epsilon(x) / 2 * norm(x)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        x, y = (
            self.vector(name, given, size, jnp.full(size, 1 / size, self.dtype))
            for (name, given), size in zip(init._asdict().items(), self.game.A.shape, strict=True)
        )

        def of(player: Player, own: Array, other: Array) -> tuple[Array, ...]:
            bound = multiplier = own[:0]
            if self.coned:
                exposure = matmul(player.spread, own)
                bound = length(exposure)
                multiplier = jnp.append(1, -safe_divide(exposure, bound))
            return dot(own, self._gradient(player, own, other, multiplier)), bound, own, multiplier

        return self._join(of(self.players[0], x, y), of(self.players[1], y, x)), None

    def outputs(self, x: Array, y: Array) -> dict[str, Array]:
        # Rounding must not leave a probability negative, nor may the repair touch derivatives.
        x, y = (part[2] - lax.stop_gradient(jnp.minimum(part[2], 0)) for part in self._split(x))
        costs = jnp.stack([dot(x, matmul(cost, y)) for cost in (self.game.A, self.game.B)])
        return {"x": x, "y": y, "costs": costs}
