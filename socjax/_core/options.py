"""Checking the options of a solve, and parting its data from what is static."""

import operator
from collections.abc import Callable
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh
from jax.typing import ArrayLike

from socjax._core import inputs
from socjax._core.auto import Auto
from socjax._core.form import Start
from socjax._core.implicit import OnFailure
from socjax._core.problem import Problem
from socjax._core.solver import AbstractSolver
from socjax._jax.platform import refuse_symbolic
from socjax._jax.pytrees import is_numeric
from socjax._linalg import choice
from socjax._types import PyTree

Record = Callable[[PyTree, PyTree], PyTree]

_MOST_STEPS = 2**31 - 2  # Steps are counted in int32, and the log has one row more.
_MOST_LOGGED = 10**7


class Settings(NamedTuple):
    """The options that shape the compiled program."""

    rows: int | None  # of the log
    history: bool
    record: bool
    linear_solver: str
    on_failure: str
    dtype: np.dtype
    mesh: Mesh | AbstractMesh | None = None  # over which a batch is spread
    mesh_axes: str | tuple[str, ...] = ()


class Request(NamedTuple):
    """The data of a solve."""

    problem: Problem
    init: Start
    tol: ArrayLike | None
    max_steps: ArrayLike
    smoothing: ArrayLike | None
    solver: AbstractSolver


def prepare(
    problem: Problem,
    solver: AbstractSolver | None,
    init: PyTree,
    tol: ArrayLike | None,
    max_steps: int | None,
    smoothing: ArrayLike,
    history: bool,
    linear_solver: str,
    on_failure: str,
    record: Record | None,
) -> tuple[Request, Settings]:
    """Check the options, and part the data from what is static."""
    if not isinstance(problem, Problem):
        kind = type(problem).__name__
        raise TypeError(f"problem must be a socjax problem, such as an AffineSOCCP; got {kind}")
    solver = Auto() if solver is None else solver
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"solver must be a solver object, such as socjax.Auto(); got {solver!r}")
    choice.check(linear_solver)
    if on_failure not in get_args(OnFailure):
        raise ValueError(f"on_failure must be one of {get_args(OnFailure)}; got {on_failure!r}")
    if not isinstance(history, bool | np.bool_):
        raise TypeError(f"history must be True or False; got {history!r}")
    max_steps = solver.default_steps if max_steps is None else max_steps
    if record is not None:
        inputs.function("record", record)
    logged = history or record is not None
    if logged or not isinstance(max_steps, jax.core.Tracer):
        try:
            max_steps = min(operator.index(max_steps), _MOST_STEPS)
        except TypeError:
            raise TypeError(f"max_steps must be an integer; got {max_steps!r}") from None
        if max_steps < 0:
            raise ValueError(f"max_steps must not be negative; got {max_steps}")
        if logged and max_steps > _MOST_LOGGED:
            raise ValueError(
                f"history and record keep a row for each of max_steps, which may then be at most "
                f"{_MOST_LOGGED}; got {max_steps}"
            )
    tol = None if tol is None else _nonnegative("tol", tol)
    smoothing = _nonnegative("smoothing", smoothing)
    width = None if isinstance(smoothing, float) and smoothing == 0 else smoothing
    request = Request(problem, Start(*problem._warm_start(init)), tol, max_steps, width, solver)
    refuse_symbolic(*(a.shape for a in jax.tree.leaves(request) if isinstance(a, jax.core.Tracer)))
    # `init` sets the precision only if the problem has no array of its own that does.
    dtype = inputs.common_dtype(problem if inputs.floats(problem) else request.init)
    rows, recorded = max_steps + 1 if logged else None, record is not None
    return request, Settings(rows, bool(history), recorded, linear_solver, on_failure, dtype)


def _nonnegative(name: str, value: ArrayLike) -> ArrayLike:
    """A Python number is checked now. An array may be traced, so a bad one gives a status."""
    value = inputs.convert(name, value)
    if not is_numeric(value) or jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    if isinstance(value, Array) or np.ndim(value):
        return value
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be finite and not negative; got {value}")
    return float(value)
