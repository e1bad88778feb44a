"""Cone programs, solved through their optimality conditions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._cones import spectral
from socjax._cones.cones import Cones
from socjax._linalg.convexity import is_semidefinite
from socjax._linalg.operators import Dense, Matrix, Sparse
from socjax._numerics import Scalar, dot, largest, norm, positive_or
from socjax._problems import inputs
from socjax._problems.affine import AffineForm
from socjax._problems.form import Family, Form, Problem, Scaling, Start
from socjax._problems.nonlinear import FunctionForm
from socjax._pytrees import register
from socjax._status import Status

# The field's files and solvers take a bound this large for none.
_INFINITE = 1e20


@register
@dataclass(frozen=True, eq=False)
class ConeProgram(Problem):
    """Minimise ½xᵀPx + cᵀx subject to Ax + s = b, s ∈ K.

    P is positive semidefinite, given in full and not as one triangle, or None. P and A are dense
    or sparse. A `nonneg` row with b ≥ 1e20 or infinite is no constraint. The solution has `x`,
    `s`, `objective` and the dual `y` ∈ K*, with Px + c + Aᵀy = 0.

    `constant` is added to the objective. With `maximize`, P is negative semidefinite and
    Px + c = Aᵀy. A `certificate` is the concatenation (d, z). If INFEASIBLE, z ∈ K* has Aᵀz = 0 and
    b·z < 0. If UNBOUNDED, d has Pd = 0 and −Ad ∈ K, and improves the objective.
    """

    P: Any
    c: Any
    A: Any
    b: Any
    cones: Cones = field(metadata={"static": True})
    constant: Any = 0.0
    maximize: bool = field(default=False, metadata={"static": True})

    _ranks: ClassVar = {"P": 2, "c": 1, "A": 2, "b": 1, "constant": 0}

    def _checked(self, dtype: np.dtype) -> Self:
        m = inputs.cones(self.cones, program=True).size
        c = inputs.array("c", self.c, dtype, (-1,))
        n = len(c)
        of_c, of_cones = f"since c has {n} entries", f"{self.cones} has size {m}"
        P = None if self.P is None else inputs.matrix("P", self.P, dtype, (n, n), of_c)
        A = inputs.matrix("A", self.A, dtype, (m, n), f"{of_c} and {of_cones}")
        b = inputs.array("b", self.b, dtype, (m,), why=f"since {of_cones}")
        constant = inputs.array("constant", self.constant, dtype, ())
        return replace(self, P=P, c=c, A=A, b=b, constant=constant)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        return ProgramForm(self, linear_solver)


@register
@dataclass(frozen=True, eq=False)
class NonlinearConeProgram(Problem):
    """Minimise objective(x, args) subject to s = constraint(x, args) ∈ K, for x of length `size`.

    The solution has `x`, `s`, `objective` and the dual `y` ∈ K*, with ∇objective = ∇constraintᵀy.
    Those conditions give a minimum if the program is convex; otherwise only a stationary point.
    """

    objective: Callable[..., Any]
    constraint: Callable[..., Any]
    cones: Cones = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    args: Any = None

    _functions: ClassVar = ("objective", "constraint")

    def _checked(self, dtype: np.dtype) -> Self:
        m = inputs.cones(self.cones, program=True).size
        if not isinstance(self.size, int | np.integer) or self.size < 1:
            raise ValueError(f"size must be the number of variables, at least 1; got {self.size!r}")
        objective, constraint = (
            inputs.function(name, getattr(self, name), self.args, dtype, (self.size,), shape)
            for name, shape in (("objective", ()), ("constraint", (m,)))
        )
        return replace(self, objective=objective, constraint=constraint, args=None)

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        return NonlinearProgramForm(self, dtype, linear_solver)


def _with_variables(cones: Cones, n: int) -> Cones:
    """The cone of (x, y): the multipliers of equalities are free as well."""
    return Cones(free=n + cones.zero, nonneg=cones.nonneg, soc=cones.soc)


class ProgramForm(AffineForm):
    """The unknowns are (x, y), and F = (Px + c + Aᵀy, b − Ax)."""

    family: ClassVar[Family] = "program"

    def __init__(self, program: ConeProgram, choice: str):
        self.sense = -1 if program.maximize else 1
        cones, c, n = program.cones, self.sense * program.c, len(program.c)
        row = jnp.arange(cones.size) - cones.zero
        self.absent = (row >= 0) & (row < cones.nonneg) & (program.b >= _INFINITE)
        # An absent row becomes 0·x ≤ a positive number of the size of the others.
        others = lax.stop_gradient(largest(jnp.where(self.absent, 0, program.b)))
        b = jnp.where(self.absent, positive_or(others, 1), program.b)
        self.program, self.c, self.b, self.A = program, c, b, inputs.operator(program.A)
        A = self.A.scaled(jnp.where(self.absent, 0, jnp.ones_like(b)), jnp.ones_like(c))
        self.P = None if program.P is None else _symmetric(inputs.operator(program.P), self.sense)
        valid = jnp.isfinite(program.constant)
        offset = jnp.concatenate([c, b])
        super().__init__(_kkt(self.P, A), offset, _with_variables(cones, n), valid, choice)
        self.primal = self.n = n

    def admissible(self, y: Array) -> Array:
        # A stationary point of a program that is not convex need not be its minimum.
        convex = self.P is None or is_semidefinite(self.P, self.route)
        return super().admissible(y) & convex

    def _curvature(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.P is None else self.P @ x

    def equilibrate(self, x: Array, smoothing: Array | None) -> Scaling:
        scaling = super().equilibrate(x, smoothing)
        # Multiplying the objective by a number scales y and leaves x. Use that freedom to give
        # the objective's gradient the size of b.
        scaled, n = self.using(scaling, None), self.n
        offset = scaled.scaled_offset()
        b = largest(offset[n:])
        c = largest(offset[:n])
        if self.P is not None:
            c = jnp.maximum(c, b * self.P.scaled(scaling.row[:n], scaling.col[:n]).row_max().mean())
        b, c = positive_or(b, 1), positive_or(c, 1)
        is_primal = jnp.arange(len(x)) < n
        col, row = jnp.where(is_primal, b, c), jnp.where(is_primal, c, b)
        return scaling._replace(col=scaling.col * col, row=scaling.row / row)

    def _own_error(self, x: Array, y: Array) -> Array:
        """The largest of the relative primal, dual and gap errors."""
        if self.smoothing is not None:
            return super()._own_error(x, y)
        unknowns, y, n = self.scaling.col * x, y / self.scaling.row, self.n
        x, dual, slack = unknowns[:n], unknowns[n:], y[n:]
        b = jnp.where(self.absent, 0, self.b)
        violation = spectral.project(self.blocks, -y)
        curvature = self._curvature(x)
        outside = (unknowns - spectral.project(self.blocks, unknowns))[n:]
        errors: list[tuple[Array, Array, Scalar]] = [
            (norm(violation[n:]), norm(b), norm(self.b - slack)),
            (norm(violation[:n]), norm(self.c), norm(curvature)),
            (norm(outside), norm(dual), 0),
            (jnp.abs(dot(unknowns, y)), jnp.abs(dot(self.c, x)), jnp.abs(dot(b, dual))),
        ]
        return jnp.stack([error / (1 + jnp.maximum(a, b)) for error, a, b in errors]).max()

    def start(self, init: Start) -> tuple[Array, Array | None]:
        x = self.vector("x", init.x, self.n, jnp.zeros_like(self.c))
        y = self.vector("y", init.y, len(self.b), jnp.zeros_like(self.b))
        return jnp.concatenate([x, y]), None

    def outputs(self, x: Array, y: Array) -> dict[str, Array]:
        x, dual = x[: self.n], x[self.n :]
        value = dot(x, self._curvature(x) / 2 + self.c)
        return {
            "x": x,
            "y": jnp.where(self.absent, 0, dual),
            "s": self.program.b - self.A @ x,
            "objective": self.sense * value + self.program.constant,
        }

    def certify(self, rays: Array) -> tuple[Array, Array]:
        """The dual part of a ray may prove infeasibility, and the primal part unboundedness."""
        is_primal = jnp.arange(self.cones.size) < self.n
        parts = jnp.concatenate([jnp.where(is_primal, 0, rays), jnp.where(is_primal, rays, 0)])
        status, ray = super().certify(parts)
        unbounded = (status == Status.INFEASIBLE) & (ray[: self.n] != 0).any()
        return jnp.where(unbounded, Status.UNBOUNDED.value, status), ray


def _symmetric(P: Matrix, sign: int) -> Matrix:
    """sign·(P + Pᵀ)/2."""
    if isinstance(P, Dense):
        return Dense(sign / 2 * (P.data + P.data.T))
    half = replace(P, data=sign / 2 * P.data)
    return Sparse.assemble(P.shape, (half, 0, 0), (half.T, 0, 0))


def _kkt(P: Matrix | None, A: Matrix) -> Matrix:
    m, n = A.shape
    if isinstance(A, Dense) and not isinstance(P, Sparse):
        corner = jnp.zeros((n, n), A.data.dtype) if P is None else P.data
        return Dense(jnp.block([[corner, A.data.T], [-A.data, jnp.zeros((m, m), A.data.dtype)]]))
    A = Sparse.of(A)
    parts = [(A.T, 0, n), (replace(A, data=-A.data), n, 0)]
    return Sparse.assemble((n + m, n + m), *parts, *([] if P is None else [(Sparse.of(P), 0, 0)]))


class NonlinearProgramForm(FunctionForm):
    """The unknowns are (x, y), and F = (∇objective − ∇constraintᵀy, constraint)."""

    def __init__(self, program: NonlinearConeProgram, dtype: np.dtype, choice: str):
        self.program, self.n = program, program.size

        def conditions(unknowns: Array) -> Array:
            x, dual = unknowns[: self.n], unknowns[self.n :]
            slack, pull_back = jax.vjp(program.constraint, x)
            value, gradient = jax.value_and_grad(program.objective)(x)
            # A gradient can be finite where its function is not, as that of log is below 0.
            gradient = jnp.where(jnp.isfinite(value), gradient, jnp.nan)
            return jnp.concatenate([gradient - pull_back(dual)[0], slack])

        super().__init__(conditions, _with_variables(program.cones, self.n), dtype, choice)

    def start(self, init: Start) -> tuple[Array, Array | None]:
        default = super().start(Start())[0]
        x = self.vector("x", init.x, self.n, default[: self.n])
        y = self.vector("y", init.y, self.program.cones.size, default[self.n :])
        return jnp.concatenate([x, y]), None

    def outputs(self, x: Array, y: Array) -> dict[str, Array]:
        x, dual = x[: self.n], x[self.n :]
        return {"x": x, "y": dual, "s": y[self.n :], "objective": self.program.objective(x)}
