"""The loop that every solver runs in. It owns stopping, counting, the best point and the log."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._control import branch
from socjax._core.log import Log
from socjax._core.residual import Residual
from socjax._core.stages import Stage, Task
from socjax._core.standard import StandardForm
from socjax._core.termination import UNSOLVED, VIOLATED, Point, Progress, Proof
from socjax._numerics import epsilon, select
from socjax._types import Flag, PyTree


class _Loop(NamedTuple):
    x: Array
    state: PyTree
    started: Array  # The first turn takes no step, and only checks the start.
    running: Array
    steps: Array
    first: tuple[Array, Array]  # the start's residual and score
    best: Point  # of the others
    milestone: tuple[Array, Array]  # the score when it last halved, and the step
    log: Log | None


class Ending(NamedTuple):
    """What a stage found, in the problem's own units."""

    first: Point
    best: Point  # of its steps
    steps: Array  # of the whole solve
    proof: Proof | None
    log: Log | None


def posed(stage: Stage, task: Task, progress: Progress, smooths: bool) -> StandardForm:
    """The problem as this stage's solver sees it."""
    form, solver, smoothing = task.form, stage.solver, task.limits.smoothing
    origin = stage.origin(task, progress)
    if stage.surveys is False:
        reference = solver._reference(form, origin, smoothing, progress.units)
    else:
        reference = form.surveyed(origin, smoothing, stage.surveys)
    if smoothing is not None and not smooths:
        reference = replace(reference, smoothing=None)  # type: ignore[type-var]
    view: PyTree = reference if solver.equilibrated else form
    if not isinstance(view, type(form)) and not solver._structured:
        view = form.equilibrated(origin, smoothing, progress.units)
    guess = None if task.guess is None or solver._structured else view.scale(task.guess)
    return StandardForm(form, view, reference, view.into(origin), guess)


def run(stage: Stage, form: StandardForm, task: Task, progress: Progress, label: Array) -> Ending:
    """Iterate until the problem is settled, the solver stalls or the steps run out."""
    solver, view, reference, limits = stage.solver, form._form, form._reference, task.limits
    left = jnp.maximum(limits.max_steps - progress.steps - stage.spare, 0)
    last_step = progress.steps + jnp.minimum(stage.steps, left)
    checks_start = solver._checks_start or progress.log is not None
    tol = select(solver._is_auxiliary, jnp.zeros_like(limits.tol), limits.tol)

    def residual_at(x: Array) -> Residual:
        return reference.residual(x if view is reference else reference.into(view.back(x)))

    def turn(loop: _Loop) -> _Loop:
        def advance() -> tuple[Array, PyTree, Array]:
            most = jnp.int32(1) if loop.log else last_step - loop.steps
            x, state, taken = solver._steps(form, loop.x, loop.state, most)
            return x, state, loop.steps + taken

        started = not checks_start or loop.started
        x, state, steps = branch(started, advance, lambda: (*loop[:2], loop.steps))
        report = solver._report(state)

        def check_termination() -> tuple[Point, PyTree]:
            residual = residual_at(x)
            point = Point(x, residual.relative, residual.score)
            return point, solver._observe(form, x, state, residual)

        due: Flag = report.candidate
        if due is not True:
            due |= ~loop.started | report.stalled | (steps >= last_step)
        point, state = branch(due, check_termination, lambda: (Point.unchecked(x), state))
        report, log = solver._report(state), loop.log
        if report.suspect is not False:
            waits = report.suspect & ~loop.started & (steps < last_step)
            point = point._replace(residual=jnp.maximum(point.residual, waits))
        if log:
            shown = branch(due, lambda: point.residual, lambda: residual_at(x).relative)
            row = select(solver._is_auxiliary, progress.best[:2], (view.back(x), shown))
            details = jnp.array([report.length, report.smoothing, label * (steps > 0)], x.dtype)
            new = Log(row[1], row[0], details, solver._recorded(state))
            log = select(loop.started | (steps == 0), log.written(steps, new), log)

        halved = point.score <= loop.milestone[0] / 2
        milestone = select(halved & loop.started, (point.score, steps), loop.milestone)
        running = (point.residual > jnp.maximum(tol, epsilon(x))) & (steps < last_step)
        running &= ~jnp.asarray(report.stalled) & (steps - milestone[1] < stage.patience)
        if task.form.finite_everywhere:
            running &= loop.started | (point.residual < jnp.inf)
        if report.proof:
            running &= report.proof.status == UNSOLVED
        first = select(loop.started, loop.first, point[1:])
        best = select(loop.started, loop.best.or_better(point, limits), loop.best)
        if report.proof and task.form.has_multipliers:
            best = select(report.proof.status == VIOLATED, point, best)
        started = jnp.bool_(True)
        return _Loop(x, state, started, running, steps, first, best, milestone, log)

    state, unchecked = solver.init(form, form.start), Point.unchecked(form.start)
    loop = _Loop(
        form.start,
        state,
        started=jnp.bool_(not checks_start),
        running=jnp.bool_(True),
        steps=progress.steps,
        first=unchecked[1:],
        best=unchecked,
        milestone=(unchecked.score, progress.steps),
        log=progress.log,
    )
    loop = lax.while_loop(lambda loop: loop.running, turn, loop)
    first, best = Point(view.back(form.start), *loop.first), loop.best
    best = best._replace(x=view.back(best.x))
    return Ending(first, best, loop.steps, solver._report(loop.state).proof, loop.log)
