"""The CVXPY solver and layer."""

import importlib
import operator
import sys
from dataclasses import replace

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose

import socjax as sj
from socjax.cvxpy import Layer, Solver

STANDARD = [
    (helpers.StandardTestLPs, "lp_0 lp_1 lp_2 lp_3 lp_4 lp_5 lp_6"),
    (helpers.StandardTestQPs, "qp_0 qp_parameter_update"),
    (helpers.StandardTestSOCPs, "socp_0 socp_1 socp_2 socp_3ax0 socp_3ax1 socp_4 socp_bounds_attr"),
    (helpers.StandardTestInfeasibleProblems, "lp_ineq_constraints lp_eq_constraints soc"),
]


def padded(program, *args, init, **options):
    """`solve` with idle variables and rows added, so that small programs share one compilation."""
    size, room, n, cones = (
        12,
        sj.Cones(zero=8, nonneg=12, soc=(5,) * 4),
        len(program.c),
        program.cones,
    )
    starts = np.cumsum([0, room.zero, room.nonneg, *room.soc])[:-1]
    counts = [cones.zero, cones.nonneg, *cones.soc]
    limits = [room.zero, room.nonneg, *room.soc]
    assert n <= size and len(counts) <= len(limits) and all(map(operator.le, counts, limits))
    rows = np.concatenate([i + np.arange(k) for i, k in zip(starts, counts, strict=False)])
    P, c, A, b = np.eye(size), np.zeros(size), np.zeros((room.size, size)), np.zeros(room.size)
    b[starts[1] : starts[2]] = b[starts[2:]] = 1
    P[:n, :n], c[:n], A[rows, :n], b[rows] = program.P, program.c, program.A, program.b
    x, y = np.zeros(size), np.zeros(room.size)
    x[:n], y[rows] = init
    found = sj.solve(sj.ConeProgram(P, c, A, b, room), *args, init=(x, y), **options)
    found = jax.device_get(found)
    ray = found.certificate[np.r_[:n, size + rows]]
    return replace(found, x=found.x[:n], y=found.y[rows], s=found.s[rows], certificate=ray)


@pytest.mark.parametrize(
    "check",
    [
        pytest.param(getattr(group, f"test_{name}"), id=name)
        for group, names in STANDARD
        for name in names.split()
        if hasattr(group, f"test_{name}")
    ],
)
def test_standard_problems(check, monkeypatch):
    monkeypatch.setattr("socjax._cvxpy.solver.solve", padded)
    check(solver=Solver())


def on_a_cone():
    """The nearest point of a cone that is placed directly on the variable."""
    x = cp.Variable(3)
    objective = cp.Maximize(1 - cp.sum_squares(x) + np.array([0.0, 6, 8]) @ x)
    return cp.Problem(objective, [cp.SOC(x[0], x[1:])]), x


def test_solver_gives_values_duals_and_stats_in_float64():
    problem, x = on_a_cone()
    with jax.enable_x64(False):
        value = problem.solve(solver=Solver())
        assert not jax.config.jax_enable_x64
    assert problem.status == cp.OPTIMAL
    assert_allclose(value, 13.5, rtol=1e-8)
    assert_allclose(x.value, [2.5, 1.5, 2], rtol=1e-8)
    assert problem.constraints[0].violation() < 1e-8
    dual = np.concatenate([np.ravel(part) for part in problem.constraints[0].dual_value])
    assert_allclose(dual, [5, -3, -4], rtol=1e-8)
    stats = problem.solver_stats
    assert stats.solver_name == "SOCJAX" and stats.num_iters > 0 and stats.solve_time > 0
    assert stats.extra_stats.x.dtype == np.float64


def test_problems_without_constraints():
    x, a = cp.Variable(2), cp.Parameter(2, value=[2.0, -4.0])
    problem = cp.Problem(cp.Maximize(a @ x - cp.sum_squares(x)))
    assert_allclose(problem.solve(solver=Solver()), 5)
    assert_allclose(Layer(problem, [a], [x])(a.value)[0], [1, -2])
    problem = cp.Problem(cp.Maximize(a @ x))
    assert problem.solve(solver=Solver()) == np.inf
    assert problem.status == cp.UNBOUNDED


def test_solver_options():
    problem, _ = on_a_cone()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(max_steps=1))
    assert problem.status == cp.USER_LIMIT
    problem.solve(solver=Solver(max_steps=1), max_steps=100)
    assert problem.status == cp.OPTIMAL
    with pytest.raises(TypeError, match="eps"):
        problem.solve(solver=Solver(), eps=1e-3)
    with pytest.raises(TypeError, match="solver object"):
        Solver("newton")


