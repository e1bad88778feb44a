"""Contact rows as standard cones, for the methods that know no friction law.

Each group of a contact gets a cone of its own, with a copy of the normal impulse as its head. A
free unknown ties each later copy to the first, and takes that cone's share of the normal velocity.
With one group the unknowns are just the rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones.cones import Cones
from socjax._contact.law import Rows
from socjax._indexing import take
from socjax._linalg.operators import Dense, Triplets
from socjax._numerics import largest, positive_or


@dataclass(frozen=True)
class Layout:
    rows: Rows

    @staticmethod
    @lru_cache(maxsize=64)
    def of(rows: Rows) -> "Layout":
        return Layout(rows)

    @property
    def ties(self) -> int:
        return (len(self.rows.groups) - 1) * self.rows.contacts

    @cached_property
    def cones(self) -> Cones:
        rows = self.rows
        sizes = np.repeat(np.add(rows.groups, 1), rows.contacts).tolist()
        return Cones(free=rows.bilateral + self.ties, nonneg=rows.limits, soc=sizes)

    @cached_property
    def is_head(self) -> np.ndarray:
        """Whether each unknown is a scalar, or the first of its cone."""
        sizes = [1] * (self.rows.scalars + self.ties) + list(self.cones.soc)
        return np.isin(np.arange(self.cones.size), np.cumsum([0, *sizes]))

    @cached_property
    def source(self) -> np.ndarray:
        """The row of each unknown, or the number of rows if it has none."""
        rows, none = self.rows, self.rows.size
        normal, *groups = np.split(rows.table, np.cumsum((1, *rows.groups))[:-1], 1)
        heads = [normal, *[np.full_like(normal, none)] * (len(groups) - 1)]
        cones = [np.c_[pair].ravel() for pair in zip(heads, groups, strict=True)]
        scalars = np.insert(np.arange(rows.scalars), rows.bilateral, np.full(self.ties, none))
        return np.concatenate([scalars, *cones]).astype(np.int32)

    @cached_property
    def place(self) -> np.ndarray:
        """The unknown of each row."""
        return np.argsort(self.source, kind="stable")[: self.rows.size].astype(np.int32)

    @cached_property
    def _tied(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The places of the ties, and of the two heads that each of them ties."""
        rows = self.rows
        heads = np.flatnonzero(self.is_head).astype(np.int32)[rows.scalars + self.ties :]
        ties = np.arange(rows.bilateral, rows.bilateral + self.ties, dtype=np.int32)
        return ties, np.tile(heads[: rows.contacts], len(rows.groups) - 1), heads[rows.contacts :]

    def vector(self, v: Array) -> Array:
        return take(jnp.pad(v, (0, 1)), self.source) if self.ties else v

    def rows_of(self, x: Array) -> Array:
        return take(x, self.place) if self.ties else x

    def friction(self, coefficients: list[Array]) -> Array:
        """At each entry, the coefficient of its cone."""
        ones = jnp.ones(self.rows.scalars + self.ties, coefficients[0].dtype)
        pairs = zip(coefficients, self.rows.groups, strict=True)
        return jnp.concatenate([ones, *(jnp.repeat(mu, 1 + size) for mu, size in pairs)])

    def _gains(self, matrix: Dense | Triplets, first: np.ndarray) -> Array:
        """Ties are in the units of impulses."""
        diagonal = jnp.abs(lax.stop_gradient(matrix.diagonal()))
        return positive_or(take(diagonal, first), positive_or(largest(diagonal), 1))

    def matrix(self, W: Dense | Triplets) -> Dense | Triplets:
        if not self.ties:
            return W
        shape, (ties, first, own) = (self.cones.size,) * 2, self._tied
        gains = self._gains(W, self.source[first])
        skew = Triplets(
            jnp.concatenate([gains, -gains, -gains, gains]),
            jnp.asarray(np.r_[own, first, ties, ties]),
            jnp.asarray(np.r_[ties, ties, own, first]),
            shape,
        )
        if isinstance(W, Dense):
            by_rows = take(jnp.pad(W.data, (0, 1)), self.source)
            return Dense(take(by_rows.T, self.source).T + skew.to_dense())
        place = jnp.asarray(self.place)
        moved = replace(W, rows=take(place, W.rows), cols=take(place, W.cols), shape=shape)
        return Triplets.assemble(shape, (moved, 0, 0), (skew, 0, 0))

    def offset(self, q: Array) -> Array:
        """A contact's cones share its normal offset, so that no tie has to carry a large one."""
        q, (_, first, own) = self.vector(q), self._tied
        share = take(q, first) / len(self.rows.groups)
        return q.at[first].set(share).at[own].set(share) if self.ties else q

    def completed(self, matrix: Dense | Triplets, q: Array, mu: Array, r: Array) -> Array:
        """`vector(r)` with the heads and ties that make it a solution if its rows are one."""
        (ties, first, own), rows, image = self._tied, self.rows, matrix @ r
        cones = self.cones._product
        slips = mu * cones.map(lambda cone, u: jnp.sqrt(cone.tail_dot(u, u)), image + q)
        slips = take(slips, np.r_[first[: rows.contacts], own]).reshape(len(rows.groups), -1)
        # Under Coulomb's law each cone's head has its slip already.
        slips = jnp.zeros_like(slips) if rows.coulomb else slips
        share = (take(image, first) - jnp.tile(slips.sum(0), len(slips) - 1)) / len(slips)
        tied = (slips[1:].ravel() + share) / self._gains(matrix, first)
        return r.at[own].set(take(r, first)).at[ties].set(tied)
