"""Hayashi (2002), On the coerciveness of merit functions for the SOCCP, Algorithm 5.1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._cones.smoothing import smoother
from socjax._core.parameters import require_between, require_one_of
from socjax._core.solver import Solver
from socjax._core.standard import StandardForm
from socjax._numerics import dot, positive_or, select
from socjax._papers.damped import State, first_pair, newton_step, smoothed_merit


class _Schedule(NamedTuple):
    mu: Array  # also ε
    alpha: Array
    outer: Array  # k


@dataclass(frozen=True)
class MeritNewton(Solver):
    """The smoothing and regularisation method of Hayashi (2002), Algorithm 5.1.

    Damped Newton steps bring Ψ = ½‖(x − P_μ(x − y), F(x) + μx − y)‖² down to α. Then α becomes
    `eta`·Ψ, and μ the smaller of `nu`·√(2α) and μ/2, starting from ‖(x, y)‖. It converges for
    monotone problems whose solution set is bounded and not empty. `steps` counts Newton systems.

    Attributes:
        rho, sigma: The ratio and the slope of Armijo's rule.
        kind: The smoothing function ĝ: "sqrt", "logexp" or your own function of one number.
    """

    eta: float = 0.99
    nu: float = 0.45
    rho: float = 0.5
    sigma: float = 0.5
    kind: Literal["sqrt", "logexp"] | Callable[[Array], Array] = "sqrt"

    def __post_init__(self) -> None:
        require_between(self, 0, 1, "eta", "rho", "sigma")
        require_between(self, 0, math.inf, "nu")
        require_one_of(self, "kind", "sqrt", "logexp", function=True)

    def init(self, form: StandardForm, x: Array) -> State:
        self._check_suits(form._form)
        w = first_pair(form, x)
        mu = positive_or(jnp.sqrt(dot(w.x, w.x) + dot(w.y, w.y)), 1)
        alpha = self.eta * smoothed_merit(form._form, smoother(self.kind), w, mu, mu)
        return State.first(w.y, _Schedule(mu, alpha, jnp.int32(0)))

    def step(self, form: StandardForm, x: Array, state: State) -> tuple[Array, State]:
        now = state.schedule
        moved, w, merit, length = newton_step(
            form._form,
            smoother(self.kind),
            x,
            state.y,
            now.mu,
            now.mu,
            enough=now.alpha,
            rho=self.rho,
            sigma=self.sigma,
        )
        # A step can solve the smoothed equations exactly. Rounding then sets the next goal,
        # since no later step could meet a smaller one.
        noise = (4 * jnp.finfo(merit.dtype).eps) ** 2 * (dot(w.x, w.x) + dot(w.y, w.y))
        alpha = jnp.maximum(self.eta * merit, noise)
        mu = jnp.minimum(self.nu * jnp.sqrt(2 * alpha), now.mu / 2)
        following = _Schedule(mu, alpha, now.outer + 1)
        return w.x, State(w.y, select(merit <= now.alpha, following, now), ~moved, length, now.mu)
