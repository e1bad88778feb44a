"""Which values XLA should store, and not compute anew in every loop that reads them.

On a CPU it fuses all that it can. A concatenation inside a sum then keeps the loop from being
vectorised, and an expression under a broadcast is evaluated once for each copy.
"""

from collections import Counter

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from socjax._jax import jaxprs
from socjax._jax.jaxprs import Atom, Equation, Jaxpr

_VIEWS = frozenset(
    """broadcast_in_dim copy dynamic_slice reshape rev slice split squeeze stop_gradient transpose
    unstack""".split()  # noqa: SIM905
)
# The cost of an entry, in additions.
_COSTS = dict.fromkeys([*jaxprs.ELEMENTWISE, "jit", "reduce"], 1)
_COSTS |= {"select_n": 4, "div": 6, "sqrt": 6, "rsqrt": 8, "exp": 12, "log": 12, "gather": 3}
_COSTS |= dict.fromkeys(["concatenate", "pad", "stack"], 100)
# A value is stored if repeating it would cost this much, or if it costs this much and is shared.
_REPEATED, _SHARED, _MOST_COPIES = 24, 16, 8


def stored_values(program: Jaxpr) -> set[Atom]:
    equations = jaxprs.live(program)[0]
    readers = Counter(var for e in equations for var in set(jaxprs.variables(e.invars)))
    costs: Counter[Atom] = Counter()  # since the stored values that each is made of
    sources: dict[Atom, Atom] = {}  # the value of which each is a view
    stored: set[Atom] = set()
    carried = {var for var in jaxprs.opened(program).invars if var.aval.ndim > 1}

    def cost(var: Atom) -> int:
        return costs[sources.get(var, var)]

    def keep(var: Atom) -> None:
        stored.add(source := sources.get(var, var))
        costs[source] = 0

    for equation in equations:
        name, operands = equation.primitive.name, jaxprs.variables(equation.invars)
        if not operands or not (name in _VIEWS or name in _COSTS) or not equation.outvars:
            continue
        first, size = operands[0], max(equation.outvars[0].aval.size, 1)
        for var in operands[: 1 if name == "gather" else None]:
            copies = _MOST_COPIES if name == "gather" else size // max(var.aval.size, 1) - 1
            spreads = name in ("gather", "broadcast_in_dim") or (name in jaxprs.ELEMENTWISE)
            if spreads and cost(var) * min(copies, _MOST_COPIES) >= _REPEATED:
                keep(var)
        terms = first.aval.size // size if name == "reduce" else 1
        for var in equation.outvars:
            if name == "dynamic_slice" and first in carried and var.aval.size > 1:
                # An update that reads one of its own rows would first have to copy them all.
                costs[var] = _COSTS["gather"]
            elif name in _VIEWS:
                sources[var] = sources.get(first, first)
            else:
                costs[var] = terms * (_COSTS[name] + sum(map(cost, operands)))
            if readers[var] > 1 and cost(var) >= _SHARED:
                keep(var)
    return stored


def passed_on(run: list[Equation], inputs: list[Atom]) -> set[Atom]:
    """The values that XLA might simplify to one of the inputs, such as its product with ones."""
    found, constant = set(inputs), set[Atom]()
    for equation in run:
        operands = set(jaxprs.variables(equation.invars)) - constant
        if not operands:
            constant.update(equation.outvars)
        elif len(operands) == 1 and operands <= found:
            plain = equation.primitive.name in _VIEWS | jaxprs.ELEMENTWISE | {"jit"}
            found.update(equation.outvars if plain else ())
    return found


_identity = jax.jit(lax.optimization_barrier)


def store_all(*values: Array) -> list[Array]:
    """The values, behind a call that nothing fuses across."""
    first, *others = _identity(values)
    return [set_xla_metadata(first, inlineable="false"), *others]


def fresh(value: Array) -> Array:
    """The same float, as a result of its own. It costs nothing once fused with what made it.

    A call that only passes a value on gives its buffer a second name. If one kernel reads both, XLA
    may let it overwrite that buffer while it still reads the other.
    """
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value
    info = jnp.finfo(value.dtype)
    return lax.reduce_precision(value, info.nexp, info.nmant)


def store(value: Array) -> Array:
    """Only the call reads what it is given; see `fresh`."""
    if not (isinstance(value, jax.core.Tracer) and value.size):
        return value
    if value.dtype == bool:
        return store_all(value.astype("uint8"))[0].astype(bool)
    if jnp.issubdtype(value.dtype, jnp.integer):
        return ~store_all(~value)[0]
    return store_all(fresh(value))[0]
