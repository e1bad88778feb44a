"""Programs that XLA cannot factor, one at a time: on the host, or by products alone."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.product import Product
from socjax._jax.chunks import SERIAL, Chunking
from socjax._linalg import callbacks, krylov
from socjax._linalg.operators import Matrix, Triplets
from socjax._linalg.solver import Solve
from socjax._linalg.sparse import border
from socjax._numerics import largest
from socjax._programs.kkt import KKTSolver, KKTSystem


@dataclass(frozen=True)
class _OneAtATime(KKTSolver):
    cones: Product
    variables: int

    @property
    def entries(self) -> int:
        return 100 * (self.variables + self.cones.size)

    @property
    def chunking(self) -> Chunking:
        return SERIAL


@dataclass(frozen=True)
class HostLDL(_OneAtATime):
    """The matrix of `SparseLDL`, for patterns that are traced or too large to plan.

    The host factors it at the first solve, and keeps the factors while the values stay the same.
    """

    def stored(self, matrix: Matrix) -> Matrix:
        return Triplets.of(matrix)

    def factor(self, system: KKTSystem, exact: bool = False) -> Solve:
        (P, A), cost_scale, primal, H = system
        n, (rows, cols, signs) = self.variables, border(self.cones, self.variables)
        shape, everything = (len(signs),) * 2, np.arange(len(signs))
        diagonal, vectors, blocks = H.low_rank()
        corner = jnp.asarray(signs[n + len(diagonal) :], diagonal.dtype)
        diagonal = jnp.concatenate([jnp.full(n, primal, diagonal.dtype), -diagonal, corner])
        values = jnp.concatenate([diagonal, *vectors, *(-block for block in blocks)])
        first, second = (jnp.asarray(np.r_[everything, a], jnp.int32) for a in (rows, cols))
        parts = [(Triplets(values, first, second, shape), 0, 0), (Triplets.of(A).T, 0, n)]
        if P is not None:
            parts.append((Triplets.of(P).map(lambda values: cost_scale * values), 0, 0))
        matrix = Triplets.assemble(shape, *parts)

        def solve(rhs: Array, transpose: bool = False) -> Array:
            padded = jnp.pad(rhs, (0, len(signs) - len(rhs)))
            return callbacks.solve_quasidefinite(matrix, padded)[: len(rhs)]

        return solve


@dataclass(frozen=True)
class MatrixFree(_OneAtATime):
    def factor(self, system: KKTSystem, exact: bool = False) -> Solve:
        def weighed(v: Array) -> Array:
            """With the constraints' rows negated the matrix is monotone, which GMRES prefers."""
            x, y = jnp.split(system.weigh(v), [self.variables])
            return jnp.concatenate([x, -y])

        def solve(rhs: Array, transpose: bool = False) -> Array:
            wanted, accuracy = weighed(rhs), tolerances.step_accuracy(rhs)
            found = krylov.iterate(lambda v: weighed(system.product(v)), wanted, accuracy)
            if not exact:
                return found
            good = largest(wanted - weighed(system.product(found))) <= largest(wanted) / 100
            return jnp.where(good, found, jnp.nan)

        return solve
