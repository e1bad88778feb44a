"""Asking XLA to compile runs of small operations, loops included, as one function on a CPU.

Otherwise each fused kernel is compiled on its own, which takes three times as long, and started on
its own, which takes longer than a small problem's arithmetic. The hint is unofficial, and XLA
refuses library calls, scatters and sorts under it. So only operations known to work get it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from socjax._jax import fusion, jaxprs
from socjax._jax.jaxprs import Atom, Environment, Equation, Jaxpr

_SUPPORTED = jaxprs.ELEMENTWISE | frozenset(
    """broadcast_in_dim concatenate cond dot_general dynamic_slice dynamic_update_slice gather iota
    jit optimization_barrier pad reduce reshape rev slice split squeeze stack transpose unstack
    while xla_metadata_value""".split()  # noqa: SIM905
)
_DTYPES = frozenset(
    map(np.dtype, ("bool", "int32", "int64", "uint8", "uint16", "uint32", "float32", "float64"))
)
_MOST_ENTRIES = 2**22  # A larger result is better shared among threads.
_MOST_PRODUCT = 2**12
# The operations of a function. Nothing fuses across a call, so too few are better left as they
# are. LLVM's time grows faster than a function does, above all inside loops.
_FEWEST = 12


class Limits(NamedTuple):
    most: int
    most_in_loop: int


USUAL = Limits(1000, 300)
FOR_LATENCY = Limits(3000, 3000)  # One small solve in a loop gains a third from being one function.

Sizes = Callable[[Equation], float]
Runs = list[tuple[float, list[Equation]]]


def call(limits: Limits, fn: Callable[..., list[Array]], *operands: Array) -> list[Array]:
    """fn(*operands), with as much of it in native functions as can be."""
    runs = partial(_runs, limits, partial(_size, {}))
    return _run(jax.make_jaxpr(fn)(*operands), *operands, divide=runs, inside=False)


def _size(known: dict[Equation, float], equation: Equation) -> float:
    """How many operations an equation has; infinitely many if no native function can hold it."""
    if equation not in known:
        inner = (_size(known, e) for program in _inner(equation) for e in program.eqns)
        known[equation] = 1 + sum(inner) if _is_supported(equation) else np.inf
    return known[equation]


def _run(
    program: Jaxpr, *operands: Array, divide: Callable[[list[Equation]], Runs], inside: bool
) -> list[Array]:
    """`inside` says that the program is a part of a native function already."""
    outputs, values = jaxprs.opened(program).outvars, Environment(program, operands)
    equations, stored = jaxprs.live(program)[0], fusion.stored_values(program)

    def evaluate(run: list[Equation], inside: bool, values: Environment) -> None:
        for equation in run:
            nested = partial(_run, divide=divide, inside=inside)
            results = _apply(equation, values.read(equation.invars), nested)
            pairs = zip(equation.outvars, results, strict=True)
            results = [fusion.store(a) if var in stored else a for var, a in pairs]
            values.write(equation.outvars, results)

    runs = [(0.0, equations)] if inside else divide(equations)
    for number, (size, run) in enumerate(runs):
        if size >= _FEWEST:
            later = [atom for _, rest in runs[number + 1 :] for e in rest for atom in e.invars]
            needed = set(jaxprs.variables([*later, *outputs]))
            _native(run, values, needed, partial(evaluate, run, True))
        else:
            evaluate(run, inside, values)
    return values.read(outputs)


def _runs(limits: Limits, sizes: Sizes, equations: list[Equation]) -> Runs:
    """The runs that can be native functions, with their sizes; and those between, with 0."""
    runs: Runs = []
    for equation in equations:
        size = sizes(equation) if sizes(equation) <= limits.most_in_loop else 0
        if not runs or bool(size) != bool(runs[-1][0]) or runs[-1][0] + size > limits.most:
            runs.append((0, []))
        runs[-1][1].append(equation)
        runs[-1] = runs[-1][0] + size, runs[-1][1]
    return runs


def _apply(
    equation: Equation, operands: list[Array], run: Callable[..., list[Array]]
) -> Sequence[Array]:
    if jaxprs.is_loop(equation):
        for_test, for_body, carry = jaxprs.loop_operands(equation, operands)
        return lax.while_loop(
            lambda carry: jaxprs.evaluate(equation.params["cond_jaxpr"], *for_test, *carry)[0],
            lambda carry: run(equation.params["body_jaxpr"], *for_body, *carry),
            carry,
        )
    if jaxprs.is_branch(equation):
        traced = (jax.make_jaxpr(partial(run, b))(*operands[1:]) for b in _inner(equation))
        return jaxprs.bind(equation, *operands, branches=tuple(traced))
    return jaxprs.bind(equation, *operands)


def _is_supported(equation: Equation) -> bool:
    name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
    if name not in _SUPPORTED or equation.effects:
        return False
    if any(getattr(atom.aval, "dtype", None) not in _DTYPES for atom in atoms):
        return False
    if name == "reduce":
        # XLA recognises a reducer of one operation, and may then call its library.
        last = [e.primitive.name for e in equation.params["jaxpr"].eqns][-1:]
        return len(equation.outvars) == 1 and last in (["sub"], ["select_n"])
    if name == "dot_general":
        # XLA emits a small product with a vector itself, and leaves others to a library.
        ranks, sizes = zip(*((a.aval.ndim, a.aval.size) for a in equation.invars), strict=True)
        batched = equation.params["dimension_numbers"][1][0]
        return sorted(ranks) == [1, 2] and max(sizes) <= _MOST_PRODUCT and not batched
    if name == "while":
        return jaxprs.is_loop(equation)
    # These write in place, or only pass their operands on.
    in_place = name in ("dynamic_update_slice", "cond")
    return in_place or all(var.aval.size <= _MOST_ENTRIES for var in equation.outvars)


def _inner(equation: Equation) -> list[Jaxpr]:
    params = equation.params
    if equation.primitive.name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return [params["jaxpr"]] if equation.primitive.name == "jit" else params.get("branches", [])


def _native(
    run: list[Equation],
    values: Environment,
    needed: set[Atom],
    evaluate: Callable[[Environment], None],
) -> None:
    outputs = [var for equation in run for var in equation.outvars if var in needed]
    read = dict.fromkeys(jaxprs.variables([atom for e in run for atom in e.invars]))
    inputs = [var for var in read if var in values.values]
    # XLA aborts if the function ignores an operand, as it may once it is simplified. So it first
    # hands them all to a call that it needs, and none is empty or a constant that XLA can see,
    # whose uses it would remove.
    passed = [v for v in inputs if isinstance(values.values[v], jax.core.Tracer) and v.aval.size]
    empty = [var for var in inputs if not var.aval.size]
    unchanged = fusion.passed_on(run, inputs)

    @jax.jit
    def native(*operands: Array) -> tuple[list[Array], Array]:
        own, (token, *stored) = values.part(inputs), fusion.store_all(jnp.int32(0), *operands)
        own.write(empty, [jnp.zeros(var.aval.shape, var.aval.dtype) for var in empty])
        own.write(passed, stored)
        evaluate(own)
        pairs = zip(outputs, own.read(outputs), strict=True)
        results = [fusion.fresh(a) if var in unchanged else a for var, a in pairs]
        return lax.optimization_barrier((results, token))

    first, *others = native(*lax.optimization_barrier(values.read(passed)))[0]
    # The hint goes to whatever made the value.
    first = set_xla_metadata(first, inlineable="false", xla_cpu_small_call="true")
    values.write(outputs, [first, *others])
