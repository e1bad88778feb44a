"""Vectors of three entries, on axis 1, and symmetric maps of them. Columns may follow."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._cones.cone import Cone
from socjax._control import for_range
from socjax._indexing import side_by_side
from socjax._numerics import epsilon, safe_divide

_ROTATIONS = 15  # Five sweeps of Jacobi's method.
_Rotation = tuple[tuple[Array, ...], Array]  # three vectors, and the tangent of the next angle


def entries(v: Array) -> tuple[Array, Array, Array]:
    return v[:, :1], v[:, 1:2], v[:, 2:]


vector = side_by_side


def dot(a: Array, b: Array) -> Array:
    x, y, z = entries(a * b)
    return x + y + z


def cross(a: Array, b: Array) -> Array:
    (x, y, z), (u, v, w) = entries(a), entries(b)
    return vector(y * w - z * v, z * u - x * w, x * v - y * u)


def completion(y: Array, terms: list[Array]) -> tuple[Array, Array]:
    """A p with p·y = 0, for a y whose first entry is not 0; and Σ aaᵀ·p over the terms."""
    first, second, _ = entries(y)
    p = vector(second, -first, jnp.zeros_like(first))
    return p, sum((term * dot(term, p) for term in terms[1:]), terms[0] * dot(terms[0], p))


class Eigen(NamedTuple):
    """The map with these orthonormal eigenvectors, and their eigenvalues side by side."""

    axes: tuple[Array, ...]
    values: Array

    @classmethod
    def of(cls, *columns: Array) -> "Eigen":
        """Σ aaᵀ over three vectors. Rotating them keeps the digits of small eigenvalues."""

        def rotate(_: Array, carry: _Rotation) -> _Rotation:
            (a, b, c), tangent = carry
            cosine = lax.rsqrt(1 + tangent * tangent)
            a, b, c = cosine * (b + tangent * a), c, cosine * (a - tangent * b)
            overlap, gap = 2 * dot(a, b), dot(b, b) - dot(a, a)
            root = jnp.abs(gap) + jnp.hypot(gap, overlap)
            return (a, b, c), safe_divide(jnp.where(gap < 0, -overlap, overlap), root)

        # At equal eigenvalues the angle is noise. The loop carries it, or else XLA would compute
        # it anew, and differently, for each of the two vectors.
        start = tuple(jnp.broadcast_arrays(*columns))
        columns = for_range(0, 1 + _ROTATIONS, rotate, (start, jnp.zeros_like(start[0][:, :1])))[0]
        values = vector(*(dot(a, a) for a in columns))
        pairs = zip(columns, entries(lax.rsqrt(values)), strict=True)
        return cls(tuple(a * factor for a, factor in pairs), values)

    def _combine(self, weights: Iterable[Array]) -> Array:
        a, b, c = (weight * axis for weight, axis in zip(weights, self.axes, strict=True))
        return a + b + c

    def apply(self, cone: Cone, v: Array) -> Array:
        return self._combine(entries(self.values * vector(*(dot(axis, v) for axis in self.axes))))

    def map(self, fn: Callable[[Array], Array]) -> "Eigen":
        return Eigen(self.axes, fn(self.values))

    def low_rank(self, cone: Cone) -> tuple[Array, ...]:
        a, b, c = entries(self.values)
        # A factorisation finds the small eigenvalues as differences, which must not cancel to 0.
        values = jnp.maximum(self.values, 16 * epsilon(a) * jnp.maximum(jnp.maximum(a, b), c))
        a, b, c = entries(values)
        middle = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
        gaps = (jnp.sqrt(jnp.maximum(sign * (values - middle), 0)) for sign in (1, -1))
        return middle, *(self._combine(entries(gap)) for gap in gaps)
