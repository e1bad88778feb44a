"""`socjax demo`: a box on a slope, over many angles and friction coefficients."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax._contact.problem import FrictionalContact
from socjax._core.batch import solve_batch
from socjax._numerics import matmul

_GRAVITY, _TIME_STEP, _MASS = 9.81, 0.01, 2.0
_HALF_SIDES = np.array([0.05, 0.2, 0.15])  # along the normal, down the slope and across it
_GRID = 64
_TOLERANCE = 1e-6


def _contact_jacobian() -> np.ndarray:
    """The map from the box's linear and angular velocity to those of its four lower corners."""
    corners = _HALF_SIDES * np.array([[-1, 1, 1], [-1, 1, -1], [-1, -1, 1], [-1, -1, -1]])
    return np.vstack([np.hstack([np.eye(3), np.cross(np.eye(3), arm).T]) for arm in corners])


def _sliding_speed(angle: Array, friction: Array) -> tuple[Array, Array]:
    """Each box's speed down the slope one time step after rest, and whether it was solved."""
    inertia = _MASS / 3 * ((_HALF_SIDES**2).sum() - _HALF_SIDES**2)
    jacobian = _contact_jacobian()
    response = jacobian / np.r_[np.full(3, _MASS), inertia]
    fall = jnp.zeros((len(angle), 6)).at[:, 0].set(-jnp.cos(angle)).at[:, 1].set(jnp.sin(angle))
    fall *= _GRAVITY * _TIME_STEP
    # Twelve impulses act on six degrees of freedom, so W is singular and they are not unique.
    W, q = response @ jacobian.T, matmul(fall, jacobian.T)
    solution = solve_batch(FrictionalContact(W, q, jnp.tile(friction[:, None], 4)))
    return (fall + matmul(solution.x, response))[:, 1], solution.success


def _timed(fn: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds that the first call, which compiles, and the second took."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(fn())
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], seconds[1]


def run() -> int:
    grid = np.meshgrid(np.radians(np.linspace(1, 60, _GRID)), np.linspace(0, 1.2, _GRID))
    angle, friction = (values.ravel() for values in grid)
    print(f"A box on a slope: {len(angle):,} problems of 4 Coulomb contacts each.", flush=True)

    def total_speed(angle: Array, friction: Array) -> tuple[Array, tuple[Array, Array]]:
        speed, success = _sliding_speed(angle, friction)
        return speed.sum(), (speed, success)

    differentiate = jax.jit(jax.grad(total_speed, (0, 1), has_aux=True))
    (slopes, (speed, success)), first, second = _timed(lambda: differentiate(angle, friction))

    gain, drive = _GRAVITY * _TIME_STEP, np.sin(angle) - friction * np.cos(angle)
    expected = {
        "speed": (speed, drive),
        "d speed / d angle": (slopes[0], np.cos(angle) + friction * np.sin(angle)),
        "d speed / d friction": (slopes[1], -np.cos(angle)),
    }
    print(f"  solved                {int(success.sum()):,} ({int((drive > 0).sum()):,} slide)")
    agrees = bool(success.all())
    for name, (found, sliding) in expected.items():
        error = np.abs(np.asarray(found) / gain - np.where(drive > 0, sliding, 0)).max()
        agrees &= bool(error <= _TOLERANCE)
        print(f"  {name:<21} largest error {error:.1e}, in units of g·dt")
    print(f"  throughput            {len(angle) / second:,.0f} problems a second, with gradients")
    print(f"  compilation           {first - second:.1f} s, once")
    print("The results agree with" if agrees else "The results DISAGREE with", "the closed form.")
    return 0 if agrees else 1
