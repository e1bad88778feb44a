"""A predictor-corrector method for complementarity problems."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._complementarity.forms.affine import AffineForm
from socjax._complementarity.smoothing_newton import SmoothingNewton
from socjax._cones.cone import Cone, Direction
from socjax._cones.product import Product
from socjax._cones.scaling import Scaling
from socjax._cones.smoothing import Weights
from socjax._control import branch, for_range, in_turn
from socjax._core.form import Form
from socjax._core.line_search import backtrack
from socjax._core.solver import Report, Solver, unknown
from socjax._core.standard import StandardForm
from socjax._core.termination import Proof
from socjax._numerics import (
    all_finite,
    dot,
    epsilon,
    finite_or,
    irregular_weights,
    largest,
    safe_divide,
)
from socjax._programs.form import ProgramForm
from socjax._types import Linear, Scalar

_TO_BOUNDARY = 0.99  # A step stops short of the boundary, where the barrier is infinite.


class _Iterate(NamedTuple):
    """A point or direction of the homogeneous model y = τ·F(x/τ), κ = −x·F(x/τ)."""

    x: Array
    y: Array
    tau: Array
    kappa: Array


class _State(NamedTuple):
    point: _Iterate
    proof: Proof | None
    setbacks: Array
    stalled: Array
    length: Array
    smoothing: Array


class _Step(NamedTuple):
    """A direction, how far it may go, and the centring that it suggests for the next one."""

    move: _Iterate
    scaled: list[Direction]
    alpha: Array
    sigma: Array


class _Embedding(NamedTuple):
    """The row and column that τ and κ add to an affine problem's Newton system."""

    offset: Array
    along_tau: Array  # dx/dτ
    gap: Array
    gap_gradient: Array
    pivot: Array

    @classmethod
    def at(cls, form: AffineForm, point: _Iterate, fx: Array, solve: Linear) -> "_Embedding":
        x, offset = point.x / point.tau, _reachable(form, form.scaled_offset)
        along_tau, gradient = -solve(offset), fx + form.scaled_matrix.T @ x
        pivot = dot(gradient, along_tau) - dot(x, fx - offset) - point.kappa / point.tau
        return cls(offset, along_tau, point.kappa + dot(point.x, fx), gradient, pivot)

    def complete(self, move: _Iterate, point: _Iterate, share: Array, pull: Array) -> _Iterate:
        """Extend a direction at fixed τ to one that also closes this share of the gap."""
        dtau = (pull - share * self.gap - dot(self.gap_gradient, move.x)) / self.pivot
        dkappa = -pull - point.kappa * dtau / point.tau
        return _Iterate(move.x + dtau * self.along_tau, move.y + dtau * self.offset, dtau, dkappa)


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """Mehrotra's predictor-corrector with Nesterov-Todd scaling, finished by Newton steps.

    It follows the central path x∘y = μ²e from inside the cones, for monotone problems. An affine
    problem is embedded in the homogeneous model of Andersen and Ye, whose limit is a solution or
    a certificate that there is none. For a `ConeProgram` it is the default method.
    """

    equilibrated = _smooths = _any_cones = True
    _patience = 40

    def _stages(self, form: Form) -> Sequence[Solver] | None:
        return None if isinstance(form, ProgramForm) else (self, *[SmoothingNewton()] * 2)

    def init(self, form: StandardForm, x: Array) -> _State:
        view, one, proof = form._form, jnp.ones((), x.dtype), None
        if isinstance(view, AffineForm):
            # A distant bound starts centred, with a large slack and a small multiplier.
            centre, offset = view.product.identity(x), _reachable(view, view.scaled_offset)
            slack = jnp.maximum(view.product.depth(offset), 1)
            point = _Iterate(centre / slack, centre * slack, one, one * view.affine)
            proof = Proof.none(x) if view.affine else None
        else:
            point = _Iterate(*_start(view, x), one, 0 * one)
        return _State(point, proof, jnp.int32(0), jnp.bool_(False), unknown(x), unknown(x))

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        view, point, eps = form._form, state.point, epsilon(x)
        cones, (x, y, tau, kappa), embedded = view.product, point, state.proof is not None

        # Residuals and duality gap.
        fx, jacobian = view.jacobian(x / tau)
        fx, mu = _reachable(view, fx), (dot(x, y) + tau * kappa) / max(cones.degree + embedded, 1)

        # Scale the cones, and factor. The shift is just above rounding: H keeps the cones' rows
        # regular, but not the free ones.
        W, shift = Scaling.at(cones, x, y), jnp.maximum(eps**0.85, tolerances.least_shift(x))
        if view.has_multipliers:
            # A shift lets a step cross a constraint by that much, where F may not exist.
            ratios = cones.where_free(1, cones.depth(y) / cones.peak(x))
            shift = jnp.clip(ratios.min(initial=1) / 100, eps**2, shift)
        weights = Weights.of(W.H)
        factored = jacobian.factor(weights, shift, tolerances.step_accuracy(x))

        def solve(rhs: Array) -> Array:
            """(J + H)⁻¹·rhs."""
            return factored(weights.on_y(rhs))

        embedding = _Embedding.at(view, point, fx, solve) if embedded else None  # type: ignore[arg-type]

        def direction(_: Array, last: _Step) -> _Step:
            """The affine step, and then the combined step that it suggests."""
            targets = W.combined_rhs(last.scaled, last.sigma * mu, 1.0)
            closing = (1 - last.sigma) * (y - tau * fx)
            move = zero._replace(x=solve(closing + W.offset(targets)), y=-closing)
            if embedding:
                pull = kappa + (last.move.tau * last.move.kappa - last.sigma * mu) / tau
                move = embedding.complete(move, point, 1 - last.sigma, pull)
            move = move._replace(y=cones.where_free(0, move.y + jacobian @ move.x))
            scaled = W.direction_of(move.x, move.y)
            shrinking = jnp.maximum(-move.tau / tau, safe_divide(-move.kappa, kappa))
            alpha = 1 / jnp.maximum(jnp.maximum(W.inverse_step(scaled), shrinking), 1e-3)
            return _Step(move, scaled, alpha, (1 - jnp.minimum(alpha, 1)) ** 3)

        zero = _Iterate(*map(jnp.zeros_like, point))
        none = _Step(zero, W.no_direction(x), zero.tau, zero.tau)
        move, _, alpha, _ = for_range(0, 2, direction, none)

        # Step length.
        length = jnp.minimum(_TO_BOUNDARY * alpha, 1)

        def attempt(halvings: Scalar) -> tuple[Array, _Iterate]:
            pairs = zip(point, move, strict=True)
            trial = _Iterate(*(a + length * 0.5**halvings * da for a, da in pairs))
            return all_finite((trial, trial.x / trial.tau if embedded else view(trial.x))), trial

        moved, point = attempt(0) if embedding else backtrack(attempt, point, tries=30)
        proof = state.proof
        if embedding:
            # Where M has a symmetric part, x nears a certificate only like √μ. A step of inverse
            # iteration finds M's null vector to working precision.
            proof = branch(
                point.tau < point.kappa,
                lambda: view.farkas(jnp.stack([point.x, solve(embedding.along_tau)])),  # type: ignore[attr-defined]
                lambda: state.proof,
            )
        setbacks = jnp.where(length < 1e-2, state.setbacks + 1, 0)
        # With smoothing, the answer is a point of the central path, which Newton steps then find.
        passed = mu < (tau * jnp.asarray(view.target, mu.dtype).min(initial=jnp.inf)) ** 2
        stalled = ~moved | (setbacks >= 3) | passed
        x, smoothing = point.x / point.tau, jnp.sqrt(mu) / tau
        return x, _State(point, proof, setbacks, stalled, length, smoothing)

    def _report(self, state: _State) -> Report:
        return Report(state.stalled, state.length, state.smoothing, proof=state.proof)


