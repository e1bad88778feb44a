"""Small array helpers that stay finite, and differentiable, at zero."""

from collections.abc import Callable
from functools import reduce, wraps
from typing import ParamSpec

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from socjax._types import Flag, PyTree, Scalar, Tree

Arguments = ParamSpec("Arguments")


def standard_promotion(fn: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """fn under JAX's usual promotion rules. The caller's strict ones are for the caller's code."""

    @wraps(fn)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return fn(*args, **kwargs)

    return wrapped


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A product at full precision: by default GPUs multiply float32 in TF32."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum()


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def largest(a: Array) -> Array:
    """The largest magnitude. XLA may drop a NaN here, so never test finiteness with it."""
    return jnp.abs(a).max(initial=0)


def epsilon(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps)


def irregular_phases(like: Array) -> Array:
    """Angles for a probing direction. Stencils such as the Laplacian cancel a regular one."""
    return jnp.arange(len(like), dtype=like.dtype) ** 2


def irregular_weights(like: Array) -> Array:
    """A probing direction with entries between ½ and 1½."""
    return 1 + jnp.sin(irregular_phases(like)) / 2


def safe_sqrt(a: Array) -> Array:
    """A square root whose value and derivatives are 0 where `a` is not positive."""
    flat = a <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, a)))


def hypotenuse(a: Array, b: Scalar) -> Array:
    """√(a² + b²) for a moderate b. Where a² would overflow, b no longer matters."""
    huge = jnp.abs(a) > float(jnp.finfo(a.dtype).max) ** 0.45
    return jnp.where(huge, jnp.abs(a), safe_sqrt(jnp.where(huge, 0, a) ** 2 + b * b))


def safe_divide(a: Scalar, b: Array, otherwise: Scalar = 0.0) -> Array:
    """a / b, with `otherwise` and finite derivatives where b is 0."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def power_of_two(size: Array) -> Array:
    """The largest that is at most `size`, or 1 for 0. Dividing by it is exact."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(size, f"int{info.bits}") >> info.nmant << info.nmant
    return positive_or(lax.bitcast_convert_type(bits, size.dtype), 1)


def positive_or(a: Array, otherwise: Scalar) -> Array:
    return jnp.where(a > 0, a, otherwise)


def finite_or(a: Array, otherwise: Scalar) -> Array:
    return jnp.where(jnp.isfinite(a), a, otherwise)


def all_finite(tree: PyTree) -> Array:
    floats = [a for a in jax.tree.leaves(tree) if jnp.issubdtype(a.dtype, jnp.floating)]
    return reduce(jnp.logical_and, (jnp.isfinite(a).all() for a in floats), jnp.bool_(True))


def zeros_of(shapes: PyTree) -> PyTree:
    """Zeros with the shapes and dtypes that `jax.eval_shape` gives."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)


def select(condition: Flag, chosen: Tree, other: Tree) -> Tree:
    if isinstance(condition, bool):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)
