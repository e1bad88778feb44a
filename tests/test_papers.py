"""The published methods against the published results."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from numpy.testing import assert_allclose

import socjax as sj
from socjax import testproblems
from socjax._papers.block_subproblem import Block, solve_block

CONES = sj.Cones(free=1, nonneg=2, soc=(3, 5, 2))
SOLUTIONS = {
    1: [0.1836058944, -0.1543461321, -0.0994404142],
    2: [5, 3, 4],
    3: [0.2324024837, -0.0730792827, 0.2206135374, 0.53390282, -0.53390282],
}
# Hayashi (2002), Table 1, Problem 3, k = 0 to 23.
TABLE_1 = [
    *(3.600e14, 1.320e14, 1.184e13, 1.067e12, 9.691e10, 8.872e09, 8.200e08, 7.674e07),
    *(7.263e06, 6.500e05, 6.311e04, 1.664e04, 6.271e03, 7.403e01, 6.423e01, 1.166e00),
    *(2.620e-03, 2.192e-03, 1.816e-03, 1.491e-03, 1.213e-03, 1.029e-03, 7.340e-06, 1.922e-09),
]


class Traced(sj.MeritNewton):
    """With a `step` of its own, a solver shows `record` its state."""

    def step(self, form, x, state):
        return super().step(form, x, state)


def test_merit_newton_reproduces_the_merit_column_of_table_1():
    problem, start = testproblems.hayashi_problem(3), np.full(5, 100.0)
    form = sj.standard_form(problem)

    def record(x, state):
        error = jnp.append(x - form.project(x - state.y), form(x) - state.y)
        return error @ error / 2, state.schedule.outer

    merits, outer = sj.solve(
        problem, Traced(), init=(start, -start), max_steps=23, record=record
    ).trace
    assert_allclose(merits, TABLE_1, rtol=1e-3)
    assert outer.tolist() == list(range(24))


@pytest.mark.parametrize("number, systems", [(1, 10), (2, 18), (3, 26)])
def test_merit_newton_solves_the_three_problems(number, systems):
    start = np.full(len(SOLUTIONS[number]), 100.0)
    solution = sj.solve(
        testproblems.hayashi_problem(number), sj.MeritNewton(), init=(start, -start)
    )
    assert_allclose(solution.x, SOLUTIONS[number], atol=1e-7)
    assert abs(solution.steps - systems) <= 2


@pytest.mark.parametrize("kind", ["sqrt", "logexp"])
def test_regularized_newton_converges_quadratically(kind):
    solver = sj.RegularizedNewton(kind=kind)
    solution = sj.solve(testproblems.hayashi_problem(3), solver, tol=1e-14, history=True)
    assert_allclose(solution.x, SOLUTIONS[3], atol=1e-8)
    history = np.asarray(solution.history[: solution.steps + 1])
    local = (history[:-1] < 1e-2) & (history[1:] > 1e-14)
    assert local.sum() >= 2 and (history[1:][local] <= 50 * history[:-1][local] ** 2).all()


def test_regularized_newton_solves_a_cartesian_p0_problem_that_is_not_monotone():
    """M is block triangular with semidefinite blocks, the first of them for a free variable."""
    rng = np.random.default_rng(0)
    M = np.zeros((CONES.size, CONES.size))
    for block in reference.cone_slices(CONES):
        G = rng.normal(size=(block.stop - block.start, 2))
        M[block, block] = G @ G.T
        M[block, block.stop :] = rng.normal(size=M[block, block.stop :].shape)
    assert np.linalg.eigvalsh(M + M.T).min() < -1
    inside = np.array(sj.jordan.identity(CONES))
    for _ in range(5):
        q, _ = reference.planted(rng, M, CONES)
        q[1:] += inside[1:]
        solution = sj.solve(sj.AffineSOCCP(M, q, CONES), sj.RegularizedNewton())
        assert solution.success and reference.affine_error(M, q, solution.x, CONES) < 1e-8


SOLVERS = {
    "regularized": sj.RegularizedNewton(),
    "merit": sj.MeritNewton(),
    "semismooth": sj.SemismoothNewton(),
    "semismooth FB": sj.SemismoothNewton("fischer_burmeister"),
    "Jacobian smoothing": sj.SemismoothNewton(jacobian_smoothing=True),
    "YF": sj.YFDescent(),
    "YF quartic monotone": sj.YFDescent(power=4, memory=0),
    "FB": sj.FBDescent(),
    "L-BFGS": sj.MeritMinimizer(),
    "optax L-BFGS on YF": sj.MeritMinimizer(optax.lbfgs(), "yamashita_fukushima"),
    "momentum": sj.MeritMinimizer(optax.sgd(0.05, 0.9), scale="auto"),
    "SOR": sj.BlockSOR(),
    "Jacobi": sj.BlockJacobi(),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_method_batches_and_differentiates(name):
    rng = np.random.default_rng(1)
    M = reference.monotone(rng, CONES)[0] / 2 + np.eye(CONES.size)
    q, x = reference.stacked(lambda: reference.planted(rng, M, CONES), 3)

    def total(q):
        solution = sj.solve(sj.AffineSOCCP(M, q, CONES), SOLVERS[name], tol=1e-7)
        return solution.x.sum(), solution

    gradient, solution = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(q)
    assert solution.success.all()
    assert_allclose(solution.x, x, atol=1e-5)
    slopes = reference.jacobian(lambda z: reference.project(z, CONES), x[0] - M @ x[0] - q[0])
    system = np.eye(CONES.size) - slopes + slopes @ M
    assert_allclose(gradient[0], -np.linalg.solve(system, slopes).sum(0), atol=1e-4)


@pytest.mark.parametrize("solver", [sj.YFDescent(), sj.FBDescent(scale="auto")])
def test_descent_never_differentiates_f_and_finds_its_scale(solver):
    @jax.custom_jvp
    def opaque(x):
        return 1e4 * (x - np.array([1.0, 3, 4]))

    @opaque.defjvp
    def refuse(*_):
        raise NotImplementedError("F was differentiated")

    solution = sj.solve(sj.SOCCP(lambda x, _: opaque(x), reference.K3), solver, tol=1e-6)
    assert solution.success
    assert_allclose(solution.x, [3, 1.8, 2.4], atol=1e-4)


@pytest.mark.parametrize("head", [0.0, 1e-300, 1e-12, None])
def test_block_subproblem_is_exact_also_for_r1_zero(head):
    rng, cone = np.random.default_rng(2), sj.Cones(soc=(6,))
    solve = jax.jit(lambda A, r: solve_block(Block.of(A, 1.0, 2.0), r))
    for _ in range(100):
        A, r = reference.monotone(rng, cone)[0], rng.normal(size=6)
        r[0] = 3 * r[0] if head is None else head
        B = A.copy()
        B[0, 1:], B[1:, 0] = 0, 2 * A[1:, 0]
        z, iterations = solve(A, r)
        assert reference.affine_error(B, r, z, cone) < 1e-13
        assert iterations == 0 or head != 0


def test_block_sor_follows_table_4_3():
    problem = testproblems.sparse_definite(3, sj.Cones(soc=(20,) * 20), 0.01)
    for omega, published in (0.5, 59), (1.1, 17):
        solution = sj.solve(problem, sj.BlockSOR(omega=omega))
        assert solution.success and 0.7 < solution.steps / published < 1.4


def test_block_jacobi_converges_where_the_unrelaxed_iteration_diverges():
    M, cones = np.ones((12, 12)) + 0.5 * np.eye(12), sj.Cones(nonneg=12)
    solution = sj.solve(sj.AffineSOCCP(M, -np.ones(12), cones), sj.BlockJacobi())
    assert_allclose(solution.x, 1 / 12.5, atol=1e-8)


def test_generators_have_the_stated_properties():
    problem = testproblems.rank_deficient(0, 30, 20)
    assert np.linalg.matrix_rank(problem.M) == 20
    assert_allclose(reference.norm(problem.M, 2), 30)
    assert sj.jordan.spectral_values(problem.M[:, 0] + problem.q)[0] > 0
    M = testproblems.linear_program(0, (3, 3), (4,)).M
    assert M.any() and not (M + M.T).any()
    sparse = testproblems.sparse_semidefinite(0, sj.Cones(nonneg=500), 0.05).M
    assert 0.04 < len(sparse.data) / 500**2 < 0.065
    blocks = testproblems.block_semidefinite(0, (10,) * 5, 0.3).M
    assert (blocks.rows // 10 == blocks.cols // 10).all()
