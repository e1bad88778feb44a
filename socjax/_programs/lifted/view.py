"""A lifted program with linear rows, seen without its slacks and copies."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cone import Mismatch
from socjax._cones.product import Product
from socjax._core.residual import Residual, Scales, floor_of
from socjax._core.view import Equilibration, View
from socjax._jax.pytrees import register
from socjax._programs import accuracy
from socjax._programs.equilibration import Equilibrated, Sizing
from socjax._programs.kkt import Scaled
from socjax._programs.lifted import penalties
from socjax._programs.lifted.form import LiftedForm
from socjax._programs.lifted.layout import Rows


@register
@dataclass(frozen=True, eq=False)
class GivenRows(View):
    """The unknowns are z = (x, y) with one multiplier a row, and F = (Px + c + Aᵀy, −Ax).

    The units and the residual are the lifted form's, from vectors that are several times shorter.
    """

    whole: LiftedForm
    units: Equilibration  # of the lifted unknowns, for later stages and the derivative
    factors: Equilibration  # of z
    data: Scaled
    rows: Rows

    @classmethod
    def of(cls, form: LiftedForm) -> "GivenRows":
        (lower, upper, penalty), pinned = form.rows, form.rows.pinned
        c, m = form.given_c, len(upper)
        matrices = Equilibrated.of(form.given_stored, Product.of(0, m, ()))
        # Both bounds have a say in the sizes of x and y, so for those each row counts twice.
        sides = jnp.where(pinned, -jnp.abs(upper), upper), jnp.where(pinned, jnp.inf, -lower)
        twice = matrices._replace(factors=jnp.r_[matrices.factors, matrices.factors[len(c) :]])
        units, cost_scale = twice.units(Product.of(0, 2 * m, ()), jnp.r_[c, *sides], Sizing())
        factors = Equilibration(col := units.col[:-m], row := units.row[:-m])
        rows = Rows(row[-m:] * lower, row[-m:] * upper, penalty / col[-m:])
        data = Scaled(matrices.kkt, jnp.pad(row[:-m] * c, (0, m)), cost_scale)
        return cls(form, form.lifted_units(factors), factors, data, rows)

    def into(self, x: Array) -> Array:
        return self.whole.unlifted(x) / self.factors.col

    def back(self, x: Array) -> Array:
        n, z = self.whole.variables, x * self.factors.col
        return self.whole.lifted(z[:n], z[n:], saturated=jnp.abs(x[n:]) >= self.rows.penalty)

    def __call__(self, x: Array) -> Array:
        return self.data.linear(x, self.data.kkt.products(x)) + self.data.offset

    def residual(self, x: Array) -> Residual:
        """A row's error is y − prox(y + Ax) = clip(clip(y, l − Ax, u − Ax), y − p, y + p)."""
        data, (lower, upper, penalty), n = self.data, self.rows, self.whole.variables
        products, y = data.kkt.products(x), x[n:]
        F, size = data.linear(x, products) + data.offset, accuracy.size_from_cost(data, products.Px)

        below, above = lower - products.Ax, upper - products.Ax
        if_hard = error = jnp.clip(y, below, above)
        active = (if_hard != y) | self.whole.rows.pinned
        if self.whole.layout.soft:
            error = jnp.clip(if_hard, y - penalty, y + penalty)
            active &= error == if_hard
            violated = (error != if_hard) & (jnp.abs(if_hard) > tolerances.kink(x))
            size = jnp.maximum(size, penalties.size_from_violated(y, jnp.where(violated, y, 0)))

        natural, none = jnp.r_[F[:n], error], jnp.zeros_like(x)
        found = Mismatch(jnp.abs(natural), jnp.r_[jnp.ones(n, bool), active], none, none)
        scales = self._scales(jnp.where(y >= above, upper, lower))
        slack = jnp.pad(jnp.minimum(above, -below), (n, 0))
        scales = accuracy.in_units_of_multipliers(scales, found, slack, self.factors.col)
        return accuracy.scored(scales, found, accuracy.terms(data, x), size, natural, F)

    def _scales(self, bound: Array) -> Scales:
        """Each row is measured against this one of its bounds, but all its data sets the floor."""
        n, unit = self.whole.variables, jnp.minimum(self.factors.row, 1)
        c, entries = self.data.offset[:n], self.rows if self.whole.layout.soft else self.rows[:2]
        floor = floor_of(jnp.abs(jnp.r_[c, *entries]), jnp.r_[unit[:n], *[unit[n:]] * len(entries)])
        return Scales(jnp.abs(jnp.r_[c, bound]), unit, floor)
