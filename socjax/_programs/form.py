"""A cone program's optimality conditions, with P and A kept apart."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.product import Product
from socjax._core.form import Fields, Form, Start, given_or
from socjax._core.residual import Residual, Scales, mismatch
from socjax._core.termination import DOUBTED, FEASIBLE, SUSPECT, UNSOLVED, Progress, Proof
from socjax._core.view import Equilibration, Linearisation
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._jax.pytrees import STATIC, register
from socjax._linalg.cholesky import Cholesky
from socjax._linalg.operators import Matrix
from socjax._linalg.system import Jacobian
from socjax._numerics import dot, epsilon, largest, positive_or, select
from socjax._programs import accuracy, curvature, derivative
from socjax._programs.balancing import Balancing
from socjax._programs.equilibration import Equilibrated, Sizing
from socjax._programs.kkt import KKT, KKTSolver, Scaled, flattened
from socjax._status import Status
from socjax._types import Flag, Scalar

_MOST_NOISE = 0.01  # of the objective
# A point this rough still tells the sizes of its entries. A worse one may have run away.
_ROUGH = 0.1


class Goal(IntEnum):
    """What to solve. All these problems have the same KKT matrix, so they share their code."""

    OPTIMUM = 0
    FEASIBILITY = 1
    """Minimise the squared violation. Unless it is 0, its multiplier proves infeasibility."""
    RECESSION = 2
    """Find the steepest direction that no constraint and no curvature stops."""
    INTERIOR = 3
    """Find a point deep in the feasible set. Only cones that are tight at all keep a multiplier."""


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class ProgramForm(Form):
    """The unknowns are z = (x, y), and F = (Px + c + Aᵀy, b − Ax)."""

    kkt: KKT
    c: Array
    b: Array
    constant: Array
    in_full: Flag  # whether P was given as more than one triangle
    convex: bool = field(metadata=STATIC)  # whether P is known to be semidefinite already
    regular: bool = field(metadata=STATIC)  # and to be definite
    cholesky: Cholesky | None  # of P, if the active-set method suits the program
    definite: Flag  # whether that factor shows P to be clearly so
    sense: int = field(metadata=STATIC)  # −1 if the objective was negated, to be minimised
    kkt_solver: KKTSolver = field(metadata=STATIC)
    scaled: Scaled | None = None
    scales: Scales | None = None

    affine = True

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def constraints(self) -> Product:
        return self.kkt_solver.cones

    @property
    def entries(self) -> int:
        return self.kkt_solver.entries

    @property
    def chunking(self) -> Chunking:
        return self.kkt_solver.chunking

    @property
    def _absent(self) -> Array:
        """The rows that are no constraint."""
        row = np.arange(len(self.b)) - (self.cones.free - self.n)
        heads = self.cones._heads - self.cones.free
        bounds = (self.b >= tolerances.INFINITE) & ((row >= 0) & (row < self.cones.nonneg))
        return bounds | ((self.b == jnp.inf) & np.isin(row, heads)) if len(heads) else bounds

    @property
    def offset(self) -> Array:
        """(c, b), with the largest float in absent rows."""
        return jnp.concatenate([self.c, jnp.where(self._absent, jnp.finfo(self.dtype).max, self.b)])

    @property
    def _hessian(self) -> Matrix | None:
        """P in the user's variables, which are the first."""
        return self.kkt.P

    def admissible(self) -> Array:
        return jnp.isfinite(self.constant) & self.in_full

    def is_known_convex(self) -> Flag:
        return self.convex or self.definite

    def is_nonconvex(self) -> Flag:
        if (P := self._hessian) is None or self.convex:
            return False
        return curvature.is_nonconvex(P, self.definite, self.linear_solver)

    def is_saddle(self, x: Array, units: Equilibration) -> Flag:
        """A P that is slightly indefinite must not curve down along the active constraints."""
        if (P := self._hessian) is None or self.convex or P.is_diagonal:
            return False
        return curvature.is_saddle(
            P, self.definite, self.linear_solver, self.kkt.A, self.constraints, x, units
        )

    def evaluate(self, x: Array) -> Array:
        Px, Aty, Ax = self.kkt.products(x)
        return jnp.concatenate([Px + Aty, -Ax]) + self.offset

    def start(self, init: Start) -> tuple[Array, Array | None]:
        x = given_or("x", init.x, jnp.zeros_like(self.c))
        y = given_or("y", init.y, jnp.zeros_like(self.b))
        return jnp.concatenate([x, y]), None

    def outputs(self, x: Array) -> Fields:
        (Px, _, Ax), (x, y) = self.kkt.products(x), jnp.split(x, [self.n])
        objective = self.sense * dot(x, Px / 2 + self.c) + self.constant
        return {
            "x": x,
            "y": jnp.where(self._absent, 0, y),
            "s": self.b - Ax,
            "objective": objective,
        }

    def certificate(self, ray: Array) -> Array | None:
        return ray

    # Changes of units.

    def no_units(self, smoothing: Array | None) -> Equilibration:
        units = super().no_units(smoothing)
        if smoothing is not None:
            units = units._replace(tight=jnp.zeros(self.cones.size, bool))
        if not self.constraints.needs_balance.any():
            return units
        return units._replace(balancing=Balancing.first(self.constraints, self.kkt, self.b))

    def equilibrated(
        self,
        x: Array,
        smoothing: Array | None,
        last: Equilibration,
        goal: Array | int = Goal.OPTIMUM,
        sizing: Sizing = Sizing(),  # noqa: B008
        purifies: Flag = False,
    ) -> Self:
        """A goal that `purifies` has the ray x for its data, and projects it on the exact ones."""
        kkt, given = self._balanced(last.balancing)
        optimum, feasibility, recession, interior = (goal == each.value for each in Goal)
        matrices, offset = self._equilibrated_matrices(kkt), given
        if optimum is not True:
            unused = jnp.where(jnp.arange(len(x)) < self.n, feasibility | interior, recession)
            ray = jnp.where(unused, 0, last.balancing.into(x) if last.balancing else x)
            ray /= matrices.factors
            ray /= matrices.factors * positive_or(largest(ray), 1)
            offset = jnp.where(unused, 0, jnp.where(purifies, -ray, given))
        offset = jnp.where(jnp.pad(self._absent, (self.n, 0)), jnp.inf, offset)
        sizing = sizing._replace(stiff=optimum & sizing.stiff)
        kkt, units, cost_scale = self._sized(matrices, offset, x, optimum, sizing)
        offset = jnp.minimum(
            units.row * offset, jnp.where(given < jnp.inf, tolerances.most(x), jnp.inf)
        )
        scaled = Scaled(kkt, offset, cost_scale)
        if optimum is not True:
            # A direction is flat if even this much curvature does not stop it.
            most = epsilon(x) ** -0.75 / positive_or(matrices.curvature, 1)
            weights = jnp.where(optimum, cost_scale, recession * most), recession, feasibility
            scaled = Scaled(kkt, offset, *(jnp.asarray(a, self.dtype) for a in weights))
            smoothing = None if smoothing is None else select(optimum, smoothing, 0 * smoothing)
        return self._posed(last._replace(col=units.col, row=units.row), smoothing, scaled)

    def _equilibrated_matrices(self, kkt: KKT) -> Equilibrated:
        return Equilibrated.of(kkt, self.constraints)

    def _sized(
        self, matrices: Equilibrated, offset: Array, x: Array, optimum: Flag, sizing: Sizing
    ) -> tuple[KKT, Equilibration, Array]:
        """The final matrices, the units, and the factor by which those multiply P."""
        return matrices.kkt, *matrices.units(self.constraints, offset, sizing)

    def using(self, units: Equilibration, smoothing: Array | None) -> Self:
        kkt, offset = self._balanced(units.balancing)
        offset = jnp.minimum(units.row * offset, tolerances.most(offset))
        return self._posed(units, smoothing, Scaled(kkt.scaled(units.row, units.col), offset))

    def _posed(self, units: Equilibration, smoothing: Array | None, scaled: Scaled) -> Self:
        scales = Scales.of(self.product, scaled.offset, units.row)
        return replace(self, units=units, smoothing=smoothing, scaled=scaled, scales=scales)

    def _balanced(self, balancing: Balancing | None) -> tuple[KKT, Array]:
        if balancing is None:
            return self.kkt, self.offset
        return balancing.matrices(self.kkt).map(self.kkt_solver.stored), balancing.scale(
            self.offset
        )

    def revised(self, progress: Progress) -> tuple[Array, Equilibration] | None:
        (x, error, _), units, (status, ray) = progress.best, progress.units, progress.proof
        if units.is_final:
            return None
        again, before = jnp.bool_(False), units.balancing
        if before is not None:
            better = self._moved(x, units)
            again = (error < _ROUGH) & better.balancing.is_far_from(before)
            if units.tight is not None:
                # Until the tight cones are known, a multiplier may be running away.
                solved = error <= tolerances.DEFAULT_TOL[self.dtype]
                again &= solved | (status == FEASIBLE) | ~before.plain_units.any()
            units = select(again, better, units)
        if units.tight is not None:
            new = (status == FEASIBLE) & (self.product.peak(ray) > 0) & ~units.tight
            balancing = before and select(new.any(), before.undone(), units.balancing)
            again |= new.any()
            units = units._replace(balancing=balancing, tight=units.tight | new)
        return again, units

    def _moved(self, x: Array, units: Equilibration) -> Equilibration:
        return units._replace(balancing=units.balancing.moved_to(self.kkt.A, self.b, x, units))

    def differentiable(self, x: Array, units: Equilibration, smoothing: Array | None) -> Fields:
        """A derivative needs cones that are closer to balance than a solution does."""

        def balanced(form: ProgramForm, x: Array, units: Equilibration) -> Equilibration:
            return form.equilibrated(x, None, form._moved(x, units)).equilibration

        if units.balancing is not None:
            units = opaque_call(balanced, lax.stop_gradient(self), x, units, chunking=self.chunking)
        return super().differentiable(x, units, smoothing)

    # In its units.

    @property
    def data(self) -> Scaled:
        return self.scaled or Scaled(self.kkt, self.offset)

    @property
    def mu(self) -> Scalar:
        """The smoothing. Every column's factor is the same multiple of its row's."""
        return 0.0 if self.smoothing is None else largest(jnp.asarray(super().target)[-1:])

    @property
    def target(self) -> Scalar:
        """A cone that is tight at every feasible point has no smoothed solution, so it is exact."""
        if self.smoothing is None:
            return 0.0
        return jnp.where(self.equilibration.tight, 0, super().target)  # type: ignore[arg-type]

    @property
    def widths(self) -> Scalar:
        """The same for the constraints."""
        return 0.0 if self.smoothing is None else jnp.asarray(self.target)[self.n :]

    def __call__(self, x: Array) -> Array:
        data = self.data
        return data.linear(x, data.kkt.products(x)) + data.offset

    def jacobian(self, x: Array, width: Scalar = 0.0) -> tuple[Array, Jacobian]:
        (P, A), cost_scale = self._explicit(self.data.kkt), self.data.cost_scale
        matrix = flattened(P and P.map(lambda values: cost_scale * values), A)
        return self(x), Jacobian(matrix, self.linear_solver)

    def _explicit(self, kkt: KKT) -> KKT:
        return kkt

    def denoised(self, rx: Array, z: Array) -> Array:
        """The part of the dual residual at z that a step should remove."""
        return rx

    def dual_regularisation(self, usual: Array, z: Array) -> Array:
        """For a step from z; one number, or one for each row."""
        return usual

    def _least_solution(self, z: Array, Px: Array) -> Scalar:
        return accuracy.size_from_cost(self.data, Px)

    def least_size(self) -> Scalar:
        assert self.scales is not None
        return self.scales.floor

    def residual(self, x: Array) -> Residual:
        assert self.scales is not None
        data, cones, products = self.data, self.product, self.data.kkt.products(x)
        F = data.linear(x, products) + data.offset
        terms = cones.peaks(accuracy.terms(data, x))
        natural, found = mismatch(cones, x, F, None if self.smoothing is None else self.target)
        slack, col = cones.peaks(F), cones.peaks(self.equilibration.col)
        scales = accuracy.in_units_of_multipliers(self.scales, found, slack, col)
        size = self._least_solution(x, products.Px)
        return accuracy.scored(scales, found, terms, size, natural, F)

    def doubt(self, x: Array) -> Array | None:
        """Along a flat direction of P, an x that runs away earns any allowance for rounding."""
        (P, _), offset, cost_scale, *_ = self.data
        if P is None or P.is_diagonal or self.regular:
            return None
        share = curvature.rounding_share(P, offset[: self.n] / cost_scale, x[: self.n])
        slight = jnp.where(share > 10 * tolerances.DEFAULT_TOL[self.dtype], DOUBTED, UNSOLVED)
        return jnp.where(self.definite, UNSOLVED, jnp.where(share > _MOST_NOISE, SUSPECT, slight))

    def vetted(self, proof: Proof, before: Progress) -> Proof:
        if (P := self.kkt.P) is None or P.is_diagonal or self.regular:
            return proof
        d, x, col = (v[: self.n] for v in (proof.ray, before.best.x, self.equilibration.col))
        possibly, clearly = curvature.falls_from(x, P, self.c, d, col)
        doubt = jnp.where(before.proof.is_doubt, jnp.where(possibly, SUSPECT, DOUBTED), UNSOLVED)
        unproven = (proof.status == Status.UNBOUNDED) & ~clearly
        return proof._replace(status=jnp.where(unproven, doubt, proof.status))

    def argument(self, x: Array, y: Array) -> Array:
        """Where P has stiff and soft variables, a multiplier can be below the rounding of its own
        slack. Each is compared with the terms of its equations to find the rows that are active."""
        (kkt, offset, *_), n, z = self.data, self.n, jnp.abs(lax.stop_gradient(x))
        if kkt.P is None or self.smoothing is not None:
            return x - y
        diagonal, kkt, slack = kkt.P.diagonal(), kkt.magnitudes(), lax.stop_gradient(y[n:])
        (Px, Aty, Ax), (c, b) = kkt.products(z), jnp.split(jnp.abs(offset), [n])
        forces = Px + Aty + c + positive_or(diagonal * largest(z[:n]), 1)
        pulls = z[n:] * kkt.A.reduce(jnp.maximum, 1 / forces) > tolerances.noise(x)
        tight = ~self.constraints.is_curved & (slack <= tolerances.kink(x) * (Ax + b))
        return x - y + jnp.pad(jnp.where(pulls & tight, slack + 1, 0), (n, 0))

    def linearise(self, x: Array) -> Linearisation:
        z = self.argument(x, self(x))
        H = self.constraints.linearise(z[self.n :], self.widths, self.kink(z)[self.n :]).limited()
        return derivative.linearisation(
            self.kkt_solver, self.data.kkt, H, self.smoothing is not None
        )
