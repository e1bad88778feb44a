"""From a CVXPY problem to a template of cone programs, with checks of the model."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg

from socjax._cvxpy import duals, leaves
from socjax._cvxpy.target import Target, cones_of
from socjax._cvxpy.terms import CONSTANT, Output, Template, Terms, product


class _Symbolic(Target):
    """Stops before CVXPY puts in the parameters' values, which a layer does not have yet."""

    def apply(self, problem: cp.Problem) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"program": self.format_constraints(problem, self.EXP_CONE_ORDER)}, {}


def canonical(
    problem: cp.Problem, parameters: list[cp.Parameter], variables: list[cp.Variable], gp: bool
) -> tuple[Template, list[Output]]:
    """The template, and where each variable is. With `gp`, x holds the logarithms of the
    variables, and θ has each parameter followed by its logarithm. A complex one is its real part
    and then its imaginary part."""
    _check_leaves(problem, parameters, [v for v in variables if not duals.owner(problem, v)])
    if not variables:
        raise ValueError("variables must list at least one of the problem's variables")
    model = _checked_gp(problem) if gp else _dpp_copy(problem)
    # With no parameters, CVXPY would pick a back end that keeps no tensors.
    backend = None if parameters else cp.SCIPY_CANON_BACKEND
    data, chain, inverses = model.get_problem_data(
        _Symbolic(), gp=gp, enforce_dpp=True, canon_backend=backend
    )
    program = data["program"]
    cones, n = cones_of(program.cone_dims), program.x.size
    slots = _slots(program, parameters, chain.compose_param_id_map(), gp)

    c = _terms(program.q, n + 1, slots)
    c = c[c.row < n]  # The last row is the objective's offset.
    objective = Terms(c.row, np.full_like(c.col, CONSTANT), c.slot, c.weight)
    if program.P is not None:
        P = _terms(program.P, n, slots)
        objective += Terms(P.row, P.col, P.slot, P.weight / 2)
        objective += Terms(P.col, P.row, P.slot, P.weight / 2)
    G = _terms(program.A, cones.size, slots) if cones.size else c[:0]
    constraints = Terms(G.row, np.where(G.col == n, CONSTANT, G.col), G.slot, G.weight)

    renamed, places = chain.compose_var_id_map(), []
    for variable in variables:
        if found := duals.owner(problem, variable):
            places.append(duals.output(*found, program, chain.reductions[:-1], inverses[:-1]))
            continue
        keys = renamed.get(variable.id, [variable.id])
        places.append(_output(variable, [program.var_id_to_col.get(key) for key in keys]))
    return Template(objective, constraints, cones, n), places


def _output(variable: cp.Variable, starts: list[int | None]) -> Output:
    """Given where each of its parts starts in x. One that the problem does not use is 0."""
    places, weights = [], []
    for start, part in zip(starts, leaves.parts(variable), strict=True):
        if start is not None:
            stored = part.places != leaves.UNSTORED
            places.append(np.where(stored, start + part.places, leaves.UNSTORED))
            weights.append(stored * part.signs * (1j if part.imaginary else 1))
    if not places:
        raise ValueError(f"variable {variable.name()} has no effect on the problem")
    return Output(
        np.stack(places), np.array(weights, complex if variable.is_complex() else float), False
    )


def _slots(
    program: ParamConeProg, parameters: list[cp.Parameter], renamed: dict[int, list[int]], gp: bool
) -> sp.sparray:
    """The matrix S for which CVXPY's parameter vector is Sᵀ(1, θ), with θ row-major."""
    rows, cols, weights, offset = [[0]], [[program.total_param_size]], [[1.0]], 1
    for parameter in parameters:
        # A structured parameter is replaced by a shorter one, except in the bounds of variables.
        forms = dict(zip(renamed.get(parameter.id, []), leaves.parts(parameter), strict=False))
        whole = leaves.column_major(parameter.shape)
        forms.setdefault(parameter.id, leaves.Part(False, whole, np.ones(parameter.shape)))
        for key, form in forms.items():
            if key in program.param_id_to_col:
                part, second = leaves.reading(form), form.imaginary or (gp and key != parameter.id)
                rows.append(offset + part.col + parameter.size * second)
                cols.append(program.param_id_to_col[key] + part.row)
                weights.append(part.data)
        offset += parameter.size * (1 + (gp or parameter.is_complex()))
    return sp.csc_array(
        (np.concatenate(weights), (np.concatenate(rows), np.concatenate(cols))),
        shape=(offset, program.total_param_size + 1),
    )


