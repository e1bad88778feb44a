"""The optimality conditions of nonlinear programs, variational inequalities and games."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._complementarity.forms.function import FunctionForm
from socjax._complementarity.forms.sizes import (
    Sizes,
    multiplier_units,
    slope_along,
    typical_units,
)
from socjax._cones.product import Product
from socjax._core.form import Fields, Start, given, given_or
from socjax._core.view import Equilibration
from socjax._indexing import take
from socjax._jax.pytrees import STATIC, register
from socjax._jax.tracing import linearize
from socjax._linalg.sinkhorn import row_peaks
from socjax._nonlinear.kkt import InertiaSolver, Players
from socjax._nonlinear.unknowns import Unknowns
from socjax._numerics import epsilon, finite_or, irregular_weights, largest, positive_or
from socjax._programs.kkt import KKT
from socjax._types import PyTree, Scalar

# A gradient's largest entry is brought within these bounds.
_FLATTEST, _STEEPEST = 0.1, 100


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class OptimalityForm(FunctionForm):
    """The unknowns are (x, y), and F = (field − ∇constraintᵀy, constraint).

    The field is ∇fn for a program, and otherwise fn itself.
    """

    constraint: Callable[[Array], Array]
    constraints: Product = field(metadata=STATIC)
    players: Players = field(metadata=STATIC)
    kkt_solver: InertiaSolver | None = field(metadata=STATIC)  # None if it is matrix-free
    costs: Callable[[Array], Array] | None = None
    like: Array | None = None
    unknowns: Unknowns | None = field(default=None, metadata=STATIC)
    # The cones take the constraint's entries in this order.
    order: tuple[int, ...] | None = field(default=None, metadata=STATIC)

    has_multipliers = True

    @property
    def n(self) -> int:
        return sum(self.players.sizes)

    def _sorted(self, v: Array, back: bool = False) -> Array:
        if self.order is None or self.order == tuple(range(len(v))):
            return v
        order = np.array(self.order, np.int32)
        return take(v, np.argsort(order).astype(np.int32) if back else order)

    def _field(self, x: Array) -> Array:
        if not self.players.symmetric:
            return self.fn(x)
        value, gradient = jax.value_and_grad(self.fn)(x)
        # A gradient can be finite where its function is not, as that of log is below 0.
        return jnp.where(jnp.isfinite(value), gradient, jnp.nan)

    def _slack(self, x: Array) -> Array:
        return self._sorted(self.constraint(x))

    def evaluate(self, x: Array) -> Array:
        x, dual = x[: self.n], x[self.n :]
        slack, pull_back = jax.vjp(self._slack, x)
        return jnp.concatenate([self._field(x) - pull_back(dual)[0], slack])

    def start(self, init: Start) -> tuple[Array, Array | None]:
        y = given("y", init.y, self.constraints.size)
        y = self.centre[self.n :] if y is None else self._sorted(y)
        x = self.like
        if x is None:
            x = self.centre[: self.n] if init.x is not None else self._defined_start()[: self.n]
        return jnp.concatenate([given_or("x", init.x, x), y]), None

    def outputs(self, x: Array) -> Fields:
        own, dual = x[: self.n], self._sorted(x[self.n :], back=True)
        fields = {"x": self.unknowns.tree(own) if self.unknowns else own, "y": dual}
        fields["s"] = self.constraint(own)
        if self.players.symmetric:
            fields["objective"] = self.fn(own)
        return fields if self.costs is None else fields | {"costs": self.costs(own)}

    def shown(self, x: Array) -> PyTree:
        return self.unknowns.tree(x[: self.n]) if self.unknowns else x

    # Units.

    def _units(self, x: Array) -> Array:
        return multiplier_units(self.product, self._field, self._slack, x, self.n)

    def _sizes(self, x: Array, method: Callable[..., Sizes]) -> Sizes:
        return method(self.product, self.evaluate, x, self._units(x))

    def _residual_sizes(self, x: Array, method: Callable[..., Sizes]) -> Sizes:
        typical = typical_units(self.evaluate, x, slice(self.n, None), self.n)
        units = jnp.minimum(self._units(x), typical)
        return method(self.product, self.evaluate, x, units)

    def _is_hemmed_in(self, x: Array) -> Array:
        change = jnp.pad(slope_along(self._slack, x[: self.n], x[: self.n]), (self.n, 0))
        return largest(self.nearest(-change)) > tolerances.noise(x) * largest(change)

    def gradient_units(self, z: Array) -> Equilibration:
        """Units in which the gradients at z are of moderate size. They keep W symmetric."""
        assert self.kkt_solver
        x, cones = z[: self.n], self.constraints
        c, product = linearize(lambda x: jax.vjp(self._slack, x)[0], x)
        J = self.kkt_solver.jacobian(product, x).map(lambda a: finite_or(jnp.abs(a), 0))
        g, change = jax.jvp(self._field, (x,), (irregular_weights(x),))
        cost, col = _moderating(largest(g), largest(change)), jnp.ones_like(x)
        row = _moderating(row_peaks(J, cones, col), cones.peak(c))
        balancing = self.no_units(None).balancing
        return Equilibration(jnp.r_[col, row / cost], jnp.r_[cost * col, row], balancing)

    # In those units.

    @property
    def least_mu(self) -> Scalar:
        """All cones have one smoothing, since each column's factor is a multiple of its row's."""
        least = epsilon(self.equilibration.col) ** 2
        return least if self.smoothing is None else jnp.maximum(self.target[0] ** 2, least)  # type: ignore[index]

    def values(self, x: Array) -> tuple[Array, Array, Array]:
        """The objective, or 0 if there is none; the field; and the constraint."""
        (col, row, *_), n = self.equilibration, self.n
        x = col[:n] * x
        objective = row[0] / col[0] * self.fn(x) if self.players.symmetric else 0 * row[0]
        c = self.constraints.within_reach(row[n:] * self._slack(x), tolerances.out_of_reach(x))
        return objective, row[:n] * self._field(x), c

    def derivatives(self, x: Array, y: Array, with_field: Array) -> tuple[Array, Array, KKT]:
        """The field, the Lagrangian's gradient, and the Jacobians of that and of the constraint."""
        assert self.kkt_solver
        (col, row, *_), n = self.equilibration, self.n

        def conditions(x: Array) -> tuple[Array, Array, Array]:
            x = col[:n] * x
            slack, pull_back = jax.vjp(self._slack, x)
            g = with_field * row[:n] * self._field(x)
            return g, g - col[:n] * pull_back(row[n:] * y)[0], row[n:] * slack

        (g, gradient, _), product = linearize(conditions, x)
        W = self.kkt_solver.hessian(lambda v: product(v)[1], x)
        return g, gradient, KKT(W, self.kkt_solver.jacobian(lambda v: product(v)[2], x))


def _moderating(slope: Array, other: Array) -> Array:
    """The factor for a function with this slope. One that is small by chance shows in `other`."""
    size = positive_or(finite_or(jnp.maximum(slope, other), 1), 1)
    return jnp.maximum(_FLATTEST / size, 1) * jnp.minimum(_STEEPEST / finite_or(slope, 1), 1)
