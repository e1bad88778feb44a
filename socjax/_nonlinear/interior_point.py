"""A primal-dual interior-point method that descends, after Wächter and Biegler (2006).

It solves min f(x) + μ·barrier(s) subject to c(x) = s for a falling μ. The `x` of the `Solver`
protocol is z = (x, y). Where the search fails, the same steps *restore* feasibility: they minimise
½‖y‖² + μ·barrier(s), with y = s − c(x) and the best s, which is known in closed form.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cone import Direction
from socjax._cones.product import Product
from socjax._cones.scaling import Scaling
from socjax._cones.smoothing import project
from socjax._control import branch
from socjax._core.form import Form
from socjax._core.solver import Report, Solver, unknown
from socjax._core.standard import StandardForm
from socjax._core.termination import UNSOLVED, VIOLATED, Proof
from socjax._core.view import Equilibration
from socjax._jax.chunks import Chunking
from socjax._nonlinear.form import OptimalityForm
from socjax._nonlinear.line_search import Filter, Measures, search
from socjax._nonlinear.newton import convexified
from socjax._numerics import dot, epsilon, irregular_phases, largest, norm, positive_or, select
from socjax._programs.kkt import KKT

_FIRST_MU, _RESTART_MU = 0.1, 0.01
_SOLVED = 10  # μ falls once its problem's error is below this many times μ.
_TO_BOUNDARY = 0.99
_LONGEST = 10  # step, beside x
_SHORT_STEP, _MOST_SETBACKS = 0.01, 5  # So many short steps in a row are a failure of the search.
_RESTORED = 0.1  # of the violation
_DAMPING = 0.01  # times the gradient, in restoration, as Levenberg and Marquardt's
_NUDGE, _MOST_NUDGES = 0.01, 3  # A stationary point that curves down is left by a step this long.


class _Point(NamedTuple):
    x: Array
    y: Array
    s: Array
    c: Array  # c(x)
    objective: Array  # or where there is none, the work done against the field along the path


class _Trial(NamedTuple):
    point: _Point
    length: Array
    descends: Array  # whether it was accepted for the objective's sake


class _State(NamedTuple):
    point: _Point
    mu: Array
    fresh: Array  # whether y and s are still to be centred
    shift: Array  # the last δ that was not 0
    filter: Filter
    restoring: Array
    goal: Array  # the ‖y‖ at which restoration ends
    setbacks: Array
    nudges: Array
    close: Array  # whether μ is so small that x may be a solution
    suspect: Array  # whether x may be a maximum or a saddle
    stalled: Array
    infeasible: Array
    length: Array


@dataclass(frozen=True)
class Descent(Solver):
    """Newton steps on the barrier problem, with inertia correction and a filter line search."""

    equilibrated = _smooths = _any_cones = _structured = True

    def _chunking(self, form: Form) -> Chunking:
        assert isinstance(form, OptimalityForm) and form.kkt_solver
        return form.kkt_solver.chunking

    def _reference(
        self, form: Form, x: Array, smoothing: Array | None, last: Equilibration
    ) -> Form:
        assert isinstance(form, OptimalityForm)
        return form.using(form.gradient_units(x), smoothing)

    def init(self, form: StandardForm, x: Array) -> _State:
        """With multipliers, the start is warm, and μ is as small as their complementarity."""
        problem, z = OptimalityForm.of(form), x
        cones, (x, y), no = problem.constraints, jnp.split(z, [problem.n]), jnp.bool_(False)
        (objective, _, c), zero = problem.values(x), jnp.zeros((), z.dtype)
        warm = largest((problem.back(z) - problem.centre)[problem.n :]) > tolerances.noise(z)
        y = jnp.where(warm, y, 0)
        error = largest(y - project(cones, y - c))
        mu = jnp.where(warm, jnp.clip(error**2, epsilon(z) ** 0.4, _FIRST_MU), _FIRST_MU)
        return _State(
            _Point(x, y, c, c, objective),
            jnp.maximum(mu, problem.least_mu),
            fresh=~no,
            shift=zero,
            filter=Filter.empty(jnp.maximum(jnp.maximum(-cones.depth(c), 0).sum(), 1)),
            restoring=no,
            goal=zero + jnp.inf,
            setbacks=jnp.int32(0),
            nudges=jnp.int32(0),
            close=no,
            suspect=~warm,
            stalled=no,
            infeasible=no,
            length=unknown(z),
        )

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        problem, restoring, point = OptimalityForm.of(form), state.restoring, state.point
        cones, n = problem.constraints, problem.n
        assert problem.kkt_solver
        # Nearer to a curved boundary, rounding spoils the scaling. Newton's method takes over.
        curved = bool(cones.is_curved.any())
        least_mu = jnp.maximum(problem.least_mu, curved * ~restoring * tolerances.noise(x))

        # Residuals, and the barrier parameter that they allow.
        centred = partial(_centred, cones, point, state.mu, restoring)
        point = branch(state.fresh, centred, lambda: state.point)
        x, y, s, c, _ = point
        g, rx, kkt = problem.derivatives(x, y, ~restoring)
        ry = jnp.where(restoring, 0, c - s)
        error, W = _error(cones, point, g, rx, ry, state.mu), Scaling.at(cones, y, s)
        solved = (error <= _SOLVED * state.mu) & (restoring | _is_central(W, s, state.mu))
        lower = jnp.maximum(jnp.minimum(state.mu / 5, state.mu**1.5), least_mu)
        following = jnp.where(solved, lower, state.mu)
        mu = jnp.where(restoring, state.mu, following)
        known = state.filter
        known = select(state.fresh | (mu != state.mu), Filter.empty(known.typical), known)

        # The Newton step, with inertia correction.
        H = W.H.map(lambda h: h + restoring)
        damping = restoring * _DAMPING * jnp.minimum(largest(rx), 1)
        system = convexified(problem.kkt_solver, kkt, H, x, damping, state.shift)
        targets = W.combined_rhs(W.no_direction(s), mu, 0.0)
        rhs = jnp.concatenate([-rx, jnp.where(restoring, 0, W.offset(targets) - ry)])
        dx, minus_dy = jnp.split(system.solve(rhs), [n])
        scaled = W.direction(targets, -minus_dy)
        dy, ds = -minus_dy, W.slack_change(scaled)

        # No Newton step leaves a stationary point.
        curves_down = (system.shift > 0) & (state.nudges < _MOST_NUDGES)
        nudged = curves_down & (error < epsilon(x) ** 0.3)
        dx = jnp.where(nudged, _NUDGE * (1 + jnp.abs(x)) * jnp.cos(irregular_phases(x)), dx)

        # Where nothing curves, the step's length is only that of the regularisation.
        cut = jnp.minimum(_LONGEST * (1 + largest(x)) / largest(dx), 1)

        # The longest steps that stay inside the cones.
        share = jnp.clip(1 - mu, _TO_BOUNDARY, _TO_BOUNDARY if curved else 1 - tolerances.noise(mu))
        primal, dual = (share / jnp.maximum(v, share) for v in _inverse_steps(W, scaled))
        primal = jnp.minimum(jnp.where(restoring | nudged, 1, primal), cut)

        # Line search.
        central_y = mu * cones.map(lambda cone, s: cone.minus_gradient(s), s)
        slope = jnp.where(restoring, dot(rx, dx), dot(g, dx) - dot(central_y, ds))
        now = _measures(cones, point, mu, restoring)
        negligible = (jnp.abs(dx) <= tolerances.noise(x) * jnp.abs(x) + 10 * epsilon(x)).all()

        def attempt(t: Array, bend: Array) -> tuple[Array, _Trial]:
            length = t * primal
            new_x, new_s = x + length * dx + t**2 * bend[:n], s + length * ds + t**2 * bend[n:]
            objective, field, new_c = problem.values(new_x)
            if not problem.players.symmetric:
                objective = point.objective + dot(g + field, new_x - x) / 2
            # Raising a slack to its constraint's value improves both measures.
            new_s = jnp.where(cones.is_curved | cones.is_equality, new_s, jnp.maximum(new_s, new_c))
            new = _Point(
                new_x, y + cones.where_free(length / cut, dual) * dy, new_s, new_c, objective
            )
            new = branch(restoring, lambda: _centred(cones, new, mu, True), lambda: new)
            trial = _measures(cones, new, mu, restoring)
            accepted, descends = known.judged(now, trial, slope, length)
            finite = jnp.isfinite(objective + new_c.sum() + jnp.where(nudged, 0, trial.objective))
            return finite & (accepted | negligible | nudged), _Trial(new, length, descends)

        def correction(first: _Trial) -> Array:
            """The changes of x and s that undo the constraints' curvature along the step."""
            second = first.point.c - c - primal * (kkt.A @ dx)
            of_x, minus_y = jnp.split(system.solve_roughly(jnp.pad(-second, (n, 0))), [n])
            bend = jnp.concatenate([of_x, W.H(minus_y)])
            return jnp.where((norm(of_x) <= primal * norm(dx)) & ~restoring, bend, 0)

        none = _Trial(point, 0 * mu, jnp.bool_(False))
        straight = jnp.zeros_like(form.start)
        moved, (new, length, descends) = search(attempt, correction, none, straight)
        known = select(descends, known, known.including(now))

        # Whether to begin or to end restoration.
        setbacks = jnp.where(length < cut * _SHORT_STEP, state.setbacks + 1, 0)
        failed, violation = ~moved | (setbacks >= _MOST_SETBACKS), norm(new.c - new.s)
        begins = (failed | negligible) & ~restoring & (violation > _least_violation(x))
        ends = restoring & (norm(new.y) < state.goal)
        infeasible = restoring & ~curves_down & ~ends & _is_least_violation(y, rx, kkt, mu)
        restarts = begins | ends | nudged
        finished = curved & solved & (state.mu <= least_mu) & ~restoring & ~nudged
        diverges = largest(new.x) > tolerances.out_of_reach(x)
        return jnp.concatenate([new.x, new.y]), _State(
            new._replace(y=jnp.where(ends, 0, new.y)),
            jnp.where(restarts, jnp.maximum(mu, _RESTART_MU), following),
            fresh=restarts | restoring,
            shift=positive_or(system.shift, state.shift),
            filter=known,
            restoring=begins | (restoring & ~ends),
            goal=jnp.where(begins, _RESTORED * jnp.minimum(violation, state.goal), state.goal),
            setbacks=jnp.where(restarts, 0, setbacks),
            nudges=state.nudges + nudged,
            close=(mu <= jnp.maximum(tolerances.noise(mu), problem.least_mu)) | (not cones.degree),
            suspect=curves_down | restoring,
            stalled=(failed & ~begins) | infeasible | diverges | finished,
            infeasible=infeasible,
            length=length,
        )

    def _report(self, state: _State) -> Report:
        status = jnp.where(state.infeasible, VIOLATED, UNSOLVED).astype(jnp.int32)
        return Report(
            state.stalled,
            state.length,
            jnp.sqrt(state.mu),
            candidate=state.close & ~state.suspect,
            proof=Proof.none(jnp.concatenate(state.point[:2]))._replace(status=status),
            suspect=state.suspect,
        )


