"""Nonlinear programs and games that are not convex."""

from dataclasses import replace

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import socjax as sj

FIRST = sj.Auto(rescue=False)
STEPS, DT = 25, 0.2


def test_hock_and_schittkowskis_problem_71_from_many_starts():
    def rows(x, _):
        return jnp.r_[x @ x - 40, x.prod() - 25, x - 1, 5 - x]

    problem = sj.NonlinearConeProgram(
        lambda x, _: x[0] * x[3] * x[:3].sum() + x[2], rows, sj.Cones(zero=1, nonneg=9), 4
    )
    starts = np.array([1.0, 5, 5, 1]) + np.random.default_rng(0).uniform(-0.5, 0.5, (8, 4))
    found = jax.vmap(lambda x: sj.solve(problem, FIRST, init=x))(starts)
    assert found.success.all() and found.steps.max() <= 25
    assert_allclose(found.objective, 17.0140173, rtol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_saddle_is_left_and_units_do_not_matter(dtype):
    """A double well in x₀, with no constraint. Its middle is a saddle."""

    def wells(x, unit):
        return unit * ((x[0] ** 2 - 1) ** 2 + x[1] ** 2)

    def solve(unit, start):
        problem = sj.NonlinearConeProgram(wells, lambda x, _: x[:0], sj.Cones(), 2, unit)
        return sj.solve(problem, FIRST, init=start)

    units, starts = np.array([1, 1, 1e-6, 1e6], dtype), np.zeros((4, 2), dtype)
    starts[1:] = 0, 3
    found = jax.vmap(solve)(units, starts)
    assert found.success.all()
    assert_allclose(abs(found.x), [[1, 0]] * 4, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_maximum_at_the_centre_of_a_ball_is_left(dtype):
    """No constraint has a gradient there, so at first only the slack moves."""

    def solve(radius):
        well, ball = (lambda x, _: (x @ x - 1) ** 2), (lambda x, r: (r**2 - x @ x)[None])
        return sj.solve(sj.NonlinearConeProgram(well, ball, sj.Cones(nonneg=1), 2, radius), FIRST)

    found = jax.vmap(solve)(np.array([0.5, 2, 30], dtype))
    assert found.success.all()
    assert_allclose(np.linalg.norm(found.x, axis=1), [0.5, 1, 1], atol=1e-4)


@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_the_farthest_point_of_every_kind_of_cone(route):
    """Each concave cost has one local minimum over its convex set."""
    cones, root = sj.Cones(zero=1, nonneg=1, soc=(3,), psd=(2,), exp=1), np.sqrt(2)

    def cost(p, _):
        return -((p["disc"] + np.array([3, 4.0])) ** 2).sum() - (p["t"] + 2) ** 2 - p["log"] ** 3

    def rows(p, r):
        disc, t, log, copy = p["disc"], p["t"], p["log"], p["copy"]
        return jnp.r_[copy - t**2, log - 0.1, r, disc, r, root * t, 1, log, 1, r + copy]

    def solve(r):
        like = {"disc": np.zeros(2), "t": 0.0, "log": 0.5, "copy": 0.0}
        problem = sj.NonlinearConeProgram(cost, rows, cones, args=r, like=like)
        found = sj.solve(problem, FIRST, linear_solver=route)
        return found.x["log"], found

    slope, found = jax.grad(solve, has_aux=True)(4.0)
    assert found.success
    assert_allclose(found.x["disc"], [2.4, 3.2], atol=1e-6)
    assert_allclose([found.x["t"], found.x["log"], slope], [2, np.log(8), 1 / 4], atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_random_wells_over_curved_cones(dtype):
    rng, cones = np.random.default_rng(0), sj.Cones(nonneg=1, soc=(3,), exp=1)
    A, q, inside = rng.normal(size=(32, 7, 5)), 3 * rng.normal(size=(32, 5)), rng.normal(size=5)
    b = np.array([1, 2, 1, 0, -1, 1, 1]) - A @ inside
    problem = sj.NonlinearConeProgram(
        lambda x, a: (x**4 / 4 - 2 * x**2 + a["q"] * x).sum(),
        lambda x, a: a["A"] @ x + a["b"],
        cones,
        5,
        jax.tree.map(lambda a: a.astype(dtype), {"A": A, "b": b, "q": q}),
    )
    found = sj.solve_batch(problem, FIRST)
    assert found.success.all() and np.median(found.steps) <= 30
    x, y = np.array(found.x, float), np.array(found.y, float)
    assert_allclose(x**3 - 4 * x + q, np.einsum("kij,ki->kj", A, y), atol=1e-2)


def test_constraints_that_cannot_be_met_end_at_their_least_violation():
    def discs(x, gap):
        return 1 - jnp.stack([x @ x, (x[0] - gap) ** 2 + x[1] ** 2])

    gaps = np.array([3.0, 1.2, np.nan])
    problem = sj.NonlinearConeProgram(lambda x, _: x[1], discs, sj.Cones(nonneg=2), 2, gaps)
    found = sj.solve_batch(problem)
    expected = sj.Status.LOCALLY_INFEASIBLE, sj.Status.SOLVED, sj.Status.INVALID_DATA
    assert tuple(found.status) == expected
    assert_allclose(found.x[:2], [[1.5, 0], [0.6, -0.8]], atol=1e-4)


def test_a_newton_step_of_zero_at_an_infeasible_point_is_not_the_end():
    def solve(rows, cones):
        weighted = sj.NonlinearConeProgram(
            lambda x, _: np.array([2.0, 3, 1]) @ x**2, rows, cones, 3
        )
        return sj.solve(weighted, FIRST)

    conflict = solve(lambda x, _: jnp.r_[x - 1, -x[0]], sj.Cones(nonneg=4))
    assert conflict.status == sj.Status.LOCALLY_INFEASIBLE
    assert_allclose(solve(lambda x, _: 1 - x[None] @ x, sj.Cones(zero=1)).objective, 1)


def test_a_linear_cost_on_a_circle_from_starts_all_round():
    """With no multiplier yet, nothing limits the first step."""
    angles, radii = np.linspace(0, 6, 16), np.tile([1, 1.005, 0.1, 30], 4)
    circle = sj.NonlinearConeProgram(
        lambda p, _: p[0], lambda p, _: p[None] @ p - 1, sj.Cones(zero=1), 2
    )
    found = sj.solve_batch(
        circle, FIRST, init=(radii * np.array([np.cos(angles), np.sin(angles)])).T
    )
    assert found.success.all()
    assert_allclose(found.objective, -1)


def dynamics(plan, start):
    """A unicycle, whose controls are its speed and its rate of turn."""
    x, (speed, turn) = plan["x"], plan["u"].T
    before = jnp.r_[start[None], x[:-1]]
    rates = jnp.c_[speed * jnp.cos(before[:, 2]), speed * jnp.sin(before[:, 2]), turn]
    return (x - before - DT * rates).ravel()


def effort(plan, goal):
    return DT * (plan["u"] ** 2).sum() + 10 * ((plan["x"][-1, :2] - goal) ** 2).sum()


def straight(start, goal):
    line = np.linspace(start, np.r_[goal, start[2]], STEPS + 1)[1:]
    return {"x": line, "u": np.tile([0.8, 0], (STEPS, 1))}


def round_a_disc(radius, dtype):
    start, goal = np.array([-2, 0.2, 0], dtype), np.array([2, 0], dtype)

    def rows(plan, radius):
        return jnp.r_[dynamics(plan, start), (plan["x"][:, :2] ** 2).sum(1) - radius**2]

    like = jax.tree.map(lambda a: a.astype(dtype), straight(start, goal))
    cones = sj.Cones(zero=3 * STEPS, nonneg=STEPS)
    return sj.NonlinearConeProgram(
        lambda p, _: effort(p, goal), rows, cones, args=radius, like=like
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_trajectory_from_a_straight_line_with_its_slope_and_a_warm_start(dtype):
    @jax.jit
    def run(radius, init):
        def cost(radius):
            found = sj.solve(round_a_disc(radius, dtype), FIRST, init=init)
            return found.objective, found

        return jax.grad(cost, has_aux=True)(radius)

    radius, problem = dtype(0.8), round_a_disc(0.8, dtype)
    shapes = jax.eval_shape(lambda r: sj.solve(round_a_disc(r, dtype), FIRST), radius)
    cold = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    slope, found = run(radius, replace(cold, x=problem.like))
    assert found.success and found.steps <= 30
    # The envelope theorem.
    assert_allclose(slope, 2 * radius * found.y[-STEPS:].sum(), rtol=1e-3)
    _, near = run(dtype(0.81), found)
    assert near.success and near.steps <= 6
    assert_allclose(near.objective - found.objective, 0.01 * slope, rtol=0.02)


def test_two_vehicles_cross_and_neither_can_do_better_nearby():
    starts, goals = np.array([[-2, 0.1, 0], [0, -2.2, np.pi / 2]]), np.array([[2.0, 0], [0, 2]])
    like = list(map(straight, starts, goals))

    def apart(plans, _):
        return ((plans[0]["x"][:, :2] - plans[1]["x"][:, :2]) ** 2).sum(1) - 0.8**2

    costs = [lambda plans, _, k=k: effort(plans[k], goals[k]) for k in (0, 1)]
    own = [(lambda p, _, s=s: dynamics(p, s), sj.Cones(zero=3 * STEPS)) for s in starts]
    found = sj.solve(sj.NashGame(costs, like, own, (apart, sj.Cones(nonneg=STEPS))), FIRST)
    assert found.success and found.steps <= 40 and abs(found.s[-STEPS:].min()) < 1e-7
    flat, plan = jax.flatten_util.ravel_pytree(found.x[0])

    def smooth(fn):
        return {
            "fun": jax.jit(lambda v: fn(plan(v))),
            "jac": jax.jit(jax.jacfwd(lambda v: fn(plan(v)))),
        }

    rows = [
        {"type": "eq", **smooth(lambda p: dynamics(p, starts[0]))},
        {"type": "ineq", **smooth(lambda p: apart((p, found.x[1]), None))},
    ]
    nearby = flat + np.random.default_rng(0).normal(size=len(flat)) / 100
    best = minimize(x0=nearby, constraints=rows, tol=1e-10, **smooth(lambda p: effort(p, goals[0])))
    assert_allclose(found.costs[0], best.fun, rtol=1e-5)


def test_a_field_that_only_rotates_is_solved():
    """As that of a zero-sum game does. It has no potential to descend."""

    def field(x, centre):
        return jnp.stack([x[1] - centre[1], centre[0] - x[0]])

    centres = np.random.default_rng(0).uniform(-0.9, 0.9, (16, 2))
    box = lambda x, _: jnp.r_[1 - x, 1 + x], sj.Cones(nonneg=4)
    found = sj.solve_batch(sj.VariationalInequality(field, *box, np.zeros(2), centres), FIRST)
    assert found.success.all()
    assert_allclose(found.x, centres, atol=1e-7)


def test_size_and_like_exclude_each_other():
    with pytest.raises(ValueError, match="either size or like"):
        sj.solve(sj.NonlinearConeProgram(jnp.sum, jnp.add, sj.Cones(zero=1), 1, like=np.ones(1)))
