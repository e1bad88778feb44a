"""The batched factorisations, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose

import socjax as sj
from socjax._jax.chunks import Chunking
from socjax._jax.opaque import opaque_call
from socjax._linalg.ldl import LDL
from socjax._linalg.operators import Dense, Patterned
from socjax._linalg.ordering import eliminate
from socjax._linalg.pattern import Pattern
from socjax._linalg.refine import Regularised, determined_part
from socjax._programs.choice import kkt_solver
from socjax._programs.kkt import KKT, KKTSystem
from socjax._programs.kkt_dense import Reduced
from socjax._programs.kkt_large import HostLDL, MatrixFree
from socjax._programs.kkt_sparse import SparseLDL


def in_lanes(fn, *batches):
    chunking = Chunking.of(1, vectorised=True)
    return jax.vmap(lambda *one: opaque_call(fn, *one, chunking=chunking))(*batches)


@pytest.mark.parametrize("size, density, count", [(1, 0, 3), (30, 0.1, 14), (90, 0.4, 1)])
def test_ldl_solves_quasi_definite_systems(size, density, count):
    rng = np.random.default_rng(size)
    rows, cols = np.nonzero(np.triu(rng.uniform(size=(size, size)) < density, 1))
    signs, values = rng.choice([-1, 1], size), rng.normal(size=(count, len(rows)))
    diagonal, rhs = signs * rng.uniform(20, 30, (count, size)), rng.normal(size=(count, size))
    order = eliminate(size, rows, cols, rng.integers(2, size=size), np.inf)
    plan = LDL(rows, cols, signs, size, order)
    found = in_lanes(lambda *a: plan.solve(plan.factor(*a[:2]), a[2]), values, diagonal, rhs)
    for k in range(count):
        upper = sp.coo_array((values[k], (rows, cols)), (size, size)).toarray()
        assert_allclose((upper + upper.T + np.diag(diagonal[k])) @ found[k], rhs[k], atol=1e-12)


def test_products_with_rows_of_very_different_lengths():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 211)) * (rng.uniform(size=(60, 211)) < 0.02)
    matrix[7], matrix[8] = rng.normal(size=211), 0
    rows, cols = np.nonzero(matrix)
    operator = Patterned(matrix[rows, cols], Pattern(rows, cols, matrix.shape))
    x, y = rng.normal(size=211), rng.normal(size=60)
    found = jax.jit(lambda M: (M @ x, M.ready().T @ y))(operator)
    assert_allclose(found[0], matrix @ x, atol=1e-12)
    assert_allclose(found[1], matrix.T @ y, atol=1e-12)


@pytest.mark.parametrize("soc", [(3, 3, 20), (3, 1, 2, 9, 4)], ids=["runs", "ragged"])
@pytest.mark.parametrize(
    "kind, lanes", [(Reduced, 1), (Reduced, 12), (SparseLDL, 12), (HostLDL, 1), (MatrixFree, 1)]
)
def test_every_kkt_solver_agrees_with_a_dense_solve(kind, lanes, soc):
    """H is the Jacobian of the smoothed projection, by differences."""
    rng, cones, n, mu = np.random.default_rng(1), sj.Cones(zero=2, nonneg=3, soc=soc), 6, 0.7
    m, product = cones.size, cones._product
    A, G = rng.normal(size=(m, n)) * (rng.uniform(size=(m, n)) < 0.5), rng.normal(size=(n, 2))
    z, rhs = rng.normal(size=(lanes, m)), rng.normal(size=(lanes, n + m))
    if kind is SparseLDL:
        solver = SparseLDL.analyse(Pattern.full((n, n)), Pattern.full((m, n)), product, np.inf)
    else:
        solver = kind(product, n)

    def solve(z, rhs):
        kkt = KKT(Dense(jnp.array(G @ G.T)), Dense(jnp.array(A))).map(solver.stored)
        system = KKTSystem(kkt, 2.0, 0.0, product.linearise(z, mu))
        return solver.regularised(system, 0.1, 0.01).solve(rhs)

    def smoothed(v):
        return reference.lift(lambda t: (t + np.sqrt(t * t + 4 * mu**2)) / 2, v, cones)

    found = in_lanes(solve, z, rhs)
    for lane in range(lanes):
        H = np.linalg.inv(reference.jacobian(smoothed, z[lane])) - np.eye(m)
        H[:2, :2] = 0
        matrix = np.block([[2 * G @ G.T + 0.1 * np.eye(n), A.T], [A, -H - 0.01 * np.eye(m)]])
        assert_allclose(found[lane], np.linalg.solve(matrix, rhs[lane]), 1e-5, 1e-5)


def test_a_large_cone_adds_work_in_proportion_to_its_size():
    def work(size):
        A = Pattern(np.arange(1, size + 1), np.arange(size), (size + 1, size))
        kkt = KKT(None, Patterned(np.ones(size), A))
        return kkt_solver("auto", kkt, sj.Cones(soc=(size + 1,))._product).elimination.work

    assert work(2000) < 2.1 * work(1000) < 40_000


@pytest.mark.parametrize("dtype, slow, atol", [("float64", 1e-10, 1e-5), ("float32", 2e-5, 3e-2)])
def test_null_directions_drop_out_and_slow_ones_do_not(dtype, slow, atol):
    rng = np.random.default_rng(2)
    Q, rhs = np.linalg.qr(rng.normal(size=(8, 8)))[0], rng.normal(size=8)
    shift = np.finfo(dtype).eps ** 0.55

    @jax.jit
    def solve(matrix):
        shifted = matrix + shift * jnp.eye(8, dtype=dtype)
        system = Regularised(lambda v: matrix @ v, lambda v: jnp.linalg.solve(shifted, v))
        return determined_part(system, rhs.astype(dtype))

    for last in 0, slow:
        values = np.r_[rng.uniform(0.1, 1, 6), last, last]
        expected = Q @ (Q.T @ rhs / np.where(values > 0, values, np.inf))
        found = solve((Q * values @ Q.T).astype(dtype))
        assert_allclose(found, expected, atol=atol * abs(expected).max())