def _reachable(form: Form, y: Array) -> Array:
    """A value of F, in which any slack beyond the range of the arithmetic is a constant."""
    return form.product.within_reach(y, tolerances.out_of_reach(y))


def _start(form: Form, x: Array) -> tuple[Array, Array]:
    """x and y, about as far inside the cones as the solution is away."""
    cones, (fx, jacobian) = form.product, form.jacobian(x)
    # How far x must move, at F's present slopes, to bring each cone's value into the cone.
    slopes = cones.peak(jacobian @ irregular_weights(x))
    distances = finite_or(safe_divide(cones.peak(form.nearest(-fx)), slopes), 0)
    # A slope that is only noise must not send the start arbitrarily far.
    distance = jnp.clip(largest(distances) / 10, 0.1, epsilon(x) ** -0.5)

    # F may be defined, or tame, only near the user's start.
    slack = jnp.maximum(cones.depth(_reachable(form, fx)) / (100 * distance), 1)
    near, far = (_inside(cones, x, margin / slack) for margin in (0.1, distance))
    at_near, at_far = in_turn(form, fx, jnp.stack([near, far]))
    tame = largest(at_far - fx) + 0 * at_far.sum() <= 100 * distance
    x, fx = jnp.where(tame, far, near), _reachable(form, jnp.where(tame, at_far, at_near))
    y = cones.where_free(0, _inside(cones.swapped(), fx, distance))
    if not form.has_multipliers:
        return x, y
    # Steps keep to the constraints that the start meets, outside which F may not exist.
    room = cones.depth(fx)
    met = (room > distance / 1000) & (room < distance) & ~cones.is_nonsymmetric
    return jnp.where(met, x * distance / room, x), jnp.where(met, fx, y)


def _inside(cones: Product, z: Array, margin: Scalar) -> Array:
    """z, moved safely inside the cones of the unknown."""

    def lifted(cone: Cone, z: Array, margin: Array) -> Array:
        # Where the depth is only an estimate, it must not decide.
        z = z if cone.swapped() == cone else cone.split(z, 0.0)[0]
        depth = cone.swapped().depth(z) * (cone.swapped() == cone)
        return z + jnp.maximum(margin + 1e-2 * cone.peak(z) - depth, 0) * cone.identity(z)

    return cones.map(lifted, z, margin + jnp.zeros_like(z))
