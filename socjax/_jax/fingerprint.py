"""What a traced program computes, as a key for compiled solves."""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from socjax._jax import jaxprs
from socjax._jax.jaxprs import Atom, Equation, Jaxpr, Parameter
from socjax._jax.pytrees import is_array, plain_type

_RULES = "custom_jvp_call", "custom_vjp_call"
# A derivative of a program's solution takes the objective's second, and a Hessian its third.
_ORDERS = 3


def fingerprint(jaxpr: Jaxpr, source: Hashable, orders: int = _ORDERS) -> Hashable:
    """`source` stands for what only Python can run, such as a callback."""
    numbers: dict[Atom, int] = {}

    def atom(value: Atom) -> Hashable:
        if isinstance(value, core.Literal):
            return value.aval, parameter(np.asarray(value.val))
        return numbers.setdefault(value, len(numbers))

    def parameter(value: Parameter, orders: int = orders) -> Hashable:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            constants = parameter(list(getattr(value, "consts", ())))
            return fingerprint(jaxprs.opened(value), source, orders), constants
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if isinstance(value, jax.core.Tracer):
            return object()
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return parameter(jax.random.key_data(value))
        if is_array(value) or hasattr(value, "__array__"):
            value = np.asarray(value)
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, jax.sharding.Mesh):  # It is callable, and a part of every `jit`.
            return value
        opaque = isinstance(value, Callable) or hasattr(value, "call_wrapped")  # type: ignore[arg-type]
        return source if opaque or not isinstance(value, Hashable) else value

    def parameters(step: Equation) -> Hashable:
        if step.primitive.name not in _RULES:
            return tuple((name, parameter(value)) for name, value in sorted(step.params.items()))
        # A rule is Python too, but tracing shows what it captures now.
        primal = step.params["call_jaxpr"]
        place = jaxprs.opened(primal).debug_info.func_src_info
        if not orders:
            return parameter(primal), place
        try:
            return parameter(primal), parameter(_pullback(step), orders - 1)
        except Exception:  # A rule need not allow this derivative, as long as no solve takes it.
            return parameter(primal), source

    given = tuple((atom(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (step.primitive, tuple(map(atom, (*step.invars, *step.outvars))), parameters(step))
        for step in jaxpr.eqns
    )
    return given, steps, tuple(map(atom, jaxpr.outvars))


def _pullback(step: Equation) -> Jaxpr:
    count = step.params["num_consts"]

    def pulled(*operands: Array) -> tuple[Array, ...]:
        def call(*own: Array) -> list[Array]:
            results = jaxprs.bind(step, *operands[:count], *own)
            return [a for a in results if jnp.issubdtype(a.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(call, *operands[count:])
        return *results, *pull_back(results)

    return jax.make_jaxpr(pulled)(*(plain_type(atom.aval) for atom in step.invars))
