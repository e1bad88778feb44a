"""Users' solvers, chains, records, and users' smoothing and merit functions."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import routes
import scipy.sparse as sp
from numpy.testing import assert_allclose
from reference import K3

import socjax as sj
from socjax._linalg.sparse import HostSparse

POINT, NEAREST = np.array([1.0, 3, 4]), [3, 1.8, 2.4]


def projection(point=POINT):
    return sj.AffineSOCCP(np.eye(3, dtype=point.dtype), -point, K3)


class Count(NamedTuple):
    steps: jax.Array
    stalled: jax.Array


@dataclass(frozen=True)
class Projected(sj.AbstractSolver):
    rate: float = 0.5
    patience: int = 500

    def init(self, form, x):
        return Count(jnp.int32(0), jnp.bool_(False))

    def step(self, form, x, state):
        steps = state.steps + 1
        return form.project(x - self.rate * form(x)), Count(steps, steps >= self.patience)


@dataclass(frozen=True)
class Newton(sj.AbstractSolver):
    def init(self, form, x):
        return None

    def step(self, form, x, state):
        width = 0.1 * jnp.minimum(jnp.linalg.norm(form.natural(x)), 1)
        return x - form.solve_newton(x, form.natural(x), width, 1e-12), None


@dataclass(frozen=True)
class Halved(sj.SmoothingNewton):
    def step(self, form, x, state):
        full, state = super().step(form, x, state)
        return (x + full) / 2, state


def test_an_own_solver_gets_statuses_batches_derivatives_and_its_own_record():
    def total(points):
        record = lambda x, state: (x, state.steps)  # noqa: E731
        found = sj.solve_batch(
            projection(points), Projected(np.float64(0.5), 30), max_steps=40, record=record
        )
        return found.x.sum(), found

    points = np.float32([POINT, POINT * np.nan, -POINT[::-1] * 2])
    slopes, found = jax.jit(jax.grad(total, has_aux=True))(points)
    assert found.status.tolist() == [sj.Status.SOLVED, sj.Status.INVALID_DATA, sj.Status.SOLVED]
    assert_allclose(slopes, [[1.2, 0.816, 0.888], [0] * 3, [0] * 3], atol=1e-4)
    (iterates, counts), steps = found.trace, int(found.steps[0])
    assert iterates.shape == (3, 41, 3) and np.isnan(iterates[0, steps + 1 :]).all()
    assert_allclose(iterates[0, :3], np.outer([0, 0.5, 0.75], NEAREST), atol=1e-5)
    assert counts[0].tolist() == [*range(steps + 1), *[0] * (40 - steps)]


def test_parameters_are_traced_and_a_state_can_stall():
    run = jax.vmap(lambda solver: sj.solve(projection(), solver))
    found = run(Projected(np.array([1e-3, 0.5, 1.0]), patience=50))
    assert found.status.tolist() == [sj.Status.STALLED, sj.Status.SOLVED, sj.Status.SOLVED]
    assert found.steps[0] == 50 and found.steps[2] == 1


@pytest.mark.parametrize(
    "make",
    [
        lambda t: sj.RegularizedNewton(rho=t, eta=t / 9),
        lambda t: sj.FBDescent(gamma=t / 2, scale=t),
    ],
)
def test_built_in_parameters_are_traced(make):
    found = jax.vmap(lambda t: sj.solve(projection(), make(t)))(np.array([0.4, 0.8]))
    assert found.success.all() and found.steps[1] == sj.solve(projection(), make(0.8)).steps


def test_newton_systems_follow_the_problems_structure():
    n = 300
    M = sp.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(n, n))
    cones = sj.Cones(soc=(3,) * 100)
    q, x = reference.planted(np.random.default_rng(0), M, cones)
    banded = sj.AffineSOCCP(M, q, cones)
    assert routes.linear_solver(banded) is HostSparse
    assert_allclose(sj.solve(banded, Newton()).x, x, atol=1e-7)
    box = sj.MCP(lambda x, _: x**3 + x - POINT, 0.0, np.array([2.0, 2, 1]))
    form = sj.standard_form(box)
    z, rhs = form.start + 0.1 * np.arange(9), np.ones(9)
    jacobian = jax.jacfwd(form.natural)(z, 0.2)
    assert_allclose(jacobian @ jax.jit(sj.StandardForm.solve_newton)(form, z, rhs, 0.2), rhs)
    assert_allclose(form.outputs(z)["x"], z[:3])


def test_the_standard_form_judges_as_solve_does():
    problem = sj.AffineSOCCP(1e3 * np.eye(3), -1e3 * POINT, K3)
    form, found = sj.standard_form(problem), sj.solve(problem, Projected(1e-4), max_steps=5)
    assert_allclose(form.residual(found.x), found.residual)
    assert_allclose(form(found.x), found.y)


def test_smoothing_goes_on_from_an_own_solver_that_runs_out_of_steps():
    found = sj.solve(projection(), Projected(0.1), smoothing=0.1, max_steps=40)
    assert_allclose(found.x, K3.project(POINT, 0.1))


def test_a_solver_can_be_debugged_without_jit():
    @dataclass(frozen=True, slots=True)
    class Slotted(sj.AbstractSolver):
        def init(self, form, x):
            return 0

        def step(self, form, x, state):
            return form.project(x - form(x)), 0.5

    with jax.disable_jit():
        found = sj.solve(projection(), Slotted(), max_steps=2, record=lambda x, state: state)
    assert found.success and found.trace[:2].tolist() == [0, 0.5]


def test_a_built_in_solver_can_be_subclassed():
    found = sj.solve(projection(), Halved(), record=lambda x, state: state.length, max_steps=100)
    assert found.success and found.steps > 20 and found.trace[1] == 1


def test_a_chain_hands_over_and_says_which_stage_took_each_step():
    inner = sj.Chain((Projected(1e-2), 1), Projected(2e-2))
    chain = sj.Chain((Projected(1e-3), 4), (inner, 2), sj.Auto())
    program = sj.ConeProgram(np.eye(3), -POINT, -np.eye(3), np.zeros(3), K3)
    found = sj.solve(program, chain, record=lambda *pair: pair, max_steps=30, history=True)
    iterates, state = found.trace
    assert found.success
    assert state.stage[: found.steps + 1].tolist() == [0] * 5 + [1] * 2 + [2] * (
        int(found.steps) - 6
    )
    assert_allclose(iterates[found.steps, :3], NEAREST, atol=1e-8)
    assert_allclose(state.residual, found.history)


@pytest.mark.parametrize(
    "problem",
    [
        sj.AffineSOCCP([[1.0, 50, 0], [-50, 1, 0], [0, 0, 1e-3]], -POINT, K3),
        sj.FrictionalContact(
            np.eye(6) / 100 + np.tri(6) @ np.tri(6).T, np.r_[-POINT, -9, -7, 8], 3.0
        ),
    ],
    ids=["affine", "contact"],
)
def test_the_default_records_iterates_in_the_problems_units(problem):
    found = sj.solve(problem, record=lambda *pair: pair, max_steps=60)
    (iterates, state), last = found.trace, int(found.steps)
    assert found.success and not iterates[0].any()
    assert_allclose(iterates[last], found.x)
    assert 0 < state.length[last] <= 1 and state.smoothing[last] >= 0 and state.stage[last] > 0


def quadratic_cap(alpha):
    return jnp.where(abs(alpha) < 2, (alpha + 2) ** 2 / 8, jnp.maximum(alpha, 0))


@pytest.mark.parametrize(
    "solver",
    [
        sj.SmoothingNewton(kind=quadratic_cap),
        sj.RegularizedNewton(kind=lambda alpha: jnp.log(1 + jnp.exp(alpha))),
        sj.MeritMinimizer(merit=sj.merit.natural_merit),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_users_smoothing_and_merit_functions(solver):
    M, q, x = reference.monotone(np.random.default_rng(0), reference.MIXED)
    assert_allclose(sj.solve(sj.AffineSOCCP(M, q, reference.MIXED), solver).x, x, atol=1e-6)


def test_a_users_merit_function_is_the_one_minimised():
    solver = sj.FBDescent(merit=lambda x, y, cones: ((y + POINT - 7) ** 2).sum() + 0 * x.sum())
    found = sj.solve(projection(), solver, max_steps=200, record=lambda x, _: x)
    assert found.status == sj.Status.STALLED
    assert_allclose(found.trace[found.steps], 7, atol=1e-5)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sj.solve(sj.MCP(lambda x, _: x, 0.0, 1.0)), "both single numbers"),
        (lambda: sj.solve(sj.SOCCP(lambda x: x, K3)), r"fn is called as fn\(x, args\)"),
        (lambda: sj.solve(sj.SOCCP(lambda x, n: x - jnp.ones(n), K3, 3)), "cannot be a size"),
        (lambda: sj.solve(sj.SOCCP(lambda x, n: x[:n], K3, 3)), "cannot be a size"),
        (lambda: sj.Chain((Newton(), 1.5)), "a stage must be"),
        (lambda: sj.solve(projection(), record=3), "record must be callable"),
        (lambda: sj.BlockSOR(omega=np.ones(2)), "omega must be a number"),
    ],
)
def test_plain_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@dataclass(frozen=True)
class Backtracking(sj.AbstractSolver):
    """Its search, inside a `scan`, would never end on NaN."""

    def init(self, form, x):
        return ()

    def step(self, form, x, state):
        def advance(_, x):
            def trial(rate):
                return form.project(x - rate * form(x))

            def worse(rate):
                return ~(abs(form.natural(trial(rate))).sum() <= abs(form.natural(x)).sum())

            return trial(jax.lax.while_loop(worse, lambda rate: rate / 2, 1.0))

        return jax.lax.fori_loop(0, 2, advance, x), state


def test_an_inner_loop_never_runs_on_a_failed_neighbour():
    q = np.random.default_rng(0).normal(size=(12, 3))
    q[3] = np.nan
    found = sj.solve_batch(sj.AffineSOCCP(np.eye(3), q, K3), Backtracking())
    assert found.status.tolist() == [0] * 3 + [sj.Status.INVALID_DATA] + [0] * 8


def test_with_smoothing_a_chain_hands_its_point_to_the_default():
    chain = sj.Chain((Backtracking(), 1), sj.Auto())
    problem = sj.AffineSOCCP(np.eye(3), -POINT, K3)
    found = sj.solve(problem, chain, smoothing=1e-3, history=True, max_steps=20)
    assert found.success and np.nanmax(found.history[1:]) < 1e-4
