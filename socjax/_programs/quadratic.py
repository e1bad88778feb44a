"""Quadratic programs with two-sided rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from socjax._cones.cones import Cones
from socjax._core import inputs
from socjax._core.problem import Problem
from socjax._jax.pytrees import STATIC, register
from socjax._programs.cost import Cost
from socjax._programs.lifted.layout import Layout, Rows
from socjax._programs.problem import Inspected, checked_penalty, inspected
from socjax._types import MatrixLike, Numbers

_UNBOUNDED = 1e19  # Public files store infinity as 1e20, or rounded to 9.99e19.


@register
@dataclass(frozen=True, eq=False)
class QuadraticProgram(Problem):
    """Minimise ½xᵀPx + cᵀx subject to lower ≤ Ax ≤ upper.

    P (n × n) is positive semidefinite and given in full, or None. P and A (m × n) are dense or
    sparse. A bound is one number or has m. Bounds may be equal, or infinite (from 1e19), and may
    differ in kind within a batch. The solution has `x`, `s` = Ax, `objective` and `y`, with
    Px + c + Aᵀy = 0. So y is positive at an upper bound, and negative at a lower.

    `penalty`, one number or m, makes rows soft; +∞ is hard. It adds penalty·violation to the cost,
    and the solution's `violation` is each row's distance from its interval.

    A `certificate` is the concatenation (d, z). If INFEASIBLE, Aᵀz = 0, and z weighs the bounds on
    its sides to less than 0. If UNBOUNDED, the objective falls for ever along d.
    """

    P: MatrixLike
    c: Numbers
    A: MatrixLike
    lower: Numbers
    upper: Numbers
    penalty: Numbers = field(default=None, kw_only=True)

    _ranks: ClassVar = {"P": 2, "c": 1, "A": 2, "lower": 1, "upper": 1, "penalty": 1}

    def _prepared(self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str) -> Self:
        return _Inspected(**inspected(self, False, dtype))  # type: ignore[return-value]


@register
@dataclass(frozen=True, eq=False)
class _Inspected(QuadraticProgram):
    _cost: Cost = field(default=Cost(), metadata=STATIC)
    _hard: tuple[int, ...] = field(default=(), metadata=STATIC)

    def _checked(self, dtype: np.dtype) -> "_TwoSided":  # type: ignore[override]
        c = inputs.array("c", self.c, dtype, (-1,))
        n, of_c = len(c), f"since c has {len(c)} entries"
        P = None if self.P is None else inputs.matrix("P", self.P, dtype, (n, n), of_c)
        A = inputs.matrix("A", self.A, dtype, (-1, n), of_c)
        m, bounds = A.shape[0], []
        for name, sign in ("lower", -1), ("upper", 1):
            why = f"since A has {m} rows"
            bound = inputs.array(name, getattr(self, name), dtype, (), (1,), (m,), why=why)
            bound = jnp.where(sign * bound >= _UNBOUNDED, sign * jnp.inf, bound)
            bounds.append(jnp.broadcast_to(bound, (m,)))
        penalty = checked_penalty(self.penalty, m, "row of A", dtype)
        (lower, upper), constant = bounds, jnp.zeros((), dtype)
        program = _TwoSided(P, c, A, upper, Cones(nonneg=m), constant, penalty=penalty, lower=lower)
        return replace(program, _cost=self._cost, _hard=self._hard)


@register
@dataclass(frozen=True, eq=False)
class _TwoSided(Inspected):
    """A checked program, whose b is the upper bound."""

    lower: Numbers = None

    def _rows(self) -> tuple[Layout, Rows]:
        penalty = jnp.full_like(self.b, jnp.inf) if self.penalty is None else self.penalty
        layout = Layout(self.cones, two_sided=True, soft=self.penalty is not None, hard=self._hard)
        return layout, Rows(self.lower, self.b, penalty)
