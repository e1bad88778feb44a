"""Projected steps with Barzilai-Borwein lengths: the cheap opening of the default solver."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax._control import for_range
from socjax._core.residual import Residual
from socjax._core.solver import Report, Solver, unknown
from socjax._core.standard import StandardForm
from socjax._jax.platform import per_platform
from socjax._numerics import dot

# A round of this many costs about as much as one Newton step, on a CPU and on an accelerator.
_PRODUCTS = {True: 32, False: 8}
MOST_ROUNDS = 7
# The length where a step shows no positive curvature, and the bound where it shows little.
_SAFE_LENGTH, _LONGEST = 0.5, 1e3


class _State(NamedTuple):
    score: Array
    stalled: Array


@dataclass(frozen=True)
class ProjectedSteps(Solver):
    """A round of x ← P(x − t·F(x)), with t alternating between the Barzilai-Borwein lengths.

    Where M is well conditioned on the active set, two or three rounds reach full accuracy. There
    is no safeguard, since Newton's method takes over once a round fails to gain enough.
    """

    gain: float = 2.0

    equilibrated = True
    _factors = False

    def init(self, form: StandardForm, x: Array) -> _State:
        return _State(jnp.array(jnp.inf, x.dtype), jnp.bool_(False))

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        view = form._form

        def advance(count: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, y, length = carry
            point = jnp.where(count > 0, view.nearest(x - length * y), x)
            image = view(point)
            dx, dy = point - x, image - y
            first = jnp.where(count % 2 == 0, dx, dy)
            ratio = dot(first, dx) / dot(first, dy)
            return point, image, jnp.where(ratio > 0, jnp.minimum(ratio, _LONGEST), _SAFE_LENGTH)

        start = x, jnp.zeros_like(x), jnp.zeros((), x.dtype)
        count = jax.ShapeDtypeStruct((), jnp.int32)
        products = per_platform(lambda cpu: jnp.int32(_PRODUCTS[cpu]), count)
        return for_range(0, 1 + products, advance, start)[0], state

    def _observe(self, form: StandardForm, x: Array, state: _State, residual: Residual) -> _State:
        gains = (residual.score < state.score / self.gain) | (state.score == jnp.inf)
        return _State(residual.score, ~gains | (residual.score == jnp.inf))

    def _report(self, state: _State) -> Report:
        return Report(state.stalled, unknown(state.score), unknown(state.score))
