"""The generalised Newton method: Hayashi (2004), (2.4.5) and (2.4.7)."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones import functions
from socjax._cones.smoothing import Weights, arrow, smooth_sqrt
from socjax._core.form import Form
from socjax._core.line_search import backtrack, remember, tries_for
from socjax._core.parameters import require_between, require_one_of
from socjax._core.solver import Solver, unknown
from socjax._core.standard import StandardForm
from socjax._numerics import dot, epsilon, largest

_MEMORY = 5  # merits that a step is compared with, so that a full step may rise for a while


class _State(NamedTuple):
    merits: Array
    stalled: Array
    length: Array
    smoothing: Array


@dataclass(frozen=True)
class SemismoothNewton(Solver):
    """Newton's method on the nonsmooth equation φ(x, F(x)) = 0, with a generalised Jacobian.

    Steps backtrack until ‖φ‖² is below the largest of its last five values. Convergence is
    superlinear near a solution at which every generalised Jacobian is regular.

    Attributes:
        function: φ, either "natural" or "fischer_burmeister".
        jacobian_smoothing: Use the Jacobian of φ_μ, with μ in proportion to ‖φ‖, but φ itself on
            the right-hand side. That Jacobian is regular for every monotone problem.
        rho, sigma: The ratio and the slope of Armijo's rule.
    """

    function: Literal["natural", "fischer_burmeister"] = "natural"
    jacobian_smoothing: bool = False
    rho: float = 0.5
    sigma: float = 1e-4

    equilibrated = True
    _patience = 100

    def __post_init__(self) -> None:
        require_one_of(self, "function", "natural", "fischer_burmeister")
        require_one_of(self, "jacobian_smoothing", False, True)
        require_between(self, 0, 1, "rho")
        require_between(self, 0, 0.5, "sigma")

    def init(self, form: StandardForm, x: Array) -> _State:
        self._check_suits(form._form)
        return _State(jnp.zeros(_MEMORY, x.dtype), jnp.bool_(False), unknown(x), unknown(x))

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        view, eps = form._form, epsilon(x)
        fx, jacobian = view.jacobian(x)
        error = self._error(view, x, fx)
        merit = dot(error, error)
        size = jnp.sqrt(merit / max(view.product.count, 1))
        mu = size / 4 if self.jacobian_smoothing else jnp.zeros_like(size)
        if self.function == "natural":
            weights, rhs = smooth_sqrt(view.product, x - fx, mu).weights, -error
        else:
            weights, rhs = _linearise_fischer_burmeister(view, x, fx, mu, error)
        # A singular generalised Jacobian then gives a long step, not NaN.
        shift = eps**0.5 * jnp.minimum(size, 1) + tolerances.least_shift(x)
        accuracy = tolerances.step_accuracy(x)
        dx = jacobian.solve(weights, shift, accuracy, rhs)
        merits = remember(state.merits, merit)

        def attempt(m: Array) -> tuple[Array, tuple[Array, Array]]:
            point = x + self.rho**m * dx
            value = view(point)
            error = self._error(view, point, value)
            better = dot(error, error) <= merits.max() - 2 * self.sigma * self.rho**m * merit
            return better & jnp.isfinite(value.sum()), (point, self.rho**m)

        moved, (x, length) = backtrack(attempt, (x, 0 * merit), tries_for(self.rho, x))
        return x, _State(merits, ~moved, length, mu)

    def _error(self, form: Form, x: Array, y: Array) -> Array:
        if self.function == "natural":
            return x - form.nearest(x - y)
        return functions.fischer_burmeister(form.cones._blocks, x, y)


def _linearise_fischer_burmeister(
    form: Form, x: Array, y: Array, mu: Array, error: Array
) -> tuple[Weights, Array]:
    """With z = (x² + y² + 2μ²e)^½, the Newton equation is (z − x)∘dx + (z − y)∘dy = z∘φ."""
    cones = form.product
    # On the boundary the Jacobian exists only as the limit μ → 0.
    mu = jnp.maximum(mu, tolerances.noise(x) * (largest(x) + largest(y)))
    z = functions.hypot(form.cones._blocks, x, y, mu)
    a, b = cones.where_free(0, z - x), cones.where_free(1, z - y)
    on_x, on_y = arrow(cones, a), arrow(cones, b)
    normalise = arrow(cones, a + b).map(jnp.reciprocal)
    weights = Weights(lambda v: normalise(on_x(v)), lambda v: normalise(on_y(v)))
    return weights, normalise(arrow(cones, cones.where_free(1, z))(error))
