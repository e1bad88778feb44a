"""The entries of a sparse matrix from a few of its products (Curtis, Powell and Reid, 1974)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._indexing import take
from socjax._linalg.operators import Patterned
from socjax._linalg.pattern import Pattern
from socjax._types import Linear


class Sparsity(NamedTuple):
    """What is known of a function's Jacobian."""

    pattern: Pattern
    reversible: bool  # whether it has products with its transpose
    certain: bool  # whether the pattern was found, and not given


class Colouring:
    """Columns that share no row have one colour, and one product gives them all. If the products
    are `reversible`, the fullest rows come from products with the transpose instead."""

    def __init__(self, pattern: Pattern, reversible: bool):
        self.pattern = pattern
        (height, width), rows, cols = pattern.shape, pattern.rows, pattern.cols
        lengths = np.bincount(rows, minlength=height)
        longest = np.argsort(-lengths, kind="stable")
        # A row of k entries takes k colours, and the transpose is as much code as several.
        counts = np.arange(height + 1)
        cost = np.append(lengths[longest], 0) + counts + 8 * (counts > 0)
        self._full = longest[: cost.argmin() * reversible].astype(np.int32)
        place = np.full(height, -1)
        place[self._full] = np.arange(len(self._full))
        direct = place[rows] < 0
        self._colours = _greedy(rows[direct], cols[direct], pattern.shape)
        self._count = int(self._colours.max(initial=0)) + 1
        forward = self._colours[cols] * height + rows
        backward = self._count * height + place[rows] * width + cols
        self._places = np.where(direct, forward, backward).astype(np.int32)

    @property
    def products(self) -> int:
        return self._count + len(self._full)

    def matrix(self, product: Linear, like: Array) -> Patterned:
        """The matrix that has this product with vectors that look like `like`."""

        def seeds(chosen: np.ndarray, among: np.ndarray) -> Array:
            return (jnp.asarray(chosen)[:, None] == among[None]).astype(like.dtype)

        numbers = np.arange(max(self._count, self.pattern.shape[0]), dtype=np.int32)
        found = [jax.vmap(product)(seeds(numbers[: self._count], self._colours)).ravel()]
        if len(self._full):
            pulled = jax.vmap(jax.linear_transpose(product, like))
            found.append(pulled(seeds(self._full, numbers[: self.pattern.shape[0]]))[0].ravel())
        return Patterned(take(jnp.concatenate(found), self._places), self.pattern)


def _greedy(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each column in turn, the fullest first, takes the least colour that its rows do not have."""
    lengths = np.bincount(cols, minlength=shape[1])
    ends, members = np.cumsum(lengths), rows[np.argsort(cols, kind="stable")].tolist()
    colours, taken = np.zeros(shape[1], np.int32), [0] * shape[0]  # a bit for each colour
    for column in np.argsort(-lengths, kind="stable"):
        own, used = members[ends[column] - lengths[column] : ends[column]], 0
        for row in own:
            used |= taken[row]
        bit = ~used & (used + 1)
        colours[column] = bit.bit_length() - 1
        for row in own:
            taken[row] |= bit
    return colours