def _terms(tensor: sp.sparray, height: int, slots: sp.sparray) -> Terms:
    """A CVXPY tensor has a row for each entry of a column-major matrix, and a column a slot."""
    tensor = sp.coo_array(tensor)
    entry = tensor.row.astype(np.int64)
    by_slot = Terms(tensor.col, entry % height, entry // height, tensor.data.astype(float))
    by_slot = product(slots, by_slot[by_slot.weight != 0])
    return Terms(by_slot.col, by_slot.slot, by_slot.row - 1, by_slot.weight)


def _check_leaves(
    problem: cp.Problem, parameters: list[cp.Parameter], variables: list[cp.Variable]
) -> None:
    for name, kind, given, own in (
        ("parameters", cp.Parameter, parameters, problem.parameters()),
        ("variables", cp.Variable, variables, problem.variables()),
    ):
        for leaf in given:
            if not isinstance(leaf, kind):
                raise TypeError(f"{name} must hold cvxpy.{kind.__name__} objects; got {leaf!r}")
        if foreign := _absent(given, own):
            raise ValueError(f"{name} lists {foreign}, which the problem does not contain")
        for leaf in own:
            if lost := leaves.lost_structure(leaf):
                raise ValueError(
                    f"{leaf.name()} is complex, so it cannot be {lost}; use constraints"
                )
    if missing := _absent(problem.parameters(), parameters):
        raise ValueError(f"parameters must list all of the problem's, but {missing} is missing")
    for index, parameter in enumerate(parameters):
        name = parameter.name()
        if any(parameter is other for other in parameters[:index]):
            raise ValueError(f"parameters lists {name} twice")
        if leaves.is_symmetric(parameter) and parameter.ndim > 2:
            raise ValueError(f"symmetric parameter {name} must have 2 axes; got {parameter.shape}")
        if any(isinstance(bound, cp.Expression) for bound in parameter.bounds or ()):
            raise ValueError(f"the bounds of parameter {name} must be numbers")
    if problem.is_mixed_integer():
        raise cp.SolverError("a layer cannot have integer or boolean variables")


def _absent(wanted: list[Leaf], among: list[Leaf]) -> str:
    known = {leaf.id for leaf in among}
    return ", ".join(leaf.name() for leaf in wanted if leaf.id not in known)


def _checked_gp(problem: cp.Problem) -> cp.Problem:
    for part in problem.objective, *problem.constraints:
        if not part.is_dgp():
            raise cp.error.DGPError(f"the problem is not DGP, because of: {part}")
        if not part.is_dgp(dpp=True):
            raise _not_dpp(part)
    return cp.Problem(problem.objective, problem.constraints)


def _dpp_copy(problem: cp.Problem) -> cp.Problem:
    """An equivalent problem whose data, P included, are affine in the parameters."""
    for part in problem.objective, *problem.constraints:
        if not part.is_dcp():
            hint = ". It is a geometric program, so pass gp=True" if problem.is_dgp() else ""
            raise cp.error.DCPError(f"the problem is not DCP, because of: {part}{hint}")
    definitions: list[cp.Constraint] = []
    objective = type(problem.objective)(_plain_forms(problem.objective.expr, definitions))
    copy = cp.Problem(objective, problem.constraints + definitions)
    if not copy.is_dpp(quad_form_dpp="qp"):
        faults = (c for c in problem.constraints if not c.is_dcp(dpp=True))
        raise _not_dpp(next(faults, problem.objective))
    return copy


def _plain_forms(
    expression: cp.Expression, definitions: list[cp.Constraint], top: bool = True
) -> cp.Expression:
    """The objective with no parameter in the vector of a quadratic form, as CVXPY needs for a P.

    `top` says that only affine atoms lie above the expression.
    """
    if not isinstance(expression, Atom) or not expression.parameters():
        return expression
    if isinstance(expression, QuadForm):
        vector, matrix = expression.args
        # Inside another atom, CVXPY would factor the matrix once, at its present value.
        if matrix.parameters() and not top:
            raise _not_dpp(expression)
        if vector.parameters() and vector.is_affine():
            helper = cp.Variable(vector.shape)
            definitions.append(helper == vector)
            return expression.copy([helper, matrix])
    top = top and isinstance(expression, AffAtom)
    return expression.copy([_plain_forms(part, definitions, top) for part in expression.args])


def _not_dpp(part: cp.Expression) -> Exception:
    return cp.error.DPPError(
        f"the problem is not DPP, because of: {part}. "
        "Replace each product or function of parameters by a parameter, and compute it in JAX"
    )
