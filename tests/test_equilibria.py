"""Variational inequalities, Nash games, and functions that exist only inside their domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import socjax as sj

LIKE = {"a": 0.0, "b": np.zeros((1, 2))}


def over_a_ball(radius):
    def fn(x, radius):
        return {"a": x["a"] - 3, "b": x["b"] - jnp.array([[0.0, 4]])}

    def ball(x, radius):
        return jnp.r_[radius, x["a"], x["b"].ravel()]

    return sj.VariationalInequality(fn, ball, sj.Cones(soc=(4,)), LIKE, radius)


def test_a_batch_of_inequalities_with_starts_multipliers_and_derivatives():
    def total(radii, init):
        found = sj.solve_batch(over_a_ball(radii), init=init)
        return found.x["a"].sum(), found

    run = jax.jit(jax.grad(total, has_aux=True))
    slopes, found = run(np.array([2.0, 9]), {"a": np.array([1.0, 2]), "b": LIKE["b"]})
    assert_allclose(slopes, [0.6, 0], atol=1e-8)
    assert_allclose(found.x["b"], [[[0, 1.6]], [[0, 4]]], atol=1e-8)
    assert_allclose(found.y, [[3, -1.8, 0, -2.4], [0] * 4], atol=1e-8)
    first = jax.tree.map(lambda a: a[0], found)
    again = sj.solve(over_a_ball(2.0), sj.SmoothingNewton(), init=first)
    assert again.success and again.steps == 0 and "'a'" in repr(again)


def test_a_robust_game_of_three_players_leaves_no_regret(compilations):
    rng, sizes = np.random.default_rng(0), (2, 3, 4)
    tables = rng.normal(size=(3, *sizes))

    def cost(k):
        def worst(xs, radius):
            others = [jnp.linalg.norm(x) for x in xs]
            return jnp.einsum("ijk,i,j,k", tables[k], *xs) + radius * jnp.prod(jnp.array(others))

        return worst

    def simplex(x, _):
        return jnp.r_[x.sum() - 1, x]

    costs, like = [cost(k) for k in range(3)], [np.full(n, 1 / n) for n in sizes]
    own = [(simplex, sj.Cones(zero=1, nonneg=n)) for n in sizes]
    sj.solve(sj.NashGame(costs, like, own, args=0.1))
    compiled = len(compilations)
    found = sj.solve(sj.NashGame(costs, like, own, args=0.5))
    assert found.success and len(compilations) == compiled
    for k, n in enumerate(sizes):
        value = jax.jit(lambda x, k=k: costs[k]((*found.x[:k], x, *found.x[k + 1 :]), 0.5))
        whole = {"type": "eq", "fun": lambda x: x.sum() - 1}
        best = minimize(value, like[k], bounds=[(0, 1)] * n, constraints=whole, tol=1e-12)
        assert_allclose(found.costs[k], best.fun, atol=1e-7)


def test_multipliers_come_in_the_players_order_whatever_their_cones():
    costs = [lambda xs, _: ((xs[0] - 3) ** 2).sum() / 2, lambda xs, _: (xs[1] - 5) ** 2 / 2]
    ball = lambda x, _: jnp.r_[1, x], sj.Cones(soc=(2,))
    shared = lambda xs, total: total - xs[0][0] - xs[1], sj.Cones(zero=1)
    found = sj.solve(sj.NashGame(costs, (np.zeros(1), 0.0), [ball, None], shared, 5.5))
    assert_allclose(np.hstack(found.x), [1, 4.5], atol=1e-8)
    assert_allclose(found.y, [1.5, -1.5, 0.5], atol=1e-8)


@pytest.mark.parametrize(
    "problem, options, message",
    [
        (over_a_ball(1.0), {"init": np.zeros(3)}, "init must have the structure of like"),
        (
            sj.VariationalInequality(
                lambda x, _: x[1:], lambda x, _: x, sj.Cones(nonneg=2), np.ones(2)
            ),
            {},
            "result of fn",
        ),
        (sj.NashGame([lambda xs, _: xs[0]], (0.0, 0.0)), {}, "costs must list one entry for each"),
        (sj.NashGame([lambda xs: xs[0]], (0.0,)), {}, r"costs\[0\] is called as"),
        (
            sj.NashGame([lambda xs, _: xs[0]], (0.0,), [len]),
            {},
            r"constraints\[0\] must be None or",
        ),
    ],
)
def test_errors_name_the_argument(problem, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.solve(problem, **options)


INSIDE = {
    "softmax": (
        lambda z: sj.NonlinearConeProgram(
            lambda y, z: y @ jnp.log(y) - z @ y,
            lambda y, _: jnp.r_[y.sum() - 1, y],
            sj.Cones(zero=1, nonneg=6),
            6,
            z,
        ),
        jax.nn.softmax,
    ),
    "sigmoid": (
        lambda z: sj.MCP(lambda y, z: jnp.log(y / (1 - y)) - z / 3, 0 * z[0], 1.0, z),
        lambda z: jax.nn.sigmoid(z / 3),
    ),
    "exp": (
        lambda z: sj.SOCCP(lambda x, z: jnp.log(x) - z / 3, sj.Cones(nonneg=6), z),
        lambda z: np.exp(z / 3),
    ),
    "root": (
        lambda z: sj.SOCCP(lambda x, z: jnp.sqrt(x) - z, sj.Cones(nonneg=6), z),
        lambda z: np.maximum(z, 0) ** 2,
    ),
}


@pytest.mark.parametrize("name", INSIDE)
def test_functions_that_are_defined_only_inside(name):
    problem, exact = INSIDE[name]
    z = 10 * np.random.default_rng(1).normal(size=(100, 6))
    found = sj.solve_batch(problem(z))
    assert found.success.all(), found
    assert_allclose(found.x, exact(z), rtol=1e-6, atol=1e-7)


def test_the_units_of_a_players_cost_change_nothing():
    costs = [
        lambda xs, a: a[0] * (xs[0] - a[2] * jnp.log(xs[0])),
        lambda xs, a: a[1] * (xs[1] - xs[0] - 1) ** 2,
    ]
    own = [(lambda x, _: x, sj.Cones(nonneg=1)), (lambda x, _: 5 - x, sj.Cones(nonneg=1))]

    def solve(a):
        return jnp.stack(sj.solve_batch(sj.NashGame(costs, (1.0, 0.0), own, args=a)).x, 1)

    factors = [(1, 1), (1e-10, 1), (1, 1e-10), (1e-20, 1), (1, 1e-20), (1e6, 1e-6)]
    a = np.array([(*pair, k) for k in (2, 7) for pair in factors])
    x, slopes = jax.jit(lambda a: jax.jvp(solve, (a,), (0 * a + np.eye(3)[2:],)))(a)
    assert_allclose(x, np.repeat([[2, 3], [7, 5]], len(factors), 0), rtol=1e-7)
    assert_allclose(slopes, np.repeat([[1, 1], [1, 0]], len(factors), 0), atol=1e-6)


def test_a_logarithm_is_followed_to_a_distant_budget():
    rng = np.random.default_rng(2)
    weights, budgets = rng.uniform(0.2, 3, (40, 3)), np.logspace(-4, 8, 40)
    problem = sj.VariationalInequality(
        lambda x, args: -args[0] / x,
        lambda x, args: jnp.append(x, args[1] - x.sum()),
        sj.Cones(nonneg=4),
        np.ones(3),
        (weights, budgets),
    )
    found = sj.solve_batch(problem)
    assert found.success.all(), found
    assert_allclose(found.x / budgets[:, None], weights / weights.sum(1)[:, None], rtol=1e-5)
