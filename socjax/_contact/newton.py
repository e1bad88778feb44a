"""Newton's method on the smoothed friction law."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._contact.impulses import Impulses, load
from socjax._contact.linear_solvers import ContactSystem
from socjax._contact.response import linearise
from socjax._core.solver import Solver, unknown
from socjax._core.standard import StandardForm
from socjax._numerics import epsilon, largest, select
from socjax._types import Scalar

_SHORTEST_STEP = 0.03


class _State(NamedTuple):
    r: Array
    u: Array
    error: Array
    level: Array  # the error that the smoothing follows
    shift: Array
    stalled: Array
    length: Array
    smoothing: Array


@dataclass(frozen=True)
class ContactNewton(Solver):
    """Newton steps on r = P(r − u), with P smoothed over a width that follows the error.

    Its x is the end of the full step. The iteration itself may go on from a shorter one.
    """

    width: Scalar = 0.5  # times the error
    opening: Scalar = 1.0  # the share of that width in the first step
    widening: Scalar = 1.5  # the most by which a step may multiply the width
    shift: Scalar = 0.007  # times the error, at first
    decay: Scalar = 1.0  # of that factor, in a step that lowers the error
    backoff: Scalar = 3.0  # likewise, in one that does not
    least_shift: Scalar = 1.0  # times the usual one
    growth: Scalar = 4.0  # A step that multiplies the error by more is shortened.

    equilibrated = _structured = True

    def init(self, form: StandardForm, x: Array) -> _State:
        view = _impulses(form)
        r = jnp.where(load(view.scaled.law, view.scaled.q) > 0, x, 0)
        error, shift = _error(view, r, u := view(r))[0], jnp.asarray(self.shift, x.dtype)
        level = self.opening * jnp.minimum(error, 1)
        return _State(r, u, error, level, shift, jnp.bool_(False), unknown(x), unknown(x))

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        view, (r, u, before, level, *_) = _impulses(form), state
        # A factorisation's error is about eps over the shift, and a step's about the shift.
        shift = state.shift * jnp.minimum(before, 1)
        shift = jnp.maximum(shift, self.least_shift * epsilon(r) ** 0.6)
        response, rhs = linearise(view.scaled.law, r, u, self.width * level, shift)
        step = view.solver.solve(ContactSystem(view.scaled.W, response), rhs)
        full = r + step
        velocity = view(full)
        error, active = _error(view, full, velocity)

        # Past a kink, the error grows about in proportion to the step.
        length = jnp.clip(jnp.sqrt(self.growth * before / error), _SHORTEST_STEP, 1)
        length = jnp.where(error > 0, length, 1)
        shortened = r + length * (full - r), u + length * (velocity - u)
        expected, (r, u) = length * error, select(length < 1, shortened, (full, velocity))
        # An error that creeps is how a shift shows that holds back a move along redundant impulses.
        factor = jnp.where(expected > 0.6 * before, 0.2, self.decay)
        factor = jnp.where(expected > 1.05 * before, self.backoff, factor)
        # Under a heavy load, an error far below the impulses' rounding can still be removed.
        floored = (error >= before / 2) & (largest(step) <= 4 * tolerances.rounding(r) * largest(r))
        return jnp.where(active, full, 0), _State(
            r,
            u,
            error=expected,
            level=jnp.minimum(jnp.minimum(expected, 1), self.widening * level),
            shift=jnp.minimum(state.shift * factor, 10),
            stalled=floored | (error == jnp.inf),
            length=length,
            smoothing=self.width * level,
        )


def _impulses(form: StandardForm) -> Impulses:
    assert isinstance(form._reference, Impulses)
    return form._reference


def _error(view: Impulses, r: Array, u: Array) -> tuple[Array, Array]:
    """The largest natural residual, which is infinite if any is not finite; and the active rows."""
    natural, active = view.scaled.law.error(r, u)
    # A maximum can lose NaN, but not infinity.
    error = largest(jnp.where(jnp.isfinite(natural + 0 * u), natural, jnp.inf))
    rows = view.scaled.law.rows
    scalars, contacts = jnp.split(active, [rows.scalars])
    return error, rows.spread(scalars, contacts, [contacts] * len(rows.groups))
