"""Second-order cones {(t, v) : ‖v‖ ≤ t}."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.cone import Curved, Direction, Mismatch, SymmetricMap
from socjax._cones.orthant import plus, snapped, split_values, stiffness
from socjax._indexing import Op, Segments, column, fold, side_by_side, take
from socjax._numerics import epsilon, hypotenuse, safe_divide, safe_sqrt
from socjax._types import Scalar


class Spectral(NamedTuple):
    """The map with a low eigenvalue on (1, −axis), a high one on (1, axis), and one for the rest.

    The tail of `axis` is a unit vector, or 0 where the three are equal.
    """

    axis: Array
    values: Array  # low, rest and high, side by side

    def apply(self, cone: "SecondOrder", v: Array) -> Array:
        low, rest, high = _columns(self.values)
        head, along = cone.head(v), cone.tail_dot(self.axis, v)
        down, up = low * (head - along) / 2, high * (head + along) / 2
        return cone.join(up + down, rest * v + (up - down - rest * along) * self.axis)

    def map(self, fn: Callable[[Array], Array]) -> "Spectral":
        return Spectral(self.axis, fn(self.values))

    def low_rank(self, cone: "SecondOrder") -> tuple[Array, ...]:
        down, up = _columns(jnp.sqrt(jnp.maximum(self.values[:, 1:] - self.values[:, :2], 0) / 2))
        rest = self.values[:, 1:2]
        return rest, cone.join(up, up * self.axis), cone.join(down, -down * self.axis)


def _columns(values: Array) -> list[Array]:
    return jnp.split(values, values.shape[1], 1)


class _Scaling(NamedTuple):
    """Nesterov and Todd's scaling W, with W·y = W⁻¹·s = `lam`.

    A right-hand side is W⁻¹·g, and a direction is (W·dy, W⁻¹·ds).
    """

    cone: "SecondOrder"
    point: Array  # W is `ratio` times the hyperbolic rotation that takes e to this point
    ratio: Array
    lam: Array
    reciprocals: Array  # of 1 + point₀, middle₀, d and middle₀ + d, where d² = det(lam)

    @property
    def H(self) -> Spectral:
        axis, radius = self.cone.polar(self.point)
        stretch, rest = (self.cone.head(self.point) + radius) ** 2, self.ratio**2
        return Spectral(axis, side_by_side(rest / stretch, rest, rest * stretch))

    def scale(self, v: Array) -> Array:
        cone, corner = self.cone, self.cone.head(self.point)
        head, along = cone.head(v), cone.tail_dot(self.point, v)
        tail = v + (head + along * self.reciprocals[:, :1]) * self.point
        return self.ratio * cone.join(corner * head + along, tail)

    @property
    def _least_share(self) -> Array:
        """The share of y∘s that a step keeps. Rounding would put a pair with less on the boundary,
        and stop the cones in which both tend to 0 and which need a far smaller gap."""
        return epsilon(self.point) ** 0.85 * self.cone.head(self.point) ** 2

    def combined_rhs(self, direction: Direction, sigma_mu: Scalar, damping: Scalar) -> Array:
        cone, lam, a, b = self.cone, self.lam, damping * direction[0], direction[1]
        sigma_mu = jnp.maximum(sigma_mu, self._least_share * cone.head(lam) ** 2)
        head = sigma_mu - cone.head(a) * cone.head(b) - cone.tail_dot(a, b)
        tail = -cone.head(a) * b - cone.head(b) * a
        _, per_head, per_size, _ = _columns(self.reciprocals)
        # The t with lam∘t = (head, tail).
        first = (cone.head(lam) * head - cone.tail_dot(lam, tail)) * per_size**2
        return cone.join(first, (tail - first * lam) * per_head) - lam

    def offset(self, rhs: Array) -> Array:
        return self.scale(rhs)

    def direction(self, rhs: Array, dy: Array) -> Direction:
        scaled = self.scale(dy)
        return scaled, rhs - scaled

    def direction_of(self, dy: Array, ds: Array) -> Direction:
        reflected = self.cone.join(self.cone.head(self.point), -self.point)
        inverse = self._replace(point=reflected, ratio=1 / self.ratio)
        return self.scale(dy), inverse.scale(ds)

    def slack_change(self, direction: Direction) -> Array:
        return self.scale(direction[1])

    def inverse_step(self, direction: Direction) -> Array:
        cone, lam = self.cone, self.lam
        corner, (_, _, per_size, per_sum) = cone.head(lam), _columns(self.reciprocals)

        def outward(v: Array) -> Array:
            """Minus the least spectral value of v, in the frame where `lam` is e."""
            head = (corner * cone.head(v) - cone.tail_dot(lam, v)) * per_size
            tail = v - (cone.head(v) + head) * per_sum * lam
            return jnp.sqrt(cone.tail_dot(tail, tail)) - head

        return jnp.maximum(outward(direction[0]), outward(direction[1])) * per_size


@dataclass(frozen=True)
class SecondOrder(Curved):
    """Cones of one size."""

    sizes: tuple[int, ...]

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return sum(self.sizes)

    @property
    def degree(self) -> int:  # type: ignore[override]
        return len(self.sizes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.degree, self.sizes[0]

    @cached_property
    def owner(self) -> np.ndarray:  # type: ignore[override]
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    def head(self, v: Array) -> Array:
        return v[:, :1]

    def tail_dot(self, a: Array, b: Array) -> Array:
        return fold(jnp.add, a[:, 1:], b[:, 1:], axis=1)

    def join(self, head: Array, tail: Array) -> Array:
        """The vectors with this head and with the tail of `tail`."""
        shape = (1, self.sizes[0]) + (1,) * (tail.ndim - 2)
        return jnp.where(lax.broadcasted_iota(jnp.int32, shape, 1) == 0, head, tail)

    def polar(self, v: Array) -> tuple[Array, Array]:
        """v over the length of its tail, and that length."""
        radius = jnp.sqrt(self.tail_dot(v, v))
        return self.join(jnp.zeros_like(radius), v / jnp.where(radius > 0, radius, 1)), radius

    def identity(self, like: Array) -> Array:
        return self.join(jnp.ones_like(like), jnp.zeros_like(like))

    def depth(self, s: Array) -> Array:
        return self.head(s) - jnp.sqrt(self.tail_dot(s, s))

    def _spectrum(self, z: Array, mu: Scalar, kink: Array | None = None) -> tuple[Array, ...]:
        """z's axis, and the spectral values of the y and of the s of `split`."""
        axis, radius = self.polar(z)
        values = side_by_side(self.head(z) - radius, self.head(z) + radius)
        return axis, *split_values(snapped(values, kink), mu)

    def barrier(self, s: Array) -> Array:
        logs = jnp.log(self._determinant(s))
        return -self.join(logs, jnp.zeros_like(s)).sum() / 2

    def minus_gradient(self, s: Array) -> Array:
        return self.join(self.head(s), -s) / self._determinant(s)

    def _determinant(self, s: Array) -> Array:
        """Rounding may have put s on the boundary."""
        head, radius = self.head(s), jnp.sqrt(self.tail_dot(s, s))
        return jnp.maximum(head - radius, epsilon(s) * radius) * (head + radius)

    def split(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        axis, *pair = self._spectrum(z, mu)
        spectra = map(_columns, pair)
        y, s = (self.join((low + high) / 2, (high - low) / 2 * axis) for low, high in spectra)
        return y, s

    def nearest(self, z: Array) -> Array:
        head, radius = self.head(z), jnp.sqrt(self.tail_dot(z, z))
        edge = jnp.maximum(head + radius, 0) / 2
        # The ratio is at least 1 inside the cone, and 0/0 only where the tail is 0.
        shrink = jnp.minimum(edge / jnp.maximum(radius, jnp.finfo(z.dtype).tiny), 1)
        return self.join(jnp.maximum(edge, head), shrink * z)

    def project(self, z: Array, mu: Scalar, kink: Scalar) -> Array:
        head, square = self.head(z), self.tail_dot(z, z)
        # Near the axis, expand in radius², since the radius itself has no derivative there.
        centre = hypotenuse(head, 2 * mu)
        near = square <= epsilon(z) ** 0.5 * centre**2
        radius = safe_sqrt(jnp.where(near, 0, square))
        bend = jnp.where(near, safe_divide(square, centre) * safe_divide(2 * mu, centre) ** 2, 0)
        (low, low_root), (high, high_root) = (plus(head + k * radius, mu, kink) for k in (-1, 1))
        total = low + high + bend / 2
        return self.join(total / 2, safe_divide(total, low_root + high_root + bend, 0.5) * z)

    def mismatch(self, y: Array, s: Array, mu: Scalar | None) -> Mismatch:
        z = y - s
        head, radius = self.head(z), jnp.sqrt(self.tail_dot(z, z))
        low, high = head - radius, head + radius
        # Starting from the smaller of y and s keeps its digits, however large the other is.
        lower = head > 0
        near, far = jnp.where(lower, -low, high), jnp.where(lower, -high, low)
        if mu is None:
            near, far = jnp.maximum(near, 0), jnp.zeros_like(far)
        else:
            near, far = _columns(split_values(side_by_side(near, far), mu)[0])
        slope = jnp.where(lower, far - near, near - far) / jnp.where(radius > 0, 2 * radius, 1)
        error = jnp.where(lower, s, y) - self.join((near + far) / 2, slope * z)
        curved = (low < 0) & (high > 0)
        size, rounding = jnp.minimum(-low, high) / 2, radius
        return Mismatch(error, high > 0, jnp.where(curved, size, 0), jnp.where(curved, rounding, 0))

    def linearise(self, z: Array, mu: Array, kink: Array | None) -> Spectral:
        axis, *pair = self._spectrum(z, mu, kink)
        y, s = (side_by_side(high, low + high, low) for low, high in map(_columns, pair))
        values = stiffness(y, s)
        return Spectral(-axis, values)

    def limited(self, H: SymmetricMap) -> SymmetricMap:
        def capped(h: Array) -> Array:
            return jnp.minimum(h, jnp.maximum(h[:, 1:2], 1) * tolerances.most_spread(h))

        return H.map(capped)

    def nt_scaling(self, y: Array, s: Array) -> _Scaling:
        squares = side_by_side(self.tail_dot(y, y), self.tail_dot(s, s))
        heads = side_by_side(self.head(y), self.head(s))
        # Rounding may have put a point on the boundary, in which case its head is raised.
        per_size = lax.rsqrt(jnp.maximum(heads**2 - squares, 16 * epsilon(y) * squares))
        (per_y, per_s), (y0, s0) = _columns(per_size), _columns(jnp.sqrt(1 + squares * per_size**2))
        y, s = y * per_y, s * per_s
        gamma = jnp.sqrt(jnp.maximum((1 + y0 * s0 + self.tail_dot(y, s)) / 2, 1))
        ratio, root = _columns(jnp.sqrt(side_by_side(per_y / per_s, 1 / (per_y * per_s))))
        point = self.join(s0 + y0, s - y) / (2 * gamma)
        tail = ((gamma + y0) * s + (gamma + s0) * y) / (y0 + s0 + 2 * gamma)
        divisors = 1 + self.head(point), root * gamma, root, root * (gamma + 1)
        lam = root * self.join(gamma, tail)
        return _Scaling(self, point, ratio, lam, 1 / side_by_side(*divisors))


@dataclass(frozen=True)
class Ragged(SecondOrder):
    """Cones of any sizes. A shaped array has an entry on each row, and a cone's value is repeated
    over its entries."""

    @cached_property
    def _segments(self) -> Segments:
        return Segments(self.owner, self.degree)

    @cached_property
    def _heads(self) -> np.ndarray:
        return (np.cumsum(self.sizes) - self.sizes).astype(np.int32)[self.owner]

    def reduce(self, op: Op, v: Array) -> Array:
        return take(self._segments.reduce(op, self._segments.arrange(v)), self.owner)

    def shaped(self, v: Array) -> Array:
        return v[:, None]

    def flat(self, v: Array) -> Array:
        return v[:, 0]

    def head(self, v: Array) -> Array:
        return take(v, self._heads)

    def tail_dot(self, a: Array, b: Array) -> Array:
        return self.reduce(jnp.add, self.join(jnp.zeros_like(a), a * b))

    def join(self, head: Array, tail: Array) -> Array:
        return jnp.where(column(self._heads == np.arange(self.size), tail), head, tail)
