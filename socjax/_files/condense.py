"""Eliminating the bodies' velocities v from Mv = Hr + f, u = Hᵀv + w."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from socjax._files.checks import FormatError, check_size

# The entries of the largest dense array in use at a time.
_WORKSPACE = 2**22


def condense(
    place: str,
    M: sparse.csr_array,
    H: sparse.csr_array,
    f: np.ndarray,
    w: np.ndarray,
    max_size: int,
) -> tuple[sparse.csr_array, np.ndarray]:
    """W = HᵀM⁻¹H and q = HᵀM⁻¹f + w."""
    singular = FormatError(place, "is singular, so the problem cannot be condensed")
    try:
        factors = splu(M.tocsc())
    except RuntimeError:
        raise singular from None
    columns, solve = H.tocsc(), _sparse_solver(M, factors)
    # W can be far denser than M and H, so it is built a few columns at a time, and counted.
    width, parts, stored = max(1, _WORKSPACE // max(H.shape)), [], 0
    transpose = H.T.tocsc()
    for start in range(0, H.shape[1], width):
        parts.append(transpose @ solve(columns[:, start : start + width]))
        stored = check_size(place, "entries of the condensed W", stored + parts[-1].nnz, max_size)
    W, q = sparse.hstack(parts, format="csr"), transpose @ factors.solve(f) + w
    if not (np.isfinite(W.data).all() and np.isfinite(q).all()):
        raise singular
    return W, q


def _sparse_solver(
    M: sparse.csr_array, factors: SuperLU
) -> Callable[[sparse.csc_array], sparse.csc_array]:
    """B ↦ M⁻¹B, for sparse B."""
    n = M.shape[0]
    body = connected_components(M, directed=False)[1]
    sizes = np.bincount(body)
    if n * int(sizes.max()) > _WORKSPACE:
        return lambda B: sparse.csc_array(factors.solve(B.toarray()))
    # Separate bodies do not interact in M. So one solve gives the k-th column of every body's
    # inverse, and the work does not grow as bodies × contacts.
    members, first = np.argsort(body, kind="stable"), np.cumsum(sizes) - sizes
    probes = np.zeros((n, sizes.max()))
    probes[members, np.arange(n) - first[body[members]]] = 1
    columns = factors.solve(probes)
    rows, k = np.nonzero(np.arange(sizes.max()) < sizes[body, None])
    inverse = sparse.csc_array((columns[rows, k], (rows, members[first[body[rows]] + k])), (n, n))
    return lambda B: inverse @ B
