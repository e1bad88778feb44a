"""Contact in which every row is a spring, solved in the velocities alone.

The impulses are then a function r = P(−J·v − w) of them, and M·v − f − Jᵀr is the gradient of a
strongly convex cost. So Newton's method with a line search always converges (Todorov, 2014).
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.cones import Cones
from socjax._contact.law import Law, Rows
from socjax._core.form import Fields, Form, Start, given_or
from socjax._core.problem import Problem
from socjax._core.residual import LEAST_SHARE, Residual, with_rounding
from socjax._core.solver import Solver, unknown
from socjax._core.stages import Method, Stage
from socjax._core.standard import StandardForm
from socjax._core.view import Equilibration, Linearisation
from socjax._jax.chunks import Chunking
from socjax._jax.pytrees import STATIC, register
from socjax._linalg import choice
from socjax._linalg.cholesky import MOST_IN_LOOPS, ByLapack, InLoops
from socjax._linalg.operators import Dense
from socjax._linalg.system import Jacobian
from socjax._numerics import dot, largest, matmul, positive_or
from socjax._types import Scalar

_FLAT, _MOST_TRIALS = 0.05, 30  # A line search ends where this share of the slope is left.


@register
@dataclass(frozen=True, eq=False)
class CompliantContact(Problem):
    """`MultibodyContact` under the convex law with a compliance of 1, whose bilateral rows have
    impulses of at most `bounds`. Its `init` is a v."""

    M: Array
    J: Array
    f: Array
    w: Array
    mu: Array
    bounds: Array
    rows: Rows = field(metadata=STATIC)

    _ranks: ClassVar = {"M": 2, "J": 2, "f": 1, "w": 1, "mu": 1, "bounds": 1}

    def _checked(self, dtype: np.dtype) -> Self:
        return jax.tree.map(lambda a: a.astype(dtype), self)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        solver = choice.for_system(linear_solver, len(self.f), Dense(self.M))
        return _Springs(
            cones=Cones(free=len(self.f)), dtype=dtype, linear_solver=solver, given=self
        )

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        return Method([Stage(_Newton(), patience=30)])

    def impulses(self, z: Array) -> Array:
        r, count = Law(self.rows, [self.mu]).project(z, jnp.zeros_like(z)), len(self.bounds)
        return jnp.concatenate([jnp.clip(r[:count], -self.bounds, self.bounds), r[count:]])

    def stretch(self, v: Array) -> Array:
        return -(matmul(self.J, v) + self.w)


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class _Springs(Form):
    given: CompliantContact

    @property
    def _small(self) -> bool:
        return self.cones.size <= MOST_IN_LOOPS

    @property
    def entries(self) -> int:
        return (self.cones.size + 20) * (self.cones.size + 2 * self.given.rows.size)

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=self._small)

    def start(self, init: Start) -> tuple[Array, None]:
        return given_or("x", init.x, jnp.zeros_like(self.given.f)), None

    def evaluate(self, x: Array) -> Array:
        own = self.given
        return matmul(own.M, x) - own.f - matmul(own.impulses(own.stretch(x)), own.J)

    def outputs(self, x: Array) -> Fields:
        r = self.given.impulses(z := self.given.stretch(x))
        return {"x": r, "y": r - z, "v": x}

    def equilibrated(self, x: Array, smoothing: Array | None, last: Equilibration) -> Self:
        """Neither the method nor the residual depends on units."""
        return self.using(self.no_units(smoothing), smoothing)

    def hessian(self, x: Array) -> Array:
        own = self.given
        slope = jax.linearize(own.impulses, own.stretch(x))[1]
        return own.M + matmul(own.J.T, jax.vmap(slope, 1, 1)(own.J))

    def inverse(self, x: Array, rhs: Array) -> Array:
        factor = (InLoops if self._small else ByLapack).of(self.hessian(x))
        return factor.backward(factor.forward(rhs))

    def jacobian(self, x: Array, width: Scalar = 0.0) -> tuple[Array, Jacobian]:
        return self(x), Jacobian(Dense(self.hessian(x)), self.linear_solver)

    def linearise(self, x: Array) -> Linearisation:
        return Linearisation(
            lambda rhs, transpose=False: self.inverse(x, rhs), lambda rhs, transpose=False: rhs
        )

    def residual(self, x: Array) -> Residual:
        """Each equation of motion is measured against its own forces, less their rounding."""
        own, F, speed = self.given, self.evaluate(x), jnp.abs(x)
        r, J = own.impulses(own.stretch(x)), jnp.abs(own.J)
        forces = matmul(jnp.abs(own.M), speed) + jnp.abs(own.f) + matmul(jnp.abs(r), J)
        springs = matmul(jnp.where(r != 0, matmul(J, speed) + jnp.abs(own.w), 0), J)
        excess = jnp.maximum(jnp.abs(F) - tolerances.rounding(x) * springs, 0)
        unit = jnp.sqrt(Dense(own.M).diagonal())
        scale = positive_or(jnp.maximum(forces, LEAST_SHARE * largest(forces / unit) * unit), 1)
        relative = largest(with_rounding(jnp.abs(F) / scale, excess / scale))
        return Residual.of(relative, largest(F / unit), F, unit)


class _State(NamedTuple):
    stalled: Array
    length: Array
    smoothing: Array


@dataclass(frozen=True)
class _Newton(Solver):
    equilibrated = _structured = True

    def _chunking(self, form: Form) -> Chunking:
        return form.chunking

    def init(self, form: StandardForm, x: Array) -> _State:
        return _State(jnp.bool_(False), unknown(x), unknown(x))

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        springs = _Springs.of(form)
        own, gradient = springs.given, springs.evaluate(x)
        dx = springs.inverse(x, -gradient)
        z, dz = own.stretch(x), -matmul(own.J, dx)
        first, inertia, r = dot(gradient, dx), dot(dx, matmul(own.M, dx)), own.impulses(z)

        def slope(length: Array) -> Array:
            return first + length * inertia + dot(dz, own.impulses(z + length * dz) - r)

        def trial(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Newton's method for a root of the slope, which rises; bisection where it strays."""
            count, length, low, high, _ = carry
            value, curvature = jax.jvp(slope, (length,), (jnp.ones_like(length),))
            low, high = jnp.where(value < 0, length, low), jnp.where(value < 0, high, length)
            guess, found = length - value / curvature, ~(jnp.abs(value) > -_FLAT * first)
            guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
            return count + 1, jnp.where(found, length, guess), low, high, found

        one = jnp.ones_like(first)
        start: tuple[Array, ...] = jnp.int32(0), one, 0 * one, jnp.inf * one, jnp.bool_(False)
        length = lax.while_loop(lambda c: ~c[4] & (c[0] < _MOST_TRIALS), trial, start)[1]
        new = x + length * dx
        moves = jnp.isfinite(new.sum()) & (new != x).any()
        return jnp.where(moves, new, x), _State(~moves, length, 0 * one)
