"""What can be seen of a program's P before anything is compiled."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg.lapack import dpotrf

from socjax._core.inputs import is_known
from socjax._jax.platform import is_staging
from socjax._jax.pytrees import is_array
from socjax._linalg.pattern import SparseMatrix
from socjax._types import MatrixLike

_MOST_INSPECTED = 500  # Up to this size, that takes less time than compiling a test.
_MOST_SPARSE = 80  # A larger sparse program is not pivoted on anyway.


class Cost(NamedTuple):
    singular: bool = False  # P is, or the first of a batch, so the active-set method is no use.
    # These hold only for a constant of the caller's `jit`. Outside one, all P share a program.
    convex: bool = False
    diagonal: bool = False

    @classmethod
    def of(cls, P: MatrixLike, maximize: bool, dtype: np.dtype) -> "Cost":
        if isinstance(P, SparseMatrix):
            if not (is_known(P.values) and P.values.ndim == 1 and max(P.shape) <= _MOST_SPARSE):
                return cls()
            dense = np.zeros(P.shape, P.values.dtype)
            np.add.at(dense, (P.rows, P.columns), jax.device_get(P.values))
            return cls(cls.of(dense, maximize, dtype).singular)
        known = is_array(P) and is_known(P) and P.dtype.kind in "fiu" and P.ndim >= 2
        if not (known and P.size and P.shape[-1] == P.shape[-2] <= _MOST_INSPECTED):
            return cls()
        given = jax.device_get(P)[(0,) * (P.ndim - 2)].astype(dtype)
        first = given.astype(float) * (-1 if maximize else 1)
        if not np.isfinite(first).all():
            return cls()
        factor, failed = dpotrf(first / 2 + first.T / 2)
        small = factor.diagonal() ** 2 <= np.finfo(dtype).eps ** 0.5 * first.diagonal()
        singular = bool(failed or small.any())
        if not (is_staging() and P.ndim == 2 and np.array_equal(first, first.T)):
            return cls(singular)
        convex = bool(not failed or np.linalg.eigvalsh(first).min() >= 0)
        return cls(singular, convex, np.array_equal(first, np.diag(first.diagonal())))
