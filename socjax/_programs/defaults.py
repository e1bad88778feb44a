"""The default method for cone programs."""

from dataclasses import replace

from jax import Array

from socjax._complementarity.pivoting import Pivoting
from socjax._core.stages import Method, Shortcut, Stage, Task, best, latest, zero
from socjax._core.termination import FEASIBLE, UNSOLVED, Progress
from socjax._programs.active_set import ActiveSet
from socjax._programs.form import Goal, ProgramForm
from socjax._programs.interior_point import PrimalDual
from socjax._programs.lifted.active_set import TwoSidedActiveSet
from socjax._programs.lifted.form import LiftedForm
from socjax._types import PyTree


def _has_guess(progress: Progress) -> Array:
    return progress.best.x.any()


def _is_close(progress: Progress) -> Array:
    return progress.best.residual < 1e-2


def _lacks_solution(progress: Progress) -> Array:
    return ~progress.proof.is_doubt


def _may_be_infeasible(progress: Progress) -> Array:
    return progress.proof.status == UNSOLVED


def _may_be_unbounded(progress: Progress) -> Array:
    """A falling direction makes a program unbounded only if it has a feasible point."""
    return (progress.proof.status == FEASIBLE) | progress.proof.is_doubt


def _after_heavy(task: Task, progress: Progress) -> Array:
    assert isinstance(task.form, LiftedForm)
    return task.form.without_idle_slacks(progress.latest, progress.units)


def active_set(form: ProgramForm, warm: bool) -> Shortcut:
    solver: Pivoting = ActiveSet(warm)
    (m, n), passes = form.kkt.A.shape, 1
    if isinstance(form, LiftedForm):
        solver = TwoSidedActiveSet(warm)
        m, n = form.given.A.shape
        passes = 1 + 2 * form.layout.soft
    most = 10 + passes * m + 2 * min(m, n)
    return Shortcut(solver.leading(most)._replace(applies=form.definite), [solver.alone(most)])


def method(warm: bool, smoothed: bool, soft: bool) -> Method:
    guess = PrimalDual(warm=True, polishes_only=True)
    from_guess = [
        Stage(guess, best, 50, when=_has_guess),
        Stage(PrimalDual(warm=True, centre=0.2), best, 50, when=_has_guess),
    ]
    polish = Stage(replace(guess, refines=True), best, 50)
    # These always have a solution, so a leap of the gap only shows that the start was too small.
    auxiliary = PrimalDual(refines=True, most_setbacks=20, most_polishings=7)
    feasibility, recession = (
        replace(auxiliary, goal=goal.value) for goal in (Goal.FEASIBILITY, Goal.RECESSION)
    )

    def afresh(**changes: PyTree) -> Stage:
        careful = PrimalDual(refines=True, most_setbacks=20, most_polishings=14, **changes)
        return Stage(careful, zero, 150, when=_lacks_solution)

    rescue = [
        *[Stage(replace(auxiliary, goal=Goal.INTERIOR.value), latest, 30)] * smoothed,
        Stage(PrimalDual(warm=True, centre=0.01, refines=True), best, 30, when=_is_close),
        polish,
        Stage(feasibility, zero, 50, when=_may_be_infeasible),
        Stage(replace(feasibility, purifies=True), latest, 20, when=_may_be_infeasible),
        Stage(recession, zero, 50, when=_may_be_unbounded),
        *[Stage(replace(recession, purifies=True), latest, 20, when=_may_be_unbounded)] * 2,
        afresh(centre=10.0, roomy=True, stiff=False),
        polish,
        afresh(centre=1e3, primal_regularisation=0.01, dual_regularisation=0.01),
        afresh(centre=100.0, primal_regularisation=100.0),
        polish,
        afresh(centre=10.0, roomy=True, primal_regularisation=8.0),
    ]
    # Penalties that are large and in use are found in units of their own, and the rest from there.
    # Their rounding leaves a large dual residual, which takes a wide start and short steps.
    rest = PrimalDual(warm=True, centre=3.0, most_setbacks=20)
    heavy = [
        Stage(PrimalDual(heavy=True, most_polishings=2), zero, 50, when=_lacks_solution),
        Stage(rest, _after_heavy, 50, when=_lacks_solution),
    ]
    return Method([*from_guess * warm, Stage(PrimalDual(), zero, 50), *heavy * soft], rescue)
