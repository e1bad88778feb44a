"""Complementarity, smoothing and merit functions.

A complementarity function φ(x, y), and its merit ψ(x, y), vanish exactly where x ∈ K, y ∈ K* and
x·y = 0. For a free entry that means y = 0, and for a zero entry x = 0. Every function takes one
vector or pair, under `jit`, `vmap` and `grad`. Without `cones`, the vector is a single cone.
"""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from socjax._cones import functions
from socjax._cones.cones import Cones, vectors
from socjax._numerics import dot

__all__ = [
    "fischer_burmeister",
    "fischer_burmeister_merit",
    "natural",
    "natural_merit",
    "penalized_natural",
    "penalized_natural_merit",
    "smoothed_projection",
    "yamashita_fukushima_merit",
]

_Kind = Literal["sqrt", "logexp"]


@partial(jax.jit, static_argnames=("cones", "kind"))
def smoothed_projection(
    z: ArrayLike, cones: Cones | None = None, *, smoothing: ArrayLike, kind: _Kind = "sqrt"
) -> Array:
    """P_μ(z) = Σ μ·ĝ(λᵢ/μ)·uᵢ, which is the projection on K at smoothing μ = 0.

    ĝ(α) is (α + √(α² + 4))/2 for "sqrt" and log(1 + exp α) for "logexp".
    """
    if kind not in ("sqrt", "logexp"):
        raise ValueError(f"kind must be 'sqrt' or 'logexp'; got {kind!r}")
    cones, [z] = vectors(cones, None if kind == "sqrt" else "kind='logexp'", z=z)
    mu = jnp.asarray(smoothing, z.dtype)
    if kind == "sqrt":
        return cones.project(z, mu)
    width = jnp.where(mu == 0, 1, mu)
    smooth = width * functions.lift(cones._blocks, jax.nn.softplus, z / width)
    exact = cones.project(z)
    return jnp.where(mu == 0, exact, cones._blocks.where_free(exact, smooth))


@partial(jax.jit, static_argnames=("cones", "kind"))
def natural(
    x: ArrayLike,
    y: ArrayLike,
    cones: Cones | None = None,
    *,
    smoothing: ArrayLike = 0.0,
    kind: _Kind = "sqrt",
) -> Array:
    """The natural residual x − P_μ(x − y). With the "sqrt" kind, its zeros have x∘y = μ²e."""
    cones, [x, y] = vectors(cones, None, x=x, y=y)
    return x - smoothed_projection(x - y, cones, smoothing=smoothing, kind=kind)


@partial(jax.jit, static_argnames="cones")
def penalized_natural(x: ArrayLike, y: ArrayLike, cones: Cones | None = None) -> Array:
    """x − P(x − y) + P(x)∘P(y), of Chen, Sun and Sun. Free and zero entries have no penalty."""
    cones, [x, y] = vectors(cones, "penalized_natural", x=x, y=y)
    penalty = functions.product(cones._blocks, cones.project(x), cones.project(y))
    return natural(x, y, cones) + cones._blocks.where_free(0, penalty)


@partial(jax.jit, static_argnames="cones")
def fischer_burmeister(
    x: ArrayLike, y: ArrayLike, cones: Cones | None = None, *, smoothing: ArrayLike = 0.0
) -> Array:
    """(x² + y² + 2μ²e)^½ − x − y, whose zeros have x∘y = μ²e."""
    cones, [x, y] = vectors(cones, "fischer_burmeister", x=x, y=y)
    blocks, mu = cones._blocks, jnp.asarray(smoothing, x.dtype)
    unit = functions.unit(blocks, x, y, mu)
    scale = blocks.spread(unit)
    root = scale * functions.hypot(blocks, x / scale, y / scale, mu / unit)
    return cones._where_zero(-x, blocks.where_free(-y, root - x - y))


@partial(jax.jit, static_argnames=("cones", "kind"))
def natural_merit(
    x: ArrayLike,
    y: ArrayLike,
    cones: Cones | None = None,
    *,
    smoothing: ArrayLike = 0.0,
    kind: _Kind = "sqrt",
) -> Array:
    """½‖x − P_μ(x − y)‖²."""
    return _half_square(natural(x, y, cones, smoothing=smoothing, kind=kind))


@partial(jax.jit, static_argnames="cones")
def penalized_natural_merit(x: ArrayLike, y: ArrayLike, cones: Cones | None = None) -> Array:
    """½‖x − P(x − y) + P(x)∘P(y)‖²."""
    return _half_square(penalized_natural(x, y, cones))


@partial(jax.jit, static_argnames="cones")
def fischer_burmeister_merit(
    x: ArrayLike, y: ArrayLike, cones: Cones | None = None, *, smoothing: ArrayLike = 0.0
) -> Array:
    """ψ_FB = ½‖(x² + y² + 2μ²e)^½ − x − y‖², which is continuously differentiable everywhere."""
    return _half_square(fischer_burmeister(x, y, cones, smoothing=smoothing))


@partial(jax.jit, static_argnames=("cones", "power"))
def yamashita_fukushima_merit(
    x: ArrayLike, y: ArrayLike, cones: Cones | None = None, *, power: int = 2
) -> Array:
    """ψ₀(x·y) + ψ_FB(x, y), with ψ₀(t) = max(0, t)ᵖ/p. The literature takes `power` 2 or 4."""
    if not power >= 2:
        raise ValueError(f"power must be at least 2; got {power!r}")
    cones, [x, y] = vectors(cones, "yamashita_fukushima_merit", x=x, y=y)
    return functions.gap_penalty(dot(x, y), power) + fischer_burmeister_merit(x, y, cones)


def _half_square(residual: Array) -> Array:
    return dot(residual, residual) / 2
