"""Systems known by their products: restarted GMRES, in pure JAX."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg, gmres

from socjax._jax.chunks import Chunking
from socjax._linalg.operators import Implicit, Matrix
from socjax._linalg.solver import Solve
from socjax._linalg.system import Newton, NewtonSolver
from socjax._numerics import all_finite, dot, epsilon, largest, norm, positive_or
from socjax._types import Flag, Linear, Scalar

# GMRES stores a vector for each step until it restarts.
_RESTART, _MOST_RESTARTS = 40, 50
_RETRIES, _SWEEPS = 2, 4  # of biconjugate gradients; a sweep is as many steps as unknowns
_MOST_PROBES, _ROUGH_STEPS = 500, 30  # of `curves_down` and of `rough_solve`

# The count, x, and the residuals and directions of the system and of its transpose.
_Recurrence = tuple[int, Array, tuple[Array, Array], tuple[Array, Array]]


def rough_solve(product: Callable[[Array], Array], diagonal: Array, rhs: Array) -> Array:
    """A guess at a definite system's solution, exact if it has few distinct eigenvalues."""
    found = cg(product, rhs, tol=epsilon(rhs), maxiter=_ROUGH_STEPS, M=lambda v: v / diagonal)[0]
    return lax.stop_gradient(jnp.where(all_finite(found), found, 0))


def iterate(product: Linear, rhs: Array, accuracy: Scalar) -> Array:
    # GMRES takes vectors shorter than machine precision for zero.
    size = positive_or(largest(rhs), 1)
    options = {"restart": _RESTART, "maxiter": _MOST_RESTARTS, "solve_method": "incremental"}
    return size * gmres(product, rhs / size, tol=accuracy, **options)[0]


def _biconjugate(product: Linear, rhs: Array, guess: Array, accuracy: Scalar) -> Array:
    """BiCG, which on a symmetric matrix is CG. JAX's BiCGStab breaks down on stiff ones."""
    transposed, goal = jax.linear_transpose(product, rhs), accuracy * norm(rhs)

    def step(carry: _Recurrence) -> _Recurrence:
        count, x, (r, shadow), (p, shadow_p) = carry
        image, overlap = product(p), dot(shadow, r)
        length = overlap / dot(shadow_p, image)
        r, shadow = r - length * image, shadow - length * transposed(shadow_p)[0]
        turn = dot(shadow, r) / overlap
        return count + 1, x + length * p, (r, shadow), (r + turn * p, shadow + turn * shadow_p)

    first = rhs - product(guess)
    pair = first, first
    most = _SWEEPS * len(rhs)
    start: _Recurrence = 0, guess, pair, pair
    return lax.while_loop(lambda c: (c[0] < most) & (norm(c[2][0]) > goal), step, start)[1]


@dataclass(frozen=True)
class GMRES(NewtonSolver):
    size: int

    @property
    def entries(self) -> int:
        return 100 * self.size

    @property
    def chunking(self) -> Chunking:
        return Chunking.of(self.entries, vectorised=False)

    def factor(self, system: Newton, exact: bool = False) -> Solve:
        precondition = _block_jacobi(system)

        def solve(rhs: Array, transpose: bool = False) -> Array:
            transposed = jax.linear_transpose(system, rhs) if transpose else None

            def product(w: Array) -> Array:
                # Preconditioning on the right keeps GMRES's residual the true one.
                return transposed(precondition(w))[0] if transposed else system(precondition(w))

            w = iterate(product, rhs, system.accuracy)
            return precondition(_insisted(product, rhs, w, system.accuracy) if exact else w)

        return solve


def _insisted(product: Linear, rhs: Array, w: Array, accuracy: Scalar) -> Array:
    """A solution that is accurate, starting from w; or NaN."""

    def trusted(w: Array) -> Array:
        return norm(product(w) - rhs) <= 100 * (accuracy * norm(rhs) + epsilon(w) * norm(w))

    def retry(carry: tuple[int, Array]) -> tuple[int, Array]:
        # Restarts forget the slow modes of a stiff system; a short recurrence does not.
        return carry[0] + 1, _biconjugate(product, rhs, carry[1], accuracy)

    _, w = lax.while_loop(lambda c: (c[0] < _RETRIES) & ~trusted(c[1]), retry, (0, w))
    return jnp.where(trusted(w), w, jnp.nan)


def is_definite(matrix: Matrix, shift: float) -> Array:
    like = matrix.diagonal()
    return (like >= -shift).all() & ~curves_down(lambda v: matrix @ v + shift * v, like, True)


def curves_down(product: Linear, like: Array, wanted: Flag) -> Array:
    """Whether conjugate gradients meet a direction of negative curvature, if that is `wanted`.

    They cannot converge before they do. Only on a large matrix may the steps run out first.
    """

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, r, p, square, _ = carry
        image = product(p)
        curvature = dot(p, image)
        r -= square / curvature * image
        new = dot(r, r)
        return count + 1, r, r + new / square * p, new, curvature

    def going(carry: tuple[Array, ...]) -> Array:
        return wanted & (carry[0] < _MOST_PROBES) & (carry[3] > epsilon(like)) & (carry[4] > 0)

    r = jnp.sin(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 2)
    start: tuple[Array, ...] = jnp.int32(0), r, r, dot(r, r), jnp.ones((), like.dtype)
    return lax.while_loop(going, step, start)[4] < 0


def _block_jacobi(system: Newton) -> Linear:
    """The system's inverse with J replaced by one number a cone.

    Where J's diagonal is unknown or 0, the number is 1, since problems are scaled to that size.
    The inverse is then the identity, because the weights sum to it.
    """
    H, jacobian = system.weights.H, system.jacobian
    if H is None or isinstance(jacobian, Implicit):
        return lambda v: v
    diagonal = positive_or(H.cones.peak(jnp.maximum(jacobian.diagonal(), 0)), 1) + system.shift
    return H.combined(lambda h, d: (1 + h) / (h + d), jnp.maximum(diagonal, 1e-2))
