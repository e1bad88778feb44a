"""The attributes of CVXPY's variables and parameters."""

from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpy.expressions.leaf import Leaf
from jax import Array

from socjax._types import Numbers

UNSTORED = -1  # The place of an entry that is always zero.


def is_symmetric(leaf: Leaf) -> bool:
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian"))


def column_major(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F")


def positions(leaf: Leaf) -> np.ndarray:
    """Each entry's place in the vector that CVXPY stores, or UNSTORED if it is always zero."""
    places = np.full(leaf.shape, UNSTORED)
    if is_symmetric(leaf):
        i, j = np.triu_indices(leaf.shape[-1])
        places[..., i, j] = places[..., j, i] = column_major((*leaf.shape[:-2], len(i)))
    elif leaf.sparse_idx is not None:
        places[tuple(leaf.sparse_idx)] = np.arange(len(leaf.sparse_idx[0]))
    elif leaf.attributes["diag"]:
        np.fill_diagonal(places, np.arange(len(places)))
    else:
        places = column_major(leaf.shape)
    return places


class Part(NamedTuple):
    """The real or the imaginary part of a leaf: each entry is a sign times a stored value."""

    imaginary: bool
    places: np.ndarray
    signs: np.ndarray


def lost_structure(leaf: Leaf) -> str | None:
    """An attribute that CVXPY drops when it splits this leaf into its two parts."""
    names = ("symmetric", "diag", "sparsity") if isinstance(leaf, cp.Variable) else ("symmetric",)
    return next((name for name in names if leaf.is_complex() and leaf.attributes[name]), None)


def parts(leaf: Leaf) -> list[Part]:
    """Those that CVXPY stores, in its order."""
    ones = np.ones(leaf.shape)
    real, imaginary = Part(False, positions(leaf), ones), Part(True, positions(leaf), ones)
    if not leaf.is_complex():
        return [real]
    if leaf.is_imag():
        return [imaginary]
    if not leaf.is_hermitian() or leaf.ndim < 2:
        return [real, imaginary]
    places, (i, j) = np.full(leaf.shape, UNSTORED), np.triu_indices(leaf.shape[0], 1)
    places[i, j] = places[j, i] = np.arange(len(i))
    return [real, Part(True, places, np.triu(ones, 1) - np.tril(ones, -1))][: 1 + bool(len(i))]


def reading(part: Part) -> sp.sparray:
    """The matrix from a row-major value to its stored vector. Mirrored entries are averaged."""
    _, places, signs = part
    entry = np.flatnonzero(places != UNSTORED)
    place = places.ravel()[entry]
    counts = np.bincount(place)
    return sp.coo_array(
        (signs.ravel()[entry] / counts[place], (place, entry)), shape=(len(counts), places.size)
    )


def in_range(parameter: cp.Parameter, value: Array) -> Array:
    """Whether a flat value, or each of a batch, has its parameter's sign and bounds.

    CVXPY relies on these to prove convexity, so outside them its program is another problem.
    """
    lower, upper = (_flat(bound, parameter) for bound in parameter.bounds or (-np.inf, np.inf))
    lower = np.maximum(lower, 0 if parameter.is_nonneg() else -np.inf).astype(value.dtype)
    upper = np.minimum(upper, 0 if parameter.is_nonpos() else np.inf).astype(value.dtype)
    limited = (np.isfinite(lower) | np.isfinite(upper)) & (positions(parameter).ravel() != UNSTORED)
    if not limited.any():
        return jnp.array(True)
    return (((value >= lower) & (value <= upper)) | ~limited).all(-1)


def _flat(bound: Numbers, parameter: cp.Parameter) -> np.ndarray:
    bound = bound.toarray() if hasattr(bound, "toarray") else bound
    return np.broadcast_to(np.asarray(bound, float), parameter.shape).ravel()
