"""Frictional contact, condensed or with its mass matrix."""

import operator
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax._contact import defaults
from socjax._contact.choice import contact_solver, keeps_sparse
from socjax._contact.form import Bodies, ConvexContactForm, CoulombForm
from socjax._contact.impulses import Contacts
from socjax._contact.law import Law, Rows
from socjax._contact.layout import Layout
from socjax._contact.linear_solvers import Factored, InVelocities
from socjax._core import inputs
from socjax._core.form import Form
from socjax._core.problem import Problem
from socjax._core.stages import Method
from socjax._jax.opaque import opaque_call
from socjax._jax.pytrees import STATIC, register
from socjax._linalg import choice, dense
from socjax._linalg.convexity import is_definite, is_triangle
from socjax._linalg.krylov import rough_solve
from socjax._linalg.operators import Dense, Matrix, Patterned, Triplets, assemble, symmetric_part
from socjax._linalg.pattern import Pattern
from socjax._numerics import all_finite, matmul
from socjax._types import Flag, MatrixLike, Numbers

_COEFFICIENTS = "mu", "torsional", "rolling"
_RANKS = dict.fromkeys((*_COEFFICIENTS, "compliance"), 1)
_FOR_A_BATCH = "; for one in each problem of a batch, use shape (batch, 1)"


class _Contact(Problem):
    """What both classes say of their rows."""

    mu: Numbers
    law: str
    dimension: int
    torsional: Numbers
    rolling: Numbers
    bilateral: int
    limits: int
    compliance: Numbers

    def _rows(self, name: str, size: int) -> Rows:
        """The rows of the vector `name`, which has this size."""
        if self.law not in ("coulomb", "convex"):
            raise ValueError(f"law must be 'coulomb' or 'convex'; got {self.law!r}")
        if self.dimension not in (2, 3):
            raise ValueError(f"dimension must be 2 or 3; got {self.dimension!r}")
        if self.dimension == 2 and self.torsional is not None:
            raise ValueError("torsional friction needs dimension=3")
        counts = _count("bilateral", self.bilateral), _count("limits", self.limits)
        sizes = int(self.dimension) - 1, 1, int(self.dimension) - 1
        groups = [n for n, key in zip(sizes, _COEFFICIENTS, strict=True) if key in self._given()]
        contacts, spare = divmod(size - sum(counts), 1 + sum(groups))
        if contacts < 0 or spare:
            before = f"{counts[0]} bilateral rows, {counts[1]} limits and " if any(counts) else ""
            raise ValueError(
                f"{name} must have {before}{1 + sum(groups)} entries for each contact; got {size}"
            )
        return Rows(*counts, contacts, tuple(groups), self.law == "coulomb")

    def _given(self) -> list[str]:
        return [key for key in _COEFFICIENTS if key == "mu" or getattr(self, key) is not None]

    def _checked_rows(self, rows: Rows, dtype: np.dtype) -> dict[str, Array]:
        def each(name: str, count: int, what: str) -> Array:
            why = f"one value for each {what} or one for all{_FOR_A_BATCH}"
            shapes = dict.fromkeys([(count,), (1,), ()])
            return jnp.broadcast_to(
                inputs.array(name, getattr(self, name), dtype, *shapes, why=why), count
            )

        checked = {name: each(name, rows.contacts, "contact") for name in self._given()}
        if self.compliance is not None:
            checked["compliance"] = each("compliance", rows.size, "row")
        return checked

    def _contact_form(
        self,
        rows: Rows,
        W: Matrix,
        q: Array,
        linear_solver: str,
        *,
        valid: Flag = True,
        bodies: Bodies | None = None,
        sizes: Array | None = None,
        factored: Factored | None = None,
    ) -> Form:
        friction, layout = [getattr(self, key) for key in self._given()], Layout.of(rows)
        for value in (*friction, *([] if self.compliance is None else [self.compliance])):
            valid &= ((value >= 0) & (value < jnp.inf)).all()
        primal, offsets = None if sizes is None else rows.size - len(self.w), _switched(rows, q)  # type: ignore[attr-defined]
        steps = contact_solver(linear_solver, rows, W, primal)
        if factored:
            steps = InVelocities(rows, len(factored.M))
        matrix = layout.matrix(Triplets.of(W) if isinstance(W, Patterned) else W)
        return (CoulombForm if rows.coulomb else ConvexContactForm)(
            cones=layout.cones,
            dtype=q.dtype,
            linear_solver=choice.for_system(
                linear_solver, layout.cones.size, matrix, primal=primal
            ),
            M=matrix,
            q=layout.offset(offsets),
            mu=layout.friction(friction),
            given=Contacts(Law(rows, friction), factored or steps.stored(W), offsets, sizes),
            offsets=q,
            bodies=bodies,
            valid=jnp.asarray(valid),
            contact_solver=steps,
            matrix_free=linear_solver == "matrix_free",
        )

    def _default(self, form: Form, warm: bool, smoothed: bool) -> Method:
        assert isinstance(form, ConvexContactForm)
        return defaults.method(form, warm, smoothed)


