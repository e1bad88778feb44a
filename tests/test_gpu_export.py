"""What can be checked of the GPU path without a GPU: the programs that it would run."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from reference import K3

import socjax as sj
from socjax._jax import opaque

SOLVERS = "Auto SmoothingNewton InteriorPoint RegularizedNewton MeritNewton SemismoothNewton"
SOLVERS += " YFDescent FBDescent MeritMinimizer BlockSOR BlockJacobi"
M = np.eye(3, dtype="float32")


def affine(q):
    cones = sj.Cones(nonneg=33, soc=(3,))
    return sj.AffineSOCCP(np.eye(36, dtype="float32"), q.repeat(12), cones)


def large_sparse(q):
    return sj.AffineSOCCP(
        sp.eye_array(3000, dtype="float32"), q.repeat(1000), sj.Cones(nonneg=3000)
    )


OTHERS = {
    "function": lambda q: sj.SOCCP(lambda x, q: M @ x + q, K3, q),
    "contact": lambda q: sj.FrictionalContact(M, q, 0.5),
    "program": lambda q: sj.ConeProgram(M, q, M, q, K3),
    "multibody": lambda q: sj.MultibodyContact(M[:2, :2], M[:, :2], q[:2], q, 0.5),
    "cones": lambda q: sj.ConeProgram(M, q, np.r_[M, M], q.repeat(2), sj.Cones(psd=(2,), exp=1)),
    "game": lambda q: sj.RobustGame(M + q[None], M, sj.games.StrategyUncertainty(0.1, 0.1)),
    "sparse": large_sparse,
}
CASES = [(name, affine) for name in SOLVERS.split()] + [("Auto", p) for p in OTHERS.values()]


@pytest.mark.parametrize("name, problem", CASES, ids=[*SOLVERS.split(), *OTHERS])
def test_no_tf32_no_float64_and_no_needless_callback(name, problem):
    def loss(q):
        return sj.solve(problem(q), getattr(sj, name)()).x.sum()

    text = for_cuda(jax.vmap(jax.value_and_grad(loss)), np.ones((2, 3), "float32"))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or problem is large_sparse
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    # Python's numbers are float64 until they meet an array, and so is optax's L-BFGS memory.
    doubles = re.findall(r"stablehlo\.(?:add|multiply|divide|sqrt)\b.*\dxf64>", text)
    assert not doubles or name == "MeritMinimizer"
    callbacks = problem is large_sparse and jax.default_backend() != "cpu"
    assert bool(re.search(r"custom_call @\w*(callback|lapack)", text)) == callbacks


def for_cuda(fn, *arguments):
    return jax.jit(fn).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("kind", ["function", "program"])
def test_a_gpu_factors_a_whole_batch_at_once_and_a_cpu_does_not(kind):
    def run(q):
        return sj.solve_batch(OTHERS[kind](q)).x

    q, whole = np.ones((777, 3), "float32"), "777x3x4xf32" if kind == "function" else "3x3x777xf32"
    assert whole in for_cuda(run, q)
    assert whole not in jax.jit(run).trace(q).lower(lowering_platforms=("cpu",)).as_text()


@pytest.mark.parametrize("name", ["dense", "sparse", "pivots", "contact"])
def test_an_accelerators_plan_gives_the_same_answers_and_gradients(name, monkeypatch):
    rng = np.random.default_rng(0)
    A = sp.csr_array(np.r_[np.ones((1, 3)), -np.eye(3), np.zeros((1, 3)), np.eye(2, 3)])
    b = np.array([1.0, 0, 0, 0, 0.6, 0, 0])

    def total(q):
        if name == "contact":
            problem = sj.FrictionalContact(np.eye(3) + 0.3, q, 0.5)
        else:
            rows, cones = (4, {}) if name == "pivots" else (7, {"soc": (3,)})
            cones = sj.Cones(zero=1, nonneg=3, **cones)
            problem = sj.ConeProgram(sp.eye_array(3), q, A[:rows], b[:rows], cones)
        found = sj.solve_batch(problem, linear_solver="sparse" if name == "sparse" else "dense")
        return found.x[:, 0].sum(), (found.x, found.success)

    q = rng.normal(size=(20, 3))
    right = jax.jit(jax.grad(total, has_aux=True))(q)
    run = opaque._run
    monkeypatch.setattr(opaque, "_run", lambda *a, cpu, **rest: run(*a, cpu=False, **rest))
    other = jax.jit(jax.grad(total, has_aux=True))
    assert "xla_cpu_small_call" not in other.lower(q).as_text()
    slopes, (x, success) = other(q)
    assert success.all()
    np.testing.assert_allclose([slopes, x], [right[0], right[1][0]], atol=1e-6)
