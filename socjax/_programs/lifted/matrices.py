"""A lifted program's P and A, which hold the given ones once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._indexing import Op, take
from socjax._jax.pytrees import STATIC, register
from socjax._linalg.operators import Matrix, Patterned, Triplets, assemble
from socjax._linalg.pattern import Pattern
from socjax._numerics import positive_or


@register
@dataclass(frozen=True)
class Padded:
    """[[core, 0], [0, 0]]."""

    core: Matrix
    extra: int = field(metadata=STATIC)

    @property
    def is_diagonal(self) -> bool:
        return self.core.is_diagonal

    def __matmul__(self, x: Array) -> Array:
        return jnp.pad(self.core @ x[: len(x) - self.extra], (0, self.extra))

    def diagonal(self) -> Array:
        return jnp.pad(self.core.diagonal(), (0, self.extra))

    def map(self, fn: Callable[[Array], Array]) -> "Padded":
        return replace(self, core=self.core.map(fn))

    def ready(self) -> "Padded":
        return replace(self, core=self.core.ready())

    def scaled(self, row: Array, col: Array) -> "Padded":
        n = len(row) - self.extra
        return replace(self, core=self.core.scaled(row[:n], col[:n]))

    def explicit(self) -> Patterned | Triplets:
        return assemble((self.core.shape[0] + self.extra,) * 2, (self.core, 0, 0))


@register
@dataclass(frozen=True)
class Lifted:
    """[copies·core, slacks], or its transpose. A row of `copies` has at most one entry."""

    copies: Patterned
    core: Matrix
    slacks: Patterned
    flipped: bool = field(default=False, metadata=STATIC)

    @property
    def data(self) -> Array:
        return self.core.data

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.copies.shape[0], self.core.shape[1] + self.slacks.shape[1]
        return shape[::-1] if self.flipped else shape

    @property
    def T(self) -> "Lifted":
        return replace(self, flipped=not self.flipped)

    def reduce(self, op: Op, x: Array) -> Array:
        """A maximum is right only if nothing is negative."""
        if self.flipped:
            top = self.core.T.reduce(op, self.copies.T.reduce(op, x))
            return jnp.concatenate([top, self.slacks.T.reduce(op, x)])
        x, t = jnp.split(x, [self.core.shape[1]])
        rows = self.copies.reduce(op, self.core.reduce(op, x))
        return op(rows, self.slacks.reduce(op, t)) if len(t) else rows

    def __matmul__(self, x: Array) -> Array:
        return self.reduce(jnp.add, x)

    def map(self, fn: Callable[[Array], Array]) -> "Lifted":
        """For an fn that keeps products, as `abs` does."""
        return Lifted(self.copies.map(fn), self.core.map(fn), self.slacks.map(fn), self.flipped)

    def ready(self) -> "Lifted":
        return Lifted(self.copies.ready(), self.core.ready(), self.slacks.ready(), self.flipped)

    def scaled(self, row: Array, col: Array) -> "Lifted":
        n, own = self.core.shape[1], self.copies.T.map(jnp.abs).reduce(jnp.maximum, row)
        core = self.core.scaled(own := positive_or(own, 1), col[:n])
        return Lifted(self.copies.scaled(row, 1 / own), core, self.slacks.scaled(row, col[n:]))

    def explicit(self) -> Patterned | Triplets:
        pattern, n = self.copies.pattern, self.core.shape[1]
        shape, parts = (pattern.shape[0], n), []
        # Each run of copies has a given row at most once.
        runs = np.split(np.arange(len(pattern)), np.flatnonzero(np.diff(pattern.cols) <= 0) + 1)
        for run in runs:
            place = np.full(pattern.shape[1], len(pattern), np.int32)
            place[pattern.cols[run]] = run
            parts.append((self._copied(place, shape), 0, 0))
        return assemble(self.shape, *parts, (self.slacks, 0, n))

    def _copied(self, place: np.ndarray, shape: tuple[int, int]) -> Patterned | Triplets:
        """With the entry of `copies` that is at this place for each given row, or at none."""
        rows, weights = np.append(self.copies.pattern.rows, np.int32(0)), self.copies.data
        if isinstance(core := self.core, Triplets):
            places = take(place, core.rows)
            values = core.data * take(jnp.pad(weights, (0, 1)), places)
            return Triplets(values, take(rows, places), core.cols, shape)
        core = Patterned.of(core)
        kept = np.flatnonzero(place[core.pattern.rows] < len(weights)).astype(np.int32)
        own = place[core.pattern.rows[kept]]
        pattern = Pattern(rows[own], core.pattern.cols[kept], shape)
        return Patterned(take(core.data, kept) * take(weights, own), pattern)
