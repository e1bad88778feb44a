"""A slack row, a block of another scale or a change of units alters no status, answer or gradient.

Each class poses the same planted problem: the x ≥ 0 nearest to a target in the norm of M, beside
one more unknown z ≥ 0 whose condition is z + extra.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import routes
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import socjax as sj
from socjax._linalg.krylov import GMRES

N = 6
ORTHANT = sj.Cones(nonneg=N)
precisions = pytest.mark.parametrize("dtype, atol", [("float32", 2e-3), ("float64", 1e-6)])


def affine(x, data):
    return data[0] @ x + data[1]


def contact(M, q):
    """Frictionless, so that the normal impulses solve the same problem."""
    W = jnp.kron(M, jnp.eye(3, dtype=M.dtype))
    return sj.FrictionalContact(W, jnp.pad(q[:, None], ((0, 0), (0, 2))).ravel(), 0 * q)


def identity(M):
    return jnp.eye(len(M), dtype=M.dtype)


CLASSES = {
    "AffineSOCCP": lambda M, q: sj.AffineSOCCP(M, q, ORTHANT),
    "SOCCP": lambda M, q: sj.SOCCP(affine, ORTHANT, (M, q)),
    "GeneralSOCCP": lambda M, q: sj.GeneralSOCCP(lambda x, y, a: affine(x, a) - y, ORTHANT, (M, q)),
    "MCP": lambda M, q: sj.MCP(affine, 0 * q, jnp.finfo(q.dtype).max, (M, q)),
    "FrictionalContact": contact,
    "ConeProgram": lambda M, q: sj.ConeProgram(M, q, -identity(M), 0 * q, ORTHANT),
    "NonlinearConeProgram": lambda M, q: sj.NonlinearConeProgram(
        lambda x, a: x @ (a[0] @ x / 2 + a[1]), lambda x, _: x, ORTHANT, N, (M, q)
    ),
}


def cases(extras, seeds=4):
    """M, q, the solution's first entries and the gradient of their sum in q."""
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        M = reference.monotone(rng, sj.Cones(nonneg=N - 1))[0]
        z = rng.uniform(0.2, 2, N - 1) * np.r_[1, -1, rng.choice([-1, 1], N - 3)]
        x, free = np.maximum(z, 0), z > 0
        slopes = np.zeros(N - 1)
        slopes[free] = -np.linalg.solve(M[np.ix_(free, free)], np.ones(free.sum()))
        for extra in extras:
            yield block_diag(M, 1), np.r_[x - z - M @ x, extra], x, slopes


