"""Gradient methods on a merit function, through optax."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
from jax import Array

from socjax._core.parameters import require_one_of
from socjax._core.standard import StandardForm
from socjax._numerics import all_finite, dot, norm
from socjax._papers.merit_search import Merit, MeritSearch, Scale, State

if TYPE_CHECKING:
    import optax

# The baseline of Chen and Pan: five pairs, and their nonmonotone search.
_PAIRS, _MEMORY, _BETA, _SIGMA, _LEAST_COSINE = 5, 5, 0.2, 1e-4, 1e-4


@dataclass(frozen=True)
class MeritMinimizer(MeritSearch):
    """Minimise ψ(x, F(x)), whose stationary points are solutions if F is monotone.

    Attributes:
        optimizer: Any optax optimizer. The default is L-BFGS with five pairs and a nonmonotone
            search, which turns to steepest descent when its direction does not descend.
        merit: ψ: "fischer_burmeister", "yamashita_fukushima" or your own merit(x, y, cones).
        scale: The method runs on F/`scale`. "auto" estimates a scale from differences of F.
    """

    optimizer: "optax.GradientTransformation | None" = None
    merit: Literal["fischer_burmeister", "yamashita_fukushima"] | Merit = "fischer_burmeister"
    scale: Scale = 1.0

    def __post_init__(self) -> None:
        require_one_of(self, "merit", "fischer_burmeister", "yamashita_fukushima", function=True)
        self._check_scale()
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                f"optimizer must be an optax optimizer, such as optax.adam(0.1); "
                f"got {self.optimizer!r}"
            )

    def _gap_power(self) -> int | None:
        return 2 if self.merit == "yamashita_fukushima" else None

    def _transformation(self) -> "optax.GradientTransformationExtraArgs":
        import optax  # It is slow to import, and only this solver needs it.

        chosen = optax.scale_by_lbfgs(_PAIRS) if self.optimizer is None else self.optimizer
        return optax.with_extra_args_support(chosen)

    def init(self, form: StandardForm, x: Array) -> State:
        return self._state(form._form, x, _MEMORY, self._transformation().init(x))

    def step(self, form: StandardForm, x: Array, state: State) -> tuple[Array, State]:
        def objective(x: Array) -> Array:
            return self._merit(form._form, x, form(x) / state.scale)

        merit, gradient = jax.value_and_grad(objective)(x)
        with jax.default_matmul_precision("highest"):
            update, optimizer = self._transformation().update(
                gradient, state.extra, x, value=merit, grad=gradient, value_fn=objective
            )
        # Optimizers may promote their state, which a loop does not allow.
        optimizer = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), optimizer, state.extra
        )
        state, update = state._replace(extra=optimizer), update.astype(merit.dtype)
        if self.optimizer is not None:
            return x + update, state._replace(stalled=~all_finite(form(x + update)))
        descends = dot(gradient, update) >= _LEAST_COSINE * norm(gradient) * norm(update)
        direction = -jnp.where(descends, update, gradient)
        decrease = _SIGMA * merit
        return self._search(form._form, x, state, lambda m: _BETA**m * direction, _BETA, decrease)
