"""The choice among the dense, sparse and matrix-free routes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from socjax._cones.spectral import SpectralMap, Weights
from socjax._linalg import dense, krylov, sparse
from socjax._linalg.operators import Dense, Operator, Sparse
from socjax._numerics import Scalar
from socjax._platform import on_cpu

LinearSolver = Literal["auto", "dense", "sparse", "matrix_free"]

# Sizes up to which a dense factorisation is the default.
_DENSIFY_SPARSE_ON_CPU, _DENSIFY_OTHERWISE = 100, 2000
# One float64 matrix of this size takes 3.2 GB, and a factorisation needs several.
_LARGEST_DENSE = 20_000


def check_linear_solver(choice: str) -> None:
    if choice not in get_args(LinearSolver):
        raise ValueError(f"linear_solver must be one of {get_args(LinearSolver)}; got {choice!r}")


def choose_route(choice: str, size: int, storage: type) -> str:
    """The route for a system of this size whose matrix is a Dense, a Sparse or an Implicit."""
    if choice == "dense" and size > _LARGEST_DENSE:
        raise ValueError(
            f"linear_solver='dense' needs several {size}×{size} matrices of {size**2 * 8e-9:.0f} GB"
            " each; use 'auto', 'sparse' or 'matrix_free'"
        )
    if choice == "sparse" and storage is not Sparse:
        raise ValueError(
            "linear_solver='sparse' needs a SciPy sparse matrix or a BCOO; "
            "use 'dense' or 'matrix_free'"
        )
    if choice != "auto":
        return choice
    if storage is Sparse and on_cpu():
        return "dense" if size <= _DENSIFY_SPARSE_ON_CPU else "sparse"
    largest = _LARGEST_DENSE if storage is Dense else _DENSIFY_OTHERWISE
    return "dense" if size <= largest else "matrix_free"


@dataclass(frozen=True)
class System:
    """A Jacobian with its route. `primal` counts a program's primal variables."""

    jacobian: Operator
    route: str
    primal: int | None = None

    def __matmul__(self, x: Array) -> Array:
        return self.jacobian @ x

    def times(self, gain: Array) -> "System":
        ones = jnp.ones(self.jacobian.shape[0], jnp.result_type(gain))
        return System(self.jacobian.scaled(gain * ones, ones), self.route, self.primal)

    def factor(self, weights: Weights, shift: Scalar, accuracy: Scalar) -> Callable[[Array], Array]:
        """Prepare to solve. `accuracy` is the relative residual at which GMRES may stop."""
        if self.route == "dense":
            return dense.factor(self.jacobian.to_dense(), weights, shift)
        on_x, on_y = weights
        spectral = isinstance(on_x, SpectralMap) and isinstance(on_y, SpectralMap)
        if self.route == "sparse" and spectral:
            return sparse.factor(self.jacobian, on_x, on_y, shift, self.primal)  # type: ignore[arg-type]
        return krylov.factor(self.jacobian, weights, shift, accuracy)

    def solve(self, weights: Weights, shift: Scalar, accuracy: Scalar, rhs: Array) -> Array:
        """Factor and solve once, for a vector or for the columns of a matrix."""
        if self.route == "dense":
            return dense.solve_once(self.jacobian.to_dense(), weights, shift, rhs)
        return self._solve_factored(weights, shift, accuracy, rhs)

    def _solve_factored(
        self, weights: Weights, shift: Scalar, accuracy: Scalar, rhs: Array
    ) -> Array:
        solve = self.factor(weights, shift, accuracy)
        return solve(rhs) if rhs.ndim == 1 else jax.lax.map(solve, rhs.T).T
