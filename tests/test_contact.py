"""Joints, limits and every kind of friction, against planted solutions and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose

import socjax as sj

norm = np.linalg.norm
ROWS = {"bilateral": 1, "limits": 2}
EVERYTHING = {"torsional": 0.1, "rolling": 0.2, **ROWS}


def planted(rng, n, contacts, law, dimension=3, bilateral=0, limits=0, **friction):
    """M, J, f, w and the v and r of a solution, with open, sticking and sliding contacts."""
    groups = [
        (dimension - 1, 0.5),
        (1, friction.get("torsional")),
        (dimension - 1, friction.get("rolling")),
    ]
    closed = rng.random(limits) < 0.5
    r, u = [rng.normal(size=bilateral), 1.0 * closed], [np.zeros(bilateral), 1.0 * ~closed]
    for _ in range(contacts):
        load = rng.uniform(0.5, 2) * (rng.random() < 0.7)
        impulse, speed = [[load]], [[0.0 if load else 1.0]]
        for size, mu in (group for group in groups if group[1] is not None):
            axis, slides = rng.normal(size=size), rng.random() < 0.5
            impulse.append(-mu * load * axis / norm(axis) * (1 if slides else 0.5))
            speed.append(axis * slides)
            speed[0][0] += mu * norm(speed[-1]) * (law == "convex")
        r, u = r + impulse, u + speed
    r, u, v = np.concatenate(r), np.concatenate(u), rng.normal(size=n)
    M = reference.monotone(rng, sj.Cones(free=n))[0] + np.eye(n)
    # Friction that couples this weakly to the normals leaves one solution.
    J = np.eye(len(r), n) + 0.3 * rng.normal(size=(len(r), n)) / n**0.5
    return M, J, M @ v - J.T @ r, u - J @ v, v, r


def law_error(r, u, mu):
    z = (r - u).reshape(-1, 3)
    normal = np.maximum(z[:, :1], 0)
    slip = np.maximum(norm(z[:, 1:], axis=1, keepdims=True), 1e-300)
    return abs(r - np.c_[normal, np.minimum(mu * normal / slip, 1) * z[:, 1:]].ravel()).max()


def sparse(matrices):
    rows, columns = np.nonzero(abs(matrices).sum(0))
    return sj.SparseMatrix(matrices[:, rows, columns], rows, columns, matrices.shape[1:])


@pytest.mark.parametrize(
    "law, options, dtype, route",
    [
        ("coulomb", EVERYTHING, "float64", "auto"),
        ("convex", EVERYTHING, "float32", "auto"),
        ("coulomb", {"dimension": 2, "rolling": 0.1, **ROWS}, "float32", "sparse"),
        ("convex", {"dimension": 2, **ROWS}, "float64", "sparse"),
    ],
)
def test_planted_solutions_with_a_bad_member(law, options, dtype, route):
    rng = np.random.default_rng(0)
    *data, v, r = reference.stacked(lambda: planted(rng, 16, 2, law, **options), 40)
    M, J, f, w = (a.astype(dtype) for a in data)
    M[0, 1, 1], M[1, :2, :2], f[2, 0], w[3, 0] = -1, [[1, 1.2], [1.2, 1]], np.nan, np.inf
    if route == "sparse":
        M, J = sparse(M), sparse(J)
    found = sj.solve_batch(
        sj.MultibodyContact(M, J, f, w, 0.5, law, **options), linear_solver=route
    )
    assert (found.status[:4] == sj.Status.INVALID_DATA).all() and found.success[4:].all()
    atol = 1e-7 if dtype == "float64" else 1e-3
    assert_allclose(found.v[4:], v[4:], atol=atol)
    assert_allclose(found.x[4:], r[4:], atol=atol)


@pytest.mark.parametrize("law, route", [("coulomb", "auto"), ("convex", "sparse")])
def test_two_derivatives_in_every_array_with_and_without_smoothing(law, route):
    rng = np.random.default_rng(3)
    M, J, f, w = planted(rng, 21, 3, law, **EVERYTHING)[:4]
    w[-6] = np.inf
    data = M, J, f, w, np.full(3, 0.5), 0.1, 0.2, np.full(21, 0.01)
    along = [np.asarray(0.01 * rng.normal(size=np.shape(a))) for a in data]

    def value(t, smoothing):
        M, J, f, w, mu, *rest = (a + t * d for a, d in zip(data, along, strict=True))
        if route == "sparse":
            M, J = (
                jax.tree.map(
                    lambda a: a[0],
                    sj.SparseMatrix(A.ravel()[None], *np.indices(A.shape).reshape(2, -1), A.shape),
                )
                for A in (M, J)
            )
        options = dict(zip(("torsional", "rolling", "compliance"), rest, strict=True), **ROWS)
        found = sj.solve(
            sj.MultibodyContact(M, J, f, w, mu, law, **options),
            smoothing=smoothing,
            linear_solver=route,
        )
        return jnp.sin(found.v).sum() + found.x @ found.x, found.success

    @jax.jit
    def run(t, smoothing):
        first = jax.value_and_grad(lambda t: value(t, smoothing), has_aux=True)
        ((total, solved), slope), (_, curvature) = jax.jvp(first, (t,), (1.0,))
        return jnp.array([total, slope, curvature, solved.astype(float)])

    for smoothing in 0.0, 0.1:
        _, *slopes, solved = run(0.0, smoothing)
        assert solved
        assert_allclose(
            slopes,
            reference.difference(lambda t, s=smoothing: run(t, s)[:2], 0.0, 1, 1e-3),
            rtol=1e-3,
        )


def test_gradients_of_the_default_method_meet_closed_forms():
    def impulse(coefficients):
        mu, torsional, rolling = coefficients
        q = np.array([-2.0, 3, 4, -1, 0.06, 0.08, np.inf, np.nan, 0, 0, 0, 0])
        problem = sj.FrictionalContact(np.eye(12), q, mu, torsional=torsional, rolling=rolling)
        return (sj.solve(problem).x,) * 2

    slopes, r = jax.jit(jax.jacrev(impulse, has_aux=True))(np.array([0.5, 0.1, 0.2]))
    assert_allclose(r, [2, -0.6, -0.8, 0.2, -0.06, -0.08, *[0] * 6], atol=1e-9)
    assert_allclose(slopes[:4].T, [[0, -1.2, -1.6, 0], [0, 0, 0, 2], [0] * 4], atol=1e-7)
    assert_allclose(slopes[4:], 0, atol=1e-7)


@pytest.mark.parametrize(
    "law, route, dtype, least, atol",
    [("coulomb", "auto", "float32", 1e-4, 1e-3), ("convex", "sparse", "float64", 1e-8, 1e-7)],
)
def test_a_stuck_contact_is_a_joint_however_little_its_friction(law, route, dtype, least, atol):
    rng = np.random.default_rng(0)
    M, J = planted(rng, 16, 2, law, **EVERYTHING)[:2]
    push, change = rng.normal(size=16), 0.1 * rng.normal(size=J.shape)
    # Each group of each contact is the small one in some problem, and in the last all are.
    coefficients = np.where(np.r_[np.eye(6), np.ones((1, 6))], least, 0.5).reshape(7, 3, 2)
    bounds = np.repeat(coefficients, [2, 1, 2], 1).swapaxes(1, 2)
    shares = rng.uniform(-0.4, 0.4, bounds.shape)
    contacts = np.concatenate([np.ones((7, 2, 1)), shares * bounds], 2).reshape(7, 12)
    forces = -np.c_[np.ones((7, 3)), contacts] @ J

    def as_joints(t, f):
        rows = J + t * change
        system = np.block([[M, -rows.T], [rows, np.zeros((15, 15))]])
        return np.linalg.solve(system, np.r_[f + t * push, np.zeros(15)]).sum()

    def value(t, f, coefficients):
        mass, rows, moved, pushed = (a.astype(dtype) for a in (M, J, change, push))
        mu, torsional, rolling = (1 + t) * coefficients
        rows = rows + t * moved
        if route == "sparse":
            rows = sj.SparseMatrix(rows.ravel(), *np.indices(J.shape).reshape(2, -1), J.shape)
        data = mass, rows, f + t * pushed, np.zeros(15, dtype), mu, law
        problem = sj.MultibodyContact(*data, torsional=torsional, rolling=rolling, **ROWS)
        found = sj.solve(problem, linear_solver=route)
        return found.v.sum() + found.x.sum()

    def derivatives(*data):
        zero, one = np.arange(2, dtype=dtype)
        return jax.jvp(lambda t: jax.grad(value)(t, *data), (zero,), (one,))

    found = jax.jit(jax.vmap(derivatives))(forces.astype(dtype), coefficients.astype(dtype))
    below, at, above = np.array([[as_joints(t, f) for f in forces] for t in (-1e-4, 0, 1e-4)])
    assert_allclose(found[0], (above - below) / 2e-4, atol=atol)
    assert_allclose(found[1], (above - 2 * at + below) / 1e-8, atol=max(10 * atol, 1e-5))


def corners(height=-0.5):
    arms = np.array([[height, x, y] for x in (-0.4, 0.4) for y in (-0.4, 0.4)])
    return np.vstack([np.c_[np.eye(3), np.cross(np.eye(3), arm).T] for arm in arms])


@pytest.mark.parametrize("dtype, limit", [("float32", 1e-4), ("float64", 1e-8)])
def test_redundant_compliant_and_padded_contacts(dtype, limit):
    rng, size = np.random.default_rng(0), 300
    J = np.r_[corners(), np.zeros((3, 6)), rng.normal(size=(3, 6))]
    M, w = np.diag([1, 1, 1, *[1 / 6] * 3]), np.r_[np.zeros(15), np.inf, 0, 0]
    f = rng.normal(size=(size, 6)) * 10 ** rng.uniform(-2, 0.5, (size, 1)) @ M - np.eye(6)[0]
    mu, soft = rng.uniform(0, 1, (size, 1)), rng.random((size, 18)) * (np.arange(size) % 2)[:, None]
    M, J, f, w, mu, soft = (a.astype(dtype) for a in (M, J, f, w, mu, soft))
    found = sj.solve_batch(sj.MultibodyContact(M, J, f, w, mu, compliance=soft))
    assert found.success.all() and found.steps.max() < 40
    r, v = np.asarray(found.x, float), np.asarray(found.v, float)
    assert_allclose(r[:, 12:], 0, atol=limit)
    assert not r[::2, 12:].any() and not r[:, 15:].any() and (found.y[:, 15] == np.inf).all()
    assert_allclose(v @ M, f + r @ J, atol=limit)
    u = v @ J.T + soft * r
    assert max(map(law_error, r[:, :12], u[:, :12], mu)) < 3 * limit


def test_stacked_boxes_take_as_few_steps_without_their_mass_matrix():
    rng, size = np.random.default_rng(0), 200
    J = np.kron(np.eye(2), corners()) - np.kron(np.eye(2, k=-1), corners(0.5))
    inertia = np.tile([1, 1, 1, *[1 / 6] * 3], 2)
    free = rng.normal(size=(size, 12)) * 10 ** rng.uniform(-2, 0.5, (size, 1))
    free[:, ::6] -= 1
    mu = rng.uniform(0.1, 1, (size, 1))
    bodies, plain = (
        sj.solve_batch(kind(*(a.astype("float32") for a in data), mu.astype("float32")))
        for kind, *data in (
            (sj.MultibodyContact, np.diag(inertia), J, inertia * free, np.zeros(24)),
            (sj.FrictionalContact, J / inertia @ J.T, free @ J.T),
        )
    )
    assert bodies.success.all() and plain.success.all()
    assert plain.steps.mean() < 1.1 * bodies.steps.mean() and plain.steps.max() < 20


def test_a_rollout_takes_few_steps_from_warm_starts():
    J, M = corners(-0.1), np.diag([1, 1, 1, *[1 / 6] * 3])

    def step(state, _):
        v, r = state
        problem = sj.MultibodyContact(M, J, M @ v - 0.05 * np.eye(6)[0], np.zeros(12), 0.3)
        found = sj.solve(problem, init=r, history=True, max_steps=50)
        return (found.v, found.x), found

    found = jax.lax.scan(step, (jnp.array([0, 2.0, 0, 1, 0, 0]), jnp.zeros(12)), length=200)[1]
    assert found.success.all() and found.steps.mean() < 3
    assert_allclose(found.history[np.arange(200), found.steps], found.residual, atol=1e-15)
    assert_allclose(found.v[-1], 0, atol=1e-8)


@pytest.mark.parametrize("law", ["coulomb", "convex"])
def test_soft_slots_of_zeros_take_the_steps_of_those_switched_off(law):
    rng = np.random.default_rng(0)
    J = np.r_[rng.normal(size=(6, 5)), np.zeros((9, 5))]
    off = np.r_[np.zeros(6), np.tile([np.inf, 0, 0], 3)]
    forces = rng.normal(size=5) - 3 * J[[0, 3]].sum(0) + 0.1 * rng.normal(size=(40, 5)).cumsum(0)

    @jax.jit
    def steps(w):
        def step(r, f):
            found = sj.solve(
                sj.MultibodyContact(np.eye(5), J, f, w, 0.5, law, compliance=0.1), init=r
            )
            return found.x, jnp.where(found.success, found.steps, 1000)

        return jax.lax.scan(step, np.zeros(15), forces)[1]

    assert steps(np.zeros(15)).mean() <= 1.1 * steps(off).mean() <= 4.4


def test_a_slip_that_nothing_can_stop_lifts_a_convex_contact():
    problem = sj.FrictionalContact(np.diag([1.0, 0, 0]), np.array([0.0, 1, 0]), 0.5, "convex")
    assert_allclose(sj.solve(problem).x, [0.5, -0.25, 0], atol=1e-8)


def test_a_redundant_contact_on_the_edge_of_slipping_has_a_derivative():
    """Its friction is within rounding of the bound, on either side. The other contact sticks."""

    def speed(f, excess):
        problem = sj.MultibodyContact(
            np.eye(2), np.r_[np.eye(2), np.eye(2)], f, np.zeros(4), 0.5, dimension=2
        )
        found = sj.solve(problem, init=jnp.array([1, -0.5 - excess, 1, -0.1 + excess]))
        return found.v.sum()

    excesses = np.array([-1e-13, -1e-14, -1e-15, 0, 1e-15, 1e-14, 1e-13])
    assert_allclose(
        jax.vmap(jax.grad(speed), (None, 0))(np.array([-2, 0.6]), excesses), 0, atol=1e-7
    )


def test_a_long_sparse_chain_needs_no_callback_and_agrees_with_the_host():
    # Masses on the floor, tied in a row. Each has a normal and a tangential velocity.
    count = 150
    ties = sp.kron(sp.eye(count - 1, count) - sp.eye(count - 1, count, k=1), [[0, 1]])
    J, masses = sp.vstack([ties, sp.eye(2 * count)]).tocsr(), np.linspace(1, 3, count)
    J.eliminate_zeros()
    M, pushes = sp.diags(masses.repeat(2)), np.linspace(0.8, 2, 16)
    f = masses.repeat(2) * np.stack([np.tile([-1, push], count) for push in pushes])

    def velocities(f, M=M, J=J):
        problem = sj.MultibodyContact(
            M, J, f, np.zeros(J.shape[0]), 0.5, dimension=2, bilateral=count - 1
        )
        return sj.solve_batch(problem).v

    expected = np.stack([np.tile([0, push - 0.5], count) for push in pushes])
    lowered = jax.jit(velocities).lower(f)
    assert "callback" not in lowered.as_text()
    assert_allclose(lowered.compile()(f), expected, atol=1e-7)
    traced = sj.MultibodyContact(M, J, f, f, 0.5)
    lowered = jax.jit(velocities).lower(f, traced.M, traced.J)
    assert "callback" in lowered.as_text()
    assert_allclose(lowered.compile()(f, traced.M, traced.J), expected, atol=1e-7)


def test_other_solvers_take_every_row():
    M, J, f, w, _, r = planted(np.random.default_rng(1), 15, 2, "convex", **EVERYTHING)
    W, q = J @ np.linalg.solve(M, J.T), J @ np.linalg.solve(M, f) + w
    problem = sj.FrictionalContact(W, q, 0.5, "convex", **EVERYTHING)
    assert_allclose(sj.solve(problem, sj.SemismoothNewton(), init=1.01 * r).x, r, atol=1e-7)
    with pytest.raises(TypeError, match="symmetric"):
        sj.solve(problem, sj.BlockSOR())


def test_negative_coefficients_are_invalid_and_jammed_joints_are_not_solved():
    values = np.full((5, 4, 1), 0.1)
    values[np.arange(4), np.arange(4)] = -0.1
    mu, torsional, rolling, compliance = values.transpose(1, 0, 2)
    W, q = np.eye(8), np.r_[1, 2, -np.ones(6)]
    W[:2, :2], compliance = 1, compliance * (np.arange(8) > 1)
    options = {"torsional": torsional, "rolling": rolling, "compliance": compliance}
    status = sj.solve_batch(sj.FrictionalContact(W, q, mu, bilateral=2, **options)).status
    assert status.tolist() == [sj.Status.INVALID_DATA] * 4 + [sj.Status.STALLED]


@pytest.mark.parametrize(
    "change, message",
    [
        ({"J": np.eye(3)}, r"J must have shape \(6, 4\)"),
        ({"M": np.eye(3)}, r"M must have shape \(4, 4\)"),
        ({"limits": 1}, "w must have 0 bilateral rows, 1 limits and 3 entries for each contact"),
        ({"rolling": 0.1}, "w must have 5 entries"),
        ({"bilateral": -3}, "bilateral must not be negative"),
        ({"dimension": 4}, "dimension must be 2 or 3"),
        ({"dimension": 2, "torsional": 0.1}, "torsional friction needs dimension=3"),
        ({"compliance": np.ones(2)}, "compliance must have shape"),
        ({"mu": np.ones(7)}, r"mu must have shape .*\(batch, 1\)"),
    ],
)
def test_errors_name_the_argument(change, message):
    problem = sj.MultibodyContact(np.eye(4), np.ones((6, 4)), np.ones((7, 4)), np.ones(6), 0.5)
    with pytest.raises(ValueError, match=message):
        sj.solve_batch(dataclasses.replace(problem, **change))


def test_keywords_left_at_their_defaults_add_no_leaves():
    assert len(jax.tree.leaves(sj.FrictionalContact(np.eye(3), np.ones(3), 0.5))) == 3