def test_solver_failure_says_why():
    x = cp.Variable(3)
    objective = cp.Minimize(cp.quad_form(x, -np.eye(3), assume_PSD=True))
    with pytest.raises(cp.SolverError, match="INVALID_DATA"):
        cp.Problem(objective, [cp.SOC(x[0], x[1:])]).solve(solver=Solver())


def test_integer_variables_are_refused():
    k = cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(k))
    with pytest.raises(cp.SolverError, match="integer"):
        problem.solve(solver=Solver())
    with pytest.raises(cp.SolverError, match="integer"):
        Layer(problem, [], [k])


def test_missing_cvxpy_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.delitem(sys.modules, "socjax.cvxpy")
    with pytest.raises(ImportError, match="pip install cvxpy"):
        importlib.import_module("socjax.cvxpy")


@pytest.fixture(scope="module")
def ball():
    """The nearest x to a with ‖Fx‖ ≤ r."""
    x = cp.Variable(3)
    a, F, r = cp.Parameter(3, name="a"), cp.Parameter((2, 3), name="F"), cp.Parameter(name="r")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [cp.norm(F @ x) <= r])
    return Layer(problem, [a, F, r], [x])


A = np.array([[3.0, -1, 2], [0.1, 0, 0.1], [1, 2, 3]])
F = np.array([[1.0, 2, 0], [0.5, -1, 1]])


def test_layer_meets_the_original_conditions(ball):
    assert (ball._template.size, ball._template.cones) == (3, sj.Cones(soc=(3,)))
    (x,), status = ball(A[0], F, 1, return_status=True)
    assert status == sj.Status.SOLVED and x.dtype == np.float64
    assert_allclose(np.linalg.norm(F @ x), 1, rtol=1e-8)
    normal, step = F.T @ F @ x, A[0] - x
    assert_allclose(step / np.linalg.norm(step), normal / np.linalg.norm(normal), atol=1e-8)
    assert ball(A[0], F, 1, max_steps=1, return_status=True)[1] == sj.Status.MAX_STEPS
    assert not np.allclose(ball(A[0], F, 1, tol=0.1)[0], x, rtol=0, atol=1e-12)


def test_layer_derivatives_under_jit_and_vmap(ball):
    rng = np.random.default_rng(0)
    point = (A, F, np.ones(3))
    direction = tuple(rng.normal(size=p.shape) for p in point)
    weights = rng.normal(size=A.shape)

    def mapped(*values):
        return jax.vmap(ball, (0, None, 0))(*values)[0]

    @jax.jit
    def derivatives(point):
        x, forward = jax.linearize(mapped, *point)
        return x, forward(*direction), jax.linear_transpose(forward, *point)(weights)

    def moved(step):
        a, F, r = (p + step * d for p, d in zip(point, direction, strict=True))
        return np.array([ball(a[i], F, r[i], tol=1e-12)[0] for i in range(3)])

    x, tangent, gradients = derivatives(point)
    difference = (moved(1e-5) - moved(-1e-5)) / 2e-5
    assert_allclose(x, moved(0), atol=1e-7)
    assert_allclose(tangent, difference, atol=1e-5)
    assert_allclose(sum(map(np.vdot, gradients, direction)), np.vdot(weights, difference), 1e-5)


def test_failures_leave_a_float32_batch_alone(ball):
    a = np.float32([A[0], A[0], [np.nan, 0, 0]])

    def total(a, F):
        (x,), status = ball(a, F, np.float32([1, -1, 1]), return_status=True)
        return x.sum(), (x, status)

    (by_a, by_F), (x, status) = jax.grad(total, (0, 1), has_aux=True)(a, np.float32(F))
    assert x.dtype == by_F.dtype == np.float32
    assert list(status) == [sj.Status.SOLVED, sj.Status.INFEASIBLE, sj.Status.INVALID_DATA]
    assert not by_a[1:].any()
    assert_allclose(by_F, jax.grad(lambda F: ball(A[0], F, 1)[0].sum())(F), atol=1e-3)


def test_large_layer_is_sparse():
    x, a = cp.Variable(200, nonneg=True), cp.Parameter(200)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - a))), [a], [x])
    values = np.random.default_rng(0).normal(size=(2, 200))
    assert isinstance(layer._before([values], (2,), values.dtype).A, sj.SparseMatrix)
    (found,), pull_back = jax.vjp(layer, values)
    assert_allclose(found, np.maximum(values, 0), atol=1e-7)
    assert_allclose(pull_back((jnp.ones_like(found),))[0], values > 0, atol=1e-5)


