"""The Newton system (A + B·(J + shift·I))·dx = r of a complementarity problem."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from socjax._cones.smoothing import Weights
from socjax._control import in_turn
from socjax._linalg.operators import Dense, Matrix, Operator
from socjax._linalg.solver import LinearSolver, Solve
from socjax._types import Linear, Scalar


@dataclass(frozen=True, eq=False)
class Newton:
    jacobian: Operator
    weights: Weights
    shift: Scalar
    accuracy: Scalar  # the relative residual at which an iterative solver may stop

    def __call__(self, dx: Array) -> Array:
        return self.weights.on_x(dx) + self.weights.on_y(self.jacobian @ dx + self.shift * dx)


class NewtonSolver(LinearSolver[Newton]):
    """Its `solve` also takes the columns of a matrix."""

    def explicit(self, matrix: Operator) -> Matrix:
        """The entries of a matrix that may be known only by its products."""
        return Dense(matrix.to_dense())

    def solve(self, system: Newton, rhs: Array) -> Array:
        return each_column(self.factor(system), rhs)


def each_column(fn: Linear, rhs: Array) -> Array:
    return fn(rhs) if rhs.ndim == 1 else in_turn(fn, rhs[:, 0], rhs.T).T


@dataclass(frozen=True)
class Jacobian:
    """The Jacobian of F, with the solver of its Newton systems."""

    matrix: Operator
    solver: NewtonSolver

    def __matmul__(self, v: Array) -> Array:
        return self.matrix @ v

    def transposed(self, v: Array) -> Array:
        return jax.linear_transpose(self.__matmul__, v)(v)[0]

    def times(self, gain: Array) -> "Jacobian":
        ones = jnp.ones(self.matrix.shape[0], jnp.result_type(gain))
        return Jacobian(self.matrix.scaled(gain * ones, ones), self.solver)

    def factor(
        self, weights: Weights, shift: Scalar, accuracy: Scalar, exact: bool = False
    ) -> Solve:
        return self.solver.factor(Newton(self.matrix, weights, shift, accuracy), exact)

    def solve(self, weights: Weights, shift: Scalar, accuracy: Scalar, rhs: Array) -> Array:
        return self.solver.solve(Newton(self.matrix, weights, shift, accuracy), rhs)
