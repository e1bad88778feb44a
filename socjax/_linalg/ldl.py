"""LDLᵀ of sparse quasi-definite matrices that share a pattern, inside XLA."""

from collections import defaultdict

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._linalg.ordering import Elimination
from socjax._linalg.schedule import FIRST_INPUT, ONE, ZERO, Schedule, Sums, Term


class LDL:
    """The plan for one pattern: the strict triangle at (`rows`, `cols`), and the diagonal.

    `signs` are those of the pivots. Right-hand sides and solutions have only the first `visible`
    unknowns; the rest of a right-hand side is 0.
    """

    def __init__(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        signs: np.ndarray,
        visible: int,
        elimination: Elimination,
    ):
        order, below, _ = elimination
        size, rank = len(signs), {k: place for place, k in enumerate(order)}
        # The inputs are the strict triangle, the diagonal and minus its reciprocal.
        entry = {
            (i, j) if rank[i] > rank[j] else (j, i): FIRST_INPUT + place
            for place, (i, j) in enumerate(zip(rows.tolist(), cols.tolist(), strict=True))
        }
        sums, diagonal = Sums(len(rows) + 2 * size, factors=3, fixed=0), FIRST_INPUT + len(rows)
        updates: dict[tuple[int, int], list[Term]] = defaultdict(list)
        inverse = {k: diagonal + size + k for k in order}  # −1/D
        for k in order:
            if own := updates.pop((k, k), None):
                inverse[k] = sums.add(sums.alone(diagonal + k) + own, signs[k])
            later = sorted(below[k], key=rank.__getitem__)
            for i in later:
                if own := updates.pop((i, k), None):
                    entry[i, k] = sums.add(sums.alone(entry.get((i, k), ZERO)) + own)
            for place, j in enumerate(later):
                for i in later[place:]:
                    updates[i, j].append((entry[i, k], entry[j, k], inverse[k]))

        # The table of a solve holds −L and −1/D, each the product of two values.
        products = {(ZERO, ONE): ZERO, (ONE, ONE): ONE}

        def coefficient(a: int, k: int) -> int:
            return products.setdefault((a, inverse[k]), len(products))

        sweeps = Sums(visible, factors=2, fixed=1)
        value = {k: FIRST_INPUT + k if k < visible else ZERO for k in order}
        pushed: dict[int, list[Term]] = defaultdict(list)
        for k in order:
            if pushed[k]:
                value[k] = sweeps.add(sweeps.alone(value[k]) + pushed[k])
            for i in below[k] if value[k] != ZERO else ():
                pushed[i].append((coefficient(entry[i, k], k), value[k]))
        for k in reversed(order):
            terms: list[Term] = [(coefficient(entry[i, k], k), value[i]) for i in below[k]]
            value[k] = sweeps.add([(coefficient(ONE, k), value[k]), *terms])

        self._factor = Schedule(sums, list(products))
        self._solve = Schedule(sweeps, [(value[k],) for k in range(visible)])

    def factor(self, triangle: Array, diagonal: Array, repair: bool = True) -> Array:
        """The factors. Without `repair`, a pivot of the wrong sign gives NaN."""

        def finish(sums: Array, signs: Array) -> Array:
            signs = signs.astype(sums.dtype)
            pivot = repaired(sums) if repair else jnp.where(signs * sums > 0, sums, jnp.nan)
            return jnp.where(signs == 0, sums, -signs / pivot)

        return self._factor.run(jnp.concatenate([triangle, diagonal, -1 / diagonal]), finish=finish)

    def solve(self, factors: Array, rhs: Array) -> Array:
        return self._solve.run(-rhs, factors)


def repaired(pivot: Array) -> Array:
    """The size of a pivot whose sign is known.

    A pivot that cancels is rounding noise, which serves as a regularisation of just the size that
    is needed. If it cancels exactly, its unknown is left at 0.
    """
    return jnp.where(pivot == 0, jnp.finfo(pivot.dtype).max ** 0.5, jnp.abs(pivot))