def _centred(cones: Product, point: _Point, mu: Array, restoring: Array | bool) -> _Point:
    """With y∘s = μ·e, and y − s as it was; or as restoration has it."""
    y, s = cones.start(jnp.where(restoring, 0, point.y) - point.c, jnp.sqrt(mu))
    return point._replace(y=cones.where_free(jnp.where(restoring, y, point.y), y), s=s)


def _measures(cones: Product, point: _Point, mu: Array, restoring: Array) -> Measures:
    _, y, s, c, objective = point
    violation = jnp.maximum(jnp.abs(c - s) - tolerances.rounding(s) * jnp.abs(s), 0).sum()
    objective = jnp.where(restoring, dot(y, y) / 2, objective)
    return Measures(jnp.where(restoring, 0, violation), objective + mu * cones.barrier(s))


def _error(cones: Product, point: _Point, g: Array, rx: Array, ry: Array, mu: Array) -> Array:
    """Of the barrier problem's optimality conditions, less their rounding."""
    (x, y, s, *_), e = point, cones.identity(point.y)
    scale, rounding = jnp.maximum(jnp.abs(y).sum() / (100 * max(len(y), 1)), 1), 100 * epsilon(y)
    stationarity = largest(rx) - rounding * jnp.maximum(largest(g), largest(y))
    feasibility = (jnp.abs(ry) - rounding * (jnp.abs(s) + largest(x))).max(initial=0)
    centrality = largest(cones.total(y * s) / positive_or(cones.total(e * e), 1)) - mu
    return jnp.maximum(jnp.maximum(stationarity, centrality) / scale, feasibility)