def models():
    """Objectives and constraints, with the variables to return and the parameters' values."""
    rng = np.random.default_rng(1)
    M, v = rng.normal(size=(3, 3)), rng.normal(size=3)
    pattern = ([0, 2, 1], [1, 0, 2])
    mask = np.zeros((3, 3))
    mask[pattern] = 1
    x, a, g = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)

    for name, shape, attributes in [
        ("matrix", (2, 3), {}),
        ("three_axes", (2, 3, 2), {}),
        ("scalar", (), {"nonpos": True}),
        ("nonneg", (2, 3), {"nonneg": True}),
        ("bounds", (2, 3), {"bounds": [-0.2, np.arange(6.0).reshape(2, 3) / 9]}),
        ("symmetric", (3, 3), {"symmetric": True}),
        ("symmetric_stack", (2, 3, 3), {"symmetric": True}),
        ("diag", (3, 3), {"diag": True}),
        ("sparsity", (3, 3), {"sparsity": pattern}),
    ]:
        X, T = cp.Variable(shape, **attributes), cp.Parameter(shape)
        yield f"{name}_variable", cp.sum_squares(X - T), [], [X], {T: rng.normal(size=shape)}
    for name, value in ("symmetric", M + M.T), ("diag", np.diag(v)), ("sparsity", M * mask):
        S = cp.Parameter((3, 3), **{name: pattern if name == "sparsity" else True})
        yield (
            f"{name}_parameter",
            cp.sum_squares(S @ x - v) + cp.sum_squares(x),
            [],
            [x],
            {S: value},
        )
    P, boxed = cp.Parameter((3, 3), PSD=True), cp.Variable(3, bounds=[-g, g])
    yield "quad_form", cp.quad_form(x, P) + a @ x, [], [x], {P: M @ M.T + np.eye(3), a: v}
    yield "weight", g * cp.sum_squares(x) + cp.sum_squares(2 * x - a), [], [x], {g: 0.3, a: v}
    yield "tracking", cp.quad_form(x - a, P), [x >= 0], [x], {P: M @ M.T + np.eye(3), a: v}
    yield "parametric_bounds", cp.sum_squares(boxed - a), [], [boxed], {g: 0.3, a: v}
    yield "full_form", cp.quad_form(x - a, M @ M.T), [cp.sum(x) == 1], [x], {a: v}
    yield "cone_on_variable", cp.sum_squares(x - a), [cp.SOC(x[0], x[1:])], [x], {a: v}
    norms = [2 * cp.norm(x) + cp.norm(x - v) <= 3 * g, cp.norm(x[:2]) <= np.inf]
    yield "two_norms", a @ x, norms, [x], {g: 2.0, a: v}
    X, t = cp.Variable((2, 3)), cp.Variable(2)
    rows = [cp.SOC(t, X, axis=1), t <= a[:2] + 3]
    yield "returned_helper", cp.sum_squares(X - 5 * M[:2]), rows, [t, X], {a: v}


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else value


def by_clarabel(program, *args, **options):
    """Stands in for `solve`, so that checking the translation of a model compiles no solver."""
    x = cp.Variable(len(program.c))
    P, A = (np.asarray(None) if M is None else reference.dense(M) for M in (program.P, program.A))
    c, b = np.asarray(program.c), np.asarray(program.b)
    cost = c @ x + (cp.quad_form(x, P, assume_PSD=True) / 2 if P.ndim else 0)
    cones, constraints = program.cones, []
    zero, nonneg, *socs = np.split(
        np.arange(cones.size), np.cumsum([cones.zero, cones.nonneg, *cones.soc])[:-1]
    )
    constraints += [A[i] @ x == b[i] for i in zero] + [A[i] @ x <= b[i] for i in nonneg]
    constraints += [cp.SOC(b[i[0]] - A[i[0]] @ x, b[i[1:]] - A[i[1:]] @ x) for i in socs]
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    return sj.Solution(x.value, None, sj.Status.SOLVED.value, 0.0, None)


@pytest.mark.filterwarnings("ignore:.*(sparse|backend)")
@pytest.mark.parametrize("model", list(models()), ids=lambda model: model[0])
def test_layer_translates_models(model, monkeypatch):
    _, cost, constraints, variables, values = model
    monkeypatch.setattr("socjax._cvxpy.layer.solve", by_clarabel)
    problem = cp.Problem(cp.Maximize(-cost), constraints)
    for parameter in values:
        parameter.value = None
    found = Layer(problem, list(values), variables)(*values.values())
    for parameter, value in values.items():
        parameter.value = value
    problem.solve(cp.CLARABEL, ignore_dpp=True)
    for variable, value in zip(variables, found, strict=True):
        assert value.shape == variable.shape
        assert_allclose(value, dense(variable.value), atol=1e-3)


