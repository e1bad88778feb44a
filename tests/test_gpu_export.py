"""What can be checked of the GPU path without a GPU: the programs that it would run."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from reference import K3

import socjax as sj
from socjax._solve.chunks import chunk_size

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
    "game": lambda q: sj.RobustGame(M + q, M, sj.games.StrategyUncertainty(0.1, 0.1)),
    "sparse": large_sparse,
}
CASES = [(name, affine) for name in SOLVERS.split()] + [("Auto", p) for p in OTHERS.values()]


@pytest.fixture(autouse=True)
def gpu_by_default(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("name, problem", CASES, ids=[*SOLVERS.split(), *OTHERS])
def test_no_tf32_no_float64_and_no_callback(name, problem):
    def loss(q):
        return sj.solve(problem(q), getattr(sj, name)()).x.sum()

    program = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    text = jax.export.export(program, platforms=["cuda"])(np.ones((2, 3), "float32")).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products or problem is large_sparse
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
    assert not any("f64" in product for product in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)


def test_a_gpu_runs_a_large_batch_in_one_piece():
    form = affine(M[0])._checked(M.dtype)._form(M.dtype, "auto")
    assert chunk_size(form, 0, factors=True) > 50_000
