"""socjax inside other people's programs. The strict promotion rules are on in every test."""

import gc
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import checkify
from numpy.testing import assert_allclose
from reference import K3

import socjax as sj
from socjax._core import batch
from socjax._linalg import host

EYE = np.eye(3)
PROJECTIONS = {
    "affine": lambda p: sj.AffineSOCCP(EYE, -p, K3),
    "function": lambda p: sj.SOCCP(lambda x, p: x - p, K3, p),
    "program": lambda p: sj.ConeProgram(EYE, -p, -EYE, np.zeros(3), K3),
    "contact": lambda p: sj.MultibodyContact(EYE, EYE, -p, np.zeros(3), 1.0, "convex"),
}


def test_sharded_batches_stay_sharded():
    script = Path(__file__).with_name("sharded_program.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=900)
    assert done.stdout.endswith("ok\n"), done.stderr


@pytest.mark.parametrize("name", PROJECTIONS)
def test_no_tracer_leaks(name, request):
    # The check collects garbage again and again, so spare it all that earlier tests left.
    gc.freeze()
    request.addfinalizer(gc.unfreeze)
    with jax.checking_leaks():
        slopes = jax.grad(lambda p: sj.solve_batch(PROJECTIONS[name](p[None])).x.sum())
        assert_allclose(slopes(np.array([1.0, 3, 4])), [1.2, 0.816, 0.888], atol=1e-7)


def test_every_thread_of_a_batch_keeps_the_default_device(monkeypatch):
    seen, threads, solve = [], set(), batch._programs

    def noting(*args, **options):
        seen.append(jax.default_device.value)
        threads.add(threading.get_ident())
        return solve(*args, **options)

    monkeypatch.setattr(batch, "_programs", noting)
    with jax.default_device(device := jax.devices("cpu")[0]):
        sj.solve_batch(PROJECTIONS["affine"](np.ones((4, 3))), sj.FBDescent(), progress=True)
    assert seen == [device] * 4 and threading.get_ident() not in threads


def test_sparse_factors_are_freed_on_the_thread_that_made_them(monkeypatch):
    events, freed = [], threading.Semaphore(0)

    class Factors:
        def __init__(self, *_, **__):
            self.maker = threading.current_thread()

        def __del__(self):
            events.append(threading.get_ident() == self.maker.ident)
            freed.release()

    monkeypatch.setattr(host, "splu", Factors)
    lu = host._SuperLU()
    for _ in range(2):
        caller = threading.Thread(target=lu.factor, args=(None,))
        caller.start()
        caller.join()
    del lu
    assert freed.acquire(timeout=30) and freed.acquire(timeout=30) and events == [True, True]


def root(fn, args):
    return sj.solve(sj.SOCCP(fn, K3, args), sj.SmoothingNewton()).x


def checked(x, p):
    checkify.check(p[0] > 0, "negative")
    return x - p


def test_what_a_function_cannot_do_is_refused_with_advice():
    ref, same, p = jax.new_ref(np.ones(3)), jax.custom_vjp(lambda x: x), np.ones(3)
    same.defvjp(lambda x: (x, None), lambda _, g: (g,))
    with pytest.raises(TypeError, match="fn uses a Ref"):
        root(lambda x, p: x - p * ref[...], p)
    with pytest.raises(TypeError, match="check outside fn"):
        checkify.checkify(partial(root, checked))(p)
    with pytest.raises(TypeError, match="vmap axis 'batch'"):
        jax.vmap(partial(root, lambda x, p: x - jax.lax.pmean(p, "batch")), axis_name="batch")(EYE)
    with pytest.raises(TypeError, match="custom_jvp instead"):
        root(lambda x, p: same(x) - p, p)


def test_export_needs_no_host_but_fixed_sizes():
    def clipped(q):
        problem = sj.AffineSOCCP(sp.eye_array(120), q, sj.Cones(nonneg=120))
        return sj.solve(problem, sj.SmoothingNewton()).x

    q = np.sin(np.arange(120) + 0.5)
    exported = jax.export.export(jax.jit(clipped), platforms=["cpu"])(q)
    assert_allclose(exported.call(q), np.maximum(-q, 0), atol=1e-8)
    for fn in jax.vmap(clipped), lambda q: sj.solve_batch(PROJECTIONS["affine"](q[:, :3])).x:
        with pytest.raises(ValueError, match="symbolic"):
            jax.export.export(jax.jit(fn))(
                jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 120"), float)
            )


def test_random_keys_in_a_batch_that_is_cut_into_pieces():
    keys, cones = jax.random.split(jax.random.key(0), 4), sj.Cones(free=3)
    problems = sj.SOCCP(lambda x, key: x - jax.random.normal(key, (3,)), cones, keys)
    found = sj.solve_batch(problems, sj.FBDescent(), progress=True)
    assert_allclose(found.x, [jax.random.normal(key, (3,)) for key in keys], atol=1e-7)


def test_data_on_the_device_needs_no_implicit_transfer():
    problem = jax.device_put(PROJECTIONS["program"](np.array([1.0, 3, 4])))
    with jax.transfer_guard("disallow"):
        found = sj.solve(problem, tol=1e-8)
    assert_allclose(found.x, [3, 1.8, 2.4], atol=1e-7)


def test_a_float64_solve_inside_a_float32_program():
    def step(p):
        with jax.enable_x64(True):
            found = sj.solve(PROJECTIONS["affine"](p.astype(float)), sj.SmoothingNewton())
            return found.residual.astype("float32")

    with jax.enable_x64(False):
        assert jax.jit(step)(np.float32([1, 3, 4])) <= 1e-9
