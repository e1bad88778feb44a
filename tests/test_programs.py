"""Cone programs, bounds and hard nonlinear problems."""

import clarabel
import jax
import jax.numpy as jnp
import ncp_problems
import numpy as np
import pytest
import reference
import routes
import scipy.sparse as sp
from numpy.testing import assert_allclose

import socjax as sj
from socjax._linalg.krylov import GMRES

CONES = sj.Cones(zero=3, nonneg=5, soc=(3, 4))
N = 8


def random_program(rng, rank):
    """A program with a repeated equality, and bounded also without its row 4."""
    G, A, x = rng.normal(size=(N, rank)), rng.normal(size=(CONES.size, N)), rng.normal(size=N)
    A[2] = A[0] + A[1]
    inside = 0.5 * np.asarray(sj.jordan.identity(CONES))
    s, y = (reference.project(rng.normal(size=CONES.size), CONES) + inside for _ in range(2))
    s[:3] = y[4] = 0
    return G @ G.T, -A.T @ y - G @ G.T @ x, A, A @ x + s


def by_clarabel(P, c, A, b):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(3), clarabel.NonnegativeConeT(5)]
    cones += map(clarabel.SecondOrderConeT, CONES.soc)
    data = sp.csc_matrix(np.triu(P)), c, sp.csc_matrix(A), b
    return clarabel.DefaultSolver(*data, cones, settings).solve().obj_val


@pytest.mark.parametrize("solver", [None, sj.InteriorPoint()])
@pytest.mark.parametrize("rank", [0, 3, N])
def test_random_programs_match_clarabel(solver, rank):
    rng = np.random.default_rng(rank)
    for _ in range(20):
        P, c, A, b = random_program(rng, rank)
        b[4] = rng.choice([b[4], np.inf, 1e20])
        solution = sj.solve(sj.ConeProgram(P, c, A, b, CONES), solver)
        assert solution.success
        assert_allclose(solution.objective, by_clarabel(P, c, A, np.minimum(b, 1e20)), 1e-6, 1e-6)
        assert_allclose(P @ solution.x + c + A.T @ solution.y, 0, atol=1e-6)
        assert_allclose(solution.s, b - A @ solution.x, atol=1e-12)


def wide_linear_program(rng, n=30, m=20, equalities=8):
    """Degenerate, with entries over six decades that no scaling of rows and columns evens out."""

    def decades(reach, *shape):
        return 10 ** rng.uniform(-reach, reach, shape)

    A = rng.normal(size=(m, n)) * decades(3, m, n) * (rng.random((m, n)) < 0.3)
    A, x = np.vstack([A, -np.eye(n)]), np.where(rng.random(n) < 0.5, 0, decades(2, n))
    tight = (rng.random(m) < 0.5) | (np.arange(m) < equalities)
    s = np.concatenate([np.where(tight, 0, decades(2, m)), x])
    y = np.where((s == 0) & (rng.random(m + n) < 0.8), decades(2, m + n), 0)
    return -A.T @ y, A, A @ x + s, x


def test_ill_conditioned_programs_are_solved_and_most_of_them_soon():
    rng = np.random.default_rng(0)
    c, A, b, x = map(np.array, zip(*(wide_linear_program(rng) for _ in range(200)), strict=True))
    program = sj.ConeProgram(None, c, A, b, sj.Cones(zero=8, nonneg=42))
    solution = sj.solve_batch(program)
    solved = np.asarray(solution.success)
    error = np.abs(solution.objective - (c * x).sum(1)) / (np.abs(c) * x).sum(1)
    # Iterative refinement belongs to the rescue, which about one in eight of these needs.
    assert solved.mean() > 0.97 and np.percentile(solution.steps, 85) <= 60
    assert error[solved].max() < 1e-8


