"""Maros-Mészáros MAT-files: minimise ½xᵀPx + qᵀx + r subject to l ≤ Ax ≤ u."""

from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from socjax._cones.cones import Cones
from socjax._files import checks, matlab
from socjax._files.checks import FormatError
from socjax._programs.problem import ConeProgram

# Infinity is written 1e20, but the files also have it rounded, as in 9.999999999999662e19.
_INFINITE = 0.999999e20


def read(file: BinaryIO, max_size: int) -> ConeProgram:
    names = ("P", "q", "r", "A", "l", "u")
    data = matlab.load(file, names, max_size)
    for name in names:
        if name not in data:
            cause = f"is missing; a quadratic program needs {', '.join(names)}"
            raise FormatError(f"variable {name}", cause)
    P, A = (_matrix(name, data[name]) for name in "PA")
    n, m = P.shape[0], A.shape[0]
    if P.shape != (n, n) or not n:
        raise FormatError("variable P", f"must be square and not empty; found shape {P.shape}")
    if m and A.shape[1] != n:
        raise FormatError("variable A", f"has {A.shape[1]} columns, but P has {n}")
    if not m:
        A = sparse.csr_array((0, n))  # MATLAB's [] is 0×0
    # One triangle could stand for its mirror image or for its symmetric part.
    if bool(sparse.triu(P, 1).nnz) != bool(sparse.tril(P, -1).nnz):
        raise FormatError("variable P", "has only one triangle; store the whole symmetric matrix")
    q = checks.check_finite("variable q", _vector("q", data["q"], n))
    r = checks.check_finite("variable r", _vector("r", data["r"], 1))
    lower, upper = _vector("l", data["l"], m), _vector("u", data["u"], m)
    checks.check_entries("variable l", lower, lower < _INFINITE, "a number or minus infinity")
    checks.check_entries("variable u", upper, upper > -_INFINITE, "a number or plus infinity")

    equal = lower == upper
    capped, floored = ~equal & (upper < _INFINITE), ~equal & (lower > -_INFINITE)
    A = sparse.vstack([A[equal], A[capped], -A[floored]])
    b = np.r_[upper[equal], upper[capped], -lower[floored]]
    cones = Cones(zero=int(equal.sum()), nonneg=int(capped.sum() + floored.sum()))
    return ConeProgram(P if P.nnz else None, q, A, b, cones, constant=float(r[0]))


def _matrix(name: str, value: Any) -> sparse.csr_array:
    matrix = sparse.csr_array(value)
    matrix.eliminate_zeros()
    checks.check_finite(f"variable {name}", matrix.data)
    return matrix


def _vector(name: str, value: Any, length: int) -> np.ndarray:
    if min(value.shape) > 1:
        raise FormatError(f"variable {name}", f"must be a vector; found shape {value.shape}")
    values = np.ravel(value if isinstance(value, np.ndarray) else value.toarray())
    return checks.check_length(f"variable {name}", values, length)
