"""Frictional contact, as a problem over standard cones."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._complementarity.forms.affine import AffineForm, ruiz
from socjax._cones.smoothing import spectral_values
from socjax._contact.impulses import Contacts, Impulses
from socjax._contact.layout import Layout
from socjax._contact.linear_solvers import ContactSolver
from socjax._core.form import Fields, Start, given, given_or
from socjax._core.root import root
from socjax._core.view import Equilibration, View
from socjax._indexing import take
from socjax._jax.chunks import Chunking
from socjax._jax.pytrees import STATIC, register
from socjax._linalg.krylov import rough_solve
from socjax._linalg.operators import Dense, Triplets, Unpatterned
from socjax._linalg.system import Jacobian
from socjax._numerics import largest, matmul, positive_or, power_of_two, safe_divide, safe_sqrt
from socjax._types import Scalar

# Its square is far from null, in units in which all of a contact's rows respond alike.
_AMPLE_FRICTION = 0.25


class Bodies(NamedTuple):
    """How the velocities v of a multibody problem follow from the unknowns."""

    free: Array  # v at r = 0
    moved: Array | None  # (M⁻¹·Jᵀ)ᵀ; without it, the first rows of r are v − free


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class ConvexContactForm(AffineForm):
    """With S = diag(1, μ, μ), the unknown is x = S⁻¹r and F = S·u, where u = M·r + q.

    Those are laid out by `layout`. `given` is the same problem in its own rows.
    """

    mu: Array  # of each entry's cone
    given: Contacts
    offsets: Array  # q as the user gave it, which may be infinite
    bodies: Bodies | None
    valid: Array
    contact_solver: ContactSolver = field(metadata=STATIC)
    matrix_free: bool = field(metadata=STATIC)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.given.law.rows)

    @property
    def often_symmetric(self) -> bool:  # type: ignore[override]
        return self.affine and not self.layout.ties and not self.carried

    @property
    def entries(self) -> int:
        return (self.linear_solver if self.matrix_free else self.contact_solver).entries

    @property
    def chunking(self) -> Chunking:
        return (self.linear_solver if self.matrix_free else self.contact_solver).chunking

    @property
    def carried(self) -> int:
        """How many velocities are unknowns."""
        return len(self.bodies.free) if self.bodies and self.bodies.moved is None else 0

    @property
    def stretch(self) -> Array:
        return jnp.where(self.layout.is_head, 1, self.mu)

    @property
    def matrix(self) -> Unpatterned:
        return self.M.scaled(self.stretch, self.stretch)

    @property
    def offset(self) -> Array:
        return self.stretch * self.q

    def admissible(self) -> Array:
        return self.valid

    def _velocity(self, x: Array) -> Array:
        return self.M @ (self.stretch * x) + self.q

    def _law(self, u: Array, x: Array) -> Array:
        """F for the velocity u."""
        return self.stretch * u

    def evaluate(self, x: Array) -> Array:
        return self._law(self._velocity(x), x)

    def __call__(self, x: Array) -> Array:
        # The law commutes with the scaling, and its squares stay in range after it.
        return self._law(self.bounded(self._velocity(self.back(x))), x)

    def _terms(self, x: Array) -> Array:
        return self.stretch * super()._terms(self.stretch * x)

    def no_units(self, smoothing: Array | None) -> Equilibration:
        size = len(self.offsets) if smoothing is None else self.cones.size
        return Equilibration.identity(size, self.dtype)

    def reference(self, x: Array, smoothing: Array | None, last: Equilibration) -> View:
        """The friction law decides. Only its smoothing is that of the cones."""
        if smoothing is not None:
            return self.equilibrated(x, smoothing, last)
        return _Lifted(**vars(Impulses.equilibrated(self.given, self.contact_solver)), form=self)

    def _balance(self) -> tuple[Array, Array, Array]:
        if self.given.sizes is None:
            size, factors, _ = ruiz(self.product, self.matrix, largest(self.offset))
            return size, factors, factors
        # Equilibration by the largest entries would leave the ratio of M to J open.
        sizes = self.product.peak(self.layout.vector(self.given.sizes))
        factors = lax.rsqrt(positive_or(sizes, positive_or(largest(sizes), 1)))
        more = ruiz(self.product, self.matrix.scaled(factors, factors), largest(factors))[1]
        return jnp.ones((), self.dtype), factors * more, factors * more

    def _own_error(self, x: Array, y: Array) -> Scalar:
        # Velocities and impulses have no common unit.
        return 0.0 if self.carried else super()._own_error(x, y)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        size = len(self.offsets) - self.carried
        r, u = given_or("x", init.x, jnp.zeros(size, self.dtype)), given("y", init.y, size)
        if self.carried:
            r, u = jnp.pad(r, (self.carried, 0)), None
            if init.x is not None:
                r = jnp.concatenate([self._settled_velocities(r), r[self.carried :]])
        if u is None or self.layout.ties:
            return self.lifted(r), None
        return self.lifted(r), self._law(jnp.minimum(u, tolerances.most(u)), r)

    def _settled_velocities(self, r: Array) -> Array:
        W, n, sizes = self.given.W, self.carried, self.given.sizes
        assert sizes is not None
        diagonal, rhs = sizes[:n], -(W @ r + self.given.q)[:n]
        return rough_solve(lambda v: (W @ jnp.pad(v, (0, len(r) - n)))[:n], diagonal, rhs)

    def impulse(self, x: Array) -> Array:
        return self.layout.rows_of(self.stretch * x)

    def lifted(self, r: Array) -> Array:
        """The unknowns for these impulses."""
        r = self.layout.vector(r)
        if self.layout.ties:
            r = self.layout.completed(self.M, self.q, self.mu, r)
        return safe_divide(r, self.stretch)

    def outputs(self, x: Array) -> Fields:
        return self._fields(self.impulse(x))

    def _fields(self, r: Array) -> Fields:
        n = self.carried
        fields = {"x": r[n:], "y": (self.given.W @ r + self.offsets)[n:]}
        if self.bodies:
            free, moved = self.bodies
            fields["v"] = free + (r[:n] if moved is None else matmul(r, moved))
        return fields

    def shown(self, x: Array) -> Array:
        return self.impulse(x)[self.carried :]

    def certificate(self, ray: Array) -> Array | None:
        return self.shown(ray)

    def differentiable(self, x: Array, units: Equilibration, smoothing: Array | None) -> Fields:
        frozen = lax.stop_gradient(self)
        if smoothing is None and not self.matrix_free:
            view = partial(_impulses, self.contact_solver)
            r = root(_velocities, view, (self.given, units), frozen.impulse(x), self.chunking)
            return self._fields(r)
        width = lax.stop_gradient(smoothing)
        if smoothing is None:
            units = frozen.equilibrated(x, None, units).equilibration
        gain = frozen.using(units, width)._friction_gain(x)
        eased = replace(self, mu=jnp.where(gain > 1, gain * frozen.mu, self.mu))
        x = lax.stop_gradient(eased)._settled(jnp.where(self.layout.is_head, x, x / gain), width)
        return super(ConvexContactForm, eased).differentiable(x, units, smoothing)

    def _heads(self, v: Array) -> Array:
        return self.product.map(lambda cone, v: cone.head(v), v)

    def _slip(self, v: Array, width: Scalar = 0.0) -> Array:
        """At each entry, the length of its cone's tail."""
        return safe_sqrt(self.product.map(lambda cone, v: cone.tail_dot(v, v), v) + width**2)

    def _friction_gain(self, x: Array) -> Array:
        """A cone that is strictly stuck has the same solutions with more friction. With little,
        its tangential block is μ² and would pass for a direction that is not determined."""
        (rows, _), sizes = self.given.law, self.given.sizes
        _, normal, groups = rows.cut(jnp.abs(self.given.W.diagonal()) if sizes is None else sizes)
        # A direction that can hardly move must stay next to null.
        means = [jnp.maximum(sum(g) / len(g), tolerances.noise(x) * normal) for g in groups]
        ample = self.layout.friction([_AMPLE_FRICTION * jnp.sqrt(normal / g) for g in means])
        low, high = spectral_values(self.product, self.into(x) - self(self.into(x)))
        stuck = low > tolerances.kink(x) * jnp.maximum(high, self.least_size())
        # F shows a slip only times μ, so it is also weighed as the impulse that would stop it.
        stopping = self._velocity(x) / (self.layout.friction(means) * self.mu)
        stuck &= spectral_values(self.product, x)[0] > self._slip(stopping)
        if self.smoothing is not None:
            stuck &= self.smoothing == 0
        gain = power_of_two(ample / self.mu)  # It changes no digit of the impulses.
        return jnp.where(stuck & (gain > 1) & (gain < jnp.inf), gain, 1)

    def _settled(self, x: Array, smoothing: Array | None) -> Array:
        """With next to no friction, x_T is left open. Its limit as μ → 0 gives derivatives."""
        normal, noise, is_head = self._heads(x), tolerances.noise(x), self.layout.is_head
        slip = jnp.where(is_head, 0, self._velocity(x))
        speed = self.product.peak(slip)
        slip /= positive_or(speed, 1)
        # Just outside the cone, so that rounding cannot make the contact look stuck.
        radius = jnp.where(normal > 0, normal * (1 + 4 * noise), 0)
        slides = speed > noise * self.product.peak(self.M @ (self.stretch * x))
        open_ = ~is_head & ((self.mu == 0) | ((self.mu <= 4 * noise) & slides))
        if smoothing is not None:
            open_ &= smoothing == 0
        return jnp.where(open_, -safe_divide(radius, self._slip(slip)) * slip, x)


