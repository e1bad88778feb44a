"""The optimality conditions of a program with two-sided or soft rows."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cones import Cones
from socjax._cones.product import Product
from socjax._core.form import Fields, Start, given_or
from socjax._core.view import Equilibration
from socjax._indexing import Segments, take
from socjax._jax.pytrees import STATIC, register
from socjax._linalg.operators import Matrix
from socjax._numerics import dot, largest, safe_sqrt
from socjax._programs.equilibration import Equilibrated, Sizing
from socjax._programs.form import ProgramForm
from socjax._programs.kkt import KKT, Scaled
from socjax._programs.lifted import penalties
from socjax._programs.lifted.layout import Layout, Rows
from socjax._programs.lifted.matrices import Lifted, Padded
from socjax._types import Flag, PyTree, Scalar


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class LiftedForm(ProgramForm):
    """The variables are (x, t), and the rows are those of `layout`."""

    layout: Layout = field(metadata=STATIC)
    given: KKT
    given_c: Array
    asked: Rows

    @property
    def rows(self) -> Rows:
        return self.asked.without_free_ones() if self.layout.soft else self.asked

    @property
    def variables(self) -> int:
        return self.n - self.layout.slacks

    @property
    def given_stored(self) -> KKT:
        """`given`, as the KKT solver keeps it. The rows must be linear."""
        P, A = self.kkt
        assert isinstance(P, Padded | None) and isinstance(A, Lifted)
        return KKT(P and P.core, A.core)

    @property
    def _hessian(self) -> Matrix | None:
        return self.given.P

    def admissible(self) -> Array:
        lower, upper, penalty = self.asked
        valid = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf) & (penalty >= 0)
        return super().admissible() & valid.all()

    # Between the given unknowns and the lifted ones.

    def lifted(self, x: Array, y: Array, saturated: Array) -> Array:
        """The z for these multipliers, of which the `saturated` ones are at their penalty."""
        layout, rows = self.layout, self.rows
        sides = (jnp.where(rows.pinned, 0, jnp.maximum(side, 0)) for side in (y, -y))
        unspent = (jnp.where(saturated & (v > 0), 0, rows.penalty - v) for v in self._sides(y))
        dual = layout.joined(jnp.where(rows.pinned, y, 0), *sides, *unspent, y, like=y)
        if not layout.soft:
            return jnp.concatenate([x, dual])
        used = layout.in_use(rows)
        before, own, after = jnp.split(dual, [layout.signs.start, layout.signs.stop])
        misses = (jnp.where(saturated, miss, 0) for miss in self._misses(self.given.A @ x, rows))
        t = jnp.where(used, layout.per_slack(*misses), 0)
        return jnp.concatenate([x, t, before, jnp.where(used, own, 1), after])

    def _sides(self, y: Array) -> list[Array]:
        return [jnp.where(self.rows.pinned, side, jnp.maximum(side, 0)) for side in (y, -y)]

    def _misses(self, Ax: Array, rows: Rows) -> tuple[Array, Array]:
        """How far each row is above its upper bound, or a cone outside; and below its lower one."""
        over = Ax - rows.upper
        if self.layout.given.soc:
            over += _tail_norms(self.layout.given, over)
        return jnp.maximum(over, 0), jnp.maximum(rows.lower - Ax, 0)

    def unlifted(self, z: Array) -> Array:
        return jnp.concatenate([z[: self.variables], self.multipliers(z[self.n :])])

    def multipliers(self, y: Array) -> Array:
        """Of the given rows."""
        return self.layout.copies(self.rows).T @ jnp.where(self._absent, 0, y)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        if init.x is None and init.y is None:
            return jnp.zeros(self.cones.size, self.dtype), None
        x = given_or("x", init.x, jnp.zeros(self.variables, self.dtype))
        y = given_or("y", init.y, jnp.zeros_like(self.asked.upper))
        return self.lifted(x, y, jnp.abs(y) >= (1 - tolerances.noise(y)) * self.rows.penalty), None

    def outputs(self, x: Array) -> Fields:
        (x, t, y), (P, A), layout = jnp.split(x, [self.variables, self.n]), self.given, self.layout
        c, prices = jnp.split(self.c, [len(x)])
        cost, Ax = dot(x, c if P is None else P @ x / 2 + c), A @ x
        fields = {"x": x, "y": self.multipliers(y)}
        fields["s"] = Ax if layout.two_sided else self.asked.upper - Ax
        if layout.soft:
            cost += dot(prices, jnp.where(layout.in_use(self.rows), t, 0))
            over, under = self._misses(Ax, self.asked)
            fields["violation"] = take(over + under, layout.penalised)
        return fields | {"objective": self.sense * cost + self.constant}

    def shown(self, x: Array) -> PyTree:
        return self.unlifted(x)

    def certificate(self, ray: Array) -> Array:
        return self.unlifted(ray)

    # Changes of units.

    def _equilibrated_matrices(self, kkt: KKT) -> Equilibrated:
        P, A = kkt
        if not isinstance(A, Lifted):
            return super()._equilibrated_matrices(kkt)
        assert isinstance(P, Padded | None)
        layout, cones = self.layout, Product.of(0, A.core.shape[0], ())
        own = Equilibrated.of(KKT(P and P.core, A.core), cones)
        col, row = jnp.split(own.factors, [self.variables])
        factors = jnp.r_[col, layout.per_slack(1 / row, 1 / row), layout.copied(row)]
        matrices: list[PyTree] = [P and replace(P, core=own.kkt.P), replace(A, core=own.kkt.A)]
        return Equilibrated(KKT(matrices[0], matrices[1].ready()), factors, own.curvature)

    def _sized(
        self, matrices: Equilibrated, offset: Array, x: Array, optimum: Flag, sizing: Sizing
    ) -> tuple[KKT, Equilibration, Array]:
        """A penalty has no say in the units unless they are `heavy`. A slack that costs more than
        1 in them is measured by its cost, unless x shows that it is in use."""
        if not self.layout.soft:
            return super()._sized(matrices, offset, x, optimum, sizing)
        slacks, used = slice(self.variables, self.n), self.layout.in_use(self.rows)
        plain = jnp.r_[offset[: slacks.start], 0 * self.c[slacks], offset[slacks.stop :]]
        kkt, (col, row, *_), cost_scale = super()._sized(matrices, plain, x, optimum, sizing)
        prices = jnp.where(optimum, row[slacks] * offset[slacks], 1)
        if (heavy := sizing.heavy) is not False:
            more = jnp.where(heavy, jnp.maximum(largest(used * prices), 1), 1)
            of_x = jnp.arange(len(x)) < self.n
            col, row = jnp.where(of_x, col, col * more), jnp.where(of_x, row / more, row)
            prices, cost_scale = prices / more, cost_scale / more
        more = self._of_slacks(jnp.where(self._violated(x, row), 1, self._by_cost(prices)))
        return (
            self._with_slacks_scaled(kkt, more),
            Equilibration(col * more, row * more),
            cost_scale,
        )

    def lifted_units(self, given: Equilibration) -> Equilibration:
        """From those of x and the given rows, while no slack is known to be in use."""
        layout, n = self.layout, self.variables
        (of_x, of_y), (of_dual, of_s) = (jnp.split(v, [n]) for v in given[:2])
        col = jnp.r_[of_x, layout.per_slack(1 / of_s, 1 / of_s), layout.copied(of_y)]
        row = jnp.r_[of_dual, layout.per_slack(1 / of_y, 1 / of_y), layout.copied(of_s)]
        if not layout.soft:
            return Equilibration(col, row)
        more = self._of_slacks(self._by_cost(row[n : self.n] * layout.prices(self.rows)))
        return Equilibration(col * more, row * more)

    def _by_cost(self, prices: Array) -> Array:
        return 1 / jnp.where(self.layout.in_use(self.rows), jnp.maximum(prices, 1), prices)

    def _posed(self, units: Equilibration, smoothing: Array | None, scaled: Scaled) -> Self:
        """Only the size of the solution bounds these units elsewhere, and penalties raise it."""
        form = super()._posed(units, smoothing, scaled)
        assert form.scales is not None
        return replace(form, scales=form.scales._replace(unit=jnp.minimum(form.scales.unit, 1)))

    def _with_slacks_scaled(self, kkt: KKT, more: Array) -> KKT:
        """The given matrices stay as they are, so that a batch still shares them."""
        if not isinstance(A := kkt.A, Lifted):
            return kkt.scaled(more, more)
        slacks = A.slacks.scaled(more[self.n :], more[self.variables : self.n]).ready()
        return kkt._replace(A=replace(A, slacks=slacks))

    def _of_slacks(self, factors: Array) -> Array:
        """All the factors, for these of the slacks. Their bounds keep their entries."""
        signs, size = self.layout.signs, self.cones.size - self.n
        parts = (factors, (self.variables, 0)), (1 / factors, (signs.start, size - signs.stop))
        return jnp.concatenate([jnp.pad(v, ends, constant_values=1) for v, ends in parts])

    def _slack_factors(self, row: Array) -> Array:
        """The factor of the row that each slack relaxes."""
        return self.layout.per_slack(*[take(row[self.n :], self.layout.homes)] * 2)

    def _violated(self, z: Array, row: Array) -> Array:
        """Whether each slack is off its bound at z, which is in the problem's own units."""
        t, prices = (v[self.variables : self.n] for v in (z, self.c))
        unspent = z[self.n :][self.layout.signs] / prices + tolerances.kink(z)
        return self.layout.in_use(self.rows) & (t * self._slack_factors(row) > unspent)

    def without_idle_slacks(self, z: Array, units: Equilibration) -> Array:
        """In the units of its cost, what rounding left in such a slack would be huge."""
        idle = ~self._violated(z, units.row)
        return jnp.where(jnp.pad(idle, (self.variables, len(z) - self.n)), 0, z)

    def differentiable(self, x: Array, units: Equilibration, smoothing: Array | None) -> Fields:
        """In the units of its cost, a slack that is in use would pass for undetermined."""
        if self.layout.soft:
            col, row, *_ = units
            entries = self._slack_factors(row) * col[self.variables : self.n]
            more = self._of_slacks(jnp.where(self._violated(x, row), 1 / entries, 1))
            units = units._replace(col=col * more, row=row * more)
        return super().differentiable(x, units, smoothing)

    # In its units.

    def denoised(self, rx: Array, z: Array) -> Array:
        """Multipliers as large as a penalty cannot take a finer change, so x would."""
        if not self.layout.soft:
            return rx
        return penalties.beyond_rounding(rx, self.data.kkt.A, z[self.n :])

    def dual_regularisation(self, usual: Array, z: Array) -> Array:
        """It holds a multiplier back, so one that a penalty has made large gets less."""
        return usual / jnp.maximum(jnp.abs(z[self.n :]), 1) if self.layout.soft else usual

    def _least_solution(self, z: Array, Px: Array) -> Scalar:
        size = super()._least_solution(z, Px)
        if not self.layout.soft:
            return size
        y = self.multipliers(z[self.n :])
        violated = self._violated(self.back(z), self.equilibration.row)
        at_penalty = violated * self.layout.per_slack(y, y)
        return jnp.maximum(size, penalties.size_from_violated(y, at_penalty))

    def _explicit(self, kkt: KKT) -> KKT:
        return kkt.map(lambda M: M.explicit() if isinstance(M, Lifted | Padded) else M)


def _tail_norms(cones: Cones, v: Array) -> Array:
    """At the first entry of each second-order cone, the norm of its others; elsewhere 0."""
    start = cones.zero + cones.nonneg
    heads = np.repeat(cones._heads, cones.soc)
    tails = np.flatnonzero(heads != start + np.arange(len(heads))).astype(np.int32)
    sums = Segments(heads[tails], len(v))
    squares = sums.reduce(jnp.add, sums.arrange(take(v, start + tails) ** 2))
    return safe_sqrt(squares)
