"""The dual active-set method for strictly convex quadratic programs with linear constraints.

With P = L·Lᵀ and B = L⁻¹·Aᵀ, the x that is optimal for multipliers y leaves the slack BᵀB·y + w.
So y solves a linear complementarity problem, and each pivot on it adds or drops one constraint.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._core.form import Form
from socjax._core.standard import StandardForm
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._linalg.tableau import Basis, Pivoted, pivoted
from socjax._core.solver import Report, Solver, unknown
from socjax._numerics import largest, matmul, norm, positive_or
from socjax._programs.form import ProgramForm
from socjax._types import PyTree

_MOST_REFINEMENTS = 3
_MOST_IN_LANES = 48


class _State(NamedTuple):
    basis: Basis
    B: Array  # with columns of length 1
    weights: Array  # that made them so
    z: Array
    refinements: Array
    stalled: Array


@dataclass(frozen=True)
class ActiveSet(Solver):
    """A step is one pivot. Where rounding leaves too large an error, it is a pass of iterative
    refinement instead. The constraints with a multiplier at the start are the first active set."""

    warm: bool = False
    hands_on: bool = False
    """Whether to leave degenerate problems. A derivative needs multipliers that are positive where
    they can be, as an interior-point method's are."""

    equilibrated = _structured = _pivots = True

    @property
    def _checks_start(self) -> bool:
        return self.warm

    def _chunking(self, form: Form) -> Chunking:
        return Chunking.of(3 * form.cones.size**2, vectorised=form.cones.size <= _MOST_IN_LANES)

    def init(self, form: StandardForm, x: Array) -> _State:
        program = ProgramForm.of(form)
        guessed = program.constraints.is_equality | (x[program.n :] > 0) & self.warm
        B = _whitened(program, program.data.kkt.A.to_dense().T)
        weights = lax.rsqrt(positive_or((B * B).sum(0), 1))
        start = jnp.zeros_like(x), jnp.int32(0), jnp.bool_(False)
        return _State(Basis.guess(guessed), B * weights, weights, *start)

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        return self._steps(form, x, state, jnp.int32(1))[:2]

    def _steps(
        self, form: StandardForm, x: Array, state: _State, most: Array
    ) -> tuple[Array, _State, Array]:
        program, (basis, B, weights, z, refinements, _) = ProgramForm.of(form), state
        n, F, free = program.n, program(z), program.constraints.is_equality

        # The slack at the x that is optimal for the present y, and the size of its terms.
        gradient, y = _whitened(program, F[:n]), z[n:] / weights
        s = weights * F[n:] + matmul(gradient, B)
        terms = jnp.abs(weights * program.data.offset[n:]) + norm(gradient)

        # Problems differ in the rows that they pivot on, so a CPU takes one at a time.
        alone = Chunking.of(len(y) ** 2, vectorised=False)
        found = opaque_call(partial(_pivoted, free), B, y, s, basis, terms, most, chunking=alone)
        dx = _whitened(program, gradient + matmul(B, found.y - y), transpose=True)
        z = jnp.concatenate([z[:n] - dx, weights * found.y])

        lost = ~(jnp.abs(z).sum() < tolerances.out_of_reach(z)) | (most == 0)
        lost |= ~jnp.asarray(program.definite)
        lost |= self.hands_on and found.degenerate
        refinements += found.count == 0
        stalled = lost | found.blocked | (refinements > _MOST_REFINEMENTS)
        state = _State(found.basis, B, weights, z, refinements, stalled)
        z = jnp.where(lost, x, z)
        return z, state, jnp.maximum(found.count, (z != x).any())

    def _report(self, state: _State) -> Report:
        return Report(state.stalled, jnp.ones((), state.z.dtype), jnp.zeros((), state.z.dtype))


def _pivoted(free: np.ndarray, B: Array, *others: PyTree) -> Pivoted:
    return pivoted(matmul(B.T, B), *others, free)


def _whitened(program: ProgramForm, v: Array, transpose: bool = False) -> Array:
    """L⁻¹·v or L⁻ᵀ·v. A change of units only scales the rows of L."""
    (col, row, *_), L, n = program.equilibration, program.cholesky, program.n
    assert L is not None
    scale = lax.rsqrt(col[:n] * row[:n])
    return scale * L.backward(v) if transpose else L.forward((v.T * scale).T)
