"""Every use of MJX's private fields."""

from typing import NamedTuple

import numpy as np
from jax import Array
from mujoco import mjx


class Constraints(NamedTuple):
    """MuJoCo's `efc` rows: equalities, friction losses, limits and contacts, in that order."""

    J: Array
    stiffness: Array  # D
    reference: Array  # the acceleration that each spring asks for
    distance: Array  # less the margin
    loss: Array
    force: Array  # of the last step
    equalities: int
    losses: int
    limits: int


class Contacts(NamedTuple):
    """In the order of their rows."""

    distance: Array  # less the margin
    friction: Array  # of two tangents, torsion, and two rolling axes
    dims: np.ndarray  # `condim`, which rises


def refuse_unsupported(m: mjx.Model, d: mjx.Data) -> None:
    for name, value, kind in ("m", m, mjx.Model), ("d", d, mjx.Data):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be an mjx.{kind.__name__}; got {type(value).__name__}")
        if value.impl != mjx.Impl.JAX:
            raise NotImplementedError(f"{name} must have impl='jax'; got {value.impl.value!r}")
    if m._impl.ncap:
        raise NotImplementedError("socjax.mjx cannot simulate a tendon's capstan friction")


def constraints(d: mjx.Data) -> Constraints:
    own = d._impl
    rows = own.efc_J, own.efc_D, own.efc_aref, own.efc_pos - own.efc_margin, own.efc_frictionloss
    return Constraints(*rows, own.efc_force, int(own.ne), int(own.nf), int(own.nl))


def contacts(d: mjx.Data) -> Contacts:
    own = d._impl.contact
    order = np.argsort(own.dim, kind="stable").astype(np.int32)
    return Contacts((own.dist - own.includemargin)[order], own.friction[order], own.dim[order])


def with_contacts_closed(d: mjx.Data) -> mjx.Data:
    """MJX gives an open contact rows of zeros, unless it is within its margin."""
    return d.tree_replace({"_impl.contact.includemargin": d._impl.contact.dist + 1})


def with_forces(d: mjx.Data, force: Array) -> mjx.Data:
    return d.tree_replace({"_impl.efc_force": force})
