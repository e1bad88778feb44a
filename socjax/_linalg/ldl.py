"""LDLᵀ and LDU, with no pivoting, of sparse matrices that share a pattern, inside XLA."""

from collections import defaultdict
from functools import cache
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._indexing import take
from socjax._linalg.ordering import Elimination
from socjax._linalg.schedule import FIRST_INPUT, ONE, ZERO, Schedule, Sums, Term


class LDL:
    """The plan for one pattern: the entries off the diagonal at (`rows`, `cols`), and the diagonal.

    A `symmetric` matrix has only one of each pair. `signs` are those that the pivots should have.
    Right-hand sides and solutions have only the first `visible` unknowns; the rest of a right-hand
    side is 0.
    """

    def __init__(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        signs: np.ndarray,
        visible: int,
        elimination: Elimination,
        symmetric: bool = True,
    ):
        order, below, _ = elimination
        size, rank = len(signs), {k: place for place, k in enumerate(order)}

        def at(i: int, j: int) -> tuple[int, int]:
            return (j, i) if symmetric and rank[i] < rank[j] else (i, j)

        # The inputs are those entries, the diagonal and minus its reciprocal.
        pairs = zip(rows.tolist(), cols.tolist(), strict=True)
        entry = {at(i, j): FIRST_INPUT + place for place, (i, j) in enumerate(pairs)}
        sums, diagonal = Sums(len(rows) + 2 * size, factors=3, fixed=0), FIRST_INPUT + len(rows)
        updates: dict[tuple[int, int], list[Term]] = defaultdict(list)
        inverse = {k: diagonal + size + k for k in order}  # −1/D
        for k in order:
            if own := updates.pop((k, k), None):
                inverse[k] = sums.add(sums.alone(diagonal + k) + own, signs[k])
            later = sorted(below[k], key=rank.__getitem__)
            for position in [(i, k) for i in later] + [(k, j) for j in later if not symmetric]:
                if own := updates.pop(position, None):
                    entry[position] = sums.add(sums.alone(entry.get(position, ZERO)) + own)
            for place, j in enumerate(later):
                for i in later[place * symmetric :] if at(k, j) in entry else ():
                    if (i, k) in entry:
                        updates[i, j].append((entry[i, k], entry[at(k, j)], inverse[k]))

        # The table of a solve holds −L, −U and −1/D, each the product of two values.
        products = {(ZERO, ONE): ZERO, (ONE, ONE): ONE}

        def coefficient(a: int, k: int) -> int:
            return products.setdefault((a, inverse[k]), len(products))

        def coefficients(k: int, upper: bool) -> list[tuple[int, int]]:
            given = ((i, entry.get(at(k, i) if upper else (i, k))) for i in below[k])
            return [(i, coefficient(a, k)) for i, a in given if a]

        L, U = ({k: coefficients(k, upper) for k in order} for upper in (False, True))
        pivots = {k: coefficient(ONE, k) for k in order}

        @cache
        def substitution(transpose: bool) -> Schedule:
            (down, up), sweeps = (U, L) if transpose else (L, U), Sums(visible, factors=2, fixed=1)
            value = {k: FIRST_INPUT + k if k < visible else ZERO for k in order}
            pushed: dict[int, list[Term]] = defaultdict(list)
            for k in order:
                if pushed[k]:
                    value[k] = sweeps.add(sweeps.alone(value[k]) + pushed[k])
                for i, a in down[k] if value[k] != ZERO else ():
                    pushed[i].append((a, value[k]))
            for k in reversed(order):
                value[k] = sweeps.add([(pivots[k], value[k]), *((a, value[i]) for i, a in up[k])])
            return Schedule(sweeps, [(value[k],) for k in range(visible)])

        self._factor, self._substitution = Schedule(sums, list(products)), substitution
        self._pivots, self._symmetric = np.array(sorted(pivots.values()), np.int32), symmetric

    def factor(
        self, others: Array, diagonal: Array, wrong: Literal["repair", "nan", "keep"] = "repair"
    ) -> Array:
        """The factors. `wrong` says what becomes of a pivot of the wrong sign."""

        def finish(sums: Array, signs: Array) -> Array:
            signs = signs.astype(sums.dtype)
            if wrong == "keep":
                return jnp.where(signs == 0, sums, -1 / sums)
            if wrong == "repair":
                pivot = repaired(sums)
            else:
                pivot = jnp.where(signs * sums > 0, sums, jnp.nan)
            return jnp.where(signs == 0, sums, -signs / pivot)

        return self._factor.run(jnp.concatenate([others, diagonal, -1 / diagonal]), finish=finish)

    def solve(self, factors: Array, rhs: Array, transpose: bool = False) -> Array:
        return self._substitution(transpose and not self._symmetric).run(-rhs, factors)

    def positives(self, factors: Array) -> Array:
        """The number of positive pivots, or NaN if one is 0."""
        inverses = take(factors, self._pivots)
        return ((inverses < 0) + 0 * inverses).sum()


def repaired(pivot: Array) -> Array:
    """The size of a pivot whose sign is known.

    A pivot that cancels is rounding noise, which serves as a regularisation of just the size that
    is needed. If it cancels exactly, its unknown is left at 0.
    """
    return jnp.where(pivot == 0, jnp.finfo(pivot.dtype).max ** 0.5, jnp.abs(pivot))
