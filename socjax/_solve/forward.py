"""Running a solver's stages on one problem. Nothing here is differentiated."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from socjax._platform import on_cpu
from socjax._numerics import all_finite
from socjax._problems.form import Form, Problem, Start
from socjax._solve.chunks import map_all, map_where
from socjax._solvers import driver
from socjax._solvers.base import Solver
from socjax._solvers.driver import Limits, Progress
from socjax._solvers.one_of import OneOf
from socjax._solvers.smoothing_newton import _E, SmoothingNewton

# Problems run together while their matrices have about this many entries in all. On a CPU that
# fills the L2 cache; an accelerator wants as much parallel work as its memory allows.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**16, 2**27
_CPU_LANES = 64


def chunk_size(form: Form, fallback: bool) -> int:
    """How many problems run in step. The later stages get fewer, and more uneven, problems."""
    if form.route == "sparse":
        return 1  # The host keeps one factorisation at a time.
    if not on_cpu():
        return block_size(form)
    lanes = min(_CPU_ENTRIES // _entries(form), _CPU_LANES)
    return int(_E("CH2" if fallback else "CH", max(lanes // 4 if fallback else lanes, 1)))


def block_size(form: Form) -> int:
    """How many problems may have their working arrays in memory at once."""
    if form.route == "sparse":
        return 1
    budget = 64 * _CPU_ENTRIES if on_cpu() else _ACCELERATOR_ENTRIES
    return max(budget // _entries(form), 1)


def _entries(form: Form) -> int:
    """The size of a problem's matrix, or of its Krylov basis, and of its vectors."""
    size = max(form.cones.size, 1)
    return size * (size + 16 if form.route == "dense" else 100)


def forward(
    problem: Problem,
    init: Start,
    limits: Limits,
    solver: Solver,
    history: int | None,
    linear_solver: str,
) -> Progress:
    def form_of(problem: Problem) -> Form:
        return problem._form(limits.tol.dtype, linear_solver)

    form = form_of(problem)
    stages = solver._stages(form.using(form.scaling, limits.smoothing))
    if limits.smoothing is not None and not stages[-1]._smooths:
        stages += (SmoothingNewton(),)
    # A method that comes back later is compiled once, among the later ones.
    opening = None if stages[0] in stages[1:] else stages[0]
    later = stages[1:] if opening else stages
    distinct = list(dict.fromkeys(later))

    def first(data: tuple[Problem, Start, Limits]) -> Progress:
        problem, init, limits = data
        form = form_of(problem)
        x, y = form.start(init)
        valid = form.admissible() & all_finite(init) & (limits.tol >= 0)
        if limits.smoothing is not None:
            valid &= jnp.isfinite(limits.smoothing) & (limits.smoothing >= 0)
        progress = driver.begin(form, x, valid, limits, history)
        if opening is None:
            return progress
        progress = driver.run(opening, form, progress, limits, y)
        # An opening that diverged must not spoil the start for the later stages.
        return progress._replace(handover=progress.best.x) if len(later) > 1 else progress

    def resume(progress: Progress, data: tuple[Problem, Limits, Array]) -> Progress:
        problem, limits, index = data
        return driver.run(OneOf(distinct, index), form_of(problem), progress, limits, None)

    def next_stage(progress: Progress, index: Array) -> tuple[Progress, Any]:
        data, chunk = (problem, limits, index), chunk_size(form, fallback=True)
        return map_where(resume, progress.pending(limits), progress, data, chunk), None

    progress = map_all(first, (problem, init, limits), chunk_size(form, fallback=False))
    if not later:
        return progress
    schedule = jnp.array([distinct.index(stage) for stage in later], jnp.int32)
    return lax.scan(next_stage, progress, schedule)[0]
