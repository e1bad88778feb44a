"""Problems given by a function, whose Jacobian comes from autodiff."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._complementarity.forms.sizes import (
    Sizes,
    balanced,
    derivative_sizes,
    jacobian_sizes,
    residual_sizes,
    typical_units,
    working_sizes,
)
from socjax._cones.balancing import UNBALANCED, Automorphism
from socjax._control import branch, in_turn, row
from socjax._core.form import Fields, Form, Start, given, given_or
from socjax._core.residual import Residual, with_rounding
from socjax._core.view import Equilibration
from socjax._jax.opaque import opaque_call
from socjax._jax.pytrees import STATIC, register
from socjax._jax.tracing import linearize
from socjax._linalg.krylov import GMRES
from socjax._linalg.operators import Implicit
from socjax._linalg.system import Jacobian
from socjax._numerics import all_finite, largest
from socjax._types import Flag, Scalar


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionForm(Form):
    fn: Callable[..., Array]

    finite_everywhere = False

    def evaluate(self, x: Array) -> Array:
        return self.fn(x)

    def differentiated(self, x: Array) -> Array:
        """The function whose Jacobian is factored."""
        return self.evaluate(x)

    def jacobian(self, x: Array, width: Scalar = 0.0) -> tuple[Array, Jacobian]:
        y, product = linearize(self, x)
        return y, Jacobian(Implicit(product, x), self.linear_solver)

    def _sizes(self, x: Array, method: Callable[..., Sizes]) -> Sizes:
        return method(self.product, self.evaluate, x)

    def _residual_sizes(self, x: Array, method: Callable[..., Sizes]) -> Sizes:
        return self._sizes(x, method)

    def _balancing(self, x: Array) -> Automorphism | None:
        if not self.product.needs_balance.any():
            return None
        T = Automorphism.at(self.product, x, self.evaluate(x), jnp.ones_like(x))
        return T.only((T.spread > UNBALANCED) & (T.spread < jnp.inf))

    def no_units(self, smoothing: Array | None) -> Equilibration:
        units, cones = super().no_units(smoothing), self.product
        T = Automorphism.identity(cones, self.dtype) if cones.needs_balance.any() else None
        return units._replace(balancing=T)

    def _units_near(self, x: Array, method: Callable[..., Sizes] = working_sizes) -> Equilibration:
        T, solver = self._balancing(x), self.linear_solver
        if isinstance(solver, GMRES):
            method = working_sizes
        elif method is not working_sizes:
            method = partial(method, solver.explicit)
        sizes = self._sizes(x, balanced(method, T))
        return Equilibration(sizes.x, 1 / sizes.y, T)

    def equilibrated(self, x: Array, smoothing: Array | None, last: Equilibration) -> Self:
        return self.using(self._units_near(x), smoothing)

    def surveyed(self, x: Array, smoothing: Array | None, wanted: Flag) -> Self:
        near = partial(self._units_near, x)
        return self.using(branch(wanted, partial(near, jacobian_sizes), near), smoothing)

    def differentiable(self, x: Array, units: Equilibration, smoothing: Array | None) -> Fields:
        """F's slopes at the solution may be quite other than where the last stage began."""
        near = partial(type(self)._units_near, method=derivative_sizes)
        units = opaque_call(near, lax.stop_gradient(self), x, chunking=self.chunking)
        return super().differentiable(x, units, smoothing)

    def residual(self, x: Array) -> Residual:
        """The natural residual, with each cone's x and F divided by their own sizes there."""
        assert self.units is not None
        x = self.back(x)
        T = self._balancing(x)
        sizes = self._residual_sizes(x, balanced(residual_sizes, T))
        # A reciprocal that underflows would make any F zero.
        scale = jnp.maximum(1 / sizes.y, jnp.finfo(self.dtype).tiny)
        local = self.using(Equilibration(sizes.x, scale), self.smoothing)
        natural = local.natural((T.into(x) if T else x) / sizes.x, local.bounded(sizes.value))
        errors = with_rounding(jnp.abs(natural), jnp.maximum(jnp.abs(natural) - sizes.rounding, 0))
        residual = Residual.of(largest(errors), largest(errors), natural, errors, x, sizes.value)
        # Above 1 the residual grows with x, even on the way to a distant constraint. In the units
        # that the method began in, the error falls on that way.
        anchored = errors * (sizes.y * self.units.row) * self.units.col
        anchored = jnp.minimum(1 + largest(jnp.where(errors > 1, anchored, 0)), residual.relative)
        hemmed_in = self._is_hemmed_in(x)
        # On the way to a small or multiple root, the sizes shrink with the error.
        score = largest(errors * jnp.sqrt(jnp.where(errors > 1, 1, sizes.strictness)))
        score = jnp.where(hemmed_in & (score > 1), anchored, score)
        return residual._replace(score=jnp.where(residual.relative < jnp.inf, score, jnp.inf))

    def _is_hemmed_in(self, x: Array) -> Array:
        """Whether a constraint lies ahead if x keeps growing, so that it cannot run away."""
        return jnp.bool_(False)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        x, y = (given(name, v, self.cones.size) for name, v in init._asdict().items())
        return self._defined_start() if x is None else x, y

    @property
    def centre(self) -> Array:
        return self.product.identity(jnp.zeros(self.cones.size, self.dtype))

    def _defined_start(self) -> Array:
        """The cones' centre, or if F is undefined there, as log(0) is, a point near it."""
        free, centre = self.cones.free, self.centre
        if free:
            values = np.array([0, 1, 0.5 / free, -1], self.dtype)
            points = self.product.where_free(values[:, None], centre)
        else:
            values = np.array([1, 0.5 / max(len(centre), 1)], self.dtype)
            points = values[:, None] * centre
        defined = in_turn(lambda x: all_finite(self.evaluate(x)), jnp.bool_(True), points)
        return row(points, defined.argmax())


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class GeneralForm(FunctionForm):
    """The unknowns are (ζ, y, x): y joins the free variables, and F = (fn, y)."""

    free: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.cones.free

    def evaluate(self, x: Array) -> Array:
        x, y = self.outputs(x).values()
        return jnp.concatenate([self.fn(x, y), y[self.free :]])

    def _residual_sizes(self, x: Array, method: Callable[..., Sizes]) -> Sizes:
        units = typical_units(self.evaluate, x, slice(self.free, self.size), self.size)
        return method(self.product, self.evaluate, x, units)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        default = self.centre[self.size - self.free :]
        x, y = (given_or(name, v, default) for name, v in init._asdict().items())
        return jnp.concatenate([x[: self.free], y[self.free :], x[self.free :]]), None

    def outputs(self, x: Array) -> Fields:
        free, duals, primals = jnp.split(x, [self.free, self.size])
        return {"x": jnp.concatenate([free, primals]), "y": jnp.pad(duals, (self.free, 0))}
