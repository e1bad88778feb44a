"""Mixed complementarity problems with box bounds."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._complementarity.forms.box import BoxForm
from socjax._cones.cones import Cones
from socjax._cones.product import Product
from socjax._core import inputs
from socjax._core.form import Form
from socjax._core.problem import FunctionProblem, Signature
from socjax._jax.pytrees import STATIC, is_numeric, register
from socjax._linalg import choice
from socjax._types import Function, Numbers, PyTree


@register
@dataclass(frozen=True, eq=False)
class MCP(FunctionProblem):
    """Find x = clip(x − y, lower, upper) with y = fn(x, args).

    So yᵢ ≥ 0 where xᵢ is at its lower bound, yᵢ ≤ 0 at its upper bound, and yᵢ = 0 between.
    x, y and the bounds have n entries, but one of the bounds may be a single number. Bounds may be
    infinite or equal. `sparsity` is as for `SOCCP`.
    """

    fn: Function
    lower: Numbers
    upper: Numbers
    args: PyTree = None
    sparsity: PyTree = field(default="auto", kw_only=True, metadata=STATIC)

    _ranks: ClassVar = {"lower": 1, "upper": 1}
    _functions: ClassVar = ("fn",)
    _takes_pattern: ClassVar = True

    def _bounds(self, dtype: np.dtype) -> list[Array]:
        lower = inputs.array("lower", self.lower, dtype, (-1,), ())
        if not lower.ndim and is_numeric(self.upper) and not np.ndim(self.upper):
            raise ValueError(
                "lower and upper are both single numbers, which leaves the size of x open; "
                "make one of them a vector, such as jnp.zeros(n)"
            )
        shapes = [lower.shape, ()] if lower.ndim else [(-1,)]
        upper = inputs.array("upper", self.upper, dtype, *shapes, why="given that of lower")
        return jnp.broadcast_arrays(lower, upper)

    def _signatures(self, dtype: np.dtype) -> dict[str, Signature]:
        shape = self._bounds(dtype)[0].shape
        return {"fn": (shape, shape)}

    def _checked(self, dtype: np.dtype) -> Self:
        lower, upper = self._bounds(dtype)
        return replace(super()._checked(dtype), lower=lower, upper=upper)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        n = len(self.lower)
        return BoxForm(
            cones=Cones(free=n, nonneg=2 * n),
            dtype=dtype,
            linear_solver=choice.for_function(linear_solver, Product.of(0, n, ()), self.sparsity),
            fn=self.fn,
            lower=self.lower,
            upper=self.upper,
        )
