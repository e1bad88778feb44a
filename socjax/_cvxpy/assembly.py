"""From the values of parameters to a `ConeProgram`, in JAX."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from socjax._cvxpy.target import prefers_dense
from socjax._cvxpy.terms import CONSTANT, AffineMap, Template, Terms
from socjax._linalg.operators import Sparse
from socjax._problems.program import ConeProgram

Builder = Callable[[Sequence[Array], np.dtype], Any]


def assembler(template: Template, sizes: list[int]) -> Builder:
    """The function that builds a program from flat parameters of these sizes."""
    objective, G, cones, n = template
    m = cones.size
    P, c = objective[objective.col != CONSTANT], objective[objective.col == CONSTANT]
    A, b = G[G.col != CONSTANT], G[G.col == CONSTANT]
    dense = prefers_dense(n + m, *(len(np.unique(M.row * n + M.col)) for M in (P, A)))

    def matrix(terms: Terms, shape: tuple[int, int]) -> Builder:
        flat = terms.row * n + terms.col
        if dense:
            return AffineMap(terms, flat, shape, sizes)
        stored, target = np.unique(flat, return_inverse=True)
        data = AffineMap(terms, target, stored.shape, sizes)
        indices: Any = np.array(np.divmod(stored, n), np.int32)
        rows, cols = indices
        return lambda values, dtype: Sparse(data(values, dtype), rows, cols, shape)

    builders: dict[str, Builder] = {
        "P": matrix(P, (n, n)) if len(P.row) else lambda values, dtype: None,
        "c": AffineMap(c, c.row, (n,), sizes),
        "A": matrix(replace(A, weight=-A.weight), (m, n)),
        "b": AffineMap(b, b.row, (m,), sizes),
    }
    return lambda values, dtype: ConeProgram(
        **{name: build(values, dtype) for name, build in builders.items()}, cones=cones
    )
