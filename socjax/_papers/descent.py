"""The two derivative-free descent methods of Chen and Pan."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax._core.form import Form
from socjax._core.parameters import require_between, require_count, require_one_of
from socjax._core.standard import StandardForm
from socjax._numerics import dot, epsilon, norm, safe_divide
from socjax._papers.merit_search import Merit, MeritSearch, Scale, State

_WINDOW = 20  # steps in which the merit must halve, or else the scale is switched


class _Window(NamedTuple):
    slope: Array
    opening: Array  # the merit when the window began


@dataclass(frozen=True)
class YFDescent(MeritSearch):
    """Chen and Pan, A descent method for a reformulation of the SOCCP, Algorithm 3.1.

    It lowers f = ψ₀(x·F) + ψ_FB(x, F) along d = −∂f/∂F, and never differentiates F. The step is
    the first `beta`ᵐ with f ≤ (recent maximum of f) − `sigma`·`beta`²ᵐ·f. It converges, slowly,
    for monotone problems that are strictly feasible.

    Attributes:
        memory: How many earlier values the search looks back on; 0 makes it monotone.
        power: The p in ψ₀(t) = max(0, t)ᵖ/p, 2 or 4.
        scale: The method runs on F/`scale`, which can change the work a hundredfold. At any fixed
            scale, the error in a cone where F > 0 falls only like 1/√steps. "auto" starts from an
            estimate of F's slope, and on slow progress alternates with a scale that suits those
            cones.
        merit: Your own function merit(x, y, cones), in place of the paper's.
    """

    beta: float = 0.3
    sigma: float = 1e-4
    memory: int = 5
    power: Literal[2, 4] = 2
    scale: Scale = "auto"
    merit: Merit | None = None

    def __post_init__(self) -> None:
        require_between(self, 0, 1, "beta")
        require_between(self, 0, 0.5, "sigma")
        require_count(self, "memory")
        require_one_of(self, "power", 2, 4)
        object.__setattr__(self, "power", int(self.power))  # A float would be traced.
        require_one_of(self, "merit", None, function=True)
        self._check_scale()

    def _gap_power(self) -> int:
        return self.power

    def init(self, form: StandardForm, x: Array) -> State:
        state = self._state(form._form, x, self.memory)
        return state._replace(extra=_Window(state.scale, state.merits[0]))

    def step(self, form: StandardForm, x: Array, state: State) -> tuple[Array, State]:
        direction = -jax.grad(self._merit, 2)(form._form, x, form(x) / state.scale)

        def move(m: Array) -> Array:
            return self.beta**m * direction

        decrease = self.sigma * state.merits[0]
        x, state = self._search(form._form, x, state, move, self.beta, decrease)
        return x, self._rescaled(form._form, x, state) if self._estimates_scale else state

    def _rescaled(self, form: Form, x: Array, state: State) -> State:
        """After a slow window, switch between the slope and the scale that makes F as small as
        the error. Where x is near 0 the direction is about x³/F², so only that one moves it."""
        (slope, opening), fx = state.extra, form(x)
        y = fx / slope
        error = norm(x - form.nearest(x - y))
        wide = slope * jnp.maximum(safe_divide(norm(y), error), 1)
        due = (state.steps % _WINDOW == 0) | state.stalled
        switch = due & ~(state.merits[0] < opening / 2)
        scale = jnp.where(switch, jnp.where(state.scale == slope, wide, slope), state.scale)
        merits = jnp.where(switch, self._merit(form, x, fx / scale), state.merits)
        window = _Window(slope, jnp.where(due, merits[0], opening))
        stalled = state.stalled & (state.scale == slope) & (error <= epsilon(y) * norm(y))
        return state._replace(scale=scale, merits=merits, extra=window, stalled=stalled)


@dataclass(frozen=True)
class FBDescent(MeritSearch):
    """Pan and Chen, A linearly convergent derivative-free descent method, Algorithm 4.1.

    With ψ = ψ_FB(x, F), it steps by −γˡ·(βˡ·∂ψ/∂x + (1 − βˡ)·∂ψ/∂F) for the first l that lowers
    ψ by `sigma`·γ²ˡ·‖∂ψ/∂x + ∂ψ/∂F‖². It never differentiates F, and converges linearly for
    strongly monotone problems when `gamma` < `beta`.

    Attributes:
        memory: Above 0, the search compares with the largest of this many earlier values.
        scale: The method runs on F/`scale`. "auto" estimates a scale from differences of F.
        merit: Your own function merit(x, y, cones), in place of the paper's.
    """

    beta: float = 0.5
    gamma: float = 0.4
    sigma: float = 1e-4
    memory: int = 0
    scale: Scale = 1.0
    merit: Merit | None = None

    def __post_init__(self) -> None:
        require_between(self, 0, 1, "beta", "gamma")
        require_between(self, 0, 0.5, "sigma")
        require_count(self, "memory")
        require_one_of(self, "merit", None, function=True)
        self._check_scale()

    def init(self, form: StandardForm, x: Array) -> State:
        return self._state(form._form, x, self.memory)

    def step(self, form: StandardForm, x: Array, state: State) -> tuple[Array, State]:
        by_x, by_y = jax.grad(self._merit, (1, 2))(form._form, x, form(x) / state.scale)

        def move(m: Array) -> Array:
            return -(self.gamma**m) * (self.beta**m * by_x + (1 - self.beta**m) * by_y)

        decrease = self.sigma * dot(by_x + by_y, by_x + by_y)
        return self._search(form._form, x, state, move, self.gamma, decrease)