def _is_central(W: Scaling, s: Array, mu: Array) -> Array | bool:
    """Whether y·s = μ holds in each curved cone for the right reason: the pair is near the path."""
    if not W.cones.is_curved.any():
        return True
    off = W.offset(W.combined_rhs(W.no_direction(s), mu, 0.0))
    squares = jnp.where(W.cones.is_curved, off * W.H.map(jnp.reciprocal)(off), 0)
    return largest(W.cones.total(squares)) <= mu


def _inverse_steps(W: Scaling, scaled: list[Direction]) -> tuple[Array, Array]:
    """1/α for s and for y. In curved cones, one step length keeps the pair centred."""
    if W.cones.is_curved.any():
        return (W.inverse_step(scaled),) * 2
    of_s, of_y = ([(k * dy, (1 - k) * ds) for dy, ds in scaled] for k in (0, 1))
    return W.inverse_step(of_s), W.inverse_step(of_y)


def _least_violation(like: Array) -> float:
    return 10 * tolerances.DEFAULT_TOL[like.dtype]


def _is_least_violation(y: Array, gradient: Array, kkt: KKT, mu: Array) -> Array:
    """Whether restoration rests at a violation y that neither μ nor rounding explains.

    Each variable's slope is judged in its own unit, which its derivatives show.
    """
    assert kkt.P is not None
    size, noise = largest(y), tolerances.noise(y)
    unit = jnp.maximum(kkt.A.col_max(), jnp.sqrt(jnp.abs(kkt.P.diagonal())))
    rests = (jnp.abs(gradient) <= noise * size * unit).all()
    return rests & (mu <= noise * size**2) & (size > _least_violation(y))
