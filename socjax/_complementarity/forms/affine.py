"""Affine problems, with the equilibration, residual and certificates that contact inherits."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.balancing import BALANCED, UNBALANCED, Automorphism
from socjax._cones.product import Product
from socjax._control import branch
from socjax._core.form import Form, Start, given, given_or
from socjax._core.residual import LEAST_SHARE, Residual, Scales, mismatch, weigh
from socjax._core.termination import UNSOLVED, Proof
from socjax._core.view import Equilibration
from socjax._jax.pytrees import register
from socjax._linalg.operators import Unpatterned
from socjax._linalg.sinkhorn import column_factors, row_peaks
from socjax._linalg.system import Jacobian
from socjax._numerics import dot, epsilon, largest, norm, positive_or
from socjax._status import Status
from socjax._types import Scalar

_RUIZ_PASSES = 20  # Each about halves the logarithm of the imbalance.
_LOPSIDED = 16


@register
@dataclass(frozen=True, eq=False, kw_only=True)
class AffineForm(Form):
    M: Unpatterned
    q: Array
    scales: Scales | None = None
    sizes: tuple[Array, Array] | None = None  # of the matrix and of the offset, in their own units

    affine = often_symmetric = True

    @property
    def matrix(self) -> Unpatterned:
        return self.M

    @property
    def offset(self) -> Array:
        return self.q

    def evaluate(self, x: Array) -> Array:
        return self.M @ x + self.q

    def _terms(self, x: Array) -> Array:
        """|M|·|x|, in the problem's own units."""
        return self.M.map(jnp.abs) @ jnp.abs(x)

    @property
    def scaled_matrix(self) -> Unpatterned:
        if self.units is None:
            return self.matrix
        return self.matrix.scaled(self.units.row, self.units.col)

    @property
    def scaled_offset(self) -> Array:
        return self.bounded(self.offset)

    def jacobian(self, x: Array, width: Scalar = 0.0) -> tuple[Array, Jacobian]:
        return self(x), Jacobian(self.scaled_matrix, self.linear_solver)

    def _load(self, offset: Array) -> Array:
        """How far F(0) is outside the cones. Only that moves x; a large slack does not."""
        peak = positive_or(self.product.peak(offset), 1)
        return largest(peak * jnp.minimum(self.product.depth(offset / peak), 0))

    def _balance(self) -> tuple[Array, Array, Array]:
        """The matrix's size, and factors of its rows and columns."""
        cones, matrix, within = self.product, self.matrix, jnp.ones((), self.dtype)
        if cones.needs_balance.any():
            within = _within_cones(cones, matrix)
            matrix = matrix.scaled(within, within)
        size, factors, lopsided = ruiz(cones, matrix, largest(self.offset))

        def apart() -> tuple[Array, Array]:
            magnitudes = matrix.scaled(factors / size, factors).map(jnp.abs)
            col = column_factors(magnitudes, cones, cones)[0]
            return factors / positive_or(row_peaks(magnitudes, cones, col), 1), factors * col

        # Equal factors keep a monotone matrix so, but they cannot undo the units of rows alone.
        row, col = branch(lopsided, apart, lambda: (factors, factors))
        return size, within * row, within * col

    def equilibrated(self, x: Array, smoothing: Array | None, last: Equilibration) -> Self:
        size, row, col = self._balance()
        floor = 0 if smoothing is None else smoothing * jnp.sqrt(size)
        weighted = positive_or(jnp.maximum(self._load(row * self.offset), floor), size)
        offset = positive_or(jnp.maximum(largest(self.offset), floor), size)
        units = Equilibration(col * (weighted / size), row / weighted)
        return replace(self.using(units, smoothing), sizes=(size, offset))

    def using(self, units: Equilibration, smoothing: Array | None) -> Self:
        form = super().using(units, smoothing)
        return replace(form, scales=Scales.of(self.product, form.scaled_offset, units.row))

    def least_size(self) -> Scalar:
        return 1.0 if self.scales is None else self.scales.floor

    def local_sizes(self, x: Array) -> Scalar:
        terms = self.scale(self._terms(self.back(x)))
        least = jnp.maximum(self.least_size(), self.scale(jnp.full_like(x, LEAST_SHARE)))
        return jnp.minimum(self.product.peak(jnp.maximum(jnp.maximum(terms, jnp.abs(x)), least)), 1)

    def residual(self, x: Array) -> Residual:
        """In equilibrated units, and at least the norm of the error in the problem's own."""
        assert self.scales is not None
        y, terms = self(x), self.product.peaks(self.scale(self._terms(self.back(x))))
        mu = None if self.smoothing is None else self.target
        natural, found = mismatch(self.product, x, y, mu)
        relative, absolute = weigh(self.scales, found, terms)
        if self.product.needs_balance.any():
            relative = jnp.maximum(relative, self._balanced_error(x, y))
        return Residual.of(jnp.maximum(relative, self._own_error(x, y)), absolute, natural, x, y)

    def _balanced_error(self, x: Array, y: Array) -> Array:
        """In the cones whose large entries would hide errors in their small ones."""
        cones, least = self.product, jnp.full_like(x, self.least_size())
        T = Automorphism.at(cones, x / least, y / least, jnp.ones_like(x))
        x, y = T.into(x), T.scale(y)
        size = jnp.maximum(cones.peak(jnp.abs(x) + jnp.abs(y)), least / T.spread)
        rounding = jnp.minimum(tolerances.rounding(x) * T.spread, tolerances.most_rounding(x))
        errors = jnp.abs(self.natural(x, y)) / size - rounding
        return jnp.where(T.spread > UNBALANCED, errors, 0).max()

    def _own_error(self, x: Array, y: Array) -> Scalar:
        """With only the sizes of M and q divided out."""
        assert self.sizes is not None and self.units is not None
        (col, row, *_), (of_matrix, of_offset) = self.units, self.sizes
        x, y = x * (col * (of_matrix / of_offset)), y / (row * of_offset)
        mu = None if self.smoothing is None else self.smoothing * jnp.sqrt(of_matrix) / of_offset
        return relative_error(self.natural(x, y, mu), x, self.offset / of_offset)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        return given_or("x", init.x, jnp.zeros_like(self.q)), given("y", init.y, self.cones.size)

    def farkas(self, rays: Array) -> Proof:
        """What the first of two directions that is a certificate proves."""
        proven, rays = jax.vmap(self._farkas)(rays)
        status = jnp.where(proven.any(), Status.INFEASIBLE.value, UNSOLVED)
        return Proof(status.astype(jnp.int32), jnp.where(proven[0], rays[0], rays[1]))

    def _farkas(self, ray: Array) -> tuple[Array, Array]:
        """Whether u ∈ K has −Mᵀu ∈ K* and q·u < 0; then u·(Mx + q) < 0 for every x ∈ K."""
        ray = self.nearest(ray / positive_or(largest(ray), 1))
        violation = norm(self.nearest(self.scaled_matrix.T @ ray))
        offset, eps = self.scaled_offset, epsilon(ray)
        margin = -dot(offset, ray)
        # Any feasible point is longer than margin / violation, in equilibrated units. A thin
        # margin needs less of that if the violation is no more than rounding.
        exact = violation <= eps**0.8 * norm(ray)
        proven = violation <= jnp.where(exact, tolerances.ray_margin(ray), eps**0.65) * margin
        proven &= violation <= tolerances.ray_accuracy(ray) * norm(ray)
        # The margin itself must be more than what cancellation leaves of its terms.
        proven &= margin > eps**0.7 * norm(offset * ray)
        ray = self.scale(ray)
        return proven, ray / positive_or(largest(ray), 1)

    def certificate(self, ray: Array) -> Array | None:
        return ray


