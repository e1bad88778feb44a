"""Newton's equations for a friction law: how impulses respond to a change of velocities."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.orthant import snapped
from socjax._contact.law import Group, Law, Parts, Rows, dot
from socjax._indexing import stack
from socjax._numerics import epsilon, safe_divide
from socjax._types import Scalar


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
    def compliance(self) -> Array:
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

    D = L·C·Rᵀ and g = L·ĝ. C is symmetric, L drags friction along with the normal impulse, and R
    is L under the convex law and I under Coulomb's. A·dr + B·du = A·g is the same equation with no
    large entry, whose rounding would drown the shift on redundant contacts.
    """

    rows: Rows
    single: _Spring
    pressed: _Spring
    discs: list[_Disc]

    def _reduced(self, rhs: Array) -> Parts:
        """ĝ."""
        miss, rise, slips = self.rows.cut(rhs)
        normal, groups = rise / self.pressed.soft, []
        for disc, slip in zip(self.discs, slips, strict=True):
            own = disc.apply(slip, 1 / disc.along.soft, 1 / disc.across.soft)
            groups.append([e - disc.drag * rise * t for e, t in zip(own, disc.axis, strict=True)])
            if not self.rows.coulomb:
                normal += self.pressed.compliance * disc.drag * dot(disc.axis, slip)
        return Parts(miss / self.single.soft, normal, groups)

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
        return self.rows.join(*self._drag(self._reduced(rhs), 1))

    def velocity(self, rhs: Array) -> Array:
        """H·g."""
        return self.rows.join(*self._resist(self._reduced(rhs)))

    def mobility(self, v: Parts) -> Parts:
        """D·v."""
        return self._drag(self._times(lambda spring: spring.compliance, self._lift(v, 1)), 1)

    def on_impulse(self, v: Parts) -> Parts:
        """A·v."""
        return self._times(lambda spring: spring.soft, self._drag(v, -1))

    def on_velocity(self, v: Parts) -> Parts:
        """B·v."""
        return self._times(lambda spring: spring.slope, self._lift(v, 1))

    def miss(self, rhs: Array) -> Array:
        """A·g."""
        return self.rows.join(*self._times(lambda spring: spring.soft, self._reduced(rhs)))

    def stiffness(self, v: Parts) -> Parts:
        """H·v."""
        return self._resist(self._drag(v, -1))

    def blocks(self, fn: Callable[["Response", Parts], Parts]) -> tuple[Array, Array]:
        """One of the maps above, as a number for each scalar row and a matrix a contact."""
        rows, dtype = self.rows, self.pressed.slope.dtype
        unit = jnp.eye(rows.width, dtype=dtype)[:, None]
        spans = pairwise(accumulate(rows.groups, initial=1))
        groups = [list(unit[start:stop]) for start, stop in spans]
        wide = jax.tree.map(lambda a: a[:, None], self)
        scalars, normal, groups = fn(wide, Parts(jnp.ones((1, 1), dtype), unit[0], groups))
        entries = jnp.broadcast_arrays(normal, *(entry for group in groups for entry in group))
        return scalars[:, 0], jnp.stack(entries, 1)

    def entries(self, fn: Callable[["Response", Parts], Parts]) -> Array:
        """The same, in the order of `Rows.block_positions`."""
        scalars, blocks = self.blocks(fn)
        return stack(scalars, jax.lax.collapse(blocks, 0, 3))


def linearise(
    law: Law, r: Array, u: Array, width: Array, shift: Scalar, kink: Array | None = None
) -> tuple[Response, Array]:
    """Newton's equations for P smoothed over `width`, with shift·dr added to du; and their
    right-hand side, P(r − u) − r. Within `kink` of a kink they match `Law.project`."""
    rows, (scalars, normal, groups), own = law.rows, law.rows.cut(r - u), law.rows.cut(r)
    lengths = [jnp.sqrt(dot(z, z)) for z in groups]
    near_limit, near, _ = (None,) * 3 if kink is None else rows.cut(kink)
    value, _, slope = _plus(snapped(scalars, near_limit), width)
    free = rows.is_bilateral
    single = _Spring.of(jnp.where(free, 1, slope), shift)
    miss = jnp.where(free, -u[: rows.scalars], value - own.scalars)
    head, _, slope = _plus(snapped(law.head(normal, lengths), near), width)
    pressed, rise = _Spring.of(slope, shift), head - own.normal
    discs, slips = [], []
    for mu, a, z, x in zip(law.friction, lengths, groups, own.groups, strict=True):
        radius, margin = mu * head, None if near is None else jnp.minimum(mu, 1) * near
        edges = snapped(jnp.stack([a - radius, -a - radius]), margin)
        above, below, slopes = _plus(edges, width)
        length = above[1] + jnp.where(a > radius, radius - below[0], a - above[0])
        outer, inner = slopes
        # Far inside the smoothing's width, a's direction is noise and nothing depends on it.
        resolved = snapped(a, margin) > tolerances.noise(a) * width
        per_length = jnp.where(resolved, safe_divide(1.0, a), 0)
        along = jnp.maximum(1 - outer - inner, 0)
        across = jnp.clip(length * per_length, along, 1)
        springs = _Spring.of(along, shift), _Spring.of(across, shift)
        axis = [e * per_length for e in z]
        disc = _Disc(axis, mu * (outer - inner) / springs[0].soft, *springs)
        slips.append([length * t - e for t, e in zip(disc.axis, x, strict=True)])
        discs.append(disc)
    return Response(rows, single, pressed, discs), rows.join(miss, rise, slips)