@precisions
@pytest.mark.parametrize("name", CLASSES)
def test_other_rows_and_other_units_change_nothing(name, dtype, atol):
    # Where the slack is itself an unknown, the iteration has to travel that far.
    travels = name in ("GeneralSOCCP", "NonlinearConeProgram")
    largest = 1e9 if travels or name == "ConeProgram" else 1e18
    slack, large = [1.0, 1e3, 1e6, largest], [-1e-3, -1e3, -1e6, -1e9]
    M, q, x, slopes = map(np.array, zip(*cases(slack + large), strict=True))

    def total(q, M):
        found = sj.solve(CLASSES[name](M, q))
        own = found.x[:: len(found.x) // N]
        return own[:-1].sum(), (own, found)

    @jax.jit
    def run(M, q):
        return jax.vmap(jax.grad(total, has_aux=True))(q, M)

    for factor in 1, 1e-3, 1e3:
        gradient, (own, found) = run((factor * M).astype(dtype), (factor * q).astype(dtype))
        # The documented limit: so far a journey may stall in float32, but must then say so.
        far = abs(q[:, -1]) * max(factor, 1) >= 1e6
        solved = np.asarray(found.success)
        assert (solved | (far & travels & (dtype == "float32"))).all(), (factor, q[~solved, -1])
        own, gradient, last = own[solved], gradient[solved], np.maximum(-q[solved, -1], 0)
        assert_allclose(own[:, :-1], x[solved], atol=atol)
        assert_allclose(own[:, -1], last, rtol=10 * atol, atol=atol / 10)
        margin = 10 * atol * abs(slopes).max()
        assert_allclose(factor * gradient[:, :-1], slopes[solved], atol=margin)


@precisions
@pytest.mark.parametrize("solver", [None, sj.SmoothingNewton()], ids=["Auto", "SmoothingNewton"])
def test_loose_bounds_and_rescaled_rows_of_a_program(solver, dtype, atol):
    rng, cones = np.random.default_rng(0), sj.Cones(zero=1, nonneg=6, soc=(3, 3))
    P, A = np.eye(5), rng.normal(size=(cones.size, 5))
    c, b, x = reference.planted_program(rng, P, A, cones)
    # One more row and one more cone, which x is far from.
    A = np.r_[A[:7], rng.normal(size=(1, 5)), A[7:], rng.normal(size=(3, 5))]
    rooms = np.array([1e2, 1e4, 1e8, 1e15, 1e19, 1e30])
    b = np.array([np.r_[b[:7], room, b[7:], room, 0, 0] for room in rooms])
    b[-1, [7, -3]] = np.inf
    units = np.repeat(10 ** rng.uniform(-4, 4, 11), [1] * 8 + [3] * 3)

    def solve(units):
        data = (a.astype(dtype) for a in (P, c, units[:, None] * A, units * b))
        return sj.solve_batch(
            sj.ConeProgram(*data, sj.Cones(zero=1, nonneg=7, soc=(3,) * 3)), solver
        )

    plain, rescaled = solve(np.ones(17)), solve(units)
    for found in plain, rescaled:
        assert found.success.all() and np.ptp(found.steps) <= 2
        assert_allclose(found.x, np.tile(x, (6, 1)), atol=atol)
    assert abs(plain.steps - rescaled.steps).max() <= 1


@precisions
def test_a_block_of_a_program_with_another_cost(dtype, atol):
    """Twice over, the point nearest to (2, 1) with x₀ + x₁ ≤ 1. A slack row spans both blocks."""
    A, b = np.r_[np.kron(np.eye(2), [[1, 1], [1, -0.5]]), np.ones((1, 4))], np.r_[1, 3, 1, 3, 9]
    weights = 10.0 ** np.array([-5, -3, 0, 3, 5])

    def total(target, p):
        data = jnp.diag(p), -p * target, A.astype(dtype), b.astype(dtype)
        x = sj.solve(sj.ConeProgram(*data, sj.Cones(nonneg=5))).x
        return x[0] + x[2], x

    p = np.c_[weights, weights, np.ones((5, 2))] ** (1 if dtype == "float32" else 2)
    run = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))
    slopes, x = run(np.array([2, 1, 2, 1], dtype), p.astype(dtype))
    assert_allclose(x, np.tile([1, 0], (5, 2)), atol=atol)
    assert_allclose(slopes, np.tile([0.5, -0.5], (5, 2)), atol=atol)


@precisions
def test_a_large_entry_hides_no_infeasibility_and_makes_none_up(dtype, atol):
    """Over 1 ≤ x ≤ upper and low ≤ z ≤ high, minimise cost·z + curvature·z²/2."""
    rows = {
        sj.Status.INFEASIBLE: [(0, 0, 1e9, 1, 0), (0, 1e4, 1e5, 1, 0), (0, 0, np.inf, -1, 0)],
        sj.Status.UNBOUNDED: [(2, 0, np.inf, -1, 0), (1e9, 1e3, np.inf, -1e-3, 0)],
        sj.Status.SOLVED: [(2, 0, 1e6, -1, 0), (2, 1e6, 1e9, 1, 0), (2, 0, np.inf, -1, 1e-7)],
    }
    upper, low, high, cost, curvature = np.concatenate(list(rows.values())).T
    zero, A = 0 * upper, np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
    data = (
        curvature[:, None, None] * np.diag([0, 1]),
        np.c_[zero + 1, cost],
        A,
        np.c_[zero - 1, upper, -low, high],
    )
    found = sj.solve_batch(sj.ConeProgram(*(a.astype(dtype) for a in data), sj.Cones(nonneg=4)))
    assert found.status.tolist() == [status for status, own in rows.items() for _ in own]
    assert_allclose(found.x[5:], [[1, 1e6], [1, 1e6], [1, 1e7]], rtol=atol)