def test_values_outside_a_parameters_range_are_invalid():
    x, a = cp.Variable(3), cp.Parameter(3, bounds=[-5, 5])
    g = cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [cp.SOC(g, x[1:])])
    layer = Layer(problem, [a, g], [x])
    statuses = [layer(*v, return_status=True)[1] for v in [(A[0], 1), (A[0], -1), (9 * A[0], 1)]]
    assert statuses == [sj.Status.SOLVED, sj.Status.INVALID_DATA, sj.Status.INVALID_DATA]


def test_layer_errors_name_the_cause(ball):
    x, a, g = cp.Variable(3), cp.Parameter(3, name="a"), cp.Parameter(name="g")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)))
    for parameters, variables, message in [
        ([], [x], "a is missing"),
        ([a, g], [x], "lists g, which"),
        ([a, a], [x], "a twice"),
        ([a], [cp.Variable(name="z")], "lists z, which"),
        ([a], [], "at least one"),
        ([a], [x[0]], "cvxpy.Variable"),
        (a, [x], "must be a list"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            Layer(problem, parameters, variables)
    with pytest.raises(cp.error.DPPError, match=r"not DPP.*g.*g"):
        Layer(cp.Problem(problem.objective, [g * g * x <= 1]), [a, g], [x])
    P = cp.Parameter((3, 3), PSD=True, value=np.eye(3))
    for cost in cp.maximum(cp.quad_form(x, P), 1), cp.quad_over_lin(x, cp.trace(P)):
        with pytest.raises(cp.error.DPPError):
            Layer(cp.Problem(cp.Minimize(cost)), [P], [x])
    with pytest.raises(cp.error.DCPError):
        Layer(cp.Problem(cp.Maximize(cp.norm(x))), [], [x])
    for values, message in [
        ((A, F), "a value for each"),
        ((A, F.T, 1), r"parameter F must have shape \(2, 3\)"),
        ((A[None], F, 1), "one batch axis"),
        ((A, F, np.ones(2)), "a has 3, r has 2"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            ball(*values)


def test_a_failed_member_is_nan_unless_the_caller_looks_and_either_precision_works():
    x, p, low = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [x >= low, cp.sum(x) <= 1])
    layer, values = Layer(problem, [p, low], [x]), (np.array([0.3, 0.4]), np.array([0, 2, np.nan]))
    with jax.enable_x64(False):
        (single,) = layer(*values, max_steps=0, solver=sj.Auto(rescue=False))
    assert single.dtype == np.float32 and single.shape == (3, 2)
    assert_allclose(layer(*values)[0], [[0.3, 0.4], *[[np.nan] * 2] * 2], atol=1e-7)
    assert np.isfinite(layer(*values, return_status=True)[0][0]).all()
    assert np.isfinite(layer(*values, on_failure="zero")[0]).all()
    assert_allclose(layer(*values, tol=0.0)[0][0], [0.3, 0.4], atol=1e-7)
    slopes = jax.grad(lambda p: jnp.nansum(layer(p, values[1])[0]))(values[0])
    assert_allclose(slopes, 1, atol=1e-6)


def test_perspectives_indicators_and_no_parameters(monkeypatch):
    monkeypatch.setattr("socjax._cvxpy.layer.solve", by_clarabel)
    x, s, a = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(2)
    square, point = cp.sum_squares(x), np.array([1.0, -2])

    def answer(cost, constraints, *values):
        return Layer(cp.Problem(cp.Minimize(cost), constraints), [a] * len(values), [x])(*values)[0]

    cost = cp.perspective(square, s) + cp.sum_squares(x - a)
    assert_allclose(answer(cost, [s <= 1], point), point / 2, atol=1e-3)
    assert_allclose(
        answer(square + cp.transforms.indicator([x >= a]), [], point), [1, 0], atol=1e-3
    )
    assert_allclose(answer(square, [x >= point]), [1, 0], atol=1e-3)
    equality = np.array([1 + 1j, 2]) @ x == 1j
    with pytest.raises(ValueError, match=r"dual value .* complex"):
        Layer(cp.Problem(cp.Minimize(square), [equality]), [], equality.dual_variables)
