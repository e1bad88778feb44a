"""Projected steps with Barzilai-Borwein lengths: the cheap opening of the default solver."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._cones.spectral import project
from socjax._numerics import dot
from socjax._problems.form import Form
from socjax._solvers.base import Solver


class _State(NamedTuple):
    x: Array
    fx: Array
    length: Array
    rounds: Array
    stalled: Array


@dataclass(frozen=True)
class ProjectedSteps(Solver):
    """x ← P(x − t·F(x)), with t alternating between the two Barzilai-Borwein lengths.

    It converges within about 70 products where M is well conditioned on the active set, which
    costs less than two factorisations. It has no safeguard, since Newton's method follows it.
    One step of the driver is a round of `pairs` pairs of these.
    """

    pairs: int
    rounds: int

    _equilibrated = True

    def _idle_limit(self) -> int:
        return 2

    def _init(self, form: Form, x: Array, y: Array, fx: Array) -> _State:
        return _State(x, fx, jnp.array(0.5, x.dtype), jnp.int32(0), jnp.bool_(False))

    def _step(self, form: Form, state: _State, active: Array) -> _State:
        def advance(x: Array, fx: Array, length: Array, long: bool) -> tuple[Array, Array, Array]:
            point = project(form.blocks, x - length * fx)
            value = form(point)
            dx, df = point - x, value - fx
            ratio = dot(dx, dx) / dot(dx, df) if long else dot(dx, df) / dot(df, df)
            return point, value, jnp.where(ratio > 0, jnp.minimum(ratio, 1e3), 0.5)

        def pair(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return advance(*advance(*carry, long=False), long=True)

        carry = lax.fori_loop(0, self.pairs, pair, (state.x, state.fx, state.length))
        return _State(*carry, state.rounds + 1, state.rounds + 1 >= self.rounds)
