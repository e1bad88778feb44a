"""Problems given by a function."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from socjax._complementarity.forms.function import FunctionForm, GeneralForm
from socjax._cones.cones import Cones
from socjax._core import inputs
from socjax._core.form import Form
from socjax._core.problem import FunctionProblem, Signature
from socjax._jax.pytrees import STATIC, register
from socjax._linalg import choice
from socjax._types import Function, PyTree


@register
@dataclass(frozen=True, eq=False)
class SOCCP(FunctionProblem):
    """Find x ∈ K with y = fn(x, args) ∈ K* and x·y = 0.

    x and y have `cones.size` entries. K* is K, except that y = 0 for free entries. Derivatives
    reach the pytree `args` and whatever `fn` captures. It is traced on each call, and compiled
    again only if its program has changed.

    `sparsity` is the pattern of fn's Jacobian: "auto" to find it and use it where that pays, None
    for none, or a SciPy sparse matrix or a Boolean matrix.

    ```python
    cubic = sj.SOCCP(lambda x, a: x**3 - a, sj.Cones(nonneg=2), np.array([8.0, -1]))
    assert np.allclose(sj.solve(cubic).x, [2, 0], atol=1e-4)
    ```
    """

    fn: Function
    cones: Cones = field(metadata=STATIC)
    args: PyTree = None
    sparsity: PyTree = field(default="auto", kw_only=True, metadata=STATIC)

    _functions: ClassVar = ("fn",)
    _takes_pattern: ClassVar = True

    def _signatures(self, dtype: np.dtype) -> dict[str, Signature]:
        n = inputs.cones(self.cones, program=False).size
        return {"fn": ((n,), (n,))}

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        solver = choice.for_function(linear_solver, self.cones._product, self.sparsity)
        return FunctionForm(cones=self.cones, dtype=dtype, linear_solver=solver, fn=self.fn)


@register
@dataclass(frozen=True, eq=False)
class GeneralSOCCP(FunctionProblem):
    """Find x ∈ K and y ∈ K* with x·y = 0 and fn(x, y, args) = 0.

    `fn` returns `cones.size` values. Unconstrained unknowns ζ are the free entries of x; the
    matching entries of y are 0.
    """

    fn: Function
    cones: Cones = field(metadata=STATIC)
    args: PyTree = None
    sparsity: PyTree = field(default="auto", kw_only=True, metadata=STATIC)

    _functions: ClassVar = ("fn",)

    def _signatures(self, dtype: np.dtype) -> dict[str, Signature]:
        n = inputs.cones(self.cones, program=False).size
        return {"fn": ((n, n), (n,))}

    def _order(self, signatures: dict[str, Signature]) -> int:
        return 2 * self.cones.size - self.cones.free

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        cones, free = replace(self.cones, free=self.cones.size), self.cones.free
        solver = choice.for_function(linear_solver, cones._product, self.sparsity)
        return GeneralForm(cones=cones, dtype=dtype, linear_solver=solver, fn=self.fn, free=free)
