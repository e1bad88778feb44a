"""Uncertainty sets for `RobustGame`, and the means to verify an equilibrium."""

import jax
import jax.numpy as jnp
from jax import Array

from socjax._complementarity.forms.game import Player
from socjax._complementarity.problems.game import RobustGame
from socjax._complementarity.problems.uncertainty import (
    ColumnRowUncertainty,
    EntryUncertainty,
    FrobeniusUncertainty,
    StrategyUncertainty,
)
from socjax._cones.cones import Cones
from socjax._core import inputs
from socjax._core.solve import solve
from socjax._numerics import largest, matmul, positive_or
from socjax._programs.problem import ConeProgram
from socjax._types import Numbers

__all__ = [
    "ColumnRowUncertainty",
    "EntryUncertainty",
    "FrobeniusUncertainty",
    "StrategyUncertainty",
    "regrets",
    "worst_case_costs",
]


def worst_case_costs(game: RobustGame, x: Numbers, y: Numbers) -> Array:
    """The two players' costs at strategies (x, y), each maximised over the uncertainty set."""
    return jnp.stack([player.worst_cost(own, other) for player, own, other in _views(game, x, y)])


def regrets(game: RobustGame, x: Numbers, y: Numbers) -> Array:
    """Each player's worst-case cost less that of their best response; both are 0 at equilibrium.

    A best response is a cone program, solved without reference to the equilibrium. The regret is
    NaN if that fails.
    """
    return jnp.stack(
        [
            player.worst_cost(own, other) - _best_response_cost(player, other)
            for player, own, other in _views(game, x, y)
        ]
    )


def _views(game: RobustGame, x: Numbers, y: Numbers) -> list[tuple[Player, Array, Array]]:
    if not isinstance(game, RobustGame):
        raise TypeError(f"game must be a RobustGame; got {type(game).__name__}")
    dtype = inputs.common_dtype(game)
    game = game._checked(dtype)
    x = inputs.array("x", inputs.convert("x", x), dtype, game.A.shape[:1])
    y = inputs.array("y", inputs.convert("y", y), dtype, game.A.shape[1:])
    first, second = game._players()
    return [(first, x, y), (second, y, x)]


def _best_response_cost(player: Player, other: Array) -> Array:
    """The least of cost·s + t over the simplex, with ‖weight·spread·s‖ ≤ t."""
    cost = matmul(player.cost, other)
    identity = jnp.eye(len(cost), dtype=cost.dtype)
    spread = player.weight(other) * (identity if player.spread is None else player.spread)
    unit = jax.lax.stop_gradient(positive_or(largest(cost) + largest(spread), 1))
    rows = [jnp.ones_like(cost), -identity, jnp.zeros_like(cost), -spread / unit]
    A = jnp.pad(jnp.vstack(rows), ((0, 0), (0, 1))).at[len(cost) + 1, -1].set(-1)
    b = jnp.zeros(len(A), cost.dtype).at[0].set(1)
    cones = Cones(zero=1, nonneg=len(cost), soc=(len(spread) + 1,))
    best = solve(ConeProgram(None, jnp.append(cost / unit, 1), A, b, cones))
    assert best.objective is not None
    return jnp.where(best.success, unit * best.objective, jnp.nan)
