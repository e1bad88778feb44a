"""Hayashi (2004), Studies on second-order cone complementarity problems, Algorithm 3.4.2."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax._cones.smoothing import smoother, spectral_values
from socjax._core.form import Form
from socjax._core.parameters import require_between, require_one_of
from socjax._core.solver import Solver
from socjax._core.standard import StandardForm
from socjax._numerics import select
from socjax._papers.damped import (
    Pair,
    State,
    first_pair,
    natural_merit,
    newton_step,
    smoothed_merit,
)


class _Schedule(NamedTuple):
    mu: Array
    eps: Array
    beta: Array
    ceiling: Array  # μ₀·η̄ᵏ
    outer: Array  # k


@dataclass(frozen=True)
class RegularizedNewton(Solver):
    """The combined smoothing and regularisation method of Hayashi (2004), Algorithm 3.4.2.

    Damped Newton steps solve H(x, y) = (x − P_μ(x − y), F(x) + εx − y) = 0 to within β. Then
    β shrinks by `eta`, and μ and ε fall to `kappa`·‖H_NR‖² or by `eta_bar`, whichever is less.
    It converges for monotone and Cartesian P₀ problems whose solution set is bounded and not
    empty, and quadratically near a regular solution. `steps` counts Newton systems.

    Attributes:
        rho, sigma: The ratio and the slope of Armijo's rule.
        kappa_hat: μ also keeps ∇P_μ within about `kappa_hat`·‖H_NR‖ of a generalised Jacobian.
        kind: The smoothing function ĝ: "sqrt", "logexp" or your own function of one number.
    """

    eta: float = 0.01
    eta_bar: float = 0.001
    rho: float = 0.5
    sigma: float = 0.4
    kappa: float = 0.01
    kappa_hat: float = 1.0
    kind: Literal["sqrt", "logexp"] | Callable[[Array], Array] = "sqrt"

    def __post_init__(self) -> None:
        require_between(self, 0, 1, "eta", "eta_bar", "rho")
        require_between(self, 0, 0.5, "sigma")
        require_between(self, 0, math.inf, "kappa", "kappa_hat")
        require_one_of(self, "kind", "sqrt", "logexp", function=True)
        traced = any(isinstance(a, jax.core.Tracer) for a in (self.eta, self.eta_bar))
        if not traced and self.eta_bar > self.eta:
            raise ValueError(f"eta_bar must not exceed eta = {self.eta}; got {self.eta_bar}")

    def init(self, form: StandardForm, x: Array) -> State:
        self._check_suits(form._form)
        w = first_pair(form, x)
        size = jnp.sqrt(2 * natural_merit(form._form, w))
        # The thesis leaves β₀ open. This choice reproduces its tables.
        beta = jnp.sqrt(2 * smoothed_merit(form._form, smoother(self.kind), w, size, size))
        return State.first(w.y, _Schedule(size, size, beta, size, jnp.int32(0)))

    def step(self, form: StandardForm, x: Array, state: State) -> tuple[Array, State]:
        now = state.schedule
        enough = now.beta**2 / 2
        moved, w, merit, length = newton_step(
            form._form,
            smoother(self.kind),
            x,
            state.y,
            now.mu,
            now.eps,
            enough=enough,
            rho=self.rho,
            sigma=self.sigma,
        )
        size, ceiling = jnp.sqrt(2 * natural_merit(form._form, w)), now.ceiling * self.eta_bar
        # Neither may underflow: P_μ divides by μ, and ε keeps the Jacobian regular.
        floor = jnp.finfo(size.dtype).tiny ** 0.25
        eps = jnp.maximum(jnp.minimum(self.kappa * size**2, ceiling), floor)
        mu = jnp.maximum(jnp.minimum(eps, self._consistent_mu(form._form, w, size)), floor)
        following = _Schedule(mu, eps, now.beta * self.eta, ceiling, now.outer + 1)
        return w.x, State(w.y, select(merit <= enough, following, now), ~moved, length, now.mu)

    def _consistent_mu(self, form: Form, w: Pair, size: Array) -> Array:
        """μ̄(λ̃, δ): below it, the slope of μ·ĝ(λ/μ) is within δ of its limit for all |λ| ≥ λ̃."""
        values = jnp.abs(form.product.where_free(0, spectral_values(form.product, w.x - w.y)))
        smallest = values.min(where=values > 1e-4 * size, initial=jnp.inf)
        delta = self.kappa_hat * size
        ratio = -1 / jnp.log(delta) if self.kind == "logexp" else jnp.sqrt(delta) / 2
        return jnp.where(delta < 0.5, smallest * ratio, jnp.inf)
