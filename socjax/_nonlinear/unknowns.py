"""A pytree of unknowns as one vector."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._jax.pytrees import is_numeric
from socjax._numerics import standard_promotion
from socjax._types import PyTree


@dataclass(frozen=True)
class Unknowns:
    structure: PyTree
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, like: PyTree) -> "Unknowns":
        leaves, structure = jax.tree.flatten(like)
        if not leaves or not all(is_numeric(a) and not jnp.iscomplexobj(a) for a in leaves):
            raise TypeError(f"like must be a pytree of real numbers and arrays; got {like!r}")
        return cls(structure, tuple(map(np.shape, leaves)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def tree(self, x: Array) -> PyTree:
        parts = jnp.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))

    @standard_promotion
    def flat(self, name: str, tree: PyTree, batched: bool = False) -> Array:
        """If `batched`, leaves may have an extra leading axis, and the result then has it too."""
        try:
            leaves = [jnp.asarray(leaf) for leaf in self.structure.flatten_up_to(tree)]
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must have the structure of like: {error}") from None
        rows = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            extra = int(batched and leaf.ndim > len(shape))
            if leaf.shape[extra:] != shape:
                raise ValueError(
                    f"{name} has an array of shape {leaf.shape} where like has {shape}"
                )
            rows.append(leaf.reshape(*leaf.shape[:extra], math.prod(shape)))
        batch = jnp.broadcast_shapes(*(row.shape[:-1] for row in rows))
        floats = (row for row in rows if jnp.issubdtype(row.dtype, jnp.floating))
        dtype = jnp.result_type(float, *floats)
        full = [jnp.broadcast_to(row.astype(dtype), (*batch, row.shape[-1])) for row in rows]
        return jnp.concatenate(full, -1)
