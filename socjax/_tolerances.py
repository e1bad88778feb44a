"""Thresholds that are shared or decide a status, with their reasons. `like` gives the precision."""

import numpy as np
from jax import Array

from socjax._numerics import epsilon

DEFAULT_TOL = {np.dtype("float32"): 1e-5, np.dtype("float64"): 1e-9}

INACCURATE = {np.dtype("float32"): 1e-3, np.dtype("float64"): 1e-4}
"""A solve that stalls with a residual up to this is still of use. Other solvers say so too."""

INFINITE = 1e20
"""The field's files and solvers take a bound this large for none."""


def rounding(like: Array) -> float:
    """The error of a sum, relative to its terms, when the unknowns in it are rounded too."""
    return 4 * epsilon(like)


def most_rounding(like: Array) -> float:
    """The share of the data that rounding may excuse. More means that the iterate has run away."""
    return epsilon(like) ** 0.4


def ray_accuracy(like: Array) -> float:
    """How nearly a certificate must meet its conditions, as a change of the equilibrated matrix."""
    return max(32 * epsilon(like), 1e-10)


def ray_margin(like: Array) -> float:
    """The most that a certificate's error may be beside its margin. It rules out points that are
    up to the reciprocal of this times as large as the data."""
    return epsilon(like) ** 0.35


def kink(like: Array) -> float:
    """A spectral value this small beside its cone is 0 to rounding, so derivatives take no side."""
    return epsilon(like) ** 0.8


def noise(like: Array) -> float:
    """A computed quantity this small beside its scale may be noise, so it sets no unit and no
    direction."""
    return epsilon(like) ** 0.5


def tie_break(like: Array) -> float:
    """The weight of a score's second error, which orders points only once the first is small."""
    return epsilon(like) ** 0.5


def step_accuracy(like: Array) -> float:
    """Where an iterative linear solve may stop. One more step or refinement squares this error."""
    return epsilon(like) ** 0.5


def most_spread(like: Array) -> float:
    """A cone's block mixes its eigenvalues. Any larger ratio of them would drown the smaller."""
    return epsilon(like) ** -0.5


def least_shift(like: Array) -> float:
    """A smaller regularisation would be lost in rounding, beside an equilibrated diagonal."""
    return 8 * epsilon(like)


def derivative_shift(like: Array) -> float:
    """The regularisation of a derivative's system. Its cube must be far above eps², for what
    rounding leaves in a null direction to vanish when `refine.determined_part` divides by it."""
    return epsilon(like) ** 0.55


def unpivoted_shift(like: Array) -> float:
    """As `derivative_shift`, for LDLᵀ in a fixed order. A pivot of this size leaves an error of eps
    over it in later ones, which must stay below the shift for refinement to converge."""
    return 2 * epsilon(like) ** 0.5


def null_size(like: Array) -> float:
    """A singular value of an equilibrated system that is this small counts as 0."""
    return max(8 * epsilon(like), 1e-12)


def out_of_reach(like: Array) -> float:
    """A slack this large, in equilibrated units, stands for any larger: it has no effect on a
    step, and its square is still in range."""
    return epsilon(like) ** -1.2


def most(like: Array) -> float:
    """The largest slack that is kept as it is. A few of them can be added without overflow."""
    return float(np.finfo(like.dtype).max) ** 0.9