def test_the_objectives_gradient_is_given_by_the_solution():
    data = random_program(np.random.default_rng(1), 3)
    data[3][4] = np.inf

    def objective(*data):
        solution = sj.solve(sj.ConeProgram(*data, CONES))
        return solution.objective, solution

    (P, c, _, b), solution = jax.grad(objective, range(4), has_aux=True)(*data)
    assert_allclose(P, np.outer(solution.x, solution.x) / 2, atol=1e-6)
    assert_allclose(c, solution.x, atol=1e-6)
    # The multipliers of the repeated equalities are not unique.
    assert_allclose(b[3:], -solution.y[3:], atol=1e-6)


def test_infeasible_programs_have_certificates():
    rng = np.random.default_rng(2)
    for rank in [0, 3, N] * 5:
        P, c, A, b = random_program(rng, rank)
        A[4], b[4] = -A[3], -b[3] - 10 ** rng.uniform(-3, 1)
        solution = sj.solve(sj.ConeProgram(P, c, A, b, CONES))
        assert solution.status == sj.Status.INFEASIBLE and solution.steps < 80
        z = np.asarray(solution.certificate[N:])
        assert_allclose(reference.project(z, CONES), z, atol=1e-12)
        assert reference.norm(A.T @ z) < -1e-5 * (b @ z)


def test_unbounded_programs_have_certificates():
    rng = np.random.default_rng(3)
    for rank in [0, 3, N] * 5:
        P, c, A, b = random_program(rng, rank)
        d = np.linalg.qr(rng.normal(size=(N, 1)))[0][:, 0]
        off = np.eye(N) - np.outer(d, d)
        growth = np.r_[np.zeros(3), sj.jordan.identity(CONES)[3:]]
        P, c, A = off @ P @ off, off @ c - d, A @ off - np.outer(growth, d)
        solution = sj.solve(sj.ConeProgram(P, c, A, b, CONES))
        assert solution.status == sj.Status.UNBOUNDED and solution.steps < 80
        d = np.asarray(solution.certificate[:N])
        assert reference.norm(np.r_[P @ d, reference.project(A @ d, CONES)]) < -1e-5 * (c @ d)


@pytest.mark.parametrize("linear_solver", ["dense", "sparse", "matrix_free"])
def test_no_constraints_and_the_convexity_check(linear_solver):
    def solve(P):
        data = sp.coo_array(np.array(P)), [1.0, 1.0], np.zeros((0, 2)), np.zeros(0), sj.Cones()
        program = sj.ConeProgram(*data, constant=5.0, maximize=True)
        return sj.solve(program, linear_solver=linear_solver)

    assert_allclose(solve([[-2.0, 1], [1, -2]]).objective, 6)
    # A saddle point meets the optimality conditions too, but it is no maximum.
    assert solve([[-1.0, 2], [2, -1]]).status == sj.Status.INVALID_DATA


def test_entropy_is_undefined_at_the_default_start():
    def entropy(x, cost):
        return x @ jnp.log(x) + cost @ x

    def simplex(x, _):
        return jnp.r_[x.sum() - 1, x]

    def solve(cost):
        return sj.solve(
            sj.NonlinearConeProgram(entropy, simplex, sj.Cones(zero=1, nonneg=3), 3, cost)
        )

    cost = np.array([0.0, 1, 5])
    assert_allclose(solve(cost).x, jax.nn.softmax(-cost), atol=1e-8)
    assert_allclose(jax.grad(lambda c: solve(c).objective)(cost), jax.nn.softmax(-cost), atol=1e-8)


def scaled_offset(x, args):
    return args[0] * (x - args[1])


