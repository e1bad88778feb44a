"""Which arrays of a request carry the batch."""

from dataclasses import dataclass, fields, replace

import jax
import jax.numpy as jnp
import numpy as np

from socjax._core.options import Request
from socjax._core.solver import AbstractSolver
from socjax._jax.pytrees import Packed, is_numeric
from socjax._types import Numbers, PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """A request's arrays, parted into those with the batch on their first axis and the rest."""

    varying: list[Numbers]
    shared: Packed  # with None in the place of each varying array

    @property
    def size(self) -> int:
        return len(self.varying[0])

    def request(self, one: list[Numbers]) -> Request:
        """The request of the problem whose varying arrays are `one`."""
        own = iter(one)
        arrays = [next(own) if a is None else a for a in self.shared.arrays]
        return replace(self.shared, arrays=arrays).value

    def example(self) -> Request:
        """A request with only the shapes of one problem's varying arrays."""
        avals = map(jax.typeof, self.varying)
        return self.request(
            [jax.ShapeDtypeStruct(a.shape[1:], a.dtype, weak_type=a.weak_type) for a in avals]
        )


def split(request: Request, in_axes: PyTree) -> Batch:
    named = _field_axes(request.problem, in_axes)
    for name, rank in ("init", 1), ("tol", 0), ("max_steps", 0), ("smoothing", 0):
        named += [(name, a, _extra_axis(a, rank)) for a in jax.tree.leaves(getattr(request, name))]
    named += [("solver", a, None) for a in jax.tree.leaves(request.solver)]
    named = [entry for entry in named if is_numeric(entry[1])]
    sizes = [(name, np.shape(a)[axis]) for name, a, axis in named if axis is not None]
    _refuse_sweeps(request.solver, {size for _, size in sizes})
    if not sizes:
        hint = "for one problem use solve"
        if "mu" in request.problem._ranks:
            hint += ". One `mu` a problem has shape (batch, 1)"
        raise ValueError(f"solve_batch needs an array with one extra leading axis; {hint}")
    if len({size for _, size in sizes}) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in dict.fromkeys(sizes))
        if "args" in dict(sizes):
            found += ". Mark the shared parts of args with None in in_axes"
        raise ValueError(f"batched arrays must agree on the batch size, but {found}")
    varying = [jnp.moveaxis(a, axis, 0) if axis else a for _, a, axis in named if axis is not None]
    shared = [a if axis is None else None for _, a, axis in named]
    return Batch(varying, replace(Packed.of(request, is_numeric), arrays=shared))


def _refuse_sweeps(part: PyTree, sizes: set[int]) -> None:
    """A solver's arrays are shared. One in a float's place, as long as the batch, is a mistake."""
    if isinstance(part, tuple):  # A chain's stages.
        for stage in part:
            _refuse_sweeps(stage, sizes)
    elif isinstance(part, AbstractSolver):
        for entry in fields(part):  # type: ignore[arg-type]
            value = getattr(part, entry.name)
            swept = entry.type in (float, "float") and _extra_axis(value, 0) is not None
            if swept and sizes <= {len(value)}:
                raise ValueError(
                    f"solve_batch shares one solver among the problems, but the float "
                    f"{type(part).__name__}.{entry.name} has shape {value.shape}; "
                    "to sweep it, use jax.vmap over solve"
                )
            _refuse_sweeps(value, sizes)


def _extra_axis(value: Numbers, rank: int) -> int | None:
    return 0 if is_numeric(value) and np.ndim(value) == rank + 1 else None


def _field_axes(owner: PyTree, in_axes: PyTree) -> list[tuple[str, PyTree, int | None]]:
    """The name, value and batch axis of each leaf of a problem or of an uncertainty set."""
    found: list[tuple[str, PyTree, int | None]] = []
    for entry in fields(owner):
        name, value = entry.name, getattr(owner, entry.name)
        if entry.metadata.get("static"):
            continue
        leaves = jax.tree.leaves(value)
        if name in owner._ranks:
            # A sparse matrix is three vectors.
            rank = owner._ranks[name] if is_numeric(value) else 1
            found += [(name, leaf, _extra_axis(leaf, rank)) for leaf in leaves]
        elif hasattr(value, "_ranks"):
            found += _field_axes(value, None)
        else:
            axes = _args_axes(value, in_axes if name == "args" else None)
            found += [(name, leaf, axis) for leaf, axis in zip(leaves, axes, strict=True)]
    return found


def _args_axes(args: PyTree, in_axes: PyTree) -> list[int | None]:
    axes: list[int | None] = []

    def add(axis: int | None, part: PyTree) -> None:
        for leaf in jax.tree.leaves(part):
            rank = np.ndim(leaf) if is_numeric(leaf) else 0
            if rank and axis is not None and not (isinstance(axis, int) and -rank <= axis < rank):
                raise ValueError(f"{axis!r} is no axis of an array of shape {np.shape(leaf)}")
            axes.append(axis if rank else None)

    try:
        jax.tree.map(add, in_axes, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(f"in_axes must be an axis, None or a prefix of args: {error}") from None
    return axes
