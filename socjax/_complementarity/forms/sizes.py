"""The sizes of x and of a function F near a point, found from differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from socjax import _tolerances as tolerances
from socjax._cones.balancing import Automorphism
from socjax._cones.product import Product
from socjax._cones.smoothing import project
from socjax._control import in_turn
from socjax._core.residual import LEAST_SHARE
from socjax._jax.tracing import linearize
from socjax._linalg.operators import Implicit, Matrix
from socjax._linalg.sinkhorn import column_factors, row_peaks
from socjax._numerics import (
    epsilon,
    finite_or,
    irregular_phases,
    irregular_weights,
    largest,
    positive_or,
    select,
)
from socjax._types import Scalar

Explicit = Callable[[Implicit], Matrix]

_MOST_HALVINGS = 64
_FAR = 4  # A function that is 0 at 0 is not taken to have faded any nearer.


class Sizes(NamedTuple):
    """The size of each entry of x and of F near a point."""

    x: Array
    y: Array
    value: Array  # of F at that point
    rounding: Array  # the share of F's size that is rounding
    strictness: Array  # F's size beside its change over a wide step, at most 1


def _steps(cones: Product, x: Array, unit: Scalar) -> tuple[Array, Array, float]:
    """Each cone's reach unit + |x|, a wide step of about that, and the share for a short one."""
    reach, weights = cones.peak(unit + jnp.abs(x)), irregular_weights(x)
    # Away from 0: there F is defined if anywhere, and a decaying F shows no large values. A short
    # step of √eps balances a difference's truncation against its rounding.
    return reach, jnp.where(x < 0, -weights, weights) * reach, epsilon(x) ** 0.5


def _changes(
    cones: Product, fn: Callable[[Array], Array], x: Array, unit: Scalar
) -> tuple[Array, Array, Array]:
    """F, the reach, and each cone's change over it, from a wide and from a short step.

    They are differences, since F is not differentiated, and none is less than |F|.
    """
    reach, outward, short = _steps(cones, x, unit)
    values = in_turn(fn, x, jnp.stack([x, x + outward, x + short * outward]))
    slopes = jnp.abs(values[1:] - values[0]) / jnp.array([[1], [short]], x.dtype)
    changes = jnp.maximum(finite_or(slopes, 0), finite_or(jnp.abs(values[0]), 0))
    return values[0], reach, cones.peak(changes.T).T


def working_sizes(
    cones: Product, fn: Callable[[Array], Array], x: Array, unit: Scalar = 1
) -> Sizes:
    """Units in which F's slope is about 1, and no unknown is far larger than the others."""
    y, reach, changes = _changes(cones, fn, x, unit)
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
    return Sizes(unit, slope * unit, y, jnp.zeros_like(x), jnp.ones_like(x))


def jacobian_sizes(
    explicit: Explicit,
    cones: Product,
    fn: Callable[[Array], Array],
    x: Array,
    unit: Scalar = 1,
    most: float = np.inf,
) -> Sizes:
    """Units that equilibrate the Jacobian. Differences along one direction cannot tell the
    units of its columns."""
    y, product = linearize(fn, x)
    magnitudes = explicit(Implicit(product, x)).map(lambda a: finite_or(jnp.abs(a), 0))
    col = column_factors(magnitudes, cones, cones)[0]
    row = positive_or(row_peaks(magnitudes, cones, col), 1)
    size = positive_or(finite_or(largest(project(cones, x / col - y / row)), 1), 1)
    size = jnp.minimum(size, most)
    return Sizes(size * col, size * row, y, jnp.zeros_like(x), jnp.ones_like(x))


def derivative_sizes(
    explicit: Explicit, cones: Product, fn: Callable[[Array], Array], x: Array, unit: Scalar = 1
) -> Sizes:
    """Those of the Jacobian if its columns are in mixed units or all unknowns are small, where true
    directions would otherwise pass for null or for kinks. Elsewhere a flat row must stay so."""
    # In the units of a large x, the other cones would all seem to be at kinks.
    exact = jacobian_sizes(explicit, cones, fn, x, most=1)
    mixed, share = (exact.x != exact.x[:1]).any(), largest(finite_or(fn(0 * x), jnp.inf) / exact.y)
    small = (share > 0) & (share * exact.x.min(initial=1) < epsilon(x) ** 0.25) & ~mixed
    share = jnp.where(small, share, 1)
    exact = exact._replace(x=share * exact.x, y=share * exact.y)
    return select(mixed | small, exact, working_sizes(cones, fn, x, unit))


