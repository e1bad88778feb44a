"""A call that is opaque to the program around it.

Inside, no array is sharded or varies over a `shard_map`, so loops may start from constants. Each
`vmap` is applied only at lowering, when the device and the whole batch are known, and each device
of a sharded batch loops over its own problems.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from socjax._jax import jaxprs, native
from socjax._jax.chunks import Chunking, Work
from socjax._jax.jaxprs import AbstractValue, Jaxpr, Parameter
from socjax._jax.lanes import Flags, Values
from socjax._jax.platform import exporting, refuse_symbolic, standalone
from socjax._jax.pytrees import abstract
from socjax._jax.sharding import without_mesh
from socjax._numerics import standard_promotion
from socjax._types import PyTree, Tree

# The size of each vmap, from the innermost out, and which operands it maps on their first axis.
Maps = tuple[tuple[int, Flags], ...]


def opaque_call(fn: Callable[..., Tree], *args: PyTree, chunking: Chunking | None = None) -> Tree:
    """fn(*args). Every traced array that fn needs must be among the arguments.

    A batch runs as `chunking` says, or else as under `vmap`. Derivatives are fn's own.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return standard_promotion(fn)(*args)
    return _call(fn, args, chunking, carried=0)


def opaque_loop(
    fn: Callable[..., tuple[Array, Tree]],
    pending: Array,
    carry: Tree,
    *args: PyTree,
    chunking: Chunking,
) -> Tree:
    """The last carry of `while pending: pending, carry = fn(carry, *args)`. It has no derivatives.

    Between turns a batch regroups, so that a chunk holds only pending problems.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return lax.while_loop(lambda c: c[0], lambda c: fn(c[1], *args), (pending, carry))[1]
    carried = 1 + len(jax.tree.leaves(carry))
    return _call(lambda _, *rest: fn(*rest), (pending, carry, *args), chunking, carried)[1]


@dataclass(frozen=True, eq=False)
class _Body:
    program: Jaxpr
    chunking: Chunking | None
    repeated: bool
    x64: bool
    standalone: bool

    def inlined(self, width: int | None) -> Jaxpr | None:
        """The program, if it can simply be a part of one that has this many lanes."""
        limited = width and self.chunking and not (self.chunking.in_lanes and self.chunking.cpu > 1)
        return None if limited or self.repeated else self.program

    @property
    def serial(self) -> Jaxpr | None:
        """The program, if a CPU runs it once on one problem after another."""
        wanted = self.chunking and self.chunking.cpu == 1 and self.chunking.in_lanes
        return self.program if wanted and not self.repeated else None


def _call(fn: Callable[..., Tree], args: PyTree, chunking: Chunking | None, carried: int) -> Tree:
    leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, args))
    plain = jax.tree.unflatten(tree, map(abstract, leaves))
    with without_mesh():
        traced, shapes = jax.make_jaxpr(standard_promotion(fn), return_shape=True)(*plain)
    # Operands that nothing reads would be gathered for every chunk.
    read, jaxpr = jaxprs.live(traced)[1], traced.jaxpr
    pairs = zip((*jaxpr.invars, *jaxpr.constvars), (*leaves, *traced.consts), strict=True)
    kept = {var: a for k, (var, a) in enumerate(pairs) if k < carried or var in read}

    program = jaxprs.with_operands(jaxpr, list(kept))
    own = _Body(program, chunking, bool(carried), bool(jax.enable_x64.value), standalone.get())
    results = _primitive.bind(*map(jnp.asarray, kept.values()), body=own, maps=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _vmapped(fn: Callable[..., Values], maps: Maps) -> Callable[..., Values]:
    for size, mapped in maps:
        fn = jax.vmap(fn, tuple(0 if flag else None for flag in mapped), axis_size=size)
    return fn


@standard_promotion
def _run(*operands: Array, body: _Body, maps: Maps, cpu: bool) -> Values:
    if body.chunking is None:
        return _vmapped(partial(jaxprs.evaluate, body.program), maps)(*operands)
    work = Work(body.program, body.chunking, body.repeated, cpu)
    limits = native.USUAL if maps or body.standalone else native.FOR_LATENCY
    compiled = partial(native.call, limits) if cpu else lambda fn, *operands: fn(*operands)
    if not maps:
        return compiled(partial(work.on_chunk, None), *operands)

    batch = tuple(size for size, _ in reversed(maps))
    axes = list(zip(*(mapped for _, mapped in reversed(maps)), strict=True))

    def merged(a: Array, own: Flags) -> Array:
        """With one axis for all the maps."""
        if not any(own):
            return a
        a = jnp.expand_dims(a, [k for k, flag in enumerate(own) if not flag])
        rest = a.shape[len(batch) :]
        return jnp.broadcast_to(a, batch + rest).reshape(math.prod(batch), *rest)

    def run(*operands: Array) -> Values:
        found = work.on_batch(math.prod(batch), tuple(map(any, axes)), *map(merged, operands, axes))
        return [a.reshape(batch + a.shape[1:]) for a in found]

    return compiled(run, *operands)


def _types(*avals: AbstractValue, body: _Body, maps: Maps) -> tuple[list[AbstractValue], Parameter]:
    batch = tuple(size for size, _ in reversed(maps))
    axes = frozenset().union(*(a.manual_axis_type.varying for a in avals))
    varies = jax.sharding.ManualAxisType(varying=axes)

    def typed(result: AbstractValue) -> AbstractValue:
        spec = PartitionSpec(*[None] * (len(batch) + result.ndim))
        meshed = max((a.sharding for a in (result, *avals)), key=lambda s: len(s.mesh.shape))
        shape, sharding = batch + result.shape, meshed.update(spec=spec)
        return result.update(shape=shape, sharding=sharding, manual_axis_type=varies)

    return list(map(typed, body.program.out_avals)), body.program.effects


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, body: _Body, maps: Maps
) -> tuple[Values, list[int]]:
    refuse_symbolic(*map(jnp.shape, operands))
    mapped = tuple(axis is not None for axis in axes)
    operands = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(operands, axes, strict=True)
    ]

    def run(*operands: Array) -> Values:
        size = len(operands[mapped.index(True)])
        return _primitive.bind(*operands, body=body, maps=(*maps, (size, mapped)))

    shardings = [jax.typeof(a).sharding for a, flag in zip(operands, mapped, strict=True) if flag]
    if split := next((s for s in shardings if s.spec[0] is not None), None):
        whole, part = PartitionSpec(), PartitionSpec(split.spec[0])
        specs = tuple(part if flag else whole for flag in mapped)
        pairs = zip(operands, specs, strict=True)
        operands = [jax.sharding.reshard(a, split.update(spec=spec)) for a, spec in pairs]
        run = jax.shard_map(run, mesh=split.mesh, in_specs=specs, out_specs=part, check_vma=False)
    results = run(*operands)
    return results, [0] * len(results)


def _of_some(chosen: list[int], operands: Sequence[Array], body: _Body) -> Callable[..., Values]:
    """One problem's program as a function of these operands alone."""

    def fn(*values: Array) -> Values:
        own = dict(zip(chosen, values, strict=True))
        return jaxprs.evaluate(body.program, *(own.get(k, a) for k, a in enumerate(operands)))

    return fn


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, body: _Body, maps: Maps
) -> tuple[Values, Values]:
    moving, count = [k for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)], len(primals)

    def changes(*operands: Array) -> Values:
        fn = _of_some(moving, operands[:count], body)
        return jax.jvp(fn, [operands[k] for k in moving], list(operands[count:]))[1]

    both = tuple((size, (*own, *(own[k] for k in moving))) for size, own in maps)
    call = _vmapped(partial(opaque_call, changes, chunking=body.chunking), both)
    results = _primitive.bind(*primals, body=body, maps=maps)
    return results, call(*primals, *(tangents[k] for k in moving))


