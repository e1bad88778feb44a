"""Nonlinear programs, and the problem over one vector that they and equilibria become."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from jax import Array

from socjax._cones.cones import Cones, merged
from socjax._core import inputs, sparsity
from socjax._core.form import Form
from socjax._core.problem import FunctionProblem, Problem, Signature
from socjax._core.stages import Method
from socjax._jax.pytrees import STATIC, Packed, register
from socjax._jax.tracing import call
from socjax._linalg import choice
from socjax._linalg.coloured import Coloured
from socjax._linalg.krylov import GMRES
from socjax._nonlinear import defaults
from socjax._nonlinear.form import OptimalityForm
from socjax._nonlinear.kkt import Condensed, InertiaSolver, Players, Sparse
from socjax._nonlinear.unknowns import Unknowns
from socjax._solution import Solution
from socjax._types import Function, Numbers, PyTree


class OverPytrees(Problem):
    """A problem that `_prepared` turns into a `Flat` one."""

    like: PyTree
    args: PyTree
    sparsity: PyTree
    _functions: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "sparsity", sparsity.converted(self.sparsity, False))
        for name in self._functions:
            if not isinstance(fn := getattr(self, name), Packed):
                object.__setattr__(self, name, Packed.of(inputs.function(name, fn)))

    def _flat(self) -> "Flat":
        raise NotImplementedError

    def _prepared(  # type: ignore[override]
        self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str
    ) -> Problem:
        flat = self._flat()
        return flat._prepared(lambda: replace(flat, args=example().args), dtype, linear_solver)

    def _warm_start(self, init: PyTree) -> tuple[Numbers, Numbers]:
        if self.like is None:
            return super()._warm_start(init)
        x, y = (init.x, init.y) if isinstance(init, Solution) else (init, None)
        return None if x is None else Unknowns.of(self.like).flat("init", x, batched=True), y


@register
@dataclass(frozen=True, eq=False)
class NonlinearConeProgram(OverPytrees):
    """Minimise objective(x, args) subject to s = constraint(x, args) ∈ K.

    x is a vector of length `size`, or a pytree shaped as `like`, which is then also the start and
    is never batched. The solution has `x`, `s`, `objective` and the dual `y` ∈ K*, with
    ∇objective = ∇constraintᵀy. The default method descends, so on a program that is not convex it
    seeks a local minimum. With `sparsity="auto"` it finds and uses the derivatives' patterns.
    """

    objective: Function
    constraint: Function
    cones: Cones = field(metadata=STATIC)
    size: int | None = field(default=None, metadata=STATIC)
    args: PyTree = None
    like: PyTree = field(default=None, kw_only=True)
    sparsity: PyTree = field(default="auto", kw_only=True, metadata=STATIC)

    _functions: ClassVar = ("objective", "constraint")

    def _flat(self) -> "Flat":
        cones, size, unknowns = inputs.cones(self.cones, program=True), self.size, None
        objective, constraint = self.objective, self.constraint
        if self.like is not None:
            if size is not None:
                raise ValueError("give either size or like, and pass args by its name after like")
            size = (unknowns := Unknowns.of(self.like)).size
            objective = _OfTree(unknowns, "objective", objective)
            constraint = _OfTree(unknowns, "constraint", constraint)
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(f"size must be the number of variables, at least 1; got {size!r}")
        players, given = Players((int(size),), symmetric=True), (self.args, self.sparsity)
        return Flat(
            None, objective, constraint, None, (cones,), players, unknowns, self.like, *given
        )


@register
@dataclass(frozen=True)
class _OfTree:
    """It is a pytree and not a closure, so that an unchanged problem is not compiled again."""

    unknowns: Unknowns = field(metadata=STATIC)
    name: str = field(metadata=STATIC)
    fn: Function

    def __call__(self, x: Array, args: PyTree) -> Array:
        return call(self.name, self.fn, self.unknowns.tree(x), args)


@register
@dataclass(frozen=True, eq=False)
class Flat(FunctionProblem):
    """It has a field `fn` or an `objective`."""

    fn: PyTree
    objective: PyTree
    constraint: Function
    costs: Function | None
    parts: tuple[Cones, ...] = field(metadata=STATIC)
    players: Players = field(metadata=STATIC)
    unknowns: Unknowns | None = field(metadata=STATIC)
    like: PyTree
    args: PyTree
    sparsity: PyTree = field(metadata=STATIC)

    @property
    def _functions(self) -> tuple[str, ...]:  # type: ignore[override]
        names = "fn", "objective", "constraint", "costs"
        return tuple(name for name in names if getattr(self, name) is not None)

    def _signatures(self, dtype: np.dtype) -> dict[str, Signature]:
        n, m = sum(self.players.sizes), sum(cones.size for cones in self.parts)
        shapes = {"fn": (n,), "objective": (), "constraint": (m,), "costs": (-1,)}
        return {name: ((n,), shapes[name]) for name in self._functions}

    def _order(self, signatures: dict[str, Signature]) -> int:
        return sum(map(sum, signatures["constraint"]))

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        (constraints, order), players = merged(self.parts), self.players
        cones = constraints._with_variables(sum(players.sizes))
        solver = choice.for_function(linear_solver, cones._product, self.sparsity)
        kkt_solver: InertiaSolver | None = Condensed(players, constraints.size)
        if isinstance(solver, Coloured):
            kkt_solver = Sparse.of(self.sparsity, constraints._constraints, players, dtype)
        elif isinstance(solver, GMRES):
            # The condensed system has only the variables, which may still be few enough.
            few = sum(players.sizes) * cones.size <= 2 * choice.DENSIFY_OTHERWISE**2
            kkt_solver = kkt_solver if few and linear_solver == "auto" else None
        return OptimalityForm(
            cones=cones,
            dtype=dtype,
            linear_solver=solver,
            fn=self.objective if players.symmetric else self.fn,
            constraint=self.constraint,
            constraints=constraints._constraints,
            players=players,
            kkt_solver=kkt_solver,
            costs=self.costs,
            like=self.unknowns.flat("like", self.like).astype(dtype) if self.unknowns else None,
            unknowns=self.unknowns,
            order=order,
        )

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        assert isinstance(form, OptimalityForm)
        return defaults.method(form.kkt_solver is not None, bool(form.constraints.is_curved.any()))
