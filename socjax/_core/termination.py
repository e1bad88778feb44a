"""How far a solve has come, and when it ends. Only here does a problem become SOLVED."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._core.log import Log
from socjax._core.view import Equilibration
from socjax._numerics import epsilon, select
from socjax._status import Status

UNSOLVED, FEASIBLE, BOUNDED, DOUBTED = -1, -2, -3, -4
"""The statuses of a solve that goes on. The second also says that its constraints can be met, and
the third that no ray lowers its objective either. With the last, the best point meets `tol`, and
only the search for such a ray is left."""
SUSPECT = -6
"""As DOUBTED, but with such cause that the point is no solution unless that search clears it."""
VIOLATED = -5
"""The best point is a local minimum of the violation. It stands until a stage finds a solution."""


class Limits(NamedTuple):
    tol: Array
    max_steps: Array
    smoothing: Array | None


class Point(NamedTuple):
    x: Array
    residual: Array
    score: Array

    @classmethod
    def unchecked(cls, x: Array) -> "Point":
        return cls(x, *[jnp.array(jnp.inf, x.dtype)] * 2)

    def solves(self, limits: Limits) -> Array:
        return self.residual <= limits.tol

    def or_better(self, new: "Point", limits: Limits) -> "Point":
        return select((new.score < self.score) | new.solves(limits), new, self)


class Proof(NamedTuple):
    """INFEASIBLE or UNBOUNDED and its certificate in the problem's own units; or another status."""

    status: Array
    ray: Array

    @classmethod
    def none(cls, like: Array) -> "Proof":
        return cls(jnp.int32(UNSOLVED), jnp.zeros_like(like))

    @property
    def is_doubt(self) -> Array:
        return (self.status == DOUBTED) | (self.status == SUSPECT)


class Progress(NamedTuple):
    """What passes from one stage to the next, in the problem's own units."""

    best: Point
    latest: Array  # the best x that the latest stage stepped to
    proof: Proof
    steps: Array
    stage: Array  # the next one to run
    units: Equilibration
    log: Log | None

    def is_open(self, limits: Limits) -> Array:
        """Whether another stage could change the outcome."""
        # So close to rounding, `tol` is out of reach, and no other method will do better.
        improvable = self.best.residual > jnp.maximum(limits.tol, 8 * epsilon(self.best.x))
        improvable |= self.proof.is_doubt
        affordable = (self.steps < limits.max_steps) | (self.best.residual == jnp.inf)
        return (self.proof.status < 0) & improvable & affordable

    def outcome(self, limits: Limits) -> Array:
        """The final status. If F was finite at no point at all, the data is at fault."""
        status = jnp.where(self.steps < limits.max_steps, Status.STALLED, Status.MAX_STEPS)
        status = jnp.where(self.proof.status == VIOLATED, Status.LOCALLY_INFEASIBLE, status)
        status = jnp.where(self.best.residual < jnp.inf, status, Status.INVALID_DATA)
        solved = self.best.solves(limits) & (self.proof.status != SUSPECT)
        status = jnp.where(solved, Status.SOLVED, status)
        return jnp.where(self.proof.status < 0, status, self.proof.status).astype(jnp.int32)
