"""Affine problems."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from socjax._complementarity import defaults
from socjax._complementarity.forms.affine import AffineForm
from socjax._cones.cones import Cones
from socjax._core import inputs
from socjax._core.form import Form
from socjax._core.problem import Problem
from socjax._core.stages import Method
from socjax._jax.pytrees import STATIC, register
from socjax._linalg import choice
from socjax._linalg.dense import DenseLU
from socjax._types import MatrixLike, Numbers

_MOST_PIVOTED = 64  # Beyond this size, projections and Newton's method are the faster.


@register
@dataclass(frozen=True, eq=False)
class AffineSOCCP(Problem):
    """Find x ∈ K with y = Mx + q ∈ K* and x·y = 0.

    K* is K, except that y = 0 for free entries. With n = `cones.size`, q has n entries and M is
    n × n. M is dense or sparse, and need not be symmetric. The solution has `x` and `y`.

    ```python
    lcp = sj.AffineSOCCP([[2.0, 1], [1, 2]], [-1.0, 3], sj.Cones(nonneg=2))
    assert np.allclose(sj.solve(lcp).x, [0.5, 0])
    ```
    """

    M: MatrixLike
    q: Numbers
    cones: Cones = field(metadata=STATIC)

    _ranks: ClassVar = {"M": 2, "q": 1}

    def _checked(self, dtype: np.dtype) -> Self:
        n = inputs.cones(self.cones, program=False).size
        why = f"since {self.cones} has size {n}"
        M = inputs.matrix("M", self.M, dtype, (n, n), why)
        return replace(self, M=M, q=inputs.array("q", self.q, dtype, (n,), why=why))

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        M = inputs.operator(self.M)
        solver = choice.for_system(linear_solver, self.cones.size, M)
        return AffineForm(cones=self.cones, dtype=dtype, linear_solver=solver, M=M, q=self.q)

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        method = defaults.affine(cheap_projections=not (smoothed or self.cones._other_sizes))
        small = isinstance(form.linear_solver, DenseLU) and 0 < self.cones.size <= _MOST_PIVOTED
        if smoothed or form.product.is_curved.any() or not small:
            return method
        return method._replace(shortcut=defaults.pivoting(self.cones.size, warm))
