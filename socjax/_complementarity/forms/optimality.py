"""The optimality conditions of nonlinear programs and variational inequalities."""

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
from socjax._complementarity.forms.unknowns import Unknowns
from socjax._core.form import Fields, Start, given, given_or
from socjax._indexing import take
from socjax._jax.pytrees import STATIC, register
from socjax._numerics import largest
from socjax._types import PyTree


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearProgramForm(FunctionForm):
    """The unknowns are (x, y), and F = (∇fn − ∇constraintᵀy, constraint)."""

    constraint: Callable[[Array], Array]
    n: int = field(metadata=STATIC)

    has_multipliers = True

    def _field(self, x: Array) -> Array:
        value, gradient = jax.value_and_grad(self.fn)(x)
        # A gradient can be finite where its function is not, as that of log is below 0.
        return jnp.where(jnp.isfinite(value), gradient, jnp.nan)

    def _slack(self, x: Array) -> Array:
        return self.constraint(x)

    def evaluate(self, x: Array) -> Array:
        x, dual = x[: self.n], x[self.n :]
        slack, pull_back = jax.vjp(self._slack, x)
        return jnp.concatenate([self._field(x) - pull_back(dual)[0], slack])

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

    def start(self, init: Start) -> tuple[Array, Array | None]:
        default = super().start(Start())[0]
        x = given_or("x", init.x, default[: self.n])
        y = given_or("y", init.y, default[self.n :])
        return jnp.concatenate([x, y]), None

    def outputs(self, x: Array) -> Fields:
        x, dual = x[: self.n], x[self.n :]
        return {"x": x, "y": dual, "s": self._slack(x), "objective": self.fn(x)}


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class InequalityForm(NonlinearProgramForm):
    """The same with any fn for the gradient. The cones take the constraint's entries in `order`."""

    costs: Callable[[Array], Array] | None
    like: Array
    unknowns: Unknowns = field(metadata=STATIC)
    order: tuple[int, ...] = field(metadata=STATIC)

    def _sorted(self, v: Array, back: bool = False) -> Array:
        order = np.array(self.order, np.int32)
        return take(v, np.argsort(order).astype(np.int32) if back else order)

    def _field(self, x: Array) -> Array:
        return self.fn(x)

    def _slack(self, x: Array) -> Array:
        return self._sorted(self.constraint(x))

    def start(self, init: Start) -> tuple[Array, Array | None]:
        y = given("y", init.y, len(self.order))
        y = self.centre[self.n :] if y is None else self._sorted(y)
        return jnp.concatenate([given_or("x", init.x, self.like), y]), None

    def outputs(self, x: Array) -> Fields:
        own, dual = x[: self.n], self._sorted(x[self.n :], back=True)
        fields = {"x": self.unknowns.tree(own), "y": dual, "s": self.constraint(own)}
        return fields if self.costs is None else fields | {"costs": self.costs(own)}

    def shown(self, x: Array) -> PyTree:
        return self.unknowns.tree(x[: self.n])
