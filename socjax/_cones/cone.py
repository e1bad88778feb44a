"""What a kind of cone supplies to the residual, to Newton's method and to interior-point methods.

A cone pairs an unknown y ∈ K* with a slack s ∈ K. Methods take vectors as `shaped` returns them,
and any further axes hold columns. A value for each cone broadcasts against such an array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._indexing import Op, fold
from socjax._types import Scalar

OwnCone: TypeAlias = Any
"""The kind of cone that made a map."""
Direction = tuple[Array, Array]
"""The changes of y and of s, in a scaling's own coordinates."""


class SymmetricMap(Protocol):
    """A positive semidefinite map H of each cone, as a pytree. A step has ds + H·dy = g."""

    def apply(self, cone: OwnCone, v: Array) -> Array: ...

    def map(self, fn: Callable[[Array], Array]) -> Self:
        """The map with the same eigenvectors and fn of the eigenvalues."""

    def low_rank(self, cone: OwnCone) -> tuple[Array, ...]:
        """d alone, or d, a and b with H = diag(d) + aaᵀ − bbᵀ in each cone."""


class NTScaling(Protocol):
    """Nesterov and Todd's scaling W at an interior pair, with λ = W·y = W⁻¹·s and H = W².

    It linearises y∘s = σμ·e. Right-hand sides and directions are in its own coordinates.
    """

    @property
    def H(self) -> SymmetricMap: ...

    def combined_rhs(self, direction: Direction, sigma_mu: Scalar, damping: Scalar) -> Array:
        """Towards y∘s = σμ·e, less `damping` times the second-order term of `direction`."""

    def offset(self, rhs: Array) -> Array:
        """The g of ds + H·dy = g."""

    def direction(self, rhs: Array, dy: Array) -> Direction:
        """The one that has this dy and meets the equation."""

    def direction_of(self, dy: Array, ds: Array) -> Direction: ...

    def slack_change(self, direction: Direction) -> Array: ...

    def inverse_step(self, direction: Direction) -> Array:
        """For each cone, 1/α for the longest step α that stays inside; not positive if all do."""


class Mismatch(NamedTuple):
    """How far a pair is from complementarity."""

    error: Array  # y − P(y − s)
    active: Array  # whether P(y − s) is other than 0
    size: Array  # on a curved boundary, the smaller of y and s; else 0
    rounding: Array  # on a curved boundary, the larger; else 0

    @classmethod
    def between(cls, cone: "Cone", y: Array, s: Array, y_near: Array, s_near: Array) -> "Mismatch":
        """Given the complementary pair with the same difference."""
        of_y, of_s = cone.peak(y_near), cone.peak(s_near)
        # Starting from the smaller of y and s keeps its digits, however large the other is.
        error, size = jnp.where(of_y < of_s, y - y_near, s - s_near), jnp.minimum(of_y, of_s)
        return cls(error, of_y > 0, size, jnp.where(size > 0, jnp.maximum(of_y, of_s), 0))


class Cone(ABC):
    """A run of cones of one kind. μ is a smoothing, and None is no smoothing."""

    size: int
    degree: int
    """y·s where y∘s = e."""
    owner: np.ndarray | None = None
    """The cone of each entry, if `low_rank` gives more than a diagonal."""
    block: int = 0
    """The entries of each cone, if its H also has dense `blocks`."""
    sheared: bool = False
    """Whether `balancing` adds to the first of each cone's three entries."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def swapped(self) -> Self:
        """The cone with the cones of the unknown and of the slack exchanged."""
        return self

    def shaped(self, v: Array) -> Array:
        return v

    def flat(self, v: Array) -> Array:
        """Undo `shaped`, or repeat a value for each cone over its entries."""
        return v

    def cells(self, v: Array) -> Array:
        """A value for each cone, as rows that can be stacked with those of other kinds."""
        return v

    def reduce(self, op: Op, v: Array) -> Array:
        """The sum or the maximum of each cone's entries."""
        return v

    def peak(self, v: Array) -> Array:
        """The largest magnitude in each cone."""
        return self.reduce(jnp.maximum, jnp.abs(v))

    def head(self, v: Array) -> Array:
        """The scalar part of each cone. Only scalars and second-order cones have one."""
        return v

    def tail_dot(self, a: Array, b: Array) -> Array:
        """The product of their vector parts."""
        return jnp.zeros_like(a * b)

    def limited(self, H: SymmetricMap) -> SymmetricMap:
        """H, with no eigenvalue so large that its rounding would drown the others."""
        return H

    @abstractmethod
    def identity(self, like: Array) -> Array:
        """The centre e of the cone."""

    @abstractmethod
    def depth(self, s: Array) -> Array:
        """How far s lies inside K, along e; negative outside."""

    @abstractmethod
    def barrier(self, s: Array) -> Array:
        """The logarithmic barrier f of K, summed over the cones."""

    @abstractmethod
    def minus_gradient(self, s: Array) -> Array:
        """−∇f(s), which is the y with y∘s = e."""

    @abstractmethod
    def split(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        """The y and s with y − s = z and y∘s = μ²e."""

    def nearest(self, z: Array) -> Array:
        """The y of `split` at μ = 0."""
        return self.split(z, 0.0)[0]

    def start(self, z: Array, mu: Scalar) -> tuple[Array, Array]:
        """A well centred y and s, about μ inside the cones, with y − s near z."""
        return self.split(z, mu)

    def balancing(self, y: Array, s: Array, least: Array) -> tuple[Array, Array]:
        """A map of K onto itself that gives the entries of s, and of y, one size: a factor for each
        entry, and the multiple of the next one to add. Entries count as at least `least`, or 1."""
        return jnp.ones_like(s), jnp.zeros_like(s)

    @abstractmethod
    def project(self, z: Array, mu: Scalar, kink: Scalar) -> Array:
        """The y of `split`, with derivatives of any order. Spectral values within `kink` of 0 count
        as 0, where the slope is taken as ½."""

    @abstractmethod
    def mismatch(self, y: Array, s: Array, mu: Scalar | None) -> Mismatch: ...

    @abstractmethod
    def linearise(self, z: Array, mu: Array, kink: Array | None) -> SymmetricMap:
        """The H with ds + H·dy = 0 along `split`. Spectral values within `kink` count as 0."""

    @abstractmethod
    def nt_scaling(self, y: Array, s: Array) -> NTScaling: ...


class Curved(Cone):
    """Cones of several entries. A shaped array has a cone on each row and its entries on axis 1."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of cones, and of each one's entries."""

    def shaped(self, v: Array) -> Array:
        return v.reshape(*self.shape, *v.shape[1:])

    def flat(self, v: Array) -> Array:
        return jnp.broadcast_to(v, (*self.shape, *v.shape[2:])).reshape(self.size, *v.shape[2:])

    def cells(self, v: Array) -> Array:
        return v[:, 0]

    def reduce(self, op: Op, v: Array) -> Array:
        return fold(op, v, axis=1)

    def mismatch(self, y: Array, s: Array, mu: Scalar | None) -> Mismatch:
        return Mismatch.between(self, y, s, *self.split(y - s, 0.0 if mu is None else mu))
