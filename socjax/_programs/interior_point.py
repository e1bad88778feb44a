"""The primal-dual interior-point method for cone programs, with polishing.

The interior steps are those of Clarabel (Goulart and Chen, 2024) with τ = 1. Its multiplier z is y
here, and z is the pair (x, y), which is also the `x` of the `Solver` protocol.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cone import Direction, SymmetricMap
from socjax._cones.product import BlockDiagonal
from socjax._cones.scaling import Scaling
from socjax._control import branch, for_range
from socjax._core.form import Form
from socjax._core.residual import Residual
from socjax._core.solver import Report, Solver, unknown
from socjax._core.standard import StandardForm
from socjax._core.termination import Proof
from socjax._core.view import Equilibration
from socjax._jax.chunks import Chunking
from socjax._linalg.refine import refine
from socjax._numerics import dot, epsilon, largest, select
from socjax._programs import certificates
from socjax._programs.equilibration import Sizing
from socjax._programs.form import Goal, ProgramForm
from socjax._programs.kkt import KKTSystem
from socjax._programs.polishing import Polishing
from socjax._types import Flag, Linear, Scalar

# The static regularisation. A factorisation's error is about eps over the dual one, and a step's is
# about that amount itself, so it is near √eps. Above this gap it shrinks, lest it hold back y.
_DUAL_EXPONENT, _LARGE_GAP = 0.53, 10
# The primal one only has to keep a pivot from 0, except in an unrefined polishing step, where a
# basic variable has no other curvature.
_PRIMAL, _PRIMAL_IN_POLISHING = 1e-10, 1e-8
# Refinement has fewer passes than in a derivative, since the next step corrects this one.
_PASSES = 10
# A program with no solution shows in short steps, or in a leap of the gap that counts as several.
_SHORT_STEP, _LEAP, _LEAP_SETBACKS = 0.1, 100, 5


class _State(NamedTuple):
    z: Array  # (x, y), with y strictly inside the cones
    s: Array  # likewise; Ax + s = b need not hold
    b: Array  # with distant bounds brought within the range of the arithmetic
    polishing: Polishing
    setbacks: Array  # in a row; infinite after a step that is not finite
    length: Array  # NaN before the first step
    smoothing: Array
    proof: Proof | None


@dataclass(frozen=True)
class PrimalDual(Solver):
    """Mehrotra's predictor-corrector with Nesterov-Todd scaling.

    Once the gap is small, Newton's method on the natural residual polishes the end of a full step,
    with the same KKT solver. If that fails, the interior iteration goes on where it left off.
    """

    goal: Array | int = Goal.OPTIMUM.value
    purifies: Flag = False  # whether to go on from the ray that the last stage found
    polishes_only: Flag = False
    centre: Scalar = 0.7  # The first y∘s is the square of this times the largest violation.
    roomy: Flag = False  # whether x takes its units from its bounds, however far they are
    stiff: Flag = True  # whether P has a say in them
    heavy: Flag = False  # whether penalties have one
    refines: Flag = False
    primal_regularisation: Scalar = 1.0  # times the usual one
    dual_regularisation: Scalar = 1.0
    most_setbacks: Array | int = 5
    most_polishings: Array | int = 4  # One that halves the least residual is never the last.
    warm: Flag = False  # whether the start is a guess at the solution, and not 0

    equilibrated = _smooths = _any_cones = _structured = True

    @property
    def _proves(self) -> Flag:
        return self.goal != Goal.OPTIMUM.value

    @property
    def _is_auxiliary(self) -> Flag:
        """Heavy units hide the rest of the cost, so a solution in them is only a start."""
        return self._proves | self.heavy

    def _chunking(self, form: Form) -> Chunking:
        return form.chunking

    def _reference(
        self, form: Form, x: Array, smoothing: Array | None, last: Equilibration
    ) -> Form:
        assert isinstance(form, ProgramForm)
        sizing = Sizing(self.stiff, self.roomy, self.heavy)
        return form.equilibrated(x, smoothing, last, self.goal, sizing, self.purifies)

    def init(self, form: StandardForm, x: Array) -> _State:
        """A perfectly centred pair (y, s) near the start's own."""
        program = ProgramForm.of(form)
        cones, n, (kkt, offset, *_) = program.constraints, program.n, program.data
        x = select(self._is_auxiliary, jnp.zeros_like(x), x)
        far = jnp.maximum(tolerances.out_of_reach(x), 1e3 * cones.violation(offset[n:]))
        y, b = x[n:], cones.within_reach(offset[n:], far)
        s = b if self.warm is False else b - kkt.A @ x[:n]
        width = jnp.maximum(self.centre * jnp.maximum(cones.violation(s), 1), program.mu)
        inner, s = cones.start(y - s, width)
        if cones.needs_balance.any():
            # In these cones a multiplier cannot grow fast, so it starts as large as any cost.
            cost = largest(offset[:n]) / jnp.maximum(width / self.centre, 1)
            inner *= jnp.where(self.warm, 1, jnp.maximum(cost, 1))
        z = jnp.concatenate([x[:n], cones.where_free(y, inner)])
        proof = None if self._proves is False else Proof.none(x)
        polishing = Polishing.before(program, x, at_once=self.polishes_only)
        return _State(z, s, b, polishing, jnp.zeros_like(width), unknown(x), unknown(x), proof)

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        program, polishing = ProgramForm.of(form), state.polishing.is_on
        cones, n, z, s = program.constraints, program.n, state.z, state.s

        # Residuals and duality gap.
        base = jnp.where(polishing, x, z)
        linear = program.data.linear(base, program.data.kkt.products(base))
        rx, ry = linear[:n] + program.data.offset[:n], linear[n:] + state.b - s
        rx = program.denoised(rx, base)
        mu = dot(z[n:], s) / max(cones.degree, 1)

        # Scale the cones, and factor the KKT system.
        W = Scaling.at(cones, z[n:], s)

        def interior_system() -> tuple[list[SymmetricMap], Array]:
            return W.H.blocks, jnp.concatenate([-rx, ry])

        def polishing_system() -> tuple[list[SymmetricMap], Array]:
            F, first = linear + program.data.offset, jnp.isnan(state.length)
            return state.polishing.system(program, x, F, first)

        H, rhs = branch(polishing, polishing_system, interior_system)
        solve = self._factored(program, BlockDiagonal(cones, H), z, base, mu, polishing)

        def direction(turn: Array, last: _Step) -> _Step:
            """The affine step, and then the combined step that it suggests."""
            sigma_mu = last.sigma_mu
            if program.smoothing is not None:
                sigma_mu = jnp.maximum(sigma_mu, (turn > 0) * program.widths**2)
            targets = W.combined_rhs(last.scaled, sigma_mu, last.damping)
            dz = solve(rhs - jnp.pad(jnp.where(polishing, 0, W.offset(targets)), (n, 0)))
            scaled = W.direction(targets, dz[n:])
            alpha = 1 / jnp.maximum(W.inverse_step(scaled), 0.5)
            # Centring. An affine step that is short overstates the second-order term, but curved
            # cones need all of it to stay centred.
            sigma_mu = (1 - jnp.minimum(alpha, 1)) ** 4 * mu
            damping = jnp.ones_like(mu) if cones.is_curved.any() else jnp.minimum(2 * alpha, 1)
            return _Step(dz, scaled, alpha, sigma_mu, damping)

        none = _Step(jnp.zeros_like(z), W.no_direction(s), *[jnp.zeros_like(mu)] * 3)
        solves = jnp.where(polishing, 1, jnp.int32(2))
        dz, scaled, alpha, *_ = for_range(0, solves, direction, none)

        # Step length. A short step stays further from the boundary, which keeps the cones centred.
        length = jnp.minimum((0.89 + 0.1 * jnp.minimum(alpha, 1)) * alpha, 1)
        new_z, new_s = z + length * dz, s + length * W.slack_change(scaled)
        gap = dot(new_z[n:], new_s) / max(cones.degree, 1)
        moves = ~polishing & jnp.isfinite(gap + dz.sum())
        z, s = select(moves, (new_z, new_s), (z, s))

        # Whether to go on, and whether to polish the end of the full step.
        trouble = jnp.where(gap > _LEAP * mu, _LEAP_SETBACKS, length < _SHORT_STEP)
        setbacks = jnp.where(moves, jnp.where(trouble > 0, state.setbacks + trouble, 0), jnp.inf)
        following = state.polishing.after_step(program, moves, gap, alpha)
        length = jnp.where(following.is_on, 1, length)
        width = jnp.where(following.is_on, 0, jnp.sqrt(gap))
        setbacks = jnp.where(polishing, state.setbacks, setbacks)
        x = jnp.where(following.is_on, base + dz, z)
        return x, _State(z, s, state.b, following, setbacks, length, width, state.proof)

    def _factored(
        self,
        program: ProgramForm,
        H: BlockDiagonal,
        z: Array,
        base: Array,
        mu: Array,
        polishing: Array,
    ) -> Linear:
        """The KKT solver, with static regularisation and any iterative refinement."""
        data, eps = program.data, epsilon(mu)
        system = KKTSystem(data.kkt, data.cost_scale, 0.0, H).regularised(data.primal, data.dual)
        rough = polishing & jnp.logical_not(self.refines)
        primal = 10 * eps + jnp.where(rough, _PRIMAL_IN_POLISHING, _PRIMAL).astype(mu.dtype)
        dual = eps**_DUAL_EXPONENT / jnp.where(polishing, 1, jnp.maximum(mu / _LARGE_GAP, 1))
        if self.refines is not False:
            # The units were guessed from the data, and the multipliers may be far larger.
            x, y = (jnp.maximum(largest(part), 1) for part in jnp.split(z, [program.n]))
            ratio = jnp.where(self.refines & ~jnp.asarray(self._is_auxiliary), y / x, 1)
            ratio = jnp.clip(ratio, 1, eps**-0.25)
            primal, dual = primal * ratio, dual / ratio
        dual = program.dual_regularisation(dual, base)
        amounts = primal * self.primal_regularisation, dual * self.dual_regularisation
        factored = program.kkt_solver.regularised(system, *amounts)

        def solve(rhs: Array) -> Array:
            first, accuracy = factored.solve(rhs), tolerances.step_accuracy(rhs)
            return branch(
                self.refines,
                lambda: refine(factored, rhs, first, _PASSES, accuracy).solution,
                lambda: first,
            )

        return solve

    def _observe(self, form: StandardForm, x: Array, state: _State, residual: Residual) -> _State:
        proof = branch(
            self._proves,
            lambda: certificates.proof(ProgramForm.of(form), x, residual, self.goal, self.purifies),
            lambda: state.proof,
        )
        return state._replace(
            polishing=state.polishing.observed(residual, self.most_polishings), proof=proof
        )

    def _report(self, state: _State) -> Report:
        polishing = state.polishing
        spent = ~polishing.is_on & (
            self.polishes_only | (polishing.attempts >= self.most_polishings)
        )
        stalled = spent | (state.setbacks >= self.most_setbacks)
        return Report(
            stalled, state.length, state.smoothing, polishing.is_on | self.refines, state.proof
        )


class _Step(NamedTuple):
    """A direction, and the parameters that it suggests for the next one."""

    dz: Array
    scaled: list[Direction]  # dy and ds
    alpha: Array  # the longest step that stays inside the cones, up to 2
    sigma_mu: Array
    damping: Array
