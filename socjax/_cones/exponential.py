"""Exponential cones: the closure of {(x, y, z) : y·exp(x/y) ≤ z, y > 0}.

The barrier is −log ψ − log y − log z, with ψ = y·log(z/y) − x. The smoothed projection leaves out
the term −log y, since ψ keeps y positive by itself, and one unknown is then enough.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones.nonsymmetric import Nonsymmetric, constant, excess
from socjax._cones.roots import positive_root, scalar_root
from socjax._cones.space import Eigen, entries, vector
from socjax._numerics import epsilon

_CENTRE = -0.8278383990656786, 0.8051020015847954, 1.290927709856958
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Exponential(Nonsymmetric):
    sheared = True

    def centre(self) -> np.ndarray:
        return constant(*_CENTRE)

    def rays(self, dual: bool) -> list[np.ndarray]:
        ratios = -2, -1, 0, 1, 2
        curved = [(-1, r - 1, math.exp(-r)) if dual else (r, 1, math.exp(r)) for r in ratios]
        flat = [(0, 1, 0) if dual else (-1, 0, 0), (0, 0, 1)]
        return [constant(*ray) for ray in curved + flat]

    def contains(self, v: Array, dual: bool) -> Array:
        x, y, z = entries(v)
        x, y = (x - y, -x) if dual else (x, y)
        return (z >= 0) & jnp.where(y > 0, y * jnp.log(z / y) >= x, (y == 0) & (x <= 0))

    def balancing(self, y: Array, s: Array, least: Array) -> tuple[Array, Array]:
        (u, _, w), (_, second, third), one = entries(y), entries(s), jnp.ones_like(s[:, :1])
        ratio = excess(third, second, entries(least)[1]) / excess(w, -u, one)
        return vector(one, one, 1 / ratio), vector(-jnp.log(ratio), 0 * one, 0 * one)

    def _slack(self, s: Array) -> tuple[Array, Array]:
        """ψ and its gradient."""
        x, y, z = entries(s)
        ratio = jnp.log(z / y)
        return y * ratio - x, vector(-jnp.ones_like(x), ratio - 1, y / z)

    def barrier(self, s: Array) -> Array:
        _, y, z = entries(s)
        return -(jnp.log(self._slack(s)[0]) + jnp.log(y) + jnp.log(z)).sum()

    def minus_gradient(self, s: Array) -> Array:
        (_, y, z), (slack, gradient) = entries(s), self._slack(s)
        return gradient / slack + vector(jnp.zeros_like(y), 1 / y, 1 / z)

    def hessian_terms(self, s: Array) -> list[Array]:
        (_, y, z), (slack, gradient), zero = entries(s), self._slack(s), jnp.zeros_like(s[:, :1])
        bend = vector(zero, jnp.ones_like(y), -y / z) * lax.rsqrt(slack * y)
        return [gradient / slack, bend, vector(zero, 1 / y, zero), vector(zero, zero, 1 / z)]

    def conjugate(self, y: Array) -> Array:
        u, v, w = entries(y)
        # With ψ = −1/u, the ratio k = ψ/y solves k + log(1 + k) = room.
        room = 1 - v / u - jnp.log(-u / w)
        k = room / 2
        for _ in range(_NEWTON_STEPS):
            k -= (k + jnp.log1p(k) - room) * (1 + k) / (2 + k)
        second, third = -1 / (u * k), (1 + 1 / k) / w
        return vector(second * jnp.log(third / second) + 1 / u, second, third)

    def bracket(self, eps: float) -> tuple[float, float]:
        """The unknown is asinh(log(z/y))."""
        return math.asinh(2 * math.log(eps) - 3), math.asinh(1 / eps)

    def _sides(self, t: Array, v: Array, mu: Array) -> tuple[Array, ...]:
        """For this log(z/y): μ²/ψ and y by the first two conditions, z by the third, and y/z."""
        (x0, y0, z0), ratio = entries(v), jnp.sinh(t)
        per_square, lean = 1 / (ratio * (ratio - 1) + 1), x0 - ratio * y0
        pull, rest = (positive_root(s * lean * per_square, mu * mu * per_square) for s in (1, -1))
        # The two are equal, and each is taken where it does not cancel.
        y = jnp.where(
            lean > 0,
            ((ratio - 1) * x0 + y0) * per_square + (ratio - 1) * rest,
            y0 + (ratio - 1) * pull,
        )
        shrink = jnp.exp(-ratio)
        return pull, y, positive_root(z0 + pull * shrink, mu * mu), shrink

    def equation(self, t: Array, v: Array, mu: Array) -> Array:
        _, y, z, shrink = self._sides(t, v, mu)
        return y - z * shrink

    def _solution(self, t: Array, v: Array, mu: Array) -> tuple[Array, Array, Array, Array]:
        """At the root: μ²/ψ, y, z and y/z."""
        first, y, z, shrink = self._sides(t, v, mu)
        # The smaller of y and z follows from the larger, which keeps its digits.
        low = t < 0
        (_, y0, z0), ratio = entries(v), jnp.sinh(jnp.where(low, t, 0))
        small = y * jnp.exp(ratio)
        # Beside the flat face the first two conditions give the pull as a difference of nearly
        # equal numbers, which spoils derivatives. The third gives it directly.
        flat = (ratio < -3) & (z0 < 0) & (y > 100 * mu)
        pull = (small - z0) * jnp.exp(ratio) - mu * mu / jnp.where(flat, y, 1)
        pull, y = jnp.where(flat, pull, first), jnp.where(flat, y0 + (ratio - 1) * pull, y)
        return pull, jnp.where(low, y, z * shrink), jnp.where(low, small, z), shrink

    def point(self, t: Array, v: Array, mu: Array) -> Array:
        pull, y, z, _ = self._solution(t, v, mu)
        return vector(v[:, :1] - pull, y, z)

    def _slopes(self, v: Array, mu: Array) -> tuple[Eigen, Array, Array]:
        """The Jacobian is (I + μ²∇²f)⁻¹, and μ²∇²f has three terms aaᵀ, none of which cancels."""
        t, least = scalar_root(self.equation, self.bracket(epsilon(v)), v, mu), epsilon(v) ** 2
        (pull, y, z, shrink), one = self._solution(t, v, mu), jnp.ones_like(t)
        pull, y, z = (jnp.maximum(a, least) for a in (pull, y, z))
        frame = Eigen.of(
            vector(-one, jnp.sinh(t) - 1, shrink) * (pull / mu),
            vector(0 * one, one, -shrink) * jnp.sqrt(pull / y),
            vector(0 * one, 0 * one, mu / z),
        )
        return frame, 1 / (1 + frame.values), frame.values / (1 + frame.values)
