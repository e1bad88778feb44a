"""Conversion and checking of what users pass, with errors that name the argument."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._cones.cones import Cones
from socjax._linalg.operators import Dense, Matrix, Sparse
from socjax._pytrees import hoist, is_array, is_numeric

Shape = tuple[int, ...]


def convert(name: str, value: Any) -> Any:
    """Turn lists and foreign matrices into pytrees of arrays. The rest is checked at the solve."""
    if isinstance(value, Array):
        return value
    # A sparse matrix can only exist if its module was imported, so neither is imported here.
    scipy, bcoo = sys.modules.get("scipy.sparse"), sys.modules.get("jax.experimental.sparse")
    if scipy and scipy.issparse(value):
        if value.ndim != 2:
            raise ValueError(f"{name} is a sparse array, so it must have 2 axes; got {value.shape}")
        coo = value.tocoo()
        return Sparse(coo.data, coo.row.astype(np.int32), coo.col.astype(np.int32), coo.shape)
    if bcoo and isinstance(value, bcoo.BCOO | bcoo.BCSR):
        return _from_bcoo(name, value if isinstance(value, bcoo.BCOO) else value.to_bcoo())
    if not (isinstance(value, list | tuple | range) or hasattr(value, "__array__")):
        return value
    traced = isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)
    )
    try:
        converted = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if converted.dtype.kind in "OSUMm":
        raise TypeError(f"{name} must hold numbers; got dtype {converted.dtype}")
    return converted


def _from_bcoo(name: str, matrix: Any) -> Sparse:
    if matrix.n_sparse != 2 or matrix.n_dense:
        raise ValueError(
            f"{name} must be a BCOO whose last two axes, and only they, are sparse; "
            f"got n_batch={matrix.n_batch}, n_sparse={matrix.n_sparse}, n_dense={matrix.n_dense}"
        )
    shape, indices = matrix.shape[-2:], matrix.indices.astype(jnp.int32)
    if matrix.n_batch and indices.shape[:-2] == (1,) * matrix.n_batch:
        indices = indices.reshape(indices.shape[-2:])
    indices = jnp.where(indices < 0, indices + np.array(shape, np.int32), indices)
    # BCOO pads with indices that are out of range.
    stored = ((indices >= 0) & (indices < np.array(shape))).all(-1)
    rows, cols = (jnp.where(stored, indices[..., axis], 0) for axis in (0, 1))
    return Sparse(jnp.where(stored, matrix.data, 0), rows, cols, shape)


def floats(values: Any) -> list[Any]:
    """The arrays that have a say in the precision; Python's numbers have none."""
    arrays = [a for a in jax.tree.leaves(values) if is_array(a) and not getattr(a, "weak_type", 0)]
    return [a for a in arrays if a.dtype in (np.float32, np.float64)]


def common_dtype(values: Any) -> np.dtype:
    return jnp.result_type(float, *floats(values))


def array(name: str, value: Any, dtype: np.dtype, *shapes: Shape, why: str = "") -> Array:
    """`value` in `dtype`, if it has one of the shapes; a size of -1 stands for any."""
    if not is_numeric(value):
        kind = "a sparse matrix" if isinstance(value, Sparse) else type(value).__name__
        raise TypeError(f"{name} must be a dense array or a list of numbers; got {kind}")
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.inexact) and value.dtype not in (np.float32, np.float64):
        raise TypeError(f"{name} must be float32, float64 or integer; got {value.dtype}")
    _check_shape(name, value.shape, shapes, why)
    return value.astype(dtype)


def matrix(name: str, value: Any, dtype: np.dtype, shape: Shape, why: str) -> Any:
    if not isinstance(value, Sparse):
        return array(name, value, dtype, shape, why=why)
    _check_shape(name, value.data.shape[:-1] + value.shape, (shape,), why)
    return replace(value, data=array(name, value.data, dtype, (-1,)))


def operator(value: Any) -> Matrix:
    return value if isinstance(value, Sparse) else Dense(value)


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


def cones(value: Any, *, program: bool) -> Cones:
    if not isinstance(value, Cones):
        raise TypeError(f"cones must be a socjax.Cones; got {type(value).__name__}")
    if program and value.free:
        raise ValueError("a program's cones have no `free` entries; use `zero` for equalities")
    if not program and value.zero:
        raise ValueError(
            "a complementarity problem's cones have no `zero` entries; use `free`, where y = 0"
        )
    return value


def function(
    name: str, fn: Callable[..., Any], args: Any, dtype: np.dtype, sizes: Shape, shape: Shape
) -> Callable[..., Array]:
    """fn(*vectors, args), for vectors of these sizes, as a pytree of all that it depends on."""

    def bound(*vectors: Array) -> Array:
        result = convert(f"the result of {name}", fn(*vectors, args))
        if is_array(result) and jnp.issubdtype(result.dtype, jnp.floating):
            result = result.astype(dtype)
        return array(f"the result of {name}", result, dtype, shape)

    return hoist(bound, *(jax.ShapeDtypeStruct((size,), dtype) for size in sizes))
