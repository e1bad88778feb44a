"""Newton's method on the smoothed natural residual, with the smoothing as an unknown."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.smoothing import Smoothed, Smoother, smooth_sqrt, smoother
from socjax._core.form import Form
from socjax._core.line_search import backtrack, remember
from socjax._core.parameters import require_one_of
from socjax._core.solver import Solver, unknown
from socjax._core.standard import StandardForm
from socjax._numerics import dot, epsilon, largest, select
from socjax._types import Scalar

_MEMORY = 5  # merits that a step is compared with, so that a full step may rise for a while
_SHRINK = 0.1  # The smoothing aims at this share of the merit, so both vanish together.
_REGULARISATION = 1e-4  # times the error: it keeps steps finite, and fades near a solution


class NewtonState(NamedTuple):
    excess: Array  # how far the smoothing is above its target
    merits: Array  # the newest first
    sizes: Array  # the unit of each cone's error and smoothing
    stalled: Array
    length: Array
    smoothing: Array


class Proximal(NamedTuple):
    """A term weight·(x − centre) to add to F."""

    weight: Array
    centre: Array


@dataclass(frozen=True)
class SmoothingNewton(Solver):
    """One Newton step on x − P_μ(x − F(x)) = 0 for each value of the smoothing μ.

    With p = ‖x − P_μ(x − F(x))‖²/(number of cones) + μ², each step aims at μ = 0.1·min(p, √p)
    and backtracks until p is below the largest of its last five values. A vanishing multiple of
    I, added to the Jacobian alone, handles rank-deficient problems. Convergence is quadratic near
    a regular solution.

    Attributes:
        kind: The smoothing function ĝ: "sqrt", "logexp" or your own function of one number. Only
            "sqrt" takes semidefinite, exponential and power cones.
    """

    kind: Literal["sqrt", "logexp"] | Callable[[Array], Array] = "sqrt"

    equilibrated = True
    _patience = 50

    def __post_init__(self) -> None:
        require_one_of(self, "kind", "sqrt", "logexp", function=True)

    @property
    def _smooths(self) -> bool:  # type: ignore[override]
        return self.kind == "sqrt"

    _any_cones = _smooths

    def _check_suits(self, form: Form) -> None:
        if not self._any_cones:
            form.cones._refuse_others(f'{type(self).__name__} with a kind other than "sqrt"')

    def init(self, form: StandardForm, x: Array) -> NewtonState:
        self._check_suits(view := form._form)
        # Once the error is small as a whole, what is left is in cones far smaller than the rest.
        natural, eps = view.natural(x, view(x)), epsilon(x)
        error = view.product.peak(natural)
        sizes = jnp.maximum(view.local_sizes(x), error)
        neglected = (largest(error / sizes) > 1e-3) | (largest(error) < 100 * eps)
        return restart(view, natural, jnp.where(neglected & (largest(error) < eps**0.3), sizes, 1))

    def step(self, form: StandardForm, x: Array, state: NewtonState) -> tuple[Array, NewtonState]:
        return newton_step(form._form, x, state, None, smoother(self.kind))[:2]


def restart(form: Form, natural: Array, sizes: Array) -> NewtonState:
    """The state at a point with this natural residual, with a smoothing of that size."""
    excess, merits = jnp.sqrt(_merit(form, natural / sizes, 0)), jnp.zeros(_MEMORY, natural.dtype)
    return NewtonState(excess, merits, sizes, jnp.bool_(False), unknown(excess), unknown(excess))


def newton_step(
    form: Form,
    x: Array,
    state: NewtonState,
    proximal: Proximal | None,
    smoothed_by: Smoother = smooth_sqrt,
) -> tuple[Array, NewtonState, Array]:
    """The next x and state, and their merit p."""
    excess, sizes = state.excess, state.sizes

    def smooth(x: Array, fx: Array, excess: Array) -> Smoothed:
        y = form.soften(fx, excess * sizes)
        if proximal:
            y += proximal.weight * (x - proximal.centre)
        return smoothed_by(form.product, x - y, form.target + excess * sizes)

    fx, jacobian = form.jacobian(x, excess * sizes)
    smoothed = smooth(x, fx, excess)
    merit = _merit(form, (x - smoothed.value) / sizes, excess)
    size, merits = jnp.sqrt(merit), remember(state.merits, merit)
    change = jnp.minimum(_SHRINK * jnp.minimum(merit, size), excess) - excess
    rhs = smoothed.value - x + change * smoothed.rate * sizes
    if form.has_kinks:
        drift = jax.jvp(lambda width: form.soften(fx, width * sizes), (excess,), (change,))[1]
        rhs -= smoothed.weights.on_y(drift)

    shift = proximal.weight if proximal else _REGULARISATION * jnp.minimum(size, 1)
    # An accuracy that follows the error keeps convergence fast, and early iterative solves cheap.
    accuracy = jnp.clip(size, epsilon(x) ** 0.4, 1e-2)
    shift = jnp.maximum(shift, tolerances.least_shift(x))
    dx = jacobian.solve(smoothed.weights, shift, accuracy, rhs)

    def attempt(halvings: Array) -> tuple[Array, tuple[Array, Array]]:
        length = 0.5**halvings
        point, width = x + length * dx, excess + length * change
        value = form(point)
        reached = _merit(form, (point - smooth(point, value, width).value) / sizes, width)
        better = reached <= merits.max() - 1e-4 * length * merit
        return better & jnp.isfinite(value.sum()), (reached, length)

    moved, (merit, length) = backtrack(attempt, (merit, 0 * merit), tries=30)
    x, excess = select(moved, (x + length * dx, excess + length * change), (x, excess))
    return x, NewtonState(excess, merits, sizes, ~moved, length, excess), merit


def _merit(form: Form, error: Array, excess: Scalar) -> Array:
    return dot(error, error) / max(form.product.count, 1) + excess**2
