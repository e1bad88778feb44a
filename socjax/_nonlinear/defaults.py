"""The default method for nonlinear programs and equilibria."""

from socjax._complementarity import defaults
from socjax._core.stages import Method, Stage, best, start
from socjax._nonlinear.interior_point import Descent


def method(factors: bool) -> Method:
    """What descent leaves is solved as a complementarity problem, from its end and anew."""
    general = defaults.function()
    if not factors:
        return general
    finish, again = (defaults.NEWTON._replace(origin=origin) for origin in (best, start))
    return Method([Stage(Descent(), steps=500, patience=30)], [finish, again, *general.rescue])
