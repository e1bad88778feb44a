"""The choice of a KKT solver, from the `linear_solver` option and a program's structure."""

from socjax._cones.product import MOST_BLOCK_ENTRIES, Product
from socjax._linalg import choice as limits
from socjax._linalg.choice import check_fits, pattern_of
from socjax._linalg.operators import Dense, Triplets
from socjax._programs.kkt import KKT, KKTSolver
from socjax._programs.kkt_dense import MOST_IN_LOOPS, Reduced
from socjax._programs.kkt_large import HostLDL, MatrixFree
from socjax._programs.kkt_sparse import SparseLDL


def kkt_solver(choice: str, kkt: KKT, cones: Product) -> KKTSolver:
    P, A = kkt
    m, n = A.shape
    matrices = [matrix for matrix in kkt if matrix is not None]
    sparse = not all(isinstance(matrix, Dense) for matrix in matrices)
    check_fits(choice, n + m, sparse)
    if choice == "matrix_free" or (not sparse and n > limits.LARGEST_DENSE):
        return MatrixFree(cones, n)
    if choice == "dense" or not sparse:
        return Reduced(cones, n)
    dense_work = n * n * (m + n) if choice == "auto" else float("inf")
    if isinstance(A, Dense) and n <= MOST_IN_LOOPS and choice == "auto":
        return Reduced(cones, n)
    # A semidefinite cone's H is a dense block, which only the reduced system never forms.
    costly = sum(cone.size * cone.block**2 for cone in cones.factors) > dense_work
    if (costly or cones.block_entries > MOST_BLOCK_ENTRIES) and n * (
        m + n
    ) <= 4 * MOST_BLOCK_ENTRIES:
        return Reduced(cones, n)
    entries = sum(matrix.data.size for matrix in matrices) + len(cones.block_positions[0])
    known = not any(isinstance(matrix, Triplets) for matrix in matrices)
    if known and entries + n + m <= limits.MOST_PLANNED_ENTRIES:
        most = min(dense_work / limits.DENSE_ADVANTAGE + n + m, limits.MOST_PLANNED_WORK)
        if planned := SparseLDL.analyse(P and pattern_of(P), pattern_of(A), cones, most):
            return planned
    # The host is faster only if it has far fewer entries to work on.
    full = entries >= n * (m + n) / 8 and n <= limits.DENSIFY_OTHERWISE and choice == "auto"
    return Reduced(cones, n) if dense_work <= limits.HOST_LATENCY or full else HostLDL(cones, n)
