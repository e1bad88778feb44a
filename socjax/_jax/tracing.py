"""A user's function as a program and the arrays that it captures.

It is traced on every call, so it sees its current values. Programs compare by what they compute,
so `jit` compiles again only when that changes.
"""

import inspect
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from socjax._core import inputs
from socjax._jax.jaxprs import Atom, Jaxpr, Parameter
from socjax._jax.opaque import opaque_call
from socjax._jax.pytrees import STATIC, Packed, is_array, register
from socjax._jax.sharding import varying_alike, varying_axes, without_mesh
from socjax._types import Function, Numbers, PyTree


class _Program:
    def __init__(self, jaxpr: Jaxpr, source: Packed):
        self.jaxpr = jaxpr
        # Derivative rules and callbacks are Python, so only the function's identity tells.
        self._key = _fingerprint(jaxpr, (source.structure, source.constants))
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

        return (
            opaque_call(run, *varying_alike(operands)) if varying_axes(operands) else run(*operands)
        )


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
                params = {k: None if k.endswith("sharding") else v for k, v in step.params.items()}
                results = step.primitive.bind(*given, **step.primitive.get_bind_params(params))
                results = results if step.primitive.multiple_results else [results]
            values.update(zip(step.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    avals = (var.aval for var in (*traced.jaxpr.constvars, *traced.jaxpr.invars))
    plain = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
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


def _fingerprint(jaxpr: Jaxpr, source: Hashable) -> Hashable:
    numbers: dict[Atom, int] = {}

    def atom(value: Atom) -> Hashable:
        if isinstance(value, core.Literal):
            return value.aval, parameter(np.asarray(value.val))
        return numbers.setdefault(value, len(numbers))

    def parameter(value: Parameter) -> Hashable:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            constants = parameter(list(getattr(value, "consts", ())))
            return _fingerprint(getattr(value, "jaxpr", value), source), constants
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return parameter(jax.random.key_data(value))
        if is_array(value) or hasattr(value, "__array__"):
            value = np.asarray(value)
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, jax.sharding.Mesh):  # It is callable, and a part of every `jit`.
            return value
        opaque = isinstance(value, Callable) or hasattr(value, "call_wrapped")  # type: ignore[arg-type]
        return source if opaque or not isinstance(value, Hashable) else value

    given = tuple((atom(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (
            step.primitive,
            tuple(map(atom, (*step.invars, *step.outvars))),
            tuple((name, parameter(value)) for name, value in sorted(step.params.items())),
        )
        for step in jaxpr.eqns
    )
    return given, steps, tuple(map(atom, jaxpr.outvars))
