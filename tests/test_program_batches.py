"""Batches of cone programs on their own structure, and every way to pass a sparse matrix."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import socjax as sj

CONES, N = sj.Cones(zero=4, nonneg=12, soc=(3, 3, 3, 9)), 36
_rng = np.random.default_rng(0)
P = sp.coo_array(sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(N, N)))
A = sp.coo_array(
    sp.random_array((CONES.size, N), density=0.05, rng=_rng) + sp.eye_array(CONES.size, N)
)
# The large cone is a ball: its radius does not depend on x.
A = sp.coo_array((A.data[A.row != 25], (A.row[A.row != 25], A.col[A.row != 25])), A.shape)


def planted(count, seed=0):
    """c, b and the solution's x."""
    rng = np.random.default_rng(seed)
    return reference.stacked(lambda: reference.planted_program(rng, P, A, CONES), count)


def program(c, b, P=P, A=A):
    return sj.ConeProgram(P, c, A, b, CONES)


@pytest.mark.parametrize("dtype, atol", [("float64", 1e-7), ("float32", 1e-3)])
@pytest.mark.parametrize("storage", ["sparse", "dense"])
@pytest.mark.usefixtures("optimised")
def test_planted_solutions_and_failures_that_change_no_neighbour(storage, dtype, atol):
    c, b, x = planted(500)
    matrices = [(M if storage == "sparse" else M.toarray()).astype(dtype) for M in (P, A)]

    def solve(c, b):
        return sj.solve_batch(program(c.astype(dtype), b.astype(dtype), *matrices))

    clean = solve(c, b)
    assert clean.success.all() and clean.x.dtype == dtype and clean.steps.mean() < 12
    assert_allclose(clean.x, x, atol=atol)

    b[3, 25], c[200, 0], b[499, 0] = -1, np.nan, np.inf
    mixed, others = solve(c, b), ~np.isin(np.arange(500), [3, 200, 499])
    failures = [sj.Status.INFEASIBLE, sj.Status.INVALID_DATA, sj.Status.INVALID_DATA]
    assert mixed.status[~others].tolist() == failures and mixed.steps[3] < 80
    assert_array_equal(mixed.x[others], clean.x[others])
    assert_array_equal(mixed.steps[others], clean.steps[others])
    z = np.asarray(mixed.certificate[3, N:], float)
    assert reference.norm(A.T @ z) < -atol * (b[3] @ z)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_large_cost_hides_no_falling_direction(dtype):
    """Minimise k·x − z over x ≥ 1 and z ≥ 0."""
    c = np.array([[k, -1] for k in (1e1, 1e3, 1e4, 1e6, 1e9, 1e12)], dtype)
    A, b = -np.eye(2, dtype=dtype), np.array([-1, 0], dtype)
    found = sj.solve_batch(sj.ConeProgram(None, c, A, b, sj.Cones(nonneg=2)))
    assert (found.status == sj.Status.UNBOUNDED).all()
    d = np.asarray(found.certificate[:, :2], float)
    assert_allclose(d, [[0, 1]] * 6, atol=1e-5)
    assert ((c * d).sum(1) < 0).all()


@pytest.mark.parametrize("dtype, atol", [("float64", 1e-9), ("float32", 1e-5)])
def test_infeasibility_is_proven_where_no_point_is_least_infeasible(dtype, atol):
    """Over x ≤ budget and y ≤ other, minimise s − t with s ≥ 1/x and t ≤ log y."""
    budgets = np.array([[-1, 1], [-10, 1], [1, -1], [1, -0.1], [-3, -3], [1, 1], [0.1, 0.1]])
    x, y, s, t = np.eye(4)
    A = -np.array([-x, -y, x + s, x - s, 0 * x, t, 0 * x, y])
    b = np.c_[budgets, np.tile([0, 0, 2, 0, 1, 0], (7, 1))]
    data = (a.astype(dtype) for a in (s - t, A, b))
    found = sj.solve_batch(sj.ConeProgram(None, *data, sj.Cones(nonneg=2, soc=(3,), exp=1)))
    assert found.status.tolist() == [sj.Status.INFEASIBLE] * 5 + [sj.Status.SOLVED] * 2
    z = np.asarray(found.certificate[:5, 4:], float)
    assert_allclose(z @ A, 0, atol=atol)
    assert ((b[:5] * z).sum(1) < -0.01).all()
    # Aᵀz = 0 leaves the exponential cone's first entry 0, and there its dual asks only for signs.
    assert (z[:, [0, 1, 6, 7]] > -atol).all()
    assert (z[:, 2] > np.hypot(z[:, 3], z[:, 4]) - atol).all()