@precisions
def test_a_forbidden_strategy_changes_no_equilibrium(dtype, atol):
    A = np.array([[[1, -1], [-1, 1], [cost, cost]] for cost in (2, 1e3, 1e7, 1e9, 1e15)], dtype)
    found = sj.solve_batch(sj.RobustGame(A, np.array([[-2, 1], [1, -1], [0, 0]], dtype)))
    assert found.success.all()
    assert_allclose(np.c_[found.x, found.y], [[0.4, 0.6, 0, 0.5, 0.5]] * 5, atol=atol)


@precisions
def test_ties_contribute_nothing_to_a_gradient(dtype, atol):
    """The cheapest mixture of three goods, two of which may cost the same."""
    A, b = np.r_[np.ones((1, 3)), -np.eye(3)].astype(dtype), np.eye(4, dtype=dtype)[0]
    costs = np.array([[1, 1 + gap, 2] for gap in (0, 1e-12, 1e-7, 1e-4, 0.5)], dtype)

    def first(costs):
        return sj.solve(sj.ConeProgram(None, costs, A, b, sj.Cones(zero=1, nonneg=3))).x[0]

    def as_lcp(costs):
        M = np.block([[np.zeros((1, 1)), np.ones((1, 3))], [-np.ones((3, 1)), np.zeros((3, 3))]])
        problem = sj.AffineSOCCP(
            M.astype(dtype), jnp.append(-b[:1], costs), sj.Cones(free=1, nonneg=3)
        )
        return sj.solve(problem, sj.InteriorPoint()).x[1]

    for fn in first, as_lcp:
        shares, slopes = jax.jit(jax.vmap(jax.value_and_grad(fn)))(costs)
        assert shares[-1] > 0.999 and 0.1 < shares[0] < 0.9
        assert_allclose(slopes, 0, atol=10 * atol)


def test_smoothed_shortest_paths_have_the_same_gradient_in_both_precisions():
    rng, step = np.random.default_rng(0), sp.eye_array(5, 4) - sp.eye_array(5, 4, k=-1)
    roads = sp.hstack([sp.kron(step, sp.eye_array(5)), sp.kron(sp.eye_array(5), step)])
    A, b = sp.vstack([roads, -sp.eye_array(40)]).tocsr(), np.r_[1, np.zeros(23), -1, np.zeros(40)]
    costs, weights = np.exp(rng.normal(size=(1000, 40))), rng.normal(size=40)
    A.eliminate_zeros()

    def slopes(dtype):
        def loss(costs, smoothing):
            problem = sj.ConeProgram(
                None, costs, A.astype(dtype), b.astype(dtype), sj.Cones(zero=25, nonneg=40)
            )
            return (sj.solve_batch(problem, smoothing=smoothing).x @ weights.astype(dtype)).sum()

        slope = jax.jit(jax.grad(loss))
        return np.array([slope(costs.astype(dtype), s) for s in np.array([0.01, 0.003], dtype)])

    exact = slopes("float64")
    errors = reference.norm(slopes("float32") - exact, axis=2) / reference.norm(exact, axis=2)
    assert errors[0].max() < 0.03
    assert errors[1].max() < 0.2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_where_a_function_only_decays_there_is_no_solution(dtype):
    def fn(x, _):
        return jnp.stack([(x[0] - 3) / (1 + (x[0] - 3) ** 4), x[1] / (1 + x[1] ** 2) ** 2])

    starts = np.array([[2.9, 0.1], [0, 0], [-1e3, 0], [3, 5], [1e5, -1e4]], dtype)
    found = sj.solve_batch(sj.SOCCP(fn, sj.Cones(free=2)), init=starts)
    assert found.success[0] and (found.success | (found.status == sj.Status.STALLED)).all()
    assert_allclose(found.x[found.success], [[3, 0]] * int(found.success.sum()), atol=1e-3)


def test_nearly_parallel_rows_are_solved():
    M = np.array([[1, 1], [1, 1 + 1e-7]])
    found = sj.solve(sj.AffineSOCCP(M, np.array([0.0, 1]), sj.Cones(free=2)))
    assert found.success
    assert_allclose(found.x, [1e7, -1e7], rtol=1e-6)


def test_captured_values_are_current_and_compile_nothing_unless_they_are_code(compilations):
    target, power = np.array([1.0, 2]), 1

    def solve():
        problem = sj.SOCCP(lambda x, _: jnp.clip(x, -99, 99) ** power - target, sj.Cones(nonneg=2))
        return np.asarray(sj.solve(problem, sj.SmoothingNewton()).x)

    assert_allclose(solve(), [1, 2], atol=1e-7)
    compilations.clear()
    target = np.array([7.0, 8])
    assert_allclose(solve(), [7, 8], atol=1e-7)
    target[0] = 27
    assert_allclose(solve(), [27, 8], atol=1e-7)
    assert not compilations
    power = 3
    assert_allclose(solve(), [3, 2], atol=1e-7)
    assert compilations


def test_convexity_is_judged_row_by_row():
    def solve(P):
        return sj.solve(sj.ConeProgram(P, -np.ones(2), np.eye(2), np.ones(2), sj.Cones(nonneg=2)))

    assert solve(np.diag([1e12, -1])).status == sj.Status.INVALID_DATA
    assert solve(np.diag([1e12, 1e-12])).success and solve(np.diag([1, -1e-17])).success


def test_a_stiff_function_gets_its_true_gradient_on_the_matrix_free_route():
    n = 2100
    load = np.ones(n) / n**2
    laplacian = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    start = sp.linalg.spsolve(laplacian, load)

    def string(x, load):
        return -jnp.diff(jnp.pad(x, 1), 2) - load

    def total(load):
        problem = sj.SOCCP(string, sj.Cones(nonneg=n), load, sparsity=None)
        assert routes.linear_solver(problem) is GMRES
        return sj.solve(problem, sj.SmoothingNewton(), init=start).x.sum()

    assert_allclose(jax.grad(total)(load), n**2 * start, rtol=1e-5)


@pytest.mark.parametrize("sparsity", [None, "auto"])
def test_a_cyclic_shift_has_nan_for_a_gradient_unless_it_is_factored(sparsity):
    """No Krylov method can solve one of this size from these sides."""
    n = 3000

    def first(q):
        problem = sj.SOCCP(lambda x, q: jnp.roll(x, 1) - q, sj.Cones(free=n), q, sparsity=sparsity)
        found = sj.solve(problem, sj.SmoothingNewton(), init=np.ones(n))
        return found.x[0], found.success

    slopes, success = jax.grad(first, has_aux=True)(np.ones(n))
    assert success
    assert_allclose(slopes, np.eye(1, n, 1)[0] if sparsity else np.nan, atol=1e-6)


