"""The Newton system of a nonlinear problem, shifted until its step descends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.product import BlockDiagonal
from socjax._linalg.refine import Regularised, refine
from socjax._nonlinear.kkt import InertiaSolver, System
from socjax._numerics import largest, positive_or, zeros_of
from socjax._programs.kkt import KKT, KKTSystem
from socjax._types import Linear, PyTree

# IPOPT's rule: δ starts at a third of the last one, and grows eightfold; the very first, faster.
_FIRST_SHIFT, _FALL, _GROWTH, _FIRST_GROWTH, _MOST_TRIES = 1e-4, 3, 8, 100, 20
_PRIMAL, _DUAL = 0.1, 0.2  # the static regularisations, in √eps of their blocks' sizes
_PASSES, _ACCURACY = 10, 1e-2  # of refinement, which only float32 needs


class Convexified(NamedTuple):
    solve: Linear
    solve_roughly: Linear
    shift: Array  # δ


def convexified(
    solver: InertiaSolver, kkt: KKT, H: BlockDiagonal, x: Array, damping: Array, last: Array
) -> Convexified:
    """Inertia correction: factor with W + (damping + δ)·I, for the first δ that is enough."""
    assert kkt.P is not None
    curvature = jnp.maximum(jnp.abs(kkt.P.diagonal()).mean(), 1 / (1 + largest(x)) ** 2)
    slopes, noise = positive_or(H.cones.peak(kkt.A.row_max()), 1), tolerances.noise(x)

    def system(shift: Array) -> System:
        static = _PRIMAL * noise * curvature
        return System(kkt, damping + shift + static, H, _DUAL * slopes**2 / (curvature + shift))

    def attempt(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        count, shift, *_ = carry
        second = jnp.where(last > 0, jnp.maximum(last / _FALL, noise * curvature), _FIRST_SHIFT)
        growth = jnp.where(last > 0, _GROWTH, _FIRST_GROWTH).astype(x.dtype)
        shift = jnp.where(count == 1, second, growth * shift)
        return count + 1, shift, *solver.test(system(shift))

    shapes = jax.eval_shape(solver.test, system(last))
    start = jnp.int32(0), 0 * last, *zeros_of(shapes)
    _, shift, factors, _ = lax.while_loop(lambda c: ~c[3] & (c[0] < _MOST_TRIES), attempt, start)
    rough, true = solver.solver(system(shift), factors), KKTSystem(kkt, 1.0, damping + shift, H)

    def refined(rhs: Array) -> Array:
        exact = Regularised(true.product, rough, true.weigh)
        return refine(exact, rhs, None, _PASSES, _ACCURACY).solution

    return Convexified(rough if x.dtype == jnp.float64 else refined, rough, shift)
