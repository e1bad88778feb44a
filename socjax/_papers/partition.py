"""A dense or sparse matrix cut along its cones, for the splitting methods."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones.blocks import Blocks
from socjax._jax.pytrees import STATIC
from socjax._linalg.operators import Dense, Unpatterned
from socjax._numerics import matmul


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """The cones of one size. For a sparse matrix, `order` sorts its entries by row."""

    starts: Array
    order: Array | None
    spans: Array | None  # where each cone's rows begin and end in that order
    size: int = field(metadata=STATIC)
    free: bool = field(metadata=STATIC)

    def diagonal_blocks(self, matrix: Unpatterned) -> Array:
        count, size = len(self.starts), self.size
        if isinstance(matrix, Dense):
            blocks_at = jax.vmap(lambda s: lax.dynamic_slice(matrix.data, (s, s), (size, size)))
            return blocks_at(self.starts)
        cone = jnp.searchsorted(self.starts, matrix.rows, side="right") - 1
        row, col = matrix.rows - self.starts[cone], matrix.cols - self.starts[cone]
        inside = (cone >= 0) & (row < size) & (col >= 0) & (col < size)
        blocks = jnp.zeros((count, size, size), matrix.data.dtype)
        return blocks.at[cone, row, col].add(jnp.where(inside, matrix.data, 0), mode="drop")

    def row_product(self, matrix: Unpatterned, index: Array, x: Array) -> Array:
        """One cone's entries of matrix·x."""
        start = self.starts[index]
        if isinstance(matrix, Dense):
            return matmul(lax.dynamic_slice_in_dim(matrix.data, start, self.size), x)
        assert self.order is not None and self.spans is not None
        order, (begin, end) = self.order, self.spans[index]
        total = jnp.zeros(self.size, x.dtype)
        if not len(order):
            return total
        # Rows differ in length, so read their entries in windows of the average length.
        width = -(-len(order) * self.size // len(x))

        def add(window: Array, total: Array) -> Array:
            position = begin + window * width + jnp.arange(width, dtype=jnp.int32)
            entry = order[position]
            terms = jnp.where(position < end, matrix.data[entry] * x[matrix.cols[entry]], 0)
            return total.at[matrix.rows[entry] - start].add(terms, mode="drop")

        return lax.fori_loop(0, (end - begin + width - 1) // width, add, total)


def groups(blocks: Blocks, matrix: Unpatterned) -> list[Group]:
    """The free variables, then the cones by size."""
    sizes = np.where(np.arange(blocks.count) < blocks.free, 0, blocks.sizes)
    order = None if isinstance(matrix, Dense) else jnp.argsort(matrix.rows).astype(jnp.int32)
    found = []
    for key in np.unique(sizes).tolist():
        starts, size, spans = jnp.asarray(blocks.starts[sizes == key]), max(key, 1), None
        if not isinstance(matrix, Dense):
            spans = jnp.searchsorted(matrix.rows[order], jnp.stack([starts, starts + size], 1))
        found.append(Group(starts, order, spans, size, key == 0))
    return found
