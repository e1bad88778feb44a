"""A Nesterov-Todd predictor-corrector method."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._cones.blocks import Blocks
from socjax._cones.functions import product
from socjax._cones.spectral import Frame, SpectralMap, Weights
from socjax._numerics import Scalar, all_finite, dot, epsilon, largest, safe_divide
from socjax._problems.affine import AffineForm
from socjax._problems.form import Form
from socjax._solvers.base import Solver, backtrack
from socjax._solvers.smoothing_newton import SmoothingNewton

_TO_BOUNDARY = 0.99


class _Iterate(NamedTuple):
    """A point or direction of the homogeneous model y = τ·F(x/τ), κ = −x·F(x/τ)."""

    x: Array
    y: Array
    tau: Array
    kappa: Array


class _State(NamedTuple):
    x: Array
    fx: Array
    point: _Iterate
    ray: Array
    setbacks: Array
    stalled: Array


@dataclass(frozen=True)
class InteriorPoint(Solver):
    """Mehrotra's predictor-corrector with Nesterov-Todd scaling, finished by Newton steps.

    It follows the central path x∘y = μ²e from inside the cones, for monotone problems. An affine
    problem is embedded in the homogeneous model of Andersen and Ye, whose limit is a solution or
    a certificate that there is none.
    """

    _equilibrated = _smooths = True

    def _idle_limit(self) -> int:
        return 40

    def _stages(self, form: Form) -> tuple[Solver, ...]:
        return self, SmoothingNewton()

    def _init(self, form: Form, x: Array, y: Array, fx: Array) -> _State:
        blocks, one = form.blocks, jnp.ones((), x.dtype)
        if isinstance(form, AffineForm):
            x = y = blocks.identity(x.dtype)
            fx = form(x)
        else:
            # F may be defined only near the user's start, so move no further than needed.
            x = _inside(blocks, x)
            fx = form(x)
            y = blocks.where_free(0, _inside(blocks, fx))
        point = _Iterate(x, y, one, one * form.affine)
        return _State(x, fx, point, x, jnp.int32(0), jnp.bool_(False))

    def _step(self, form: Form, state: _State, active: Array) -> _State:
        blocks, point = form.blocks, state.point
        x, y, tau, kappa = point
        eps = epsilon(x)
        degree = max(blocks.count - blocks.free + form.affine, 1)
        mu = (dot(x, y) + tau * kappa) / degree
        scale, middle = _nesterov_todd(blocks, x, y)
        unscale = scale.map(jnp.reciprocal)
        weights = Weights.in_ratio(scale.frame, scale.values**2, 1.0)
        width = jnp.sqrt(mu)
        system = form.jacobian(state.x, state.fx, width)
        factored = system.factor(weights, 1e-13 if eps < 1e-10 else 1e-6, eps**0.5)

        def solve(rhs: Array) -> Array:
            """(J + W²)⁻¹·rhs."""
            return factored(weights.on_y(jnp.where(active, rhs, 0)))

        infeasibility = y - tau * form.soften(state.fx, width)
        ray = state.ray
        if isinstance(form, AffineForm) and form.affine:
            offset = form.scaled_offset()
            along_tau = -solve(offset)
            # Where M has a symmetric part, x nears a certificate only like √μ. This step of
            # inverse iteration finds M's null vector to working precision.
            ray = solve(jnp.where(tau < kappa, along_tau, 0))
            gap = kappa + dot(x, state.fx)
            gap_gradient = state.fx + form.scaled_matrix().T @ state.x
            pivot = dot(gap_gradient, along_tau) - dot(state.x, state.fx - offset) - kappa / tau

        def correct(_: int, carry: tuple[_Iterate, Array, Array, Array]) -> tuple:
            """Mehrotra's corrector; after a direction of 0 it gives the predictor."""
            previous, cross, centring, _ = carry
            aim = cross - centring * mu * blocks.identity(x.dtype)
            pull = blocks.where_free(0, y + scale(_divide(middle, aim)))
            dx = solve((1 - centring) * infeasibility - pull)
            dtau = dkappa = jnp.zeros_like(tau)
            dy = -(1 - centring) * infeasibility
            if form.affine:
                pull_tau = kappa + (previous.tau * previous.kappa - centring * mu) / tau
                dtau = (pull_tau - (1 - centring) * gap - dot(gap_gradient, dx)) / pivot
                dkappa = -pull_tau - kappa * dtau / tau
                dx, dy = dx + dtau * along_tau, dy + dtau * offset
            dy = blocks.where_free(0, dy + system @ dx)
            scaled = jnp.stack([scale(dx), unscale(dy)], 1)
            speed = jnp.maximum(
                _speed(middle, scaled), jnp.maximum(-dtau / tau, safe_divide(-dkappa, kappa))
            )
            reach = 1 / jnp.maximum(speed, 1e-3)
            cross = blocks.where_free(0, product(blocks, scaled[:, 0], scaled[:, 1]))
            return _Iterate(dx, dy, dtau, dkappa), cross, (1 - jnp.minimum(reach, 1)) ** 3, reach

        zero = _Iterate(*map(jnp.zeros_like, point))
        direction, _, _, reach = lax.fori_loop(0, 2, correct, (zero, zero.x, zero.tau, zero.tau))
        length = jnp.minimum(_TO_BOUNDARY * reach, 1)

        def attempt(halvings: Scalar) -> tuple[Array, tuple[Array, Array, _Iterate]]:
            t = length * 0.5**halvings
            trial = _Iterate(*(a + t * da for a, da in zip(point, direction, strict=True)))
            value = form(trial.x / trial.tau)
            return all_finite((trial, value)), (trial.x / trial.tau, value, trial)

        if form.affine:
            moved, trial = attempt(0)
        else:
            moved, trial = backtrack(attempt, (state.x, state.fx, point), active, tries=30)
        setbacks = jnp.where(length < 1e-2, state.setbacks + 1, 0)
        # With smoothing, the answer is a point of the central path, which Newton steps then find.
        passed = mu < tau**2 * jnp.min(form.target, initial=jnp.inf) ** 2
        return _State(*trial, ray, setbacks, ~moved | (setbacks >= 3) | passed)

    def _rays(self, form: Form, state: _State) -> Array | None:
        return jnp.stack([state.point.x, state.ray]) if form.affine else None


