"""A product of cones, which works on flat vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import accumulate, groupby

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from socjax._cones.cone import Cone, SymmetricMap
from socjax._cones.exponential import Exponential
from socjax._cones.orthant import Orthant
from socjax._cones.power import Power
from socjax._cones.second_order import Ragged, SecondOrder
from socjax._cones.semidefinite import Congruence, Semidefinite
from socjax._cones.zero import Zero
from socjax._indexing import stack, take
from socjax._jax.pytrees import register
from socjax._types import PyTree, Scalar, Tree

# Each run of equal sizes is code of its own. Beyond this many, a ragged run is less code.
_MOST_RUNS = 3
# With its indices and factors, an entry takes some tens of bytes.
MOST_BLOCK_ENTRIES = 61 * 10**6

Parts = Array | float | list[PyTree] | None
"""A flat vector, one number for all entries, a list with an item for each factor, or nothing."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Product:
    factors: tuple[Cone, ...]
    order: tuple[int, ...] | None = None
    """The rows of the factors, one factor after another, unless they lie so already."""

    @staticmethod
    @lru_cache(maxsize=256)
    def of(zero: int, nonneg: int, soc: tuple[int, ...]) -> "Product":
        runs = [tuple(run) for _, run in groupby(soc)]
        factors: list[Cone] = [Zero(zero), Orthant(nonneg)]
        if len(runs) > _MOST_RUNS:
            factors.append(Ragged(soc))
        else:
            factors += [SecondOrder(run) if run[0] > 1 else Orthant(len(run)) for run in runs]
        return Product(tuple(cone for cone in factors if cone.size) or (Zero(0),))

    def extended(self, psd: tuple[int, ...], exp: int, power: tuple[float, ...]) -> "Product":
        """With these cones after its own. Matrices of one order are one factor."""
        orders = np.array(psd, int)
        by_entry = orders.repeat(orders * (orders + 1) // 2)
        sizes, counts = np.unique(orders, return_counts=True)
        pairs = zip(counts.tolist(), sizes.tolist(), strict=True)
        factors = [*self.factors, *(Semidefinite(*pair) for pair in pairs)]
        factors += [Exponential(exp, False), Power(len(power), False, power)]
        whole = Product(tuple(cone for cone in factors if cone.size))
        order = np.arange(whole.size)
        matrices = slice(self.size, self.size + len(by_entry))
        order[matrices] = self.size + np.argsort(by_entry, kind="stable")
        if (np.diff(order) > 0).all():
            return whole
        return Product(whole.factors, tuple(order.tolist()))

    def swapped(self) -> "Product":
        return Product(tuple(cone.swapped() for cone in self.factors), self.order)

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.array(self.order or range(self.size), np.int32)

    @cached_property
    def starts(self) -> list[int]:
        return [0, *accumulate(cone.size for cone in self.factors)]

    @property
    def size(self) -> int:
        return self.starts[-1]

    @property
    def degree(self) -> int:
        return sum(cone.degree for cone in self.factors)

    @cached_property
    def is_equality(self) -> np.ndarray:
        return np.concatenate([np.full(cone.size, not cone.degree) for cone in self.factors])

    @cached_property
    def coupled(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries whose H has terms of low rank, and the number of each one's cone."""
        rows, owners, count = [np.zeros(0, int)], [np.zeros(0, int)], 0
        for cone, start in zip(self.factors, self.starts, strict=False):
            if cone.owner is not None:
                rows.append(start + np.arange(cone.size))
                owners.append(count + cone.owner)
                count += int(cone.owner[-1]) + 1
        return np.concatenate(rows), np.concatenate(owners)

    @cached_property
    def is_curved(self) -> np.ndarray:
        """Whether each entry is in a cone with others."""
        return np.concatenate(
            [np.full(cone.size, cone.owner is not None or cone.block > 0) for cone in self.factors]
        )

    @cached_property
    def is_nonsymmetric(self) -> np.ndarray:
        """Whether each entry is in a cone that is not its own dual."""
        return np.concatenate([np.full(cone.size, cone.swapped() != cone) for cone in self.factors])

    @cached_property
    def needs_balance(self) -> np.ndarray:
        """Whether each entry is in a cone whose entries can have units of their own."""
        matrices = np.concatenate([np.full(cone.size, cone.block > 1) for cone in self.factors])
        return self.is_nonsymmetric | matrices

    @cached_property
    def sheared(self) -> np.ndarray:
        """The entries to which a `balancing` may add a multiple of the next."""
        pairs = zip(self.factors, self.starts, strict=False)
        rows = [row for k, start in pairs if k.sheared for row in range(start, start + k.size, 3)]
        return np.array(rows, np.int32)

    @property
    def block_entries(self) -> int:
        """Of H's dense blocks."""
        return sum(cone.size * cone.block for cone in self.factors)

    @cached_property
    def block_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the strict upper triangles of H's dense blocks."""
        if self.block_entries > MOST_BLOCK_ENTRIES:
            raise ValueError(
                f"the semidefinite (psd) cones are too large: their dense blocks have "
                f"{self.block_entries:.1e} entries, and the limit is {MOST_BLOCK_ENTRIES:.1e}, "
                "that of one matrix of order 124; linear_solver='matrix_free' forms no such block"
            )
        found = [np.zeros((2, 0), np.int32)]
        for cone, start in zip(self.factors, self.starts, strict=False):
            if cone.block:
                rows = self._rows[start : start + cone.size].reshape(-1, cone.block)
                found.append(np.stack([rows[:, k].ravel() for k in np.triu_indices(cone.block, 1)]))
        first, second = np.concatenate(found, 1)
        return first, second

    @cached_property
    def count(self) -> int:
        """The number of cones, of which each scalar is one."""
        scalars = int((~self.is_curved).sum())
        matrices = sum(cone.size // cone.block for cone in self.factors if cone.block)
        return scalars + matrices + len(np.bincount(self.coupled[1]))

    def each(self, fn: Callable[..., Tree], *vectors: Parts) -> list[Tree]:
        """fn(cone, *its shaped part of each vector) for each factor."""
        results = []
        for index, cone in enumerate(self.factors):
            span = slice(*self.starts[index : index + 2])
            rows = self._rows[span] if self.order and cone.block else span
            results.append(fn(cone, *(_part(v, cone, index, rows) for v in vectors)))
        return results

    def per_cone(self, v: Scalar | None) -> Parts:
        """One number, or a vector that repeats each cone's, as its methods take it."""
        return v if v is None or not np.ndim(v) else self.each(lambda cone, v: cone.peak(v), v)

    def join(self, parts: Sequence[Array]) -> Array:
        """The flat vector with these parts, with a cone's value repeated over its entries."""
        flat = stack(*(cone.flat(part) for cone, part in zip(self.factors, parts, strict=True)))
        return take(flat, np.argsort(self._rows).astype(np.int32)) if self.order else flat

    def cells(self, parts: Sequence[Array]) -> Array:
        """The parts' values for each cone, stacked."""
        return stack(*(cone.cells(part) for cone, part in zip(self.factors, parts, strict=True)))

    def max(self, parts: Sequence[Array]) -> Array:
        """The largest of the parts' values for each cone."""
        return self.cells(parts).max(initial=-jnp.inf)

    def map(self, fn: Callable[..., Array], *vectors: Parts) -> Array:
        return self.join(self.each(fn, *vectors))

    def peak(self, v: Array) -> Array:
        """At each entry, the largest magnitude in its cone."""
        return self.map(lambda cone, v: cone.peak(v), v)

    def total(self, v: Array) -> Array:
        """At each entry, the sum over its cone."""
        return self.map(lambda cone, v: cone.reduce(jnp.add, v), v)

    def peaks(self, v: Array) -> Array:
        """`peak`, as `cells`."""
        return self.cells(self.each(lambda cone, v: cone.peak(v), v))

    def depth(self, s: Array) -> Array:
        """At each entry, how far s lies inside its cone."""
        return self.map(lambda cone, s: cone.depth(s), s)

    def violation(self, s: Array) -> Array:
        """How far s is outside the cones; negative if inside all."""
        return self.max(self.each(lambda cone, s: -cone.depth(s), s))

    def barrier(self, s: Array) -> Array:
        return jnp.stack(self.each(lambda cone, s: cone.barrier(s), s)).sum()

    def identity(self, like: Array) -> Array:
        return self.map(lambda cone, v: cone.identity(v), like)

    def where_free(self, free: ArrayLike, other: Array) -> Array:
        """`free` at the unknowns that are free, whose slacks are equalities."""
        return jnp.where(self.is_equality, free, other) if self.is_equality.any() else other

    def split(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        """The y and s with y − s = z and y∘s = μ²e. It is not meant to be differentiated."""
        pairs = self.each(lambda cone, z, mu: cone.split(z, mu), z, self.per_cone(mu))
        return self.join([y for y, _ in pairs]), self.join([s for _, s in pairs])

    def start(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        pairs = self.each(lambda cone, z, mu: cone.start(z, mu), z, mu)
        return self.join([y for y, _ in pairs]), self.join([s for _, s in pairs])

    def project(self, z: Array, mu: Scalar, kink: Scalar) -> Array:
        """The y of `split`, with derivatives of any order."""
        widths = self.per_cone(mu), self.per_cone(kink)
        return self.map(lambda cone, *parts: cone.project(*parts), z, *widths)

    def linearise(self, z: Array, mu: Scalar, kink: Array | None = None) -> "BlockDiagonal":
        widths = self.per_cone(mu), self.per_cone(kink)
        return BlockDiagonal(self, self.each(lambda cone, *own: cone.linearise(*own), z, *widths))

    def within_reach(self, s: Array, far: Scalar) -> Array:
        """s, but far·e in the cones that it lies deeper in."""

        def capped(cone: Cone, s: Array) -> Array:
            return jnp.where(cone.depth(s) > far, far * cone.identity(s), s)

        return self.map(capped, s)


@register
@dataclass(frozen=True)
class BlockDiagonal:
    """A symmetric map that acts on each cone by itself."""

    cones: Product
    blocks: list[SymmetricMap]

    def __call__(self, v: Array) -> Array:
        """Apply the map to a vector, or to each column of a matrix."""
        blocks = jax.tree.map(lambda a: a[..., None], self.blocks) if v.ndim > 1 else self.blocks
        return self.cones.map(lambda cone, block, v: block.apply(cone, v), blocks, v)

    def map(self, fn: Callable[[Array], Array]) -> "BlockDiagonal":
        """The map with fn of each eigenvalue."""
        return replace(self, blocks=[block.map(fn) for block in self.blocks])

    def combined(self, fn: Callable[[Array, Array], Array], values: Array) -> "BlockDiagonal":
        """The map with fn of each eigenvalue and of its cone's entry of `values`."""

        def block(_: Cone, H: SymmetricMap, own: Array) -> SymmetricMap:
            return H.map(lambda h: fn(h, own if h.ndim == own.ndim else own[:, None]))

        blocks = self.cones.each(block, self.blocks, self.cones.per_cone(values))
        return replace(self, blocks=blocks)

    def limited(self) -> "BlockDiagonal":
        return replace(self, blocks=self.cones.each(lambda cone, H: cone.limited(H), self.blocks))

    def low_rank(self) -> tuple[Array, list[Array], list[Array]]:
        """The diagonal, the `coupled` entries of the vectors a and b, and the entries at
        `block_positions`. The last two are in pieces, of which there may be none."""
        diagonals, vectors, triangles = [], [], list[Array]()
        for cone, block in zip(self.cones.factors, self.blocks, strict=True):
            diagonal, *own = block.low_rank(cone)
            if isinstance(block, Congruence) and isinstance(cone, Semidefinite):
                dense, index = block.blocks(cone), np.arange(cone.block)
                diagonal = dense[:, index, index]
                triangles.append(dense[:, *np.triu_indices(cone.block, 1)].ravel())
            diagonals.append(diagonal)
            vectors += [[cone.flat(part) for part in own]] if own else []
        pairs = zip(*vectors, strict=True)
        return self.cones.join(diagonals), [stack(*parts) for parts in pairs], triangles


def _part(v: Parts, cone: Cone, index: int, rows: slice | np.ndarray) -> PyTree:
    if isinstance(v, list):
        return v[index]
    return v if v is None or isinstance(v, int | float) or not v.ndim else cone.shaped(v[rows])
