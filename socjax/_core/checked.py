"""A user's solver, with its results checked."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax._core.solver import AbstractSolver, Report, Solver
from socjax._core.standard import StandardForm
from socjax._numerics import all_finite
from socjax._types import PyTree


class _State(NamedTuple):
    own: PyTree
    finite: Array


@dataclass(frozen=True)
class Checked(Solver):
    solver: AbstractSolver

    _any_cones = True
    _factors = False

    @property
    def equilibrated(self) -> bool:  # type: ignore[override]
        return self.solver.equilibrated

    def init(self, form: StandardForm, x: Array) -> _State:
        state = _State(self.solver.init(form, x), jnp.bool_(True))
        if not any(jax.typeof(a).weak_type for a in jax.tree.leaves(state)):
            return state
        # Only the steps settle the type of a Python number.
        later = jax.eval_shape(lambda: self.step(form, x, state)[1])
        return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), state, later)

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        result, name = self.solver.step(form, x, state.own), type(self.solver).__name__
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError(f"{name}.step must return a pair (x, state)")
        x = form._vector(f"the x of {name}.step", result[0])
        return x, _State(result[1], all_finite(x))

    def _report(self, state: _State) -> Report:
        stalled = ~state.finite | jnp.asarray(getattr(state.own, "stalled", False), bool)
        length, smoothing = (getattr(state.own, k, jnp.nan) for k in ("length", "smoothing"))
        return Report(stalled, length, smoothing)

    def _recorded(self, state: _State) -> PyTree:
        return state.own