@register
@dataclass(frozen=True, eq=False)
class FrictionalContact(_Contact):
    """Find impulses r and velocities u = Wr + q that obey a friction law.

    The rows are `bilateral` equalities (u = 0), then `limits` (0 ≤ r ⟂ u ≥ 0), then the contacts.
    A contact is its normal, `dimension` − 1 tangents, one torsional entry if `torsional` is given,
    and `dimension` − 1 rolling entries if `rolling` is given. Each of those groups has norm at most
    its coefficient times r_N, and opposes its velocity. A coefficient is one number or one for each
    contact, and may be 0.

    The law "coulomb" has 0 ≤ r_N ⟂ u_N ≥ 0. The law "convex" takes μ‖u_T‖ off that u_N, for each
    group, so that sliding contacts drift apart. `compliance`, one number or one for each row, adds
    compliance·r to u. An offset of +∞ switches a limit or a contact off.

    q has m entries, and W (m × m) is dense or sparse. The solution has r as `x` and u as `y`.

    ```python
    # A unit mass is pressed on the floor by 1 and pushed along it by 2.
    sliding = sj.FrictionalContact(np.eye(3), [-1.0, 2, 0], mu=0.5)
    assert np.allclose(sj.solve(sliding).x, [1, -0.5, 0], atol=1e-5)
    ```
    """

    W: MatrixLike
    q: Numbers
    mu: Numbers
    law: Literal["coulomb", "convex"] = field(default="coulomb", metadata=STATIC)
    _: KW_ONLY
    dimension: int = field(default=3, metadata=STATIC)
    torsional: Numbers = None
    rolling: Numbers = None
    bilateral: int = field(default=0, metadata=STATIC)
    limits: int = field(default=0, metadata=STATIC)
    compliance: Numbers = None

    _ranks: ClassVar = {"W": 2, "q": 1, **_RANKS}

    def _prepared(self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str) -> Self:
        return replace(self, W=inputs.frozen(self.W))

    def _checked(self, dtype: np.dtype) -> Self:
        q = inputs.array("q", self.q, dtype, (-1,))
        rows, n = self._rows("q", len(q)), len(q)
        W = inputs.matrix("W", self.W, dtype, (n, n), f"since q has {n} entries")
        return replace(self, W=W, q=q, **self._checked_rows(rows, dtype))  # type: ignore[arg-type]

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        W = _softened(inputs.patterned(self.W), self.compliance)
        return self._contact_form(self._rows("q", len(self.q)), W, self.q, linear_solver)


