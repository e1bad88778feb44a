"""Under the default settings an answer is right, or is visibly not an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose

import socjax as sj

SOLVED, STALLED, INVALID = sj.Status.SOLVED, sj.Status.STALLED, sj.Status.INVALID_DATA
FIRST = sj.Auto(rescue=False)
SQUARE = np.r_[[[1.0, 1]], np.eye(2), -np.eye(2)]


def in_square(P, c=(0.0, 0), tied=False):
    """Within ±100, and if `tied` with x₀ + x₁ = 0."""
    A, b = SQUARE * np.r_[tied, 1, 1, 1, 1][:, None], np.r_[0, np.full(4, 100.0)]
    return sj.solve(sj.ConeProgram(P, np.array(c), A, b, sj.Cones(zero=1, nonneg=4)))


@pytest.mark.parametrize("side", [np.triu, np.tril])
def test_one_triangle_is_invalid(side):
    M = np.array([[2, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]])
    for stored in np.array, sp.csr_array:
        with pytest.warns(UserWarning, match="P is triangular"):
            assert in_square(stored(side(M[:2, :2]))).status == INVALID
    # The first is as a finite difference makes it.
    traced = jax.vmap(in_square)(side(np.eye(2) + np.array([1e-6, 0.5])[:, None, None]))
    assert traced.status.tolist() == [SOLVED, INVALID]
    both = sj.MultibodyContact(np.stack([M, side(M)]), np.eye(3), M[0], np.zeros(3), 0.3)
    assert sj.solve_batch(both, FIRST).status.tolist() == [SOLVED, INVALID]


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("excess", [5e-5, 1e-9])
def test_a_nearly_convex_cost_is_solved_only_at_a_minimum(excess, tied):
    P = np.array([[1, 1 + excess], [1 + excess, 1]])
    assert in_square(P, tied=tied).status == INVALID
    corner = in_square(P, (1.0, -1), tied)
    assert corner.success
    assert_allclose(corner.x, [-100, 100], atol=1e-6)


def test_a_cost_of_integers_has_no_rounding_to_excuse_its_saddle():
    assert in_square(1e6 * np.ones((2, 2)) - np.eye(2)).status == INVALID


def test_small_roots_of_functions_and_near_misses():
    def fn(x, a):
        return a[0] * (x - a[1]) ** 2 + a[2] * x + a[3]

    # Weak acids, x² = K·(0.1 − x); a line; and parabolas that stay above 1.
    K = np.array([1.8e-5, 1e-8])
    args = [*([1, 0, k, -k / 10] for k in K), [0, 0, 1, -1e-7], [100, 1e4, 0, 1], [100, 1e6, 0, 1]]
    found = sj.solve_batch(sj.SOCCP(fn, sj.Cones(free=1), np.float32(args)), init=np.ones(1))
    assert found.status.tolist() == [SOLVED] * 3 + [STALLED] * 2
    assert_allclose(found.x[:3, 0], [*(np.sqrt(K * K + 0.4 * K) - K) / 2, 1e-7], rtol=1e-2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_function_that_fades_has_no_root_and_a_hinge_has(dtype):
    def fn(x, weights):
        fading = jnp.exp(-x * x), 1 - jnp.tanh(x), x * jnp.exp(-x)
        return weights @ jnp.stack([*fading, jnp.maximum(1 - x, 0) ** 2, 0 * x])

    problems = sj.SOCCP(fn, sj.Cones(free=1), np.eye(5, dtype=dtype))
    found = sj.solve_batch(problems, FIRST, init=np.full(1, 1e3))
    assert found.status.tolist() == [STALLED] * 3 + [SOLVED] * 2


@pytest.mark.parametrize("dtype, X", [("float32", 1e6), ("float64", 1e10)])
def test_an_exponential_cone_with_a_large_entry(dtype, X):
    def cone(t, X):
        return jnp.stack([t[0], jnp.ones_like(X), X])

    program = sj.NonlinearConeProgram(
        lambda t, _: -t[0], cone, sj.Cones(exp=1), 1, np.array(X, dtype)
    )
    found = sj.solve(program)
    assert found.success
    assert_allclose(found.x, np.log(X), rtol=1e-4)


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_derivative_rule_is_seen_with_what_it_captures_now(kind, compilations):
    target, square = np.array([1.0, 2]), kind(lambda x: 0 * x.sum())
    if kind is jax.custom_jvp:
        square.defjvp(lambda x, dx: (square(*x), (x[0] - target) @ dx[0]))
    else:
        square.defvjp(lambda x: (square(x), x), lambda x, g: (g * (x - target),))

    def solve():
        cones = sj.Cones(nonneg=2)
        program = sj.NonlinearConeProgram(lambda x, _: square(x), lambda x, _: x, cones, 2)
        return sj.solve(program, FIRST).x

    assert_allclose(solve(), [1, 2], atol=1e-7)
    compilations.clear()
    solve()
    assert not compilations
    target = np.array([5.0, 7])
    assert_allclose(solve(), [5, 7], atol=1e-7)


def test_a_rule_is_seen_on_a_function_of_jaxs_own():
    def slope(gain):
        rounded = jax.custom_jvp(jnp.floor)
        rounded.defjvps(lambda dx, *_: gain * dx)

        def root(a):
            return sj.solve(sj.SOCCP(lambda x, a: x - rounded(a), sj.Cones(free=1), a), FIRST).x[0]

        return jax.grad(root)(np.array([0.7]))

    assert_allclose([slope(1.0), slope(5.0)], [[1], [5]], rtol=1e-6)


def test_smoothing_leaves_out_a_matrix_that_is_always_singular():
    def corner(c):
        A, cones = np.r_[np.eye(1, 3), -np.eye(3)], sj.Cones(zero=1, psd=(2,))
        found = sj.solve(sj.ConeProgram(None, c, A, np.zeros(4), cones), smoothing=0.3)
        return found.x[2], found

    slopes, found = jax.grad(corner, has_aux=True)(np.eye(3)[2])
    assert found.success
    assert_allclose([found.x, slopes], 0, atol=1e-7)


@pytest.mark.parametrize("dtype, atol", [("float32", 1e-3), ("float64", 1e-7)])
def test_smoothing_leaves_out_the_constraints_that_are_always_tight(dtype, atol):
    """Of three goods the last is masked, and the others' shares solve a quadratic."""
    mu, A, b = 0.3, np.r_[np.ones((1, 3)), -np.eye(3), [[0, 0, 1]]], np.eye(5)[0]

    def share(c):
        program = sj.ConeProgram(None, c, A.astype(dtype), b.astype(dtype), sj.Cones(0, 1, 4))
        found = sj.solve(program, smoothing=mu)
        return found.x[0], found

    def exact(c):
        gap = (c[0] - c[1]) / mu**2
        return (gap + 2 - np.sqrt(gap * gap + 4)) / (2 * gap)

    c = np.array([0.2, 0.5, -1])
    slopes, found = jax.grad(share, has_aux=True)(c.astype(dtype))
    assert found.success
    assert_allclose(found.x, [exact(c), 1 - exact(c), 0], atol=atol)
    assert_allclose(slopes, reference.jacobian(exact, c), atol=atol)


def test_a_heavy_box_on_light_ones_in_float32():
    def tower(rng):
        masses = 1e4 ** np.linspace(0, 1, 4)
        M = np.diag(np.concatenate([m * np.r_[1, 1, 1, rng.uniform(0.1, 0.3, 3)] for m in masses]))
        J = np.zeros((8, 3, 4, 6))
        for k, body, sign in [(k, k // 2 - b, 1 - 2 * b) for k in range(8) for b in (0, 1)]:
            arm = np.cross(np.eye(3), [0.5 * (-1) ** k, 0, -0.5 * sign]).T
            J[k, :, body] += (body >= 0) * sign * np.c_[np.eye(3), arm][[2, 0, 1]]
        v = 0.1 * rng.normal(size=24) - 0.1 * np.tile(np.eye(6)[2], 4)
        return M, J.reshape(24, 24), M @ v, np.zeros(24), rng.uniform(0.1, 1, 8)

    rng = np.random.default_rng(0)
    data = map(np.float32, reference.stacked(lambda: tower(rng), 20))
    assert sj.solve_batch(sj.MultibodyContact(*data)).success.all()


def test_redundant_contacts_with_one_motion_have_one_gradient():
    """A box that slides, or stays, on four corners; whichever of them carry it at the start."""
    corners = [[x, y, -0.2] for x in (-0.5, 0.5) for y in (-0.5, 0.5)]
    J = np.concatenate([np.c_[np.eye(3), np.cross(p, np.eye(3))][[2, 0, 1]] for p in corners])
    pushes = np.array([[2.0, 0, -1, 0, 0, 0], [0.1, 0.1, -1, 0, 0, 0]]).repeat(4, 0)
    starts = np.random.default_rng(0).uniform(0, 0.5, (8, 12)) * np.tile([1, 0, 0], 4)

    def speed(f):
        problems = sj.MultibodyContact(np.eye(6), J, f, np.zeros(12), 0.5)
        return sj.solve_batch(problems, init=starts).v[:, 0].sum()

    slopes = jax.grad(speed)(pushes)[:, [0, 2]]
    assert_allclose(slopes, np.repeat([[1, 0.5], [0, 0]], 4, 0), atol=1e-3)


def test_sizes_beyond_the_limits_are_refused_by_name():
    n = 200 * 201 // 2
    eye = sp.eye_array(n)
    with pytest.raises(ValueError, match=r"psd.* too large"):
        sj.solve(sj.ConeProgram(eye, np.ones(n), -eye, np.zeros(n), sj.Cones(psd=(200,))))
    with pytest.raises(ValueError, match="history and record"):
        sj.solve(sj.AffineSOCCP(np.eye(3), np.ones(3), reference.K3), history=True, max_steps=10**9)
