"""Frictional contact, as a problem over standard cones."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones.blocks import Blocks
from socjax._cones.cones import Cones
from socjax._linalg.operators import Dense, Matrix, Sparse
from socjax._linalg.system import System
from socjax._numerics import (
    Scalar,
    epsilon,
    largest,
    positive_or,
    safe_divide,
    safe_sqrt,
)
from socjax._problems import inputs
from socjax._problems.affine import AffineForm, FixedPoint, relative_error
from socjax._problems.form import Family, Form, Problem, Start
from socjax._pytrees import register


@register
@dataclass(frozen=True, eq=False)
class FrictionalContact(Problem):
    """Find impulses r and velocities u = Wr + q that obey a friction law.

    Each contact has three entries, normal first, and the cone K = {r : ‖r_T‖ ≤ μ·r_N}. The law
    "coulomb" is K ∋ r ⟂ u + (μ‖u_T‖, 0, 0) ∈ K*. The law "convex" drops the μ‖u_T‖ term, so that
    sliding contacts drift apart. `mu` is one number or one for each contact, and may be 0.
    The solution has r as `x` and u as `y`.
    """

    W: Any
    q: Any
    mu: Any
    law: Literal["coulomb", "convex"] = field(default="coulomb", metadata={"static": True})

    _ranks: ClassVar = {"W": 2, "q": 1, "mu": 1}

    def _checked(self, dtype: np.dtype) -> Self:
        if self.law not in ("coulomb", "convex"):
            raise ValueError(f"law must be 'coulomb' or 'convex'; got {self.law!r}")
        q = inputs.array("q", self.q, dtype, (-1,))
        n = len(q)
        if n % 3:
            raise ValueError(f"q must have 3 entries for each contact; got {n}")
        W = inputs.matrix("W", self.W, dtype, (n, n), f"since q has {n} entries")
        mu = inputs.array("mu", self.mu, dtype, (n // 3,), (), why="one value for each contact")
        return replace(self, W=W, q=q, mu=jnp.broadcast_to(mu, n // 3))

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        form = CoulombForm if self.law == "coulomb" else ConvexContactForm
        valid = (self.mu >= 0).all()
        return form(inputs.operator(self.W), self.q, self.mu, valid, linear_solver)


class ConvexContactForm(AffineForm):
    """With S = diag(1, μ, μ), the unknown is x = S⁻¹r and F = S·u."""

    def __init__(self, W: Matrix, q: Array, mu: Array, valid: Array, choice: str):
        self.W, self.q, self.mu = W, q, mu
        self.stretch = jnp.stack([jnp.ones_like(mu), mu, mu], 1).ravel()
        matrix = W.scaled(self.stretch, self.stretch)
        super().__init__(matrix, self.stretch * q, Cones(soc=(3,) * len(mu)), valid, choice)

    def _velocity(self, x: Array) -> Array:
        return self.W @ (self.stretch * x) + self.q

    def __call__(self, x: Array) -> Array:
        # The law commutes with the scaling, and its squares stay in range after it.
        return self._law(self.scaling.row * self._velocity(self.scaling.col * x))

    def equilibrate(self, x: Array, smoothing: Array | None) -> Any:
        scaling = super().equilibrate(x, smoothing)
        if smoothing is not None:
            return scaling
        size = positive_or(largest(self.W.col_max()), scaling.matrix_size)
        return scaling._replace(matrix_size=size, offset_size=positive_or(largest(self.q), size))

    def _own_error(self, x: Array, y: Array) -> Array:
        """The natural residual in r and u, with the true friction cone."""
        if self.smoothing is not None:
            return super()._own_error(x, y)
        x, y = self._own_units(x, y)
        r = self.stretch * x
        error = r - self._project(self.blocks, r - safe_divide(y, self.stretch))
        return relative_error(error, r, self.q / self.scaling.offset_size)

    def _project(self, blocks: Blocks, z: Array, coulomb: bool = False) -> Array:
        """Project on the friction cones, or for Alart and Curnier's map, first on the normal."""
        head, slip, mu = blocks.heads(z), jnp.sqrt(blocks.tail_dot(z, z)), self.mu
        normal = jnp.maximum(head, 0 if coulomb else jnp.maximum(head + mu * slip, 0) / (1 + mu**2))
        shrink = jnp.minimum(mu * normal / jnp.maximum(slip, jnp.finfo(z.dtype).tiny), 1)
        return blocks.join(normal, (shrink, z))

    def fixed_point(self) -> FixedPoint:
        project = partial(self._project, coulomb=not self.affine)
        return FixedPoint(self.W, self.q, project, self.stretch)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        r, u = super().start(init)
        return safe_divide(r, self.stretch), None if u is None else self._law(u)

    def _law(self, u: Array) -> Array:
        """F for the velocity u."""
        return self.stretch * u

    def outputs(self, x: Array, y: Array) -> dict[str, Array]:
        return {"x": self.stretch * x, "y": self._velocity(x)}

    def settle(self, x: Array) -> Array:
        """Without friction x_T is arbitrary. Its limit as μ → 0 gives the derivative in μ."""
        if self.smoothing is not None:
            return x
        u, normal = self._velocity(x), self.blocks.heads(x)
        u = u / positive_or(largest(u), 1)
        # Just outside the cone, so that rounding cannot make the contact look stuck.
        reach = jnp.where(normal > 0, normal * (1 + 4 * epsilon(x) ** 0.5), 0)
        weight = -safe_divide(reach, jnp.sqrt(self.blocks.tail_dot(u, u)))
        sliding = self.blocks.join(normal, (weight, u))
        return jnp.where(self.stretch == 0, sliding, x)

    def certificate(self, ray: Array) -> Array | None:
        return self.stretch * ray


