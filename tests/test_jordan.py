import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from reference import K3, MIXED

import socjax as sj
from socjax import jordan, merit

# Runs of equal cones and many different cones take different code.
LAYOUTS = [sj.Cones(nonneg=2, soc=(3, 3, 7)), sj.Cones(nonneg=1, soc=(3, 1, 2, 6, 3))]
AXIS, BOUNDARY, APEX = np.array([[2.0, 0, 0], [5, 3, 4], [0, 0, 0]])


@pytest.mark.parametrize("cones", LAYOUTS)
def test_algebra_matches_arrow_matrices(cones):
    x, y = np.random.default_rng(0).normal(size=(2, cones.size))
    blocks = reference.cone_slices(cones)
    product = np.concatenate([reference.arrow(x[b]) @ y[b] for b in blocks])
    assert_allclose(jordan.product(x, y, cones), product, atol=1e-14)
    assert_allclose(jordan.product(x, jordan.identity(cones), cones), x)
    assert_allclose(jordan.apply(jnp.exp, x, cones), reference.lift(np.exp, x, cones))
    assert_allclose(jordan.inverse(x, cones), reference.lift(np.reciprocal, x, cones))
    square = jordan.product(x, x, cones)
    assert_allclose(jordan.sqrt(square, cones), reference.lift(np.abs, x, cones), atol=1e-11)
    assert_allclose(cones.project(x), reference.project(x, cones), atol=1e-14)

    sizes = [block.stop - block.start for block in blocks]
    for point in x, jordan.identity(cones):
        values, vectors = (
            jordan.spectral_values(point, cones),
            jordan.spectral_vectors(point, cones),
        )
        parts = [np.repeat(v, sizes) * u for v, u in zip(values, vectors, strict=True)]
        assert_allclose(sum(parts), point, atol=1e-14)


def test_free_entries_stay_and_zero_entries_vanish():
    cones = sj.Cones(free=1, zero=1, nonneg=1)
    assert cones.project([-1, 2, -3]).tolist() == [-1, 0, 0]
    for function in merit.natural, merit.penalized_natural, merit.fischer_burmeister:
        assert_allclose(function(jnp.array([-1, 0, 2.0]), jnp.array([0, -4, 0.0]), cones), 0)


def test_square_root_is_nan_outside_and_has_finite_slopes_on_the_boundary():
    assert np.isnan(jordan.sqrt(np.array([1.0, 2, 0]))).all()
    assert np.isnan(jordan.sqrt(np.array([-1.0, 0, 0]))).all()
    chex.assert_tree_all_finite(jax.vmap(jax.jacrev(jordan.sqrt))(np.array([AXIS, BOUNDARY, APEX])))


@pytest.mark.parametrize("size", [1e-25, 1e20])
def test_float32_extremes_keep_their_digits(size):
    z = np.array([1, 3, 4], "float32") * np.float32(size)
    projected = K3.project(z)
    assert projected.dtype == "float32"
    assert_allclose(projected / size, [3, 1.8, 2.4], rtol=1e-6)
    assert_allclose(np.ravel(jordan.spectral_values(z)) / size, [-4, 6], rtol=1e-6)
    assert_allclose(
        merit.fischer_burmeister(z, z) / size, merit.fischer_burmeister(*[z / size] * 2), 1e-5
    )


