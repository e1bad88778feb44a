"""Sparse direct solves on the host: QDLDL for symmetric systems, SuperLU for the others.

A call is a pure function of its arrays. It is fast because recent patterns keep their ordering,
and each keeps its last factorisation, which is reused while the values stay the same.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TypeVar

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from socjax._types import Numbers

Analysis = TypeVar("Analysis", bound="_Analysis")

_Solve = Callable[[np.ndarray, bool], np.ndarray]

# LDLᵀ without pivoting needs a shift on the diagonal, whose effect refinement then removes.
# Redundant equalities can cancel a pivot to exactly 0 at the first.
_STATIC_SHIFTS = 1e-9, 3e-8
_REFINEMENTS = 4
_ACCURATE, _ACCEPTABLE = 1e-10, 1e-3
_RESCUE_SHIFTS, _USABLE = (1e-7, 1e-5, 1e-3), 0.1

_recent: deque["_Analysis"] = deque(maxlen=2)
_lock = threading.Lock()


def solve(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    rhs: np.ndarray,
    *,
    primal: int | None,
    transpose: bool,
) -> np.ndarray:
    """The solution, or NaN for a singular matrix: raising would end the batch."""
    if not rhs.any():
        return np.zeros_like(rhs)
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum(dtype=float) + rhs.sum(dtype=float)):
            with (
                _pattern(_Pattern, rows, cols, len(rhs), primal) as pattern,
                suppress(RuntimeError),
            ):
                pattern.load(values)
                return pattern.solve(rhs.astype(float), transpose).astype(rhs.dtype)
    return np.full_like(rhs, np.nan)


def solve_quasidefinite(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, rhs: np.ndarray
) -> np.ndarray:
    """The solution by LDLᵀ of the upper triangle, with no refinement; NaN if a pivot is 0."""
    with np.errstate(all="ignore"), _pattern(_Upper, rows, cols, len(rhs), None) as pattern:
        return pattern.solve(values, rhs.astype(float)).astype(rhs.dtype)


def positives(rows: np.ndarray, cols: np.ndarray, values: np.ndarray, *, size: int) -> np.ndarray:
    with np.errstate(all="ignore"), _pattern(_Upper, rows, cols, size, None) as pattern:
        pattern.solve(values, np.ones(size))
        count = (pattern.ldl.factors()[1] > 0).sum() if pattern.factored else np.nan
    return np.array(count, values.dtype)


def is_definite(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, *, size: int, shift: float
) -> np.ndarray:
    upper, everything = rows <= cols, np.arange(size)
    positions = np.r_[rows[upper], everything], np.r_[cols[upper], everything]
    triangle = sp.csc_array((np.r_[values[upper], np.full(size, shift)], positions))
    try:
        return np.array((qdldl.Solver(triangle, upper=True).factors()[1] > 0).all())
    except (RuntimeError, ValueError):
        return np.array(False)


@contextmanager
def _pattern(kind: type[Analysis], *key: Numbers) -> Iterator[Analysis]:
    """Borrow the analysis of a pattern, so that no two threads share one."""
    with _lock:
        found = next((p for p in _recent if isinstance(p, kind) and p.matches(*key)), None)
        if found:
            _recent.remove(found)
    found = found or kind(*key)
    yield found
    with _lock:
        _recent.appendleft(found)


class _Analysis:
    def __init__(self, rows: np.ndarray, cols: np.ndarray, size: int, primal: int | None):
        self.rows, self.cols, self.size, self.primal = rows.copy(), cols.copy(), size, primal
        self.values = np.empty(0)
        self.ldl: qdldl.Solver = None

    def matches(self, rows: np.ndarray, cols: np.ndarray, size: int, primal: int | None) -> bool:
        same = (size, primal) == (self.size, self.primal)
        return same and np.array_equal(rows, self.rows) and np.array_equal(cols, self.cols)

    def _compressed(self, keys: np.ndarray) -> sp.csc_matrix:
        starts = np.searchsorted(keys, np.arange(self.size + 1) * self.size)
        shape = self.size, self.size
        return sp.csc_array((np.zeros(len(keys)), keys % self.size, starts), shape=shape)

    def _factor(self, triangle: sp.csc_matrix) -> bool:
        with suppress(RuntimeError, ValueError):
            if self.ldl is None:
                self.ldl = qdldl.Solver(triangle, upper=True)
            else:
                self.ldl.update(triangle, upper=True)
            return True
        return False


class _Upper(_Analysis):
    """A quasi-definite matrix, which its caller has regularised and whose solutions it refines."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, size: int, primal: int | None):
        super().__init__(rows, cols, size, primal)
        self.kept = np.flatnonzero(rows <= cols)
        places = cols[self.kept].astype(np.int64) * size + rows[self.kept]
        keys, self.slots = np.unique(places, return_inverse=True)
        self.triangle, self.factored = self._compressed(keys), False

    def solve(self, values: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        if np.array_equal(values, self.values):
            return self.ldl.solve(rhs) if self.factored else np.full_like(rhs, np.nan)
        self.values, triangle = values.copy(), self.triangle
        triangle.data[:] = np.bincount(self.slots, values[self.kept], len(triangle.data))
        on_diagonal = triangle.indptr[1:] - 1
        diagonal = triangle.data[on_diagonal]
        weight = 1 / np.maximum(np.abs(diagonal), 1)
        for shift in (0, *_RESCUE_SHIFTS) if np.isfinite(triangle.data).all() else ():
            triangle.data[on_diagonal] = shifted = diagonal + shift * np.sign(diagonal)
            self.factored = self._factor(triangle)
            if self.factored:
                # An update that meets a zero pivot says nothing, so check its first solution.
                solution = self.ldl.solve(rhs)
                error = triangle @ solution + triangle.T @ solution - shifted * solution - rhs
                if np.abs(weight * error).max() <= _USABLE * np.abs(weight * rhs).max():
                    return solution
        self.factored = False
        return np.full_like(rhs, np.nan)


class _SuperLU:
    """Factors that live on a thread of their own: SciPy leaks them if another thread frees them."""

    def __init__(self) -> None:
        self._thread, self._own = ThreadPoolExecutor(1), threading.local()

    def factor(self, matrix: sp.csc_matrix) -> None:
        def run(own: threading.local) -> None:
            own.factors, options = None, {"SymmetricMode": True}
            own.factors = splu(matrix, "NATURAL", diag_pivot_thresh=1e-3, options=options)

        self._thread.submit(run, self._own).result()

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        own, mode = self._own, "T" if transpose else "N"
        return self._thread.submit(lambda: own.factors.solve(rhs, mode)).result()

    def __del__(self) -> None:
        with suppress(RuntimeError):  # Python is shutting down.
            self._thread.submit(setattr, self._own, "factors", None)


class _Pattern(_Analysis):
    def __init__(self, rows: np.ndarray, cols: np.ndarray, size: int, primal: int | None):
        super().__init__(rows, cols, size, primal)
        self.keys, self.slots = np.unique(cols.astype(np.int64) * size + rows, return_inverse=True)
        self.matrix = self._compressed(self.keys)
        self.signs = np.where(np.arange(size) < (size if primal is None else primal), 1.0, -1.0)
        self.diagonal = np.searchsorted(self.keys, np.arange(size) * (size + 1))

    def load(self, values: np.ndarray) -> None:
        if np.array_equal(values, self.values):
            return
        self.values = values.copy()
        self.matrix.data[:] = np.bincount(self.slots, values, len(self.keys))
        # Rows of inactive constraints are huge, and would hide the error in the others.
        self.row_weight = 1 / np.maximum(np.abs(self.matrix.data[self.diagonal]), 1)
        self.by_lu: _Solve | None = None
        self.by_ldl = self._factor_symmetric()

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if self.by_ldl:
            solution, error = self._refine(self.by_ldl, rhs, transpose)
            if error <= _ACCEPTABLE:
                return solution
        self.by_lu = self.by_lu or self._factor_general()
        return self._refine(self.by_lu, rhs, transpose)[0]

    def _refine(self, solve: _Solve, rhs: np.ndarray, transpose: bool) -> tuple[np.ndarray, float]:
        matrix = self.matrix.T if transpose else self.matrix
        size = np.abs(self.row_weight * rhs).max()
        best, residual, error = np.zeros_like(rhs), rhs, np.inf
        for _ in range(1 + _REFINEMENTS):
            trial = best + solve(residual, transpose)
            residual = rhs - matrix @ trial
            previous, trial_error = error, np.abs(self.row_weight * residual).max() / size
            if not trial_error >= error:
                best, error = trial, trial_error
            if not _ACCURATE < trial_error < previous / 4:
                break
        return best, error

    @cached_property
    def _triangle(self) -> tuple[sp.csc_matrix, np.ndarray, np.ndarray] | None:
        """The upper triangle, its slots and those of their mirror images, if all exist."""
        cols, rows = np.divmod(self.keys, self.size)
        upper = np.flatnonzero(rows <= cols)
        mirrored = rows[upper] * self.size + cols[upper]
        lower = np.searchsorted(self.keys, mirrored)
        if 2 * len(upper) != len(rows) + self.size or (self.keys[lower] != mirrored).any():
            return None
        return self._compressed(self.keys[upper]), upper, lower

    def _factor_symmetric(self) -> _Solve | None:
        if self._triangle is None:
            return None
        triangle, upper, lower = self._triangle
        signed = self.matrix.data * self.signs[self.matrix.indices]
        triangle.data[:] = signed[upper]
        if (np.abs(triangle.data - signed[lower]) > 1e-10 * np.abs(triangle.data) + 1e-14).any():
            return None
        for shift in _STATIC_SHIFTS:
            triangle.data[triangle.indptr[1:] - 1] += shift * self.signs
            if self._factor(triangle):
                return self._solve_symmetric
        return None

    def _solve_symmetric(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        return self.signs * self.ldl.solve(rhs) if transpose else self.ldl.solve(self.signs * rhs)

    def _factor_general(self) -> _Solve:
        order = self._order
        permuted = self.matrix[order][:, order]
        lu = self._lu
        lu.factor(permuted)

        def solve(rhs: np.ndarray, transpose: bool) -> np.ndarray:
            solution = np.empty_like(rhs)
            solution[order] = lu.solve(rhs[order], transpose)
            return solution

        return solve

    @cached_property
    def _lu(self) -> "_SuperLU":
        return _SuperLU()

    @cached_property
    def _order(self) -> np.ndarray:
        """A minimum-degree ordering. SuperLU's own takes quadratic time on dense rows."""
        pattern = self._compressed(self.keys)
        pattern.data[:] = 1
        dominant = pattern + pattern.T + 4 * self.size * sp.eye_array(self.size)
        return qdldl.Solver(sp.triu(dominant, format="csc"), upper=True).factors()[2]