def _inside(blocks: Blocks, z: Array) -> Array:
    """z, moved along e until its spectral values are safely positive."""
    frame = Frame.of(blocks, z)
    lift = jnp.maximum(0.1 + 1e-2 * jnp.abs(frame.high) - frame.low, 0)
    return z + blocks.where_free(0, blocks.join(lift))


def _nesterov_todd(blocks: Blocks, x: Array, y: Array) -> tuple[SpectralMap, Frame]:
    """The scaling W with W·x = W⁻¹·y, and that common point. Free variables get W = 1."""
    x, y = blocks.where_free(1, x), blocks.where_free(1, y)
    fx, fy = Frame.of(blocks, x), Frame.of(blocks, y)
    size_x, size_y = jnp.sqrt(fx.low * fx.high), jnp.sqrt(fy.low * fy.high)
    x0, y0 = blocks.heads(x) / size_x, blocks.heads(y) / size_y
    twice_gamma = jnp.sqrt(2 + 2 * (x0 * y0 + blocks.tail_dot(x, y) / (size_x * size_y)))
    tails = (1 / (size_y * twice_gamma), y), (-1 / (size_x * twice_gamma), x)
    frame = Frame.of(blocks, blocks.join((x0 + y0) / twice_gamma, *tails))
    ratio = jnp.sqrt(size_y / size_x)
    # The scaling point has determinant 1, so its small spectral value is 1/high.
    scale = frame.linear(ratio / frame.high, ratio * frame.high, ratio)
    return scale, Frame.of(blocks, scale(x))


def _divide(frame: Frame, v: Array) -> Array:
    """The u with z∘u = v."""
    return frame.arrow().map(jnp.reciprocal)(v)


def _speed(frame: Frame, directions: Array) -> Array:
    """1/t for the largest t that keeps z + t·d in the cones, for every column d."""
    low, high, blocks = frame.low, frame.high, frame.blocks
    relative = frame.linear(low * low, high * high, low * high).map(lax.rsqrt)(directions)
    outward = jnp.sqrt(blocks.tail_dot(relative, relative)) - blocks.heads(relative)
    return largest(jnp.maximum(outward[blocks.free :], 0))