SMOOTH = {
    "exp": lambda z: jordan.apply(jnp.exp, z),
    "sqrt smoothing": lambda z: merit.smoothed_projection(z, smoothing=0.7),
    "logexp smoothing": lambda z: merit.smoothed_projection(z, smoothing=0.7, kind="logexp"),
    "smoothed FB": lambda z: merit.fischer_burmeister(z, 0.5 * z, smoothing=0.7),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_two_derivatives_on_and_near_the_axis(name):
    fn = jax.jit(SMOOTH[name])
    first, second = jax.jit(jax.jacrev(fn)), jax.jit(jax.jacfwd(jax.jacrev(fn)))
    near = [AXIS + np.array([0, radius, 0]) for radius in (1e-17, 1e-9, 1e-5, 1e-3)]
    for point in AXIS, BOUNDARY / 5, APEX, *near:
        assert_allclose(first(point), reference.jacobian(fn, point), atol=1e-8)
        assert_allclose(second(point), reference.jacobian(first, point, 1e-4), atol=1e-6)


@pytest.mark.parametrize(
    "kind, scalar",
    [("sqrt", lambda t: (t + np.hypot(t, 2)) / 2), ("logexp", lambda t: np.logaddexp(t, 0))],
)
def test_smoothing_functions_follow_their_formulas(kind, scalar):
    cones = LAYOUTS[1]
    z = np.random.default_rng(1).normal(size=cones.size)
    smooth = merit.smoothed_projection(z, cones, smoothing=0.3, kind=kind)
    assert_allclose(smooth, 0.3 * reference.lift(scalar, z / 0.3, cones))
    exact = merit.smoothed_projection(z, cones, smoothing=0.0, kind=kind)
    assert_allclose(exact, reference.project(z, cones), atol=1e-14)


MERITS = [
    merit.natural_merit,
    merit.penalized_natural_merit,
    merit.fischer_burmeister_merit,
    merit.yamashita_fukushima_merit,
]


@pytest.mark.parametrize("psi", MERITS)
def test_merits_vanish_exactly_at_complementary_pairs(psi):
    z = np.random.default_rng(2).normal(size=(50, MIXED.size))
    x = np.array([reference.project(one, MIXED) for one in z])
    value = jax.vmap(lambda x, y: psi(x, y, MIXED))
    assert value(x, x - z).max() < 1e-26
    assert value(x, x - z + 0.01).min() > 1e-5


@pytest.mark.parametrize("psi", MERITS)
def test_merit_gradients_are_finite_at_every_kink(psi):
    points = np.array([AXIS, -AXIS, BOUNDARY, -BOUNDARY, APEX])
    x, y = np.repeat(points, 5, 0), np.tile(points, (5, 1))
    chex.assert_tree_all_finite(jax.jit(jax.vmap(jax.grad(psi, (0, 1))))(x, y))


def test_complementarity_functions_follow_their_definitions():
    cones = LAYOUTS[0]
    x, y = np.random.default_rng(3).normal(size=(2, cones.size))
    squares = jordan.product(x, x, cones) + jordan.product(y, y, cones)
    fischer = reference.lift(np.sqrt, squares, cones) - x - y
    assert_allclose(merit.fischer_burmeister(x, y, cones), fischer)
    natural = x - reference.project(x - y, cones)
    penalty = jordan.product(reference.project(x, cones), reference.project(y, cones), cones)
    assert_allclose(merit.penalized_natural(x, y, cones), natural + penalty, atol=1e-14)
    expected = (x @ x) ** 4 / 4 + merit.fischer_burmeister_merit(x, x, cones)
    assert_allclose(merit.yamashita_fukushima_merit(x, x, cones, power=4), expected)


def test_fischer_burmeister_gradient_on_the_boundary_follows_pan_and_chen():
    x, y = BOUNDARY, -2 * BOUNDARY
    phi = merit.fischer_burmeister(x, y)
    gradient = jax.grad(merit.fischer_burmeister_merit, (0, 1))(x, y)
    assert_allclose(gradient, [(v[0] / np.hypot(x[0], y[0]) - 1) * phi for v in (x, y)])


def test_program_size_does_not_grow_with_the_number_of_cones():
    def lines(soc):
        cones = sj.Cones(soc=soc)
        return len(jax.jit(cones.project).lower(np.ones(cones.size)).as_text().splitlines())

    assert lines((3,) * 1000) <= lines((3,) * 10)
    assert lines(tuple(range(1, 60))) <= lines(tuple(range(1, 10)))