def _transpose(
    cotangents: Sequence[Array], *operands: Array, body: _Body, maps: Maps
) -> list[Array | None]:
    linear, count = [k for k, a in enumerate(operands) if ad.is_undefined_primal(a)], len(operands)
    filled = [
        jnp.zeros(a.aval.shape, a.aval.dtype) if k in linear else a for k, a in enumerate(operands)
    ]

    def pulled(*values: Array) -> Values:
        fn = _of_some(linear, values[:count], body)
        return list(jax.vjp(fn, *(values[k] for k in linear))[1](list(values[count:])))

    both = tuple((size, own + (True,) * len(cotangents)) for size, own in maps)
    call = _vmapped(partial(opaque_call, pulled, chunking=body.chunking), both)
    found = dict(zip(linear, call(*filled, *map(ad.instantiate_zeros, cotangents)), strict=True))

    def summed(k: int) -> Array:
        return found[k].sum([axis for axis, (_, own) in enumerate(reversed(maps)) if not own[k]])

    return [summed(k) if k in linear else None for k in range(count)]


def _lower(
    context: mlir.LoweringRuleContext, *operands: Parameter, cpu: bool, body: _Body, maps: Maps
) -> Parameter:
    def plain(avals: Sequence[AbstractValue]) -> list[AbstractValue]:
        return [jax.core.ShapedArray(a.shape, a.dtype, a.weak_type) for a in avals]

    own = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    lower = mlir.lower_fun(partial(_run, cpu=cpu, body=body, maps=maps), True)
    scope = copy_context()
    scope.run(exporting.set, context.module_context.lowering_parameters.for_export)
    with without_mesh(), jax.enable_x64(body.x64):
        results = scope.run(lower, own, *operands)
    if own.tokens_out is not None:
        context.set_tokens_out(own.tokens_out)
    return results


def _eagerly(*operands: Array, body: _Body, maps: Maps) -> Values:
    with jax.disable_jit(False):
        return jax.jit(partial(_primitive.bind, body=body, maps=maps))(*operands)


_primitive = Primitive("socjax_opaque")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_effectful_abstract_eval(_types)
batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, partial(_lower, cpu=False))
mlir.register_lowering(_primitive, partial(_lower, cpu=True), platform="cpu")
