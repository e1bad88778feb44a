"""Sparse LU with no pivoting, for matrices that share a pattern, inside XLA."""

from collections import defaultdict

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._linalg.ordering import Elimination
from socjax._linalg.schedule import FIRST_INPUT, ONE, ZERO, Schedule, Sums, Term


class SparseLU:
    """The plan to solve one system with these positions, which may repeat and then add up."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, elimination: Elimination):
        order, below, _ = elimination
        # The right-hand side is one more column.
        size = len(order)
        positions = list(zip(rows.tolist(), cols.tolist(), strict=True))
        positions += [(i, size) for i in range(size)]
        sums = Sums(len(rows) + size + 1, factors=3, fixed=0)
        minus_one, terms = sums.first - 1, defaultdict[tuple[int, int], list[Term]](list)
        for place, position in enumerate(positions):
            terms[position] += sums.alone(FIRST_INPUT + place)

        def value(i: int, j: int) -> int:
            own = terms.pop((i, j), None)
            if not own:
                return ZERO
            return own[0][2] if len(own) == 1 and own[0][:2] == (ONE, ONE) else sums.add(own)

        inverse, upper = {}, {}  # −1/pivot, and the rows of U
        for k in order:
            inverse[k] = sums.add(terms.pop((k, k)), mark=1)
            upper[k] = {j: a for j in (*below[k], size) if (a := value(k, j)) != ZERO}
            for i in below[k]:
                if (a := value(i, k)) != ZERO:
                    for j, b in upper[k].items():
                        terms[i, j].append((a, b, inverse[k]))
        solution = {size: minus_one}
        for k in reversed(order):
            solution[k] = sums.add([(a, solution[j], inverse[k]) for j, a in upper[k].items()])
        self._schedule = Schedule(sums, [(solution[k],) for k in range(size)])

    def solve(self, values: Array, rhs: Array) -> Array:
        def finish(sums: Array, marks: Array) -> Array:
            return jnp.where(marks == 0, sums, -1 / sums)

        inputs = jnp.concatenate([values, rhs, jnp.full(1, -1, rhs.dtype)])
        return self._schedule.run(inputs, finish=finish)
