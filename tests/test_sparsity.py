"""The patterns of Jacobians: finding them, colouring them and solving with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import routes
import scipy.sparse as sp
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import socjax as sj
from socjax._jax import dependence
from socjax._jax.opaque import opaque_call
from socjax._linalg.coloured import Coloured
from socjax._linalg.colouring import Colouring
from socjax._linalg.direct import Direct
from socjax._linalg.pattern import Pattern

N = 12
ORDER = np.random.default_rng(0).permutation(N)
BAND = np.eye(N) + 2 * np.eye(N, k=2)


def detected(fn, *data):
    """`data` is unknown to the detection, as `args` is."""
    x = np.ones(N)
    product = jax.make_jaxpr(lambda data, x, v: jax.jvp(lambda x: fn(x, *data), (x,), (v,))[1])
    return dependence.pattern(product(data, x, x), [None] * (len(data) + 1), N * N).toarray()


def seen(fn, *data):
    points = np.random.default_rng(1).normal(size=(20, N))
    return (jax.jit(jax.vmap(jax.jacfwd(lambda x: fn(x, *data))))(points) != 0).any(0)


@jax.custom_jvp
def mirrored(x):
    return x[::-1]


mirrored.defjvp(lambda xs, vs: (xs[0][::-1], vs[0][::-1]))


def in_threes(fn, x):
    return jax.vmap(fn)(x.reshape(4, 3)).ravel()


EXACT = {
    "stencil": lambda x: jnp.diff(jnp.pad(jnp.sin(x), 1), 2),
    "reshaping": lambda x: jnp.roll(x.reshape(3, 4).T, 1, 0).ravel() * x,
    "gather": lambda x: x[ORDER] ** 2,
    "scatter": lambda x: x.at[ORDER[:5]].add(jnp.exp(x[:5])),
    "segments": lambda x: jax.ops.segment_sum(x**2, ORDER // 3, N),
    "mask": lambda x: jnp.where(ORDER > 5, x, x[::-1]),
    "sums": lambda x: jnp.repeat((x.reshape(4, 3) ** 2).sum(1), 3),
    "blocks": lambda x: jnp.einsum(
        "kij,kj->ki", *[x.reshape(3, 2, 2), x.reshape(3, 4)[:, :2]]
    ).ravel(),
    "banded matrix": lambda x: BAND @ x + x @ BAND,
    "convolution": lambda x: jnp.convolve(x, np.array([1.0, -2, 3]), "same"),
    "branch": lambda x: lax.cond(x[0] > 0, jnp.flip, jnp.sin, x),
    "scan": lambda x: lax.scan(lambda last, a: (a, a * last), 1.0, x)[1],
    "reverse scan": lambda x: lax.scan(lambda sum, a: (sum + a, sum), 0.0, x, reverse=True)[1],
    "map": lambda x: lax.map(lambda row: row * row[0], x.reshape(4, 3)).ravel(),
    "custom rule": mirrored,
    "checkpoint": jax.checkpoint(lambda x: jnp.tanh(x[::-1])),
    "gradient": jax.grad(lambda x: (jnp.diff(x) ** 4).sum() + (x[ORDER[:3]] ** 2).prod()),
    "gradient of a scan": jax.grad(lambda x: lax.scan(lambda c, a: (a, a * c), 1.0, x)[1].sum()),
    "solves": lambda x: in_threes(lambda v: jnp.linalg.solve(jnp.outer(v, v) + np.eye(3), v), x),
    "gradient of solves": jax.grad(
        lambda x: in_threes(lambda v: jnp.linalg.solve(jnp.outer(v, v) + np.eye(3), v), x).sum()
    ),
    "sorts": lambda x: in_threes(jnp.sort, x),
    "jitted": jax.jit(lambda x: jnp.sin(BAND @ x)),
    "random scan": lambda x: lax.scan(
        lambda k, a: (jax.random.fold_in(k, 1), a * jax.random.normal(k)), jax.random.key(0), x
    )[1],
    "complex scan": lambda x: lax.scan(
        lambda c, a: ((1 + 2j) * c + lax.complex(a, a), c.real), np.complex128(0), x
    )[1],
    "norms": lambda x: jnp.repeat(jnp.linalg.norm(x.reshape(6, 2), axis=1), 2),
    "maxima": lambda x: jnp.repeat(x.reshape(6, 2).max(1), 2),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_found_exactly(name):
    assert_array_equal(detected(EXACT[name]), seen(EXACT[name]))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, k: x[k],
        lambda x, k: x.at[k[:3]].set(x[:3] ** 2),
        lambda x, k: jnp.roll(x, k[0]),
        lambda x, k: jnp.where(k > 5, x, x[::-1]),
        lambda x, k: jnp.sort(x),
        lambda x, k: x.reshape(4, 3).cumsum(1).ravel(),
        lambda x, k: x * x[x.argmax()],
        lambda x, k: lax.fori_loop(0, k[0], lambda _, x: jnp.roll(x, 1), x),
        lambda x, k: lax.scan(lambda at, _: (at + 1, x[::-1][at]), 0, length=N)[1],
        lambda x, k: jnp.fft.fft(x).real,
    ],
)
def test_what_the_data_could_choose_is_in_the_pattern(fn):
    found = detected(fn, ORDER)
    for order in ORDER, ORDER[::-1]:
        assert found[seen(fn, order)].all()


@pytest.mark.parametrize(("reversible", "products"), [(True, 5), (False, 60)])
def test_an_arrow_matrix_comes_from_few_products(reversible, products):
    rng = np.random.default_rng(0)
    matrix = sp.diags_array(rng.normal(size=(3, 60)), offsets=[-1, 0, 1], shape=(60, 60)).toarray()
    matrix[0], matrix[:, 0] = rng.normal(size=(2, 60))
    colouring = Colouring(Pattern.of_nonzeros(matrix), reversible)
    assert colouring.products == products
    found = colouring.matrix(lambda v: jnp.dot(matrix, v), jnp.zeros(60))
    assert_allclose(found.data, matrix[matrix != 0])


@pytest.mark.parametrize("planned", [True, False])
@pytest.mark.parametrize("symmetric", [True, False])
def test_direct_solves_and_inertia(symmetric, planned):
    rng, signs = np.random.default_rng(0), np.where(np.arange(30) % 3, 9.0, -9.0)
    matrix = sp.random_array((30, 30), density=0.1, rng=rng).toarray() + np.diag(signs)
    matrix = np.triu(matrix) if symmetric else matrix
    direct = Direct(*np.nonzero(matrix), np.ones(30), [], symmetric)
    if not planned:
        direct.elimination = None
    values, rhs = matrix[matrix != 0], rng.normal(size=30)

    def run(values, rhs):
        factors = direct.factor(values)
        count = direct.positives(factors) if symmetric else None
        return direct.solve(factors, rhs), direct.solve(factors, rhs, True), count

    plain, transposed, count = jax.jit(lambda *a: opaque_call(run, *a, chunking=direct.chunking))(
        values, rhs
    )
    if symmetric:
        matrix += np.triu(matrix, 1).T
        assert count == 20
    assert_allclose([matrix @ plain, matrix.T @ transposed], [rhs, rhs], atol=1e-7)


def string(x, load):
    """With a drift, so that the Jacobian is not symmetric."""
    padded, n = jnp.pad(x, 1), len(x)
    bending = 2 * x - 0.9 * padded[2:] - 1.1 * padded[:-2]
    return n * bending + x**3 - load * np.cos(np.linspace(0, 12, n))


PROBLEMS = {
    "cones": lambda load: sj.SOCCP(
        string, sj.Cones(free=10, nonneg=50, soc=(3,) * 20 + (30,)), load
    ),
    "box": lambda load: sj.MCP(string, np.zeros(150), 0.1, load),
}


def height(name):
    def mean(load):
        found = sj.solve(PROBLEMS[name](load), sj.Auto(rescue=False))
        return found.x.mean(), found.success

    return jax.jit(jax.value_and_grad(mean, has_aux=True))


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_found_pattern_gives_the_answer_and_its_slope_with_no_dense_matrix(name):
    lowered = height(name).lower(2.0)
    assert "150x150" not in lowered.as_text()
    run = lowered.compile()
    ((_, solved), slope), ((up, _), _), ((down, _), _) = map(run, (2.0, 2.0001, 1.9999))
    assert solved
    assert_allclose(slope, (up - down) / 2e-4, rtol=1e-3)


def test_a_pattern_that_lacks_entries_gives_no_wrong_slope():
    def fn(x, b):
        return x + jnp.roll(x, 1) / 100 - b

    def first(b, sparsity):
        found = sj.solve(
            sj.SOCCP(fn, sj.Cones(nonneg=8), b, sparsity=sparsity), linear_solver="sparse"
        )
        return found.x[0], found

    slopes, found = jax.grad(first, has_aux=True)(np.ones(8), np.eye(8, dtype=bool))
    assert found.success and np.isnan(slopes).all()
    assert_allclose(found.x, 1 / 1.01)


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jitted"])
def test_a_changed_index_in_a_closure_changes_the_pattern(wrap):
    def linking(partner):
        return wrap(lambda x, _: 2 * x + x[partner] - np.arange(1, 121.0))

    for step in 1, -1:
        fn = linking(np.arange(120)[::step])
        problem = sj.SOCCP(fn, sj.Cones(free=120))
        assert routes.linear_solver(problem) is Coloured
        found = sj.solve(problem)
        assert found.steps <= 5
        assert_allclose(fn(found.x, None), 0, atol=1e-7)


def test_bad_patterns_are_refused_by_name():
    with pytest.raises(ValueError, match=r"sparsity must have the Jacobian's shape \(8, 8\)"):
        sj.solve(sj.SOCCP(string, sj.Cones(nonneg=8), 1.0, sparsity=sp.eye_array(7)))
    with pytest.raises(TypeError, match="sparsity must be"):
        sj.SOCCP(string, sj.Cones(nonneg=8), 1.0, sparsity="banded")
