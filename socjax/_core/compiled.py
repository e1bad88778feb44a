"""The programs that a solve compiles: the search, its rescue, and the derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._core import implicit, inputs
from socjax._core.form import Start
from socjax._core.forward import Forward
from socjax._core.options import Request, Settings
from socjax._core.problem import Problem
from socjax._core.solver import AbstractSolver
from socjax._core.termination import Limits, Progress
from socjax._jax.opaque import opaque_call
from socjax._jax.platform import (
    anywhere,
    as_standalone,
    is_staging,
    quick_compilation,
    with_explicit_transfers,
)
from socjax._jax.sharding import varying_alike
from socjax._numerics import standard_promotion
from socjax._solution import Solution
from socjax._status import Status
from socjax._tolerances import DEFAULT_TOL
from socjax._types import PyTree

Data = TypeVar("Data")
OfOne = Callable[[Request, PyTree], PyTree]


class Searched(NamedTuple):
    solution: Solution  # with no derivatives
    progress: Progress
    pending: Array | None  # whether a deferred rescue is needed


class Programs(Generic[Data]):
    """`over(fn, data, found, settings)` applies fn(request, found) to each problem of the data."""

    def __init__(self, over: Callable[[OfOne, Data, PyTree, Settings], PyTree]):
        def search(
            data: Data, progress: Progress | None, settings: Settings, defer: bool
        ) -> Searched:
            found = over(partial(_search, settings, defer), data, progress, settings)
            return found if found.pending is None else found._replace(pending=found.pending.any())

        def conclude(data: Data, found: Searched, settings: Settings) -> Solution:
            return over(partial(_conclude, settings), data, found, settings)

        self._nested = jax.jit(search, static_argnums=(2, 3))
        self._outermost = jax.jit(
            as_standalone(search), static_argnums=(2, 3), compiler_options=quick_compilation()
        )
        self._conclude = jax.jit(conclude, static_argnums=2)

    def __call__(self, data: Data, settings: Settings) -> Solution:
        """Outside `jit`, a value and all its derivatives share the search, and the rescue waits."""
        eager, data = not is_staging(), with_explicit_transfers(data)
        search = self._outermost if eager else self._nested
        fixed = jax.tree.map(lambda a: lax.stop_gradient(a) if _is_traced(a) else a, data)
        searching = settings._replace(on_failure="zero")
        found = search(fixed, None, searching, eager)
        if found.pending is not None and _anywhere(found.pending):
            found = search(fixed, found.progress, searching, False)
        if not any(map(_is_traced, jax.tree.leaves(data))):
            return found.solution
        needed = found.progress._replace(latest=None, proof=None, log=None)
        return self._conclude(data, Searched(found.solution, needed, None), settings)


def _is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def _anywhere(flag: Array) -> bool:
    return bool(anywhere(flag) if _is_traced(flag) else jax.device_get(flag))


def _limits(request: Request, dtype: np.dtype) -> Limits:
    tol = inputs.array("tol", DEFAULT_TOL[dtype] if request.tol is None else request.tol, dtype, ())
    smoothing = request.smoothing
    if smoothing is not None:
        smoothing = inputs.array("smoothing", smoothing, dtype, ())
    return Limits(tol, jnp.asarray(request.max_steps, jnp.int32), smoothing)


def _parameter(dtype: np.dtype, value: Array) -> Array:
    value = jnp.asarray(value)
    return value.astype(dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value


@standard_promotion
def _search(
    settings: Settings, defer: bool, request: Request, earlier: Progress | None
) -> Searched:
    """Run the solver, or only the rescue after an `earlier` search."""
    dtype = settings.dtype
    init = Start(*(v if v is None else inputs.array("init", v, dtype, (-1,)) for v in request.init))
    solver = jax.tree.map(partial(_parameter, dtype), request.solver)

    def run(
        problem: Problem,
        init: Start,
        limits: Limits,
        solver: AbstractSolver,
        earlier: Progress | None,
    ) -> Searched:
        form = problem._form(dtype, settings.linear_solver)
        default = partial(problem._default, form, smoothed=limits.smoothing is not None)
        forward = Forward(form, init, limits, solver, default)
        if earlier is None:
            progress, pending = forward.run(forward.start(settings, defer), defer)
        else:
            progress, pending = forward.rescue(earlier), None
        status, log = progress.outcome(limits), progress.log
        solved = status == Status.SOLVED
        if earlier is None and forward.only_pivots(defer):
            unproven = solved & ~jnp.asarray(form.is_known_convex())
            status = jnp.where(unproven, Status.STALLED, status)
        elif (saddle := form.is_saddle(progress.best.x, progress.units)) is not False:
            status = jnp.where(saddle & solved, Status.INVALID_DATA, status)
        proven = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
        solution = Solution(
            **implicit.valid_fields(form.outputs(progress.best.x), status),
            status=status,
            residual=progress.best.residual,
            steps=progress.steps,
            certificate=form.certificate(jnp.where(proven, progress.proof.ray, 0)),
            history=log.residual if log and settings.history else None,
            trace=log._replace(x=jax.vmap(form.shown)(log.x)) if log and settings.record else None,
        )
        return Searched(solution, progress, pending)

    data = request.problem._checked(dtype), init, _limits(request, dtype), solver, earlier
    return opaque_call(run, *lax.stop_gradient(data))


@standard_promotion
def _conclude(settings: Settings, request: Request, searched: Searched) -> Solution:
    """The solution, with its derivatives."""
    data = request.problem._checked(settings.dtype), _limits(request, settings.dtype), searched
    problem, limits, (solution, progress, _) = varying_alike(data)
    fields = {k: v for k in implicit.DIFFERENTIABLE if (v := getattr(solution, k)) is not None}
    found = implicit.Found(progress.best.x, progress.units, solution.status, fields)
    options = settings.linear_solver, settings.on_failure
    return replace(solution, **implicit.outputs(*options, problem, limits.smoothing, found))
