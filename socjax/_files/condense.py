"""Eliminating the bodies' velocities v from Mv = Hr + f, u = Hᵀv + w."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from socjax._files.checks import FormatError, check_size

# The entries of the largest dense array in use at a time.
_WORKSPACE = 2**22
# Bodies of up to this many velocities are inverted, all at once.
_SMALL = 16


def condense(
    place: str,
    M: sparse.csr_array,
    H: sparse.csr_array,
    f: np.ndarray,
    w: np.ndarray,
    max_size: int,
) -> tuple[sparse.csr_array, np.ndarray]:
    """W = HᵀM⁻¹H and q = HᵀM⁻¹f + w, in time that grows with W's entries."""
    singular = FormatError(place, "is singular, so the problem cannot be condensed")
    parts, stored = [sparse.coo_array((len(w),) * 2)], 0
    try:
        q = H.T @ splu(M.tocsc()).solve(f) + w
        # W can be far denser than M and H, so it is built in parts, and counted.
        for part in _parts(M, H):
            parts.append(part)
            if (stored := stored + part.nnz) > max_size:
                parts = [_sum(parts).tocoo()]
                stored = check_size(place, "entries of the condensed W", parts[0].nnz, max_size)
    except RuntimeError:
        raise singular from None
    W = _sum(parts)
    if not (np.isfinite(W.data).all() and np.isfinite(q).all()):
        raise singular
    return W, q


def _sum(parts: list[sparse.coo_array]) -> sparse.csr_array:
    triplets = ((part.data, part.row, part.col) for part in parts)
    data, rows, cols = map(np.concatenate, zip(*triplets, strict=True))
    total = sparse.csr_array((data, (rows, cols)), parts[0].shape)
    total.eliminate_zeros()
    return total


def _parts(M: sparse.csr_array, H: sparse.csr_array) -> Iterator[sparse.coo_array]:
    """Terms of W. Separate bodies do not interact in M, so each adds its own."""
    body = connected_components(M, directed=False)[1]
    sizes = np.bincount(body)
    order = np.lexsort((body, sizes[body] > _SMALL))
    M, H, start = M[order][:, order], H[order], int(sizes[sizes <= _SMALL].sum())
    if start:
        yield from _of_small_bodies(M[:start, :start], H[:start], sizes[sizes <= _SMALL])
    for size in sizes[sizes > _SMALL]:
        own, start = slice(start, start + size), start + size
        yield from _of_body(M[own, own], H[own])


def _of_small_bodies(
    M: sparse.csr_array, H: sparse.csr_array, sizes: np.ndarray
) -> Iterator[sparse.coo_array]:
    # One solve gives the k-th column of every body's inverse.
    body, first = np.repeat(np.arange(len(sizes)), sizes), np.cumsum(sizes) - sizes
    probes = np.eye(sizes.max())[np.arange(len(body)) - first[body]]
    rows, k = np.nonzero(np.arange(sizes.max()) < sizes[body, None])
    values = splu(M.tocsc()).solve(probes)[rows, k]
    moved = (sparse.csc_array((values, (rows, first[body[rows]] + k)), M.shape) @ H).tocsc()
    # Each part has about as many multiply-adds as the workspace has entries.
    work = np.r_[0, np.cumsum(np.diff(H.indptr)[moved.indices], dtype=np.int64)][moved.indptr]
    edges = np.r_[0, np.flatnonzero(np.diff(work[:-1] // _WORKSPACE)) + 1, H.shape[1]]
    for start, stop in pairwise(edges):
        part = (H.T @ moved[:, start:stop]).tocoo()
        yield sparse.coo_array((part.data, (part.row, part.col + start)), (H.shape[1],) * 2)


def _of_body(M: sparse.csr_array, H: sparse.csr_array) -> Iterator[sparse.coo_array]:
    touched, places = np.unique(H.indices, return_inverse=True)
    own = sparse.csr_array((H.data, places, H.indptr), (H.shape[0], len(touched))).tocsc()
    factors, width = splu(M.tocsc()), max(1, _WORKSPACE // max(own.shape))
    for start in range(0, len(touched), width):
        part = sparse.coo_array(own.T @ factors.solve(own[:, start : start + width].toarray()))
        positions = touched[part.row], touched[start + part.col]
        yield sparse.coo_array((part.data, positions), (H.shape[1],) * 2)
