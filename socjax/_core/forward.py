"""From a user's choice of solver to stages, on one problem. Nothing here is differentiated."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax._complementarity.smoothing_newton import SmoothingNewton
from socjax._core import driver
from socjax._core.auto import Auto
from socjax._core.chain import Chain
from socjax._core.checked import Checked
from socjax._core.form import Form, Start
from socjax._core.log import Log
from socjax._core.options import Settings
from socjax._core.plan import follow
from socjax._core.solver import UNLIMITED, AbstractSolver, Solver
from socjax._core.stages import Method, Stage, Task, following
from socjax._core.termination import UNSOLVED, Limits, Point, Progress, Proof
from socjax._numerics import all_finite
from socjax._status import Status

Default = Callable[[bool], Method]
"""The problem's own method, given whether it starts warm."""


class _Link(NamedTuple):
    """A stage of a user's chain."""

    plan: "Plan"
    most_steps: int


Plan = Method | list[_Link]


class Forward:
    def __init__(
        self, form: Form, init: Start, limits: Limits, solver: AbstractSolver, default: Default
    ):
        x, guess = form.start(init)
        warm = init.x is not None
        self.task = Task(form, limits, x, guess, form.start(Start())[0] if warm else x)
        self.init, self.plan = init, _plan(solver, form, default, warm)

    def only_pivots(self, defer: bool) -> bool:
        """Whether all that runs is the active-set method, which needs no test of convexity."""
        plan = self.plan
        if not isinstance(plan, Method):
            return False
        return plan.first[-1].solver._pivots and (defer or not plan.rescue)

    def start(self, settings: Settings, defer: bool) -> Progress:
        """Before anything has been evaluated."""
        form, limits, x, *_ = self.task
        valid = form.admissible() & all_finite((self.init, limits)) & (limits.tol >= 0)
        if not self.only_pivots(defer):
            valid &= ~jnp.asarray(form.is_nonconvex())
        if limits.smoothing is not None:
            valid &= limits.smoothing >= 0
        status = jnp.where(valid, UNSOLVED, Status.INVALID_DATA.value).astype(jnp.int32)
        proof, zero = Proof(status, jnp.zeros_like(x)), jnp.int32(0)
        units = form.no_units(limits.smoothing)
        progress = Progress(Point.unchecked(x), x, proof, zero, zero, units, None)
        if settings.rows is None:
            return progress
        row = self._recorded_row(progress) if settings.record else Log(limits.tol)
        return progress._replace(log=Log.blank(settings.rows, row))

    def run(self, progress: Progress, defer: bool) -> tuple[Progress, Array | None]:
        """The end, and if a rescue was deferred, whether this problem needs it."""
        plan, task, limits = self.plan, self.task, self.task.limits
        if defer and isinstance(plan, Method) and plan.rescue:
            progress = _stages(plan, range(len(plan.first)), task, progress, None)
            left = progress.stage < len(plan.first) + len(plan.rescue)
            return progress, left & progress.is_open(limits)
        if limits.smoothing is None or _last(plan)._smooths:
            return _follow(plan, task, progress, None), None
        # The method aims at the exact solution, and must leave steps for going on from there.
        own = limits._replace(max_steps=limits.max_steps - jnp.minimum(limits.max_steps // 4, 50))
        progress = _follow(plan, task._replace(limits=own), progress, None)
        finish, label = _method([SmoothingNewton()]), 1 if isinstance(plan, Method) else len(plan)
        return _follow(finish, task._replace(guess=None), progress, label), None

    def rescue(self, progress: Progress) -> Progress:
        assert isinstance(self.plan, Method)
        stages, proof = [*self.plan.first, *self.plan.rescue], progress.proof
        if self.only_pivots(defer=True):
            status = jnp.where(self.task.form.is_nonconvex(), Status.INVALID_DATA, proof.status)
            progress = progress._replace(proof=proof._replace(status=status))
        return follow(stages, range(len(self.plan.first), len(stages)), self.task, progress, None)

    def _recorded_row(self, progress: Progress) -> Log:
        plan, task, x = self.plan, self.task, progress.latest
        if not (isinstance(plan, Method) and isinstance(solver := plan.first[0].solver, Checked)):
            return Log(task.limits.tol, x, jnp.zeros(3, x.dtype))

        def first_state() -> object:
            form = driver.posed(plan.first[0], task, progress, smooths=False)
            return solver.init(form, form.start).own

        return Log(task.limits.tol, x, None, jax.eval_shape(first_state))


def _plan(solver: AbstractSolver, form: Form, default: Default, warm: bool) -> Plan:
    if isinstance(solver, Chain):
        links = enumerate(solver.stages)
        return [_Link(_plan(own, form, default, warm or k > 0), most) for k, (own, most) in links]
    if isinstance(solver, Auto):
        return default(warm).automatic(solver.rescue)
    methods = type(solver).init, type(solver).step
    built_in = (method.__module__.startswith("socjax.") for method in methods)
    if not (isinstance(solver, Solver) and all(built_in)):
        return _method([Checked(solver)])
    solvers = solver._stages(form)
    return default(warm) if solvers is None else _method(list(solvers))


def _method(solvers: list[Solver]) -> Method:
    return Method([Stage(solver, patience=solver._patience) for solver in solvers])


def _last(plan: Plan) -> Solver:
    if isinstance(plan, Method):
        return [*plan.first, *plan.rescue][-1].solver
    return _last(plan[-1].plan)


def _stages(
    method: Method, span: range, task: Task, progress: Progress, label: int | None
) -> Progress:
    stages = [*method.first, *method.rescue]
    progress = progress._replace(stage=following(stages, progress, -1))
    return follow(stages, span, task, progress, label)


def _follow(plan: Plan, task: Task, progress: Progress, label: int | None) -> Progress:
    if isinstance(plan, Method):
        return _stages(plan, range(len(plan.first) + len(plan.rescue)), task, progress, label)
    limits = task.limits
    for number, (inner, most) in enumerate(plan):
        room = jnp.minimum(limits.max_steps - progress.steps, min(most, UNLIMITED))
        own = task._replace(limits=limits._replace(max_steps=progress.steps + room))
        progress = _follow(inner, own, progress, number if label is None else label)
        # What comes next goes on from the best point, even if this stage ran away from it.
        if limits.smoothing is None:
            progress = progress._replace(latest=progress.best.x)
        task = task._replace(guess=None)
    return progress
