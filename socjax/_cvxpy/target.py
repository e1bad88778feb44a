"""The form that socjax asks CVXPY to reduce a problem to."""

from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from socjax._cones.cones import Cones
from socjax._types import Numbers

# Dense programs of one shape share a compilation, and each sparse pattern needs its own.
_ALWAYS_DENSE, _DENSE_IF_FULL, _FULL = 150, 1000, 0.1


def cones_of(dims: ConeDims) -> Cones:
    return Cones(0, dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)


def by_constraint(y: Numbers, constraints: list[cp.Constraint]) -> dict[int, Numbers]:
    """A dual vector, cut up as CVXPY takes it."""
    parts = np.split(np.array(y), np.cumsum([c.size for c in constraints], dtype=int))
    return {
        constraint.id: part.item() if constraint.size == 1 else part
        for constraint, part in zip(constraints, parts[:-1], strict=True)
    }


def prefers_dense(size: int, entries_of_P: int, entries_of_A: int) -> bool:
    """Whether to store densely a program with `size` variables and rows in all."""
    full = entries_of_P + 2 * entries_of_A >= _FULL * size**2
    return size <= (_DENSE_IF_FULL if full else _ALWAYS_DENSE)


class Target(ConicSolver):
    """A quadratic objective over the cones of `Cones`."""

    SUPPORTED_CONSTRAINTS: ClassVar = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.LOWER, True

    def name(self) -> str:
        return "SOCJAX"

    def import_solver(self) -> None:
        """There is nothing left to import."""

    def cite(self, data: Any) -> str:
        return ""

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        # CVXPY's own refusal does not say what is in the way.
        if problem_form.is_mixed_integer():
            raise cp.SolverError("socjax solves no problems with integer variables")
        return bool(super().can_solve(problem_form))

    def solve_via_data(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError
