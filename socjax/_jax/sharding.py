"""Meshes, and the types of values inside a `shard_map`."""

from collections.abc import Hashable
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax._types import PyTree, Tree


def without_mesh() -> AbstractContextManager[object]:
    """A context in which new arrays belong to no mesh, so that a program suits any."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def varying_axes(tree: PyTree) -> frozenset[Hashable]:
    """The axes of the enclosing `shard_map` over which any leaf varies."""
    tracers = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(a).manual_axis_type.varying for a in tracers))


def varying_alike(tree: Tree) -> Tree:
    """The same arrays, all typed as varying over the axes that any of them does."""
    if not (axes := varying_axes(tree)):
        return tree

    def cast(a: Array) -> Array:
        missing = tuple(axes - varying_axes(a))
        return lax.pcast(jnp.asarray(a), missing, to="varying") if missing else a

    return jax.tree.map(cast, tree)
