"""Mixed complementarity problems with box bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.cones import Cones
from socjax._cones.spectral import Frame, Weights
from socjax._linalg.operators import Implicit
from socjax._linalg.system import System
from socjax._numerics import Scalar, all_finite, epsilon
from socjax._problems import inputs
from socjax._problems.form import Form, Problem, Scaling, Start
from socjax._problems.nonlinear import FunctionForm, slopes
from socjax._pytrees import register


@register
@dataclass(frozen=True, eq=False)
class MCP(Problem):
    """Find x = clip(x − y, lower, upper) with y = fn(x, args).

    So yᵢ ≥ 0 where xᵢ is at its lower bound, yᵢ ≤ 0 at its upper bound, and yᵢ = 0 between.
    Bounds may be infinite or equal, and one of them may be a single number.
    """

    fn: Callable[..., Any]
    lower: Any
    upper: Any
    args: Any = None

    _ranks: ClassVar = {"lower": 1, "upper": 1}
    _functions: ClassVar = ("fn",)

    def _checked(self, dtype: np.dtype) -> Self:
        lower = inputs.array("lower", self.lower, dtype, (-1,), ())
        shapes = [lower.shape, ()] if lower.ndim else [(-1,)]
        upper = inputs.array("upper", self.upper, dtype, *shapes, why="given that of lower")
        lower, upper = jnp.broadcast_arrays(lower, upper)
        fn = inputs.function("fn", self.fn, self.args, dtype, lower.shape, lower.shape)
        return replace(self, fn=fn, lower=lower, upper=upper, args=None)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        return BoxForm(self, dtype, linear_solver)


class BoxForm(FunctionForm):
    """The unknowns are x and the bounds' multipliers (α, β); F = (fn − α + β, x − l, u − x).

    A missing bound has the constant 1 for its row, and a fixed variable has x − l for fn.
    """

    def __init__(self, problem: MCP, dtype: np.dtype, choice: str):
        lower, upper = problem.lower, problem.upper
        self.problem, self.n, self.fixed = problem, len(lower), lower == upper
        bounds = jnp.stack([lower, upper])
        bounded = jnp.isfinite(bounds) & ~self.fixed
        self.sides = jnp.where(bounded, jnp.array([[1], [-1]], dtype), 0)

        def extended(unknowns: Array) -> Array:
            x, multipliers = unknowns[: self.n], unknowns[self.n :].reshape(2, self.n)
            room = jnp.where(bounded, self.sides * (x - jnp.where(bounded, bounds, 0)), 1)
            return jnp.append(self._inner(x) - (self.sides * multipliers).sum(0), room)

        super().__init__(extended, Cones(free=self.n, nonneg=2 * self.n), dtype, choice)
        self.valid = ((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)).all()

    def _system_size(self) -> int:
        return self.n

    def _inner(self, x: Array) -> Array:
        lower, upper = self.problem.lower, self.problem.upper
        return jnp.where(self.fixed, x - (lower + upper) / 2, self.problem.fn(x))

    def _units(self, x: Array, y: Array, cautious: bool = False) -> Scaling:
        """The multipliers take the units of fn, so that their coefficients stay ±1."""
        x, ones = x[: self.n], jnp.ones(self.n, x.dtype)
        slope = slopes(Cones(free=self.n)._blocks, self._inner, x, self._inner(x), cautious)
        col, row = jnp.concatenate([ones, slope, slope]), jnp.concatenate([1 / slope, ones, ones])
        return self.scaling._replace(col=col, row=row)

    def jacobian(self, x: Array, y: Array, width: Scalar = 0.0) -> System:
        x, row = x[: self.n], self.scaling.row[: self.n]
        inner = Implicit(jax.linearize(lambda x: row * self._inner(x), x)[1], x)
        return _BoxSystem(inner, self.route, sides=self.sides, gain=jnp.ones((), x.dtype))

    def start(self, init: Start) -> tuple[Array, Array | None]:
        lower, upper = self.problem.lower, self.problem.upper
        margin = jnp.minimum((upper - lower) / 2, 1)
        zero, one = (jnp.clip(value, lower + margin, upper - margin) for value in (0, 1))
        x = self.vector("x", init.x, self.n)
        if x is None:
            x = jnp.where(all_finite(self.problem.fn(zero)), zero, one)
        return jnp.append(x, jnp.maximum(self.sides * self._inner(x), 0)), None

    def outputs(self, x: Array, y: Array) -> dict[str, Array]:
        return {"x": x[: self.n], "y": self.problem.fn(x[: self.n])}


@dataclass(frozen=True)
class _BoxSystem(System):
    """The Jacobian [[J, −Sᵀ], [S, 0]], with the multipliers eliminated before J is factored."""

    sides: Any = None
    gain: Any = None

    def __matmul__(self, v: Array) -> Array:
        dx, multipliers = self._split(v)
        pull = (self.sides * multipliers).sum(0)
        return self.gain * jnp.append(self.jacobian @ dx - pull, self.sides * dx)

    def times(self, gain: Array) -> System:
        return replace(self, gain=self.gain * gain)

    def _split(self, v: Array) -> tuple[Array, Array]:
        return v[: self.sides.shape[1]], v[self.sides.shape[1] :].reshape(self.sides.shape)

    def factor(self, weights: Weights, shift: Scalar, accuracy: Scalar) -> Callable[[Array], Array]:
        ones = jnp.ones(3 * self.sides.shape[1], self.sides.dtype)
        on_x, on_y = (self._split(weight(ones))[1] for weight in weights)
        pivot = jnp.maximum(on_x + shift * on_y, epsilon(ones) ** 2)
        sides = self.gain * self.sides
        stiffness = sides**2 * on_y / pivot
        total = 1 + stiffness.sum(0)
        frame = Frame.of(Cones(nonneg=len(total))._blocks, total)
        reduced = Weights.in_ratio(frame, jnp.tile(stiffness.sum(0), (3, 1)), 1.0)
        inner = System(self.jacobian, self.route).times(self.gain)
        solve_inner = inner.factor(reduced, shift, accuracy)

        def solve(rhs: Array) -> Array:
            top, rest = self._split(rhs)
            dx = solve_inner((top + (sides * rest / pivot).sum(0)) / total)
            multipliers = (rest - on_y * sides * dx) / pivot
            # At an active bound that division magnifies any error in dx, which the first block
            # row then reveals.
            excess = inner @ dx + shift * dx - (sides * multipliers).sum(0) - top
            return jnp.append(dx, multipliers + sides * on_y / pivot * (excess / total))

        return solve

    def solve(self, weights: Weights, shift: Scalar, accuracy: Scalar, rhs: Array) -> Array:
        return self._solve_factored(weights, shift, accuracy, rhs)
