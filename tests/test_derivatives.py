import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import K3, MIXED

import socjax as sj


def projection(point):
    return sj.solve(sj.AffineSOCCP(np.eye(3), -point, K3)).x


def test_both_modes_match_differences_in_m_and_q():
    rng = np.random.default_rng(0)
    M, q, _ = reference.monotone(rng, MIXED, skew=0.3)
    data, direction, weights = np.c_[M, q], rng.normal(size=(20, 21)), rng.normal(size=(2, 20))

    def loss(data):
        solution = sj.solve(sj.AffineSOCCP(data[:, :-1], data[:, -1], MIXED), tol=1e-13)
        return weights[0] @ solution.x + weights[1] @ solution.y

    slope = reference.difference(loss, data, direction, 1e-6)
    assert_allclose(jax.jvp(loss, (data,), (direction,))[1], slope, rtol=1e-6)
    assert_allclose((jax.grad(loss)(data) * direction).sum(), slope, rtol=1e-6)


@pytest.mark.parametrize("outer, inner", [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)])
def test_second_derivatives(outer, inner):
    point = np.array([1.0, 3, 4])
    first = reference.jacobian(lambda p: reference.project(p, K3), point)
    second = reference.jacobian(
        lambda p: reference.jacobian(lambda p: reference.project(p, K3), p, 1e-4), point, 1e-3
    )
    assert_allclose(inner(projection)(point), first, atol=1e-8)
    assert_allclose(outer(inner(projection))(point), second, atol=1e-6)


def test_axis_boundary_and_apex():
    jacobian = jax.jacrev(projection)
    assert_allclose(jacobian(np.array([1.0, 0, 0])), np.eye(3), atol=1e-9)
    assert_allclose(jacobian(np.array([-1.0, 0, 0])), 0, atol=1e-9)
    assert_allclose(jacobian(np.zeros(3)), np.eye(3) / 2, atol=1e-9)
    assert_allclose(np.linalg.eigvalsh(jacobian(np.array([5.0, 3, 4]))), [0.5, 1, 1], atol=1e-9)


def test_where_the_solution_is_not_unique():
    def total(t):
        return sj.solve(
            sj.AffineSOCCP(np.ones((2, 2)), -t * np.ones(2), sj.Cones(nonneg=2))
        ).x.sum()

    assert_allclose(jax.grad(total)(1.0), 1, atol=1e-9)


def test_third_derivative_through_a_closure():
    def root(t):
        return sj.solve(sj.SOCCP(lambda x, _: x**3 - t, sj.Cones(nonneg=1))).x[0]

    assert_allclose(jax.jit(jax.grad(jax.jacfwd(jax.grad(root))))(8.0), 10 / 27 / 256, rtol=1e-6)


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, x, args):
        return x + 0.1 * self.layers(x) - args["target"] * len(args["label"])


def test_a_network_as_fn_and_mixed_args():
    network = Network(eqx.nn.MLP(3, 3, 4, 1, jnp.tanh, key=jax.random.key(0)))

    def loss(network):
        args = {"target": np.array([1.0, 3, 4]), "label": "x"}
        return sj.solve(sj.SOCCP(network, K3, args), tol=1e-13).x.sum()

    def with_bias(bias):
        return loss(eqx.tree_at(lambda n: n.layers.layers[0].bias, network, bias))

    gradient = eqx.filter_grad(loss)(network).layers.layers[0].bias
    bias = network.layers.layers[0].bias
    assert_allclose(gradient, reference.jacobian(with_bias, bias), atol=1e-8)


def test_smoothing_has_derivatives_in_the_data_and_in_itself():
    def x(q, mu):
        problem = sj.AffineSOCCP(np.zeros((1, 1)), q[None], sj.Cones(nonneg=1))
        return sj.solve(problem, smoothing=mu).x[0]

    assert_allclose(jax.grad(x, (0, 1))(jnp.array(2.0), 0.1), [-0.0025, 0.1], rtol=1e-6)


@pytest.mark.parametrize("law, slopes", [("coulomb", [0, -1]), ("convex", [2, -1])])
def test_derivative_in_friction_at_zero_is_the_one_sided_one(law, slopes):
    def impulse(mu):
        return sj.solve(sj.FrictionalContact(np.eye(3), [-1.0, 2.0, 0.0], mu, law=law)).x[:2]

    assert_allclose(jax.jacrev(impulse)(0.0), slopes, atol=1e-6)
    assert_allclose(jax.jacrev(impulse)(0.4), reference.difference(impulse, 0.4, 1), atol=1e-6)


def test_a_failed_problem_leaves_shared_gradients_alone():
    def loss(shared, inputs):
        def fn(x, own):
            return jnp.sqrt(own[0]) * shared * x - own[1] * shared**2

        solution = sj.solve_batch(sj.SOCCP(fn, sj.Cones(nonneg=1), inputs))
        return (solution.x**2).sum() + solution.y.sum(), solution.status

    # The first has x = shared; the second has no solution, and the third is undefined.
    inputs = np.array([[1.0, 1], [0, 1], [-1, 1]])
    derivatives = jax.jit(
        jax.jacfwd(
            lambda s: (lambda g: (g[0], g))(jax.grad(loss, (0, 1), has_aux=True)(s, inputs)),
            has_aux=True,
        )
    )
    (curvature, _), ((shared, own), status) = derivatives(3.0)
    assert status.tolist() == [sj.Status.SOLVED, sj.Status.STALLED, sj.Status.INVALID_DATA]
    chex.assert_trees_all_close((shared, curvature), (6.0, 2.0), rtol=1e-7)
    assert_allclose(own, [[-9, 18], [0, 0], [0, 0]], atol=1e-7)
