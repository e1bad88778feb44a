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
from socjax._programs import residual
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
    units: Equilibration  # of the lifted unknowns
    own: Equilibration  # of z
    data: Scaled
    rows: Rows

    @classmethod
    def of(cls, form: LiftedForm) -> "GivenRows":
        (lower, upper, penalty), pinned = form.rows, form.rows.pinned
        c, m = form.given_c, len(upper)
        matrices = Equilibrated.of(form.given_stored, Product.of(0, m, ()))
        sides = jnp.where(pinned, -jnp.abs(upper), upper), jnp.where(pinned, jnp.inf, -lower)
        sided = matrices._replace(factors=jnp.r_[matrices.factors, matrices.factors[len(c) :]])
        units, cost_scale = sided.units(Product.of(0, 2 * m, ()), jnp.r_[c, *sides], Sizing())
        own = Equilibration(col := units.col[:-m], row := units.row[:-m])
        rows = Rows(row[-m:] * lower, row[-m:] * upper, penalty / col[-m:])
        data = Scaled(matrices.kkt, jnp.pad(row[:-m] * c, (0, m)), cost_scale)
        return cls(form, form.lifted_units(own), own, data, rows)

    def into(self, x: Array) -> Array:
        return self.whole.unlifted(x) / self.own.col

    def back(self, x: Array) -> Array:
        n, z = self.whole.variables, x * self.own.col
        return self.whole.lifted(z[:n], z[n:], saturated=jnp.abs(x[n:]) >= self.rows.penalty)

    def __call__(self, x: Array) -> Array:
        return self.data.linear(x, self.data.kkt.products(x)) + self.data.offset

    def residual(self, x: Array) -> Residual:
        data, (lower, upper, penalty), n = self.data, self.rows, self.whole.variables
        products = data.kkt.products(x)
        F, y = data.linear(x, products) + data.offset, x[n:]
        # y − prox(y + Ax) is y, held between the slacks of the bounds and then near the penalty.
        below, above = lower - products.Ax, upper - products.Ax
        hard = error = jnp.clip(y, below, above)
        pulls, size = (hard != y) | self.whole.rows.pinned, residual.least_size(data, products.Px)
        offset = jnp.abs(jnp.where(y >= above, upper, lower))
        entries = [jnp.abs(lower), jnp.abs(upper)]
        if self.whole.layout.soft:
            error = jnp.clip(hard, y - penalty, y + penalty)
            pulls &= error == hard
            violated = (error != hard) & (jnp.abs(hard) > tolerances.kink(x))
            size = jnp.maximum(size, penalties.least_size(y, jnp.where(violated, y, 0)))
            entries.append(penalty)

        natural, unit = jnp.r_[F[:n], error], jnp.minimum(self.own.row, 1)
        none, c = jnp.zeros_like(x), jnp.abs(data.offset[:n])
        found = Mismatch(jnp.abs(natural), jnp.pad(pulls, (n, 0), constant_values=True), none, none)
        floor = floor_of(jnp.r_[c, *entries], jnp.r_[unit[:n], *[unit[n:]] * len(entries)])
        slack = jnp.pad(jnp.minimum(above, -below), (n, 0))
        scales = Scales(jnp.r_[c, offset], unit, floor)
        scales = residual.in_units_of_multipliers(scales, found, slack, self.own.col)
        return residual.weighed(scales, found, residual.terms(data, x, products), size, natural, F)
