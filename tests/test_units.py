"""Rescaling rows and columns by powers of 2, in any way that keeps the cones, changes nothing.

Each family gives a problem in the units R of its rows and C of its unknowns, and is solved beside
itself in plain units, whose answers other files check against closed forms.
"""

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import socjax as sj

COUNT, N = 11, 8
CONES = sj.Cones(free=1, nonneg=4, soc=(3,))
ROWS = sj.Cones(zero=1, nonneg=3, soc=(3,))
WITH_MATRIX = sj.Cones(nonneg=2, psd=(3,))
CURVED = sj.Cones(psd=(3,), exp=1, power=(0.3,))
precisions = pytest.mark.parametrize(
    "dtype, octaves, atol", [("float32", 8, 5e-3), ("float64", 12, 1e-6)]
)


def factors(rng, cones, octaves):
    """One for each cone, and D·X·D for a matrix."""

    def draw(count):
        return 2.0 ** rng.integers(-octaves, octaves + 1, count)

    sizes = [1] * (cones.free + cones.zero + cones.nonneg) + list(cones.soc)
    matrices = [np.outer(*[draw(k) ** 0.5] * 2)[np.triu_indices(k)] for k in cones.psd]
    others = draw(cones.exp + len(cones.power)).repeat(3)
    return np.concatenate([draw(len(sizes)).repeat(sizes), *matrices, others])


def monotone(rng):
    G, S = rng.normal(size=(2, N, N)) * (rng.random((2, N, N)) < 0.4)
    return G @ G.T / 3 + 0.3 * np.eye(N) + S - S.T, rng.normal(size=N)


def cubic(x, args):
    M, q, R, C = args
    return R * (M @ (C * x) + q + 0.3 * (C * x) ** 3)


def program(cones):
    def draw(rng):
        z = rng.normal(size=cones.size)
        s = np.array(cones.project(z))
        A, x = rng.normal(size=(cones.size, N)), rng.normal(size=N)
        return A, -x - A.T @ (s - z), A @ x + s

    def pose(R, C, A, c, b):
        return sj.ConeProgram(jax.numpy.diag(C * C), C * c, R[:, None] * A * C[None], R * b, cones)

    return cones, sj.Cones(free=N), draw, pose


def bodies(rng):
    M, f = monotone(rng)
    return M + M.T, f, rng.normal(size=(6, N))


FAMILIES = {
    "affine": (
        CONES,
        CONES,
        monotone,
        lambda R, C, M, q: sj.AffineSOCCP(R[:, None] * M * C[None], R * q, CONES),
    ),
    "curved affine": (
        WITH_MATRIX,
        WITH_MATRIX,
        monotone,
        lambda _, C, M, q: sj.AffineSOCCP(C[:, None] * M * C[None], C * q, WITH_MATRIX),
    ),
    "function": (CONES, CONES, monotone, lambda R, C, M, q: sj.SOCCP(cubic, CONES, (M, q, R, C))),
    "box": (
        sj.Cones(free=N),
        sj.Cones(free=N),
        monotone,
        lambda R, C, M, q: sj.MCP(cubic, -0.3 / C, 0.5 / C, (M, q, R, C)),
    ),
    "program": program(ROWS),
    "curved program": program(CURVED),
    "contact": (
        sj.Cones(soc=(3, 3)),
        sj.Cones(free=N),
        bodies,
        lambda R, C, M, f, J: sj.MultibodyContact(
            C[:, None] * M * C[None], R[:, None] * J * C[None], C * f, 0 * R, 0.4
        ),
    ),
}


@precisions
@pytest.mark.parametrize("name", FAMILIES)
def test_units_change_no_status_answer_or_gradient(name, dtype, octaves, atol):
    (rows, columns, draw, pose), rng = FAMILIES[name], np.random.default_rng(0)
    first, q, *rest = (a.astype(dtype) for a in reference.stacked(lambda: draw(rng), COUNT))

    def total(q, R, C, first, *rest):
        found = sj.solve(pose(R, C, first, q, *rest))
        x = C * (found.x if found.v is None else found.v)
        return x.sum(), (x, found.status)

    def solved(octaves):
        R, C = (
            np.array([factors(rng, cones, octaves) for _ in q], dtype) for cones in (rows, columns)
        )
        return jax.vmap(jax.grad(total, has_aux=True))(q, R, C, first, *rest)

    (slopes, (x, status)), (right_slopes, (right, plain)) = solved(octaves), solved(0)
    assert not plain.any() and not status.any()
    assert_allclose(x, right, atol=atol)
    assert_allclose(slopes, right_slopes, atol=10 * atol)


