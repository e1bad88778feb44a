"""Which values XLA should store, and not compute anew in every loop that reads them.

On a CPU it fuses all that it can. A concatenation inside a sum then keeps the loop from being
vectorised, and an expression under a broadcast is evaluated once for each copy.
"""

from collections import Counter

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from socjax._jax import jaxprs
from socjax._jax.jaxprs import Atom, Jaxpr

_VIEWS = frozenset(
    """broadcast_in_dim copy dynamic_slice reshape rev slice split squeeze stop_gradient transpose
    unstack""".split()  # noqa: SIM905
)
# The cost of an entry, in additions.
_COSTS = dict.fromkeys([*jaxprs.ELEMENTWISE, "jit", "reduce"], 1)
_COSTS |= {"div": 6, "sqrt": 6, "rsqrt": 8, "exp": 12, "log": 12, "gather": 3}
_COSTS |= dict.fromkeys(["concatenate", "pad", "stack"], 100)
# A value is stored if repeating it would cost this much, or if it costs this much and is shared.
_REPEATED, _SHARED, _MOST_COPIES = 24, 16, 8


def stored_values(program: Jaxpr) -> set[Atom]:
    equations = jaxprs.live(program)[0]
    readers = Counter(var for e in equations for var in set(jaxprs.variables(e.invars)))
    costs: Counter[Atom] = Counter()  # since the stored values that each is made of
    sources: dict[Atom, Atom] = {}  # the value of which each is a view
    stored: set[Atom] = set()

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
        copies = size // max(first.aval.size, 1) - 1 if name == "broadcast_in_dim" else 0
        if (
            cost(first) * (_MOST_COPIES if name == "gather" else min(copies, _MOST_COPIES))
            >= _REPEATED
        ):
            keep(first)
        terms = first.aval.size // size if name == "reduce" else 1
        for var in equation.outvars:
            if name in _VIEWS:
                sources[var] = sources.get(first, first)
            else:
                costs[var] = terms * (_COSTS[name] + sum(map(cost, operands)))
            if readers[var] > 1 and cost(var) >= _SHARED:
                keep(var)
    return stored


_identity = jax.jit(lax.optimization_barrier)


def store_all(*values: Array) -> list[Array]:
    """The values, behind a call that nothing fuses across."""
    first, *others = _identity(values)
    return [set_xla_metadata(first, inlineable="false"), *others]


def store(value: Array) -> Array:
    return store_all(value)[0] if isinstance(value, jax.core.Tracer) and value.size else value