class CoulombForm(ConvexContactForm):
    """The same, with ‖F_T‖ = μ‖u_T‖ added to each normal entry of F."""

    affine = False
    family: ClassVar[Family] = "coulomb"

    def _law(self, u: Array) -> Array:
        slip = self._slip(u, 0)
        slip = jnp.where(_sticks(slip), lax.stop_gradient(slip), slip)
        return self.blocks.join(self.blocks.heads(u) + self.mu * slip, (self.mu, u))

    def _slip(self, y: Array, width: Scalar) -> Array:
        return safe_sqrt(self.blocks.tail_dot(y, y) + width**2)

    def soften(self, y: Array, width: Scalar) -> Array:
        normals = self.blocks.heads(y) + self._slip(y, width) - self._slip(y, 0)
        return self.blocks.join(normals, (jnp.ones_like(normals), y))

    def jacobian(self, x: Array, y: Array, width: Scalar = 0.0) -> System:
        slip = self._slip(y, width)
        inverse = jnp.where(
            (width == 0) & _sticks(safe_divide(slip, self.mu)), 0, safe_divide(1.0, slip)
        )
        direction = self.blocks.join(jnp.zeros_like(slip), (inverse, y))
        linear = self.scaled_matrix()
        if isinstance(linear, Sparse):
            tangential = linear.scaled(direction, jnp.ones_like(x))
            folded = replace(tangential, rows=linear.rows - linear.rows % 3)
            both = Sparse.assemble((len(x), len(x)), (linear, 0, 0), (folded, 0, 0))
            return System(both, self.route)
        ones, rows = jnp.ones((len(slip), 1), x.dtype), linear.data
        normals = self.blocks.heads(rows) + self.blocks.tail_dot(direction[:, None], rows)
        return System(Dense(self.blocks.join(normals, (ones, rows))), self.route)

    def certificate(self, ray: Array) -> Array | None:
        return None


def _sticks(slip: Array) -> Array:
    """Whether a slip is so small that its direction is noise, which derivatives must not follow."""
    return slip <= epsilon(slip) ** 0.5
