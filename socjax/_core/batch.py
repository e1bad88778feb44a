"""`solve_batch`: many problems at once, in bounded memory, on all cores or on a mesh."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from socjax._core import axes, pieces
from socjax._core.axes import Batch
from socjax._core.compiled import OfOne, Programs
from socjax._core.implicit import OnFailure
from socjax._core.options import Record, Settings, prepare
from socjax._core.problem import Problem
from socjax._core.solve import with_trace
from socjax._core.solver import AbstractSolver
from socjax._jax.platform import accelerator_entries
from socjax._linalg.choice import Choice
from socjax._numerics import standard_promotion
from socjax._solution import Solution
from socjax._types import PyTree, Tree

_CPU_ENTRIES = 2**24  # in a block of problems


def solve_batch(
    problem: Problem,
    solver: AbstractSolver | None = None,
    *,
    init: PyTree = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    smoothing: ArrayLike = 0.0,
    history: bool = False,
    linear_solver: Choice = "auto",
    on_failure: OnFailure = "zero",
    record: Record | None = None,
    in_axes: PyTree = 0,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a batch of problems, with the results of `jax.vmap(solve)`.

    An array with one extra leading axis is batched, and the others are shared. That holds for the
    problem's arrays, `init`, `tol` and `smoothing`. The other options are those of `solve`.
    Working memory does not grow with the batch, and a call outside JAX's transforms uses all
    CPU cores.

    Args:
        in_axes: The batch axes of the problem's `args`, as for `jax.vmap`: an integer, None or a
            prefix of `args`. Scalars are always shared.
        mesh: Spread the batch over these devices, which may be on several hosts. A batch that is
            sharded already needs none.
        progress: Show a progress bar. It has no effect under a transform or with `mesh`.
    """
    request, settings = prepare(
        problem, solver, init, tol, max_steps, smoothing, history, linear_solver, on_failure, record
    )
    prepared = problem._prepared(
        lambda: axes.split(request, in_axes).example().problem, settings.dtype, linear_solver
    )
    request = request._replace(problem=prepared)
    batch = axes.split(request, in_axes)
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
        settings = settings._replace(mesh=mesh, mesh_axes=mesh.axis_names)
    elif sharding := _sharding(batch):
        settings = settings._replace(mesh=sharding.mesh, mesh_axes=sharding.spec[0])
    run = partial(_programs, settings=settings)
    return with_trace(run(batch) if settings.mesh else pieces.run(run, batch, progress), record)


def _sharding(batch: Batch) -> NamedSharding | None:
    """How the batch's axis is split over devices already, if it is and that can be seen."""
    for a in batch.varying:
        own = (
            jax.typeof(a).sharding
            if isinstance(a, jax.core.Tracer)
            else getattr(a, "sharding", None)
        )
        if isinstance(own, NamedSharding) and len(own.spec) and own.spec[0] is not None:
            return own
    return None


def _over_batch(fn: OfOne, batch: Batch, found: PyTree, settings: Settings) -> PyTree:
    if (mesh := settings.mesh) is None:
        return _on_one_device(fn, batch, found, settings)
    split, whole = PartitionSpec(settings.mesh_axes), PartitionSpec()
    parts = math.prod(mesh.shape[name] for name in jax.tree.leaves(settings.mesh_axes))

    def laid_out(tree: Tree, spec: PartitionSpec) -> Tree:
        """On a mesh with explicit axes, JAX moves no data unless asked."""
        if AxisType.Explicit not in mesh.axis_types:
            return tree
        return jax.sharding.reshard(tree, NamedSharding(mesh, spec))

    # Each device loops over its own problems, so the loops need no communication.
    results = jax.shard_map(
        lambda own, shared: _on_one_device(fn, Batch(own[0], shared), own[1], settings),
        mesh=mesh,
        in_specs=(split, whole),
        out_specs=split,
        check_vma=False,
    )(
        laid_out(jax.tree.map(lambda a: _padded(a, parts), (batch.varying, found)), split),
        laid_out(batch.shared, whole),
    )
    if batch.size % parts == 0:
        return results
    return jax.tree.map(lambda a: a[: batch.size], laid_out(results, whole))


_programs = Programs(_over_batch)


@standard_promotion
def _on_one_device(fn: OfOne, batch: Batch, found: PyTree, settings: Settings) -> PyTree:
    # With the `jit`, blocks of any size share one trace.
    over = jax.vmap(jax.jit(lambda own: fn(batch.request(own[0]), own[1])))
    own, entries = (batch.varying, found), max(_entries(batch, settings), 1)
    if batch.size * entries <= _CPU_ENTRIES:
        return over(own)
    sizes = (max(most // entries, 1) for most in (_CPU_ENTRIES, accelerator_entries()))
    cpu, other = (partial(_in_blocks, over, batch.size, most) for most in sizes)
    return lax.platform_dependent(own, cpu=cpu, default=other)


def _entries(batch: Batch, settings: Settings) -> int:
    """About how many numbers a solve of one problem needs."""

    def count(varying: list[Array]) -> Array:
        problem = batch.request([a[0] for a in varying]).problem._checked(settings.dtype)
        return jnp.zeros((problem._form(settings.dtype, settings.linear_solver).entries, 0))

    return jax.eval_shape(count, batch.varying).shape[0] if batch.size > 1 else 0


def _in_blocks(over: Callable[[PyTree], Tree], size: int, most: int, own: PyTree) -> Tree:
    if size <= most:
        return over(own)
    # Padding copies the data, so prefer a number of blocks that needs none.
    fewest = -(-size // most)
    count = next((k for k in range(fewest, 2 * fewest) if size % k == 0), fewest)
    shape = count, -(-size // count)
    blocks = jax.tree.map(lambda a: _padded(a, count).reshape(*shape, *a.shape[1:]), own)
    # The backward pass poses each block's problems when it gets there, and keeps none.
    results = lax.map(jax.checkpoint(over, prevent_cse=False), blocks)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], results)


def _padded(a: Array, multiple: int) -> Array:
    """The batch, filled up to a multiple with copies of its last problem."""
    missing = -len(a) % multiple
    return jnp.concatenate([a, jnp.repeat(a[-1:], missing, 0)]) if missing else a