def test_box_bounds_of_every_kind():
    lower, upper = np.array([[-np.inf, 0, 0, 3, -np.inf, 4], [np.inf, np.inf, 1, 3, -1, 9]])

    def solve(target, lower, upper, size=1.0):
        return sj.solve(sj.MCP(scaled_offset, lower, upper, (size, target)))

    for size in 1e-12, 1.0, 1e12:
        solution = solve(2.0, lower, upper, size)
        assert solution.success
        assert_allclose(
            [solution.x, solution.y / size], [[2, 2, 1, 3, -1, 4], [0, 0, -1, 1, -3, 2]], atol=1e-8
        )
    gradients = jax.grad(lambda *a: solve(*a).x.sum(), range(3))(2.0, lower, upper)
    assert_allclose(np.hstack(gradients), [2, 0, 0, 0, 0.5, 0, 1, 0, 0, 1, 0.5, 1, 0], atol=1e-8)
    assert solve(2.0, upper, lower).status == sj.Status.INVALID_DATA


def test_obstacle_problem_takes_the_matrix_free_route():
    n, h = 50, 1 / 51
    grid = h * np.arange(1, n + 1)
    wave = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid)).ravel()

    def membrane(v, _):
        v = jnp.pad(v.reshape(n, n), 1)
        return (
            4 * v[1:-1, 1:-1] - v[2:, 1:-1] - v[:-2, 1:-1] - v[1:-1, 2:] - v[1:-1, :-2]
        ).ravel() - h**2

    problem = sj.MCP(membrane, wave**3, wave**2 + 0.2, sparsity=None)
    assert routes.linear_solver(problem) is GMRES
    solution = sj.solve(problem)
    assert solution.success
    stepped = np.clip(solution.x - membrane(solution.x, None), wave**3, wave**2 + 0.2)
    assert_allclose(solution.x, stepped, atol=1e-7)


@pytest.mark.parametrize("fn", ncp_problems.STARTS)
def test_classic_ncps_from_their_hard_starts(fn):
    for start in ncp_problems.STARTS[fn]:
        solution = sj.solve(sj.SOCCP(fn, sj.Cones(nonneg=len(start))), init=np.array(start, float))
        assert solution.success, start
        assert abs(np.minimum(solution.x, fn(solution.x, None))).max() < 1e-7


def test_a_function_is_judged_in_its_own_units_and_cannot_run_away():
    def fn(x, args):
        return args[0] @ x + args[1]

    def solve(M, q):
        return sj.solve(sj.SOCCP(fn, sj.Cones(nonneg=2), (np.array(M, float), np.array(q, float))))

    for size, answer in (1e-12, 3), (1e12, 3), (1, 1e9):
        solution = solve(size * np.eye(2), [-size * answer, size])
        assert solution.success
        assert_allclose(solution.x / answer, [1, 0], atol=1e-8)
    assert_allclose(solve(np.diag([1e-12, 1e6]), [-3e-12, -2e6]).x, [3, 2])
    assert solve([[1, -1], [-1, 1]], [-1, -1]).status == sj.Status.STALLED
    assert solve(np.zeros((2, 2)), [-1e-12, 0]).status == sj.Status.STALLED


def test_a_function_near_overflow_is_not_small():
    def solve(shift, offset):
        return sj.solve(
            sj.MCP(lambda x, a: jnp.exp(a[0] - x) + a[1], [-np.inf], np.inf, (shift, offset)),
            sj.SmoothingNewton(),
        )

    for shift in 650.0, 680.0, 700.0, 709.0:
        assert solve(shift, 1.0).status == sj.Status.STALLED
        found = solve(shift, -1.0)
        assert found.status == sj.Status.STALLED or abs(found.x[0] - shift) < 1e-5
    assert_allclose(solve(3.0, -1.0).x, 3)


def test_a_program_that_runs_out_of_steps_returns_an_iterate_and_not_its_start():
    """The most √x, for x up to a large budget."""
    A, b = np.array([[1.0, 0], [-1, 0], [0, 0], [0, -1]]), np.array([1e5, 0, 1, 0])
    program = sj.ConeProgram(None, np.array([0.0, -1]), A, b, sj.Cones(nonneg=1, power=(0.5,)))
    for steps in 3, 6, 9, 12:
        found = sj.solve(program, max_steps=steps)
        assert (found.status, found.steps) == (sj.Status.MAX_STEPS, steps) and found.x[0] > 0
