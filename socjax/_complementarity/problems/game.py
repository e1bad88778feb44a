"""Robust bimatrix games."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from socjax._complementarity import defaults
from socjax._complementarity.forms.game import GameForm, Player, median
from socjax._complementarity.problems.uncertainty import Uncertainty
from socjax._core import inputs
from socjax._core.form import Form
from socjax._core.problem import Problem
from socjax._core.stages import Method
from socjax._jax.pytrees import register
from socjax._linalg import choice
from socjax._numerics import all_finite
from socjax._types import Numbers


@register
@dataclass(frozen=True, eq=False)
class RobustGame(Problem):
    """Find mixed strategies x and y such that neither player can lower their worst-case cost.

    A and B are dense and n × m, for n strategies of the first player and m of the second. The first
    player pays xᵀAy and the second xᵀBy. `uncertainty` is one of the sets in `socjax.games`, or
    None for a Nash equilibrium. The solution has `x`, `y` and the two nominal `costs`. Where there
    are several equilibria, `init` steers which one is found.
    """

    A: Numbers
    B: Numbers
    uncertainty: Uncertainty | None = None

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
        # A constant added to the costs changes no best response.
        first, second = (
            p._replace(cost=p.cost - lax.stop_gradient(median(p.cost))) for p in self._players()
        )
        cones = GameForm.layout(self.A.shape, coned=first.spread is not None)
        radii = [(radius >= 0).all() for radius in jax.tree.leaves(self.uncertainty)]
        return GameForm(
            cones=cones,
            dtype=dtype,
            linear_solver=choice.for_system(linear_solver, cones.size),
            A=self.A,
            B=self.B,
            views=(first, second),
            valid=all_finite(self) & jnp.array(radii, bool).all(),
        )

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        return defaults.game()
