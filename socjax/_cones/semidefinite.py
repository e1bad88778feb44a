"""Cones of positive semidefinite matrices, stored as the lower triangle by columns, with the
entries off the diagonal times √2.

Here a matrix has the shape (cones, order, order, ...), with any columns last.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.cone import Curved, Direction
from socjax._cones.orthant import snapped, split_values, stiffness
from socjax._jax import lapack
from socjax._numerics import epsilon, matmul, positive_or, safe_divide, standard_promotion
from socjax._types import Scalar


def _last(a: Array) -> Array:
    return jnp.moveaxis(a, (1, 2), (-2, -1))


def _back(a: Array) -> Array:
    return jnp.moveaxis(a, (-2, -1), (1, 2))


def _product(*matrices: Array) -> Array:
    return _back(reduce(matmul, map(_last, matrices)))


def _transposed(a: Array) -> Array:
    return a.swapaxes(1, 2)


def _congruent(basis: Array, a: Array) -> Array:
    return _product(basis, a, _transposed(basis))


def _eigh(a: Array) -> tuple[Array, Array]:
    """The eigenvalues on axis 1, and the eigenvectors as columns."""
    values, vectors = lapack.eigh(_last(a))
    return jnp.moveaxis(values, -1, 1), _back(vectors)


def _composed(vectors: Array, values: Array) -> Array:
    return _product(vectors * values[:, None], _transposed(vectors))


def _sums(values: Array) -> Array:
    return values[:, :, None] + values[:, None]


class Congruence(NamedTuple):
    """The map that multiplies a matrix's entries by `values`, in this orthonormal basis."""

    basis: Array
    values: Array

    def apply(self, cone: "Semidefinite", v: Array) -> Array:
        inner = _congruent(_transposed(self.basis), cone.matrix(v))
        return cone.packed(_congruent(self.basis, self.values * inner))

    def map(self, fn: Callable[[Array], Array]) -> "Congruence":
        return Congruence(self.basis, fn(self.values))

    def low_rank(self, cone: "Semidefinite") -> tuple[Array, ...]:
        return (jnp.zeros_like(self.values[:, :1, 0]),)

    def blocks(self, cone: "Semidefinite") -> Array:
        """The map as a matrix for each cone."""
        unit = jnp.eye(cone.length, dtype=self.values.dtype)
        unit = unit.reshape(1, *unit.shape, *[1] * (self.values.ndim - 3))
        # A factorisation finds the small eigenvalues as differences, which must not cancel to 0.
        least = 16 * epsilon(unit) * self.values.max((1, 2), keepdims=True)
        raised = self.map(lambda values: jnp.maximum(values, least))
        return jax.tree.map(lambda a: jnp.expand_dims(a, 3), raised).apply(cone, unit)


class _Scaling(NamedTuple):
    """Nesterov and Todd's scaling R, with Rᵀ·y·R = R⁻¹·s·R⁻ᵀ = diag(`lam`).

    A right-hand side is R⁻¹·g·R⁻ᵀ, and a direction is dy and ds in that frame.
    """

    cone: "Semidefinite"
    y: Array
    factor: Array
    lam: Array

    @property
    def H(self) -> Congruence:
        values, basis = _eigh(_product(self.factor, _transposed(self.factor)))
        values = jnp.maximum(values, epsilon(values) * values[:, -1:])
        return Congruence(basis, values[:, :, None] * values[:, None])

    def combined_rhs(self, direction: Direction, sigma_mu: Scalar, damping: Scalar) -> Array:
        both = damping * _product(*direction)
        sigma_mu = sigma_mu[:, None] if np.ndim(sigma_mu) else sigma_mu  # type: ignore[index]
        wanted = 2 * sigma_mu * self.cone.unit(both) - both - _transposed(both)
        return wanted / _sums(self.lam) - self.lam[:, None] * self.cone.unit(both)

    def offset(self, rhs: Array) -> Array:
        return self.cone.packed(_congruent(self.factor, rhs))

    def direction(self, rhs: Array, dy: Array) -> Direction:
        scaled = _congruent(_transposed(self.factor), self.cone.matrix(dy))
        return scaled, rhs - scaled

    def direction_of(self, dy: Array, ds: Array) -> Direction:
        inverse = _product(_transposed(self.factor), self.y) / self.lam[:, :, None]
        return self.direction(0 * self.y, dy)[0], _congruent(inverse, self.cone.matrix(ds))

    def slack_change(self, direction: Direction) -> Array:
        return self.offset(direction[1])

    def inverse_step(self, direction: Direction) -> Array:
        root = lax.rsqrt(self.lam)
        both = jnp.concatenate([root[:, :, None] * part * root[:, None] for part in direction])
        return -jnp.minimum(*jnp.split(_eigh(both)[0][:, :1], 2))


