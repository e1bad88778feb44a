"""socjax as a solver that CVXPY calls."""

import time
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpy import settings
from cvxpy.reductions import solution as outcomes
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from socjax._core.solve import solve
from socjax._core.solver import AbstractSolver as Method
from socjax._cvxpy.target import Target, by_constraint, cones_of, prefers_dense
from socjax._programs.problem import ConeProgram
from socjax._solution import Solution
from socjax._status import Status
from socjax._tolerances import INACCURATE
from socjax._types import Numbers

_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.MAX_STEPS: settings.USER_LIMIT,
    Status.STALLED: settings.OPTIMAL_INACCURATE,
}
_INACCURATE = INACCURATE[np.dtype("float64")]


class Solver(Target):
    """Solve a convex CVXPY problem in float64, with `problem.solve(solver=Solver())`.

    CVXPY reduces the problem to: minimise ½xᵀPx + cᵀx subject to Ax + s = b, s ∈ K.
    `solver`, `tol` and `max_steps` are those of `socjax.solve`. The last two may also be given to
    `problem.solve`, where they take precedence.
    """

    def __init__(
        self,
        solver: Method | None = None,
        *,
        tol: float | None = None,
        max_steps: int | None = None,
    ):
        super().__init__()
        if not isinstance(solver, Method | None):
            raise TypeError(f"solver must be a solver object, such as socjax.Auto(): {solver!r}")
        self._method = solver
        self._options: dict[str, Any] = {"tol": tol, "max_steps": max_steps}

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a problem's canonical form only while its solver stays equal."""
        alike = isinstance(other, Solver) and type(other) is type(self)
        return alike and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: Any = None,
    ) -> tuple[Solution, float]:
        # CVXPY acts on use_quad_obj itself, and passes it on all the same.
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        if unknown := sorted(options.keys() - self._options.keys()):
            raise TypeError(f"unknown options {unknown}; socjax takes tol and max_steps")
        start = time.perf_counter()
        program, cache = self._program(data), {} if solver_cache is None else solver_cache
        # A start at 0 is no start, and shares the compilation of the warm starts that follow.
        init = np.zeros_like(program.c), np.zeros_like(program.b)
        if warm_start and list(map(len, last := cache.get(self.name(), ()))) == list(
            map(len, init)
        ):
            init = last
        with jax.enable_x64(True):
            found = solve(program, self._method, init=init, **self._options | options)
            found = jax.device_get(found)
        if verbose:
            print(found)
        cache[self.name()] = (found.x, found.y) if found.residual <= _INACCURATE else ()
        stuck = found.status == Status.STALLED and found.residual > _INACCURATE
        if stuck or int(found.status) not in _STATUSES:
            raise cp.SolverError(f"socjax failed: {found}")
        return found, time.perf_counter() - start

    def _program(self, data: dict[str, Any]) -> ConeProgram:
        P, c, A, b = (
            None if data.get(key) is None else data[key].astype(np.float64)
            for key in (settings.P, settings.C, settings.A, settings.B)
        )
        assert A is not None
        if prefers_dense(sum(A.shape), 0 if P is None else P.nnz, A.nnz):
            # With zeros for a missing P, LPs and QPs of one shape share a compilation.
            P, A = np.zeros((A.shape[1],) * 2) if P is None else P.toarray(), A.toarray()
        return ConeProgram(P, c, A, b, cones_of(data[self.DIMS]))

    def invert(self, solution: tuple[Solution, float], inverse_data: Any) -> Any:
        found, seconds = solution
        status = _STATUSES[Status(int(found.status))]
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(found.steps),
            settings.EXTRA_STATS: found,
        }
        if status == settings.UNBOUNDED:
            return outcomes.failure_solution(status, stats)
        if status == settings.INFEASIBLE:
            proof = np.asarray(found.certificate)[len(found.x) :]
            return outcomes.failure_solution(status, stats, self._duals(proof, inverse_data))
        value = np.asarray(found.objective).item() + inverse_data[settings.OFFSET]
        primal = {inverse_data[self.VAR_ID]: np.array(found.x)}
        return outcomes.Solution(status, value, primal, self._duals(found.y, inverse_data), stats)

    def _duals(self, y: Numbers, inverse_data: Any) -> dict[int, Numbers]:
        return by_constraint(y, inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR])


# To reduce a `perspective`, CVXPY looks up the problem's solver by its name.
SOLVER_MAP_CONIC.setdefault(Solver().name(), Solver())