@pytest.mark.parametrize(
    "on_failure, failed", [("zero", 0), ("nan", np.nan), ("approximate", 1 / 12)]
)
def test_the_derivative_of_a_failure(on_failure, failed):
    def roots(targets):
        problem = sj.SOCCP(lambda x, t: x**3 - t, sj.Cones(free=1), targets)
        options = {"init": np.array([2.0]), "max_steps": 0, "on_failure": on_failure}
        return sj.solve_batch(problem, sj.SmoothingNewton(), **options).x[:, 0]

    targets = np.array([8, 8.001, np.nan])
    expected = [1 / 12, failed, np.nan if on_failure == "nan" else 0]
    assert_allclose(jax.grad(lambda t: roots(t).sum())(targets), expected, rtol=1e-6)
    assert_allclose(jax.jvp(roots, (targets,), (np.ones(3),))[1], expected, rtol=1e-6)


def test_friction_gradients_for_any_small_coefficient_with_traced_smoothing():
    def slip(mu, smoothing):
        problem = sj.FrictionalContact(np.eye(6), np.array([-1.0, 2, 0, 1e9, 5, 0]), mu)
        return sj.solve(problem, smoothing=smoothing).y[1]

    mu = np.r_[0, 10.0 ** np.arange(-15, 0)]
    assert_allclose(jax.jit(jax.vmap(jax.grad(slip)))(mu, 0 * mu), -1, atol=1e-4)


def test_an_unreachable_tolerance_stalls_at_once_with_smoothing():
    M, q, _ = reference.monotone(np.random.default_rng(0), reference.K3)
    for problem in sj.AffineSOCCP(100 * M, q, reference.K3), sj.FrictionalContact(M, q, 0.5):
        found = sj.solve(problem, smoothing=0.3, tol=1e-30)
        assert found.status == sj.Status.STALLED and found.steps < 15 and found.residual < 1e-14


@pytest.mark.parametrize("dtype, far", [("float32", 1e6), ("float64", 1e10)])
def test_a_start_far_along_a_cone_does_not_make_an_infeasible_program_solved(dtype, far):
    c, A, b = (np.array(a, dtype) for a in ([0], [[-1], [-1]], [-1, 0]))  # x − 1 ≥ |x|
    init = np.array([far], dtype), np.array([far, -far], dtype)
    found = sj.solve(sj.ConeProgram(None, c, A, b, sj.Cones(soc=(2,))), init=init)
    assert found.status == sj.Status.INFEASIBLE


@pytest.mark.parametrize("met", [0, 1])
def test_a_large_block_does_not_excuse_contradictory_rows_at_a_far_start(met):
    A, b = np.float32([[1, -1, 0], [1, -1, 0], [0, 0, 1]]), np.float32([0, 1, 1e5])
    program = sj.ConeProgram(None, 0 * b, A, b, sj.Cones(zero=3))
    found = sj.solve(program, init=np.float32([1e7 + met, 1e7, 1e5]))
    assert found.status == sj.Status.INFEASIBLE


def test_a_fall_within_the_rounding_of_the_curvature_is_found():
    """The cost falls by 1/128 along d, and all the data is exact in float32."""
    rng, count = np.random.default_rng(0), 300
    d, G = np.c_[rng.integers(-2, 3, (count, 3)), [1] * count], rng.integers(-2, 3, (count, 3, 4))
    A, c = rng.integers(-3, 4, (count, 4, 4)), rng.integers(-3, 4, (count, 4)).astype(float)
    G[..., 3] -= np.einsum("kij,kj->ki", G, d)
    c[:, 3] -= (c * d).sum(1) + 1 / 128
    A[np.einsum("kij,kj->ki", A, d) > 0] *= -1
    data = map(np.float32, (G.mT @ G, c, A, rng.integers(1, 5, (count, 4))))
    found = sj.solve_batch(sj.ConeProgram(*data, sj.Cones(nonneg=4)))
    unbounded = found.status == sj.Status.UNBOUNDED
    assert unbounded.mean() > 0.98 and (unbounded | (found.status == sj.Status.STALLED)).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_least_squares_with_a_free_flat_direction_is_not_unbounded(dtype):
    """‖Gx − h‖² with too few equations, and rows that leave a null direction of G open."""
    rng, count, n = np.random.default_rng(0), 200, 6
    G, h = rng.normal(size=(count, 4, n)), rng.normal(size=(count, 4))
    G *= 10 ** -rng.uniform(0, 1, (count, 4, 1))
    A, d = rng.normal(size=(count, 3, n)), np.linalg.svd(G)[2][:, -1]
    A *= -np.sign(A @ d[..., None])
    data = map(dtype, (G.mT @ G, -np.einsum("ki,kij->kj", h, G), A, np.ones((count, 3))))
    found = sj.solve_batch(sj.ConeProgram(*data, sj.Cones(nonneg=3)))
    assert found.success.all()
    assert_allclose(np.einsum("kij,kj->ki", G, np.float64(found.x)), h, atol=0.02)


