"""The filter line search of Wächter and Biegler (2006), on an arc that follows the constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._control import branch
from socjax._core.line_search import remember
from socjax._numerics import select
from socjax._types import Tree

_MEMORY, _HALVINGS = 8, 20
_MARGIN = 1e-5  # γ: the share of the violation by which one of the two measures must fall
_ARMIJO = 1e-4
_OF_SLOPE, _OF_VIOLATION = 2.3, 1.1  # the exponents of the switching condition
# No point may violate this many times more than the start, and the objective comes first only
# where the violation is as many times less.
_RANGE = 1e4


class Measures(NamedTuple):
    violation: Array  # θ = ‖c(x) − s‖₁
    objective: Array  # φ, with the barrier


class Filter(NamedTuple):
    entries: Measures  # A new point must beat each of these in one measure.
    typical: Array  # violation

    @classmethod
    def empty(cls, typical: Array) -> "Filter":
        return cls(Measures(*[jnp.full(_MEMORY, jnp.inf, typical.dtype)] * 2), typical)

    def judged(
        self, now: Measures, trial: Measures, slope: Array, length: Array
    ) -> tuple[Array, Array]:
        """Whether to accept a step of this length; and whether it was for the objective's sake."""
        theta, phi = trial
        phi -= tolerances.rounding(phi) * (4 * jnp.abs(now.objective) + 1)
        allowed = ((theta < self.entries.violation) | (phi < self.entries.objective)).all()
        allowed &= (theta < _RANGE * self.typical) & jnp.isfinite(phi)
        promising = length * jnp.maximum(-slope, 0) ** _OF_SLOPE > now.violation**_OF_VIOLATION
        armijo = phi <= now.objective + _ARMIJO * length * slope
        margin = _MARGIN * now.violation
        either = (theta < now.violation - margin) | (phi <= now.objective - margin)
        descends = promising & (now.violation <= self.typical / _RANGE)
        return allowed & jnp.where(descends, armijo, either), promising & armijo

    def including(self, point: Measures) -> "Filter":
        margin = _MARGIN * point.violation
        pairs = zip(self.entries, point, strict=True)
        return self._replace(entries=Measures(*(remember(old, new - margin) for old, new in pairs)))


def search(
    attempt: Callable[[Array, Array], tuple[Array, Tree]],
    correction: Callable[[Tree], Array],
    current: Tree,
    straight: Array,
) -> tuple[Array, Tree]:
    """The first trial that attempt(t, bend) accepts, else `current`; and whether it accepted one.

    t is 1 with no bend. Then it is 1, ½, ¼, … with the second-order correction of that first trial.
    """

    def turn(carry: tuple[Array, Array, Array, Tree]) -> tuple[Array, Array, Array, Tree]:
        count, bend, _, trial = carry
        bend = branch(count == 1, lambda: correction(trial), lambda: bend)
        return count + 1, bend, *attempt(0.5 ** jnp.maximum(count - 1, 0), bend)

    start = jnp.zeros((), straight.dtype), straight, jnp.bool_(False), current
    *_, accepted, trial = lax.while_loop(lambda c: ~c[2] & (c[0] <= _HALVINGS), turn, start)
    return accepted, select(accepted, trial, current)
