"""Newton systems of a function whose Jacobian has a known pattern."""

from dataclasses import dataclass
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.product import Product
from socjax._control import branch
from socjax._jax.chunks import Chunking
from socjax._linalg import callbacks
from socjax._linalg.colouring import Colouring, Sparsity
from socjax._linalg.direct import Direct
from socjax._linalg.operators import Implicit, Operator, Patterned, Triplets
from socjax._linalg.pattern import Pattern
from socjax._linalg.solver import Solve
from socjax._linalg.sparse import border_ranks, bordered, bordered_positions
from socjax._linalg.system import Newton, NewtonSolver
from socjax._numerics import irregular_weights, largest
from socjax._types import Scalar

_PASSES = 4  # of refinement, before the host factors with pivoting
_ROUGHEST = 1e-4


@dataclass(frozen=True, eq=False)
class Coloured(NewtonSolver):
    """It finds J from a few products, and factors J + H. `general` takes weights with no H."""

    colouring: Colouring
    direct: Direct
    certain: bool  # whether the pattern is known to hold all of J
    general: NewtonSolver

    @staticmethod
    @lru_cache(maxsize=32)
    def of(sparsity: Sparsity, cones: Product, general: NewtonSolver) -> "Coloured":
        pattern, (rows, cols) = _after_shears(sparsity.pattern, cones), bordered_positions(cones)
        filled = pattern.rows[pattern.rows == pattern.cols]
        direct = Direct(
            np.r_[pattern.rows, rows],
            np.r_[pattern.cols, cols],
            np.r_[np.ones(cones.size), border_ranks(cones)],
            np.setdiff1d(np.arange(cones.size), filled).tolist(),
            symmetric=False,
        )
        return Coloured(Colouring(pattern, sparsity.reversible), direct, sparsity.certain, general)

    @property
    def entries(self) -> int:
        return self.direct.entries + 4 * self.colouring.products * self.direct.size

    @property
    def chunking(self) -> Chunking:
        return self.direct.chunking

    def explicit(self, matrix: Operator) -> Patterned:
        assert isinstance(matrix, Implicit)
        return self.colouring.matrix(matrix.product, matrix.like)

    def factor(self, system: Newton, exact: bool = False) -> Solve:
        if system.weights.H is None:
            return self.general.factor(system, exact)
        H, J = system.weights.H.limited(), self.explicit(system.jacobian)
        values = jnp.concatenate([J.data, bordered(H.map(lambda h: h + system.shift))])
        if exact and not self.certain:
            values = jnp.where(_is_all_of(J, system.jacobian), values, jnp.nan)
        inner, unweighted = self._solver(values, system.accuracy), H.map(lambda h: 1 + h)

        def solve(rhs: Array, transpose: bool = False) -> Array:
            missing = self.direct.size - len(rhs)
            padded = jnp.pad(rhs if transpose else unweighted(rhs), (0, missing))
            solution = inner(padded, transpose)[: len(rhs)]
            return unweighted(solution) if transpose else solution

        return solve

    def _solver(self, values: Array, accuracy: Scalar) -> Solve:
        """Static pivots with refinement, as in SuperLU_DIST; and the host's where those fail."""
        direct, whole = self.direct, Patterned(values, self.direct.pattern)
        if direct.elimination is None:
            return lambda rhs, transpose=False: direct.solve(values, rhs, transpose)
        diagonal, least = jnp.abs(whole.diagonal()), tolerances.unpivoted_shift(values)
        start = len(self.colouring.pattern)
        raised = jnp.where(diagonal < least, 2 * least, 0 * diagonal)
        after = len(values) - start - len(raised)
        factors = direct.factor(values + jnp.pad(raised, (start, after)))

        def solve(rhs: Array, transpose: bool = False) -> Array:
            matrix, unit = (whole.T, 1) if transpose else (whole, jnp.maximum(diagonal, 1))
            allowed = jnp.minimum(accuracy, _ROUGHEST) * unit * largest(rhs / unit)

            def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                count, x, remainder, _ = carry
                x += direct.solve(factors, remainder, transpose)
                remainder, terms = rhs - matrix @ x, matrix.map(jnp.abs) @ jnp.abs(x)
                good = jnp.abs(remainder) <= allowed + tolerances.rounding(x) * terms
                return count + 1, x, remainder, good.all() & jnp.isfinite(terms.sum())

            first: tuple[Array, ...] = jnp.int32(0), jnp.zeros_like(rhs), rhs, jnp.bool_(False)
            _, x, _, good = lax.while_loop(lambda c: (c[0] < _PASSES) & ~c[3], improve, first)
            return branch(
                good, lambda: x, lambda: callbacks.solve(Triplets.of(whole), rhs, None, transpose)
            )

        return solve


def _is_all_of(matrix: Patterned, true: Operator) -> Array:
    """Whether the two agree on a vector that no structure cancels."""
    probe = irregular_weights(jnp.zeros(matrix.shape[1], matrix.data.dtype))
    allowed = tolerances.noise(probe) * (matrix.map(jnp.abs) @ probe)
    return (jnp.abs(matrix @ probe - true @ probe) <= allowed).all()


def _after_shears(pattern: Pattern, cones: Product) -> Pattern:
    """Balancing an exponential cone mixes its first two rows, and its first two columns."""
    if not len(first := cones.sheared):
        return pattern
    mixing = sp.coo_array((np.ones(len(first)), (first, first + 1)), pattern.shape)
    mixing = mixing + mixing.T + sp.eye_array(cones.size)
    given = sp.coo_array((np.ones(len(pattern)), (pattern.rows, pattern.cols)), pattern.shape)
    return Pattern.of_nonzeros(mixing @ given @ mixing)
