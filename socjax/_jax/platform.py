"""What depends on the device, or on whether a program is being traced."""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import cache, wraps

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive

from socjax._types import PyTree, Tree

_USUAL_MEMORY = 2**35

exporting: ContextVar[bool] = ContextVar("exporting", default=False)
"""Whether the program that is being lowered is for `jax.export`."""

standalone: ContextVar[bool] = ContextVar("standalone", default=False)
"""Whether the program that is being traced is called from Python, and so is never in a hot loop."""


def as_standalone(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    @wraps(fn)
    def traced(*args: PyTree) -> Tree:
        scope = copy_context()
        scope.run(standalone.set, True)
        return scope.run(fn, *args)

    return traced


def refuse_symbolic(*shapes: tuple[int, ...]) -> None:
    if any(jax.export.is_symbolic_dim(size) for shape in shapes for size in shape):
        raise ValueError(
            "socjax plans its loops for fixed sizes, and takes no symbolic shapes; "
            "export a batch of a fixed size, and pad to it"
        )


def with_explicit_transfers(tree: Tree) -> Tree:
    """Under a transfer guard, Python's numbers must not reach `jit` as they are."""
    config: PyTree = jax.config
    if (config.jax_transfer_guard_host_to_device or "allow") == "allow":
        return tree
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, int | float) else a, tree)


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


@cache
def accelerator_entries() -> int:
    """How many numbers an accelerator works on at once: in float64, a quarter of its memory."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return min(memory, _USUAL_MEMORY) // 32


def per_platform(fn: Callable[..., Array], result: jax.ShapeDtypeStruct, *operands: Array) -> Array:
    """fn(cpu, *operands), traced only once the device is known. It must be inside an opaque call
    that has a `Chunking`."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return fn(on_cpu(), *operands)
    return _per_platform.bind(*operands, fn=fn, shape=result.shape, dtype=result.dtype)


_per_platform = Primitive("socjax_per_platform")
_per_platform.def_abstract_eval(lambda *_, fn, shape, dtype: jax.core.ShapedArray(shape, dtype))


def is_staging() -> bool:
    """Whether operations are being recorded, as inside `jit`, and not run."""
    return isinstance(_probe.bind(), jax.core.Tracer)


_probe = Primitive("socjax_probe")
_probe.def_impl(lambda: None)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
jax.interpreters.mlir.register_lowering(
    _probe, jax.interpreters.mlir.lower_fun(lambda: jnp.bool_(False), False)
)


@cache
def quick_compilation() -> dict[str, bool] | None:
    """Options for a `jit` that is inside no other. JAX 0.10 still has an older code generator,
    which takes a third of the time and whose kernels are no slower."""
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the flag is set for any member of the enclosing `vmap`s."""
    return flag


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return anywhere(flag.any()), False
