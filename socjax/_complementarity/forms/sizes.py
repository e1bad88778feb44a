"""The sizes of x and of a function F near a point, found from differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from socjax import _tolerances as tolerances
from socjax._cones.product import Product
from socjax._control import in_turn
from socjax._numerics import epsilon, finite_or, irregular_phases, largest, positive_or
from socjax._types import Scalar


class Sizes(NamedTuple):
    """The size of each entry of x and of F near a point, and the share of F's that is rounding."""

    x: Array
    y: Array
    rounding: Array
    value: Array  # of F at that point


class _Probes(NamedTuple):
    """Each cone's reach unit + |x|, and how much its part of F changes as x moves by that.

    The changes are from a wide step, from a short one, and from one in proportion to x. They are
    differences, since F is not differentiated, and none is less than |F|.
    """

    y: Array
    reach: Array
    changes: Array
    at_zero: Array

    @classmethod
    def of(
        cls, cones: Product, fn: Callable[[Array], Array], x: Array, unit: Scalar, count: int
    ) -> "_Probes":
        """From the first `count` of the three steps; with all, also from F(0)."""
        # A short step of √eps balances a difference's truncation against its rounding.
        reach, step, phase = cones.peak(unit + jnp.abs(x)), epsilon(x) ** 0.5, irregular_phases(x)
        first, second = 1 + jnp.sin(phase) / 2, 1 + jnp.cos(phase) / 2
        # Away from 0: there F is defined if anywhere, and a decaying F shows no large values.
        outward = jnp.where(x < 0, -first, first) * reach
        points = [x, x + outward, x + step * outward, x + step * second * x, jnp.zeros_like(x)]
        values = in_turn(fn, x, jnp.stack(points[: 5 if count == 3 else 1 + count]))
        y, lengths = values[0], jnp.array([1, step, step][:count], x.dtype)
        slopes = finite_or(jnp.abs(values[1 : 1 + count] - y) / lengths[:, None], 0)
        changes = cones.peak(jnp.maximum(slopes, finite_or(jnp.abs(y), 0)).T).T
        return cls(y, reach, changes, values[-1])


def working_sizes(
    cones: Product, fn: Callable[[Array], Array], x: Array, unit: Scalar = 1
) -> Sizes:
    """Units in which F's slope is about 1, and no unknown is far larger than the others."""
    y, reach, changes, _ = _Probes.of(cones, fn, x, unit, 2)
    wide, near = changes / reach[None]
    # One probe can understate a slope by chance, or where F is flat, as x³ is at 0. So cones share
    # a floor, except those that stay far below it even over a wide step.
    shared = jnp.minimum(positive_or(largest(wide), 1), 1)
    far_below = (wide > 0) & (wide < epsilon(x) ** 0.32 * shared)
    # Small multipliers show that some equations are truly small. A floor far above their slope
    # would lose them in x's rounding.
    small = (wide > 0) & jnp.any(unit < 1)
    floor = jnp.where(small, jnp.minimum(shared, 100 * wide), shared)
    slope = jnp.maximum(near, jnp.where(far_below, wide, floor))
    unit = reach / cones.peak(1 + jnp.abs(x)).min(initial=jnp.inf)
    return Sizes(unit, slope * unit, jnp.zeros_like(x), y)


def residual_sizes(
    cones: Product, fn: Callable[[Array], Array], x: Array, unit: Scalar = 1
) -> Sizes:
    """What each cone's errors are measured against. Only cones coupled to it have a say."""
    y, reach, (wide, near, proportional), at_zero = _Probes.of(cones, fn, x, unit, 3)
    # A slope above 1 counts only as far as relative changes of x bring it out. Otherwise any F
    # would look small beside its slope near a pole.
    terms = jnp.maximum(jnp.minimum(near, reach), proportional)
    terms = positive_or(jnp.maximum(terms, jnp.minimum(wide, 1)), 1)
    # A large x widens the tolerance only as far as F(0) explains it, so that running away never
    # looks like convergence.
    explained = cones.peak(finite_or(at_zero, 0))
    size = jnp.clip(explained, terms / reach, terms)
    # The probes see only what is left of terms that cancel.
    rounding = jnp.minimum(4 * tolerances.rounding(x) * terms / size, tolerances.most_rounding(x))
    return Sizes(reach, size, rounding, y)


def typical_units(fn: Callable[[Array], Array], x: Array, duals: slice, equations: int) -> Array:
    """Duals are in the units of the equations, where 1 may be far above any size that matters."""
    is_dual = np.isin(np.arange(len(x)), np.arange(len(x))[duals])
    step = jnp.where(x < 0, -1, 1) * (1 + jnp.sin(irregular_phases(x)) / 2)
    points = jnp.where(is_dual, jnp.stack([x, x, x + step, 0 * x]), jnp.stack([x, x + step, x, x]))
    values = in_turn(fn, x, points)[:, :equations]
    by_primals, by_duals, held = finite_or(jnp.abs(values[1:] - values[0]), 0)
    moved = jnp.maximum(by_primals, held)
    ratios = jnp.where((by_duals > 0) & (moved > 0), moved / by_duals, jnp.nan)
    typical = jnp.clip(finite_or(jnp.nanmedian(ratios), 1), epsilon(x) ** 2, 1) if equations else 1
    return jnp.where(is_dual, typical, jnp.ones_like(x))


def multiplier_units(
    cones: Product,
    field: Callable[[Array], Array],
    constraint: Callable[[Array], Array],
    x: Array,
    n: int,
) -> Array:
    """For the equations field = ∇constraintᵀ·x[n:], the size at which each multiplier matters to
    the smallest one that it enters, or 1 if that is less."""
    own, duals = x[:n], x[n:]
    weights = 1 + jnp.sin(irregular_phases(x)) / 2
    terms = _Probes.of(Product.of(n, 0, ()), field, own, 1, 2).changes.max(0)
    (held,) = jax.vjp(constraint, own)[1](weights[n:] * duals)
    # An equation of multipliers alone has no size of its own: they may all tend to 0.
    terms = jnp.where(terms > 0, jnp.maximum(terms, jnp.abs(held)), jnp.inf)
    # A sum over many equations overstates the effect on any one, hence the 10.
    effect = jnp.abs(slope_along(constraint, own, weights[:n] / terms)) / 10
    effect = cones.peak(jnp.pad(finite_or(effect, 0), (n, 0)))
    return 1 / jnp.clip(effect, 1, epsilon(x) ** -2)


def slope_along(constraint: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    """Forward over reverse, as in the form's Jacobian, so that a `custom_vjp` works too."""
    return jax.jvp(lambda x: jax.vjp(constraint, x)[0], (x,), (direction,))[1]
