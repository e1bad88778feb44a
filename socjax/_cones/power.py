"""Power cones {(x, y, z) : x^α·y^β ≥ |z|, x ≥ 0, y ≥ 0}, with β = 1 − α.

The barrier is Chares's: −log(g² − z²) − β·log x − α·log y, with g = x^α·y^β.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones.nonsymmetric import Nonsymmetric, constant, excess
from socjax._cones.roots import positive_root
from socjax._cones.space import entries, vector
from socjax._numerics import epsilon

_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Power(Nonsymmetric):
    exponents: tuple[float, ...]

    def _weights(self, like: Array) -> tuple[Array, Array]:
        alpha = np.reshape(self.exponents, (-1, *[1] * (like.ndim - 1)))
        return jnp.asarray(alpha, like.dtype), jnp.asarray(1 - alpha, like.dtype)

    def _mean(self, x: Array, y: Array) -> Array:
        alpha, beta = self._weights(x)
        return jnp.exp(alpha * jnp.log(x) + beta * jnp.log(y))

    def centre(self) -> np.ndarray:
        alpha = np.array(self.exponents)
        return constant(np.sqrt(1 + alpha), np.sqrt(2 - alpha), 0)

    def rays(self, dual: bool) -> list[np.ndarray]:
        alpha = np.array(self.exponents)
        a, b = (alpha, 1 - alpha) if dual else (1, 1)
        curved = [(a * k ** (1 - alpha), b * k**-alpha, z) for k in (0.1, 1, 10) for z in (-1, 1)]
        return [constant(*ray) for ray in (*curved, (1, 0, 0), (0, 1, 0))]

    def contains(self, v: Array, dual: bool) -> Array:
        (x, y, z), (alpha, beta) = entries(v), self._weights(v)
        return (self._mean(x / alpha, y / beta) if dual else self._mean(x, y)) >= jnp.abs(z)

    def balancing(self, y: Array, s: Array, least: Array) -> tuple[Array, Array]:
        (u, v, _), (first, second, _), floors = entries(y), entries(s), entries(least)
        (alpha, beta), one = self._weights(s), jnp.ones_like(u)
        of_s = excess(first, second, floors[1]) / excess(second, first, floors[0])
        ratio = jnp.where(of_s == 1, excess(v, u, one) / excess(u, v, one), of_s)
        return vector(ratio**-beta, ratio**alpha, one), jnp.zeros_like(s)

    def barrier(self, s: Array) -> Array:
        (x, y, z), (alpha, beta) = entries(s), self._weights(s)
        mean = self._mean(x, y)
        return -(jnp.log((mean - z) * (mean + z)) + beta * jnp.log(x) + alpha * jnp.log(y)).sum()

    def minus_gradient(self, s: Array) -> Array:
        (x, y, z), (alpha, beta) = entries(s), self._weights(s)
        mean = self._mean(x, y)
        above, below = 1 / (mean - z), 1 / (mean + z)
        share = mean * (above + below)
        return vector((alpha * share + beta) / x, (beta * share + alpha) / y, below - above)

    def hessian_terms(self, s: Array) -> list[Array]:
        (x, y, z), (alpha, beta) = entries(s), self._weights(s)
        mean, zero = self._mean(x, y), jnp.zeros_like(x)
        sides = [
            vector(alpha * mean / x, beta * mean / y, zero + k) / (mean + k * z) for k in (-1, 1)
        ]
        bend = jnp.sqrt(2 * alpha * beta) * mean * lax.rsqrt(mean - z) * lax.rsqrt(mean + z)
        own = vector(jnp.sqrt(beta) / x, zero, zero), vector(zero, jnp.sqrt(alpha) / y, zero)
        return [*sides, vector(bend / x, -bend / y, zero), *own]

    def conjugate(self, y: Array) -> Array:
        (u, v, w), (alpha, beta) = entries(y), self._weights(y)
        # With k = −1/(w·z), the function below equals `room`. It is nearly linear in log(1 + 4k).
        room = -2 * jnp.log(jnp.maximum(jnp.abs(w) / self._mean(u / alpha, v / beta), epsilon(y)))

        def reached(m: Array) -> Array:
            k = jnp.expm1(m) / 4
            sides = (2 * a * jnp.log1p((1 + a) * k / a) for a in (alpha, beta))
            return sum(sides, -jnp.log1p(2 * k))

        m = room
        for _ in range(_NEWTON_STEPS):
            value, slope = jax.jvp(reached, (m,), (jnp.ones_like(m),))
            m -= (value - room) / slope
        p = 4 / jnp.expm1(m)
        first, second = (alpha * p + 1 + alpha) / u, (beta * p + 1 + beta) / v
        return vector(first, second, -w * self._mean(first, second) ** 2 / (p + 2))

    def bracket(self, eps: float) -> tuple[float, float]:
        """The unknown is the logit of the share of z that the projection keeps."""
        return math.log(eps) - 2, 2 - math.log(eps)

    def equation(self, t: Array, v: Array, mu: Array) -> Array:
        (x, y, z), (alpha, beta) = entries(self.point(t, v, mu)), self._weights(v)
        log_size = jnp.log(z * z + 2 * mu * mu * jnp.exp(t)) / 2
        return log_size - alpha * jnp.log(x) - beta * jnp.log(y)

    def point(self, t: Array, v: Array, mu: Array) -> Array:
        (x0, y0, z0), (alpha, beta) = entries(v), self._weights(v)
        kept, lost = 1 / (1 + jnp.exp(-t)), 1 / (1 + jnp.exp(t))
        pull = z0 * z0 * kept * lost + mu * mu
        x, y = (positive_root(b, a * pull + mu * mu) for a, b in ((alpha, x0), (beta, y0)))
        return vector(x, y, kept * z0)
