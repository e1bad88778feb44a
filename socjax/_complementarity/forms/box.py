"""Mixed complementarity problems, with a multiplier for each bound."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from socjax._complementarity.forms.function import FunctionForm
from socjax._complementarity.forms.sizes import Sizes
from socjax._cones.orthant import Diagonal
from socjax._cones.product import BlockDiagonal, Product
from socjax._cones.smoothing import Weights
from socjax._core.form import Fields, Start, given
from socjax._jax.pytrees import register
from socjax._jax.tracing import linearize
from socjax._linalg.operators import Implicit
from socjax._linalg.solver import Solve
from socjax._linalg.system import Jacobian, each_column
from socjax._numerics import all_finite, epsilon
from socjax._types import Scalar


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class BoxForm(FunctionForm):
    """The unknowns are x and the bounds' multipliers (α, β); F = (fn − α + β, x − l, u − x).

    A missing bound has the constant 1 for its row, and a fixed variable has x − l for fn.
    """

    lower: Array
    upper: Array

    has_multipliers = True

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def sides(self) -> Array:
        """1 for each lower bound and −1 for each upper one; 0 where there is none."""
        finite = jnp.isfinite(jnp.stack([self.lower, self.upper]))
        bounded = finite & (self.lower != self.upper)[None]
        return jnp.where(bounded, jnp.array([[1], [-1]], self.dtype), 0)

    def admissible(self) -> Array:
        return ((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)).all()

    def differentiated(self, x: Array) -> Array:
        return jnp.where(self.lower == self.upper, x - (self.lower + self.upper) / 2, self.fn(x))

    def evaluate(self, x: Array) -> Array:
        return self._completed(x, self.differentiated(x[: self.n]))

    def _completed(self, x: Array, inner: Array) -> Array:
        x, multipliers, sides = x[: self.n], x[self.n :].reshape(2, self.n), self.sides
        bounds = jnp.where(sides != 0, jnp.stack([self.lower, self.upper]), 0)
        room = jnp.where(sides != 0, sides * (x[None] - bounds), 1)
        return jnp.append(inner - (sides * multipliers).sum(0), room)

    def _sizes(self, x: Array, method: Callable[..., Sizes]) -> Sizes:
        """The multipliers take the units of fn, so that their coefficients stay ±1."""
        own = method(Product.of(self.n, 0, ()), self.differentiated, x[: self.n])
        return Sizes(
            jnp.concatenate([own.x, own.y, own.y]),
            jnp.concatenate([own.y, own.x, own.x]),
            self._completed(x, own.value),
            jnp.pad(own.rounding, (0, 2 * self.n), constant_values=2 * epsilon(x)),
            jnp.tile(own.strictness, 3),
        )

    def jacobian(self, x: Array, width: Scalar = 0.0) -> tuple[Array, Jacobian]:
        x, ones = self.back(x), jnp.ones_like(x)
        inner, product = linearize(self.differentiated, x[: self.n])
        row, col = self.scale(ones)[: self.n], self.back(ones)[: self.n]
        matrix = Implicit(product, inner).scaled(row, col)
        jacobian = _BoxJacobian(matrix, self.linear_solver, self.sides, jnp.ones((), x.dtype))
        return self.bounded(self._completed(x, inner)), jacobian

    def start(self, init: Start) -> tuple[Array, Array | None]:
        lower, upper = self.lower, self.upper
        margin = jnp.minimum((upper - lower) / 2, 1)
        zero, one = (jnp.clip(value, lower + margin, upper - margin) for value in (0, 1))
        x = given("x", init.x, self.n)
        if x is None:
            x = jnp.where(all_finite(self.fn(zero)), zero, one)
        return jnp.append(x, jnp.maximum(self.sides * self.differentiated(x), 0)), None

    def outputs(self, x: Array) -> Fields:
        return {"x": x[: self.n], "y": self.fn(x[: self.n])}


@dataclass(frozen=True)
class _BoxJacobian(Jacobian):
    """The Jacobian [[J, −Sᵀ], [S, 0]], with the multipliers eliminated before J is factored."""

    sides: Array
    gain: Array

    def __matmul__(self, v: Array) -> Array:
        dx, multipliers = self._split(v)
        pull = (self.sides * multipliers).sum(0)
        return self.gain * jnp.append(self.matrix @ dx - pull, self.sides * dx)

    def times(self, gain: Array) -> Jacobian:
        return replace(self, gain=self.gain * gain)

    def _split(self, v: Array) -> tuple[Array, Array]:
        return v[: self.sides.shape[1]], v[self.sides.shape[1] :].reshape(self.sides.shape)

    def factor(
        self, weights: Weights, shift: Scalar, accuracy: Scalar, exact: bool = False
    ) -> Solve:
        ones = jnp.ones(3 * self.sides.shape[1], self.sides.dtype)
        on_x, on_y = (self._split(weight(ones))[1] for weight in weights[:2])
        pivot = jnp.maximum(on_x + shift * on_y, epsilon(ones) ** 2)
        sides = self.gain * self.sides
        stiffness = (sides**2 * on_y / pivot).sum(0)
        total = 1 + stiffness
        H = BlockDiagonal(Product.of(0, len(stiffness), ()), [Diagonal(stiffness)])
        inner = Jacobian(self.matrix, self.solver).times(self.gain)
        solve_inner = inner.factor(Weights.of(H), shift, accuracy, exact)

        def solve(rhs: Array, transpose: bool = False) -> Array:
            top, rest = self._split(rhs)
            # The system is [[J + shift, −upperᵀ], [lower, pivot]].
            upper, lower = (-on_y * sides, -sides) if transpose else (sides, on_y * sides)
            wanted = top + (upper * rest / pivot).sum(0)
            dx = solve_inner(wanted, True) / total if transpose else solve_inner(wanted / total)
            multipliers = (rest - lower * dx) / pivot
            # At an active bound that division magnifies any error in dx, which the first block
            # row then reveals.
            image = inner.transposed(dx) if transpose else inner @ dx
            excess = image + shift * dx - (upper * multipliers).sum(0) - top
            return jnp.append(dx, multipliers + lower / pivot * (excess / total))

        return solve

    def solve(self, weights: Weights, shift: Scalar, accuracy: Scalar, rhs: Array) -> Array:
        return each_column(self.factor(weights, shift, accuracy), rhs)