@register
@dataclass(frozen=True, eq=False)
class MultibodyContact(_Contact):
    """Find velocities v and impulses r with M·v = f + Jᵀr, where r and u = J·v + w obey a
    friction law.

    f has n entries and w has m. M (n × n) and J (m × n) are dense or sparse. M is positive
    definite, and given in full. The rows of J and w, and the other arguments, are as in
    `FrictionalContact`. The solution has `v`, r as `x` and u as `y`.
    """

    M: MatrixLike
    J: MatrixLike
    f: Numbers
    w: Numbers
    mu: Numbers
    law: Literal["coulomb", "convex"] = field(default="coulomb", metadata=STATIC)
    _: KW_ONLY
    dimension: int = field(default=3, metadata=STATIC)
    torsional: Numbers = None
    rolling: Numbers = None
    bilateral: int = field(default=0, metadata=STATIC)
    limits: int = field(default=0, metadata=STATIC)
    compliance: Numbers = None

    _ranks: ClassVar = {"M": 2, "J": 2, "f": 1, "w": 1, **_RANKS}

    def _prepared(self, example: Callable[[], Self], dtype: np.dtype, linear_solver: str) -> Self:
        inputs.warn_of_triangle("M", M := inputs.frozen(self.M))
        return replace(self, M=M, J=inputs.frozen(self.J))

    def _checked(self, dtype: np.dtype) -> Self:
        f, w = (inputs.array(name, getattr(self, name), dtype, (-1,)) for name in "fw")
        rows, n, m = self._rows("w", len(w)), len(f), len(w)
        M = inputs.matrix("M", self.M, dtype, (n, n), f"since f has {n} entries")
        J = inputs.matrix("J", self.J, dtype, (m, n), f"since w has {m} entries and f has {n}")
        return replace(self, M=M, J=J, f=f, w=w, **self._checked_rows(rows, dtype))  # type: ignore[arg-type]

    def _form(self, dtype: np.dtype, linear_solver: str) -> Form:
        M = inputs.patterned(self.M)
        J = inputs.patterned(self.J)
        rows = self._rows("w", len(self.w))
        sparse = not (isinstance(M, Dense) and isinstance(J, Dense))
        if keeps_sparse(linear_solver, sparse, len(self.f), rows.size):
            return self._with_velocities(rows, M, J, linear_solver)
        return self._condensed(rows, M.to_dense(), J.to_dense(), linear_solver)

    def _condensed(self, rows: Rows, M: Array, J: Array, linear_solver: str) -> Form:
        inverse, definite = dense.definite_inverse(M.T)
        moved, free = matmul(J, inverse), matmul(self.f, inverse)
        return self._contact_form(
            rows,
            _softened(Dense(matmul(J, moved.T)), self.compliance),
            matmul(J, free) + self.w,
            linear_solver,
            valid=definite & all_finite(free) & ~jnp.asarray(is_triangle(Dense(M))),
            bodies=Bodies(free, moved),
            factored=Factored(M, J, moved, self.compliance) if len(M) < rows.size else None,
        )

    def _with_velocities(self, rows: Rows, M: Matrix, J: Matrix, linear_solver: str) -> Form:
        """The velocities join the impulses, with the equations of motion as bilateral rows."""
        n, (mass, rates, push) = len(self.f), lax.stop_gradient((M, J, self.f))
        diagonal = mass.diagonal()
        sizes = rates.map(jnp.square) @ (1 / diagonal)
        parts = [(M, 0, 0), (J.T.map(jnp.negative), 0, n), (J, n, 0)]
        if self.compliance is not None:
            parts.append((_diagonal(self.compliance), n, n))
            sizes += lax.stop_gradient(self.compliance)
        # The unknown is the change from a guess at the free velocity, so q has the contacts' load.
        free = opaque_call(lambda M, *data: rough_solve(M.__matmul__, *data), mass, diagonal, push)
        unit = mass.scaled(*[lax.rsqrt(diagonal)] * 2)
        checker = choice.for_system("auto" if isinstance(M, Dense) else linear_solver, n, mass)
        return self._contact_form(
            replace(rows, bilateral=n + rows.bilateral),
            assemble((n + rows.size,) * 2, *parts),
            jnp.concatenate([M @ free - self.f, J @ free + self.w]),
            linear_solver,
            valid=(diagonal > 0).all()
            & ~jnp.asarray(is_triangle(mass))
            & opaque_call(lambda M: is_definite(symmetric_part(M), checker), unit),
            bodies=Bodies(free, None),
            sizes=jnp.concatenate([diagonal, sizes]),
        )


def _count(name: str, value: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a number of rows; got {value!r}") from None
    if count < 0:
        raise ValueError(f"{name} must not be negative; got {count}")
    return count


def _diagonal(values: Array) -> Patterned:
    index = np.arange(len(values))
    return Patterned(values, Pattern(index, index, values.shape * 2))


def _softened(W: Matrix, compliance: Array | None) -> Matrix:
    if compliance is None:
        return W
    if isinstance(W, Dense):
        return Dense(W.data + jnp.diag(compliance))
    return assemble(W.shape, (W, 0, 0), (_diagonal(compliance), 0, 0))


def _switched(rows: Rows, q: Array) -> Array:
    """q with the largest float for +∞ in limits and normals, and 0 in such a contact's rest."""
    scalars, normal, groups = rows.cut(q)
    off = (scalars == jnp.inf) & ~rows.is_bilateral, normal == jnp.inf
    idle = jnp.where(rows.unilateral, jnp.finfo(q.dtype).max, 0).astype(q.dtype)
    return jnp.where(rows.spread(*off, [off[1]] * len(groups)), idle, q)
