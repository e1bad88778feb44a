"""The choice of a linear solver, from the `linear_solver` option and a problem's structure."""

from typing import Literal, get_args

from socjax._cones.product import Product
from socjax._linalg.coloured import Coloured
from socjax._linalg.colouring import Sparsity
from socjax._linalg.dense import DenseLU
from socjax._linalg.krylov import GMRES
from socjax._linalg.operators import Dense, Matrix, Patterned
from socjax._linalg.pattern import Pattern
from socjax._linalg.sparse import HostSparse
from socjax._linalg.system import NewtonSolver

Choice = Literal["auto", "dense", "sparse", "matrix_free"]

# Sizes up to which a dense factorisation is the default.
DENSIFY_SPARSE, DENSIFY_OTHERWISE = 100, 2000
# One float64 matrix of this size takes 3.2 GB, and a factorisation needs several.
LARGEST_DENSE = 20_000
# A multiply-add of a planned factorisation takes as long as this many of a dense one.
DENSE_ADVANTAGE = 10
# The host takes as long to answer as this many dense multiply-adds do.
HOST_LATENCY = 1e7
MOST_COLOURS = 500  # Each takes a vector, and a product.


def check(choice: str) -> None:
    if choice not in get_args(Choice):
        raise ValueError(f"linear_solver must be one of {get_args(Choice)}; got {choice!r}")


def check_fits(choice: str, size: int, sparse: bool) -> None:
    if choice == "dense" and size > LARGEST_DENSE:
        raise ValueError(
            f"linear_solver='dense' needs several {size}×{size} matrices of {size**2 * 8e-9:.0f} GB"
            " each; use 'auto', 'sparse' or 'matrix_free'"
        )
    if choice == "sparse" and not sparse:
        raise ValueError(
            "linear_solver='sparse' needs a SparseMatrix, a SciPy sparse matrix, a BCOO or a "
            "function with a sparse Jacobian; use 'dense' or 'matrix_free'"
        )


def for_system(
    choice: str, size: int, *matrices: Matrix, primal: int | None = None
) -> NewtonSolver:
    """For a Jacobian made of these matrices, or with none, one known by its products."""
    sparse = not all(isinstance(matrix, Dense) for matrix in matrices)
    check_fits(choice, size, sparse)
    if choice == "dense":
        return DenseLU(size)
    if choice == "sparse":
        return HostSparse(size, primal)
    if choice == "matrix_free":
        return GMRES(size)
    if sparse:
        return DenseLU(size) if size <= DENSIFY_SPARSE else HostSparse(size, primal)
    largest = LARGEST_DENSE if matrices else DENSIFY_OTHERWISE
    return DenseLU(size) if size <= largest else GMRES(size)


def for_function(choice: str, cones: Product, sparsity: Sparsity | None) -> NewtonSolver:
    """For a Jacobian that is known by its products, and perhaps by its pattern."""
    size = cones.size
    if sparsity is None or choice in ("dense", "matrix_free"):
        return for_system(choice, size)
    general = for_system("auto", size)
    sparse = Coloured.of(sparsity, cones, general)
    if choice == "sparse" or not sparsity.certain:
        return sparse
    planned = sparse.direct.elimination
    work = 2 * DENSE_ADVANTAGE * planned.work if planned else HOST_LATENCY
    return sparse if work < size**3 / 3 and sparse.colouring.products <= MOST_COLOURS else general


def pattern_of(matrix: Matrix) -> Pattern:
    return matrix.pattern.merged[0] if isinstance(matrix, Patterned) else Pattern.full(matrix.shape)
