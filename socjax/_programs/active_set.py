"""The dual active-set method for strictly convex quadratic programs with linear constraints.

With P = L·Lᵀ and B = L⁻¹·Aᵀ, the x that is optimal for multipliers y leaves the slack BᵀB·y + w.
So y solves a linear complementarity problem, and each pivot on it adds or drops one constraint.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._complementarity.pivoting import Pivoting, State
from socjax._core.view import Equilibration, View
from socjax._linalg import tableau
from socjax._linalg.cholesky import Cholesky
from socjax._linalg.tableau import Basis, Pivoted
from socjax._numerics import matmul, norm, positive_or
from socjax._programs.form import ProgramForm
from socjax._types import PyTree


@dataclass(frozen=True)
class ActiveSet(Pivoting):
    _structured = True

    def _prepared(self, form: View, x: Array) -> tuple[PyTree, PyTree]:
        assert isinstance(form, ProgramForm)
        B = whitened(form.cholesky, form.equilibration, form.data.kkt.A.to_dense().T)
        weights = lax.rsqrt(positive_or((B * B).sum(0), 1))
        guessed = (x[form.n :] > 0) & is_near(form.data.offset[form.n :])
        return (B * weights, weights), Basis.guess(form.constraints.is_equality | guessed)

    def _pivoted(self, form: View, state: State, most: Array) -> tuple[Array, Pivoted]:
        assert isinstance(form, ProgramForm)
        (B, weights), z, n, free = state.data, state.x, form.n, form.constraints.is_equality
        L, units = form.cholesky, form.equilibration

        # The slack at the x that is optimal for the present y, and the size of its terms.
        F, y = form(z), z[n:] / weights
        gradient = whitened(L, units, F[:n])
        s = weights * F[n:] + matmul(gradient, B)
        terms = jnp.abs(weights * form.data.offset[n:]) + norm(gradient)

        found = tableau.pivoted(lambda: matmul(B.T, B), y, s, state.basis, terms, most, free)
        dx = whitened(L, units, gradient + matmul(B, found.change), transpose=True)
        return jnp.concatenate(
            [jnp.where(form.definite, z[:n] - dx, jnp.nan), weights * (y + found.change)]
        ), found


def is_near(bound: Array) -> Array:
    """Whether an upper bound may start active. A trip to a far one would cost x its digits."""
    return bound * tolerances.noise(bound) < 1


def whitened(L: Cholesky | None, units: Equilibration, v: Array, transpose: bool = False) -> Array:
    """L⁻¹·v or L⁻ᵀ·v. A change of units only scales the rows of L."""
    assert L is not None
    scale = lax.rsqrt(units.col[: len(v)] * units.row[: len(v)])
    return scale * L.backward(v) if transpose else L.forward((v.T * scale).T)
