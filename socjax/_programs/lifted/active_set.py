"""The dual active-set method on the given rows of a lifted program, with no slack or copy."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._complementarity.pivoting import Pivoting, State
from socjax._core.form import Form
from socjax._indexing import take
from socjax._linalg import staircase
from socjax._linalg.operators import Dense
from socjax._linalg.tableau import Pivoted
from socjax._numerics import matmul, norm, positive_or
from socjax._programs.active_set import whitened
from socjax._programs.lifted.form import LiftedForm, beyond_rounding
from socjax._programs.lifted.layout import Rows
from socjax._types import PyTree


@dataclass(frozen=True)
class TwoSidedActiveSet(Pivoting):
    _structured = True

    @property
    def _checks_start(self) -> bool:
        """The rounding of large penalties could hide a change of the data."""
        return False

    def _unknowns(self, form: Form) -> int:
        assert isinstance(form, LiftedForm)
        return sum(form.given.A.shape)

    def _bounded_part(self, form: Form, x: Array) -> Array:
        assert isinstance(form, LiftedForm)
        return x[: form.variables]

    def _prepared(self, form: Form, x: Array) -> tuple[PyTree, PyTree]:
        assert isinstance(form, LiftedForm)
        (col, row, *_), (lower, upper, penalty) = form.equilibration, form.rows
        B = whitened(form, _core(form.data.kkt.A).to_dense().T)
        weights = lax.rsqrt(positive_or((B * B).sum(0), 1))
        of_y, of_s = (take(v[form.n :], form.layout.homes) * weights for v in (col, row))
        rows = Rows(of_s * lower, of_s * upper, penalty / of_y)
        y = form.multipliers(x[form.n :]) / weights
        side = jnp.where(y > 0, upper < jnp.inf, -1.0 * ((y < 0) & (lower > -jnp.inf)))
        # A large penalty is found anew, by moves that leave its rounding out of x.
        beyond = jnp.where(rows.penalty * tolerances.noise(y) < 1, 2, 0)
        regime = side * jnp.where(jnp.abs(y) >= (1 - tolerances.noise(y)) * rows.penalty, beyond, 1)
        regime = jnp.where(form.rows.pinned & (penalty == jnp.inf), 1, regime)
        return (B * weights, weights, rows), regime.astype(x.dtype)

    def _pivoted(self, form: Form, state: State, most: Array) -> tuple[Array, Pivoted]:
        assert isinstance(form, LiftedForm)
        (B, weights, rows), regime, n = state.data, state.basis, form.variables
        (P, A), x = form.data.kkt.map(_core), state.x[:n]
        assert P is not None
        y = form.multipliers(state.x[form.n :]) / weights
        y = jnp.where(staircase.is_active(regime), y, staircase.level(regime, rows.penalty))

        # The slacks at the x that is optimal for the present y.
        F = form.data.cost_scale * (P @ x) + form.data.offset[:n] + A.T @ (weights * y)
        if form.layout.soft:
            F = beyond_rounding(F, A, weights * y)
        gradient = whitened(form, F)
        value = weights * (A @ x) - matmul(gradient, B)
        nearer = jnp.minimum(jnp.abs(rows.upper), jnp.abs(rows.lower))
        terms = jnp.where(nearer < jnp.inf, nearer, 0) + norm(gradient) + jnp.abs(value)
        slacks = rows.upper - value, value - rows.lower
        start = staircase.Stairs(y, *slacks, rows.penalty, form.rows.pinned, terms)

        y, found = staircase.pivoted(lambda: matmul(B.T, B), start, regime, most)
        x -= whitened(form, gradient + matmul(B, found.change), transpose=True)
        col = form.equilibration.col
        x = jnp.where(form.definite, col[:n] * x, jnp.nan)
        y = weights * y * take(col[form.n :], form.layout.homes)
        return form.into(form.lifted(x, y, jnp.abs(found.basis) == 2)), found


def _core(matrix: PyTree) -> Dense:
    return matrix.core