def test_nested_vmap_with_a_tolerance_for_each():
    c, b, _ = planted(5)
    solve = jax.vmap(lambda c, b, tol: sj.solve(program(c, b), tol=tol), (0, None, None))
    grid = jax.jit(jax.vmap(solve, (None, 0, 0)))(c, b[:3], np.array([1e-3, 1e-9, 0]))
    assert grid.success.all(1).tolist() == [True, True, False]
    assert (grid.status[2] == sj.Status.STALLED).all() and grid.steps.max() < 25
    for i, j in (1, 0), (1, 4), (2, 3):
        assert_allclose(grid.x[i, j], sj.solve(program(c[j], b[i])).x, atol=1e-8)


def test_warm_starts_help_and_bad_ones_do_no_harm():
    c, b, x = planted(100)
    cold = sj.solve_batch(program(c, b), init=(0 * x, 0 * b))
    nearby = program(c + 1e-3 * np.roll(c, 1, 0), b)
    again, near = (sj.solve_batch(problem, init=cold) for problem in (program(c, b), nearby))
    assert again.success.all() and not again.steps.any()
    assert near.success.all() and np.median(near.steps) <= 3
    # Multipliers that are all 0 are what a start with x alone has.
    primal = sj.solve_batch(program(c, b), init=(x, 0 * b))
    assert primal.success.all() and np.median(primal.steps) <= 4
    for size in 1, 1e6:
        wild = sj.solve_batch(program(c, b), init=(size * x[::-1], size * cold.y[::-1]))
        assert wild.success.all()
        assert_allclose(wild.x, x, atol=1e-7)


def test_smoothing_and_history():
    c, b, _ = planted(3)
    mu = np.array([1e-3, 0.1, 10])
    found = sj.solve_batch(program(c, b), smoothing=mu, history=True, max_steps=40)
    assert found.success.all()
    for k in range(3):
        for block in reference.cone_slices(CONES)[4:]:
            product = reference.arrow(found.y[k, block]) @ found.s[k, block] / mu[k] ** 2
            assert_allclose(product, np.eye(len(product))[0], atol=2e-3)
        steps = found.steps[k]
        assert found.history[k, steps] == found.residual[k]
        assert np.isfinite(found.history[k]).tolist() == (np.arange(41) <= int(steps)).tolist()


def test_running_out_of_steps_returns_the_best_point():
    c, b, x = planted(1)
    *earlier, cut = (sj.solve(program(c[0], b[0]), max_steps=steps) for steps in range(5))
    assert cut.status == sj.Status.MAX_STEPS and cut.steps == 4
    assert cut.residual <= min(found.residual for found in earlier)
    assert reference.norm(cut.x - x[0]) < 0.3 * reference.norm(x)


def test_derivatives_in_the_stored_values_to_second_order():
    (c, b, _), rng = planted(2), np.random.default_rng(1)
    direction, weights = rng.normal(size=(2, A.nnz)), rng.normal(size=CONES.size)

    def loss(values):
        found = sj.solve_batch(program(c, b, A=sj.SparseMatrix(values, A.row, A.col, A.shape)))
        return (found.x**3).sum() + (found.y @ weights).sum()

    values, both = np.tile(A.data, (2, 1)), jax.value_and_grad(loss)
    run = jax.jit(lambda values: jax.jvp(both, (values,), (direction,)))
    (_, gradient), (slope, curvature) = run(values)
    difference = reference.difference(lambda v: run(v)[0][0], values, direction, 1e-6)
    assert_allclose([slope, (gradient * direction).sum()], difference, rtol=1e-4)
    second = reference.difference(lambda v: run(v)[0][1], values, direction, 1e-6)
    assert_allclose(curvature, second, atol=1e-3 * abs(second).max())


STORAGES = {
    "SciPy": lambda M: M.tocsr(),
    "BCOO": BCOO.from_scipy_sparse,
    "SparseMatrix": lambda M: sj.SparseMatrix(M.data, M.row, M.col, M.shape),
}


