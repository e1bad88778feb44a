"""The test problems and random generators of the papers that socjax implements.

A `seed` is anything that `numpy.random.default_rng` takes, a generator included.

- Hayashi (2002), On the coerciveness of merit functions for the second-order cone
  complementarity problem.
- Hayashi (2004), Studies on second-order cone complementarity problems.
- Chen and Pan, A descent method for a reformulation of the second-order cone complementarity
  problem.
- Pan and Chen, A linearly convergent derivative-free descent method for the second-order cone
  complementarity problem.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from socjax._complementarity.problems.affine import AffineSOCCP
from socjax._complementarity.problems.game import RobustGame
from socjax._complementarity.problems.nonlinear import SOCCP
from socjax._complementarity.problems.uncertainty import Uncertainty
from socjax._cones.cones import Cones
from socjax._numerics import standard_promotion
from socjax._types import PyTree

Seed = int | np.random.Generator

__all__ = [
    "block_semidefinite",
    "hayashi_game",
    "hayashi_problem",
    "linear_program",
    "rank_deficient",
    "sparse_definite",
    "sparse_semidefinite",
]


@standard_promotion
def _singular(x: Array, _: None) -> Array:
    return np.array([[21, -9, 18], [-9, 4, -7], [18, -7, 19]]) @ x + np.array([3, 7, 1])


@standard_promotion
def _cubic(x: Array, _: None) -> Array:
    return np.array([0.07, 0.04, 0.03]) * x**3 - np.array([4, 3.93, 5.72])


@standard_promotion
def _optimality(x: Array, _: None) -> Array:
    def objective(z: Array) -> Array:
        return jnp.exp(z[0] - z[2]) + 3 * (2 * z[0] - z[1]) ** 4 + jnp.hypot(1, 3 * z[1] + 5 * z[2])

    A, z, dual = np.array([[4, 6, 3], [-1, 7, -5]]), x[:3], x[3:]
    return jnp.concatenate([jax.grad(objective)(z) - dual @ A, A @ z + np.array([-1, 2])])


_PROBLEMS = {1: (_singular, (3,)), 2: (_cubic, (3,)), 3: (_optimality, (3, 2))}
_GAMES = {
    1: ([[-1, -9, 11], [10, -1, 4], [3, 10, 1]], [[-5, -4, -8], [-1, 0, 5], [3, 1, 4]]),
    2: ([[5, 7, 8], [2, 3, 0], [-1, -3, -2]], [[8, 2, -7], [5, 3, -3], [9, 1, -4]]),
}


def _numbered(table: dict[int, PyTree], number: int) -> PyTree:
    if number not in table:
        raise ValueError(f"number must be one of {tuple(table)}; got {number!r}")
    return table[number]


def hayashi_problem(number: int) -> SOCCP:
    """Problem 1, 2 or 3 of Hayashi (2002), each monotone but not strongly so.

    F is affine and singular in the first, cubic in the second, and in the third the optimality
    conditions of a convex program.
    """
    fn, soc = _numbered(_PROBLEMS, number)
    return SOCCP(fn, Cones(soc=soc))


def hayashi_game(number: int, uncertainty: Uncertainty | None = None) -> RobustGame:
    """The 3×3 game (A₁, B₁) or (A₂, B₂) of Hayashi (2004), section 5.4."""
    A, B = np.array(_numbered(_GAMES, number), float)
    return RobustGame(A, B, uncertainty)


def rank_deficient(seed: Seed, size: int, rank: int) -> AffineSOCCP:
    """Hayashi (2004), section 3.5.1: M = size·BBᵀ/‖BBᵀ‖ on one cone, strictly feasible."""
    rng = np.random.default_rng(seed)
    B = rng.uniform(-1, 1, (size, rank))
    M = size * B @ B.T / np.linalg.norm(B, 2) ** 2
    angle, tail = rng.uniform(0, np.pi / 2), rng.uniform(-1, 1, size - 1)
    low, high = np.sin(angle), np.cos(angle)
    inside = np.r_[high + low, (high - low) * tail / np.linalg.norm(tail)] / 2**0.5
    q = 10 ** rng.uniform(-1, 1) * size**0.5 * inside - M[:, 0]
    return AffineSOCCP(M, q, Cones(soc=(size,)))


def linear_program(seed: Seed, primal: tuple[int, ...], dual: tuple[int, ...]) -> AffineSOCCP:
    """Hayashi (2004), section 3.5.2: the optimality conditions of min c·z, z ∈ K₁, Az + b ∈ K₂.

    `primal` and `dual` are the cone sizes of K₁ and K₂. The thesis only says that b and c make
    the program solvable; here they make a random point strictly feasible.
    """
    rng, cones = np.random.default_rng(seed), Cones(soc=(*primal, *dual))
    n, m = sum(primal), sum(dual)
    A = rng.uniform(-1, 1, (m, n))
    M = np.block([[np.zeros((n, n)), -A.T], [A, np.zeros((m, m))]])
    x, y = (_with_heads(rng.uniform(-1, 1, n + m), cones, rng.uniform(0, 1)) for _ in range(2))
    return AffineSOCCP(M, y - M @ x, cones)


def sparse_semidefinite(seed: Seed, cones: Cones, density: float) -> AffineSOCCP:
    """Chen and Pan, section 4: a sparse M = NNᵀ of about this density; N and q are in [−1, 1].

    M is usually singular, so a problem may have no solution.
    """
    rng = np.random.default_rng(seed)
    return AffineSOCCP(_gram(rng, cones.size, density), rng.uniform(-1, 1, cones.size), cones)


def sparse_definite(seed: Seed, cones: Cones, density: float) -> AffineSOCCP:
    """Hayashi (2004), section 4.5: as `sparse_semidefinite`, plus a diagonal from [0.01, 1]."""
    rng = np.random.default_rng(seed)
    M = _gram(rng, cones.size, density) + sp.diags_array(rng.uniform(0.01, 1, cones.size))
    return AffineSOCCP(M, rng.uniform(-1, 1, cones.size), cones)


def block_semidefinite(seed: Seed, soc: tuple[int, ...], density: float = 0.01) -> AffineSOCCP:
    """Pan and Chen, section 6: M has a block NNᵀ for each cone, and q = −Mw for w on the boundary.

    N has this density. Its entries and those of w have mean −1 and variance 4.
    """
    rng, cones = np.random.default_rng(seed), Cones(soc=soc)
    factors = [rng.normal(-1, 2, (k, k)) * (rng.uniform(size=(k, k)) < density) for k in soc]
    M = sp.block_diag([sp.csr_array(N @ N.T) for N in factors], format="csr")
    return AffineSOCCP(M, -M @ _with_heads(rng.normal(-1, 2, cones.size), cones, 0), cones)


def _gram(rng: np.random.Generator, size: int, density: float) -> sp.csr_array:
    if not 0 < density < 1:
        raise ValueError(f"density must be above 0 and below 1; got {density!r}")
    # An entry of NNᵀ is 0 with probability (1 − p²)ⁿ if N has density p.
    p = (1 - (1 - density) ** (1 / size)) ** 0.5
    positions = np.divmod(rng.choice(size**2, round(p * size**2), replace=False), size)
    N = sp.csr_array((rng.uniform(-1, 1, len(positions[0])), positions), shape=(size, size))
    return N @ N.T


def _with_heads(x: np.ndarray, cones: Cones, margin: float) -> np.ndarray:
    """x with each cone's scalar part set this far inside the boundary."""
    starts = cones._blocks.starts
    x[starts] = 0
    x[starts] = np.sqrt(np.add.reduceat(x**2, starts)) + margin
    return x
