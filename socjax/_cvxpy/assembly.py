"""From the values of parameters to a `ConeProgram`, in JAX."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from socjax._cvxpy.terms import CONSTANT, AffineMap, Template, Terms
from socjax._linalg.pattern import Pattern, with_pattern
from socjax._programs.problem import ConeProgram
from socjax._types import MatrixLike

Builder = Callable[[Sequence[Array], np.dtype], MatrixLike]


def assembler(template: Template, sizes: list[int]) -> Builder:
    """The function that builds a program from flat parameters of these sizes."""
    objective, G, cones, n = template
    m = cones.size
    P, c = objective[objective.col != CONSTANT], objective[objective.col == CONSTANT]
    A, b = G[G.col != CONSTANT], G[G.col == CONSTANT]

    def matrix(terms: Terms, shape: tuple[int, int]) -> Builder:
        flat = terms.row * n + terms.col
        stored, target = np.unique(flat, return_inverse=True)
        data = AffineMap(terms, target, stored.shape, sizes)
        pattern = Pattern(*np.divmod(stored, n), shape)
        return lambda values, dtype: with_pattern(pattern, data(values, dtype))

    builders: dict[str, Builder] = {
        "P": matrix(P, (n, n)) if len(P.row) else lambda values, dtype: None,
        "c": AffineMap(c, c.row, (n,), sizes),
        "A": matrix(replace(A, weight=-A.weight), (m, n)),
        "b": AffineMap(b, b.row, (m,), sizes),
    }
    return lambda values, dtype: ConeProgram(
        **{name: build(values, dtype) for name, build in builders.items()}, cones=cones
    )
