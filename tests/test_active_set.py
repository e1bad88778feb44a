"""Strictly convex QPs and small LCPs, whose first method pivots."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose

import socjax as sj

FIRST = sj.Auto(rescue=False)


def planted(rng, n, zero, nonneg):
    """A QP, and its solution (x, y), at which about half as many rows as variables are active."""
    G, A, x = rng.normal(size=(n, n)), rng.normal(size=(zero + nonneg, n)), rng.normal(size=n)
    active = np.r_[np.ones(zero, bool), rng.permutation(nonneg) < (n - zero) // 2]
    size = rng.uniform(0.1, 1, zero + nonneg)
    y = active * size * np.r_[rng.choice([-1, 1], zero), np.ones(nonneg)]
    P = G @ G.T / n + 0.2 * np.eye(n)
    return P, -P @ x - A.T @ y, A, A @ x + ~active * size, x, y


def batch(n, zero, nonneg, count=70):
    rng = np.random.default_rng(0)
    *data, x, y = reference.stacked(lambda: planted(rng, n, zero, nonneg), count)
    return data, sj.Cones(zero=zero, nonneg=nonneg), x, y


@pytest.mark.parametrize("dtype, atol", [("float32", 2e-3), ("float64", 1e-9)])
@pytest.mark.parametrize("sizes", [(2, 0, 1), (6, 2, 35), (45, 5, 70)])
def test_planted_solutions_in_loops_and_by_lapack(sizes, dtype, atol, optimised):
    data, cones, x, y = batch(*sizes)
    found = sj.solve_batch(sj.ConeProgram(*(a.astype(dtype) for a in data), cones), FIRST)
    assert found.success.all()
    assert_allclose(np.c_[found.x, found.y], np.c_[x, y], atol=atol)


def test_each_pivot_is_a_step():
    """Clipping 5 of 8 entries takes one pivot each, the largest first."""
    target = np.array([2.0, 0, 3, 0, 4, 5, 0, 6])
    program = sj.ConeProgram(np.eye(8), -target, np.eye(8), np.ones(8), sj.Cones(nonneg=8))
    found = sj.solve(program)
    assert found.success and found.steps == 5
    short = sj.solve(program, FIRST, max_steps=3)
    assert (short.status, short.steps) == (sj.Status.MAX_STEPS, 3)
    assert sj.solve(program, FIRST, max_steps=0).x.tolist() == [0] * 8
    logged = sj.solve(program, max_steps=30, record=lambda x, _: x[:8])
    assert logged.steps == 5
    assert_allclose(logged.trace[2], np.where(target > 4, 1, target), atol=1e-12)


def test_a_warm_start_takes_a_pivot_for_each_row_that_changes():
    (P, c, A, b), cones, x, y = batch(12, 2, 20)
    slack, cold = b - np.matvec(A, x), sj.solve_batch(sj.ConeProgram(P, c, A, b, cones), FIRST)

    def from_(init, c):
        return sj.solve_batch(sj.ConeProgram(P, c, A, b, cones), FIRST, init=init)

    exact = from_((x, y), c)
    assert exact.success.all() and not exact.steps.any()
    near = from_((x, y), c + 1e-4)
    assert near.success.all() and near.steps.max() == 1 and cold.steps.min() >= 5
    for wrong in slack, np.ones_like(y), 1e300 * y:
        found = from_((x + 1, wrong), c)
        assert found.success.all()
        assert_allclose(found.x, x, atol=1e-8)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
def test_what_it_cannot_solve_is_handed_on(transform):
    """x ≥ 0 and x₀ + x₁ ≥ 0 or ≤ −1. The costs are definite, singular and indefinite."""
    P = np.array([np.diag(d) for d in ([1.0, 1], [1, 1], [1, 1], [1, 0], [1, 0], [1, -1])])
    c = np.array([[-1.0, 2], [1, 1], [1, 1], [-1, 2], [1, -1], [1, 1]])
    sign = np.array([-1.0, -1, 1, -1, -1, -1])
    A = np.array([np.r_[-np.eye(2), [[s, s]]] for s in sign])

    def total(c, P):
        b = np.c_[np.zeros((6, 2)), -1.0 * (sign > 0)]
        found = sj.solve_batch(sj.ConeProgram(P, c, A, b, sj.Cones(nonneg=3)))
        return found.x[:, 0].sum(), found

    slopes, found = transform(jax.grad(total, has_aux=True))(c, P)
    names = "SOLVED SOLVED INFEASIBLE SOLVED UNBOUNDED INVALID_DATA".split()  # noqa: SIM905
    assert found.status.tolist() == [sj.Status[name] for name in names]
    # In the second, the sum alone would hold x at 0, but seem to leave it free to slide.
    assert_allclose(slopes, [[-1, 0], [0, 0], [0, 0], [-1, 0], [0, 0], [0, 0]], atol=1e-7)


def test_a_maximum_is_not_solved_without_a_rescue():
    def status(P):
        program = sj.ConeProgram(P, np.zeros(2), np.eye(2), np.ones(2), sj.Cones(nonneg=2))
        return sj.solve(program, FIRST).status

    both = np.array([np.eye(2), -np.eye(2)])
    assert jax.jit(jax.vmap(status))(both).tolist() == [sj.Status.SOLVED, sj.Status.STALLED]


def test_repeated_absent_and_empty_rows_need_no_rescue():
    A = np.array([[1.0, 1, 1], [2, 2, 2], [0, 0, 0], [1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]])
    b, cones = np.array([3, 6, 0, 0.5, 0.5, np.inf, 1]), sj.Cones(zero=3, nonneg=4)
    for P, rows in (np.eye(3), A), (sp.eye_array(3), sp.csr_array(A)):
        found = sj.solve(sj.ConeProgram(P, np.zeros(3), rows, b, cones), FIRST)
        assert found.success and found.steps == 1
        assert_allclose(found.x, [0.5, 1.25, 1.25], atol=1e-12)


def test_a_cost_that_is_seen_to_be_singular_needs_no_rescue():
    def least(c, stored=np.array):
        box = np.r_[np.eye(2), -np.eye(2)], np.ones(4), sj.Cones(nonneg=4)
        return sj.solve(sj.ConeProgram(stored(np.ones((2, 2))), c, *box), FIRST).x

    def of_copies(c):
        box = np.r_[np.eye(2), -np.eye(2)], np.ones(4), sj.Cones(nonneg=4)
        return sj.solve_batch(sj.ConeProgram(copies, c, *box), FIRST).x[1]

    copies = jnp.ones((2, 2, 2))
    for fn in least, jax.jit(least), jax.jit(of_copies), lambda c: least(c, sp.csr_array):
        assert_allclose(fn(jnp.array([1.0, -1])), [-1, 1], atol=1e-8)


@pytest.mark.parametrize("skew", [0, 0.3])
def test_an_lcp_takes_about_a_pivot_for_each_positive_entry(skew):
    rng, cones = np.random.default_rng(0), sj.Cones(free=2, nonneg=10)
    G, S, z = *rng.normal(size=(2, 70, 12, 12)) / 4, rng.normal(size=(70, 12))
    M = G @ G.swapaxes(1, 2) + 0.01 * np.eye(12) + skew * (S - S.swapaxes(1, 2))
    x = np.where(np.arange(12) < 2, z, np.maximum(z, 0))
    problems = sj.AffineSOCCP(M, x - z - np.matvec(M, x), cones)
    found = sj.solve_batch(problems)
    assert_allclose(found.x, x, atol=1e-9)
    extra = np.array(found.steps) - (x[:, 2:] > 0).sum(1)
    assert extra.min() >= 0 and np.median(extra) <= 2
    warm = sj.solve_batch(problems, init=2 * x)
    assert warm.success.all() and warm.steps.max() == 1
