"""Control flow for one problem. In a batch, a branch runs only if some problem takes it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._types import Flag, PyTree, Tree


def branch(flag: Flag, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`, except that with a flag known while tracing only one side is compiled."""
    if isinstance(flag, bool):
        return if_true() if flag else if_false()
    return lax.cond(flag, if_true, if_false)


def for_range(
    start: Array | int, stop: Array | int, body: Callable[[Array, Tree], Tree], carry: Tree
) -> Tree:
    """`lax.fori_loop` as a `while`, which runs in lanes and natively where a `scan` does not."""

    def turn(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return state[0] + 1, body(*state)

    return lax.while_loop(lambda state: state[0] < stop, turn, (jnp.int32(start), carry))[1]


def in_turn(fn: Callable[..., Array], like: Array, *tables: PyTree) -> Array:
    """fn of each row of the tables, compiled once. Its results look like `like`."""
    count = len(jax.tree.leaves(tables)[0])

    def add(index: Array, results: Array) -> Array:
        return put(results, index, fn(*jax.tree.map(lambda table: row(table, index), tables)))

    return for_range(0, count, add, jnp.zeros((count, *like.shape), like.dtype))


def row(table: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(table, index, axis, False, allow_negative_indices=False)


def put(table: Array, index: Array, value: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(table, value, index, axis, allow_negative_indices=False)
