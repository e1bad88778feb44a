"""Hard limits and Coulomb friction, by time stepping.

The rows are the equalities, the limits and the frictionless contacts, and then a slot for each
friction loss and each other contact. A friction loss is a contact under a fixed normal force. Each
direction of friction is scaled by its coefficient, so that all cones have a coefficient of 1.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from mujoco import mjx

from socjax._contact.problem import MultibodyContact
from socjax._core.solve import solve
from socjax._linalg.operators import Patterned
from socjax._linalg.pattern import Pattern
from socjax._mjx import fields
from socjax._numerics import matmul, positive_or, safe_divide
from socjax._solution import Solution
from socjax._types import PyTree

_RECOVERY = 0.2  # the share of an overlap, or of an equality's error, that one step removes
_REACH = 1.0  # A limit that is this near has a row.


def forces(m: mjx.Model, d: mjx.Data, options: dict[str, PyTree]) -> tuple[Solution, Array]:
    """The solution, with `x` in MuJoCo's rows, and the constraints' generalised force."""
    efc, contacts, dt = _all_rows(m, d), fields.contacts(d), m.opt.timestep
    first_limit, M = efc.equalities + efc.losses, _damped_inertia(m, d)
    first_contact, dims = first_limit + efc.limits, contacts.dims
    width, scalars = int(dims.max(initial=3)), first_contact - efc.losses + int((dims == 1).sum())
    slots = scalars + width * np.arange(efc.losses + (dims > 1).sum())
    owner, entry = np.nonzero(np.arange(width) < dims[:, None])

    # Where each of the rows of elliptic cones goes, its scale, and how far it is from closing.
    heads = np.r_[first_contact - efc.losses : scalars, slots[efc.losses :]]
    limits = np.arange(efc.equalities, first_contact - efc.losses)
    places = np.r_[: efc.equalities, slots[: efc.losses] + 1, limits, heads[owner] + entry]
    friction = jnp.pad(contacts.friction, ((0, 0), (1, 0)), constant_values=1)[owner, entry]
    scale = jnp.pad(friction, (first_contact, 0), constant_values=1)
    gaps = jnp.r_[
        efc.distance[first_limit:first_contact] + _REACH, (entry == 0) * contacts.distance[owner]
    ]
    errors = _RECOVERY * efc.distance[: efc.equalities], jnp.zeros(efc.losses, gaps.dtype)
    gaps = jnp.r_[*errors, jnp.where(gaps < 0, _RECOVERY * gaps, gaps)]

    def placed(values: Array, normals: Array | float = 0.0) -> Array:
        whole = jnp.zeros((scalars + width * len(slots), *values.shape[1:]), values.dtype)
        return whole.at[places].set(values).at[slots[: efc.losses]].set(normals)

    # In accelerations and forces. A spring with no motion holds each friction loss's normal force.
    J, losses = scale[:, None] * efc.J, slice(efc.equalities, first_limit)
    give = positive_or(matmul(J[losses] ** 2, 1 / jnp.diag(M)), 1)
    w = placed((matmul(J, d.qvel) + gaps / dt) / dt, -give * efc.loss[losses])
    problem = MultibodyContact(
        M,
        placed(J),
        d.qfrc_smooth,
        w,
        1.0,
        torsional=1.0 if width > 3 else None,
        rolling=1.0 if width > 4 else None,
        bilateral=efc.equalities,
        limits=scalars - efc.equalities,
        compliance=placed(0 * gaps, give) if efc.losses else None,
    )

    # `d` holds forces as the model's own cones have them, which is how its sensors read them.
    pyramidal, (to_edges, from_edges) = m.opt.cone == mjx.ConeType.PYRAMIDAL, _edges(dims)
    others, last = jnp.split(fields.constraints(d).force, [first_contact])
    last = from_edges @ last if pyramidal else safe_divide(last, friction)
    found = solve(problem, init=placed(jnp.r_[others, last], efc.loss[losses]), **options)
    r, u = found.x[places], found.y[places]
    x = jnp.r_[r[:first_contact], to_edges @ r[first_contact:]] if pyramidal else scale * r
    return replace(found, x=x, y=safe_divide(u, scale)), matmul(r, J)


def _all_rows(m: mjx.Model, d: mjx.Data) -> fields.Constraints:
    """With elliptic cones, and with the contacts and limits that are still open."""
    margins = {name: getattr(m, name) + _REACH for name in ("jnt_margin", "tendon_margin")}
    wide = m.tree_replace({"opt.cone": mjx.ConeType.ELLIPTIC, **margins})
    return fields.constraints(mjx.make_constraint(wide, fields.with_contacts_closed(d)))


def _damped_inertia(m: mjx.Model, d: mjx.Data) -> Array:
    """The matrix by which the integrator divides the forces."""
    M = mjx.full_m(m, d)
    if m.opt.integrator == mjx.IntegratorType.IMPLICITFAST:
        slopes = mjx.deriv_smooth_vel(m, d)
        return M if slopes is None else M - m.opt.timestep * slopes
    undamped = m.opt.disableflags & mjx.DisableBit.EULERDAMP
    return M if undamped else M + jnp.diag(m.opt.timestep * m.dof_damping)


def _edges(dims: np.ndarray) -> tuple[Patterned, Patterned]:
    """The maps from contacts' scaled forces to those along their pyramids' edges, and back."""
    sums = [
        np.r_[np.ones((1, 2 * k)), np.kron(np.eye(k), [1, -1])] if k else np.eye(1)
        for k in dims - 1
    ]
    back = sp.coo_array(sp.block_diag([*sums, np.zeros((0, 0))]))
    back.eliminate_zeros()
    pattern = Pattern(back.row, back.col, back.shape)
    shares = back.data / np.bincount(back.row)[back.row]
    return Patterned(jnp.asarray(shares), pattern).T, Patterned(jnp.asarray(back.data), pattern)
