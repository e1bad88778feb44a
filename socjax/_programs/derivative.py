"""The linear solve of a cone program's derivative, by the solver of its KKT systems."""

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.product import BlockDiagonal
from socjax._core.view import Linearisation
from socjax._linalg.operators import Matrix
from socjax._linalg.refine import determined_part
from socjax._numerics import epsilon, irregular_phases, positive_or
from socjax._programs.kkt import KKT, KKTSolver, KKTSystem
from socjax._types import Linear

# Curvature spreads along one row in a round. Its size matters only to within this factor.
_MOST_ROUNDS, _ALIKE = 50, 8


def linearisation(solver: KKTSolver, kkt: KKT, H: BlockDiagonal, smoothed: bool) -> Linearisation:
    """The natural residual has the Jacobian E + (I − E)·∇F, where E = H/(I + H) on y."""
    A, n, E = kkt.A, kkt.A.shape[1], H.map(lambda h: h / (1 + h))

    def inverse(rhs: Array, transpose: bool = False) -> Array:
        if transpose:
            dx, dy = jnp.split(_solve(solver, kkt, H, smoothed, rhs), [n])
            return jnp.concatenate([dx, E(rhs[n:] - dy - A @ dx) - dy])
        given = E(rhs[n:])
        rhs = jnp.concatenate([rhs[:n] - A.T @ given, -rhs[n:] - given])
        return _solve(solver, kkt, H, smoothed, rhs) + jnp.pad(given, (n, 0))

    return Linearisation(
        inverse, lambda rhs, transpose=False: KKTSystem(kkt, 1.0, 0.0, H).weigh(rhs)
    )


def _solve(solver: KKTSolver, kkt: KKT, H: BlockDiagonal, smoothed: bool, rhs: Array) -> Array:
    units, shift, cones = jnp.ones_like(rhs), tolerances.unpivoted_shift(rhs), H.cones
    curved = kkt.P is not None or cones.is_curved.any()
    for choose in [_local_units] * int(curved) + [_bound_units] * smoothed:
        magnitudes = kkt.magnitudes()
        col = choose(magnitudes, H)
        row = 1 / positive_or(cones.peak(_row_peaks(magnitudes.A, col)), 1)
        more = jnp.concatenate([col, row])
        units, kkt, H = units * more, kkt.scaled(more, more), H.combined(jnp.multiply, row**2)
    system = solver.regularised(KKTSystem(kkt, 1.0, 0.0, H), shift, shift, exact=True)
    return units * determined_part(system, units * rhs)


def _local_units(magnitudes: KKT, H: BlockDiagonal) -> Array:
    """Factors that bring the curvature to about 1 in each group of variables that active rows link.

    In the units of the whole program, a group with a small cost would pass for undetermined.
    """
    (P, A), cones = magnitudes, H.cones
    noise, like = tolerances.null_size(A.data), jnp.zeros(cones.size, A.data.dtype)
    links = A.map(lambda a: (a > noise).astype(a.dtype))
    probe = 1 + jnp.sin(irregular_phases(like)) / 2

    def size_of(fn: Linear) -> Array:
        return cones.peak(H.map(fn)(probe))

    active = size_of(lambda h: 1 / (1 + h)) > noise
    # Near its apex a cone acts as an equality, so it counts for no more than 1.
    bending = size_of(lambda h: jnp.where(h > noise, jnp.minimum(1 / h, 1), 0))
    first = _row_peaks(links.T, jnp.where(active, bending, 0))
    first = first if P is None else jnp.maximum(first, P.diagonal())

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, before, _ = carry
        reached = _row_peaks(links.T, jnp.where(active, cones.peak(_row_peaks(links, before)), 0))
        grown = reached > _ALIKE * before
        return count + 1, jnp.where(grown, reached, before), grown.any()

    start = jnp.int32(0), first, jnp.bool_(True)
    _, curvature, open_ = lax.while_loop(lambda c: (c[0] < _MOST_ROUNDS) & c[2], spread, start)
    usual = open_ | ((curvature > 1 / _ALIKE) & (curvature < _ALIKE))
    group = jnp.where(usual, 1, positive_or(curvature, 1))
    if P is None:
        return lax.rsqrt(group)
    # A variable far softer than its group would pass for undetermined too. At a curvature of 1 it
    # would make its rows look parallel, so it goes at most half the way there.
    share = jnp.clip(positive_or(first / group, 1), epsilon(like), 1)
    wanted = _ALIKE * tolerances.unpivoted_shift(like)
    return lax.rsqrt(group * jnp.clip(share / wanted, jnp.sqrt(share), 1))


def _bound_units(magnitudes: KKT, H: BlockDiagonal) -> Array:
    """Factors that bring to 1 the curvature that smoothing gives a variable at its bound.

    It is about 1/smoothing². An equality of such variables alone would pass for redundant.
    """
    A = magnitudes.A
    ones = jnp.ones(A.shape[1], A.data.dtype)
    entry = _row_peaks(A, ones)
    stiffness = H(jnp.ones_like(entry))
    bound = (A @ ones == entry) & ~H.cones.is_curved & (stiffness > epsilon(ones) ** 2)
    return lax.rsqrt(jnp.maximum(_row_peaks(A.T, jnp.where(bound, entry / stiffness, 0)), 1))


def _row_peaks(magnitudes: Matrix, col: Array) -> Array:
    return jnp.maximum(magnitudes.reduce(jnp.maximum, col), 0)
