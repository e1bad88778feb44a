"""What a linear solver supplies: it is planned from a structure, factors a system, and solves."""

from abc import ABC, abstractmethod
from typing import Generic, Protocol, TypeVar

from jax import Array

from socjax._jax.chunks import Chunking
from socjax._linalg.operators import Matrix

System = TypeVar("System")


class Solve(Protocol):
    """A factored system. A failure shows as NaN, in that problem's answer alone."""

    def __call__(self, rhs: Array, transpose: bool = False) -> Array: ...


class LinearSolver(ABC, Generic[System]):
    """A hashable plan for the Newton systems of one structure, made while tracing."""

    @property
    @abstractmethod
    def entries(self) -> int:
        """About how many numbers one problem needs."""

    @property
    @abstractmethod
    def chunking(self) -> Chunking: ...

    def stored(self, matrix: Matrix) -> Matrix:
        """A matrix of the problem, in the storage that `factor` takes."""
        return matrix

    @abstractmethod
    def factor(self, system: System, exact: bool = False) -> Solve:
        """A step can use a rough solution. With `exact` that is NaN, as a derivative needs."""

    def solve(self, system: System, rhs: Array) -> Array:
        """Factor and solve once."""
        return self.factor(system)(rhs)
