"""The KKT matrix [[P, Aᵀ], [A, 0]] of a program, and its Newton systems."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax._cones.product import BlockDiagonal, Product
from socjax._linalg.operators import Dense, Matrix, Triplets
from socjax._linalg.refine import Regularised
from socjax._linalg.solver import LinearSolver
from socjax._types import Scalar


class Products(NamedTuple):
    Px: Array
    Aty: Array
    Ax: Array


class KKT(NamedTuple):
    """P is symmetric, or None for 0."""

    P: Matrix | None
    A: Matrix

    def products(self, z: Array) -> Products:
        x, y = jnp.split(z, [self.A.shape[1]])
        return Products(
            jnp.zeros_like(x) if self.P is None else self.P @ x, self.A.T @ y, self.A @ x
        )

    def map(self, fn: Callable[[Matrix], Matrix]) -> "KKT":
        return KKT(None if self.P is None else fn(self.P), fn(self.A))

    def magnitudes(self) -> "KKT":
        return self.map(lambda matrix: matrix.map(jnp.abs))

    def scaled(self, row: Array, col: Array) -> "KKT":
        """With these factors of its rows and columns, which must keep it symmetric."""
        n = self.A.shape[1]
        P = None if self.P is None else self.P.scaled(row[:n], col[:n])
        return KKT(P, self.A.scaled(row[n:], col[:n])).map(lambda matrix: matrix.ready())


class Scaled(NamedTuple):
    """F(x, y) = (cost_scale·Px + primal·x + c + Aᵀy, b − Ax + dual·y), with `offset` = (c, b)."""

    kkt: KKT
    offset: Array
    cost_scale: Scalar = 1.0
    primal: Scalar = 0.0
    dual: Scalar = 0.0

    def linear(self, z: Array, products: Products) -> Array:
        """F less its offset."""
        (Px, Aty, Ax), n = products, len(products.Px)
        image = jnp.concatenate([self.cost_scale * Px + Aty, -Ax])
        if isinstance(self.dual, float):
            return image
        return image + jnp.where(jnp.arange(len(z)) < n, self.primal, self.dual) * z


class KKTSystem(NamedTuple):
    """The matrix [[cost_scale·P + primal·I, Aᵀ], [A, −H]]."""

    kkt: KKT
    cost_scale: Scalar
    primal: Scalar
    H: BlockDiagonal

    def product(self, v: Array) -> Array:
        (Px, Aty, Ax), (x, y) = self.kkt.products(v), jnp.split(v, [self.kkt.A.shape[1]])
        return jnp.concatenate([self.cost_scale * Px + self.primal * x + Aty, Ax - self.H(y)])

    def weigh(self, v: Array) -> Array:
        """Divide the rows of constraints by I + H, which is huge where they are slack."""
        x, y = jnp.split(v, [self.kkt.A.shape[1]])
        return jnp.concatenate([x, self.H.map(lambda h: 1 / (1 + h))(y)])

    def regularised(self, primal: Scalar, dual: Scalar) -> "KKTSystem":
        """`dual` is one number, or has one for each row."""
        H = (
            self.H.combined(jnp.add, jnp.asarray(dual))
            if jnp.ndim(dual)
            else self.H.map(lambda h: h + dual)
        )
        return self._replace(primal=self.primal + primal, H=H)


class KKTSolver(LinearSolver[KKTSystem]):
    """It takes symmetric quasi-definite systems, whose `primal` and H are positive."""

    cones: Product

    def regularised(
        self, system: KKTSystem, primal: Scalar, dual: Scalar, exact: bool = False
    ) -> Regularised:
        """The system, with the factors of its static regularisation by these amounts."""
        return Regularised(
            system.product, self.factor(system.regularised(primal, dual), exact), system.weigh
        )


def flattened(P: Matrix | None, A: Matrix) -> Matrix:
    """[[P, Aᵀ], [−A, 0]], for the methods that know nothing of programs."""
    m, n = A.shape
    if isinstance(A, Dense) and isinstance(P, Dense | None):
        corner = jnp.zeros((n, n), A.data.dtype) if P is None else P.data
        return Dense(jnp.block([[corner, A.data.T], [-A.data, jnp.zeros((m, m), A.data.dtype)]]))
    A = Triplets.of(A)
    parts = [(A.T, 0, n), (A.map(jnp.negative), n, 0)]
    return Triplets.assemble((n + m,) * 2, *parts, *([] if P is None else [(Triplets.of(P), 0, 0)]))
