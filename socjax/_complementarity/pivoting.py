"""Principal pivoting, for small linear complementarity problems."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._complementarity.forms.affine import AffineForm
from socjax._core.form import Form
from socjax._core.solver import Report, Solver
from socjax._core.stages import Stage, best, zero
from socjax._core.standard import StandardForm
from socjax._core.view import View
from socjax._jax.chunks import Chunking
from socjax._linalg import tableau
from socjax._linalg.tableau import Basis, Pivoted
from socjax._numerics import largest, positive_or
from socjax._types import PyTree

_MOST_REFINEMENTS, _MOST_IN_LANES = 3, 48
_SPARE_STEPS = 20  # The general methods solve most problems in these.


class State(NamedTuple):
    data: PyTree  # what stays the same in all steps
    basis: PyTree
    x: Array
    refinements: Array
    stalled: Array


@dataclass(frozen=True)
class Pivoting(Solver):
    """A step is one pivot. Where rounding leaves too large an error, it is a pass of iterative
    refinement instead. The entries that are positive at the start are the first basis."""

    warm: bool = False
    hands_on: bool = False
    """Whether to leave degenerate problems. A derivative needs multipliers that are positive
    wherever they can be, as those of the general methods are."""

    equilibrated = _pivots = True

    def alone(self, most_pivots: int) -> Stage:
        return Stage(self, best if self.warm else zero, most_pivots)

    def leading(self, most_pivots: int) -> Stage:
        """The stage before a general method."""
        return replace(self, hands_on=True).alone(most_pivots)._replace(spare=_SPARE_STEPS)

    @property
    def _checks_start(self) -> bool:
        return self.warm

    def _chunking(self, form: Form) -> Chunking:
        size = self._unknowns(form)
        return Chunking.of(3 * size**2, vectorised=size <= _MOST_IN_LANES)

    def _unknowns(self, form: Form) -> int:
        return form.cones.size

    def _bounded_part(self, form: View, x: Array) -> Array:
        """The unknowns that are huge only if pivoting has failed."""
        return x

    def init(self, form: StandardForm, x: Array) -> State:
        data, basis = self._prepared(form._form, x if self.warm else jnp.zeros_like(x))
        return State(data, basis, jnp.zeros_like(x), jnp.int32(0), jnp.bool_(False))

    def step(self, form: StandardForm, x: Array, state: State) -> tuple[Array, State]:
        return self._steps(form, x, state, jnp.int32(1))[:2]

    def _steps(
        self, form: StandardForm, x: Array, state: State, most: Array
    ) -> tuple[Array, State, Array]:
        new, found = self._pivoted(form._form, state, most)
        size = jnp.abs(self._bounded_part(form._form, new)).sum()
        lost = ~(size < tolerances.out_of_reach(x)) | found.blocked | (most == 0)
        lost |= self.hands_on and found.degenerate
        refinements = state.refinements + (found.pivots == 0)
        stalled = lost | (refinements > _MOST_REFINEMENTS)
        state = State(state.data, found.basis, new, refinements, stalled)
        new = jnp.where(lost, x, new)
        return new, state, jnp.maximum(found.pivots, (new != x).any())

    def _report(self, state: State) -> Report:
        return Report(state.stalled, jnp.ones((), state.x.dtype), jnp.zeros((), state.x.dtype))

    def _prepared(self, form: View, x: Array) -> tuple[PyTree, PyTree]:
        """The state's data, and the first basis."""
        assert isinstance(form, AffineForm)
        M = form.scaled_matrix
        weights = lax.rsqrt(positive_or(M.diagonal(), 1))
        basis = Basis.guess(form.product.is_equality | (x > 0))
        return (M.scaled(weights, weights).to_dense(), weights), basis

    def _pivoted(self, form: View, state: State, most: Array) -> tuple[Array, Pivoted]:
        """The next x, which is not finite if there is none."""
        assert isinstance(form, AffineForm)
        (G, weights), free = state.data, form.product.is_equality
        y, s = state.x / weights, weights * form(state.x)
        terms = jnp.abs(s) + largest(jnp.where(free, s, jnp.minimum(s, 0)))
        found = tableau.pivoted(lambda: G, y, s, state.basis, terms, most, free)
        return weights * (y + found.change), found
