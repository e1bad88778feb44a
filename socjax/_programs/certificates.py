"""Certificates that a cone program has no solution, from the iterates of its auxiliary problems."""

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cone import Cone
from socjax._cones.nonsymmetric import Nonsymmetric
from socjax._control import for_range
from socjax._core.residual import Residual
from socjax._core.termination import BOUNDED, FEASIBLE, UNSOLVED, Proof
from socjax._linalg.operators import Matrix
from socjax._numerics import dot, epsilon, largest, select
from socjax._programs.form import Goal, ProgramForm
from socjax._status import Status
from socjax._types import Flag

# `_on_face` tries this many cuts, each this share of the last, as no gap in the entries is known.
_CUTS, _CUT = 6, 0.2


def proof(
    form: ProgramForm, z: Array, residual: Residual, goal: Array | int, purified: Flag
) -> Proof:
    """What z, an iterate towards this goal, proves."""
    found = _ray(form, z, residual, goal == Goal.RECESSION.value, purified)
    if form.smoothing is None:
        return found
    # Aᵀy = 0 and b·y = 0 give y·s = 0 at every feasible point.
    y = jnp.pad((z - residual.natural)[form.n :], (form.n, 0))
    tight = form.product.peak(y) > tolerances.noise(y) * jnp.maximum(largest(y), 1)
    status = jnp.where(residual.relative <= tolerances.DEFAULT_TOL[form.dtype], FEASIBLE, UNSOLVED)
    interior = Proof(status.astype(jnp.int32), jnp.where(tight & ~form.product.is_equality, y, 0))
    return select(goal == Goal.INTERIOR.value, interior, found)


def _ray(form: ProgramForm, z: Array, residual: Residual, recession: Flag, purified: Flag) -> Proof:
    """The solution of either problem is 0 exactly if there is no certificate."""
    n, kkt, natural, offset = form.n, form.data.kkt, residual.natural, form.bounded(form.offset)
    (Px, Aty, _), of_x = kkt.products(z), jnp.arange(len(z)) < n
    ray = jnp.where(of_x == recession, jnp.where(of_x, z, z - natural), 0)
    size = largest(ray)
    # What rounding leaves in an entry that should be 0 can outweigh the gain, if its cost is large.
    ray = jnp.where(jnp.abs(ray) > tolerances.rounding(z) * size, ray, 0)
    if kkt.P is not None:
        offset = jnp.where(jnp.pad(_held_alone(kkt.P), (0, len(z) - n)), 0, offset)
    proven = _proves(ray, jnp.concatenate([jnp.where(recession, 0, Aty), natural[n:]]), offset)
    if kkt.P is not None:
        # However slight, curvature that does not cancel ends a descent.
        diagonal, accuracy = kkt.P.diagonal(), tolerances.ray_accuracy(z)
        curvature = dot(z[:n], Px - accuracy * diagonal * z[:n])
        flat = curvature <= (accuracy * size) ** 2 * largest(diagonal)
        flat &= largest(Px) <= accuracy * size * diagonal.sum()
        proven &= flat | ~jnp.asarray(recession)
    if form.constraints.is_curved.any():
        exact, rounded = _on_face(form, z[n:], offset)
        ray, proven = jnp.where(proven, ray, rounded), proven | (exact & ~jnp.asarray(recession))

    least = jnp.maximum(epsilon(z) ** 0.6 * form.least_size(), tolerances.rounding(z))
    none = (size <= least) & (residual.relative <= tolerances.DEFAULT_TOL[form.dtype])
    kind = jnp.where(recession, Status.UNBOUNDED.value, Status.INFEASIBLE.value)
    neither = jnp.where(recession, BOUNDED, jnp.where(purified, UNSOLVED, FEASIBLE))
    status = jnp.where(proven, kind, jnp.where(none, neither, UNSOLVED))
    ray = form.back(ray)
    return Proof(status.astype(jnp.int32), jnp.where(proven, ray / largest(ray), 0))


def _held_alone(P: Matrix) -> Array:
    """The variables with curvature of their own only. They are 0 in any ray, and gain nothing."""
    diagonal = P.diagonal()
    return (diagonal > 0) & (P.is_diagonal or P.map(jnp.abs) @ jnp.ones_like(diagonal) == diagonal)


def _proves(ray: Array, violation: Array, offset: Array) -> Array:
    """Whether a ray (d, 0) or (0, y) gains on `offset` = (c, b), and meets its conditions."""
    size, violation = jnp.abs(jnp.stack([ray, violation])).max(1)
    gain, terms = jnp.stack([-offset * ray, jnp.abs(offset * ray)]).sum(1)
    accuracy = tolerances.ray_accuracy(ray) * size
    clear = gain * size > jnp.maximum(accuracy, violation / tolerances.ray_margin(ray)) * terms
    return clear & (violation <= accuracy)


def _on_face(form: ProgramForm, y: Array, offset: Array) -> tuple[Array, Array]:
    """Whether y proves infeasibility once its small entries are 0; and that ray.

    The least violation need not be attained: x < 0 is nearest to t ≤ log x as t → −∞. Then y nears
    a face of its cone, too slowly to reach it before rounding ends the iteration.
    """
    n, kkt = form.n, form.data.kkt

    def attempt(
        _: Array, carry: tuple[Array, tuple[Array, Array]]
    ) -> tuple[Array, tuple[Array, Array]]:
        cut, known = carry
        dual = form.constraints.map(_inside, jnp.where(jnp.abs(y) > cut, y, 0))
        ray, violation = jnp.pad(dual, (n, 0)), jnp.pad(kkt.A.T @ dual, (0, len(y)))
        return _CUT * cut, select(known[0], known, (_proves(ray, violation, offset), ray))

    none = jnp.bool_(False), jnp.zeros_like(offset)
    return for_range(0, _CUTS, attempt, (_CUT * largest(y), none))[1]


def _inside(cone: Cone, y: Array) -> Array:
    """A point of the dual cone that is near y if y nearly is one. A projection takes long to
    compile."""
    if not isinstance(cone, Nonsymmetric):
        return y + jnp.maximum(-cone.depth(y), 0) * cone.identity(y)
    raised = y + 2 * tolerances.rounding(y) * cone.peak(y) * cone.identity(y)
    return jnp.where(cone.contains(raised, not cone.mirrored), raised, 0)
