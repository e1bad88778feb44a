"""A method as a list of stages, and several stages as one, so that they share a compiled loop."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._control import row
from socjax._core.form import Form
from socjax._core.residual import Residual
from socjax._core.solver import UNLIMITED, Report, Solver
from socjax._core.standard import StandardForm
from socjax._core.termination import Limits, Progress, Proof
from socjax._numerics import select
from socjax._types import Flag, PyTree


class Task(NamedTuple):
    """What no stage changes."""

    form: Form
    limits: Limits
    start: Array
    guess: Array | None  # the user's first F(x)
    default_start: Array  # without the user's `init`


Origin = Callable[[Task, Progress], Array]


def latest(task: Task, progress: Progress) -> Array:
    return progress.latest


def best(task: Task, progress: Progress) -> Array:
    return progress.best.x


def start(task: Task, progress: Progress) -> Array:
    return task.start


def default_start(task: Task, progress: Progress) -> Array:
    return task.default_start


def zero(task: Task, progress: Progress) -> Array:
    return jnp.zeros_like(task.start)


class Stage(NamedTuple):
    """One run of a solver."""

    solver: Solver
    origin: Origin = latest
    steps: Array | int = UNLIMITED
    patience: Array | int = UNLIMITED  # steps that may pass without halving the score
    when: Callable[[Progress], Array] | None = None  # It is skipped unless this holds.
    surveys: Flag = False  # whether it takes its units from `Form.surveyed`
    applies: Flag = True  # Like `when`, but known from the data.
    spare: int = 0  # steps of `max_steps` that it leaves to later stages


class Shortcut(NamedTuple):
    """A method that is faster than the general one, on the problems that it can solve."""

    leading: Stage  # before the general method, which is then a part of the rescue
    alone: Sequence[Stage]  # with no rescue


class Method(NamedTuple):
    """A problem class's default: what solves ordinary problems, and what gets those left."""

    first: Sequence[Stage]
    rescue: Sequence[Stage] = ()
    shortcut: Shortcut | None = None

    def automatic(self, rescue: bool) -> "Method":
        """What `Auto` runs."""
        if self.shortcut is None:
            return self if rescue else Method(self.first)
        leading, alone = self.shortcut
        return Method([leading], [*self.first, *self.rescue]) if rescue else Method(alone)


def following(stages: Sequence[Stage], progress: Progress, after: Array | int) -> Array:
    """The number of the next stage to run, or the number of stages."""
    tests = {stage.when: stage.when(progress) for stage in stages if stage.when}
    number = jnp.int32(after + 1)
    for k, stage in enumerate(stages):
        if stage.when or stage.applies is not True:
            wanted = jnp.asarray(stage.applies) & (tests[stage.when] if stage.when else True)
            number += (number == k) & ~wanted
    return number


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
        shapes = [init.eval_shape() for init in inits]
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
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