def residual_sizes(
    cones: Product, fn: Callable[[Array], Array], x: Array, unit: Scalar = 1
) -> Sizes:
    """What each cone's errors are measured against. Only cones coupled to it have a say."""
    (reach, outward, short), eps, phases = _steps(cones, x, unit), epsilon(x), irregular_phases(x)
    # Terms that cancel show under weights of either sign. One set of them can miss by chance.
    moves = short * jnp.stack([outward, (1 + jnp.cos(phases) / 2) * x, jnp.sin(2 * phases) * x])
    others = jnp.stack([0 * x, -x, outward, eps / 64 * outward])
    values = in_turn(fn, x, x + jnp.concatenate([others, moves, -moves]))
    y, at_zero, wide, slight = values[:4]
    slopes = _two_sided(values[4:7] - y, y - values[7:]) / short
    flat = (y == 0) & (wide == 0) & ((at_zero != 0) | (largest(x) > _FAR))
    changes = jnp.stack([wide - y, slopes[0], slopes[1:].max(0)])
    changes = jnp.maximum(finite_or(jnp.abs(changes), 0), finite_or(jnp.abs(y), 0))
    (wide, near, proportional), offset = cones.peak(changes.T).T, cones.peak(finite_or(at_zero, 0))

    # A slope above 1 counts only as far as relative changes of x bring it out. Otherwise any F
    # would look small beside its slope near a pole. At a multiple root only the wide step has any.
    terms, wide = jnp.maximum(jnp.minimum(near, reach), proportional), jnp.minimum(wide, 1)
    terms = positive_or(jnp.maximum(terms, eps**0.6 * wide), 1)
    # A large x widens the tolerance only as far as F(0) explains it, so that running away never
    # looks like convergence.
    size = jnp.clip(offset, terms / reach, terms)
    # The probes see only what is left of terms that cancel.
    rounding = jnp.minimum(4 * tolerances.rounding(x) * terms / size, tolerances.most_rounding(x))

    # Where a cone's offset and terms are all small, so is its x. But it holds the rounding of the
    # other cones, and of any 1 that F adds to x, which shows as F's missing a slight step.
    exact = (jnp.abs(jnp.abs(slight - y) * (64 / eps) - slopes[0]) <= slopes[0] / 10).all()
    grain = jnp.where(exact, jnp.minimum(positive_or(largest(offset / size), 1), 1), 1)
    least = max(LEAST_SHARE, tolerances.rounding(x) / tolerances.DEFAULT_TOL[x.dtype])
    share = jnp.clip(jnp.maximum(offset, proportional) / size, least * grain, 1)
    strictness = share * terms / jnp.maximum(terms, wide)
    y += _faded(fn, x, flat, at_zero) * size
    return Sizes(share * reach, share * size, y, rounding, strictness)


def _faded(fn: Callable[[Array], Array], x: Array, flat: Array, at_zero: Array) -> Array:
    """The signs of the `flat` entries of F, if they are 0 only by underflow or rounding; else 0.

    Bisection between 0 and x finds where they vanish. A little before that, a hinge is still
    far from 0, and a function that fades is not.
    """

    def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, _ = carry
        found = (high - low <= high / 16) | (count == _MOST_HALVINGS - 1)
        found |= (high * largest(x) < _FAR / 2) & ~(flat & (at_zero != 0)).any()
        t = jnp.where(found, 0.9 * low, (low + high) / 2)
        y = jnp.where(flat, fn(t * x), 0)
        low, high = jnp.where(y.any(), t, low), jnp.where(y.any(), high, t)
        return jnp.where(found, _MOST_HALVINGS, count + 1), low, high, y

    zero = jnp.zeros((), x.dtype)
    start: tuple[Array, ...] = jnp.int32(_MOST_HALVINGS) * ~flat.any(), zero, zero + 1, 0 * x
    y = lax.while_loop(lambda carry: carry[0] < _MOST_HALVINGS, probe, start)[3]
    least = positive_or(epsilon(x) ** 0.8 * jnp.abs(at_zero), float(jnp.finfo(x.dtype).tiny) ** 0.5)
    return jnp.where(jnp.abs(y) < least, jnp.sign(y), 0)


def balanced(method: Callable[..., Sizes], T: Automorphism | None) -> Callable[..., Sizes]:
    """The same method, on the problem after this change of variables."""
    if T is None:
        return method

    def changed(cones: Product, fn: Callable[[Array], Array], x: Array, *unit: Scalar) -> Sizes:
        return method(cones, lambda z: T.scale(fn(T.back(z))), T.into(x), *unit)

    return changed


def _two_sided(forward: Array, backward: Array) -> Array:
    """The change that both sides agree on. Where F turns back, its slope promises no root."""
    forward, backward = finite_or(forward, backward), finite_or(backward, forward)
    least = jnp.minimum(jnp.abs(forward), jnp.abs(backward))
    return jnp.where((forward > 0) == (backward > 0), finite_or(least, 0), 0)


def typical_units(fn: Callable[[Array], Array], x: Array, duals: slice, equations: int) -> Array:
    """Duals are in the units of the equations, where 1 may be far above any size that matters."""
    is_dual = np.isin(np.arange(len(x)), np.arange(len(x))[duals])
    step = jnp.where(x < 0, -1, 1) * irregular_weights(x)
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
    weights = irregular_weights(x)
    terms = _changes(Product.of(n, 0, ()), field, own, 1)[2].max(0)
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
