"""Checks of a solver's parameters, whose messages name the solver."""

import math
from numbers import Integral, Real

import jax
import numpy as np

from socjax._jax.pytrees import is_array


def require_between(solver: object, low: float, high: float, *names: str) -> None:
    for name in names:
        value = getattr(solver, name)
        if isinstance(value, jax.core.Tracer) and not value.ndim:
            continue
        number = isinstance(value, Real) or (is_array(value) and not np.ndim(value))
        if not (number and low < float(value) < high):
            raise ValueError(
                f"{type(solver).__name__}'s {name} must be a number above {low}"
                f"{f' and below {high}' if high < math.inf else ''}; got {value!r}"
            )


def require_count(solver: object, name: str) -> None:
    if not (isinstance(value := getattr(solver, name), Integral) and int(value) >= 0):
        kind = type(solver).__name__
        raise ValueError(f"{kind}'s {name} must be an integer, 0 or more; got {value!r}")


def require_one_of(solver: object, name: str, *choices: object, function: bool = False) -> None:
    if (value := getattr(solver, name)) not in choices and not (function and callable(value)):
        kind, other = type(solver).__name__, " or a function" * function
        raise ValueError(f"{kind}'s {name} must be one of {choices}{other}; got {value!r}")
