"""Several stages as one, whose parameters are a row of a table, so that they share a loop."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._control import row
from socjax._core.residual import Residual
from socjax._core.solver import Report, Solver
from socjax._core.stages import Stage, Task
from socjax._core.standard import StandardForm
from socjax._core.termination import Progress, Proof
from socjax._numerics import select, zeros_of
from socjax._types import PyTree


def chosen(stages: Sequence[Stage], index: Array, dtype: jnp.dtype) -> Stage:
    """stages[index]. What they all agree on stays known while tracing."""

    def pick(values: Sequence[PyTree]) -> PyTree:
        if all(value is values[0] or value == values[0] for value in values):
            return values[0]
        kind = dtype if any(isinstance(value, float) for value in values) else jnp.int32
        table = jnp.array(values, kind)
        return row(table, index) > 0 if isinstance(values[0], bool) else row(table, index)

    def of_type(kind: type) -> Solver:
        own = [stage.solver for stage in stages if type(stage.solver) is kind]
        if all(solver is own[0] for solver in own):
            return own[0]
        rows = [stage.solver if type(stage.solver) is kind else own[0] for stage in stages]
        names = [entry.name for entry in fields(kind)]
        return replace(own[0], **{k: pick([getattr(r, k) for r in rows]) for k in names})  # type: ignore[type-var]

    def origin(task: Task, progress: Progress) -> Array:
        points = [fn(task, progress) for fn in origins]
        which = pick([origins.index(stage.origin) for stage in stages])
        return points[0] if len(points) == 1 else lax.select_n(which, *points)

    origins = list(dict.fromkeys(stage.origin for stage in stages))
    kinds = list(dict.fromkeys(type(stage.solver) for stage in stages))
    solvers, which = list(map(of_type, kinds)), pick([kinds.index(type(s.solver)) for s in stages])
    solver = solvers[0] if len(solvers) == 1 else _OneOf(solvers, which)
    names = "steps", "patience", "surveys", "spare"
    return Stage(solver, origin, **{k: pick([getattr(s, k) for s in stages]) for k in names})


class _OneOf(Solver):
    """solvers[index]. They must all see the same view. The state has a place for each one's."""

    def __init__(self, solvers: Sequence[Solver], index: Array):
        self.solvers, self.index = solvers, index
        self.equilibrated, self._structured = solvers[0].equilibrated, solvers[0]._structured  # type: ignore[misc]

    def init(self, form: StandardForm, x: Array) -> list[PyTree]:
        inits = [jax.jit(lambda s=solver: s.init(form, x)) for solver in self.solvers]
        blank = zeros_of([init.eval_shape() for init in inits])
        return self._switch(blank, lambda k: (None, inits[k]()))[1]

    def step(self, form: StandardForm, x: Array, state: list[PyTree]) -> tuple[Array, PyTree]:
        return self._switch(state, lambda k: self.solvers[k].step(form, x, state[k]))

    def _switch(
        self, states: list[PyTree], fn: Callable[[int], tuple[PyTree, PyTree]]
    ) -> tuple[PyTree, list[PyTree]]:
        def branch(k: int) -> tuple[PyTree, list[PyTree]]:
            x, own = fn(k)
            return x, [*states[:k], own, *states[k + 1 :]]

        return lax.switch(self.index, [lambda k=k: branch(k) for k in range(len(states))])

    def _observe(self, form: StandardForm, x: Array, state: PyTree, residual: Residual) -> PyTree:
        pairs = zip(self.solvers, state, strict=True)
        return [solver._observe(form, x, own, residual) for solver, own in pairs]

    def _report(self, state: list[PyTree]) -> Report:
        reports = [solver._report(own) for solver, own in zip(self.solvers, state, strict=True)]
        proofs = [report.proof for report in reports if report.proof]
        none = Proof.none(proofs[0].ray) if proofs else None
        found, *others = (report._replace(proof=report.proof or none) for report in reports)
        for k, report in enumerate(others, 1):
            found = select(self.index == k, report, found)
        return found
