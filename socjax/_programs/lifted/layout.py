"""Where the rows and the slacks of a lifted program are.

A row a with bounds l and u, and with a penalty, becomes

    a·x − t⁺ + t⁻ = u  if l = u,    and otherwise    a·x − t⁺ ≤ u  and  −a·x − t⁻ ≤ −l,

with slacks t ≥ 0 that cost the penalty. Bounds are data, so all these rows exist, and values switch
them off. A soft second-order cone has a t⁺ in its first row.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cones import Cones
from socjax._indexing import take
from socjax._linalg.operators import Patterned
from socjax._linalg.pattern import Pattern


class Rows(NamedTuple):
    """One value for each given row. In a curved cone, `upper` is b."""

    lower: Array
    upper: Array
    penalty: Array

    @property
    def pinned(self) -> Array:
        """Whether the bounds are equal, to rounding."""
        width = self.upper - self.lower
        return (width <= tolerances.rounding(width) * jnp.abs(self.upper)) & (width < jnp.inf)

    def without_free_ones(self) -> "Rows":
        """A row that costs nothing to violate has no bounds."""
        free = self.penalty == 0
        lower, upper = jnp.where(free, -jnp.inf, self.lower), jnp.where(free, jnp.inf, self.upper)
        return Rows(lower, upper, jnp.where(free, jnp.inf, self.penalty))


class _Parts(NamedTuple):
    """The kinds of lifted rows, in order."""

    equal: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    over: np.ndarray  # t⁺ ≥ 0
    under: np.ndarray  # t⁻ ≥ 0
    curved: np.ndarray


@dataclass(frozen=True)
class Layout:
    given: Cones
    two_sided: bool  # Then `given` has only nonnegative rows.
    soft: bool
    hard: tuple[int, ...] = ()  # the places in `penalised` that are known to need no slack

    @cached_property
    def penalised(self) -> np.ndarray:
        """The given rows that a penalty can have."""
        return np.r_[: self.given.zero + self.given.nonneg, self.given._heads].astype(np.int32)

    @cached_property
    def _parts(self) -> _Parts:
        """The given row behind each lifted one."""
        zero, linear = self.given.zero, self.given.zero + self.given.nonneg
        rows = np.arange(self.given.size, dtype=np.int32)
        equal, lower = (rows, rows) if self.two_sided else (rows[:zero], rows[:0])
        over = np.delete(self.penalised, self.hard) if self.soft else rows[:0]
        return _Parts(equal, rows[zero:linear], lower, over, over[over < len(equal)], rows[linear:])

    @cached_property
    def sources(self) -> np.ndarray:
        return np.concatenate(self._parts)

    @cached_property
    def _places(self) -> _Parts:
        starts = np.cumsum([len(part) for part in self._parts])[:-1]
        return _Parts(*np.split(np.arange(len(self.sources), dtype=np.int32), starts))

    @cached_property
    def signs(self) -> slice:
        """The rows t ≥ 0."""
        start = len(self._parts.equal) + len(self._parts.upper) + len(self._parts.lower)
        return slice(start, start + self.slacks)

    @property
    def slacks(self) -> int:
        return len(self._parts.over) + len(self._parts.under)

    @cached_property
    def homes(self) -> np.ndarray:
        """For each given row, a row that copies it and never with a weight of 0."""
        homes, parts, places = np.empty(self.given.size, np.int32), self._parts, self._places
        homes[parts.equal] = places.equal
        homes[parts.upper], homes[parts.curved] = places.upper, places.curved
        return homes

    @cached_property
    def cones(self) -> Cones:
        zero = len(self._parts.equal)
        return replace(self.given, zero=zero, nonneg=self.signs.stop - zero)

    @cached_property
    def _copy_pattern(self) -> Pattern:
        rows = np.delete(np.arange(len(self.sources)), self.signs)
        return Pattern(rows, self.sources[rows], (len(self.sources), self.given.size))

    @cached_property
    def _relaxed(self) -> tuple[np.ndarray, np.ndarray]:
        """The given rows whose inequalities have a t⁺, and those that have a t⁻."""
        over = self._parts.over
        return over[over >= self.given.zero], over if self.two_sided else over[:0]

    @cached_property
    def _slack_pattern(self) -> Pattern:
        """t⁺ in equalities and then in its other rows; t⁻ likewise; and all t in t ≥ 0."""
        (upper, lower), equal, t = self._relaxed, self._parts.under, np.arange(self.slacks)
        over, under = np.split(t, [len(self._parts.over)])
        entries = [
            (equal, over[: len(equal)]),
            (self.homes[upper], over[len(over) - len(upper) :]),
            (equal, under),
            (self._places.lower[lower], under[: len(lower)]),
            (self.signs.start + t, t),
        ]
        rows, cols = map(np.concatenate, zip(*entries, strict=True))
        return Pattern(rows, cols, (len(self.sources), self.slacks))

    def joined(self, *values: Array | float, like: Array) -> Array:
        """The lifted vector whose parts take these values of their given rows."""
        pairs = zip(values, self._parts, strict=True)
        return jnp.concatenate([_of(jnp.broadcast_to(v, like.shape), rows) for v, rows in pairs])

    def copied(self, values: Array) -> Array:
        """For each row, the value of its given row."""
        return self.joined(*[values] * len(self._parts), like=values)

    def copies(self, rows: Rows) -> Patterned:
        weights = self.joined(rows.pinned, 1.0, -1.0, 0.0, 0.0, 1.0, like=rows.upper)
        kept = jnp.concatenate([weights[: self.signs.start], weights[self.signs.stop :]])
        return Patterned(kept.astype(rows.upper.dtype), self._copy_pattern)

    def offset(self, rows: Rows) -> Array:
        (lower, upper, _), pinned = rows, rows.pinned
        middle = jnp.where(pinned, lower / 2 + upper / 2, 0)
        sides = (jnp.where(pinned, jnp.inf, side) for side in (upper, -lower))
        return self.joined(middle, *sides, 0.0, 0.0, upper, like=upper)

    def spread(self, penalties: Array) -> Array:
        """The penalty of each given row."""
        places = np.full(self.given.size, len(penalties), np.int32)
        places[self.penalised] = np.arange(len(penalties))
        padded = jnp.pad(penalties, (0, 1), constant_values=jnp.inf)
        return penalties if len(penalties) == len(places) else take(padded, places)

    def per_slack(self, over: Array, under: Array) -> Array:
        return jnp.concatenate([_of(over, self._parts.over), _of(under, self._parts.under)])

    def in_use(self, rows: Rows) -> Array:
        """Whether each slack relaxes a row. The others only have to be 0."""
        soft = rows.penalty < jnp.inf
        return self.per_slack(soft & (rows.upper < jnp.inf), soft & (rows.lower > -jnp.inf))

    def prices(self, rows: Rows) -> Array:
        return jnp.where(self.in_use(rows), self.per_slack(rows.penalty, rows.penalty), 1)

    def slack_columns(self, rows: Rows) -> Patterned:
        dtype = rows.upper.dtype
        if not self.soft:
            return Patterned(jnp.zeros(0, dtype), Pattern([], [], (len(self.sources), 0)))
        soft, pinned = rows.penalty < jnp.inf, rows.pinned
        both = _of(soft & pinned, self._parts.under).astype(dtype)
        upper, lower = self._relaxed
        over = _of(soft & ~pinned & (rows.upper < jnp.inf), upper)
        under = _of(soft & ~pinned & (rows.lower > -jnp.inf), lower)
        values = -both, -over.astype(dtype), both, -under.astype(dtype)
        return Patterned(jnp.r_[*values, -jnp.ones(self.slacks, dtype)], self._slack_pattern)


def _of(values: Array, rows: np.ndarray) -> Array:
    """values[rows], for rows that rise. A slice is cheaper than a gather."""
    if not len(rows) or rows[-1] - rows[0] == len(rows) - 1:
        return values[rows[0] : rows[-1] + 1] if len(rows) else values[:0]
    return take(values, rows)
