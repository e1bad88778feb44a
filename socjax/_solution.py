"""What a solve returns."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from socjax._status import Status
from socjax._types import PyTree

_ADVICE = {
    Status.INFEASIBLE: "no point meets the constraints; `certificate` proves it",
    Status.UNBOUNDED: "the objective falls without limit along `certificate`",
    Status.MAX_STEPS: "raise `max_steps`, loosen `tol` or pass an `init`",
    Status.STALLED: "try the default solver, float64, a looser `tol` or another `init`; "
    "the problem may also have no solution",
    Status.INVALID_DATA: "look for NaN, infinity, negative friction or radii, crossed bounds, "
    "a P or a mass matrix that is indefinite or only one triangle, "
    "or a function that is undefined at the start",
    Status.LOCALLY_INFEASIBLE: "no point near `x` meets the constraints; see `s` for those that "
    "conflict, or pass another `init`",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve. In a batch, every field has the batch's axis first.

    Attributes:
        x, y: The solution, as the problem's class defines them. After a failure they are the best
            point found, with zero derivatives.
        status: A `Status` code.
        residual: The relative natural residual of `x`, which `tol` bounds.
        steps: The Newton systems solved, or the iterations of a first-order method.
        s, objective: A program's slack and optimal value.
        violation: With `penalty`, how far each row or cone that can have one is from being met.
        v: The velocities of a `MultibodyContact`.
        costs: A `RobustGame`'s two nominal costs, or each cost of a `NashGame`.
        certificate: For affine problems and cone programs, the proof of INFEASIBLE or UNBOUNDED;
            zeros under any other status.
        history: With `history=True`, the residual before and after each step, padded with NaN.
        trace: The values of `record`, before and after each step.
    """

    x: Array
    y: Array
    status: Array
    residual: Array
    steps: Array
    s: Array | None = None
    objective: Array | None = None
    costs: Array | None = None
    certificate: Array | None = None
    history: Array | None = None
    v: Array | None = None
    trace: PyTree = None
    violation: Array | None = None

    @property
    def success(self) -> Array:
        """Whether the status is SOLVED."""
        return self.status == Status.SOLVED.value

    def __repr__(self) -> str:
        try:
            status, residual, steps = map(np.asarray, (self.status, self.residual, self.steps))
            codes, counts = np.unique(status, return_counts=True)
            found = {Status(code): count for code, count in zip(codes, counts, strict=True)}
        except (TypeError, ValueError, RuntimeError):
            # Tracers, gradients and arrays on other hosts have no status to read.
            return f"Solution(x={self.x!r}, status={self.status!r})"
        if status.ndim:
            tally = ", ".join(f"{count} {kind.name}" for kind, count in found.items()) or "empty"
            summary = (
                f"{tally}; residual≤{residual.max(initial=0):.1e}, steps≤{steps.max(initial=0)}"
            )
        else:
            with np.printoptions(precision=4, threshold=8, linewidth=999):
                x = str(jax.tree.map(np.asarray, self.x))
            summary = f"{Status(int(status)).name}, residual={residual:.1e}, steps={steps}, x={x}"
        advice = [f"\n  {kind.name}: {_ADVICE[kind]}." for kind in found if kind in _ADVICE]
        return f"Solution({summary})" + "".join(advice)
