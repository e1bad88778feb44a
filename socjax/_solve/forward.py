"""Running a solver's stages on one problem. Nothing here is differentiated."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from socjax._numerics import all_finite
from socjax._problems.form import Form, Problem, Start
from socjax._solve.chunks import Chunk, chunk_size, map_all, map_where
from socjax._solvers import driver
from socjax._solvers.base import Solver
from socjax._solvers.driver import Limits, Progress
from socjax._solvers.one_of import OneOf
from socjax._solvers.smoothing_newton import SmoothingNewton

_Reduce = Callable[[Problem], Form]


def forward(
    problem: Problem,
    init: Start,
    limits: Limits,
    solver: Solver,
    history: int | None,
    linear_solver: str,
) -> Progress:
    # Each chunk builds its forms anew from its own slice of the data.
    def reduce(problem: Problem) -> Form:
        return problem._form(limits.tol.dtype, linear_solver)

    form = reduce(problem)
    stages = list(solver._stages(form.using(form.scaling, limits.smoothing), init.x is not None))
    if limits.smoothing is not None and not stages[-1]._smooths:
        stages.append(SmoothingNewton())
    in_rounds = stages.pop(0) if stages[0]._rounds else None
    # A method that comes back later is compiled once, among the later ones.
    opening = None if in_rounds or stages[0] in stages[1:] else stages.pop(0)

    def first(data: tuple[Problem, Start, Limits]) -> Progress:
        problem, init, limits = data
        form = reduce(problem)
        x, y = form.start(init)
        valid = all_finite((init, limits)) & (limits.tol >= 0)
        if limits.smoothing is not None:
            valid &= limits.smoothing >= 0
        progress = driver.begin(form, x, valid, limits, history)
        return driver.run(opening, form, progress, limits, y) if opening else progress

    chunk = partial(chunk_size, form, factors=opening is not None)
    progress = map_all(first, (problem, init, limits), chunk)
    if in_rounds:
        progress = _repeat(in_rounds, reduce, progress, problem, limits, chunk)
    if stages:
        chunk = partial(chunk_size, form, factors=True)
        progress = _in_turn(stages, reduce, progress, problem, limits, chunk)
    return progress


def _repeat(
    solver: Solver,
    reduce: _Reduce,
    progress: Progress,
    problem: Problem,
    limits: Limits,
    chunk: Chunk,
) -> Progress:
    """Run a method's rounds while each halves the residual. A batch regroups between rounds."""

    def run(progress: Progress, data: tuple[Problem, Limits]) -> Progress:
        return driver.run(solver, reduce(data[0]), progress, data[1], None)

    def next_round(carry: tuple[Progress, Array], _: None) -> tuple[tuple[Progress, Array], None]:
        before, promising = carry
        after = map_where(run, promising & before.pending(limits), before, (problem, limits), chunk)
        return (after, after.best.residual < before.best.residual / 2), None

    progress = lax.scan(next_round, (progress, jnp.bool_(True)), length=solver._rounds)[0][0]
    # A round that diverged must not spoil the start for the later stages.
    return progress._replace(handover=progress.best.x)


def _in_turn(
    stages: Sequence[Solver],
    reduce: _Reduce,
    progress: Progress,
    problem: Problem,
    limits: Limits,
    chunk: Chunk,
) -> Progress:
    """Run each method on the problems that the earlier ones left unsolved."""
    distinct = list(dict.fromkeys(stages))

    def run(progress: Progress, data: tuple[Problem, Limits, Array]) -> Progress:
        problem, limits, index = data
        return driver.run(OneOf(distinct, index), reduce(problem), progress, limits, None)

    def next_stage(progress: Progress, index: Array) -> tuple[Progress, None]:
        data = problem, limits, index
        return map_where(run, progress.pending(limits), progress, data, chunk), None

    schedule = jnp.array([distinct.index(stage) for stage in stages], jnp.int32)
    return lax.scan(next_stage, progress, schedule)[0]
