"""Cone programs."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from socjax._cones.cones import Cones
from socjax._core import inputs
from socjax._core.form import Form
from socjax._core.problem import Problem
from socjax._core.stages import Method
from socjax._jax.pytrees import STATIC, register
from socjax._linalg import choice, cholesky
from socjax._linalg.convexity import is_triangle
from socjax._linalg.operators import Patterned, symmetric_part
from socjax._programs import defaults
from socjax._programs.balancing import Balancing
from socjax._programs.choice import kkt_solver, suits_active_set
from socjax._programs.cost import Cost
from socjax._programs.form import ProgramForm
from socjax._programs.kkt import KKT
from socjax._types import Flag, MatrixLike, Numbers


@register
@dataclass(frozen=True, eq=False)
class ConeProgram(Problem):
    """Minimise ½xᵀPx + cᵀx subject to Ax + s = b, s ∈ K.

    P is positive semidefinite, given in full and not as one triangle, or None. P and A are dense
    or sparse. A `nonneg` row with b ≥ 1e20 or infinite is no constraint. The solution has `x`,
    `s`, `objective` and the dual `y` ∈ K*, with Px + c + Aᵀy = 0.

    `constant` is added to the objective. With `maximize`, P is negative semidefinite and
    Px + c = Aᵀy. A `certificate` is the concatenation (d, z). If INFEASIBLE, z ∈ K* has Aᵀz = 0 and
    b·z < 0. If UNBOUNDED, d has Pd = 0 and −Ad ∈ K, and improves the objective.
    """

    P: MatrixLike
    c: Numbers
    A: MatrixLike
    b: Numbers
    cones: Cones = field(metadata=STATIC)
    constant: Numbers = 0.0
    maximize: bool = field(default=False, metadata=STATIC)

    _ranks: ClassVar = {"P": 2, "c": 1, "A": 2, "b": 1, "constant": 0}
    _cost: ClassVar = Cost()

    def _prepared(self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str) -> Self:
        problem = replace(self, P=inputs.frozen(self.P), A=inputs.frozen(self.A))
        inputs.warn_of_triangle("P", problem.P)
        own = {entry.name: getattr(problem, entry.name) for entry in fields(ConeProgram)}
        return _Inspected(**own, _cost=Cost.of(problem.P, self.maximize, dtype))  # type: ignore[return-value]

    def _checked(self, dtype: np.dtype) -> Self:
        m = inputs.cones(self.cones, program=True).size
        c = inputs.array("c", self.c, dtype, (-1,))
        n = len(c)
        of_c, of_cones = f"since c has {n} entries", f"{self.cones} has size {m}"
        P = None if self.P is None else inputs.matrix("P", self.P, dtype, (n, n), of_c)
        A = inputs.matrix("A", self.A, dtype, (m, n), f"{of_c} and {of_cones}")
        b = inputs.array("b", self.b, dtype, (m,), why=f"since {of_cones}")
        constant = inputs.array("constant", self.constant, dtype, ())
        return replace(self, P=P, c=c, A=A, b=b, constant=constant)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        sense, constraints = -1 if self.maximize else 1, self.cones._constraints
        P = None if self.P is None else symmetric_part(inputs.patterned(self.P))
        P = P and P.map(lambda values: sense * values)
        given = KKT(P, inputs.patterned(self.A))
        cones, factored = self.cones._with_variables(len(self.c)), given
        if len(constraints.sheared):
            merged = given.map(lambda M: Patterned.of(M) if isinstance(M, Patterned) else M)
            factored = Balancing.plain(constraints, len(self.c), jnp.ones_like(self.b)).matrices(
                merged
            )
        solver = kkt_solver(linear_solver, factored, constraints)
        # A P with no entries still makes the program a sparse one.
        given = given._replace(P=P if P is not None and P.data.size else None)
        stored = [inputs.patterned(M) for M in (self.P, self.A) if M is not None]
        pivots = not self._cost.singular and suits_active_set(linear_solver, given, constraints)
        factor: cholesky.Cholesky | None = None
        definite: Flag = False
        if P is not None and pivots:
            diagonal = P.is_diagonal or self._cost.diagonal
            factor, definite = cholesky.factored(P.diagonal() if diagonal else P.to_dense())
        return ProgramForm(
            cones=cones,
            dtype=dtype,
            linear_solver=choice.for_system(linear_solver, cones.size, *stored, primal=len(self.c)),
            kkt=given.map(solver.stored),
            c=sense * self.c,
            b=self.b,
            constant=self.constant,
            in_full=self._cost.convex or self.P is None or jnp.logical_not(is_triangle(stored[0])),
            convex=self._cost.convex,
            regular=self._cost.convex and not self._cost.singular,
            cholesky=factor,
            definite=definite,
            sense=sense,
            kkt_solver=solver,
        )

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        # With these cones, a solve may go on from its own answer once they are balanced.
        method = defaults.method(
            warm or bool(self.cones._constraints.needs_balance.any()), smoothed
        )
        assert isinstance(form, ProgramForm)
        if smoothed or form.cholesky is None:
            return method
        return method._replace(shortcut=defaults.active_set(form, warm))


@register
@dataclass(frozen=True, eq=False)
class _Inspected(ConeProgram):
    _cost: Cost = field(default=Cost(), metadata=STATIC)  # type: ignore[misc]
