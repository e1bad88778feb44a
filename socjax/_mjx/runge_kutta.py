"""The classical Runge-Kutta method, since MJX's own calls its own solver."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from mujoco import mjx

from socjax._numerics import select
from socjax._solution import Solution
from socjax._types import PyTree

_NODES, _WEIGHTS = np.array([1, 1, 2]) / 2, np.array([1, 2, 2, 1]) / 6


def advance(
    m: mjx.Model,
    d: mjx.Data,
    found: Solution,
    forward: Callable[[mjx.Data], tuple[mjx.Data, Solution]],
) -> tuple[mjx.Data, Solution]:
    """From the first stage's data and solution. The solution returned is any that failed."""
    dt = m.opt.timestep
    explicit = m.tree_replace({"opt.disableflags": m.opt.disableflags | mjx.DisableBit.EULERDAMP})

    def moved(velocity: Array, act_dot: Array) -> mjx.Data:
        return mjx.euler(explicit, d.replace(qvel=velocity, qacc=0 * d.qacc, act_dot=act_dot))

    def stage(carry: PyTree, row: tuple[Array, Array]) -> tuple[PyTree, None]:
        (last, velocity, sums, worst), (node, weight) = carry, row
        now, found = forward(
            last.replace(
                qpos=moved(node * velocity, d.act_dot).qpos,
                qvel=d.qvel + node * dt * last.qacc,
                act=d.act + node * dt * last.act_dot,
                time=d.time + node * dt,
                qacc_warmstart=last.qacc,
            )
        )
        velocity = _rotation_rates(m, now.qvel, node * dt * velocity)
        sums = [
            a + weight * b for a, b in zip(sums, (velocity, now.qacc, now.act_dot), strict=True)
        ]
        return (now, velocity, sums, select(worst.success & ~found.success, found, worst)), None

    nodes, weights = (a.astype(d.qvel.dtype) for a in (_NODES, _WEIGHTS))
    start = d, d.qvel, [weights[0] * a for a in (d.qvel, d.qacc, d.act_dot)], found
    last, _, (velocity, qacc, act_dot), found = lax.scan(stage, start, (nodes, weights[1:]))[0]
    end = moved(velocity, act_dot)
    state = {"qpos": end.qpos, "qvel": d.qvel + dt * qacc, "act": end.act, "time": end.time}
    return last.replace(**state, qacc=qacc, qacc_warmstart=last.qacc), found


def _rotation_rates(m: mjx.Model, velocity: Array, turn: Array) -> Array:
    """The rate of the rotation vector θ is ω + θ×ω/2 + θ×(θ×ω)/12, to this method's order."""
    free, ball = (m.jnt_dofadr[m.jnt_type == k] for k in (mjx.JointType.FREE, mjx.JointType.BALL))
    axes = np.r_[free + 3, ball][:, None] + np.arange(3)
    first = jnp.cross(turn[axes], velocity[axes])
    return velocity.at[axes].add(first / 2 + jnp.cross(turn[axes], first) / 12)
