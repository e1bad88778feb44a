"""The choice of a linear solver for contact, from the `linear_solver` option and the structure."""

from socjax._contact.law import Rows
from socjax._contact.linear_solvers import ContactSolver, InImpulses, OnHost, Planned
from socjax._linalg import choice as limits
from socjax._linalg.direct import MOST_PLANNED_WORK
from socjax._linalg.operators import Dense, Matrix, Patterned

# A sparse step has overheads that are worth this many dense multiply-adds.
_DENSE_WORK = 2e6


def contact_solver(choice: str, rows: Rows, W: Matrix, primal: int | None) -> ContactSolver:
    sparse = not isinstance(W, Dense)
    limits.check_fits(choice, rows.size, sparse)
    if choice == "dense" or not sparse:
        return InImpulses(rows)
    dense_work = rows.size**3 / 3 if choice == "auto" else float("inf")
    if isinstance(W, Patterned):
        most = min(dense_work / limits.DENSE_ADVANTAGE, MOST_PLANNED_WORK)
        if planned := Planned.analyse(rows, limits.pattern_of(W), most):
            return planned
    return InImpulses(rows) if dense_work <= limits.HOST_LATENCY / 3 else OnHost(rows, primal)


def keeps_sparse(choice: str, sparse: bool, velocities: int, rows: int) -> bool:
    """Whether a sparse M and J are worth keeping so."""
    work = min(velocities, rows) ** 2 * max(velocities, rows) + velocities**3 / 20
    return sparse and choice != "dense" and (choice != "auto" or work > _DENSE_WORK)
