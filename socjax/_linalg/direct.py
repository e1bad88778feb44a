"""Sparse factorisations for one pattern: inside XLA if they can be planned, or else on the host."""

from collections.abc import Iterable
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._indexing import Segments
from socjax._jax.chunks import SERIAL, Chunking
from socjax._linalg import callbacks
from socjax._linalg.ldl import LDL
from socjax._linalg.operators import Patterned, Triplets
from socjax._linalg.ordering import Elimination, eliminate
from socjax._linalg.pattern import Pattern

# Planning takes Python about 10 µs a multiply-add, and the plan is part of the compiled program.
MOST_PLANNED_ENTRIES, MOST_PLANNED_WORK = 40_000, 150_000


class Direct:
    """For values at these positions, which may repeat and then add up. Each unknown has one on
    the diagonal. In a `symmetric` matrix, the others stand for their mirror images too.

    Unknowns are eliminated by their `ranks`, and `hollow` and `patient` are as for `eliminate`.
    """

    def __init__(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        ranks: np.ndarray,
        hollow: Iterable[int],
        symmetric: bool,
        patient: bool = False,
    ):
        if symmetric:
            rows, cols = np.minimum(rows, cols), np.maximum(rows, cols)
        self.size, self.symmetric = len(ranks), symmetric
        self.pattern = Pattern(rows, cols, (self.size,) * 2)
        self.elimination: Elimination | None = None
        if len(self.pattern.merged[0]) <= MOST_PLANNED_ENTRIES * (2 - symmetric):
            self.elimination = eliminate(
                self.size, rows, cols, ranks, MOST_PLANNED_WORK, hollow, patient
            )

    @property
    def entries(self) -> int:
        work = self.elimination.work * (2 - self.symmetric) if self.elimination else 0
        return work + 4 * len(self.pattern) + 100 * self.size

    @property
    def chunking(self) -> Chunking:
        """One problem's vectors are long enough for a CPU, and steps vary too much for lanes."""
        return Chunking.of(self.entries, vectorised=False) if self.elimination else SERIAL

    @cached_property
    def _plan(self) -> tuple[LDL, Segments, int]:
        """Also which values add up to each entry, and how many of those are off the diagonal."""
        assert self.elimination is not None
        rows, cols, size = self.pattern.rows, self.pattern.cols, self.size
        keys = np.where(rows == cols, size, rows).astype(np.int64) * size + cols
        distinct, owner = np.unique(keys, return_inverse=True)
        others = np.divmod(distinct[:-size], size)
        plan = LDL(*others, np.ones(size, int), size, self.elimination, self.symmetric)
        return plan, Segments(owner, len(distinct)), len(distinct) - size

    def factor(self, values: Array) -> Array:
        """The factors, with no pivoting. The host keeps its own, and knows them by the values."""
        if self.elimination is None:
            return values
        plan, repeats, count = self._plan
        sums = repeats.reduce(jnp.add, repeats.arrange(values))
        return plan.factor(sums[:count], sums[count:], "keep")

    def solve(self, factors: Array, rhs: Array, transpose: bool = False) -> Array:
        """A short right-hand side is padded with zeros, and the solution cut to its length."""
        padded = jnp.pad(rhs, (0, self.size - len(rhs)))
        if self.elimination is not None:
            return self._plan[0].solve(factors, padded, transpose)[: len(rhs)]
        if self.symmetric:
            return callbacks.solve_quasidefinite(self.matrix(factors), padded)[: len(rhs)]
        return callbacks.solve(self.matrix(factors), padded, None, transpose)[: len(rhs)]

    def positives(self, factors: Array) -> Array:
        """How many eigenvalues of a symmetric matrix are positive; NaN if it has no factors."""
        if self.elimination is None:
            return callbacks.positives(self.matrix(factors))
        return self._plan[0].positives(factors)

    def matrix(self, values: Array) -> Triplets:
        return Triplets.of(Patterned(values, self.pattern))
