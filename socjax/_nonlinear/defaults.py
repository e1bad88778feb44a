"""The default method for nonlinear programs and equilibria."""

from socjax._complementarity import defaults
from socjax._core.stages import Method, Stage, best, start
from socjax._nonlinear.interior_point import Descent


def method(factors: bool, curved: bool) -> Method:
    """What descent leaves is solved as a complementarity problem, from its end and anew."""
    general = defaults.function()
    if not factors:
        return general
    descent = Stage(Descent(), steps=500, patience=30)
    finish, again = (defaults.NEWTON._replace(origin=origin) for origin in (best, start))
    if curved:
        return Method([descent, defaults.NEWTON], [again, *general.rescue])
    return Method([descent], [finish, again, *general.rescue])
