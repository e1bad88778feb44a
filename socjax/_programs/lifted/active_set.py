"""The dual active-set method on the given rows of a lifted program, with no slack or copy."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._complementarity.pivoting import Pivoting, State
from socjax._core.form import Form
from socjax._core.view import Equilibration, View
from socjax._linalg import staircase
from socjax._linalg.tableau import Pivoted
from socjax._numerics import matmul, norm, positive_or
from socjax._programs.active_set import is_near, whitened
from socjax._programs.lifted.form import LiftedForm
from socjax._programs.lifted.penalties import beyond_rounding
from socjax._programs.lifted.view import GivenRows
from socjax._types import PyTree


@dataclass(frozen=True)
class TwoSidedActiveSet(Pivoting):
    _structured = True

    @property
    def _checks_start(self) -> bool:
        """The rounding of large penalties could hide a change of the data."""
        return False

    def _reference(
        self, form: Form, x: Array, smoothing: Array | None, last: Equilibration
    ) -> View:
        assert isinstance(form, LiftedForm)
        return GivenRows.of(form)

    def _unknowns(self, form: Form) -> int:
        assert isinstance(form, LiftedForm)
        return sum(form.given.A.shape)

    def _bounded_part(self, form: View, x: Array) -> Array:
        assert isinstance(form, GivenRows)
        return x[: form.whole.variables]

    def _prepared(self, form: View, x: Array) -> tuple[PyTree, PyTree]:
        assert isinstance(form, GivenRows)
        (lower, upper, penalty), y = form.rows, x[form.whole.variables :]
        B = whitened(form.whole.cholesky, form.factors, form.data.kkt.A.to_dense().T)
        weights = lax.rsqrt(positive_or((B * B).sum(0), 1))
        side = jnp.where(y > 0, is_near(upper), -1.0 * ((y < 0) & is_near(-lower)))
        # A large penalty is found anew, by moves that leave its rounding out of x.
        beyond = jnp.where(penalty * tolerances.noise(y) < weights, 2, 0)
        regime = side * jnp.where(jnp.abs(y) >= (1 - tolerances.noise(y)) * penalty, beyond, 1)
        regime = jnp.where(form.whole.rows.pinned & (penalty == jnp.inf), 1, regime)
        return (B * weights, weights), staircase.Basis.guess(regime.astype(x.dtype))

    def _pivoted(self, form: View, state: State, most: Array) -> tuple[Array, Pivoted]:
        assert isinstance(form, GivenRows)
        (B, weights), regime, whole = state.data, state.basis.regime, form.whole
        (x, y), (lower, upper, penalty) = jnp.split(state.x, [whole.variables]), form.rows
        y = jnp.where(staircase.is_active(regime), y, staircase.level(regime, penalty))

        # The slacks at the x that is optimal for the present y.
        dual, minus_Ax = jnp.split(form(jnp.r_[x, y]), [len(x)])
        if whole.layout.soft:
            dual = beyond_rounding(dual, form.data.kkt.A, y)
        gradient = whitened(whole.cholesky, form.factors, dual)
        value = -weights * minus_Ax - matmul(gradient, B)
        nearer = weights * jnp.minimum(jnp.abs(upper), jnp.abs(lower))
        terms = jnp.where(nearer < jnp.inf, nearer, 0) + norm(gradient) + jnp.abs(value)
        slacks = weights * upper - value, value - weights * lower
        start = staircase.Stairs(y / weights, *slacks, penalty / weights, whole.rows.pinned, terms)

        y, found = staircase.pivoted(lambda: matmul(B.T, B), start, state.basis, most)
        gradient += matmul(B, found.change)
        x -= whitened(whole.cholesky, form.factors, gradient, transpose=True)
        level = staircase.level(found.basis.regime, penalty)
        y = jnp.where(staircase.is_active(found.basis.regime), weights * y, level)
        return jnp.r_[jnp.where(whole.definite, x, jnp.nan), y], found
