"""Each class's default, as users compile it: its answers, its size and its deferred rescue."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from jax.extend import core
from numpy.testing import assert_allclose
from reference import K3

import socjax as sj

EYE = np.eye(3)
SPARSE = sp.csr_array(EYE)
EXPONENTIAL, ORTHANT = sj.Cones(exp=1), sj.Cones(nonneg=3)


def in_cone(p):
    return reference.project(p, K3)


def in_exponential(p):
    return np.array(EXPONENTIAL.project(p))


def positive(p):
    return np.maximum(p, 0)


def in_box(p):
    return np.clip(p, -1, 1)


def sliding(p):
    """Coulomb's law for a unit mass, with μ = ½."""
    normal = max(p[0], 0)
    return np.r_[normal, p[1:] * min(1, normal / 2 / reference.norm(p[1:]))]


def nearest(P, A, cones):
    return lambda p: sj.ConeProgram(P, -p, A, np.zeros(3), cones)


# The problem for a point, its solution, and the most operations of the first method, of that with
# the rescue, and of both with a gradient.
CLASSES = {
    "affine": (lambda p: sj.AffineSOCCP(EYE, -p, K3), in_cone, 1200, 2600, 3450),
    "function": (lambda p: sj.SOCCP(lambda x, p: x - p, K3, p), in_cone, 1050, 2650, 3700),
    "box": (lambda p: sj.MCP(lambda x, p: x - p, -np.ones(3), 1.0, p), in_box, 1100, 2500, 3700),
    "dense program": (nearest(EYE, -EYE, K3), in_cone, 1650, 2300, 3700),
    "lcp": (lambda p: sj.AffineSOCCP(EYE, -p, ORTHANT), positive, 1500, 2250, 2700),
    "pivoted program": (nearest(EYE, -EYE, ORTHANT), positive, 950, 2500, 3350),
    "sparse program": (nearest(SPARSE, -SPARSE, K3), in_cone, 1650, 2300, 3700),
    "exponential program": (nearest(EYE, -EYE, EXPONENTIAL), in_exponential, 3700, 4350, 7200),
    "two-sided program": (
        lambda p: sj.QuadraticProgram(EYE, -p, EYE, -1.0, 1.0),
        in_box,
        1650,
        3450,
        4850,
    ),
    "soft program": (
        lambda p: sj.QuadraticProgram(EYE, -p, EYE, -1.0, 1.0, penalty=0.5),
        lambda p: p - np.clip(p - in_box(p), -0.5, 0.5),
        2000,
        4300,
        6150,
    ),
    "nonlinear program": (
        lambda p: sj.NonlinearConeProgram(
            lambda x, p: (x - p) @ (x - p), lambda x, _: x, ORTHANT, 3, p
        ),
        positive,
        1600,
        4050,
        5050,
    ),
    "contact": (lambda p: sj.FrictionalContact(EYE, -p, 0.5), sliding, 1200, 1350, 2700),
    "multibody": (
        lambda p: sj.MultibodyContact(EYE, EYE, -p, np.zeros(3), 0.5),
        sliding,
        1300,
        1450,
        2900,
    ),
}


def solver_of(name, solver=None):
    route = "sparse" if name == "sparse program" else "auto"
    return lambda points: sj.solve_batch(CLASSES[name][0](points), solver, linear_solver=route)


def with_gradient(solve):
    def total(points):
        found = solve(points)
        return found.x.sum(), found

    return jax.grad(total, has_aux=True)


@pytest.mark.parametrize("name", CLASSES)
def test_a_batch_and_its_gradient_when_optimised(name, optimised):
    points, truth = 2 * np.random.default_rng(0).normal(size=(70, 3)), CLASSES[name][1]
    slopes, found = jax.jit(with_gradient(solver_of(name)))(points)
    assert found.success.all()
    assert_allclose(found.x, list(map(truth, points)), atol=1e-7)
    assert_allclose(slopes, [reference.jacobian(truth, p).sum(0) for p in points], atol=1e-4)


def operations(fn, *arguments):
    """Of the traced program, with each loop and branch counted once and dead code not at all."""

    def count(jaxpr):
        needed, total = set(map(id, jaxpr.outvars)), 0
        for equation in reversed(jaxpr.eqns):
            if not needed.isdisjoint(map(id, equation.outvars)):
                needed.update(map(id, equation.invars))
                total += sum(map(count, inner(equation))) or 1
        return total

    def inner(equation):
        params = equation.params
        if equation.primitive.name == "custom_linear_solve":
            return [params["jaxprs"].solve.jaxpr]
        return [params["body"].program.jaxpr] if "body" in params else core.jaxprs_in_params(params)

    return count(jax.make_jaxpr(fn)(*arguments).jaxpr)


@pytest.mark.parametrize("name", CLASSES)
def test_programs_stay_within_their_budgets(name):
    first, whole = solver_of(name, sj.Auto(rescue=False)), solver_of(name)
    sizes = [operations(fn, np.ones((2, 3))) for fn in (first, whole, with_gradient(whole))]
    assert sizes == sorted(set(sizes))
    assert (np.array(sizes) <= CLASSES[name][2:]).all(), sizes


def interval(b):
    """The least x in [−b₁, b₀]."""
    return sj.ConeProgram(None, np.ones(1), np.array([[1.0], [-1]]), b, sj.Cones(nonneg=2))


FEASIBLE, EMPTY = np.array([2.0, -1]), np.array([0.0, -1])


@pytest.mark.parametrize("batched", [False, True])
def test_outside_jit_the_first_failure_compiles_the_rescue(batched, compilations):
    def status(b):
        if batched:
            return sj.solve_batch(interval(np.stack([FEASIBLE, b])), max_steps=999).status[1]
        return sj.solve(interval(b), max_steps=999).status

    assert status(FEASIBLE) == sj.Status.SOLVED
    for new_programs in 1, 0:
        before = len(compilations)
        found = status(EMPTY)
        assert len(compilations) - before == new_programs
        assert found == sj.Status.INFEASIBLE


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("rescue", [True, False])
def test_statuses_and_gradients_with_and_without_the_rescue(rescue, transform):
    def least(b):
        found = sj.solve(interval(b), sj.Auto(rescue=rescue))
        return found.x[0], found.status

    data = jnp.array([FEASIBLE, EMPTY, [np.nan, 0]])
    slopes, status = transform(jax.vmap(jax.grad(least, has_aux=True)))(data)
    failure = sj.Status.INFEASIBLE if rescue else sj.Status.STALLED
    assert status.tolist() == [sj.Status.SOLVED, failure, sj.Status.INVALID_DATA]
    assert_allclose(slopes, [[0, -1], [0, 0], [0, 0]], atol=1e-8)


def test_a_function_that_computes_one_value_twice(optimised):
    """XLA merges the two, and must not then overwrite one while a product reads the other."""

    def fn(x, args):
        M, q, R, C = args
        return R * (M @ (C * x) + q + 0.3 * (C * x) ** 3)

    rng, cones = np.random.default_rng(0), sj.Cones(free=1, nonneg=4, soc=(3,))
    M, q, _ = reference.monotone(rng, cones)
    problem = sj.SOCCP(fn, cones, (M, q, np.full(8, 4.0), np.full(8, 0.25)))
    assert sj.solve(problem, sj.SmoothingNewton()).success
