"""Conversion and checking of what users pass, with errors that name the argument."""

import sys
import warnings
from dataclasses import replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.cones import Cones
from socjax._jax.pytrees import is_array, is_numeric
from socjax._linalg.direct import MOST_PLANNED_ENTRIES
from socjax._linalg.operators import Dense, Matrix, Patterned, Triplets
from socjax._linalg.pattern import Pattern, SparseMatrix, with_pattern
from socjax._numerics import standard_promotion
from socjax._types import Function, MatrixLike, Numbers, PyTree

Shape = tuple[int, ...]


def convert(name: str, value: MatrixLike) -> MatrixLike:
    """Turn lists and foreign matrices into pytrees of arrays. The rest is checked at the solve."""
    if isinstance(value, Array):
        return value
    # A sparse matrix can only exist if its module was imported, so neither is imported here.
    scipy, bcoo = sys.modules.get("scipy.sparse"), sys.modules.get("jax.experimental.sparse")
    if scipy and scipy.issparse(value):
        if value.ndim != 2:
            raise ValueError(f"{name} is a sparse array, so it must have 2 axes; got {value.shape}")
        coo = value.tocoo()
        return Triplets(coo.data, coo.row.astype(np.int32), coo.col.astype(np.int32), coo.shape)
    if bcoo and isinstance(value, bcoo.BCOO | bcoo.BCSR):
        return _from_bcoo(name, value if isinstance(value, bcoo.BCOO) else value.to_bcoo())
    if not (isinstance(value, list | tuple | range) or hasattr(value, "__array__")):
        return value
    leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else []
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    try:
        converted = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if converted.dtype.kind in "OSUMm":
        raise TypeError(f"{name} must hold numbers; got dtype {converted.dtype}")
    return converted


def _from_bcoo(name: str, matrix: MatrixLike) -> Triplets:
    if matrix.n_sparse != 2 or matrix.n_dense:
        raise ValueError(
            f"{name} must be a BCOO whose last two axes, and only they, are sparse; "
            f"got n_batch={matrix.n_batch}, n_sparse={matrix.n_sparse}, n_dense={matrix.n_dense}"
        )
    # Indices that are known stay so, also inside `jit`.
    xp: ModuleType = np if is_known(matrix.indices) else jnp
    shape, indices = matrix.shape[-2:], xp.asarray(matrix.indices).astype(np.int32)
    if matrix.n_batch and indices.shape[:-2] == (1,) * matrix.n_batch:
        indices = indices.reshape(indices.shape[-2:])
    limits = np.broadcast_to(np.array(shape, np.int32), indices.shape)
    indices = xp.where(indices < 0, indices + limits, indices)
    # BCOO pads with indices that are out of range.
    stored = ((indices >= 0) & (indices < limits)).all(-1)
    rows, cols = (xp.where(stored, indices[..., axis], 0) for axis in (0, 1))
    complete = xp is np and stored.all() and stored.shape in (matrix.data.shape, stored.shape[-1:])
    values = matrix.data if complete else jnp.where(stored, matrix.data, 0)
    return Triplets(values, rows, cols, shape)


def is_known(value: object) -> bool:
    """Whether an array's values can be read here and now."""
    return not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)


def frozen(matrix: MatrixLike) -> MatrixLike:
    """Triplets as a `SparseMatrix`, if they have one known pattern that is small enough to plan."""
    if not isinstance(matrix, Triplets) or not (is_known(matrix.rows) and is_known(matrix.cols)):
        return matrix
    count = np.shape(matrix.rows)[-1]
    if not count:
        return with_pattern(Pattern([], [], matrix.shape), matrix.data)
    if count > MOST_PLANNED_ENTRIES or not np.size(matrix.rows):
        return matrix
    rows, cols = (np.asarray(index).reshape(-1, count) for index in (matrix.rows, matrix.cols))
    shared = (rows == rows[0]).all() and (cols == cols[0]).all()
    if not shared or np.ndim(matrix.data) < np.ndim(matrix.rows):
        return matrix
    return with_pattern(Pattern(rows[0], cols[0], matrix.shape), matrix.data)


