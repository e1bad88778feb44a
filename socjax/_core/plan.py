"""Running stages in turn, each on the problems that the earlier ones left."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

import jax.numpy as jnp
from jax import Array

from socjax._control import branch
from socjax._core import driver
from socjax._core.stage_table import chosen
from socjax._core.stages import Stage, Task, following, zero
from socjax._core.termination import FEASIBLE, UNSOLVED, VIOLATED, Point, Progress
from socjax._jax.opaque import opaque_call, opaque_loop
from socjax._numerics import select
from socjax._status import Status


def follow(
    stages: Sequence[Stage], span: range, task: Task, progress: Progress, label: int | None
) -> Progress:
    """Go on from `progress.stage`, which is not below the span, to the span's end.

    Neighbours that see the same view share one loop, and a batch regroups between its turns. The
    log calls every stage `label`, or else by its number.
    """
    smooths, end = stages[-1].solver._smooths, 0

    def kind(stage: Stage) -> tuple[object, ...]:
        solver = stage.solver
        return solver.equilibrated, solver._structured, solver._pivots, solver._chunking(task.form)

    for _, group in groupby(stages[: span.stop], kind):
        own = list(group)
        begin, end = end, end + len(own)
        if end <= span.start:
            continue

        def pending(progress: Progress, task: Task, end: int = end) -> Array:
            return progress.is_open(task.limits) & (progress.stage < end)

        def turn(
            progress: Progress, task: Task, own: list[Stage] = own, begin: int = begin
        ) -> tuple[Array, Progress]:
            stage = chosen(own, progress.stage - begin, task.form.dtype)
            number = progress.stage if label is None else jnp.int32(label)
            progress, last = _advanced(stage, task, progress, number, smooths, begin)
            progress = progress._replace(stage=following(stages, progress, last))
            return pending(progress, task), progress

        chunking = own[0].solver._chunking(task.form)
        if end == 1 and own[0].origin is zero and progress.units.is_final:
            once = partial(_once, turn, pending, own[0].applies is True)
            progress = opaque_call(once, progress, task, chunking=chunking)
        else:
            progress = opaque_loop(turn, pending(progress, task), progress, task, chunking=chunking)
        task = task._replace(guess=None)
    return progress


def _once(
    turn: Callable[[Progress, Task], tuple[Array, Progress]],
    pending: Callable[[Progress, Task], Array],
    usual: bool,
    progress: Progress,
    task: Task,
) -> Progress:
    """A stage that cannot repeat needs no loop, and one that `usual`ly runs needs no branch."""
    wanted = pending(progress, task)
    after = branch(usual or wanted, lambda: turn(progress, task)[1], lambda: progress)
    return select(wanted, after, progress) if usual else after


def _advanced(
    stage: Stage, task: Task, before: Progress, label: Array, smooths: bool, begin: int
) -> tuple[Progress, Array]:
    """The progress after this stage, and the number of the stage after which to go on."""
    form, limits = driver.posed(stage, task, before, smooths), task.limits
    first, found, steps, proof, log = driver.run(stage, form, task, before, label)
    after = before._replace(steps=steps, log=log)
    if proof:
        proof = form._reference.vetted(proof, before)
        after = after._replace(proof=select(proof.status != UNSOLVED, proof, before.proof))
    latest = select(found.score < jnp.inf, found.x, first.x)
    if limits.smoothing is not None and not smooths:
        # It aimed at the exact solution, and only hands over a start.
        best = select(before.best.residual == jnp.inf, Point.unchecked(latest), before.best)
        return after._replace(best=best, latest=latest), before.stage

    best = before.best.or_better(first, limits).or_better(found, limits)
    if task.form.has_multipliers:
        kept = select(before.proof.status == VIOLATED, before.best, found)
        best = select((after.proof.status == VIOLATED) & ~best.solves(limits), kept, best)
    after = after._replace(latest=latest)
    answered = after._replace(best=best, units=form._reference.equilibration)
    if (doubt := form._reference.doubt(form._reference.into(best.x))) is not None:
        status = after.proof.status
        unsearched = (status == UNSOLVED) | (status == FEASIBLE)
        doubted = jnp.where((doubt != UNSOLVED) & best.solves(limits) & unsearched, doubt, status)
        answered = answered._replace(proof=after.proof._replace(status=doubted))
    after, last = select(stage.solver._is_auxiliary, after, answered), before.stage
    if task.form.finite_everywhere:
        # If F overflows at the start, begin at 0. If it is not finite there, the data is not.
        lost, at_zero = best.residual == jnp.inf, ~stage.origin(task, before).any()
        status = jnp.where(lost & at_zero, Status.INVALID_DATA, after.proof.status)
        zeros = jnp.zeros_like(latest)
        restart = after._replace(best=after.best._replace(x=zeros), latest=zeros)
        after = select(lost, restart, after)._replace(proof=after.proof._replace(status=status))
        last -= lost
    if (revised := task.form.revised(after)) is None:
        return after, last
    again = revised[0] & (after.proof.status < 0)
    reopened = after._replace(best=Point.unchecked(after.best.x), units=revised[1])
    reopened = reopened._replace(latest=after.best.x)
    return select(again, reopened, after), jnp.where(again, begin - 1, last)
