"""The record of an iteration, with a row for the start and one for each step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._control import put, row
from socjax._types import PyTree


class Iteration(NamedTuple):
    """What `record` sees of a built-in solver. A method that has no such value gives NaN."""

    residual: Array
    length: Array  # the share of its direction that the step took
    smoothing: Array  # in the units that the method works in
    stage: Array


class Log(NamedTuple):
    """`history` needs only the residuals. `record` needs x, and the details or a user's states."""

    residual: Array
    x: PyTree = None
    details: Array | None = None  # the length, the smoothing and the stage
    states: PyTree = None

    @classmethod
    def blank(cls, rows: int, like: "Log") -> "Log":
        return jax.tree.map(lambda a: jnp.full((rows, *a.shape), _blank(a), a.dtype), like)

    def written(self, step: Array, new: "Log") -> "Log":
        """With the parts of this row that it keeps. With no states, the last ones are repeated."""
        if new.states is None:
            last = jnp.maximum(step - 1, 0)
            new = new._replace(states=jax.tree.map(lambda table: row(table, last), self.states))

        def part(tables: PyTree, values: PyTree) -> PyTree:
            return None if tables is None else jax.tree.map(write, tables, values)

        def write(table: Array, value: Array) -> Array:
            return put(table, step, jnp.asarray(value, table.dtype))

        return Log(*map(part, self, new))

    def recorded(self, record: Callable[[PyTree, PyTree], PyTree], steps: Array) -> PyTree:
        """The values of `record`, which are NaN, or 0 if not floats, after the last step."""
        reached, states = jnp.arange(len(self.residual), dtype=jnp.int32) <= steps, self.states
        if self.details is not None:
            length, smoothing, stage = self.details.T
            stage = jnp.nan_to_num(stage).astype(jnp.int32)
            states = Iteration(self.residual, length, smoothing, stage)

        def padded(a: Array) -> Array:
            blank = jnp.array(_blank(a), a.dtype)
            return jnp.where(reached.reshape(-1, *[1] * (a.ndim - 1)), a, blank)

        return lax.stop_gradient(jax.tree.map(padded, jax.vmap(record)(self.x, states)))


def _blank(like: Array) -> float:
    return jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0
