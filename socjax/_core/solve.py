"""`solve`: the forward solve joined to its derivatives."""

from dataclasses import replace

import jax
from jax import lax
from jax.typing import ArrayLike

from socjax._core.compiled import Programs
from socjax._core.form import Start
from socjax._core.implicit import OnFailure
from socjax._core.log import Log
from socjax._core.options import Record, Settings, prepare
from socjax._core.problem import Problem
from socjax._core.solver import AbstractSolver
from socjax._core.standard import StandardForm
from socjax._jax.pytrees import Packed, is_numeric
from socjax._linalg import choice
from socjax._numerics import standard_promotion
from socjax._solution import Solution
from socjax._types import PyTree

_programs = Programs[Packed](lambda fn, request, found, _: fn(request.value, found))


def solve(
    problem: Problem,
    solver: AbstractSolver | None = None,
    *,
    init: PyTree = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    smoothing: ArrayLike = 0.0,
    history: bool = False,
    linear_solver: choice.Choice = "auto",
    on_failure: OnFailure = "zero",
    record: Record | None = None,
) -> Solution:
    """Solve a problem. It works under `jit`, `vmap` and derivatives of any mode and order.

    Wrong shapes, types and options raise. Wrong values give a status, so check `success`.

    Args:
        problem: One of the problem classes.
        solver: The method; by default `Auto()`.
        init: A warm start: an `x`, a pair `(x, y)` or an earlier `Solution`.
        tol: The bound on the relative error of each cone: 1e-9 in float64 and 1e-5 in float32
            by default.
        max_steps: The most steps to take; the default depends on the solver.
        smoothing: With μ > 0, return the point with x∘y = μ²e. It is smooth in the data, so its
            derivatives are informative where the exact solution's vanish.
        history: Whether to record the residual at each step.
        linear_solver: "dense", "sparse" or "matrix_free", in place of the automatic choice.
        on_failure: The derivative of a problem that is not SOLVED: "zero", "nan", or
            "approximate", which after MAX_STEPS or STALLED is that of the returned point.
        record: A function record(x, state), whose values at the start and after each step are
            stacked in `trace`. For a built-in solver or a chain, the state has `residual`,
            `length`, `smoothing` and `stage`.
    """
    request, settings = prepare(
        problem, solver, init, tol, max_steps, smoothing, history, linear_solver, on_failure, record
    )
    prepared = problem._prepared(lambda: problem, settings.dtype, linear_solver)
    request = request._replace(problem=prepared)
    return with_trace(_programs(Packed.of(request, is_numeric), settings), record)


def standard_form(problem: Problem, *, linear_solver: choice.Choice = "auto") -> StandardForm:
    """The problem as a solver sees it, in its own units: a `StandardForm` with cones and an F."""
    _, settings = prepare(problem, None, None, None, None, 0.0, False, linear_solver, "zero", None)
    return _standard(problem._prepared(lambda: problem, settings.dtype, linear_solver), settings)


@standard_promotion
def _standard(problem: Problem, settings: Settings) -> StandardForm:
    form = problem._checked(settings.dtype)._form(settings.dtype, settings.linear_solver)
    fixed = lax.stop_gradient(form)
    x = fixed.start(Start())[0]
    return StandardForm(form, form, fixed.reference(x, None, fixed.no_units(None)), x)


def with_trace(solution: Solution, record: Record | None) -> Solution:
    """Apply `record` to the log. That happens outside `jit`, so it may capture anything."""
    if record is None:
        return solution

    def each(log: Log, steps: jax.Array) -> PyTree:
        return log.recorded(record, steps)

    trace = (jax.vmap(each) if solution.steps.ndim else each)(solution.trace, solution.steps)
    return replace(solution, trace=trace)
