"""The choice of a method and a KKT solver, from `linear_solver` and a program's structure."""

import jax.numpy as jnp
from jax import Array

from socjax._cones.product import MOST_BLOCK_ENTRIES, Product
from socjax._linalg import choice as limits
from socjax._linalg.choice import check_fits, pattern_of
from socjax._linalg.cholesky import MOST_IN_LOOPS
from socjax._linalg.direct import MOST_PLANNED_ENTRIES, MOST_PLANNED_WORK
from socjax._linalg.operators import Dense, Patterned, Triplets
from socjax._programs.balancing import Balancing
from socjax._programs.kkt import KKT, KKTSolver
from socjax._programs.kkt_dense import Reduced
from socjax._programs.kkt_large import HostLDL, MatrixFree
from socjax._programs.kkt_sparse import SparseLDL
from socjax._programs.lifted.kkt import Eliminating
from socjax._programs.lifted.layout import Layout, Rows
from socjax._programs.lifted.matrices import Lifted, Padded
from socjax._types import PyTree

# The active-set method is the faster up to this work for each unknown, and for each multiply-add of
# a dense interior-point step.
_PER_UNKNOWN, _PER_PRODUCT = 3000, 6
_MOST_ROWS = 256  # A larger tableau leaves the cache.


def suits_active_set(choice: str, kkt: KKT, cones: Product) -> bool:
    """Whether the constraints are linear and few, and P has the pattern of a definite matrix."""
    (P, A), (m, n) = kkt, kkt.A.shape
    if P is None or cones.is_curved.any() or choice not in ("auto", "dense"):
        return False
    if isinstance(P, Patterned) and len(set(P.pattern.rows[P.pattern.rows == P.pattern.cols])) < n:
        return False
    dense = isinstance(A, Dense) or choice == "dense"
    allowed = _PER_UNKNOWN * (n + m) + dense * _PER_PRODUCT * n * n * (n + m)
    return 0 < min(m, n) <= max(m, n) <= _MOST_ROWS and m * m * min(m, n) + n**3 <= allowed


def kkt_solver(choice: str, kkt: KKT, cones: Product) -> KKTSolver:
    m, n = kkt.A.shape
    if len(cones.sheared):
        merged = kkt.map(lambda M: Patterned.of(M) if isinstance(M, Patterned) else M)
        kkt = Balancing.plain(cones, n, jnp.ones(m, kkt.A.data.dtype)).matrices(merged)
    P, A = kkt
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
    if known and entries + n + m <= MOST_PLANNED_ENTRIES:
        most = min(dense_work / limits.DENSE_ADVANTAGE + n + m, MOST_PLANNED_WORK)
        if planned := SparseLDL.analyse(P and pattern_of(P), pattern_of(A), cones, most):
            return planned
    # The host is faster only if it has far fewer entries to work on.
    full = entries >= n * (m + n) / 8 and n <= limits.DENSIFY_OTHERWISE and choice == "auto"
    return Reduced(cones, n) if dense_work <= limits.HOST_LATENCY or full else HostLDL(cones, n)


def lifted(
    layout: Layout, kkt: KKT, c: Array, rows: Rows, choice: str
) -> tuple[KKT, Array, Array, KKTSolver]:
    """The matrices, the c, the b and the KKT solver of a lifted program."""
    rows, cones = rows.without_free_ones() if layout.soft else rows, layout.cones._constraints
    c, b = jnp.concatenate([c, layout.prices(rows)]), layout.offset(rows)
    P: PyTree = kkt.P and Padded(kkt.P, layout.slacks)
    A: PyTree = Lifted(layout.copies(rows), kkt.A, layout.slack_columns(rows))
    if cones.is_curved.any():
        # No row has a copy, and a sparse factorisation eliminates the slacks by itself.
        whole = KKT(P and P.explicit(), A.explicit())
        return whole, c, b, kkt_solver(choice, whole, cones)
    inner = kkt_solver(choice, kkt, Product.of(0, layout.given.size, ()))
    return KKT(P, A), c, b, Eliminating(cones, layout, inner)
