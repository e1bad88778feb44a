"""A user's function as a program and the arrays that it captures.

It is traced on every call, so it sees its current values. Programs compare by what they compute,
so `jit` compiles again only when that changes.
"""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from socjax._core import inputs
from socjax._jax import jaxprs
from socjax._jax.fingerprint import fingerprint
from socjax._jax.jaxprs import Atom, Jaxpr
from socjax._jax.opaque import opaque_call
from socjax._jax.pytrees import STATIC, Packed, plain_type, register
from socjax._jax.sharding import varying_alike, varying_axes, without_mesh
from socjax._types import Function, Numbers, PyTree, Tree


class _Program:
    def __init__(self, jaxpr: Jaxpr, source: Packed):
        self.jaxpr = jaxpr
        self._key = fingerprint(jaxpr, (source.structure, source.constants))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


@register
@dataclass(frozen=True, eq=False)
class Traced:
    """A function of the arrays of `args`, and then of vectors."""

    captured: list[Numbers]
    args: list[Array]
    program: _Program = field(metadata=STATIC)

    @classmethod
    def of(
        cls,
        name: str,
        fn: Packed,
        args: Packed,
        dtype: np.dtype,
        sizes: inputs.Shape,
        shape: inputs.Shape,
    ) -> "Traced":
        def checked(args: Packed, *vectors: Array) -> Array:
            return inputs.result(name, call(name, fn, *vectors, args.value), dtype, shape)

        vectors = [jax.ShapeDtypeStruct((n,), dtype) for n in sizes]
        # The program belongs to no mesh, so that it can run inside any.
        manual = bool(jax.sharding.get_abstract_mesh().manual_axes)
        with jax.default_matmul_precision("highest"), nullcontext() if manual else without_mesh():
            traced = jax.make_jaxpr(checked)(args, *vectors)
        _refuse_unsupported(name, traced)
        constants = traced.consts
        if manual:
            try:
                traced = _unvarying(traced)
            except (TypeError, ValueError) as error:
                advice = "pass the values that it captures through args, or set check_vma=False"
                raise TypeError(f"{name} does not work inside this shard_map: {advice}") from error
            constants = [*traced.consts, *constants]
        # JAX may know a NumPy array by its identity, and must see what it holds now.
        captured = [a if isinstance(a, Array) else np.array(a) for a in constants]
        return cls(captured, [], _Program(traced.jaxpr, fn))

    def bound(self, args: list[Array]) -> "Traced":
        return replace(self, args=[jnp.asarray(a) for a in args])

    def __call__(self, *vectors: Array) -> Array:
        jaxpr, operands = self.program.jaxpr, (*self.captured, *self.args, *vectors)

        def run(*operands: Array) -> Array:
            count = len(jaxpr.constvars)
            return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])[0]

        if varying_axes(operands):
            return opaque_call(run, *varying_alike(operands))
        return run(*operands)


def _unvarying(traced: Jaxpr) -> Jaxpr:
    """A program that captures values of a `shard_map`, traced again as if it were outside."""

    def evaluate(jaxpr: Jaxpr, *operands: Array) -> list[Array]:
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), operands, strict=True))

        def read(atom: Atom) -> Array:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for step in jaxpr.eqns:
            results = given = list(map(read, step.invars))
            if step.primitive.name == "jit":
                inner = step.params["jaxpr"]
                results = evaluate(inner.jaxpr, *inner.consts, *given)
            elif step.primitive.name not in ("pvary", "reshard"):
                unsharded = {name: None for name in step.params if name.endswith("sharding")}
                results = jaxprs.bind(step, *given, **unsharded)
            values.update(zip(step.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    plain = [plain_type(var.aval) for var in (*traced.jaxpr.constvars, *traced.jaxpr.invars)]
    with without_mesh():
        return jax.make_jaxpr(partial(evaluate, traced.jaxpr))(*plain)


def call(name: str, fn: Function, *arguments: PyTree) -> PyTree:
    """fn(*arguments), of which the last is `args`."""
    fn = fn.value if isinstance(fn, Packed) else fn
    try:
        return fn(*arguments)
    except TypeError as error:
        try:
            inspect.signature(fn).bind(*arguments)
        except TypeError:
            expected = ", ".join(["x", "y"][: len(arguments) - 1])
            raise TypeError(
                f"{name} is called as {name}({expected}, args), even if args is None: {error}"
            ) from None
        except ValueError:  # It has no signature to tell by.
            pass
        raise


def _refuse_unsupported(name: str, traced: Jaxpr) -> None:
    """The function runs in a program of its own, where what surrounds the solve is out of reach."""
    if any(isinstance(a, jax.Ref) for a in traced.consts):
        raise TypeError(f"{name} uses a Ref; read it before the solve, and pass that through args")
    if any(e.primitive.name == "check" and not e.params["debug"] for e in jaxprs.walk(traced)):
        raise TypeError(f"{name} holds a checkify.check; check outside {name}, around the solve")
    axes = {effect.name for effect in traced.effects if type(effect).__name__ == "NamedAxisEffect"}
    if axes := axes - set(jax.sharding.get_abstract_mesh().manual_axes):
        raise TypeError(
            f"{name} uses the vmap axis {axes.pop()!r}, but each problem of a batch takes its own "
            "steps; compute that value before the solve, and pass it through args"
        )


def linearize(fn: Callable[[Array], Tree], x: Array) -> tuple[Tree, Callable[[Array], Tree]]:
    """`jax.linearize`, with advice for a function that has only reverse derivatives."""
    y, product = jax.linearize(fn, x)
    if any(e.primitive.name == "custom_lin" for e in jaxprs.walk(jax.make_jaxpr(product)(x))):
        raise TypeError(
            "a Jacobian needs forward derivatives, which a custom_vjp does not have; "
            "give the function a custom_jvp instead"
        )
    return y, product
