"""How far a point is from a solution, cone by cone, so that no large entry hides another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.cone import Mismatch
from socjax._cones.product import Product
from socjax._numerics import epsilon, positive_or
from socjax._types import Scalar

LEAST_SHARE = 1e-3
"""No cone's scale is below this share of its terms, or of 1 in the problem's own units, unless all
the data is. Real data has entries of every size down to rounding, which no solver can resolve."""


class Residual(NamedTuple):
    """The numbers are infinite at a point where anything is not finite."""

    relative: Array  # what `tol` bounds
    absolute: Array  # the largest error that rounding does not explain, in equilibrated units
    score: Array  # orders points. It falls more steadily than `relative`.
    natural: Array  # x − P(x − F(x))

    @classmethod
    def of(cls, relative: Array, absolute: Array, natural: Array, *others: Array) -> "Residual":
        """`others` must be finite too. Sums carry NaN through; maxima can lose it."""
        finite = sum((0 * v).sum() for v in (relative, natural, *others)) == 0
        relative, absolute = (jnp.where(finite, a, jnp.inf) for a in (relative, absolute))
        # Relative errors mean little until the absolute ones are small.
        score = jnp.maximum(absolute, tolerances.tie_break(natural) * jnp.minimum(relative, 1))
        return cls(relative, absolute, score, natural)


class Scales(NamedTuple):
    """What the data alone says of each cone's size, in equilibrated units."""

    offset: Array  # F(0)
    unit: Array  # 1 in the problem's own units
    floor: Array  # one number, for the cones that have no offset

    @classmethod
    def of(cls, cones: Product, offset: Array, unit: Array) -> "Scales":
        offset, unit = cones.peaks(offset), cones.peaks(unit)
        return cls(offset, unit, floor_of(offset, unit))


def floor_of(offset: Array, unit: Array) -> Array:
    """The smallest entry, which no loose bound and no large block can raise. Real data holds the
    rounding errors of whatever computed it, which are no entries."""
    significant = offset > tolerances.null_size(offset) * jnp.minimum(unit, 1)
    return jnp.where(significant, offset, 1).min(initial=1)


def mismatch(cones: Product, x: Array, y: Array, mu: Scalar | None) -> tuple[Array, Mismatch]:
    """The natural residual at x and y = F(x), and its summary with one value for each cone."""
    parts = cones.each(lambda cone, *own: cone.mismatch(*own), x, y, cones.per_cone(mu))
    errors, *rest = zip(*parts, strict=True)
    peaks = cones.each(lambda cone, error: cone.peak(error), list(errors))
    return cones.join(errors), Mismatch(*map(cones.cells, (peaks, *rest)))


def weigh(scales: Scales, found: Mismatch, terms: Array, size: Scalar = 0.0) -> tuple[Array, Array]:
    """The largest relative and absolute errors. `terms` is each cone's largest entry of |M|·|x|.

    A cone in which x should be 0 is measured against the floor, however large its y. Any other is
    measured against its own offset, less the rounding of its terms. `size` is a lower bound on the
    size of the solution, which is otherwise that of the active cones' offsets.
    """
    (error, active, smaller, larger), (offset, unit, floor) = found, scales
    offset, rounding = jnp.where(active, offset, 0), tolerances.rounding(error)
    size = jnp.maximum(offset.max(initial=0), size)
    terms = jnp.where(active, terms + offset + larger, 0)

    # Allow eps·(|M||x|)ᵢ for cancellation, but not to an x that has run away,
    allowance = jnp.minimum(rounding * terms, tolerances.most_rounding(error) * size)
    # and not so much that it swallows the cone's own offset, or if it has none, another's.
    own = jnp.maximum(jnp.maximum(offset, floor) / 10, 4 * rounding * size)
    allowance = jnp.minimum(allowance, own)
    # Where every term vanishes, all that is left is the rounding of the other cones.
    vanishing = jnp.maximum(terms, error) <= tolerances.null_size(error) * jnp.minimum(size, unit)
    excess = jnp.where(vanishing, 0, jnp.maximum(error - allowance, 0))

    least = LEAST_SHARE * jnp.minimum(size, jnp.where(smaller > 0, unit, jnp.maximum(terms, unit)))
    curved = jnp.minimum(smaller, jnp.maximum(size, floor) / tolerances.ray_margin(error))
    scale = jnp.maximum(positive_or(curved, offset), jnp.maximum(floor, least))
    share = (excess + jnp.minimum(error, epsilon(error) * scale)) / scale
    return share.max(initial=0), jnp.where(share > epsilon(error), error, 0).max(initial=0)


def with_rounding(error: Array, excess: Array) -> Array:
    """An error that rounding explains counts as eps, so that only an exact point has none."""
    return excess + jnp.minimum(error, epsilon(error))
