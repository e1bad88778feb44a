"""Reading a traced program, in the ways that the passes of this folder share."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

# JAX gives these no types that hold across versions.
Jaxpr: TypeAlias = Any  # open or closed
Equation: TypeAlias = Any
Atom: TypeAlias = Any  # a variable or a literal
AbstractValue: TypeAlias = Any
Parameter: TypeAlias = Any  # of a primitive


def opened(program: Jaxpr) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def variables(atoms: Sequence[Atom]) -> list[Atom]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def live(program: Jaxpr) -> tuple[list[Equation], set[Atom]]:
    """The equations that the results or the effects need, and the variables that are read."""
    jaxpr = opened(program)
    needed, equations = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            equations.append(equation)
    return equations[::-1], needed


def with_operands(jaxpr: Jaxpr, operands: list[Atom]) -> Jaxpr:
    """The closed program of the live equations, which read only these variables."""
    debug = jaxpr.debug_info.with_unknown_names()
    trimmed = core.Jaxpr([], operands, jaxpr.outvars, live(jaxpr)[0], jaxpr.effects, debug)
    return core.ClosedJaxpr(trimmed, [])


class Environment:
    """The values of a program's variables."""

    def __init__(self, program: Jaxpr, operands: Sequence[Array]):
        jaxpr = opened(program)
        self.values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
        self.write(jaxpr.invars, operands)

    def part(self, atoms: Sequence[Atom]) -> "Environment":
        """A copy with only these variables."""
        other = copy.copy(self)
        other.values = {atom: self.values[atom] for atom in atoms}
        return other

    def read(self, atoms: Sequence[Atom]) -> list[Array]:
        return [a.val if isinstance(a, core.Literal) else self.values[a] for a in atoms]

    def write(self, atoms: Sequence[Atom], values: Sequence[Array]) -> None:
        self.values.update(zip(atoms, values, strict=True))


def bind(equation: Equation, *operands: ArrayLike, **changes: Parameter) -> list[Array]:
    """The equation's results for these operands, with some of its parameters changed."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(results) if primitive.multiple_results else [results]


def evaluate(program: Jaxpr, *operands: Array) -> list[Array]:
    return jax.core.eval_jaxpr(opened(program), getattr(program, "consts", ()), *operands)


def is_loop(equation: Equation) -> bool:
    """Whether it is a `while` with one test. Under a `vmap` it may have many."""
    if equation.primitive.name != "while":
        return False
    return not equation.params["cond_jaxpr"].out_avals[0].ndim


def walk(program: Jaxpr) -> Iterator[Equation]:
    """Its equations, and those of the programs that it calls."""
    for equation in program.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from walk(inner)


def has_loop(equation: Equation) -> bool:
    """Whether it is a `while`, or calls a program that has one."""
    inner = (e for program in core.jaxprs_in_params(equation.params) for e in walk(program))
    return any(e.primitive.name in ("while", "custom_linear_solve") for e in (equation, *inner))


def is_branch(equation: Equation) -> bool:
    """Whether it is a `cond` on a value, and not on the device."""
    return equation.primitive.name == "cond" and not equation.params.get("branches_platforms")


def loop_operands(equation: Equation, operands: Sequence[Parameter]) -> list[list[Parameter]]:
    """The constants of a `while`'s test, those of its body, and its carry."""
    test, body = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    values = list(operands)
    return [values[:test], values[test : test + body], values[test + body :]]


def scan_carry(equation: Equation) -> tuple[int, int]:
    """Where a `scan`'s carry starts and ends in its operands. What it scans has an extra axis."""

    def unscanned(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = opened(equation.params["jaxpr"])
    end = unscanned(equation.invars, body.invars)
    return end - unscanned(equation.outvars, body.outvars), end


ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type clamp convert_element_type copy cos div eq exp expm1
    ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    reduce_precision rem rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
