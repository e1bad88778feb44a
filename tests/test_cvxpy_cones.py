"""CVXPY models beyond second-order cones, duals, geometric programs and repeated solves."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import socjax as sj
from socjax.cvxpy import Layer, Solver


@pytest.mark.parametrize("dtype, atol", [("float32", 3e-3), ("float64", 1e-6)])
def test_softmax_and_its_normaliser_with_wide_logits(dtype, atol):
    y, z = cp.Variable(5), cp.Parameter(5)
    whole = cp.sum(y) == 1
    problem = cp.Problem(cp.Maximize(z @ y + cp.sum(cp.entr(y))), [whole])
    layer = Layer(problem, [z], [y, whole.dual_variables[0]])
    logits = np.random.default_rng(0).normal(size=(20, 5)) * np.linspace(1, 15, 20)[:, None]

    def run(fn, logits):
        values, pull_back = jax.vjp(fn, logits)
        return values, pull_back(jax.tree.map(jnp.cos, values))

    exact = run(lambda z: (jax.nn.softmax(z), jax.nn.logsumexp(z, 1) - 1), logits)
    found = jax.jit(run, static_argnums=0)(layer, logits.astype(dtype))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=atol), found, exact)
    assert whole.dual_value is None


def test_log_utility_with_weights_of_any_size():
    y, w = cp.Variable(4), cp.Parameter(4, nonneg=True)
    layer = Layer(cp.Problem(cp.Maximize(w @ cp.log(y)), [cp.sum(y) == 1]), [w], [y])
    weights = np.exp(4 * np.random.default_rng(0).normal(size=(100, 4)))
    (found,), status = layer(weights, return_status=True)
    assert (status == sj.Status.SOLVED).all()
    assert_allclose(found, weights / weights.sum(1, keepdims=True), atol=1e-6)


def test_every_kind_of_dual_is_cvxpys_own():
    X, x, p = cp.Variable((3, 3), symmetric=True), cp.Variable(3), cp.Parameter(3)
    constraints = [
        X >> np.diag([1.0, 0, 0]),
        cp.norm(x) <= 2,
        cp.SOC(X[0, 0], x[1:]),
        cp.constraints.ExpCone(x[:2], np.ones(2), X[1, 1:] + 1),
        cp.constraints.PowCone3D(X[0, 0], X[2, 2], x[2], 0.3),
        X[:2] <= np.arange(6).reshape(2, 3) + 1.1,
    ]
    cost = cp.sum_squares(x - p) + cp.sum_squares(X + np.eye(3)[::-1])
    problem, duals = (
        cp.Problem(cp.Minimize(cost), constraints),
        [v for c in constraints for v in c.dual_variables],
    )
    p.value = np.array([3.0, 2, 4])
    found = Layer(problem, [p], [X, *duals])(p.value)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    expected = [v.value for v in (X, *duals)]
    problem.solve(solver=Solver())
    for ours, variable, theirs in zip(found, (X, *duals), expected, strict=True):
        assert ours.shape == variable.shape
        assert_allclose(ours.ravel(), np.ravel(variable.value), atol=1e-6)
        assert_allclose(variable.value, theirs, atol=1e-3)


def test_a_geometric_program_with_a_parameter_as_an_exponent():
    a, b = cp.Variable(pos=True), cp.Variable(pos=True)
    price, k = cp.Parameter(pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Maximize(a**k * b), [k * a + price * b <= 1])
    with pytest.raises(cp.error.DCPError, match="gp=True"):
        Layer(problem, [price, k], [a])
    layer = Layer(problem, [price, k], [a, b], gp=True)

    def total(values):
        (a, b), status = layer(*values, return_status=True)
        return (a + b)[0], status

    slopes, status = jax.jit(jax.grad(total, has_aux=True))((np.array([2.0, 0]), 3.0))
    assert status.tolist() == [sj.Status.SOLVED, sj.Status.INVALID_DATA]
    # a = 1/(1 + k) and b = a/price.
    assert_allclose(np.hstack(slopes), [-1 / 16, 0, -1.5 / 16], atol=1e-7)


def test_repeated_solves_keep_the_canonical_form_and_start_warm(compilations):
    x, p = cp.Variable(3), cp.Parameter(3, value=[3.0, 1.7, -2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 1.3, x >= 0])
    problem.solve(solver=Solver())
    form, cold, compiled = (
        problem._cache.param_prog,
        problem.solver_stats.num_iters,
        len(compilations),
    )
    problem.solve(solver=Solver(), warm_start=False)
    assert problem.solver_stats.num_iters == cold
    p.value = p.value + 1e-3
    problem.solve(solver=Solver())
    assert problem.solver_stats.num_iters < cold / 2 and len(compilations) == compiled
    assert problem._cache.param_prog is form
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(tol=1e-30))
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert_allclose(np.linalg.norm(x.value), 1.3)


def test_infeasible_and_unbounded_statuses_with_an_exponential_cone():
    x, lowest = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [cp.exp(x) <= 1, lowest * x >= lowest])
    for lowest.value, status in (1.0, cp.INFEASIBLE), (0.0, cp.UNBOUNDED):
        problem.solve(solver=Solver())
        assert problem.status == status
