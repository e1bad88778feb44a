"""Polishing: Newton's method on a program's natural residual, and when to try it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._cones.cone import SymmetricMap
from socjax._core.residual import Residual
from socjax._numerics import select
from socjax._programs.form import ProgramForm
from socjax._types import Flag

# It is first tried at this gap, and again each time that the gap has fallen this much more.
_FIRST_THRESHOLD, _NEXT_THRESHOLD = 1e-3, 0.02
# It ends at this many steps that do not lower the error, or at one that multiplies it by this much.
_FAILURES, _BLOW_UP = 3, 20
# The Jacobian is smoothed over this share of the error, which keeps it regular. Below an error of 1
# it is of the square, so that the right active set ends a linear program in one step.
_WIDTH = 0.01
# A constraint that a start without multipliers meets this closely is taken to be active.
_GUESSED_MULTIPLIER = 1e-4


class Polishing(NamedTuple):
    threshold: Array
    failures_left: Array  # 0 between polishings
    attempts: Array
    least_error: Array  # in this polishing
    least_residual: Array  # in all
    natural: Array  # at the latest point
    error: Array  # likewise

    @classmethod
    def before(cls, program: ProgramForm, z: Array, at_once: Flag) -> "Polishing":
        zero, P, degree = jnp.zeros((), z.dtype), program.data.kkt.P, program.constraints.degree
        threshold = zero + _FIRST_THRESHOLD
        if P is not None:
            # With few cones and curvature in every variable, an early active set is safe.
            early = max(_FIRST_THRESHOLD, 100 / max(degree, 10) ** 2)
            threshold = jnp.where(
                (program.data.cost_scale * P.diagonal() > 0).all(), early, threshold
            )
        inf, failures = zero + jnp.inf, zero + _FAILURES * at_once
        return cls(threshold, failures, zero, inf, inf, jnp.zeros_like(z), zero)

    @property
    def is_on(self) -> Array:
        return self.failures_left > 0

    def system(
        self, program: ProgramForm, z: Array, F: Array, first: Array
    ) -> tuple[list[SymmetricMap], Array]:
        """H and the right-hand side of a Newton step from z. The error of a `first` point says
        little of its active set."""
        n, cones = program.n, program.constraints
        width = jnp.where(first, 0, _WIDTH * self.error * jnp.minimum(self.error, 1))
        guess = jnp.where(first & ~z[n:].any(), _GUESSED_MULTIPLIER * cones.identity(z[n:]), 0)
        H = cones.linearise((z - F)[n:] + guess, jnp.maximum(width, program.widths)).limited()
        dual, primal = jnp.split(self.natural, [n])
        return H.blocks, jnp.concatenate([-program.denoised(dual, z), primal + H(primal)])

    def after_step(
        self, program: ProgramForm, interior: Array, gap: Array, alpha: Array
    ) -> "Polishing":
        """It begins after an `interior` step that was long, and reached a small gap."""
        begins = interior & (gap < self.threshold + 2 * program.mu**2)
        begins &= (alpha > 0.5) | (gap < self.threshold / 100)
        begun = self._replace(
            threshold=_NEXT_THRESHOLD * gap,
            failures_left=jnp.full_like(gap, _FAILURES),
            attempts=self.attempts + 1,
            least_error=jnp.full_like(gap, jnp.inf),
        )
        return select(begins, begun, self)

    def observed(self, residual: Residual, most: Array | int) -> "Polishing":
        error, gains = residual.absolute, residual.relative < self.least_residual / 2
        left = self.failures_left - ~(error < 0.9 * self.least_error)
        return Polishing(
            self.threshold,
            jnp.where(self.is_on & (error < _BLOW_UP * self.least_error), left, 0),
            jnp.where(gains, jnp.minimum(self.attempts, most - 1), self.attempts),
            jnp.minimum(self.least_error, error),
            jnp.minimum(self.least_residual, residual.relative),
            residual.natural,
            error,
        )
