"""The sparse route: assemble J + B⁻¹A as triplets, and factor it on the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from socjax._cones.spectral import SpectralMap
from socjax._linalg import host
from socjax._linalg.operators import Sparse
from socjax._numerics import Scalar, epsilon

# Larger cones stay a diagonal plus two rank-one terms, at two extra unknowns each.
_LARGEST_DENSE_BLOCK = 6


def factor(
    jacobian: Sparse, on_x: SpectralMap, on_y: SpectralMap, shift: Scalar, primal: int | None
) -> Callable[[Array], Array]:
    """`primal` says that negating the rows from there on may make the matrix symmetric."""
    blocks, eps = on_x.frame.blocks, epsilon(on_x.values)
    # A cone's block mixes its eigenvalues, so the largest is capped before it drowns the others.
    widest = on_y.values.max(0)
    floor = jnp.maximum(eps**0.7 * widest, eps**2)
    on_y = on_y.map(lambda b: jnp.maximum(b, floor))
    cones, extra = _entries(on_x.map(lambda a: a / on_y.values + shift))
    matrix = Sparse.assemble(cones.shape, (jacobian, 0, 0), (cones, 0, 0))
    unweighted = on_y.map(jnp.reciprocal)

    def solve(rhs: Array) -> Array:
        padded = lax.custom_linear_solve(
            matrix.__matmul__,
            jnp.pad(unweighted(rhs), (0, extra)),
            lambda _, b: _on_host(matrix, b, primal, transpose=False),
            lambda _, b: _on_host(matrix, b, primal, transpose=True),
        )
        return padded[: blocks.size]

    return solve


def _on_host(matrix: Sparse, rhs: Array, primal: int | None, transpose: bool) -> Array:
    # pure_callback would copy its operands on a thread pool, and with one core that deadlocks.
    call = buffer_callback(
        partial(host.solve_into, primal=primal, transpose=transpose),
        jax.ShapeDtypeStruct(rhs.shape, rhs.dtype),
        vmap_method="sequential",
    )
    return call(matrix.rows, matrix.cols, matrix.data, rhs)


def _entries(operator: SpectralMap) -> tuple[Sparse, int]:
    """A matrix whose Schur complement is the operator, and its number of extra unknowns."""
    blocks, terms, rest = operator.frame.blocks, operator.terms(), operator.values[2]
    one = jnp.ones_like(rest)
    everything = np.arange(blocks.size, dtype=np.int32)
    parts: list[Any] = [(blocks.spread(rest), everything, everything)]

    for size in np.unique(blocks.sizes):
        if 1 < size <= _LARGEST_DENSE_BLOCK:
            cones = np.flatnonzero(blocks.sizes == size)
            index = jnp.asarray(blocks.starts[cones])[:, None] + jnp.arange(size, dtype=jnp.int32)
            block = sum(
                c[cones, None, None] * (u[index][:, :, None] * u[index][:, None]) for c, u in terms
            )
            parts.append(jnp.broadcast_arrays(block, index[:, :, None], index[:, None]))

    large = np.flatnonzero(blocks.sizes > _LARGEST_DENSE_BLOCK)
    members = everything[np.isin(blocks.owner, large)]
    total = blocks.size
    for coefficient, vector in terms if len(large) else ():
        extras = np.arange(total, total + len(large), dtype=np.int32)
        column = extras[np.searchsorted(large, blocks.owner[members])]
        border = (blocks.spread(jnp.sqrt(jnp.abs(coefficient))) * vector)[members]
        corner = jnp.where(coefficient[large] > 0, -one[large], one[large])
        parts += [(border, members, column), (border, column, members), (corner, extras, extras)]
        total += len(large)

    data, rows, cols = (jnp.concatenate([part[i].ravel() for part in parts]) for i in range(3))
    return Sparse(data, rows, cols, (total, total)), total - blocks.size
