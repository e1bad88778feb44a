"""Homotopy continuation by arc length, for problems that are not monotone."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.smoothing import smooth_sqrt
from socjax._core.form import Form
from socjax._core.solver import Solver, unknown
from socjax._core.standard import StandardForm
from socjax._numerics import dot, epsilon, norm, select

# A corrector that needs more started too far from the curve, so the stride is halved.
_MOST_CORRECTIONS = 4
_FIRST_STRIDE, _LONGEST_STRIDE = 0.3, 4.0
# A correction is trusted up to this share of the stride, and a turn down to this cosine.
_TRUSTED, _LEAST_COSINE = 0.3, 0.8
_ATTEMPTS = 4  # A lost curve is launched again from another anchor.
_FAR = 1e4  # A curve this long has left for infinity.


class _State(NamedTuple):
    point: Array  # (x, log t), being corrected towards the path
    base: Array  # the last point on the path
    tangent: Array
    stride: Array
    corrections: Array
    anchor: Array
    attempts: Array
    steps: Array  # in this attempt
    stalled: Array

    @property
    def length(self) -> Array:
        return unknown(self.stride)

    @property
    def smoothing(self) -> Array:
        return jnp.exp(self.point[-1])


@dataclass(frozen=True)
class PathFollowing(Solver):
    """Trace the zeros of x − P_t(x − (1 − t)·F(x) − t·(x − a)) from t = 1 towards t = 0.

    At t = 1 the only zero is P₁(a). For almost every anchor a the zeros form a smooth curve,
    which ends at a solution if it stays bounded, as it does for games. It may turn back in t on
    the way, which is where Newton's method stalls. A lost curve is retried from another anchor.
    """

    equilibrated = _smooths = True

    def init(self, form: StandardForm, x: Array) -> _State:
        view = form._form
        # So close to a solution, the obstacle is rounding, and no other path will help.
        close = norm(view.natural(x, view(x))) < epsilon(x) ** 0.4 * (1 + norm(x))
        return _launch(view, jnp.int32(0))._replace(stalled=close)

    def step(self, form: StandardForm, x: Array, state: _State) -> tuple[Array, _State]:
        view, x, t = form._form, state.point[:-1], jnp.exp(state.point[-1])
        fx, jacobian = view.jacobian(x, t)

        def blend(t: Array) -> Array:
            return (1 - t) * view.soften(fx, t) + t * (x - state.anchor)

        y, y_rate = jax.jvp(blend, (t,), (t,))
        smoothed = smooth_sqrt(view.product, x - y, view.target + t)
        sides = smoothed.value - x, t * smoothed.rate - smoothed.weights.on_y(y_rate)
        rhs, accuracy = jnp.stack(sides, 1), tolerances.step_accuracy(x)
        newton, slope = jacobian.times(1 - t).solve(smoothed.weights, t, accuracy, rhs).T

        tangent = jnp.append(slope, 1)
        tangent /= norm(tangent)
        alignment = dot(tangent, state.tangent)
        tangent = jnp.where(alignment < 0, -tangent, tangent)
        newton = jnp.append(newton, 0)
        correction = newton - dot(newton, tangent) * tangent
        distance, stride = norm(correction), state.stride

        # A large correction or a sharp turn may mean a jump to another branch.
        first = (state.base == state.point).all()
        near = (distance <= _TRUSTED * stride) & (first | (jnp.abs(alignment) >= _LEAST_COSINE))
        arrived = near & (distance <= 0.1 * jnp.minimum(stride, t))
        retreat = ~arrived & ~(near & (state.corrections < _MOST_CORRECTIONS))
        growth = jnp.where(state.corrections <= 1, 2, 1).astype(stride.dtype)
        stride = jnp.where(arrived, growth * stride, jnp.where(retreat, stride / 2, stride))
        stride = jnp.minimum(stride, _LONGEST_STRIDE + norm(x))
        corrected = state.point + correction
        base, tangent = select(arrived, (corrected, tangent), (state.base, state.tangent))
        following = state._replace(
            point=jnp.where(arrived | retreat, base + stride * tangent, corrected),
            base=base,
            tangent=tangent,
            stride=stride,
            corrections=jnp.where(arrived | retreat, 0, state.corrections + 1),
            steps=state.steps + 1,
            # The curve ends where t no longer matters beside rounding, or where it runs away.
            stalled=(base[-1] < 0.6 * jnp.log(epsilon(x))) | (norm(base) > _FAR * len(x) ** 0.5),
        )
        # After a jump to a closed branch, the steps would go round for ever.
        lost = (stride < 1e-7) | (base[-1] > 0.1) | (state.steps > 200 + 5 * len(x))
        return x, select(lost, _launch(view, state.attempts + 1), following)


def _launch(form: Form, attempt: Array) -> _State:
    # A fixed irregular sequence: generic like a random one, and the same on every run.
    phase = jnp.arange(1, form.cones.size + 1, dtype=form.dtype) ** 2 * (1 + attempt)
    anchor = jnp.sin(phase) * jnp.where(attempt == 0, 0.1, 0.5).astype(form.dtype)
    point = jnp.append(form.product.split(anchor, form.target + 1)[0], 0)
    tangent = jnp.append(jnp.zeros_like(anchor), -1)
    stride = jnp.array(_FIRST_STRIDE, form.dtype)
    zero, spent = jnp.int32(0), attempt >= _ATTEMPTS
    return _State(point, point, tangent, stride, zero, anchor, attempt, zero, spent)