@dataclass(frozen=True)
class Semidefinite(Curved):
    count: int
    order: int

    @property
    def length(self) -> int:
        return self.order * (self.order + 1) // 2

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.count * self.length

    @property
    def degree(self) -> int:  # type: ignore[override]
        return self.count * self.order

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.length

    @property
    def block(self) -> int:  # type: ignore[override]
        return self.length

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stored entry at each position, and each entry's position and factor."""
        i, j = np.triu_indices(self.order)
        index = np.zeros((self.order,) * 2, np.int32)
        index[i, j] = index[j, i] = np.arange(self.length)
        return index, (i * self.order + j).astype(np.int32), np.where(i == j, 1, 2**0.5)

    def _factors(self, like: Array) -> Array:
        return jnp.asarray(self._places[2].reshape(1, -1, *[1] * (like.ndim - 2)), like.dtype)

    def matrix(self, v: Array) -> Array:
        return jnp.take(v / self._factors(v), self._places[0], 1, mode="clip")

    def packed(self, a: Array) -> Array:
        v = jnp.take(lax.collapse(a, 1, 3), self._places[1], 1, mode="clip")
        return v * self._factors(v)

    def unit(self, like: Array) -> Array:
        shape = 1, self.order, self.order, *[1] * (like.ndim - 3)
        return jnp.eye(self.order, dtype=like.dtype).reshape(shape)

    def identity(self, like: Array) -> Array:
        return jnp.zeros_like(like) + (self._factors(like) == 1).astype(like.dtype)

    def depth(self, s: Array) -> Array:
        return _eigh(self.matrix(s))[0][:, :1]

    def barrier(self, s: Array) -> Array:
        return -jnp.log(_eigh(self.matrix(s))[0]).sum()

    def minus_gradient(self, s: Array) -> Array:
        values, basis = _eigh(self.matrix(s))
        return self.packed(_composed(basis, 1 / values))

    def split(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        values, basis = _eigh(self.matrix(z))
        y, s = (self.packed(_composed(basis, part)) for part in split_values(values, mu))
        return y, s

    def balancing(self, y: Array, s: Array, least: Array) -> tuple[Array, Array]:
        """D·s·D, whose diagonal is even where it is above `least`, and elsewhere that of y."""
        y, s = self.diagonal(y), jnp.maximum(self.diagonal(s), self.diagonal(least))
        row = self.congruence(jnp.where(s == 1, jnp.maximum(y, 1), 1 / s))
        return row, jnp.zeros_like(row)

    def diagonal(self, v: Array) -> Array:
        return v[:, np.diag(self._places[0])]

    def congruence(self, squares: Array) -> Array:
        """Each entry's factor in D·X·D, where D² is in proportion to `squares`, and at most 1."""
        d = jnp.sqrt(squares / self.peak(squares))
        return jnp.multiply(*(d[:, k.astype(np.int32)] for k in np.triu_indices(self.order)))

    def project(self, z: Array, mu: Scalar, kink: Scalar) -> Array:
        size = lax.stop_gradient(positive_or(jnp.maximum(self.peak(z), mu), 1))
        matrix, mu = self.matrix(z / size), mu / size
        values, basis = _eigh(lax.stop_gradient(matrix))
        kept = snapped(values, jnp.maximum(kink / size, 4 * epsilon(z)))
        # In this basis the matrix is exactly diagonal, so rounding spoils no small eigenvalue.
        unit, change = self.unit(matrix), matrix - lax.stop_gradient(matrix)
        inner = kept[:, None] * unit + _congruent(_transposed(basis), change)
        square = _product(inner, inner) + 4 * jnp.expand_dims(mu, 1) ** 2 * unit
        roots = lax.stop_gradient(jnp.hypot(kept, 2 * mu))
        return size * self.packed(_congruent(basis, inner + _square_root(square, roots))) / 2

    def linearise(self, z: Array, mu: Array, kink: Array | None) -> Congruence:
        values, basis = _eigh(self.matrix(z))
        values = stiffness(*map(_sums, split_values(snapped(values, kink), mu)))
        most = jnp.maximum(values[:, -1:, -1:], 1) * tolerances.most_spread(z)
        return Congruence(basis, jnp.minimum(values, most))

    def nt_scaling(self, y: Array, s: Array) -> _Scaling:
        lower = _back(lapack.cholesky(_last(self.matrix(s))))
        squares, basis = _eigh(_congruent(_transposed(lower), self.matrix(y)))
        lam = jnp.sqrt(squares)
        return _Scaling(self, self.matrix(y), _product(lower, basis) * lax.rsqrt(lam)[:, None], lam)


@jax.custom_jvp
def _square_root(square: Array, roots: Array) -> Array:
    """The root of a diagonal matrix, given those of its entries. Its derivatives solve
    R·dR + dR·R = d(square), so they need no gap between eigenvalues."""
    order = roots.shape[1]
    shape = 1, order, order, *[1] * (roots.ndim - 2)
    return roots[:, None] * jnp.eye(order, dtype=roots.dtype).reshape(shape)


@_square_root.defjvp
@standard_promotion
def _square_root_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    root, roots = _square_root(*primals), lax.stop_gradient(primals[1])

    def solve(_: Callable[[Array], Array], rhs: Array) -> Array:
        return safe_divide(1.0, _sums(roots)) * rhs

    def product(change: Array) -> Array:
        return _product(root, change) + _product(change, root)

    return root, lax.custom_linear_solve(product, tangents[0], solve, symmetric=True)
