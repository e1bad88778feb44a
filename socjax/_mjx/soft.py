"""MuJoCo's own model, in which every constraint is a spring and a damper."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from mujoco import mjMINMU, mjx

from socjax._contact.compliant import CompliantContact
from socjax._contact.law import Rows
from socjax._core.solve import solve
from socjax._indexing import take
from socjax._mjx import fields
from socjax._numerics import epsilon, matmul, safe_divide, safe_sqrt
from socjax._solution import Solution
from socjax._types import PyTree


def with_least_friction(m: mjx.Model) -> mjx.Model:
    """The model divides by friction. MuJoCo's C engine keeps it above 0, and MJX does not."""
    geom, pair = (jnp.maximum(mu, mjMINMU) for mu in (m.geom_friction, m.pair_friction))
    return m.replace(geom_friction=geom, pair_friction=pair)


def forces(m: mjx.Model, d: mjx.Data, options: dict[str, PyTree]) -> tuple[Solution, Array]:
    """The solution, in MuJoCo's rows, and the constraints' generalised force."""
    efc, contacts = fields.constraints(d), fields.contacts(d)
    coned = (contacts.dims > 1) & (m.opt.cone == mjx.ConeType.ELLIPTIC)
    dims, size, bilateral = contacts.dims[coned], len(efc.J), efc.equalities + efc.losses
    width, scalars = int(dims.max(initial=2)), size - int(dims.sum())
    rows = Rows(bilateral, scalars - bilateral, len(dims), (width - 1,), coulomb=False)
    places = np.r_[:scalars, rows.table[np.arange(width) < dims[:, None]]].astype(np.int32)

    def padded(values: Array) -> Array:
        """Every cone gets as many rows as the largest."""
        if rows.size == size:
            return values
        return jnp.zeros((rows.size, *values.shape[1:]), values.dtype).at[places].set(values)

    # With each row times √D, the springs are alike and an elliptic cone is round.
    M = mjx.full_m(m, d)
    most = jnp.where(np.arange(size) < scalars, _stiffest(efc.J, M), jnp.inf)
    root = safe_sqrt(jnp.minimum(efc.stiffness, most))
    mu = contacts.friction[coned, 0] / jnp.sqrt(m.opt.impratio)
    losses = safe_divide(efc.loss, root)[efc.equalities : bilateral]
    bounds = jnp.pad(losses, (efc.equalities, 0), constant_values=jnp.inf)
    J, w = padded(root[:, None] * efc.J), padded(-root * efc.reference)
    problem = CompliantContact(M, J, d.qfrc_smooth, w, mu, bounds, rows)

    cold = m.opt.disableflags & mjx.DisableBit.WARMSTART
    found = solve(problem, init=d.qacc_smooth if cold else d.qacc_warmstart, **options)
    x, y = root * take(found.x, places), safe_divide(take(found.y, places), root)
    return replace(found, x=x, y=y), matmul(x, efc.J)


def _stiffest(J: Array, M: Array) -> Array:
    """A spring that is this stiff beside its row's inertia is as good as rigid, and a stiffer one
    would drown that inertia in rounding. A pyramid's edges get so as friction tends to 0."""
    return lax.stop_gradient(epsilon(M) ** (-2 / 3) / matmul(J * J, 1 / M.diagonal()))