def test_a_function_whose_unknowns_are_all_small():
    def total(q, C):
        M = np.float32([[2, 1], [1, 2]])
        found = sj.solve(sj.SOCCP(lambda x, a: M @ (a[1] * x) + a[0], sj.Cones(nonneg=2), (q, C)))
        return C * found.x.sum()

    units = np.float32(2 ** np.array([0, 12, 16, 20]))
    slopes = jax.vmap(jax.grad(total), (None, 0))(np.float32([-1, -0.6]), units)
    assert_allclose(slopes, -1 / 3, rtol=1e-3)


SMALL = sj.Cones(zero=2, nonneg=4)


def infeasible(rng):
    """z ≥ 0 has Aᵀz = 0 and b·z = −1."""
    A, b, z = rng.integers(-3, 4, (6, 4)), rng.integers(-3, 4, 6), np.r_[rng.integers(0, 3, 5), 1]
    A[5], b[5] = A[5] - z @ A, b[5] - z @ b - 1
    return np.zeros((4, 4)), rng.integers(-3, 4, 4), A, b


def unbounded(rng):
    """0 is feasible, and the cost falls by ⅛ along each further d."""
    d, G = np.r_[rng.integers(-2, 3, 3), 1], rng.integers(-2, 3, (3, 4))
    A, c = rng.integers(-3, 4, (4, 4)), rng.integers(-3, 4, 4).astype(float)
    G[:, 3] -= G @ d
    c[3] -= c @ d + 1 / 8
    A[A @ d > 0] *= -1
    return G.T @ G, c, np.r_[np.zeros((2, 4)), A], np.r_[0, 0, rng.integers(1, 5, 4)]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("octaves", [0, 8])
@pytest.mark.parametrize("make", [infeasible, unbounded])
def test_programs_with_no_solution_get_certificates_in_any_units(make, octaves, dtype):
    rng = np.random.default_rng(0)
    P, c, A, b = reference.stacked(lambda: make(rng), 100)
    R, C = (2.0 ** rng.integers(-octaves, octaves + 1, (100, n)) for n in (6, 4))
    data = C[..., None] * P * C[:, None], C * c, R[..., None] * A * C[:, None], R * b
    found = sj.solve_batch(sj.ConeProgram(*(a.astype(dtype) for a in data), SMALL))
    assert (found.status == sj.Status[make.__name__.upper()]).all()
    ray = np.array(found.certificate, float) * np.c_[C, R]
    d, z = np.split(ray / abs(ray).max(1, keepdims=True), [4], 1)
    assert ((c * d).sum(1) + (b * z).sum(1) < 0).all() and z[:, 2:].min() >= 0
    assert_allclose(np.matvec(P, d) + np.vecmat(z, A), 0, atol=0.05)
    assert np.matvec(A, d).max() < 1e-3


@pytest.mark.parametrize("s", [300.0, 1e4])
def test_a_matrix_whose_constants_are_in_mixed_units(s):
    """By Schur's complement, [[1/s², 0, 1/s], [0, s², s], [1/s, s, t]] ⪰ 0 says t ≥ 2."""
    b = np.array([s**-2, 0, 2**0.5 / s, s**2, 2**0.5 * s, 0])
    found = sj.solve(sj.ConeProgram(None, [1.0], -np.eye(6)[:, 5:], b, sj.Cones(psd=(3,))))
    assert found.success
    assert_allclose(found.x, 2, rtol=1e-6)


def test_a_column_of_noise_does_not_set_the_units():
    """The second control has no effect on the constraints, but for rounding."""
    A = np.c_[np.array([1.0, 2, -1, 3, 1, 1]), np.full(6, 1e-17), np.eye(6)[:, 2:4] * 1e-17]
    A[:2], b = 0, np.array([0, 0, 1, 3, 2, 5.0])
    data = (np.float32(a)[None].repeat(100, 0) for a in (np.eye(4), [-2, 1, 3, -1], A, b))
    assert_allclose(sj.solve_batch(sj.ConeProgram(*data, SMALL)).x[0], [1, -1, -3, 1], atol=1e-4)