def _velocities(data: tuple[Contacts, Equilibration], r: Array) -> Array:
    return data[0].W @ r + data[0].q


def _impulses(solver: ContactSolver, data: tuple[Contacts, Equilibration]) -> Impulses:
    return Impulses.using(data[0], solver, data[1])


@register
@dataclass(frozen=True, eq=False)
class _Lifted(Impulses):
    """The same, for a problem whose own unknowns are those of the cones."""

    form: ConvexContactForm

    def into(self, x: Array) -> Array:
        return super().into(self.form.impulse(x))

    def back(self, x: Array) -> Array:
        return self.form.lifted(super().back(x))


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class CoulombForm(ConvexContactForm):
    """The same, with ‖F_T‖ = μ‖u_T‖ added to each normal entry of F."""

    affine, has_kinks = False, True

    def _sticks(self, slip: Array, x: Array) -> Array:
        """Whether a slip is so small that its direction is noise, for derivatives to ignore."""
        size = jnp.minimum(self.product.peak(jnp.abs(x) + jnp.abs(self.scaled_offset)), 1)
        return slip <= tolerances.noise(slip) * size

    def evaluate(self, x: Array) -> Array:
        if self.units is None:
            return self._law(self._velocity(x), x)
        return self(self.into(x)) / self.units.row

    def _law(self, u: Array, x: Array) -> Array:
        slip = self._slip(u)
        slip = jnp.where(self._sticks(slip, x), lax.stop_gradient(slip), slip)
        return jnp.where(self.layout.is_head, u + self.mu * slip, self.mu * u)

    def soften(self, y: Array, width: Scalar) -> Array:
        is_normal = self.layout.is_head & self.product.is_curved
        return jnp.where(is_normal, y + (self._slip(y, width) - self._slip(y)), y)

    def jacobian(self, x: Array, width: Scalar = 0.0) -> tuple[Array, Jacobian]:
        y, linear, is_head = self(x), self.scaled_matrix, self.layout.is_head
        slip = self._slip(y, width)
        noise = (width == 0) & self._sticks(safe_divide(slip, self.mu), x)
        direction = jnp.where(is_head | noise, 0, safe_divide(y, slip))
        tangential = linear.scaled(direction, jnp.ones_like(x))
        if isinstance(tangential, Triplets):
            assert isinstance(linear, Triplets)
            heads = np.flatnonzero(is_head)[np.cumsum(is_head) - 1].astype(np.int32)
            folded = replace(tangential, rows=take(heads, linear.rows))
            whole = Triplets.assemble(linear.shape, (linear, 0, 0), (folded, 0, 0))
            return y, Jacobian(whole, self.linear_solver)
        sums = self.product.map(lambda cone, v: cone.tail_dot(v, jnp.ones_like(v)), tangential.data)
        dense = Dense(linear.data + jnp.where(is_head[:, None], sums, 0))
        return y, Jacobian(dense, self.linear_solver)

    def certificate(self, ray: Array) -> Array | None:
        return None
