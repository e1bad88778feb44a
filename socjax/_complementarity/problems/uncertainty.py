"""The uncertainty sets of robust games, each reduced to the players' worst-case costs."""

from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from socjax._complementarity.forms.game import Player
from socjax._core import inputs
from socjax._jax.pytrees import register
from socjax._types import Numbers


class Uncertainty:
    _ranks: ClassVar[dict[str, int]]

    def __post_init__(self) -> None:
        for name in self._ranks:
            object.__setattr__(self, name, inputs.convert(name, getattr(self, name)))

    def _checked(self, A: Array) -> Self:
        """A copy with full arrays; one number stands for all of an array's entries."""
        arrays = {}
        for entry, shape in zip(fields(self), self._shapes(*A.shape), strict=True):  # type: ignore[arg-type]
            value = getattr(self, entry.name)
            value = inputs.array(entry.name, value, A.dtype, *dict.fromkeys([shape, ()]))
            arrays[entry.name] = jnp.broadcast_to(value, shape)
        return replace(self, **arrays)  # type: ignore[type-var]

    def _shapes(self, rows: int, cols: int) -> tuple[inputs.Shape, inputs.Shape]:
        return (), ()

    def _players(self, A: Array, B: Array) -> tuple[Player, Player]:
        raise NotImplementedError


@register
@dataclass(frozen=True, eq=False)
class StrategyUncertainty(Uncertainty):
    """Each player knows the other's strategy only up to an error whose entries sum to 0.

    The error's norm is at most `rho_y` for the first player's strategy and `rho_z` for the
    second's. So the first player's worst cost is xᵀAy + rho_z·‖Aᵀx − mean(Aᵀx)‖.
    """

    rho_y: Numbers
    rho_z: Numbers

    _ranks: ClassVar = {"rho_y": 0, "rho_z": 0}

    def _players(self, A: Array, B: Array) -> tuple[Player, Player]:
        return Player(A, self.rho_z, A.T - A.mean(1)[None]), Player(
            B.T, self.rho_y, B - B.mean(0)[None]
        )


@register
@dataclass(frozen=True, eq=False)
class EntryUncertainty(Uncertainty):
    """Each entry of A and of B is off by at most that entry of `gamma_a` and of `gamma_b`.

    The first player's worst cost is xᵀ(A + gamma_a)y.
    """

    gamma_a: Numbers
    gamma_b: Numbers

    _ranks: ClassVar = {"gamma_a": 2, "gamma_b": 2}

    def _shapes(self, rows: int, cols: int) -> tuple[inputs.Shape, inputs.Shape]:
        return (rows, cols), (rows, cols)

    def _players(self, A: Array, B: Array) -> tuple[Player, Player]:
        return Player(A + self.gamma_a), Player((B + self.gamma_b).T)


@register
@dataclass(frozen=True, eq=False)
class ColumnRowUncertainty(Uncertainty):
    """Column j of A is off by a norm of at most gamma_a[j], and row i of B by gamma_b[i].

    The first player's worst cost is xᵀAy + (gamma_a·y)·‖x‖.
    """

    gamma_a: Numbers
    gamma_b: Numbers

    _ranks: ClassVar = {"gamma_a": 1, "gamma_b": 1}

    def _shapes(self, rows: int, cols: int) -> tuple[inputs.Shape, inputs.Shape]:
        return (cols,), (rows,)

    def _players(self, A: Array, B: Array) -> tuple[Player, Player]:
        return Player(A, self.gamma_a), Player(B.T, self.gamma_b)


@register
@dataclass(frozen=True, eq=False)
class FrobeniusUncertainty(Uncertainty):
    """A and B are off by matrices of Frobenius norm at most `rho_a` and `rho_b`.

    The first player's worst cost is xᵀAy + rho_a·‖x‖·‖y‖.
    """

    rho_a: Numbers
    rho_b: Numbers

    _ranks: ClassVar = {"rho_a": 0, "rho_b": 0}

    def _players(self, A: Array, B: Array) -> tuple[Player, Player]:
        return Player(A, self.rho_a), Player(B.T, self.rho_b)