def warn_of_triangle(name: str, matrix: MatrixLike) -> None:
    """A status cannot name this cause, so a warning does where the values can be seen."""
    leaves = jax.tree.leaves(matrix)
    if not leaves or not all(is_array(a) and is_known(a) and a.size for a in leaves):
        return
    # The first of a batch stands for all.
    if isinstance(matrix, SparseMatrix):
        own = jax.device_get(matrix.values).reshape(-1, len(matrix.rows))[0] != 0
        rows, cols = matrix.rows[own], matrix.columns[own]
    elif is_array(matrix) and matrix.ndim >= 2:
        rows, cols = np.nonzero(jax.device_get(matrix)[(0,) * (matrix.ndim - 2)])
    else:
        return
    if (rows < cols).any() != (rows > cols).any():
        full = f"{name} + {name}.T - diag({name})"
        warnings.warn(f"{name} is triangular and is not mirrored; pass {full}", stacklevel=5)


def floats(values: PyTree) -> list[Array]:
    """The arrays that have a say in the precision; Python's numbers have none."""
    arrays = [a for a in jax.tree.leaves(values) if is_array(a) and not getattr(a, "weak_type", 0)]
    return [a for a in arrays if a.dtype in (np.float32, np.float64)]


@standard_promotion
def common_dtype(values: PyTree) -> np.dtype:
    return jnp.result_type(float, *floats(values))


def array(name: str, value: Numbers, dtype: np.dtype, *shapes: Shape, why: str = "") -> Array:
    """`value` in `dtype`, if it has one of the shapes; a size of -1 stands for any."""
    if not is_numeric(value):
        sparse = isinstance(value, Triplets | SparseMatrix)
        kind = "a sparse matrix" if sparse else type(value).__name__
        raise TypeError(f"{name} must be a dense array or a list of numbers; got {kind}")
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.inexact) and value.dtype not in (np.float32, np.float64):
        raise TypeError(f"{name} must be float32, float64 or integer; got {value.dtype}")
    _check_shape(name, value.shape, shapes, why)
    return value.astype(dtype)


def function(name: str, fn: Function) -> Function:
    if not callable(fn):
        raise TypeError(f"{name} must be callable; got {type(fn).__name__}")
    return fn


def result(name: str, value: Numbers, dtype: np.dtype, *shapes: Shape) -> Array:
    """What the function `name` returned, in `dtype`."""
    value = convert(f"the result of {name}", value)
    if is_array(value) and jnp.issubdtype(value.dtype, jnp.floating):
        value = value.astype(dtype)
    return array(f"the result of {name}", value, dtype, *shapes)


def matrix(name: str, value: MatrixLike, dtype: np.dtype, shape: Shape, why: str) -> MatrixLike:
    if not isinstance(value, Triplets | SparseMatrix):
        return array(name, value, dtype, shape, why=why)
    stored = value.values if isinstance(value, SparseMatrix) else value.data
    _check_shape(name, np.shape(stored)[:-1] + value.shape, (shape,), why)
    values = array(f"{name}'s values", stored, dtype, np.shape(value.rows)[-1:])
    if isinstance(value, SparseMatrix):
        return with_pattern(value._pattern, values)
    return replace(value, data=values)


def patterned(value: MatrixLike) -> Matrix:
    """A checked matrix as an operator that keeps a static pattern."""
    if isinstance(value, SparseMatrix):
        matrix = Patterned(value.values, value._pattern)
        return matrix if len(value._pattern) <= MOST_PLANNED_ENTRIES else Triplets.of(matrix)
    return value if isinstance(value, Triplets) else Dense(value)


def operator(value: MatrixLike) -> Dense | Triplets:
    matrix = patterned(value)
    return Triplets.of(matrix) if isinstance(matrix, Patterned) else matrix


def _check_shape(name: str, actual: Shape, shapes: tuple[Shape, ...], why: str) -> None:
    def fits(shape: Shape, actual: Shape) -> bool:
        sizes = zip(shape, actual, strict=False)
        return len(shape) == len(actual) and all(want in (-1, have) for want, have in sizes)

    if not any(fits(shape, actual) for shape in shapes):
        expected = " or ".join(map(str, shapes)).replace("-1", "any")
        batch = len(actual) and any(fits(shape, actual[1:]) for shape in shapes)
        raise ValueError(
            f"{name} must have shape {expected}{why and ', ' + why}; got {actual}"
            + (". For a batch, use solve_batch or jax.vmap" if batch else "")
        )


def cones(value: object, *, program: bool) -> Cones:
    if not isinstance(value, Cones):
        raise TypeError(f"cones must be a socjax.Cones; got {type(value).__name__}")
    if program and value.free:
        raise ValueError("a program's cones have no `free` entries; use `zero` for equalities")
    if not program and value.zero:
        raise ValueError(
            "a complementarity problem's cones have no `zero` entries; use `free`, where y = 0"
        )
    return value
