"""Arrays that are affine in a problem's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from socjax._cones.cones import Cones

CONSTANT = -1  # The slot of a term with no parameter, and the column of a term with no variable.


@dataclass(frozen=True)
class Terms:
    """The matrix whose entry (row, col) sums weight·θ[slot], where θ joins all the parameters."""

    row: np.ndarray
    col: np.ndarray
    slot: np.ndarray
    weight: np.ndarray

    def __getitem__(self, which: np.ndarray | slice) -> "Terms":
        return Terms(self.row[which], self.col[which], self.slot[which], self.weight[which])

    def __add__(self, other: Self) -> "Terms":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Terms(*map(np.concatenate, pairs))


class Template(NamedTuple):
    """Minimise ½xᵀPx + cᵀx subject to Gx + h ∈ K. Column CONSTANT of P is c, and that of G is h."""

    objective: Terms
    constraints: Terms
    cones: Cones
    size: int


class Output(NamedTuple):
    """A variable's entries in x, or a dual variable's in y, as sums over the first axis."""

    places: np.ndarray
    weights: np.ndarray  # complex, if the variable is
    dual: bool


def product(matrix: sp.sparray, terms: Terms) -> Terms:
    """The product of a constant sparse matrix and `terms`."""
    columns = sp.csc_array(matrix)[:, terms.row].tocoo()
    source = terms[columns.col]
    return Terms(
        columns.row.astype(np.int64), source.col, source.slot, columns.data * source.weight
    )


class AffineMap:
    """The array of `shape` whose flat entry `target` sums its terms, as a JAX function."""

    def __init__(self, terms: Terms, target: np.ndarray, shape: tuple[int, ...], sizes: list[int]):
        fixed = terms.slot == CONSTANT
        self.shape, self.constant = shape, np.zeros(int(np.prod(shape)))
        np.add.at(self.constant, target[fixed], terms.weight[fixed])
        self.target, self.weight = target[~fixed].astype(np.int32), terms.weight[~fixed]
        # Reading only the parameters in use leaves the array shared if none of them is batched.
        owner = np.repeat(np.arange(len(sizes)), sizes)
        self.used = np.unique(owner[terms.slot[~fixed]])
        self.slot = (np.cumsum(np.isin(owner, self.used)) - 1)[terms.slot[~fixed]]
        # JAX remembers an int64 array in the precision in which it first saw it.
        self.slot = self.slot.astype(np.int32)

    def __call__(self, values: Sequence[Array], dtype: np.dtype) -> Array:
        """Each of `values` is a flat parameter, or a batch of them."""
        used = [values[i] for i in self.used]
        batch = jnp.broadcast_shapes(*(v.shape[:-1] for v in used))
        result = jnp.broadcast_to(self.constant.astype(dtype), (*batch, len(self.constant)))
        if used:
            theta = jnp.concatenate([jnp.broadcast_to(v, (*batch, v.shape[-1])) for v in used], -1)
            terms = self.weight.astype(dtype) * theta[..., self.slot]
            result = result.at[..., self.target].add(terms)
        return result.reshape(*batch, *self.shape)
