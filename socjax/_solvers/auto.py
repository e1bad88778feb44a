"""The default solver: a sequence of methods, from the cheapest to the most robust."""

from dataclasses import dataclass

from socjax._problems.form import Form
from socjax._solvers.base import Solver
from socjax._solvers.interior_point import InteriorPoint
from socjax._solvers.path_following import PathFollowing
from socjax._solvers.projection import ProjectedSteps
from socjax._solvers.proximal import ProximalNewton
from socjax._solvers.smoothing_newton import SmoothingNewton


@dataclass(frozen=True)
class _ImpatientNewton(SmoothingNewton):
    def _idle_limit(self) -> int:
        return 12


@dataclass(frozen=True)
class Auto(Solver):
    """The default. Each of these methods gets only the problems that are still unsolved:

    1. for affine and contact problems, a few rounds of projection steps, each counted as a step;
    2. `SmoothingNewton`, which large cone programs skip unless they have an `init`;
    3. `InteriorPoint`, which also proves infeasibility; for Coulomb friction, a proximal method;
    4. path following, for games and other problems that are not monotone.
    """

    _smooths = True
    _max_steps = 2000

    def _stages(self, form: Form, warm: bool) -> tuple[Solver, ...]:
        newton, interior, path = _ImpatientNewton(), InteriorPoint(), PathFollowing()
        stages: tuple[Solver, ...]
        if form.family == "program":
            stages = interior, newton, ProximalNewton(1e-4, afresh=False)
            # Newton's method takes half the steps on small programs, but stalls on large ones
            # unless it starts close.
            small = form.route == "dense" and form.cones.size <= 100
            return (newton, *stages) if small or warm else stages
        if form.family == "game":
            return newton, path, newton
        rescue = ProximalNewton(1.0, afresh=True) if form.family == "coulomb" else interior
        stages = newton, rescue, newton, path, newton
        if form.family != "function" and form.smoothing is None:
            return ProjectedSteps(), *stages
        return stages
