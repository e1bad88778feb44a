"""Units in which a cone program is well scaled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.product import Product
from socjax._core.view import Equilibration
from socjax._linalg.sinkhorn import column_factors, row_peaks
from socjax._numerics import largest, positive_or, select
from socjax._programs.kkt import KKT
from socjax._types import Flag

# A value this far above the mean, such as a loose bound, does not set the units.
_OUTLIER_OCTAVES = 4
_MORE_CURVED = 4  # the most by which a scaled √Pⱼⱼ may exceed the largest given one


class Sizing(NamedTuple):
    """What has a say in the sizes of x and y."""

    stiff: Flag = True  # P
    roomy: Flag = False  # x's bounds, however far they are
    heavy: Flag = False  # penalties, however large they are


class Equilibrated(NamedTuple):
    """The matrices with each row of A, and each column of A or P, peaking at 1. A batch that
    shares the matrices shares these too."""

    kkt: KKT
    factors: Array  # of the columns and then of the rows
    curvature: Array  # the largest entry of P

    @classmethod
    def of(cls, kkt: KKT, cones: Product) -> "Equilibrated":
        P, A = kkt.P, kkt.A.map(jnp.abs).ready()
        diagonal = (
            jnp.zeros(A.shape[1], A.data.dtype) if P is None else jnp.maximum(P.diagonal(), 0)
        )
        roots = jnp.sqrt(diagonal / positive_or(largest(diagonal), 1))
        col, couples = column_factors(A, cones, cost=None if P is None else roots)

        def rows(col: Array) -> Array:
            return 1 / positive_or(row_peaks(A, cones, col), 1)

        if P is not None:
            # A column of noise must not be enlarged until its curvature drowns all the others.
            least = jnp.where(diagonal > 0, col, jnp.inf).min(initial=jnp.inf)
            roots /= positive_or(jnp.minimum(largest(roots * col), _MORE_CURVED * least), 1)
            col = jnp.minimum(col, 1 / roots)
        row = jnp.where(couples, rows(col), 0)
        col = 1 / positive_or(jnp.maximum(A.T.reduce(jnp.maximum, row), roots), 1)
        factors = jnp.concatenate([col, rows(col)])
        return cls(kkt.scaled(factors, factors), factors, largest(diagonal * col * col))

    def units(self, cones: Product, offset: Array, sizing: Sizing) -> tuple[Equilibration, Array]:
        """The units for `offset` = (c, b), and the factor by which they multiply this P."""
        n, factors = len(offset) - cones.size, self.factors
        c, b = jnp.split(factors * offset, [n])
        curvature = select(sizing.stiff, self.curvature, jnp.zeros_like(self.curvature))
        primal, dual = _sizes(cones, c, b, curvature, sizing.roomy)
        of_x = jnp.arange(len(offset)) < n
        col, row = factors * jnp.where(of_x, primal, dual), factors / jnp.where(of_x, dual, primal)
        return Equilibration(col, row), primal / dual


def _sizes(
    cones: Product, c: Array, b: Array, curvature: Array, roomy: Flag
) -> tuple[Array, Array]:
    """The typical sizes of x and of y."""
    depth = cones.cells(cones.each(lambda cone, b: cone.depth(b), b))
    rows = max(len(depth), len(c))
    depth, c = (jnp.pad(v, (0, rows - len(v))) for v in (depth, c))
    forced, room, cost = _typical(jnp.stack([-depth, depth, jnp.abs(c)]))
    # The objective drives x until curvature or a constraint stops it.
    driven = jnp.where(curvature > 0, cost / positive_or(curvature, 1), jnp.inf)
    driven = jnp.minimum(driven, positive_or(room, jnp.inf))
    settled = (driven < jnp.inf) & ((curvature > 0) | (forced == 0) | roomy)
    primal = positive_or(jnp.maximum(forced, jnp.where(settled, driven, 0)), 1)
    return primal, positive_or(jnp.maximum(cost, primal * curvature), 1)


def _typical(values: Array) -> Array:
    """For each row, about the geometric mean of its positive values, less noise and high outliers.

    It is 0 if there are none. A float's bits, read as an integer, serve as its logarithm.
    """
    peak, info = values.max(1, keepdims=True, initial=0), jnp.finfo(values.dtype)
    usable = (values > tolerances.noise(values) * jnp.minimum(peak, 1)) & (values < jnp.inf)
    integer = jnp.dtype(f"int{info.bits}")
    logs = lax.bitcast_convert_type(values, integer).astype(values.dtype)

    def mean(chosen: Array) -> Array:
        sums, counts = jnp.stack([jnp.where(chosen, logs, 0), chosen.astype(logs.dtype)]).sum(2)
        return sums / jnp.maximum(counts, 1)

    usual = usable & (logs <= mean(usable)[:, None] + _OUTLIER_OCTAVES * 2.0**info.nmant)
    return lax.bitcast_convert_type(mean(usual).astype(integer), values.dtype)