@pytest.mark.parametrize("storage", STORAGES)
def test_a_captured_matrix_stays_inside_xla(storage):
    """At a size that traced indices send to the host, and with a P that must be factored."""
    n, cones = 400, sj.Cones(soc=(4,) * 100)
    curvature = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n)).tocoo()
    matrices = [STORAGES[storage](M) for M in (curvature, -sp.eye_array(n).tocoo())]

    def loss(c):
        return sj.solve_batch(
            sj.ConeProgram(matrices[0], c, matrices[1], np.zeros(n), cones)
        ).x.sum()

    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(np.ones((3, n)))
    assert not re.search(r"custom_call @\w*(callback|lapack)", exported.mlir_module())


def test_a_sparse_objective_is_checked_for_convexity():
    n = 60
    pattern = sp.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(n, n)).tocoo()
    values = np.where(pattern.row == pattern.col, [[2.0], [1.9]], -1.0)
    P = sj.SparseMatrix(values, pattern.row, pattern.col, pattern.shape)
    found = sj.solve_batch(
        sj.ConeProgram(P, -np.ones(n), sp.eye_array(n), np.ones(n), sj.Cones(nonneg=n))
    )
    assert found.status.tolist() == [sj.Status.SOLVED, sj.Status.INVALID_DATA]
    assert_allclose(found.x[0], 1, atol=1e-8)


@pytest.mark.parametrize("linear_solver", ["auto", "sparse"])
def test_problems_of_different_patterns_can_be_stacked(linear_solver):
    c, b, x = planted(1)
    order = np.r_[:4, 15:3:-1, 16 : CONES.size]
    problems = program(c[0], b[0]), program(c[0], b[0, order], A=A.tocsr()[order])
    stacked = jax.tree.map(lambda *a: jnp.stack(a), *problems)
    assert stacked.A.data.shape == stacked.A.rows.shape == stacked.A.cols.shape == (2, A.nnz)
    found = sj.solve_batch(stacked, linear_solver=linear_solver)
    assert_allclose(found.x, np.r_[x, x], atol=1e-7)


def test_repeated_positions_add_up_in_every_class():
    halves = sj.SparseMatrix(np.full(6, 0.5), [0, 1, 2] * 2, [0, 1, 2] * 2, (3, 3))
    point, minus = np.array([1.0, 3, 4]), jax.tree.map(np.negative, halves)
    for problem in (
        sj.AffineSOCCP(halves, -point, reference.K3),
        sj.ConeProgram(halves, -point, minus, np.zeros(3), reference.K3),
    ):
        assert_allclose(sj.solve(problem, sj.SmoothingNewton()).x, [3, 1.8, 2.4], atol=1e-7)
    assert jax.tree.leaves(halves) == [halves.values]


@pytest.mark.parametrize(
    "message, arguments",
    [
        ("rows must lie in range", ([1.0], [2], [0], (2, 2))),
        ("columns must lie in range", ([1.0], [0], [-1], (2, 2))),
        ("rows must hold integers", ([1.0], [0.5], [0], (2, 2))),
        ("rows must be a vector", ([1.0], [[0]], [0], (2, 2))),
        ("one entry for each", ([1.0, 2], [0], [0], (2, 2))),
        ("values must hold numbers", (["a"], [0], [0], (2, 2))),
        ("shape must be two integers", ([1.0], [0], [0], (2, 2, 2))),
    ],
)
def test_bad_sparse_matrices(message, arguments):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.SparseMatrix(*arguments)


def test_traced_positions_are_refused_with_advice():
    with pytest.raises(TypeError, match="BCOO"):
        jax.jit(lambda rows: sj.SparseMatrix([1.0], rows, [0], (1, 1)))(np.zeros(1, int))


CACHED = """
import jax, numpy as np, scipy.sparse as sp, socjax as sj
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
A = -sp.eye_array(3)
assert sj.solve(sj.ConeProgram(-A, np.ones(3), A, np.zeros(3), sj.Cones(nonneg=3))).success
print(events.count("cache_misses"))
"""


def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", CACHED]
    first, second = (
        int(subprocess.check_output(command, env=os.environ | cache)) for _ in range(2)
    )
    assert first > 0 and second == 0
