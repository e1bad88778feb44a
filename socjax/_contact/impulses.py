"""A contact problem in impulses and velocities: its units, its residual and its linearisation."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.cone import Mismatch
from socjax._cones.product import Product
from socjax._contact.law import Law, Rows
from socjax._contact.linear_solvers import ContactSolver, ContactSystem, Delassus
from socjax._contact.response import linearise
from socjax._core.residual import Residual, Scales, weigh
from socjax._core.view import Equilibration, FixedPoint, Linearisation
from socjax._jax.pytrees import STATIC, register
from socjax._linalg.refine import Regularised, determined_part
from socjax._numerics import epsilon, largest, norm, positive_or
from socjax._types import Linear


class Contacts(NamedTuple):
    """u = W·r + q under a friction law."""

    law: Law
    W: Delassus
    q: Array  # with the largest float in rows that are switched off
    # Each row's response to its own impulse, if W's diagonal does not tell.
    sizes: Array | None = None


@register
@dataclass(frozen=True, eq=False)
class Impulses(FixedPoint):
    """Find r = P(r − u), in units in which W's diagonal and the largest load are about 1."""

    given: Contacts  # in the problem's own units
    scaled: Contacts
    units: Equilibration
    scales: Scales
    solver: ContactSolver = field(metadata=STATIC)

    @classmethod
    def equilibrated(cls, given: Contacts, solver: ContactSolver) -> "Impulses":
        (rows, _), W, q, sizes = given
        # A row with no diagonal entry responds through the rows that it is coupled to.
        diagonal = jnp.abs(W.diagonal()) if sizes is None else sizes
        stiffest = positive_or(largest(diagonal), 1)
        weights = lax.rsqrt(positive_or(diagonal, stiffest))
        coupling = W.map(jnp.abs) @ weights
        scalars, normal, groups = rows.cut(jnp.where(diagonal > 0, diagonal, coupling**2))
        scalars, normal = positive_or(scalars, stiffest), positive_or(normal, stiffest)
        # Friction in a direction that can hardly move does not make its units extreme.
        means = [jnp.maximum(sum(g) / len(g), tolerances.noise(q) * normal) for g in groups]
        factors = 1 / jnp.sqrt(rows.spread(scalars, normal, means))

        unit = positive_or(load(given.law.scaled(factors), _bounded(factors, q)), 1)
        view = cls.using(given, solver, Equilibration(factors * unit, factors / unit), factors)
        # A slot with no offset that moves nothing else has no impulse. It is switched off, since
        # it lies on a kink, where smoothing would keep it from settling.
        others = jnp.where(coupling <= jnp.abs(W.diagonal()) * weights, 0, coupling)
        loads = jnp.abs(q) * (coupling > 0) if rows.coulomb else jnp.abs(q)
        empty = rows.unilateral & (_cells(rows).peak(others + loads) == 0)
        empty &= q == 0
        offset = jnp.where(empty, tolerances.out_of_reach(q), view.scaled.q)
        scales = Scales.of(_cells(rows), offset, view.units.row)
        return replace(view, scaled=view.scaled._replace(q=offset), scales=scales)

    @classmethod
    def using(
        cls,
        given: Contacts,
        solver: ContactSolver,
        units: Equilibration,
        factors: Array | None = None,
    ) -> "Impulses":
        """`factors` are √(row·col). A batch that shares W and them shares the scaled W."""
        factors = jnp.sqrt(units.row) * jnp.sqrt(units.col) if factors is None else factors
        law, q = given.law.scaled(factors), _bounded(units.row, given.q)
        scaled = Contacts(law, given.W.scaled(factors, factors).ready(), q)
        return cls(given, scaled, units, Scales.of(_cells(law.rows), q, units.row), solver)

    def __call__(self, x: Array) -> Array:
        return self.scaled.W @ x + self.scaled.q

    def evaluate(self, x: Array) -> Array:
        return self.given.W @ x + self.given.q

    def nearest(self, z: Array) -> Array:
        return self.scaled.law.nearest(z)

    def project(self, z: Array) -> Array:
        return self.scaled.law.project(z, lax.stop_gradient(self._kink(z)))

    def _kink(self, z: Array) -> Array:
        sizes = _cells(self.scaled.law.rows).peak(z)
        return tolerances.kink(z) * jnp.maximum(sizes, self.scales.floor)

    def residual(self, x: Array) -> Residual:
        """Each contact is measured against its own offset. But one that slides fast has no right
        to a large error in its impulse."""
        (law, W, q, _), cells, u = self.scaled, _cells(self.scaled.law.rows), self(x)
        (natural, active), (scalars, normal, _) = law.error(x, u), law.rows.cut(q)
        pressure = jnp.maximum(-jnp.concatenate([scalars, normal]), 0)
        r, terms = cells.peaks(x), cells.peaks(W.map(jnp.abs) @ jnp.abs(x))
        size = jnp.where(active, jnp.maximum(pressure, jnp.minimum(self.scales.offset, r)), 0)
        found = Mismatch(cells.peaks(natural), active, size, jnp.where(active, r, 0))
        relative, absolute = weigh(self.scales, found, terms)
        if self.given.sizes is None:
            relative = jnp.maximum(relative, self._own_error(x, u))
        return Residual.of(relative, absolute, natural, u)

    def _own_error(self, r: Array, u: Array) -> Array:
        """The field's usual measure: the norm of the error in own units, over that of q."""
        (col, row, *_), (law, _, q, _) = self.units, self.given
        size, stiffest = positive_or(largest(q), 1), largest(1 / (col * row))
        r, u = r * (col * stiffest / size), u / (row * size)
        error = law.error(r, jnp.minimum(u, tolerances.most(u)))[0]
        excess = jnp.maximum(norm(error) - 2 * epsilon(r) * norm(r), 0)
        return excess / jnp.maximum(norm(q / size), 1)

    def linearise(self, x: Array) -> Linearisation:
        (law, W, *_), u = self.scaled, self(x)
        slope = jax.linearize(self.project, x - u)[1]
        width, shift = epsilon(x) * self.scales.floor, tolerances.unpivoted_shift(x)
        response = linearise(law, x, u, width, shift, self._kink(x - u))[0]

        def transposed(fn: Linear, transpose: bool) -> Linear:
            return (lambda v: jax.linear_transpose(fn, x)(v)[0]) if transpose else fn

        def inverse(rhs: Array, transpose: bool = False) -> Array:
            solve = self.solver.factor(ContactSystem(W, response), exact=True)
            product = transposed(lambda dr: dr - slope(dr - W @ dr), transpose)
            return determined_part(Regularised(product, lambda v: solve(v, transpose)), rhs)

        def times_slope(rhs: Array, transpose: bool = False) -> Array:
            return transposed(slope, transpose)(rhs)

        return Linearisation(inverse, times_slope)


def load(law: Law, q: Array) -> Array:
    """How far r = 0 is from a solution. A large slack or a fast slip does not count."""
    scalars, normal, groups = law.rows.cut(q)
    if not law.rows.coulomb:
        lengths = (reduce(jnp.hypot, group, jnp.zeros_like(normal)) for group in groups)
        normal -= sum(mu * length for mu, length in zip(law.friction, lengths, strict=True))
    scalars = jnp.where(law.rows.is_bilateral, jnp.abs(scalars), -scalars)
    return jnp.concatenate([scalars, -normal]).max(initial=0)


def _bounded(factors: Array, q: Array) -> Array:
    return jnp.minimum(factors * q, jnp.where(q < jnp.inf, tolerances.most(q), jnp.inf))


def _cells(rows: Rows) -> Product:
    """The rows that are measured together."""
    return Product.of(0, rows.scalars, (rows.width,) * rows.contacts)
