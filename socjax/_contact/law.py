"""Friction laws as projections, and their linearisation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.orthant import plus, snapped
from socjax._indexing import stack
from socjax._numerics import epsilon, safe_divide, safe_sqrt
from socjax._types import Scalar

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
        mixed = reduce(
            jnp.add, (blocks[:, :, k, None] * own[:, k, None] for k in range(self.width))
        )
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
        return self.join(
            scalars, normal, [[v] * n for v, n in zip(values, self.groups, strict=True)]
        )


def dot(a: Group, b: Group) -> Array:
    return reduce(jnp.add, map(jnp.multiply, a, b))


class Law(NamedTuple):
    """r = P(r − u). Under Coulomb's law P is Alart and Curnier's map, which projects the normal
    first; under the convex law it is the projection on the friction cone."""

    rows: Rows
    friction: list[Array]  # of each group

    def _head(self, normal: Array, lengths: list[Array]) -> Array:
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
        head, tiny = jnp.maximum(self._head(normal, lengths), 0), jnp.finfo(z.dtype).tiny
        groups = [
            [jnp.minimum(mu * head / jnp.maximum(a, tiny), 1) * e for e in g]
            for mu, a, g in zip(self.friction, lengths, groups, strict=True)
        ]
        return rows.join(jnp.where(rows.is_bilateral | (scalars > 0), scalars, 0), head, groups)

    def project(self, z: Array, kink: Array) -> Array:
        """P, with derivatives of any order. Within `kink` of a kink they take no side."""
        rows, (scalars, normal, groups), near = self.rows, self.rows.cut(z), self.rows.cut(kink)
        lengths = [safe_sqrt(dot(g, g)) for g in groups]
        head, discs = plus(self._head(normal, lengths), 0.0, near.normal)[0], []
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
        head, closed = self._head(normal, lengths), rows.is_bilateral | (scalars > 0)
        # Starting from the smaller of r and u keeps its digits, however large the other is.
        errors = []
        for mu, a, z, *pair in zip(
            self.friction, lengths, groups, own.groups, speed.groups, strict=True
        ):
            radius = mu * jnp.maximum(head, 0)
            shrink = radius / jnp.maximum(a, jnp.finfo(a.dtype).tiny)
            errors.append(
                [jnp.where(a < radius, v, x - shrink * e) for e, x, v in zip(z, *pair, strict=True)]
            )
        pressed = jnp.where(head > 0, speed.normal + (normal - head), own.normal)
        error = rows.join(jnp.where(closed, speed.scalars, own.scalars), pressed, errors)
        return error, jnp.concatenate([closed, head > 0])

    def linearise(
        self, r: Array, u: Array, width: Array, shift: Scalar, kink: Array | None = None
    ) -> tuple["Response", Array]:
        """Newton's equations for P smoothed over `width`, with shift·dr added to du; and their
        right-hand side, P(r − u) − r. Within `kink` of a kink they match `project`."""
        rows, (scalars, normal, groups), own = self.rows, self.rows.cut(r - u), self.rows.cut(r)
        lengths = [jnp.sqrt(dot(z, z)) for z in groups]
        near_limit, near, _ = (None,) * 3 if kink is None else rows.cut(kink)
        value, _, slope = _plus(snapped(scalars, near_limit), width)
        free = rows.is_bilateral
        single = _Spring.of(jnp.where(free, 1, slope), shift)
        miss = jnp.where(free, -u[: rows.scalars], value - own.scalars)
        head, _, slope = _plus(snapped(self._head(normal, lengths), near), width)
        pressed, rise = _Spring.of(slope, shift), head - own.normal
        discs, slips = [], []
        for mu, a, z, x in zip(self.friction, lengths, groups, own.groups, strict=True):
            radius, margin = mu * head, None if near is None else jnp.minimum(mu, 1) * near
            edges = snapped(jnp.stack([a - radius, -a - radius]), margin)
            above, below, slopes = _plus(edges, width)
            length = above[1] + jnp.where(a > radius, radius - below[0], a - above[0])
            outer, inner = slopes
            # Far inside the smoothing's width, a's direction is noise and nothing depends on it.
            per_length = jnp.where(
                snapped(a, margin) > tolerances.noise(a) * width, safe_divide(1.0, a), 0
            )
            along = jnp.maximum(1 - outer - inner, 0)
            across = jnp.clip(length * per_length, along, 1)
            springs = _Spring.of(along, shift), _Spring.of(across, shift)
            disc = _Disc(
                [e * per_length for e in z], mu * (outer - inner) / springs[0].soft, *springs
            )
            slips.append([length * t - e for t, e in zip(disc.axis, x, strict=True)])
            discs.append(disc)
        return Response(rows, single, pressed, discs), rows.join(miss, rise, slips)


def _plus(z: Array, width: Array) -> tuple[Array, Array, Array]:
    """max(z, 0) and max(−z, 0) smoothed, and the slope of the first."""
    # Beyond this, z² would overflow, and the smoothing has long ceased to matter.
    near = jnp.minimum(jnp.abs(z), float(jnp.finfo(z.dtype).max) ** 0.4)
    root = jnp.sqrt(near * near + (4 * width * width + jnp.finfo(z.dtype).tiny))
    small = 2 * width * width / (near + root)
    above, below = jnp.maximum(z, 0) + small, jnp.maximum(-z, 0) + small
    return above, below, (jnp.where(z > 0, near, 0) + small) / root


class _Spring(NamedTuple):
    """soft·dr + slope·du is given, along one direction."""

    slope: Array
    soft: Array

    @classmethod
    def of(cls, slope: Array, shift: Scalar) -> "_Spring":
        return cls(slope, 1 - slope + shift * slope)

    @property
    def give(self) -> Array:
        return self.slope / self.soft

    def stiffness(self, least: Array | float = 0.0) -> Array:
        return self.soft / jnp.maximum(self.slope, jnp.maximum(least, epsilon(self.slope) ** 2))


class _Disc(NamedTuple):
    axis: Group
    drag: Array  # how r moves along the axis with the normal impulse
    along: _Spring
    across: _Spring

    def apply(self, v: Group, along: Array, across: Array) -> Group:
        extra = (along - across) * dot(self.axis, v)
        return [across * e + extra * t for e, t in zip(v, self.axis, strict=True)]


class Response(NamedTuple):
    """dr = g − D·du, or H·dr + du = H·g with H = D⁻¹, where D is block diagonal.

    D = L·C·Rᵀ and g = L·aim. C is symmetric, L drags friction along with the normal impulse, and R
    is L under the convex law and I under Coulomb's. A·dr + B·du = A·g is the same equation with no
    large entry, whose rounding would drown the shift on redundant contacts.
    """

    rows: Rows
    single: _Spring
    pressed: _Spring
    discs: list[_Disc]

    def _aim(self, rhs: Array) -> Parts:
        miss, rise, slips = self.rows.cut(rhs)
        pull, aims = rise / self.pressed.soft, []
        for disc, slip in zip(self.discs, slips, strict=True):
            aim = disc.apply(slip, 1 / disc.along.soft, 1 / disc.across.soft)
            aims.append([e - disc.drag * rise * t for e, t in zip(aim, disc.axis, strict=True)])
            if not self.rows.coulomb:
                pull += self.pressed.give * disc.drag * dot(disc.axis, slip)
        return Parts(miss / self.single.soft, pull, aims)

    def _drag(self, v: Parts, sign: int) -> Parts:
        """L·v, or L⁻¹·v."""
        groups = [
            [e + sign * disc.drag * v.normal * t for e, t in zip(group, disc.axis, strict=True)]
            for disc, group in zip(self.discs, v.groups, strict=True)
        ]
        return v._replace(groups=groups)

    def _lift(self, v: Parts, sign: int) -> Parts:
        """Rᵀ·v, or R⁻ᵀ·v."""
        if self.rows.coulomb:
            return v
        pairs = zip(self.discs, v.groups, strict=True)
        return v._replace(normal=v.normal + sign * sum(d.drag * dot(d.axis, g) for d, g in pairs))

    def _times(self, of: Callable[[_Spring], Array], v: Parts) -> Parts:
        """v, with its part along each spring multiplied by a value of that spring."""
        pairs = zip(self.discs, v.groups, strict=True)
        groups = [disc.apply(group, of(disc.along), of(disc.across)) for disc, group in pairs]
        return Parts(of(self.single) * v.scalars, of(self.pressed) * v.normal, groups)

    def _resist(self, v: Parts) -> Parts:
        most = 1 / tolerances.most_spread(v.normal)
        groups = [
            d.apply(group, d.along.stiffness(most * d.across.slope), d.across.stiffness())
            for d, group in zip(self.discs, v.groups, strict=True)
        ]
        scaled = self.single.stiffness() * v.scalars, self.pressed.stiffness() * v.normal
        return self._lift(Parts(*scaled, groups), -1)

    def impulse(self, rhs: Array) -> Array:
        """g."""
        return self.rows.join(*self._drag(self._aim(rhs), 1))

    def velocity(self, rhs: Array) -> Array:
        """H·g."""
        return self.rows.join(*self._resist(self._aim(rhs)))

    def mobility(self, v: Parts) -> Parts:
        """D·v."""
        return self._drag(self._times(lambda spring: spring.give, self._lift(v, 1)), 1)

    def on_impulse(self, v: Parts) -> Parts:
        """A·v."""
        return self._times(lambda spring: spring.soft, self._drag(v, -1))

    def on_velocity(self, v: Parts) -> Parts:
        """B·v."""
        return self._times(lambda spring: spring.slope, self._lift(v, 1))

    def miss(self, rhs: Array) -> Array:
        """A·g."""
        return self.rows.join(*self._times(lambda spring: spring.soft, self._aim(rhs)))

    def stiffness(self, v: Parts) -> Parts:
        """H·v."""
        return self._resist(self._drag(v, -1))

    def blocks(self, fn: Callable[["Response", Parts], Parts]) -> tuple[Array, Array]:
        """One of the maps above, as a number for each scalar row and a matrix a contact."""
        rows, dtype = self.rows, self.pressed.slope.dtype
        unit = jnp.eye(rows.width, dtype=dtype)[:, None]
        starts = accumulate(rows.groups, initial=1)
        groups = [
            list(unit[start : start + n]) for start, n in zip(starts, rows.groups, strict=False)
        ]
        wide = jax.tree.map(lambda a: a[:, None], self)
        scalars, normal, groups = fn(wide, Parts(jnp.ones((1, 1), dtype), unit[0], groups))
        entries = jnp.broadcast_arrays(normal, *(entry for group in groups for entry in group))
        return scalars[:, 0], jnp.stack(entries, 1)

    def entries(self, fn: Callable[["Response", Parts], Parts]) -> Array:
        """The same, in the order of `Rows.block_positions`."""
        scalars, blocks = self.blocks(fn)
        return stack(scalars, jax.lax.collapse(blocks, 0, 3))
