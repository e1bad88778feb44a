"""The sparse and matrix-free routes, against planted solutions and the dense route."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import routes
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import socjax as sj
from socjax._linalg import host
from socjax._linalg.coloured import Coloured

CONES = sj.Cones(free=2, nonneg=10, soc=(3,) * 20 + (48,))


def banded(n, skew):
    bands = [-1.0, -1 - skew, 4.5, -1 + skew, -1.0]
    return sp.diags_array(bands, offsets=[-7, -1, 0, 1, 7], shape=(n, n)).tocoo()


@pytest.mark.parametrize("linear_solver", ["sparse", "matrix_free"])
def test_batches_and_gradients_in_the_stored_values(linear_solver):
    """One member is symmetric, one is not, one is singular and one holds NaN."""
    rng, pattern = np.random.default_rng(0), banded(CONES.size, 0.0)
    indices, matrices = np.c_[pattern.row, pattern.col], [pattern, banded(CONES.size, 0.5)]
    q, x = map(np.array, zip(*(reference.planted(rng, M, CONES) for M in matrices), strict=True))
    values = np.array([*(M.data for M in matrices), 0 * pattern.data, np.nan * pattern.data])

    def loss(values, q, indices):
        problem = sj.AffineSOCCP(BCOO((values, indices), shape=pattern.shape), q, CONES)
        options = {"linear_solver": linear_solver, "tol": 1e-12, "max_steps": 20}
        solution = sj.solve(problem, sj.SmoothingNewton(), **options)
        return (solution.x**2).sum(), solution

    run = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (0, 0, None)))
    (_, solution), gradient = run(values, np.r_[q, q], indices)
    assert solution.success[:2].all() and solution.steps[:2].max() < 12
    assert solution.status[2:].tolist() == [sj.Status.MAX_STEPS, sj.Status.INVALID_DATA]
    assert_allclose(solution.x[:2], x, atol=1e-9)
    direction = rng.normal(size=values.shape)
    slope = reference.difference(
        lambda v: run(v, np.r_[q, q], indices)[0][0], values, direction, 1e-5
    )
    assert_allclose((gradient * direction).sum(1)[:2], slope[:2], rtol=1e-5)
    assert not gradient[2:].any()


def test_a_large_cone_never_becomes_a_dense_block(monkeypatch):
    n, sizes, solve = 20_000, [], host._Upper.solve
    monkeypatch.setattr(
        host._Upper, "solve", lambda self, v, rhs: sizes.append(len(v)) or solve(self, v, rhs)
    )
    c = np.random.default_rng(1).normal(size=n)
    A, b = sp.vstack([sp.coo_array((1, n)), -sp.eye_array(n)]), np.r_[2.0, np.zeros(n)]
    solution = sj.solve(
        sj.ConeProgram(None, c, A, b, sj.Cones(soc=(n + 1,))), linear_solver="sparse"
    )
    assert_allclose(solution.x, -2 * c / reference.norm(c), atol=1e-8)
    assert 0 < max(sizes) < 10 * n


def test_only_large_cones_add_unknowns_to_a_nonsymmetric_factorisation(monkeypatch):
    """The rows that LU swaps for them would fill a band in, were there some for every cone."""
    sizes, factor = set(), host._SuperLU.factor
    monkeypatch.setattr(
        host._SuperLU, "factor", lambda self, M: sizes.add(M.shape[0]) or factor(self, M)
    )
    M = banded(CONES.size, 0.5)
    q, x = reference.planted(np.random.default_rng(0), M, CONES)
    found = sj.solve(sj.AffineSOCCP(M, q, CONES), sj.SmoothingNewton(), linear_solver="sparse")
    assert_allclose(found.x, x, atol=1e-7)
    assert sizes == {CONES.size + 2}


def test_a_batched_bcoo_in_float32():
    rng, matrices = np.random.default_rng(6), [banded(CONES.size, skew) for skew in (0.0, 0.5, 0.2)]
    q, x = zip(*(reference.planted(rng, M, CONES) for M in matrices), strict=True)
    stored = BCOO.fromdense(np.array([M.toarray() for M in matrices], "float32"), n_batch=1)
    problem = sj.AffineSOCCP(stored, np.array(q, "float32"), CONES)
    solution = sj.solve_batch(problem, sj.InteriorPoint())
    assert solution.success.all() and solution.x.dtype == "float32"
    assert_allclose(solution.x, x, atol=1e-3)


def test_a_large_program_uses_its_warm_start():
    n, rng = 120, np.random.default_rng(5)
    P, c, cones = banded(n, 0.0), rng.normal(size=n), sj.Cones(soc=(3,) * 40)
    x = sj.solve(sj.AffineSOCCP(P.toarray(), c, cones), sj.SmoothingNewton()).x
    nearby = sj.ConeProgram(P, c + 1e-4, -sp.eye_array(n), np.zeros(n), cones)
    solution = sj.solve(nearby, init=(x, P @ x + c))
    assert solution.success and solution.steps <= 3


def test_sparse_coulomb_contact_matches_dense():
    rng, W = np.random.default_rng(2), banded(120, 0.1)
    q, mu = rng.normal(size=120), rng.uniform(0, 0.8, 40)
    dense, sparse = (
        sj.solve(sj.FrictionalContact(stored, q, mu), sj.SmoothingNewton())
        for stored in (W.toarray(), W)
    )
    assert sparse.success and sparse.steps == dense.steps
    assert_allclose(sparse.x, dense.x, atol=1e-8)


@pytest.mark.parametrize(
    "solver",
    [
        sj.Auto(),
        sj.BlockSOR(),
        sj.BlockJacobi(),
        sj.FBDescent(scale="auto"),
        sj.SemismoothNewton("fischer_burmeister"),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_other_solvers_take_sparse_matrices(solver):
    M = banded(CONES.size, 0.0)
    q, x = reference.planted(np.random.default_rng(3), M, CONES)
    # Padding and repeated positions are both part of the format.
    data, rows, cols = (
        np.r_[M.data / 2, M.data / 2, 9],
        np.r_[M.row, M.row, 999],
        np.r_[M.col, M.col, 0],
    )
    stored = BCOO((jnp.asarray(data), jnp.c_[rows, cols]), shape=M.shape)
    solution = sj.solve(sj.AffineSOCCP(stored, q, CONES), solver, tol=1e-7)
    assert solution.success
    assert_allclose(solution.x, x, atol=1e-5)


def test_a_large_function_needs_no_dense_jacobian():
    cones = sj.Cones(soc=(3,) * 10_000)
    z = np.random.default_rng(4).normal(size=cones.size)
    x = cones.project(z)

    def stiffness(x):
        return 3 * x - jnp.roll(x, 1) - jnp.roll(x, -1) + x**3

    problem = sj.SOCCP(lambda x, q: stiffness(x) + q, cones, x - z - stiffness(x))
    assert routes.linear_solver(problem) is Coloured
    solution = sj.solve(problem)
    assert solution.success
    assert_allclose(solution.x, x, atol=1e-6)
