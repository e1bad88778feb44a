"""Where the values of CVXPY's dual variables are in a cone program's y."""

import copy

import cvxpy as cp
import numpy as np
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solution import Solution

from socjax._cvxpy.leaves import UNSTORED
from socjax._cvxpy.target import by_constraint
from socjax._cvxpy.terms import Output


def owner(problem: cp.Problem, variable: cp.Variable) -> tuple[cp.Constraint, int] | None:
    """The constraint that this is a dual variable of, and which of its own it is."""
    pairs = ((c, k) for c in problem.constraints for k in range(len(c.dual_variables)))
    return next(((c, k) for c, k in pairs if c.dual_variables[k] is variable), None)


def output(
    constraint: cp.Constraint,
    index: int,
    program: ParamConeProg,
    reductions: list[cp.reductions.Reduction],
    inverses: list[object],
) -> Output:
    """CVXPY's way back from y is linear, so trial values show which entry each value is."""
    if any(side.is_complex() for side in constraint.args):
        raise ValueError(f"a layer cannot return the dual value of {constraint}, which is complex")

    def value(y: np.ndarray) -> np.ndarray:
        duals = by_constraint(y, program.constraints)
        solution = Solution(cp.OPTIMAL, 0.0, {program.x.id: np.zeros(program.x.size)}, duals, {})
        for reduction, inverse in reversed(list(zip(reductions, inverses, strict=True))):
            solution = reduction.invert(solution, inverse)
        # The user's own dual variables keep their values.
        twin = copy.copy(constraint)
        twin.dual_variables = [cp.Variable(own.shape) for own in constraint.dual_variables]
        if constraint.id in solution.dual_vars:
            twin.save_dual_value(solution.dual_vars[constraint.id])
        if (found := twin.dual_variables[index].value) is None:
            raise ValueError(f"CVXPY gives no dual value for {constraint}")
        return np.reshape(np.asarray(found, float), constraint.dual_variables[index].shape)

    rows = np.arange(sum(c.size for c in program.constraints), dtype=float)
    weights = value(1 + 0 * rows)
    places = np.rint(value(rows) / np.where(weights, weights, 1))
    if not np.allclose(value(np.cos(rows)), weights * np.cos(places)):
        raise ValueError(f"a layer cannot return the dual value of {constraint}")
    return Output(np.where(weights, places, UNSTORED).astype(int)[None], weights[None], True)
