"""The loop that every method runs in. It owns stopping, counting, history and status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._numerics import anywhere, select
from socjax._problems.form import Form, Scaling
from socjax._solvers.base import Solver
from socjax._status import Status


class Limits(NamedTuple):
    tol: Array
    max_steps: Array
    smoothing: Array | None


class Point(NamedTuple):
    x: Array
    residual: Array


class Progress(NamedTuple):
    """What passes from one method to the next, in the problem's own units."""

    best: Point
    handover: Array  # the best x of the latest method, where the next one starts
    status: Array  # STALLED until something is proven
    steps: Array
    history: Array | None
    ray: Array
    scaling: Scaling

    def pending(self, limits: Limits) -> Array:
        return (self.status == Status.STALLED) & (self.steps < limits.max_steps)

    def outcome(self, limits: Limits) -> Array:
        """The final status. If F was finite at no point at all, the data is at fault."""
        status = jnp.where(self.steps < limits.max_steps, Status.STALLED, Status.MAX_STEPS)
        status = jnp.where(jnp.isfinite(self.best.residual), status, Status.INVALID_DATA)
        return jnp.where(self.status == Status.STALLED, status, self.status).astype(jnp.int32)


def begin(form: Form, x: Array, valid: Array, limits: Limits, history: int | None) -> Progress:
    scaling = form.equilibrate(x, limits.smoothing)
    scaled = form.using(scaling, limits.smoothing)
    fx = scaled(x / scaling.col)
    valid &= form.admissible(fx)
    residual = jnp.where(valid, _measure(scaled, x / scaling.col, fx), jnp.inf)
    status = _judge(residual, limits, jnp.where(valid, Status.STALLED, Status.INVALID_DATA))
    record = (
        None if history is None else jnp.full(history + 1, jnp.nan, x.dtype).at[0].set(residual)
    )
    return Progress(Point(x, residual), x, status, jnp.int32(0), record, jnp.zeros_like(x), scaling)


def run(
    solver: Solver, form: Form, progress: Progress, limits: Limits, y: Array | None
) -> Progress:
    """Iterate one method until the problem is settled, the method stalls or the steps run out."""
    origin = solver._origin(form, progress.handover)
    scaling = form.refresh(progress.scaling, origin)
    # A method that cannot smooth aims at the exact solution, and hands over from there.
    detour = limits.smoothing is not None and not solver._smooths
    judged = form.using(scaling, None if detour else limits.smoothing)
    view = judged if solver._equilibrated else form

    def running(loop: _Loop) -> Array:
        going = (loop.status == Status.STALLED) & (loop.steps < limits.max_steps)
        return going & ~loop.state.stalled & (loop.idle < solver._idle_limit())

    def advance(loop: _Loop) -> _Loop:
        state = solver._step(view, loop.state, running(loop))
        x, fx = state.x, state.fx
        if view is not judged:
            x, fx = x / scaling.col, fx * scaling.row
        residual = _measure(judged, x, fx)
        status, ray = loop.status, loop.ray
        if (rays := solver._rays(view, state)) is not None:
            status, ray = lax.cond(
                anywhere(rays.any()), judged.certify, lambda _: (status, ray), rays
            )
        halved = residual <= loop.milestone / 2
        return _Loop(
            state,
            select(residual < loop.best.residual, Point(state.x, residual), loop.best),
            _judge(residual, limits, status),
            loop.steps + 1,
            None if loop.history is None else loop.history.at[loop.steps + 1].set(residual),
            ray,
            jnp.where(halved, residual, loop.milestone),
            jnp.where(halved, 0, loop.idle + 1),
        )

    x = origin / view.scaling.col
    fx = view(x)
    state = solver._init(view, x, fx if y is None else view.scaling.row * y, fx)
    worst = jnp.full_like(progress.best.residual, jnp.inf)
    carried = progress.status, progress.steps, progress.history, progress.ray
    loop = lax.while_loop(running, advance, _Loop(state, Point(x, worst), *carried, worst, 0))

    found = Point(view.scaling.col * loop.best.x, loop.best.residual)
    best, status = progress.best, progress.status
    if not detour:
        best, status = select(found.residual < best.residual, found, best), loop.status
    return Progress(best, found.x, status, loop.steps, loop.history, loop.ray, progress.scaling)


class _Loop(NamedTuple):
    state: Any
    best: Point
    status: Array
    steps: Array
    history: Array | None
    ray: Array
    milestone: Array  # the residual when it last halved
    idle: Any  # steps since then


def _measure(form: Form, x: Array, fx: Array) -> Array:
    residual = form.residual(x, fx)
    # Sums carry NaN and infinity through; maxima and projections can lose them.
    return jnp.where(jnp.isfinite(residual + (x + fx).sum()), residual, jnp.inf)


def _judge(residual: Array, limits: Limits, otherwise: Array) -> Array:
    """The only place that decides SOLVED."""
    return jnp.where(residual <= limits.tol, Status.SOLVED, otherwise).astype(jnp.int32)
