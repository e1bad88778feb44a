"""Two-sided rows and soft constraints, against the same programs written out for Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import socjax as sj
from socjax._programs.lifted.view import GivenRows

INF, FIRST = np.inf, sj.Auto(rescue=False)
COUNT, N, M = 16, 4, 12


def controllers(conflicts):
    """Rows of every kind, of which the first N are a box. `conflicts` move the others."""
    rng = np.random.default_rng(0)
    G, A = rng.normal(size=(COUNT, N, N)), rng.normal(size=(COUNT, M, N))
    A[:, :N] = np.eye(N)
    middle, kind = (
        np.einsum("kij,kj->ki", A, rng.normal(size=(COUNT, N))),
        rng.integers(9, size=(COUNT, M)),
    )
    kind[:, :N] = 8
    middle[:, N:] += conflicts * rng.normal(size=(COUNT, M - N))
    below, above = rng.uniform(0.1, 1, (2, COUNT, M)) * (kind != 0)
    lower, upper = (
        np.where(np.isin(kind, (1, 2)), -INF, middle - below),
        np.where(np.isin(kind, (2, 3)), INF, middle + above),
    )
    return (
        G @ G.swapaxes(1, 2) / N + np.eye(N) / 3,
        2 * rng.normal(size=(COUNT, N)),
        A,
        lower,
        upper,
    )


def by_hand(P, c, A, lower, upper, penalty):
    x, t, soft = cp.Variable(N), cp.Variable(M, nonneg=True), penalty < INF
    give = cp.multiply(soft, t)
    rows = [A @ x - give <= np.minimum(upper, 1e3), A @ x + give >= np.maximum(lower, -1e3)]
    cost = cp.quad_form(x, P) / 2 + c @ x + np.where(soft, penalty, 1) @ t
    cp.Problem(cp.Minimize(cost), rows).solve(
        solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    return x.value


def posed(route, P, c, A, lower, upper, penalty, solver=FIRST):
    if route == "sparse":
        A = sj.SparseMatrix(A.reshape(COUNT, -1), *np.indices((M, N)).reshape(2, -1), (M, N))
    return sj.solve_batch(
        sj.QuadraticProgram(P, c, A, lower, upper, penalty=penalty), solver, linear_solver=route
    )


@pytest.mark.parametrize("route", ["auto", "sparse"])
@pytest.mark.parametrize("price", [None, 2.0])
def test_answers_multipliers_and_slopes(price, route):
    P, c, A, lower, upper = data = controllers(conflicts=price is not None)
    penalty = np.where(np.arange(M) < N, INF, price or INF)
    run = jax.jit(lambda *data: posed(route, *data, price and penalty))
    found = run(*data)
    assert found.success.all()
    assert_allclose(found.x, [by_hand(*one, penalty) for one in zip(*data, strict=True)], atol=1e-6)
    forces = np.einsum("kij,kj->ki", P, found.x) + c + np.einsum("kij,ki->kj", A, found.y)
    assert_allclose(forces, 0, atol=1e-8)
    if price:
        assert_allclose(found.violation, abs(found.s - np.clip(found.s, lower, upper)), atol=1e-12)

    shift = np.random.default_rng(1).normal(size=lower.shape)

    def moved(t):
        return run(P, c + t, A * (1 + t), lower + t * shift, upper + t * shift).x

    assert_allclose(jax.jacfwd(moved)(0.0), (moved(1e-6) - moved(-1e-6)) / 2e-6, atol=1e-3)


@pytest.mark.parametrize("route", ["auto", "sparse"])
def test_penalties_of_any_size_in_float32(route):
    """From some penalty on, the answer no longer changes."""
    data = [a.astype(np.float32) for a in controllers(conflicts=True)]
    weights = np.where(np.arange(M) < N, INF, np.linspace(1, 2, M))
    for price in 0.1, 1e3, 1e9:
        found = posed(route, *data, np.float32(price * weights))
        truth = [by_hand(*one, min(price, 1e5) * weights) for one in zip(*data, strict=True)]
        assert found.success.all() and found.x.dtype == np.float32
        assert_allclose(found.x, truth, atol=2e-4)


@pytest.mark.parametrize("route", ["auto", "sparse"])
def test_small_and_large_penalties_side_by_side_in_float32(route):
    data = [a.astype(np.float32) for a in controllers(conflicts=True)]
    for seed in range(3):
        prices = 10 ** np.random.default_rng(seed).uniform(-1, 7, (COUNT, M))
        penalty = np.where(np.arange(M) < N, INF, prices).astype(np.float32)
        found = posed(route, *data, penalty, sj.Auto())
        assert found.success.all()
        assert_allclose(
            found.x, [by_hand(*one) for one in zip(*data, penalty, strict=True)], atol=2e-4
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_units_change_no_answer_and_too_few_pivots_are_no_solution(dtype):
    P, c, A, lower, upper = data = controllers(conflicts=True)
    penalty = np.where(np.arange(M) < N, INF, np.logspace(-3, 3, M))
    truth = np.array([by_hand(*one, penalty) for one in zip(*data, strict=True)])
    rng = np.random.default_rng(2)
    col, row, cost = (10 ** rng.uniform(-3, 3, (COUNT, size)) for size in (N, M, 1))
    P, A = (cost * col)[..., None] * P * col[:, None], row[..., None] * A * col[:, None]
    *data, penalty = map(
        dtype, (P, cost * col * c, A, row * lower, row * upper, cost / row * penalty)
    )
    problem = sj.QuadraticProgram(*data, penalty=penalty)
    for most in *range(1, 16), 100:
        found = sj.solve_batch(problem, FIRST, max_steps=most)
        x, solved = col * np.array(found.x), np.array(found.success)
        assert_allclose(x[solved], truth[solved], atol=2e-4)
    assert solved.all()


def test_the_given_rows_have_the_residual_and_the_units_of_the_lifted_program():
    @jax.jit
    @jax.vmap
    @jax.numpy_dtype_promotion("standard")
    def both(data, penalty, z):
        lifted = sj.standard_form(sj.QuadraticProgram(*data, penalty=penalty))
        rows = GivenRows.of(lifted._own)
        z /= rows.factors.col
        own = jnp.r_[rows.residual(z).relative, *rows.units[:2]]
        return own, jnp.r_[lifted.residual(rows.back(z)), *lifted._reference.units[:2]]

    data, rng = controllers(conflicts=True), np.random.default_rng(3)
    penalty = np.where(np.arange(M) < N, INF, np.logspace(-4, 6, COUNT)[:, None])
    found = posed("auto", *data, penalty)
    for error in 1e-6, 1e-2:
        x = found.x + error * rng.normal(size=found.x.shape)
        assert_allclose(*both(data, penalty, np.c_[x, found.y * (1 + 1e-15)]), rtol=1e-3)


def test_a_large_penalty_does_not_hide_the_cost_of_a_predictive_controller():
    """It starts too fast, brakes fully until it is within the limit, and goes on as usual."""
    horizon, dt, f32 = 30, 0.1, np.float32
    eye, last = sp.eye_array(horizon), sp.eye_array(horizon, k=-1)
    dynamics = sp.block_array([[eye - last, -dt * last, None], [None, eye - last, -dt * eye]])
    A = sp.vstack([dynamics, sp.eye_array(3 * horizon)]).astype(f32)
    P = sp.diags_array(np.repeat([1, 0.1, 0.1], horizon)).astype(f32)
    start, limits = np.zeros(2 * horizon), np.repeat([3.0, 1, 1], horizon)
    start[::horizon] = -1.7, 1.45
    lower, upper, c = f32(np.r_[start, -limits]), f32(np.r_[start, limits]), np.zeros(90, f32)
    penalty = f32(np.outer([1e4, 1e7], np.repeat([INF, INF, 1, 1, INF], horizon)))
    found = sj.solve_batch(sj.QuadraticProgram(P, c, A, lower, upper, penalty=penalty))

    x, stretched = cp.Variable(90), limits.copy()
    stretched[horizon : horizon + 4] = 1.45 - dt * np.arange(1, 5)
    rows = [dynamics @ x == start, cp.abs(x) <= stretched + 1e-9]
    cp.Problem(cp.Minimize(P.diagonal() @ x**2), rows).solve(solver="CLARABEL")
    assert found.success.all()
    assert_allclose(found.x, [x.value] * 2, atol=2e-3)


def test_a_huge_penalty_on_a_row_that_a_parallel_one_forbids_leaves_the_rest_alone():
    a, c = np.float32([0.3, 0.7, -1.1]), np.float32([1, -2, 0.5])
    bounds, penalty = np.float32([[-INF, 2], [1, INF]]), np.float32([INF, 1e9])
    problem = sj.QuadraticProgram(
        np.eye(3, dtype=np.float32), c, np.stack([a, a]), *bounds, penalty=penalty
    )
    cold = sj.solve(problem)
    for found in cold, sj.solve(problem, init=(cold.x + 0.1, cold.y)):
        assert found.success
        assert_allclose(found.x, a * (1 + a @ c) / (a @ a) - c, atol=1e-5)


def test_bad_rows_and_penalties_spoil_only_their_own_problems():
    def pushed(lower, upper, price):
        found = sj.solve(
            sj.QuadraticProgram(
                np.eye(1),
                [0.0],
                np.ones((2, 1)),
                jnp.r_[lower, -5],
                jnp.r_[upper, 5],
                penalty=jnp.r_[price, INF],
            )
        )
        return found.x[0], found

    cases = [
        (3, INF, 0.5, sj.Status.SOLVED, 0.5),
        (3, 3, 1e9, sj.Status.SOLVED, 3),
        (7, 1e20, 1e7, sj.Status.SOLVED, 5),
        (3, 4, 0, sj.Status.SOLVED, 0),
        (7, INF, INF, sj.Status.INFEASIBLE, None),
        *(
            (*bad, sj.Status.INVALID_DATA, 0)
            for bad in [(3, 2, 1), (INF, INF, 1), (np.nan, 1, 1), (0, 1, -1), (0, 1, np.nan)]
        ),
    ]
    *data, statuses, answers = np.array(cases, float).T
    slopes, found = jax.vmap(jax.grad(pushed, (0, 1, 2), has_aux=True))(*data)
    assert found.status.tolist() == statuses.tolist()
    assert_allclose(np.delete(found.x[:, 0], 4), np.delete(answers, 4), atol=1e-9)
    assert_allclose(np.array(slopes).T[:3], [[0, 0, 1], [0.5, 0.5, 0], [0, 0, 0]], atol=1e-7)
    assert_allclose(found.violation[:4, 0], [2.5, 0, 2, 3], atol=1e-9)
    assert_allclose(found.certificate[4], [0, -1, 1], atol=1e-7)


def test_a_warm_start_takes_one_step_and_another_solver_agrees():
    one = [a[0] for a in controllers(conflicts=True)]
    problem = sj.QuadraticProgram(*one, penalty=2.0)
    cold = sj.solve(problem)
    warm, other = sj.solve(problem, init=cold), sj.solve(problem, sj.SmoothingNewton())
    assert cold.steps > 2 and warm.steps == 1 and other.success
    assert_allclose([warm.x, other.x], [cold.x] * 2, atol=1e-7)


def test_pivots_that_are_recorded_one_by_one_end_alike():
    rng = np.random.default_rng(0)
    c, A, lower = (rng.integers(-3, 4, (500, *shape)) for shape in ((2,), (4, 2), (4,)))
    upper, penalty = lower + rng.integers(1, 4, lower.shape), 10.0 ** rng.integers(3, size=(500, 4))
    problems = sj.QuadraticProgram(np.eye(2), c, A, lower, upper, penalty=penalty)
    plain, recorded = (sj.solve_batch(problems, FIRST, history=flag) for flag in (False, True))
    assert plain.success.all() and recorded.success.all()
    assert_allclose(recorded.x, plain.x, atol=1e-9)


def test_a_warm_start_does_not_visit_a_far_bound():
    P, c, A = np.float32([[2, 1], [1, 2]]), np.float32([2, 1]), np.float32([[0, -2], [-1, -3]])
    far, init = np.float32([1e18, 1e18]), (np.zeros(2, np.float32), np.ones(2, np.float32))
    for problem in (
        sj.QuadraticProgram(P, c, A, np.float32(-3), far, penalty=np.float32([INF, 10])),
        sj.ConeProgram(P, c, A, np.float32([3, 1e18]), sj.Cones(nonneg=2)),
    ):
        found = sj.solve(problem, FIRST, init=init)
        assert found.success
        assert_allclose(found.x, [-1, 0], atol=1e-6)


def test_a_linear_program_with_traced_positions_may_be_unbounded():
    A = sp.csr_array([[1.0, 1], [1, -1]])
    solve = jax.jit(sj.solve)
    found = solve(sj.QuadraticProgram(None, [1.0, 2], A, [1.0, -3], [1.0, 3]))
    assert_allclose(found.x, [2, -1], atol=1e-8)
    found = solve(sj.QuadraticProgram(None, [1.0, 2], A, [1.0, -3], [1.0, INF]))
    assert found.status == sj.Status.UNBOUNDED
    assert_allclose(found.certificate, [1, -1, 0, 0], atol=1e-7)


@pytest.mark.parametrize("soc", [(), (3, 4)])
def test_a_cone_program_with_penalties_and_their_slopes(soc):
    rng, cones = np.random.default_rng(0), sj.Cones(zero=2, nonneg=3, soc=soc)
    A, b, c = rng.normal(size=(cones.size, N)), rng.normal(size=cones.size), rng.normal(size=N)
    penalty = np.r_[INF, rng.uniform(0.2, 3, 4 + len(soc))]

    def best(penalty):
        found = sj.solve(sj.ConeProgram(-np.eye(N), c, A, b, cones, maximize=True, penalty=penalty))
        return found.objective, found

    slopes, found = jax.grad(best, has_aux=True)(penalty)
    s = b - A @ (x := cp.Variable(N))
    outside = [
        cp.pos(cp.norm(s[k + 1 : k + size]) - s[k]) for k, size in zip((5, 8), soc, strict=False)
    ]
    misses = cp.hstack([cp.abs(s[:2]), cp.neg(s[2:5]), *outside])
    truth = cp.Problem(
        cp.Maximize(c @ x - cp.sum_squares(x) / 2 - penalty[1:] @ misses[1:]), [s[0] == 0]
    )
    assert_allclose(found.objective, truth.solve(solver="CLARABEL"), atol=1e-6)
    assert_allclose([found.violation, -slopes], [misses.value] * 2, atol=2e-3)
    assert_allclose(found.x - c + A.T @ found.y, 0, atol=1e-8)


@pytest.mark.parametrize("soc", [(), (3, 2)])
def test_penalties_that_are_constants_of_a_jit_give_the_same_from_fewer_slacks(soc):
    rng = np.random.default_rng(1)
    cones = sj.Cones(zero=3, nonneg=3, soc=soc)
    A, b, c = rng.normal(size=(cones.size, N)), rng.normal(size=cones.size), rng.normal(size=N)
    penalty = np.array([1, INF, 2, 0.5, INF, 3, INF, 1])[: 6 + len(soc)]

    def program(b, penalty):
        return sj.ConeProgram(np.eye(N), c, A, b, cones, penalty=penalty)

    def both(b, traced):
        sizes = [sj.standard_form(program(b, p)).cones.size for p in (traced, penalty)]
        assert sizes[0] - sizes[1] == 2 * (3 + bool(soc))  # each slack, and its bound
        found = sj.solve(program(b, penalty), sj.InteriorPoint())
        return found.objective, found

    slopes, found = jax.jit(jax.grad(both, has_aux=True))(b, penalty)
    truth = sj.solve(program(b, penalty))
    assert found.success and truth.success and truth.violation.any()
    assert_allclose(np.r_[found.x, found.violation], np.r_[truth.x, truth.violation], atol=1e-7)
    assert_allclose(slopes, -truth.y, atol=1e-7)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"upper must have shape .* since A has 2 rows"):
        sj.solve(sj.QuadraticProgram(None, [1.0], np.ones((2, 1)), 0.0, np.ones(3)))
    with pytest.raises(ValueError, match=r"penalty must have shape .* one for each row of A"):
        sj.solve(sj.QuadraticProgram(None, [1.0], np.ones((2, 1)), 0.0, 1.0, penalty=np.ones(3)))
