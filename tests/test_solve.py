"""The default solver on affine, contact and general problems: answers and statuses."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import K3, MIXED

import socjax as sj

POINT, PROJECTED = np.array([1.0, 3, 4]), np.array([3, 1.8, 2.4])


def projection(point=POINT, size=1.0, **options):
    return sj.solve(sj.AffineSOCCP(size * np.eye(3, dtype=point.dtype), -point, K3), **options)


def solve_mixed(M, q):
    return sj.solve(sj.AffineSOCCP(M, q, MIXED))


@pytest.mark.parametrize("rank, skew", [(None, 0), (None, 1), (8, 0), (8, 1), (2, 0), (0, 1)])
def test_monotone_problems(rank, skew):
    rng = np.random.default_rng(0)
    for _ in range(30):
        M, q, x = reference.monotone(rng, MIXED, rank, skew)
        solution = solve_mixed(M, q)
        assert solution.success
        assert reference.affine_error(M, q, solution.x, MIXED) <= 1.01e-9
        assert_allclose(solution.y, M @ solution.x + q, atol=1e-10)
        if rank is None:
            assert_allclose(solution.x, x, atol=1e-6)


def test_each_cone_may_have_its_own_units():
    rng = np.random.default_rng(1)
    sizes = [block.stop - block.start for block in reference.cone_slices(MIXED)]
    for _ in range(20):
        M, q, x = reference.monotone(rng, MIXED)
        units = np.repeat(10 ** rng.uniform(-5, 5, len(sizes)), sizes)
        solution = solve_mixed(units[:, None] * M * units, units * q)
        assert solution.success
        assert_allclose(units * solution.x, x, atol=1e-6)


def test_ill_conditioned_problems_are_solved_or_at_least_not_misreported():
    rng = np.random.default_rng(2)
    for digits in [3, 6, 9, 11] * 5:
        Q = np.linalg.qr(rng.normal(size=(20, 20)))[0]
        M, q = Q * np.logspace(0, -digits, 20) @ Q.T, rng.normal(size=20)
        solution = solve_mixed(M, q)
        assert solution.success or (digits > 6 and solution.status == sj.Status.STALLED)
        rounding = 1e-15 * reference.norm(solution.x) * abs(M).max() / reference.norm(q)
        error = reference.affine_error(M, q, solution.x, MIXED)
        assert not solution.success or error < 1e-8 + rounding


@pytest.mark.parametrize("rank, skew", [(8, 0), (20, 0), (20, 1)])
def test_infeasible_problems_end_early_with_a_certificate(rank, skew):
    rng = np.random.default_rng(3)
    for _ in range(10):
        M, q, _ = reference.monotone(rng, MIXED, rank, skew)
        ray = reference.project(rng.normal(size=20), MIXED) + 0.1 * sj.jordan.identity(MIXED)
        off = np.eye(20) - np.outer(ray, ray) / (ray @ ray)
        M, q = off @ M @ off, off @ q - 0.1 * ray
        solution = solve_mixed(M, q)
        assert solution.status == sj.Status.INFEASIBLE and solution.steps < 60
        proof = np.asarray(solution.certificate)
        assert_allclose(reference.project(proof, MIXED), proof, atol=1e-12)
        assert reference.norm(reference.project(M.T @ proof, MIXED)) < -1e-6 * (q @ proof)


def test_a_bimatrix_lcp_needs_no_monotonicity():
    rng = np.random.default_rng(4)
    for _ in range(20):
        A, B = rng.uniform(0.1, 1, (2, 5, 5))
        M = np.block([[0 * A, A], [B, 0 * B]]) + 0.1 * np.eye(10)
        q, cones = -np.ones(10), sj.Cones(nonneg=10)
        assert np.linalg.eigvalsh(M + M.T).min() < -1
        solution = sj.solve(sj.AffineSOCCP(M, q, cones))
        assert solution.success and reference.affine_error(M, q, solution.x, cones) < 1e-8


@pytest.mark.parametrize("m, s", [(1, 1e-100), (1, 1e100), (1e-12, 1), (1e100, 1e-3)])
def test_units_do_not_matter(m, s):
    solution = projection(s * POINT, m)
    assert solution.success
    assert_allclose(solution.x * m / s, PROJECTED, rtol=1e-8)


@pytest.mark.parametrize("size", [1e-25, 1, 1e20])
def test_float32_stays_float32(size):
    solution = projection((size * POINT).astype("float32"))
    assert solution.success and solution.x.dtype == solution.residual.dtype == "float32"
    assert_allclose(solution.x / size, PROJECTED, rtol=1e-4)


@pytest.mark.parametrize(
    "problem, x",
    [
        (sj.FrictionalContact(np.eye(3), [-1, 2, 0], 0.5), [1, -0.5, 0]),
        (sj.ConeProgram(None, [3, 4], [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], K3), [-0.6, -0.8]),
        (sj.MCP(lambda x, _: x**3 - 8, 0, [1, 5]), [1, 2]),
        (sj.RobustGame([[1, -1], [-1, 1]], [[-2, 1], [1, -1]]), [0.4, 0.6]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_jaxs_default_precision_with_the_solver_as_an_argument(problem, x):
    with jax.enable_x64(False):
        solution = jax.jit(sj.solve)(problem, sj.Auto())
    assert solution.success and solution.x.dtype == "float32"
    assert_allclose(solution.x, x, atol=1e-4)


def test_lists_of_integers_and_zero_data():
    solution = sj.solve(sj.AffineSOCCP([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [-1, -3, -4], K3))
    assert_allclose(solution.x, PROJECTED)
    for size in 0.0, 1.0:
        solution = projection(0 * POINT, size)
        assert solution.success and solution.steps == 0 and not solution.x.any()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite(bad):
    # With this q, x = 0 would solve the problem whatever M is.
    inside, spoiled = np.array([2.0, 0, 0]), np.array([bad, 0, 0])
    for M, q in (np.diag(spoiled), inside), (np.eye(3), spoiled):
        solution = sj.solve(sj.AffineSOCCP(M, q, K3))
        assert solution.status == sj.Status.INVALID_DATA and solution.steps == 0
    assert projection(init=spoiled).status == sj.Status.INVALID_DATA


def test_limits_and_the_printed_advice():
    M, q, _ = reference.monotone(np.random.default_rng(5), MIXED, 8)
    problem = sj.AffineSOCCP(M, q, MIXED)
    cut = sj.solve(problem, max_steps=1)
    assert cut.status == sj.Status.MAX_STEPS and cut.steps == 1 and "max_steps" in repr(cut)
    assert sj.solve(problem, tol=0).status == sj.Status.STALLED
    assert repr(sj.solve(problem)).startswith("Solution(SOLVED")


def test_warm_starts_and_history():
    solution = projection(history=True, max_steps=5)
    assert solution.history.shape == (6,) and np.isnan(solution.history[solution.steps + 1 :]).all()
    assert solution.history[solution.steps] == solution.residual < solution.history[0]
    for init in solution, (solution.x, solution.y), solution.x:
        warm = projection(init=init)
        assert warm.success and warm.steps == 0


def test_new_data_and_tolerances_do_not_compile_again(compilations):
    traces = []

    def fn(x, target):
        traces.append(1)
        return x - target

    sj.solve(sj.SOCCP(fn, K3, POINT), tol=1e-6)
    compilations.clear()
    solution = sj.solve(sj.SOCCP(fn, K3, 2 * POINT), tol=1e-11, max_steps=50)
    assert len(traces) == 2 and not compilations
    assert_allclose(solution.x, 2 * PROJECTED)


@pytest.mark.parametrize("solver", [None, sj.InteriorPoint(), sj.RegularizedNewton()])
def test_smoothing_gives_the_central_path(solver):
    M, q, _ = reference.monotone(np.random.default_rng(6), K3, 2, 1.0)
    for mu in 1e-3, 0.3, 30:
        solution = sj.solve(sj.AffineSOCCP(100 * M, q, K3), solver, smoothing=mu)
        assert solution.success and solution.x[0] > 0
        assert_allclose(reference.arrow(solution.x) @ solution.y / mu**2, [1, 0, 0], atol=1e-3)


def one_contact(normal, slip, mu, law):
    return sj.solve(sj.FrictionalContact(np.eye(3), [normal, slip, 0.0], mu, law=law))


@pytest.mark.parametrize("mu", [0.0, 1e-9, 1e-3, 0.5, 100.0])
def test_one_contact_slides_sticks_or_separates(mu):
    friction = min(mu, 2)
    solution = one_contact(-1.0, 2.0, mu, "coulomb")
    assert solution.success
    assert_allclose([solution.x, solution.y], [[1, -friction, 0], [0, 2 - friction, 0]], atol=1e-8)
    assert not one_contact(1.0, 2.0, mu, "coulomb").x.any()
    normal = (1 + 2 * mu) / (1 + mu**2) if mu < 2 else 1
    expected = [normal, -min(mu * normal, 2), 0]
    assert_allclose(one_contact(-1.0, 2.0, mu, "convex").x, expected, atol=1e-8)


def test_negative_friction_is_invalid():
    assert one_contact(-1.0, 2.0, -0.1, "coulomb").status == sj.Status.INVALID_DATA


def test_redundant_contacts_obey_coulombs_law():
    rng = np.random.default_rng(7)
    H = rng.normal(size=(200, 24, 12))
    H[:, ::3, 0] = abs(H[:, ::3, 0]) + 3  # One direction separates all contacts.
    q, mu = (H @ rng.normal(size=(200, 12, 1)))[..., 0], rng.choice([0, 0.2, 0.6], (200, 8))
    solution = sj.solve_batch(sj.FrictionalContact(H @ H.transpose(0, 2, 1), q, mu))
    assert solution.success.all()
    r, u = (np.reshape(v, (200, 8, 3)) for v in (solution.x, solution.y))
    slip = reference.norm(u[..., 1:], axis=2)
    assert u[..., 0].min() > -1e-6 and abs(r[..., 0] * u[..., 0]).max() < 1e-6
    assert (reference.norm(r[..., 1:], axis=2) <= mu * r[..., 0] + 1e-7).all()
    assert_allclose(
        r[..., 1:] * slip[..., None], -(mu * r[..., 0])[..., None] * u[..., 1:], atol=1e-6
    )


def test_general_form_with_unconstrained_unknowns():
    """K ∋ Mζ + q ⟂ Nζ + r ∈ K, the form (5.3.5) of Hayashi's thesis."""
    rng = np.random.default_rng(8)
    N, M, zeta = np.eye(3), rng.normal(size=(3, 3)) + 3 * np.eye(3), rng.normal(size=3)
    q, r = PROJECTED - M @ zeta, PROJECTED - POINT - N @ zeta

    def fn(x, y, _):
        return jnp.concatenate([M @ x[:3] + q - x[3:], N @ x[:3] + r - y[3:]])

    solution = jax.jit(sj.solve)(sj.GeneralSOCCP(fn, sj.Cones(free=3, soc=(3,))))
    assert solution.success
    assert_allclose(solution.x, np.r_[zeta, PROJECTED], atol=1e-7)
    assert_allclose(solution.y, np.r_[0, 0, 0, PROJECTED - POINT], atol=1e-7)


@pytest.mark.parametrize("kind", ["logexp", jax.nn.softplus])
def test_a_smoothing_that_does_not_suit_the_cones_is_blamed(kind):
    problem = sj.AffineSOCCP(np.eye(3), POINT, sj.Cones(exp=1))
    with pytest.raises(TypeError, match=r'kind other than "sqrt" .* exp cones(?!;)'):
        sj.solve(problem, sj.SmoothingNewton(kind=kind))


@pytest.mark.parametrize("points", [POINT, np.stack([POINT, POINT])])
def test_a_batch_does_not_sweep_a_solvers_float(points):
    @dataclass(frozen=True)
    class Own(sj.SmoothingNewton):
        rate: float = 1.0

    own = Own(rate=np.array([0.5, 1]))
    for solver in own, sj.Chain(sj.Auto(), (own, 5)):
        with pytest.raises(ValueError, match=r"Own\.rate has shape \(2,\).*vmap"):
            sj.solve_batch(sj.AffineSOCCP(np.eye(3), points, K3), solver)
