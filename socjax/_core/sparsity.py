"""The `sparsity` of a problem with functions: as the user gives it, and as it is found."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from socjax._core import inputs
from socjax._jax import dependence, jaxprs
from socjax._jax.pytrees import Packed, abstract, is_array, is_data
from socjax._jax.sharding import without_mesh
from socjax._jax.tracing import Traced
from socjax._linalg.choice import DENSIFY_SPARSE
from socjax._linalg.colouring import Sparsity
from socjax._linalg.pattern import Pattern, SparseMatrix
from socjax._numerics import standard_promotion
from socjax._types import Numbers, PyTree

# A Jacobian with more than this share of entries, or with this many, counts as dense.
_FULLEST, _MOST_ENTRIES = 1 / 8, 2 * 10**7


def converted(value: PyTree, takes_pattern: bool) -> str | Pattern | Sparsity | None:
    """The keyword's value, in a form that can be static."""
    if value is None or isinstance(value, Pattern | Sparsity):
        return value
    if isinstance(value, str) and value == "auto":
        return value
    if takes_pattern and isinstance(value, SparseMatrix):
        return value._pattern.merged[0]
    if takes_pattern and sp.issparse(value) and value.ndim == 2:
        stored = value.tocoo()
        return Pattern(stored.row, stored.col, value.shape).merged[0]
    if takes_pattern and is_array(value) and value.ndim == 2 and inputs.is_known(value):
        return Pattern.of_nonzeros(jax.device_get(value))
    patterns = ", a SciPy sparse matrix or a Boolean matrix that is not traced" * takes_pattern
    raise TypeError(f'sparsity must be "auto", None{patterns}; got {value!r}')


def resolved(
    problem: PyTree, functions: list[Traced], size: int, dtype: np.dtype, linear_solver: str
) -> Sparsity | None:
    """The pattern to use for one problem, whose Jacobian has this size."""
    given = problem.sparsity
    if isinstance(given, Pattern) and given.shape != (size, size):
        raise ValueError(f"sparsity must have the Jacobian's shape {size, size}; got {given.shape}")
    if given is None or linear_solver in ("dense", "matrix_free"):
        return None
    equations = (e for fn in functions for e in jaxprs.walk(fn.program.jaxpr))
    reversible = not any(equation.primitive.name == "while" for equation in equations)
    if isinstance(given, Pattern):
        # A variable that its bounds fix has an equation of its own.
        rows, cols = (np.r_[index, :size] for index in (given.rows, given.cols))
        return Sparsity(Pattern(rows, cols, given.shape).merged[0], reversible, certain=False)
    wanted = linear_solver == "sparse"
    if size <= DENSIFY_SPARSE and not wanted:
        return None
    packed = Packed.of(replace(problem, sparsity=None), is_data)
    captured = {id(a) for fn in functions for a in fn.captured}
    constants = tuple(_Constant.of(a) if id(a) in captured else None for a in packed.arrays)
    shapes = replace(packed, arrays=tuple(map(abstract, packed.arrays)))  # type: ignore[arg-type]
    most = _MOST_ENTRIES if wanted else min(int(_FULLEST * size**2), _MOST_ENTRIES)
    found = _detected(shapes, constants, size, dtype, most)
    return None if found is None else Sparsity(found, reversible, certain=True)


class _Constant(NamedTuple):
    """What a pattern may rely on of a captured array: indices, masks and a matrix's zeros."""

    content: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, a: Numbers) -> "_Constant | None":
        if not (inputs.is_known(a) and isinstance(a.dtype, np.dtype)):
            return None
        if a.dtype.kind in "biu":
            return cls(jax.device_get(a).tobytes(), a.dtype, a.shape)
        if a.dtype.kind != "f" or a.ndim < 2:
            return None
        used = jax.device_get(a) != 0
        return cls(used.tobytes(), a.dtype, a.shape) if 2 * used.sum() < a.size else None

    @property
    def value(self) -> np.ndarray:
        stored = np.frombuffer(self.content, bool if self.dtype.kind == "f" else self.dtype)
        return stored.reshape(self.shape).astype(self.dtype)


@lru_cache(maxsize=32)
@standard_promotion
def _detected(
    problem: Packed, constants: tuple[_Constant | None, ...], size: int, dtype: np.dtype, most: int
) -> Pattern | None:
    def product(arrays: list[Array], x: Array, v: Array) -> Array:
        form = replace(problem, arrays=arrays).value._checked(dtype)._form(dtype, "matrix_free")
        return jax.jvp(form.differentiated, (x,), (v,))[1]

    x = jax.ShapeDtypeStruct((size,), dtype)
    try:
        with without_mesh():
            program = jax.make_jaxpr(product)(list(problem.arrays), x, x)
    except (TypeError, ValueError, NotImplementedError):
        # It has no derivatives. Some solvers need none, and the others will say so.
        return None
    try:
        found = dependence.pattern(program, [c and c.value for c in (*constants, None)], most)
    except dependence.TooDense:
        return None
    return Pattern.of_nonzeros(found.sorted_indices()) if found.nnz <= most else None
