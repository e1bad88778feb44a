"""Cone programs."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.cones import Cones
from socjax._core import inputs
from socjax._core.form import Form
from socjax._core.problem import Problem
from socjax._core.stages import Method
from socjax._jax.platform import is_staging
from socjax._jax.pytrees import STATIC, is_array, register
from socjax._linalg import choice, cholesky
from socjax._linalg.convexity import is_triangle
from socjax._linalg.operators import symmetric_part
from socjax._programs import defaults
from socjax._programs.choice import kkt_solver, lifted, suits_active_set
from socjax._programs.cost import Cost
from socjax._programs.form import ProgramForm
from socjax._programs.kkt import KKT
from socjax._programs.lifted.form import LiftedForm
from socjax._programs.lifted.layout import Layout, Rows
from socjax._tolerances import INFINITE
from socjax._types import Flag, MatrixLike, Numbers, PyTree


@register
@dataclass(frozen=True, eq=False)
class ConeProgram(Problem):
    """Minimise ½xᵀPx + cᵀx subject to Ax + s = b, s ∈ K.

    c has n entries and b has m = `cones.size`. A (m × n) and P (n × n) are dense or sparse. P is
    positive semidefinite, given in full and not as one triangle, or None. A `nonneg` row with b ≥
    1e20 or infinite is no constraint. The solution has `x`, `s`, `objective` and the dual `y` ∈ K*,
    with Px + c + Aᵀy = 0.

    `constant` is added to the objective. With `maximize`, P is negative semidefinite and
    Px + c = Aᵀy. A `certificate` is the concatenation (d, z). If INFEASIBLE, z ∈ K* has Aᵀz = 0 and
    b·z < 0. If UNBOUNDED, d has Pd = 0 and −Ad ∈ K, and improves the objective.

    `penalty` makes constraints soft, and adds penalty·violation to the cost. It is one number, or
    one for each zero row, nonnegative row and second-order cone; +∞ is hard, as other cones are.
    The solution's `violation` then has |s|, max(−s, 0) or max(‖s₁‖ − s₀, 0) for each.

    ```python
    # Minimise 3x₀ + 4x₁ subject to ‖x‖ ≤ 1, which is s = (1, x) in a second-order cone.
    disc = sj.ConeProgram(None, [3.0, 4], -np.eye(3, 2, -1), [1.0, 0, 0], sj.Cones(soc=(3,)))
    assert np.allclose(sj.solve(disc).x, [-0.6, -0.8], atol=1e-4)
    ```
    """

    P: MatrixLike
    c: Numbers
    A: MatrixLike
    b: Numbers
    cones: Cones = field(metadata=STATIC)
    constant: Numbers = 0.0
    maximize: bool = field(default=False, metadata=STATIC)
    penalty: Numbers = field(default=None, kw_only=True)

    _ranks: ClassVar = {"P": 2, "c": 1, "A": 2, "b": 1, "constant": 0, "penalty": 1}
    _cost: ClassVar = Cost()
    _hard: ClassVar[tuple[int, ...]] = ()

    def _prepared(self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str) -> Self:
        return Inspected(**inspected(self, self.maximize, dtype))  # type: ignore[return-value]

    def _checked(self, dtype: np.dtype) -> Self:
        m = inputs.cones(self.cones, program=True).size
        c = inputs.array("c", self.c, dtype, (-1,))
        n = len(c)
        of_c, of_cones = f"since c has {n} entries", f"{self.cones} has size {m}"
        P = None if self.P is None else inputs.matrix("P", self.P, dtype, (n, n), of_c)
        A = inputs.matrix("A", self.A, dtype, (m, n), f"{of_c} and {of_cones}")
        b = inputs.array("b", self.b, dtype, (m,), why=f"since {of_cones}")
        constant = inputs.array("constant", self.constant, dtype, ())
        count = self.cones.zero + self.cones.nonneg + len(self.cones.soc)
        what = "linear row and second-order cone"
        penalty = checked_penalty(self.penalty, count, what, dtype)
        return replace(self, P=P, c=c, A=A, b=b, constant=constant, penalty=penalty)

    def _rows(self) -> tuple[Layout, Rows] | None:
        """Of a checked program that must be lifted."""
        if self.penalty is None:
            return None
        layout = Layout(self.cones, two_sided=False, soft=True, hard=self._hard)
        kind = np.arange(len(self.b))
        equal, linear = kind < self.cones.zero, kind < self.cones.zero + self.cones.nonneg
        upper = jnp.where(linear & ~equal & (self.b >= INFINITE), jnp.inf, self.b)
        return layout, Rows(jnp.where(equal, upper, -jnp.inf), upper, layout.spread(self.penalty))

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        sense, constraints = -1 if self.maximize else 1, self.cones._constraints
        P = None if self.P is None else symmetric_part(inputs.patterned(self.P))
        P = P and P.map(lambda values: sense * values)
        kkt, c, b, cones = KKT(P, inputs.patterned(self.A)), sense * self.c, self.b, self.cones
        stored = [inputs.patterned(M) for M in (self.P, self.A) if M is not None]
        # A P with no entries still makes the program a sparse one.
        given = kkt._replace(P=P if P is not None and P.data.size else None)
        pivots = not self._cost.singular and suits_active_set(linear_solver, given, constraints)
        factor: cholesky.Cholesky | None = None
        definite: Flag = False
        if P is not None and pivots:
            diagonal = P.is_diagonal or self._cost.diagonal
            factor, definite = cholesky.factored(P.diagonal() if diagonal else P.to_dense())

        build: Callable[..., Form] = ProgramForm
        if (lifting := self._rows()) is None:
            solver = kkt_solver(linear_solver, kkt, constraints)
        else:
            layout, rows = lifting
            build = partial(LiftedForm, layout=layout, given=given, given_c=c, asked=rows)
            kkt, c, b, solver = lifted(layout, kkt, c, rows, linear_solver)
            cones = layout.cones
        cones = cones._with_variables(len(c))
        return build(
            cones=cones,
            dtype=dtype,
            linear_solver=choice.for_system(linear_solver, cones.size, *stored, primal=len(c)),
            kkt=kkt._replace(P=given.P and kkt.P).map(solver.stored),
            c=c,
            b=b,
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
        resumes = warm or bool(self.cones._constraints.needs_balance.any())
        method = defaults.method(resumes, smoothed, soft=self.penalty is not None)
        assert isinstance(form, ProgramForm)
        if smoothed or form.cholesky is None:
            return method
        return method._replace(shortcut=defaults.active_set(form, warm))


@register
@dataclass(frozen=True, eq=False)
class Inspected(ConeProgram):
    _cost: Cost = field(default=Cost(), metadata=STATIC)  # type: ignore[misc]
    _hard: tuple[int, ...] = field(default=(), metadata=STATIC)  # type: ignore[misc]


def inspected(problem: PyTree, maximize: bool, dtype: np.dtype) -> dict[str, PyTree]:
    """A program's fields, with what can be seen of its matrices before they are traced."""
    own = {entry.name: getattr(problem, entry.name) for entry in fields(problem)}
    own |= {"P": inputs.frozen(problem.P), "A": inputs.frozen(problem.A)}
    inputs.warn_of_triangle("P", own["P"])
    return own | {"_cost": Cost.of(own["P"], maximize, dtype), "_hard": _hard(problem.penalty)}


def _hard(penalty: Numbers) -> tuple[int, ...]:
    """The infinite ones among penalties that are a constant of the caller's `jit`. Outside one, a
    change of them must not compile anew. A soft program keeps at least one slack."""
    if not (is_staging() and is_array(penalty) and inputs.is_known(penalty) and penalty.ndim == 1):
        return ()
    hard = jax.device_get(penalty) == np.inf
    return () if hard.all() else tuple(np.flatnonzero(hard).tolist())


def checked_penalty(penalty: Numbers, count: int, what: str, dtype: np.dtype) -> Array | None:
    if penalty is None:
        return None
    why = f"one for each {what}"
    return jnp.broadcast_to(
        inputs.array("penalty", penalty, dtype, (), (1,), (count,), why=why), (count,)
    )
