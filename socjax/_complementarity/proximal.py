"""The proximal point method around smoothing Newton, for degenerate problems."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._complementarity.smoothing_newton import NewtonState, Proximal, newton_step, restart
from socjax._core.form import Form
from socjax._core.solver import Solver
from socjax._core.standard import StandardForm
from socjax._numerics import epsilon, select

# A subproblem is solved only roughly: it ends after this many steps, or once its merit has
# fallen to this share, which is 0.6 of the error.
_INNER_STEPS = 8
_INNER_DECREASE = 0.36


class _State(NamedTuple):
    newton: NewtonState
    term: Proximal
    opening: Array  # the merit at the centre
    steps: Array  # Newton steps since the centre moved
    stalled: Array

    @property
    def length(self) -> Array:
        return self.newton.length

    @property
    def smoothing(self) -> Array:
        return self.newton.smoothing


@dataclass(frozen=True)
class ProximalNewton(Solver):
    """Roughly solve the problem of F(x) + σ·(x − centre), move the centre there, and repeat.

    Each subproblem is regular even where redundant contacts or constraints make the problem
    singular. σ starts at 1, falls after an easy subproblem and rises after a hard one.
    """

    equilibrated = _smooths = True
    _patience = 400

    def init(self, form: StandardForm, x: Array) -> _State:
        return _centred(form._form, x, jnp.ones((), x.dtype))

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        x, newton, merit = newton_step(form._form, x, state.newton, state.term)
        steps = state.steps + 1
        opening = jnp.where(steps == 1, newton.merits[0], state.opening)
        failed = newton.stalled | (steps >= _INNER_STEPS)
        factor = jnp.select([failed, steps > 4, steps > 2], [5.0, 2.0, 1.0], 0.2)
        weight = jnp.maximum(state.term.weight * factor, epsilon(merit))
        going_on = _State(newton, state.term, opening, steps, state.stalled)
        ends = failed | (merit <= _INNER_DECREASE * opening)
        return x, select(ends, _centred(form._form, x, weight), going_on)


def _centred(form: Form, x: Array, weight: Array) -> _State:
    newton = restart(form, form.natural(x, form(x)), jnp.ones_like(weight))
    return _State(newton, Proximal(weight, x), jnp.zeros_like(weight), jnp.int32(0), weight > 1e6)
