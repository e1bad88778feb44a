"""The subproblem of the splitting methods: Hayashi (2004), Procedure 4.4.1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax._jax import lapack
from socjax._numerics import dot, epsilon, matmul, norm, safe_divide

_MOST_ITERATIONS = 100  # Only a guard: the iteration stops once it has reached rounding.


class Block(NamedTuple):
    """B = [[b₁, 0], [b₂, B₃]], in the eigenvectors of B₃. These are also those of every H(λ)."""

    b1: Array
    b2: Array
    eigenvalues: Array
    eigenvectors: Array

    @classmethod
    def of(cls, A: Array, omega: float, gamma: float) -> "Block":
        """Γ(A, ω, γ) = [[a₁/ω, 0], [γ·a₂, A₃/ω]]."""
        values, vectors = lapack.eigh(A[1:, 1:]) if len(A) > 2 else (A[1:, -1], A[1:, 1:] ** 0)
        return cls(A[0, 0] / omega, gamma * matmul(A[1:, 0], vectors), values / omega, vectors)

    def __matmul__(self, z: Array) -> Array:
        tail = z[0] * self.b2 + self.eigenvalues * matmul(z[1:], self.eigenvectors)
        return jnp.append(self.b1 * z[0], matmul(self.eigenvectors, tail))


def solve_block(block: Block, r: Array) -> tuple[Array, Array]:
    """The z ∈ K with Bz + r ∈ K and z·(Bz + r) = 0, and the Newton iterations that it took."""
    b1, b2, values, vectors = block
    r1, r2 = r[0], matmul(r[1:], vectors)
    head = -r1 / b1
    if len(r) == 1:
        return jnp.maximum(head, 0)[None], jnp.int32(0)
    tail = -(r2 + head * b2) / values
    at_apex, inside = norm(r2) <= r1, norm(tail) <= head

    # Otherwise z = λ(1, w(λ)), where λ makes ‖w‖ = 1.
    def diagonal(lam: Array) -> Array:
        return lam * (b1 + values) + r1

    def direction(lam: Array) -> Array:
        return -(lam * b2 + r2) / diagonal(lam)

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lam, below, above, _, count = carry
        w = direction(lam)
        length = norm(w)
        below, above = jnp.where(length > 1, lam, below), jnp.where(length > 1, above, lam)
        trial = lam + (length - 1) * length**2 / dot(w, ((b1 + values) * w + b2) / diagonal(lam))
        halfway = jnp.where(jnp.isfinite(above), (below + above) / 2, 2 * below + closed_form)
        trial = jnp.where((below <= trial) & (trial <= above), trial, halfway)
        done = (jnp.abs(length - 1) <= 8 * eps) | ~(jnp.abs(trial - lam) > 8 * eps * lam)
        return trial, below, above, done, count + 1

    # For r₁ = 0 the equation is quadratic (4.4.9, whose numerator starts with +g·h).
    g, h = b2 / (b1 + values), r2 / (b1 + values)
    slack, eps = 1 - dot(g, g), epsilon(r)
    closed_form = (dot(g, h) + jnp.sqrt(dot(g, h) ** 2 + dot(h, h) * slack)) / slack
    quadratic = jnp.abs(r1) <= eps * norm(r2)
    lowest = jnp.maximum(head, 0)
    done = at_apex | inside | quadratic
    lam = jnp.where(quadratic, closed_form, lowest)
    start: tuple[Array, ...] = lam, lowest, lowest + jnp.inf, done, jnp.int32(0)
    lam, *_, count = lax.while_loop(lambda c: ~c[3] & (c[4] < _MOST_ITERATIONS), newton, start)

    w = direction(lam)
    head = jnp.where(inside, head, lam)
    tail = jnp.where(inside, tail, safe_divide(lam, norm(w)) * w)
    return jnp.where(at_apex, 0, jnp.append(head, matmul(vectors, tail))), count
