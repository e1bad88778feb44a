"""What the methods that minimise a merit function share: scaling and the nonmonotone search."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._cones import functions
from socjax._cones.cones import Cones
from socjax._control import for_range
from socjax._core.form import Form
from socjax._core.line_search import backtrack, remember, tries_for
from socjax._core.parameters import require_between
from socjax._core.solver import Report, Solver, unknown
from socjax._numerics import dot, epsilon, irregular_phases, largest, norm, positive_or
from socjax._types import PyTree

Merit = Callable[[Array, Array, Cones], Array]
Scale = float | Literal["auto"]

# Chen and Pan search monotonically for this many iterations first.
_MONOTONE_STEPS = 5
_POWER_STEPS = 10


class State(NamedTuple):
    scale: Array
    merits: Array  # the newest first
    steps: Array
    evaluations: Array
    extra: PyTree  # a method's own
    stalled: Array
    length: Array


class MeritSearch(Solver):
    """A method that lowers ψ(x, F(x)/scale), where ψ is the FB merit plus an optional ψ₀(x·y)."""

    scale: Scale
    merit: Merit | str | None
    default_steps = 100_000
    _factors = False

    @property
    def _estimates_scale(self) -> bool:
        return isinstance(self.scale, str) and self.scale == "auto"

    def _check_scale(self) -> None:
        if not self._estimates_scale:
            require_between(self, 0, math.inf, "scale")

    @property
    def _any_cones(self) -> bool:  # type: ignore[override]
        return callable(self.merit)

    def _report(self, state: State) -> Report:
        return Report(state.stalled, state.length, unknown(state.length))

    def _gap_power(self) -> int | None:
        return None

    def _merit(self, form: Form, x: Array, y: Array) -> Array:
        if callable(self.merit):
            value = jnp.asarray(self.merit(x, y, form.cones), x.dtype)
            if value.ndim:
                raise ValueError(f"merit must return one number; got shape {value.shape}")
            return value
        error = functions.fischer_burmeister(form.cones._blocks, x, y)
        power = self._gap_power()
        return dot(error, error) / 2 + (functions.gap_penalty(dot(x, y), power) if power else 0)

    def _state(self, form: Form, x: Array, memory: int, extra: PyTree = None) -> State:
        self._check_suits(form)
        fx = form(x)
        scale = _steepest_slope(form, x, fx) if self._estimates_scale else self.scale
        scale = jnp.asarray(scale, x.dtype)
        merits = jnp.full(memory + 1, self._merit(form, x, fx / scale))
        return State(scale, merits, jnp.int32(0), jnp.int32(1), extra, jnp.bool_(False), unknown(x))

    def _search(
        self,
        form: Form,
        start: Array,
        state: State,
        move: Callable[[Array], Array],
        ratio: float,
        decrease: Array,
    ) -> tuple[Array, State]:
        """Go to the first start + move(m) with merit ≤ the recent maximum − decrease·ratio²ᵐ."""
        window = jnp.arange(len(state.merits)) <= jnp.maximum(state.steps - _MONOTONE_STEPS, 0)
        reference = state.merits.max(where=window, initial=0)

        def attempt(m: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            x = start + move(m)
            fx = form(x)
            merit = self._merit(form, x, fx / state.scale)
            accepted = merit <= reference - decrease * ratio ** (2 * m)
            return accepted & jnp.isfinite(fx.sum()), (x, merit, m)

        current = start, state.merits[0], jnp.zeros_like(reference)
        _, (x, merit, m) = backtrack(attempt, current, tries_for(ratio, start))
        return x, state._replace(
            merits=remember(state.merits, merit),
            steps=state.steps + 1,
            length=ratio**m,
            evaluations=state.evaluations + m.astype(jnp.int32) + 1,
            stalled=(x == start).all(),
        )


def _steepest_slope(form: Form, x: Array, fx: Array) -> Array:
    """About half of ‖∇F‖, by the power method on differences, so F is not differentiated."""
    # Wider than the usual √eps: a rough slope will do, but rounding must not steer the iteration.
    step = epsilon(x) ** 0.25 * (1 + largest(x))

    def improve(_: Array, v: Array) -> Array:
        return (form(x + step * v / positive_or(norm(v), 1)) - fx) / step

    start = jnp.cos(irregular_phases(x))
    slope = norm(for_range(0, _POWER_STEPS, improve, start))
    return jnp.where(jnp.isfinite(slope) & (slope > 0), slope / 2, 1)
