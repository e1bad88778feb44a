"""What the exponential and the power cone share: three entries, and a dual cone that differs.

A cone supplies its barrier f and, for its projection, one scalar equation. In this file s is in the
cone K and y in K*, whichever of the two is the unknown. A vector's entries are on axis 1.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.cone import Curved, Direction
from socjax._cones.orthant import stiffness
from socjax._cones.roots import scalar_root
from socjax._cones.space import Eigen, completion, cross, dot
from socjax._control import for_range
from socjax._indexing import fold
from socjax._numerics import epsilon, power_of_two, select
from socjax._types import Scalar

_HALVINGS = 10  # of the interval that holds the longest step
_MOST_BENT = 100  # A finite stiffness above this may be a slack direction's, blurred by rounding.


@dataclass(frozen=True)
class Nonsymmetric(Curved):
    count: int
    mirrored: bool  # whether the unknown is in K, and the slack in K*

    @abstractmethod
    def centre(self) -> np.ndarray:
        """The e with e = −∇f(e), which is inside both cones."""

    @abstractmethod
    def rays(self, dual: bool) -> list[np.ndarray]:
        """A few directions spread over the boundary of K, or of K*."""

    @abstractmethod
    def contains(self, v: Array, dual: bool) -> Array: ...

    @abstractmethod
    def conjugate(self, y: Array) -> Array:
        """The s with −∇f(s) = y."""

    @abstractmethod
    def hessian_terms(self, s: Array) -> list[Array]:
        """The vectors a with ∇²f(s) = Σ aaᵀ."""

    @abstractmethod
    def bracket(self, eps: float) -> tuple[float, float]:
        """Where the root of `equation` lies, or else has no more effect on `point`."""

    @abstractmethod
    def equation(self, t: Array, v: Array, mu: Array) -> Array:
        """Negative below its root and positive above. v and μ are at most about 1, and μ ≥ eps."""

    @abstractmethod
    def point(self, t: Array, v: Array, mu: Array) -> Array:
        """The smoothed projection of v on K, given that root."""

    @property
    def size(self) -> int:  # type: ignore[override]
        return 3 * self.count

    degree = size

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, 3

    @cached_property
    def owner(self) -> np.ndarray:  # type: ignore[override]
        return np.repeat(np.arange(self.count, dtype=np.int32), 3)

    def swapped(self) -> Self:
        return replace(self, mirrored=not self.mirrored)

    def identity(self, like: Array) -> Array:
        return jnp.broadcast_to(_like(like, self.centre()), like.shape)

    def depth(self, s: Array) -> Array:
        """That of a polyhedron around the cone, which is close enough to take sizes from."""
        rays = np.stack(np.broadcast_arrays(*self.rays(not self.mirrored)), 1)
        normals = rays / (rays * self.centre()[:, None]).sum(2, keepdims=True)
        return fold(jnp.minimum, (_like(s[:, None], normals) * s[:, None]).sum(2), axis=1)

    def _reduced(self, v: Array, mu: Scalar, least: Scalar) -> tuple[Array, Array, Array]:
        """v and a positive smoothing, over a power of two near their size; and that power."""
        size = lax.stop_gradient(jnp.maximum(self.peak(v), jnp.maximum(mu, least)))
        unit = power_of_two(size)
        floor = jnp.maximum(least / unit, epsilon(v))
        return v / unit, jnp.sqrt((mu / unit) ** 2 + floor**2), unit

    def _nearest(self, v: Array, mu: Array) -> Array:
        return self.point(scalar_root(self.equation, self.bracket(epsilon(v)), v, mu), v, mu)

    def _pair(self, v: Array, mu: Scalar, least: Scalar) -> tuple[Array, Array]:
        """s ∈ K and y ∈ K* with s − y = v. Where one of them is 0, it is exactly so."""
        reduced, width, unit = self._reduced(v, mu, least)
        s, sharp = unit * self._nearest(reduced, width), jnp.asarray(mu) == 0
        exact = jnp.where(sharp & self.contains(reduced, False), v, s)
        exact = jnp.where(sharp & self.contains(-reduced, True), 0, exact)
        s = lax.stop_gradient(exact) + (s - lax.stop_gradient(s))
        return s, s - v

    def split(self, z: Array, mu: Scalar, kink: Scalar = 0.0) -> tuple[Array, Array]:
        s, y = self._pair(z if self.mirrored else -z, mu, kink)
        return (s, y) if self.mirrored else (y, s)

    def project(self, z: Array, mu: Scalar, kink: Scalar) -> Array:
        kink = jnp.maximum(kink, _least_width(lax.stop_gradient(self.peak(z))))
        return self.split(z, mu, kink)[0]

    def start(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        nearest = self._pair(z if self.mirrored else -z, 0.0, 0.0)
        s, y = (part + mu * self.identity(z) for part in nearest)
        # A cone that is far from its boundary starts centred, with a small multiplier.
        s, y = (
            jnp.where(self.peak(nearest[0]) == 0, mu**2 * self.conjugate(y), s),
            jnp.where(self.peak(nearest[1]) == 0, mu**2 * self.minus_gradient(s), y),
        )
        return (s, y) if self.mirrored else (y, s)

    def _slopes(self, v: Array, mu: Array) -> tuple[Eigen, Array, Array]:
        """The eigenvectors of the Jacobian of `_nearest`, its eigenvalues, and 1 less those."""
        axes = jnp.eye(3, dtype=v.dtype).reshape(3, 1, 3, *[1] * (v.ndim - 2)) + 0 * v[None]
        slopes = jax.vmap(lambda axis: jax.jvp(partial(self._nearest, mu=mu), (v,), (axis,))[1])
        # Adding I keeps the eigenvectors of a Jacobian that is singular.
        frame = Eigen.of(*(slopes(axes) + axes))
        return frame, jnp.sqrt(frame.values) - 1, 2 - jnp.sqrt(frame.values)

    def linearise(self, z: Array, mu: Array, kink: Array | None) -> Eigen:
        least = jnp.maximum(0 if kink is None else kink, _least_width(self.peak(z)))
        v, width, _ = self._reduced(z if self.mirrored else -z, mu, least)
        (frame, share, rest), noise = self._slopes(v, width), 16 * epsilon(z)
        pair = [jnp.where(part > noise, part, 0) for part in (rest, share)]
        values = stiffness(*(pair[::-1] if self.mirrored else pair))
        finite = self.peak(jnp.where(values < 1 / noise, values, 0))
        least = jnp.maximum(fold(jnp.minimum, values, axis=1), jnp.clip(finite, 1, _MOST_BENT))
        return frame._replace(values=jnp.minimum(values, least * tolerances.most_spread(z)))

    def nt_scaling(self, y: Array, s: Array) -> "_Scaling":
        y, s = (s, y) if self.mirrored else (y, s)
        gap, terms = dot(s, y) / 3, self.hessian_terms(s)
        minus_gradient, conjugate = self.minus_gradient(s), self.conjugate(y)
        off_s, off_y = s - gap * conjugate, y - gap * minus_gradient
        # On the central path the second pair vanishes, and any that the Hessian maps will do.
        spare, image = completion(y, terms)
        distinct = dot(off_s, off_y) > epsilon(s) ** 0.5 * gap
        off_s, off_y = select(distinct, (off_s, off_y), (spare, gap * image))
        last = cross(y, off_y)
        curvature = gap * sum(dot(term, last) ** 2 for term in terms)
        scaling = Eigen.of(
            s * lax.rsqrt(3 * gap),
            off_s * lax.rsqrt(dot(off_s, off_y)),
            last * lax.rsqrt(curvature),
        )
        conjugate = jnp.where(distinct, conjugate, scaling.apply(self, minus_gradient))
        return _Scaling(self, s, y, minus_gradient, conjugate, terms, scaling)


def _least_width(size: Array) -> Array:
    """Derivatives come from a smoothing that is wide enough for the arithmetic to resolve."""
    return tolerances.kink(size) * size


class _Scaling(NamedTuple):
    """Dahl and Andersen's scaling H, which maps y to s and −∇f(s) to y's conjugate.

    A right-hand side is the g of d(slack) + H·d(unknown) = g, and a direction is those two changes.
    """

    cone: Nonsymmetric
    s: Array
    y: Array
    minus_gradient: Array
    conjugate: Array
    terms: list[Array]
    scaling: Eigen

    @property
    def H(self) -> Eigen:
        return self.scaling.map(jnp.reciprocal) if self.cone.mirrored else self.scaling

    def _changes(self, direction: Direction) -> tuple[Array, Array]:
        """ds and dy."""
        return direction if self.cone.mirrored else direction[::-1]

    def combined_rhs(self, direction: Direction, sigma_mu: Scalar, damping: Scalar) -> Array:
        (ds, dy), cone = self._changes(direction), self.cone
        # ∇²f⁻¹·dy, in a basis that the Hessian makes orthogonal.
        second, image = completion(self.minus_gradient, self.terms)
        lifted = self.s * dot(self.s, dy) / 3
        for axis in second, cross(self.minus_gradient, image):
            lifted += axis * dot(axis, dy) / sum(dot(term, axis) ** 2 for term in self.terms)

        def slope(s: Array) -> Array:
            return jax.jvp(cone.minus_gradient, (s,), (ds,))[1]

        bend = jax.jvp(slope, (self.s,), (lifted,))[1] * (damping / 2)
        if cone.mirrored:
            return sigma_mu * self.minus_gradient - self.y - bend
        return sigma_mu * self.conjugate - self.s - self.scaling.apply(cone, bend)

    def offset(self, rhs: Array) -> Array:
        return rhs

    def direction(self, rhs: Array, dy: Array) -> Direction:
        return dy, rhs - self.H.apply(self.cone, dy)

    def direction_of(self, dy: Array, ds: Array) -> Direction:
        return dy, ds

    def slack_change(self, direction: Direction) -> Array:
        return direction[1]

    def inverse_step(self, direction: Direction) -> Array:
        (ds, dy), cone = self._changes(direction), self.cone

        def inside(length: Array) -> Array:
            s, y = self.s + length * ds, self.y + length * dy
            return cone.contains(s, False) & cone.contains(y, True)

        return 1 / _longest(inside, self.s[:, :1])


def _longest(inside: Callable[[Array], Array], like: Array) -> Array:
    """Nearly the longest step up to 2 that stays inside. Halving its root resolves short ones."""

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        root, change = carry
        return jnp.where(inside(2 * (root + change) ** 2), root + change, root), change / 2

    start = jnp.zeros_like(like), jnp.array(0.5, like.dtype)
    return jnp.maximum(2 * for_range(0, _HALVINGS, halve, start)[0] ** 2, epsilon(like))


def excess(a: Array, b: Array, least: Array) -> Array:
    """The factor by which a exceeds both b and `least`, or 1."""
    return jnp.maximum(a / jnp.maximum(b, least), 1)


def constant(*values: float | np.ndarray | tuple[float, ...]) -> np.ndarray:
    """The vector with these entries, each a number or one for each cone."""
    return np.stack(np.broadcast_arrays(*map(np.atleast_1d, values)), 1)


def _like(like: Array, table: np.ndarray) -> Array:
    return jnp.asarray(table.reshape(*table.shape, *[1] * (like.ndim - table.ndim)), like.dtype)