def test_soft_variables_beside_a_free_flat_one_are_not_unbounded():
    rng, count, n = np.random.default_rng(0), 500, 8
    p, A = 10 ** -rng.uniform(0, 4, (count, n)), rng.normal(size=(count, 12, n))
    p[:, :2], A[..., 0] = 0, -abs(A[..., 0]) * (rng.uniform(size=(count, 12)) < 0.6)
    data = p[..., None] * np.eye(n), np.sqrt(p) * rng.normal(size=p.shape), A, np.ones(12)
    found = sj.solve_batch(sj.ConeProgram(*map(np.float32, data), sj.Cones(nonneg=12)))
    assert (
        found.success.mean() > 0.98 and (found.success | (found.status == sj.Status.STALLED)).all()
    )


def test_stiff_variables_do_not_spoil_the_derivatives_of_soft_ones():
    rng, stiffness = np.random.default_rng(0), np.array([1, 1, 10, 100, 1e4, 1e6])
    A, b = np.float32(rng.normal(size=(100, 8, 6))), np.float32(rng.uniform(0.1, 1, (100, 8)))
    c = np.float32(2 * rng.normal(size=(100, 6)) * stiffness ** rng.choice([0, 0.5, 1], (100, 1)))

    def total(b):
        P = np.float32(np.diag(stiffness))
        found = sj.solve_batch(sj.ConeProgram(P, c, A, b, sj.Cones(nonneg=8)))
        return found.x.sum(), found

    slopes, found = jax.grad(total, has_aux=True)(b)
    assert found.success.all()
    for slope, rows, active in zip(slopes, A.astype(float), np.array(found.y > 1e-4), strict=True):
        held = rows[active] / stiffness
        exact = np.linalg.solve(held @ rows[active].T, held.sum(1))
        assert_allclose(slope[active], exact, rtol=2e-2, atol=2e-2)


@pytest.mark.parametrize("n", [5, 1500])
def test_a_matrix_free_derivative_of_a_program_is_right_or_nan(n):
    P = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    x = sp.linalg.spsolve(P, np.ones(n))

    def total(c):
        program = sj.ConeProgram(P, c, -sp.eye_array(1, n), np.ones(1), sj.Cones(nonneg=1))
        options = {"linear_solver": "matrix_free", "max_steps": 0, "on_failure": "approximate"}
        return sj.solve(program, init=x, **options).x.sum()

    gradient = jax.jit(jax.grad(total))(-np.ones(n))
    assert (n > 5 and np.isnan(gradient).all()) or np.allclose(gradient, -x, rtol=1e-4)


def test_a_program_that_is_curved_in_few_variables_reaches_bounds_far_away():
    n = 8
    P, c, upper = np.diag(np.eye(n)[0] * 100), -np.ones(n), np.linspace(1e5, 1e6, n)
    A, b = np.r_[np.eye(n), -np.eye(n)], np.r_[upper, np.zeros(n)]
    found = sj.solve(sj.ConeProgram(P, c, A, b, sj.Cones(nonneg=2 * n)))
    assert found.success
    assert_allclose(found.x, np.r_[0.01, upper[1:]], rtol=1e-6)
