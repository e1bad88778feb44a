"""Problems given by a function, whose Jacobian comes from autodiff."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.blocks import Blocks
from socjax._cones.cones import Cones
from socjax._linalg.operators import Implicit
from socjax._linalg.system import System, choose_route
from socjax._numerics import Scalar, all_finite, epsilon, finite_or, largest, norm, positive_or
from socjax._problems import inputs
from socjax._problems.form import Family, Form, Problem, Scaling, Start
from socjax._pytrees import register


@register
@dataclass(frozen=True, eq=False)
class SOCCP(Problem):
    """Find x ∈ K with y = fn(x, args) ∈ K* and x·y = 0.

    K* is K, except that y = 0 for free entries. Derivatives reach `args` and whatever `fn`
    captures. Each new function object is compiled anew, so pass changing data through `args`.
    """

    fn: Callable[..., Any]
    cones: Cones = field(metadata={"static": True})
    args: Any = None

    _functions: ClassVar = ("fn",)

    def _checked(self, dtype: np.dtype) -> Self:
        n = inputs.cones(self.cones, program=False).size
        fn = inputs.function("fn", self.fn, self.args, dtype, (n,), (n,))
        return replace(self, fn=fn, args=None)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        return FunctionForm(self.fn, self.cones, dtype, linear_solver)


@register
@dataclass(frozen=True, eq=False)
class GeneralSOCCP(Problem):
    """Find x ∈ K and y ∈ K* with x·y = 0 and fn(x, y, args) = 0.

    `fn` returns `cones.size` values. Unconstrained unknowns ζ are the free entries of x; the
    matching entries of y are 0.
    """

    fn: Callable[..., Any]
    cones: Cones = field(metadata={"static": True})
    args: Any = None

    _functions: ClassVar = ("fn",)

    def _checked(self, dtype: np.dtype) -> Self:
        n = inputs.cones(self.cones, program=False).size
        fn = inputs.function("fn", self.fn, self.args, dtype, (n, n), (n,))
        return replace(self, fn=fn, args=None)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        return GeneralForm(self.fn, self.cones, dtype, linear_solver)


class FunctionForm(Form):
    family: ClassVar[Family] = "function"

    def __init__(self, fn: Callable[[Array], Array], cones: Cones, dtype: np.dtype, choice: str):
        super().__init__(cones, dtype, jnp.bool_(True))
        self.fn, self.route = fn, choose_route(choice, self._system_size(), Implicit)

    def _system_size(self) -> int:
        return self.cones.size

    def _evaluate(self, x: Array) -> Array:
        return self.fn(x)

    def jacobian(self, x: Array, y: Array, width: Scalar = 0.0) -> System:
        return System(Implicit(jax.linearize(self, x)[1], x), self.route)

    def equilibrate(self, x: Array, smoothing: Array | None) -> Scaling:
        return self._units(x, self._evaluate(x))

    def refresh(self, scaling: Scaling, x: Array) -> Scaling:
        return self.equilibrate(x, None)

    def _units(self, x: Array, y: Array, cautious: bool = False) -> Scaling:
        row = 1 / self.blocks.spread(slopes(self.blocks, self._evaluate, x, y, cautious))
        return self.scaling._replace(col=jnp.ones_like(x), row=row)

    def residual(self, x: Array, y: Array) -> Array:
        """The natural residual in the units of x, with F divided by its slope at that point."""
        x, y = self.scaling.col * x, y / self.scaling.row
        local = self.using(self._units(x, y, cautious=True), self.smoothing)
        x, y = x / local.scaling.col, local.scaling.row * y
        # A large x widens the tolerance only as far as F(0) explains it, so that running away
        # never looks like convergence.
        explained = norm(local(jnp.zeros_like(x)))
        size = 1 + jnp.minimum(norm(x), jnp.where(jnp.isnan(explained), 0, explained))
        return (norm(self.natural(x, y, local.target)) + epsilon(x) / 2 * norm(x)) / size

    def start(self, init: Start) -> tuple[Array, Array | None]:
        n = self.cones.size
        x = self.vector("x", init.x, n)
        if x is None:
            x = self.defined_start(self.blocks.identity(self.dtype))
        return x, self.vector("y", init.y, n)

    def defined_start(self, x: Array) -> Array:
        """x, or x with ones for the free variables if F is undefined there, as log(0) is."""
        return jnp.where(all_finite(self._evaluate(x)), x, self.blocks.where_free(1, x))


def slopes(
    blocks: Blocks, fn: Callable[[Array], Array], x: Array, y: Array, cautious: bool
) -> Array:
    """How steep each cone's part of y = fn(x) is, by differences: fn is not differentiated.

    If `cautious`, a slope above 1 counts only as far as relative changes of x bring it out.
    Otherwise any F would look small beside its slope near a pole.
    """
    reach, step = 1 + largest(x), epsilon(x) ** 0.5
    # An irregular direction, since stencils such as the Laplacian cancel a constant or linear one.
    direction = 1 + jnp.sin(jnp.arange(len(x), dtype=x.dtype) ** 2) / 2

    def measure(probe: tuple[Array, Array]) -> Array:
        size, length = probe
        change = finite_or(jnp.abs(fn(x + length * size * direction) - y) / length, 0)
        return blocks.max(jnp.maximum(change, finite_or(jnp.abs(y), 0))) / reach

    sizes = jnp.stack([jnp.full_like(x, reach), jnp.full_like(x, reach), x])
    lengths = jnp.array([1, step, step], x.dtype)
    wide, near, *relative = jax.lax.map(measure, (sizes[: 2 + cautious], lengths[: 2 + cautious]))
    # One probe can understate a slope by chance, or where F is flat, as x³ is at 0. So cones share
    # a floor, except those that stay far below it even over a wide step.
    shared = jnp.minimum(positive_or(largest(wide), 1), 1)
    slope = jnp.maximum(near, jnp.where((wide > 0) & (wide < 1e-5 * shared), wide, shared))
    return jnp.minimum(slope, jnp.maximum(relative[0], 1)) if cautious else slope


class GeneralForm(FunctionForm):
    """The unknowns are (ζ, y, x): y joins the free variables, and F = (fn, y)."""

    def __init__(self, fn: Callable[..., Array], cones: Cones, dtype: np.dtype, choice: str):
        self.free, self.size = cones.free, cones.size

        def extended(unknowns: Array) -> Array:
            x, y = self.outputs(unknowns, unknowns).values()
            return jnp.concatenate([fn(x, y), y[self.free :]])

        super().__init__(extended, replace(cones, free=cones.size), dtype, choice)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        default = self.blocks.identity(self.dtype)[self.size - self.free :]
        x, y = (self.vector(name, v, self.size, default) for name, v in init._asdict().items())
        return jnp.concatenate([x[: self.free], y[self.free :], x[self.free :]]), None

    def outputs(self, x: Array, y: Array) -> dict[str, Array]:
        free, duals, primals = jnp.split(x, [self.free, self.size])
        return {"x": jnp.concatenate([free, primals]), "y": jnp.pad(duals, (self.free, 0))}