def relative_error(error: Array, x: Array, offset: Array) -> Array:
    """‖error‖/‖offset‖, less the rounding in x, which bad units can make larger than any tol."""
    return jnp.maximum(norm(error) - 2 * epsilon(x) * norm(x), 0) / jnp.maximum(norm(offset), 1)


def _within_cones(cones: Product, matrix: Unpatterned) -> Array:
    """Factors that even out the entries of each semidefinite or power cone, and keep the cone."""
    apart, ones = Product.of(0, cones.size, ()), jnp.ones(cones.size, matrix.data.dtype)
    diagonal, (size, factors, _) = jnp.abs(matrix.diagonal()), ruiz(apart, matrix, ones[0])
    # Ruiz's factors are not unique, so the diagonal is the better guide where it has no gap.
    sizes = jnp.where(cones.peak(1 / diagonal) < jnp.inf, jnp.sqrt(diagonal / size), 1 / factors)
    T = Automorphism.at(cones, ones, 2 * cones.peak(1 / sizes) * sizes, ones)
    sheared = cones.peak(jnp.asarray(np.isin(np.arange(cones.size), cones.sheared), ones.dtype))
    return T.only((sheared == 0) & (T.spread > BALANCED) & (T.spread < jnp.inf)).row


def ruiz(cones: Product, matrix: Unpatterned, fallback: Array) -> tuple[Array, Array, Array]:
    """The matrix's largest entry m, and d such that each cone of d·M·d/m peaks near 1. Also whether
    some cone's rows and columns then peak far apart, as those of no monotone matrix do."""

    def peaks(matrix: Unpatterned) -> Array:
        return cones.peak(jnp.stack([matrix.row_max(), matrix.col_max()], 1))

    def update(factors: Array, peaks: Array) -> tuple[Array, ...]:
        low, high = peaks.min(1), positive_or(peaks.max(1), 1)
        uneven, lopsided = (high < 1 / 8) | (high > 8), (low > 0) & (_LOPSIDED * low < high)
        return factors * lax.rsqrt(high), uneven.any(), lopsided.any()

    def again(state: tuple[Array, ...]) -> tuple[Array, ...]:
        factors, *_, passes = state
        return *update(factors, peaks(matrix.scaled(factors / size, factors))), passes + 1

    first = peaks(matrix)  # Most matrices need only this one cheap pass.
    size = positive_or(largest(first), positive_or(fallback, 1))
    state = *update(jnp.ones(cones.size, size.dtype), first / size), jnp.zeros_like(size)
    factors, _, lopsided, _ = lax.while_loop(lambda s: s[1] & (s[3] < _RUIZ_PASSES), again, state)
    return size, factors, lopsided
