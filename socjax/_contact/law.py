"""The rows of a contact problem, and friction laws as projections of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.orthant import plus
from socjax._indexing import stack
from socjax._numerics import safe_divide, safe_sqrt

Group = list[Array]  # its components, each with a row for every contact


class Parts(NamedTuple):
    scalars: Array  # the bilateral rows and the limits
    normal: Array
    groups: list[Group]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rows:
    """Bilateral rows, limits and contacts. A contact is its normal and then its groups, each of
    which has a friction coefficient of its own."""

    bilateral: int
    limits: int
    contacts: int
    groups: tuple[int, ...]
    coulomb: bool

    @property
    def scalars(self) -> int:
        return self.bilateral + self.limits

    @property
    def width(self) -> int:
        return 1 + sum(self.groups)

    @property
    def size(self) -> int:
        return self.scalars + self.contacts * self.width

    @cached_property
    def table(self) -> np.ndarray:
        """The row of each entry of each contact."""
        return np.arange(self.scalars, self.size, dtype=np.int32).reshape(-1, self.width)

    @cached_property
    def block_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a block diagonal matrix, in the order of `Response.entries`."""
        scalars = np.arange(self.scalars, dtype=np.int32)
        rows, cols = np.broadcast_arrays(self.table[:, :, None], self.table[:, None])
        return np.r_[scalars, rows.ravel()], np.r_[scalars, cols.ravel()]

    @cached_property
    def unilateral(self) -> np.ndarray:
        """Whether each row is a limit or a normal."""
        index = np.arange(self.size)
        return (index >= self.bilateral) & ~np.isin(index, self.table[:, 1:])

    @property
    def is_bilateral(self) -> np.ndarray:
        return np.arange(self.scalars) < self.bilateral

    def contacts_of(self, v: Array) -> Array:
        return v[self.scalars :].reshape(self.contacts, self.width, *v.shape[1:])

    def times(self, scalars: Array, blocks: Array, matrix: Array) -> Array:
        """A block diagonal matrix times a dense one."""
        own = self.contacts_of(matrix)
        terms = (blocks[:, :, k, None] * own[:, k, None] for k in range(self.width))
        mixed = reduce(jnp.add, terms)
        return stack(scalars[:, None] * matrix[: self.scalars], jax.lax.collapse(mixed, 0, 2))

    def cut(self, v: Array) -> Parts:
        table, starts = self.contacts_of(v), list(accumulate(self.groups, initial=1))
        pairs = zip(starts, self.groups, strict=False)
        groups = [[table[:, start + k] for k in range(size)] for start, size in pairs]
        return Parts(v[: self.scalars], table[:, 0], groups)

    def join(self, scalars: Array, normal: Array, groups: Sequence[Group]) -> Array:
        entries = jnp.broadcast_arrays(normal, *(entry for group in groups for entry in group))
        table = jnp.stack(entries, 1)
        return stack(scalars, table.reshape(self.size - self.scalars, *table.shape[2:]))

    def spread(self, scalars: Array, normal: Array, values: Sequence[Array]) -> Array:
        """The vector with each group's value repeated over its entries."""
        groups = [[value] * size for value, size in zip(values, self.groups, strict=True)]
        return self.join(scalars, normal, groups)


def dot(a: Group, b: Group) -> Array:
    return reduce(jnp.add, map(jnp.multiply, a, b))


class Law(NamedTuple):
    """r = P(r − u). Under Coulomb's law P is Alart and Curnier's map, which projects the normal
    first; under the convex law it is the projection on the friction cone."""

    rows: Rows
    friction: list[Array]  # of each group

    def head(self, normal: Array, lengths: list[Array]) -> Array:
        """The normal entry of P before it is cut off at 0."""
        if self.rows.coulomb:
            return normal
        # It is the largest of the values that it has if just these groups slide.
        pairs, head = list(zip(self.friction, lengths, strict=True)), normal
        for sliding in (s for k in range(len(pairs)) for s in combinations(pairs, k + 1)):
            pull, weight = sum(mu * a for mu, a in sliding), sum(mu * mu for mu, _ in sliding)
            value = (normal + pull) / (1 + weight)
            # With little friction the values tie to rounding, but their derivatives differ.
            slide = reduce(jnp.logical_and, (a >= mu * value for mu, a in sliding))
            head = jnp.where(slide & (value >= head), value, head)
        return head

    def scaled(self, factors: Array) -> "Law":
        """The same law for r/factors and factors·u."""
        _, normal, groups = self.rows.cut(factors)
        pairs = zip(self.friction, groups, strict=True)
        return Law(self.rows, [mu * (normal / group[0]) for mu, group in pairs])

    def nearest(self, z: Array) -> Array:
        """P."""
        rows, (scalars, normal, groups) = self.rows, self.rows.cut(z)
        lengths = [jnp.sqrt(dot(g, g)) for g in groups]
        head, tiny = jnp.maximum(self.head(normal, lengths), 0), jnp.finfo(z.dtype).tiny
        groups = [
            [jnp.minimum(mu * head / jnp.maximum(a, tiny), 1) * e for e in g]
            for mu, a, g in zip(self.friction, lengths, groups, strict=True)
        ]
        return rows.join(jnp.where(rows.is_bilateral | (scalars > 0), scalars, 0), head, groups)

    def project(self, z: Array, kink: Array) -> Array:
        """P, with derivatives of any order. Within `kink` of a kink they take no side."""
        rows, (scalars, normal, groups), near = self.rows, self.rows.cut(z), self.rows.cut(kink)
        lengths = [safe_sqrt(dot(g, g)) for g in groups]
        head, discs = plus(self.head(normal, lengths), 0.0, near.normal)[0], []
        for mu, a, g in zip(self.friction, lengths, groups, strict=True):
            radius, margin = mu * head, jnp.minimum(mu, 1) * near.normal
            stuck, edge = a < radius - margin, (radius > 0) & (a <= radius + margin)
            shrink = radius * safe_divide(1.0, jnp.where(~stuck & (a > margin), a, 0))
            factor = jnp.where(stuck, 1, jnp.where(edge, (1 + shrink) / 2, shrink))
            discs.append([factor * e for e in g])
        closed = jnp.where(rows.is_bilateral, scalars, plus(scalars, 0.0, near.scalars)[0])
        return rows.join(closed, head, discs)

    def error(self, r: Array, u: Array) -> tuple[Array, Array]:
        """r − P(r − u), and for each scalar row and each contact, whether P is other than 0."""
        rows, (scalars, normal, groups) = self.rows, self.rows.cut(r - u)
        lengths, own, speed = [jnp.sqrt(dot(z, z)) for z in groups], rows.cut(r), rows.cut(u)
        head, closed = self.head(normal, lengths), rows.is_bilateral | (scalars > 0)
        # Starting from the smaller of r and u keeps its digits, however large the other is.
        errors = []
        per_group = zip(self.friction, lengths, groups, own.groups, speed.groups, strict=True)
        for mu, a, z, impulse, velocity in per_group:
            radius = mu * jnp.maximum(head, 0)
            shrink = radius / jnp.maximum(a, jnp.finfo(a.dtype).tiny)
            entries = zip(z, impulse, velocity, strict=True)
            errors.append([jnp.where(a < radius, v, x - shrink * e) for e, x, v in entries])
        pressed = jnp.where(head > 0, speed.normal + (normal - head), own.normal)
        error = rows.join(jnp.where(closed, speed.scalars, own.scalars), pressed, errors)
        return error, jnp.concatenate([closed, head > 0])
