"""The backtracking line search that most solvers share."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._numerics import select
from socjax._types import Scalar

Trial = TypeVar("Trial")


def backtrack(
    attempt: Callable[[Array], tuple[Array, Trial]], current: Trial, tries: Scalar
) -> tuple[Array, Trial]:
    """The first trial that `attempt(0)`, `attempt(1)`, … accepts, else `current`; and if one did.

    A comparison with NaN is false, so a point where F is undefined is a rejected step.
    """

    def body(carry: tuple[Array, Array, Trial]) -> tuple[Array, Array, Trial]:
        count = carry[0]
        return count + 1, *attempt(count)

    count = jnp.zeros((), jax.tree.leaves(current)[0].dtype)
    start = count, jnp.bool_(False), current
    _, accepted, trial = lax.while_loop(lambda carry: ~carry[1] & (carry[0] < tries), body, start)
    return accepted, select(accepted, trial, current)


def remember(memory: Array, value: Array) -> Array:
    """Push a value onto the front of a fixed-length record."""
    return jnp.concatenate([value[None], memory[:-1]])


def tries_for(ratio: Scalar, like: Array) -> Array:
    """How many times a step can shrink by `ratio` before it is below machine precision."""
    tries = jnp.ceil(math.log(jnp.finfo(like.dtype).eps) / jnp.log(jnp.asarray(ratio, like.dtype)))
    return jnp.minimum(tries, 1e5)  # A traced ratio is not checked.
