"""The default method for contact."""

from dataclasses import dataclass, replace

from jax import Array

from socjax._complementarity.defaults import INTERIOR, NEWTON, PATH
from socjax._complementarity.projection import MOST_ROUNDS, ProjectedSteps
from socjax._complementarity.proximal import ProximalNewton
from socjax._contact.form import ConvexContactForm
from socjax._contact.newton import ContactNewton
from socjax._core.form import Form
from socjax._core.stages import Method, Stage, best, zero
from socjax._core.termination import Progress
from socjax._jax.chunks import Chunking

# Only beside a factorisation of more rows than this is a second round of projections cheap, and
# then only if the first gained as much as a Newton step.
_LARGE, _GAIN = 64, 30.0


@dataclass(frozen=True)
class _Projections(ProjectedSteps):
    """In impulses, and in the same loop as Newton's method."""

    _structured = True

    def _chunking(self, form: Form) -> Chunking:
        return form.chunking


def _is_close(progress: Progress) -> Array:
    return progress.best.score <= 1e-4


def method(form: ConvexContactForm, warm: bool, smoothed: bool) -> Method:
    if smoothed or form.matrix_free:
        # Where Newton's method stalls, x has often drifted far along the null space.
        proximal = Stage(ProximalNewton(), zero, patience=ProximalNewton._patience)
        robust = INTERIOR if form.affine else proximal
        return Method([NEWTON], [robust, NEWTON, NEWTON, PATH, NEWTON])

    first = [Stage(ContactNewton(), best, 35)]
    if warm:
        # Most contacts keep their state, so smoothing would only lead away from the solution.
        sharp = ContactNewton(opening=1e-6, widening=3.0, shift=1e-5, backoff=30.0)
        first.insert(0, Stage(sharp, best, 12))
    elif not form.carried:
        # Projection steps do not converge where the velocities are unknowns too.
        rounds = MOST_ROUNDS if len(form.offsets) > _LARGE else 1
        first.insert(0, Stage(_Projections(_GAIN), best, rounds))

    # Redundant contacts make a few problems cycle, and which ones depends on every setting. So the
    # rescue is many short attempts, each polished if it ends close to a solution.
    bold = ContactNewton(decay=0.6, backoff=0.8)
    attempts = [
        (replace(bold, width=0.4, widening=1.0, shift=0.05), 25),
        (ContactNewton(width=0.32, widening=1.2, backoff=1.4, growth=2.0), 50),
        (replace(bold, width=0.3, widening=1.3, shift=0.02), 60),
        (ContactNewton(width=0.25, shift=0.02, widening=2.0, growth=1e9), 120),
        (ContactNewton(width=0.6, shift=0.02, decay=0.8, least_shift=0.01), 120),
        (ContactNewton(width=0.03, widening=2.0, shift=1.0), 250),
        (replace(bold, width=0.4, growth=1.5, least_shift=10.0), 120),
        (ContactNewton(width=0.3, shift=1.0), 400),
    ]
    polish = Stage(ContactNewton(width=0.1), best, 8, when=_is_close)
    rescue = [polish]
    for solver, steps in attempts:
        rescue += [Stage(solver, zero, steps), polish]
    # Only an interior-point method proves that there is no solution.
    return Method(first, [*rescue, *[INTERIOR, NEWTON] * form.affine])
