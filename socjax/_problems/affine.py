"""Affine problems, with the scaling, residual and certificates that other forms inherit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones import spectral
from socjax._cones.blocks import Blocks
from socjax._cones.cones import Cones
from socjax._linalg.operators import Matrix
from socjax._linalg.system import System, choose_route
from socjax._numerics import Scalar, all_finite, dot, epsilon, largest, norm, positive_or
from socjax._problems import inputs
from socjax._problems.form import Family, Form, Problem, Scaling, Start
from socjax._pytrees import register
from socjax._status import Status

_RUIZ_PASSES = 20


@register
@dataclass(frozen=True, eq=False)
class AffineSOCCP(Problem):
    """Find x ∈ K with y = Mx + q ∈ K* and x·y = 0.

    K* is K, except that y = 0 for free entries. M is dense or sparse, and need not be symmetric.
    """

    M: Any
    q: Any
    cones: Cones = field(metadata={"static": True})

    _ranks: ClassVar = {"M": 2, "q": 1}

    def _checked(self, dtype: np.dtype) -> Self:
        n = inputs.cones(self.cones, program=False).size
        why = f"since {self.cones} has size {n}"
        M = inputs.matrix("M", self.M, dtype, (n, n), why)
        return replace(self, M=M, q=inputs.array("q", self.q, dtype, (n,), why=why))

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        M = inputs.operator(self.M)
        return AffineForm(M, self.q, self.cones, jnp.bool_(True), linear_solver)


class FixedPoint(NamedTuple):
    """The problem as v = project(v − T·(matrix·v + offset)), for any step T of each cone.

    v is `stretch` times x in own units. It is the cheapest form to iterate on: no array is scaled.
    """

    matrix: Matrix
    offset: Array
    project: Callable[[Blocks, Array], Array]
    stretch: Array


class AffineForm(Form):
    affine = True
    family: ClassVar[Family] = "affine"

    def __init__(self, matrix: Matrix, offset: Array, cones: Cones, valid: Array, choice: str):
        super().__init__(cones, offset.dtype, valid)
        self.matrix, self.offset = matrix, offset
        self.route = choose_route(choice, cones.size, type(matrix))
        self.primal: int | None = None

    def _evaluate(self, x: Array) -> Array:
        return self.matrix @ x + self.offset

    def admissible(self, y: Array) -> Array:
        # NaN or infinity anywhere in M or q shows in Mx + q, which saves a pass over M.
        return self.valid & all_finite(y)

    def fixed_point(self) -> "FixedPoint":
        return FixedPoint(self.matrix, self.offset, spectral.project, jnp.ones_like(self.offset))

    def scaled_matrix(self) -> Matrix:
        return self.matrix.scaled(self.scaling.row, self.scaling.col)

    def scaled_offset(self) -> Array:
        return self.scaling.row * self.offset

    def jacobian(self, x: Array, y: Array, width: Scalar = 0.0) -> System:
        return System(self.scaled_matrix(), self.route, self.primal)

    def equilibrate(self, x: Array, smoothing: Array | None) -> Scaling:
        size, factors = ruiz(self.blocks, self.matrix, largest(self.offset))
        floor = 0 if smoothing is None else smoothing * jnp.sqrt(size)
        offset, weighted = (
            positive_or(jnp.maximum(largest(d * self.offset), floor), size) for d in (1, factors)
        )
        return Scaling(factors * (weighted / size), factors / weighted, size, offset)

    def residual(self, x: Array, y: Array) -> Array:
        """The larger of the errors in equilibrated units and in the problem's own."""
        # Rounding hides part of y in x − y. Counting it keeps a runaway x from looking solved.
        error = norm(self.natural(x, y, self.target)) + epsilon(x) / 8 * norm(x)
        return jnp.maximum(
            error / jnp.maximum(norm(self.scaled_offset()), 1), self._own_error(x, y)
        )

    def _own_units(self, x: Array, y: Array) -> tuple[Array, Array]:
        """x and y with only the sizes of M and q divided out."""
        col, row, matrix_size, offset_size = self.scaling
        return x * (col * (matrix_size / offset_size)), y / (row * offset_size)

    def _own_error(self, x: Array, y: Array) -> Array:
        x, y = self._own_units(x, y)
        _, _, matrix_size, offset_size = self.scaling
        mu = 0.0 if self.smoothing is None else self.smoothing * jnp.sqrt(matrix_size) / offset_size
        return relative_error(self.natural(x, y, mu), x, self.offset / offset_size)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        n = self.cones.size
        return self.vector("x", init.x, n, jnp.zeros_like(self.offset)), self.vector("y", init.y, n)

    def certify(self, rays: Array) -> tuple[Array, Array]:
        proven, rays = jax.vmap(self._farkas)(rays)
        status = jnp.where(proven.any(), Status.INFEASIBLE, Status.STALLED)
        return status.astype(jnp.int32), rays[proven.argmax()]

    def _farkas(self, ray: Array) -> tuple[Array, Array]:
        """Whether u ∈ K has −Mᵀu ∈ K* and q·u < 0; then u·(Mx + q) < 0 for every x ∈ K."""
        ray = spectral.project(self.blocks, ray / positive_or(largest(ray), 1))
        violation = norm(spectral.project(self.blocks, self.scaled_matrix().T @ ray))
        offset, eps = self.scaled_offset(), epsilon(ray)
        margin = -dot(offset, ray)
        # Any feasible point is longer than margin / violation, in equilibrated units. A thin
        # margin needs less of that if the violation is no more than rounding.
        exact = violation <= eps**0.8 * norm(ray)
        proven = violation <= jnp.where(exact, eps**0.35, eps**0.65) * margin
        proven &= margin > eps**0.7 * norm(offset * ray)
        ray = self.scaling.row * ray
        return proven, ray / positive_or(largest(ray), 1)

    def certificate(self, ray: Array) -> Array | None:
        return ray


def relative_error(error: Array, x: Array, offset: Array) -> Array:
    """‖error‖/‖offset‖, less the rounding in x, which bad units can make larger than any tol."""
    return jnp.maximum(norm(error) - 2 * epsilon(x) * norm(x), 0) / jnp.maximum(norm(offset), 1)


def ruiz(blocks: Blocks, matrix: Matrix, fallback: Array) -> tuple[Array, Array]:
    """The matrix's largest entry m, and d such that each cone of d·M·d/m peaks near 1."""

    def peaks(matrix: Matrix) -> Array:
        return blocks.max(jnp.maximum(matrix.row_max(), matrix.col_max()))

    def update(factors: Array, peaks: Array) -> tuple[Array, Array]:
        peaks = positive_or(peaks, 1)
        uneven = ((peaks < 1 / 8) | (peaks > 8)).any()
        return factors * blocks.spread(lax.rsqrt(peaks)), uneven

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, _, passes = state
        return *update(factors, peaks(matrix.scaled(factors / size, factors))), passes + 1

    first = blocks.max(matrix.col_max())  # Most matrices need only this one cheap pass.
    size = positive_or(largest(first), positive_or(fallback, 1))
    state = *update(jnp.ones(blocks.size, size.dtype), first / size), jnp.zeros_like(size)
    return size, lax.while_loop(lambda s: s[1] & (s[2] < _RUIZ_PASSES), again, state)[0]
