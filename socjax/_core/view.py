"""A problem in equilibrated units, as the driver and the derivative need it."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._core.residual import Residual
from socjax._linalg.solver import Solve
from socjax._types import PyTree

if TYPE_CHECKING:
    from socjax._core.termination import Progress, Proof


class Equilibration(NamedTuple):
    """A change of units, x = col·x̃ and ỹ = row·y, with one factor of each for a cone."""

    col: Array
    row: Array
    balancing: PyTree = None  # a change of variables before that, for cones that need one
    tight: Array | None = None  # A smoothed program's cones that no feasible point is inside of.

    @property
    def is_final(self) -> bool:
        """Whether no answer can call for another solve in better units."""
        return self.balancing is None and self.tight is None

    @classmethod
    def identity(cls, size: int, dtype: jnp.dtype) -> "Equilibration":
        return cls(jnp.ones(size, dtype), jnp.ones(size, dtype))


class Linearisation(NamedTuple):
    """Of x − P(x − F(x)) at a solution."""

    inverse: Solve  # What a singular Jacobian leaves open contributes nothing. A failure is NaN.
    slope: Solve  # ∇P


class View(ABC):
    """What the driver needs: a change of units and a residual. Calling a view evaluates F."""

    units: Equilibration | None  # None for the problem's own

    @property
    def equilibration(self) -> Equilibration:
        assert self.units is not None
        return self.units

    def into(self, x: Array) -> Array:
        """The problem's unknowns in these units."""
        if self.units is None:
            return x
        return (self.units.balancing.into(x) if self.units.balancing else x) / self.units.col

    def back(self, x: Array) -> Array:
        if self.units is None:
            return x
        x = x * self.units.col
        return self.units.balancing.back(x) if self.units.balancing else x

    def scale(self, y: Array) -> Array:
        """A change of F in these units."""
        if self.units is None:
            return y
        return (self.units.balancing.scale(y) if self.units.balancing else y) * self.units.row

    @abstractmethod
    def __call__(self, x: Array) -> Array: ...

    @abstractmethod
    def residual(self, x: Array) -> Residual: ...

    def doubt(self, x: Array) -> Array | None:
        """DOUBTED or SUSPECT, if what the residual excuses at x as rounding could hide a falling
        ray; otherwise UNSOLVED."""
        return None

    def vetted(self, proof: "Proof", before: "Progress") -> "Proof":
        """What is left of a stage's proof beside the best point so far."""
        return proof


class FixedPoint(View):
    """Find x = P(x − F(x)). That is what a derivative needs."""

    @abstractmethod
    def evaluate(self, x: Array) -> Array:
        """F in the problem's own units."""

    @abstractmethod
    def nearest(self, z: Array) -> Array:
        """P with no smoothing, for iterations."""

    @abstractmethod
    def project(self, z: Array) -> Array:
        """P, with derivatives of any order."""

    def argument(self, x: Array, y: Array) -> Array:
        """What P takes at a solution x with y = F(x), or a point where it has the same slope."""
        return x - y

    @abstractmethod
    def linearise(self, x: Array) -> Linearisation: ...
