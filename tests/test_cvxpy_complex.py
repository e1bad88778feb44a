"""Layers with complex variables and parameters, and layers that start warm."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from socjax.cvxpy import Layer


def noise(*shape):
    real, imaginary = np.random.default_rng(len(shape)).normal(size=(2, *shape))
    return real + 1j * imaginary


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_batch_of_complex_least_squares(dtype):
    x, A, b = (
        cp.Variable(2, complex=True),
        cp.Parameter((4, 2), complex=True),
        cp.Parameter(4, imag=True),
    )
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x])
    matrices, target = noise(3, 4, 2).astype(dtype), (1j * noise(4).real).astype(dtype)
    (found,) = layer(matrices, target)
    assert found.dtype == dtype
    assert_allclose(found, np.linalg.pinv(matrices) @ target, atol=1e-4)


def test_the_nearest_semidefinite_hermitian_matrix_and_its_slope():
    X, C = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), hermitian=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0]), [C], [X])

    def truth(given):
        values, vectors = np.linalg.eigh((given + given.conj().T) / 2)
        return vectors * np.maximum(values, 0) @ vectors.conj().T

    given, change = noise(3, 3), noise(1, 3, 3)[0]
    found, slope = jax.jvp(lambda C: layer(C)[0], (given,), (change,))
    assert_allclose(found, truth(given), atol=1e-7)
    assert_allclose(
        slope, (truth(given + 1e-6 * change) - truth(given - 1e-6 * change)) / 2e-6, atol=1e-5
    )


def test_structure_that_cvxpy_would_drop_is_refused():
    X = cp.Variable((2, 2), complex=True, symmetric=True)
    with pytest.raises(ValueError, match="cannot be symmetric"):
        Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - noise(2, 2)))), [], [X])


def test_a_solution_is_carried_through_a_scan():
    x, target = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= 1])
    layer, targets = Layer(problem, [target], [x]), np.linspace([3.0, 0, 1], [3, 0.1, 1], 10)

    def follow(last, target):
        (x,), found = layer(target, init=last, return_solution=True)
        return found, (x, found.steps)

    _, cold = layer(targets[0], return_solution=True)
    _, (path, steps) = jax.lax.scan(follow, cold, targets)
    assert steps[0] == 0 and steps.max() <= 3 < cold.steps
    assert_allclose(path, targets / np.linalg.norm(targets, axis=1, keepdims=True), atol=1e-8)
    with pytest.raises(TypeError, match="init must be a solution"):
        layer(targets[0], init=(path[0],))
