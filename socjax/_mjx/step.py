"""MJX's pipeline, with socjax as its constraint solver."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from mujoco import mjx

from socjax._mjx import fields, rigid, runge_kutta, soft
from socjax._solution import Solution
from socjax._status import Status
from socjax._types import PyTree

_MODELS = {"soft": soft.forces, "rigid": rigid.forces}
_INTEGRATORS = {mjx.IntegratorType.EULER: mjx.euler, mjx.IntegratorType.IMPLICITFAST: mjx.implicit}


def step(
    m: mjx.Model,
    d: mjx.Data,
    *,
    contact: Literal["soft", "rigid"] = "soft",
    return_solution: bool = False,
    **options: PyTree,
) -> mjx.Data | tuple[mjx.Data, Solution]:
    """`mjx.step`, solved to convergence and with derivatives of any mode. It starts warm from `d`.

    Args:
        m: The model, with `impl="jax"`. Its `solver`, `iterations` and `tolerance` are not used.
        d: The data.
        contact: "soft" is MuJoCo's own model. "rigid" has hard limits and equalities and Coulomb
            friction, and needs the Euler or the implicitfast integrator.
        return_solution: Return `(d, solution)`. The solution has the status, the constraints'
            forces as `x` and the acceleration as `v`.
        options: As for `socjax.solve`, with `on_failure="approximate"` by default.
    """
    _check(m, d, contact, options)
    m = soft.with_least_friction(m) if contact == "soft" else m
    forward = partial(_forward, m, contact, {"on_failure": "approximate"} | options)
    given, (d, found) = d, forward(d, senses=True)
    if m.opt.integrator == mjx.IntegratorType.RK4:
        d, found = runge_kutta.advance(m, d, found, forward)
    else:
        d = _INTEGRATORS[m.opt.integrator](m, d)
    d = jax.tree.map(_as_narrow, d, given)
    return (d, found) if return_solution else d


def _as_narrow(new: jax.Array, old: jax.Array) -> jax.Array:
    """In float64, MJX widens some integers, which a `scan` would refuse."""
    return new.astype(jnp.result_type(old)) if jnp.issubdtype(new.dtype, jnp.integer) else new


def _check(m: mjx.Model, d: mjx.Data, contact: str, options: dict[str, PyTree]) -> None:
    if contact not in _MODELS:
        raise ValueError(f"contact must be 'soft' or 'rigid'; got {contact!r}")
    fields.refuse_unsupported(m, d)
    integrator = mjx.IntegratorType(m.opt.integrator)
    if integrator not in _INTEGRATORS and (contact == "rigid" or integrator.name != "RK4"):
        raise NotImplementedError(
            f"contact={contact!r} cannot use the {integrator.name} integrator; "
            "set the model's to Euler or implicitfast"
        )
    if "init" in options:
        raise TypeError("step takes no init, since it starts warm from d")
    if "smoothing" in options and contact == "soft":
        raise ValueError("smoothing needs contact='rigid'; soften the model's solimp instead")


def _forward(
    m: mjx.Model, contact: str, options: dict[str, PyTree], d: mjx.Data, senses: bool = False
) -> tuple[mjx.Data, Solution]:
    d = mjx.fwd_position(m, d)
    d = mjx.sensor_pos(m, d) if senses else d
    d = mjx.fwd_velocity(m, d)
    d = mjx.sensor_vel(m, d) if senses else d
    d = mjx.fwd_acceleration(m, mjx.fwd_actuation(m, d))
    found, force = _MODELS[contact](m, d, options)
    assert found.v is not None
    # Zeros would let a broken simulation go on unnoticed.
    broken = found.status == Status.INVALID_DATA.value
    qacc, force = (jnp.where(broken, jnp.nan, a) for a in (found.v, force))
    d = fields.with_forces(d.replace(qacc=qacc, qfrc_constraint=force), found.x)
    return mjx.sensor_acc(m, d) if senses else d, found
