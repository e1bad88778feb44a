"""The public base of all solvers, and what the driver asks of one besides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._core.form import Form
from socjax._core.residual import Residual
from socjax._core.standard import StandardForm
from socjax._core.termination import Proof
from socjax._core.view import Equilibration, View
from socjax._jax.chunks import Chunking
from socjax._jax.pytrees import Packed
from socjax._types import Flag, PyTree, Scalar

UNLIMITED = 2**31 - 1
# With more numbers than this in one problem's matrix, a chunk of problems leaves the cache.
_CACHED_ENTRIES = 2048


class AbstractSolver(ABC):
    """A method, as a frozen dataclass of its parameters.

    `solve` supplies stopping, statuses, batching and derivatives. A subclass is a pytree already:
    its floats and arrays are leaves, which may be traced, and its ints, strings and functions are
    static.
    """

    equilibrated: ClassVar[bool] = False
    """Whether to see the problem in units in which it is well scaled, and not in its own."""
    default_steps: ClassVar[int] = 1000
    """The default of `max_steps`."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_node(
            cls, _flatten, lambda aux, leaves: _rebuild(cls, aux, leaves)
        )

    @abstractmethod
    def init(self, form: StandardForm, x: Array) -> PyTree:
        """The state at the first x: any pytree of arrays."""

    @abstractmethod
    def step(self, form: StandardForm, x: Array, state: PyTree) -> tuple[Array, PyTree]:
        """The next x and state. A state whose attribute `stalled` is true ends the iteration."""


def _is_leaf(value: object) -> bool:
    return isinstance(value, float | np.floating | np.ndarray | Array)


def _flatten(solver: AbstractSolver) -> tuple[list[Array], Packed]:
    # JAX also rebuilds a solver around placeholders, whose types do not show that they are leaves.
    packed = vars(solver).get("_packed")
    if packed is None:
        if not is_dataclass(solver):
            raise TypeError(f"{type(solver).__name__} must be a @dataclass(frozen=True)")
        names = dict.fromkeys([*(entry.name for entry in fields(solver)), *vars(solver)])
        packed = Packed.of({name: getattr(solver, name) for name in names}, _is_leaf)
    return packed.arrays, replace(packed, arrays=())


def _rebuild(cls: type, static: Packed, leaves: Sequence[Array]) -> AbstractSolver:
    """The solver, without the checks of its constructor."""
    solver: AbstractSolver = object.__new__(cls)
    packed = replace(static, arrays=list(leaves))
    for name, value in (packed.value | {"_packed": packed}).items():
        object.__setattr__(solver, name, value)
    return solver


class Report(NamedTuple):
    """What a state tells the driver."""

    stalled: Flag
    length: Scalar
    smoothing: Scalar
    candidate: Flag = True  # whether x may be a solution, and so is worth a termination check
    proof: Proof | None = None
    suspect: Flag = False  # whether the start, however stationary, may be no minimum


class Solver(AbstractSolver):
    """A method as the driver runs it. A built-in one may read the private form in `form._form`."""

    _smooths: ClassVar[bool] = False
    """Whether it aims at the smoothed solution when there is `smoothing`."""
    _any_cones: ClassVar[bool] = False
    """Whether it takes semidefinite, exponential and power cones."""
    _structured: ClassVar[bool] = False
    """Whether it works on the view that `_reference` gives, even if that has no cones."""
    _factors: ClassVar[bool] = True
    """Whether most of a step is a factorisation."""
    _pivots: ClassVar[bool] = False
    """Whether it takes many steps at a time, and so shares its loop with no other method."""
    _patience: ClassVar[int] = UNLIMITED
    """How many steps may pass without halving the score."""

    @property
    def _is_auxiliary(self) -> Flag:
        """Whether it solves another problem, for the sake of a proof."""
        return False

    @property
    def _checks_start(self) -> bool:
        """If not, `_steps` must be able to take none."""
        return True

    def _stages(self, form: Form) -> "Sequence[Solver] | None":
        """What to run in turn when the user names this solver, or None for the default."""
        return (self,)

    def _chunking(self, form: Form) -> Chunking:
        own = form.chunking if self._structured else form.linear_solver.chunking
        if self._factors or own.cpu > 1:
            return own
        return Chunking.of(form.entries, vectorised=True)._replace(most_entries=_CACHED_ENTRIES)

    def _reference(
        self, form: Form, x: Array, smoothing: Array | None, last: Equilibration
    ) -> View:
        return form.reference(x, smoothing, last)

    def _check_suits(self, form: Form) -> None:
        if not self._any_cones:
            advice = "; use Auto(), SmoothingNewton() or InteriorPoint()"
            form.cones._refuse_others(type(self).__name__, advice)

    def _steps(
        self, form: StandardForm, x: Array, state: PyTree, most: Array
    ) -> tuple[Array, PyTree, Array | int]:
        """One step; or up to `most`, if they cost less than a termination check. Also how many."""
        return *self.step(form, x, state), 1

    def _observe(self, form: StandardForm, x: Array, state: PyTree, residual: Residual) -> PyTree:
        """The state, once the driver has found the residual of x."""
        return state

    def _report(self, state: PyTree) -> Report:
        return Report(state.stalled, state.length, state.smoothing)

    def _recorded(self, state: PyTree) -> PyTree:
        """What `record` sees in place of the details of the iteration, if anything."""
        return None


def unknown(like: Array) -> Array:
    """A length or a smoothing before the first step."""
    return jnp.full((), jnp.nan, like.dtype)
