"""The default methods for complementarity problems, each from the cheapest to the most robust."""

from socjax._complementarity.interior_point import InteriorPoint
from socjax._complementarity.path_following import PathFollowing
from socjax._complementarity.pivoting import Pivoting
from socjax._complementarity.projection import MOST_ROUNDS, ProjectedSteps
from socjax._complementarity.smoothing_newton import SmoothingNewton
from socjax._core.stages import Method, Shortcut, Stage, best, default_start, start

NEWTON = Stage(SmoothingNewton(), patience=12)
# Where Newton's method stalls, x is often far out and badly centred.
INTERIOR = Stage(InteriorPoint(), start, patience=InteriorPoint._patience)
PATH = Stage(PathFollowing())


def affine(cheap_projections: bool) -> Method:
    opening = [Stage(ProjectedSteps(), steps=MOST_ROUNDS)] * cheap_projections
    rescue = [INTERIOR, NEWTON, NEWTON, PATH, NEWTON]
    return Method([*opening, NEWTON._replace(origin=best)], rescue)


def pivoting(size: int, warm: bool) -> Shortcut:
    """Pivots are sure to end only on a symmetric matrix, so Newton's method always follows."""
    leading = Pivoting(warm).leading(10 + 3 * size)
    return Shortcut(leading, [leading, NEWTON._replace(origin=best)])


def function() -> Method:
    # Each stage takes new units, so repeats carry an unknown that is far from its start. The curve
    # starts near the default start, where F may have quite another size.
    surveying = NEWTON._replace(surveys=True)
    in_other_units = [surveying._replace(origin=best), surveying]
    rescue = [INTERIOR, NEWTON, *in_other_units, *[NEWTON] * 3, PATH._replace(origin=default_start)]
    return Method([NEWTON], [*rescue, NEWTON, *in_other_units * 2])


def game() -> Method:
    return Method([NEWTON], [PATH, NEWTON])
